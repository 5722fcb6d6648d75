"""Image quality: metrics against a reference, ROIs, SNR and checks of the residual."""

from typing import TYPE_CHECKING

from mri_lra.core.extras import lazy_names

if TYPE_CHECKING:
    from mri_lra.quality.metrics import figure_of_merit, fsim, mae, psnr, ssim

__all__ = ["figure_of_merit", "fsim", "mae", "psnr", "ssim"]

__getattr__ = lazy_names(__name__, dict.fromkeys(__all__, "metrics"))


def __dir__() -> list[str]:
    return __all__
