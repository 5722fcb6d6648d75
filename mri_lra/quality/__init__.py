"""Image quality: metrics against a reference, ROIs, SNR and checks of the residual."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mri_lra.quality.metrics import figure_of_merit, fsim, mae, psnr, ssim

__all__ = ["figure_of_merit", "fsim", "mae", "psnr", "ssim"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("mri_lra.quality.metrics"), name)


def __dir__() -> list[str]:
    return __all__
