"""DICOM: classic, mosaic and enhanced MR. Each slice remembers where it was stored."""
