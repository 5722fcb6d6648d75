"""The napari plugin. napari finds its reader and widgets through ``napari.yaml``."""
