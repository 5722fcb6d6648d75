"""The earlier home of `mri_lra.phantom`."""
