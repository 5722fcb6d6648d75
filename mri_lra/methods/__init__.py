"""The denoising methods, and the protocol through which other packages add theirs."""

from mri_lra.methods.protocol import Context, Method
from mri_lra.methods.settings import Settings, setting

__all__ = ["Context", "Method", "Settings", "setting"]
