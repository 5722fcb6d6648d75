"""Reading and writing scans. Only this package knows a file format."""

from mri_lra.io.discovery import StrPath, discover
from mri_lra.io.export import files_written

__all__ = ["StrPath", "discover", "files_written"]
