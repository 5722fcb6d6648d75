"""Denoise MR scans by low-rank approximation, and measure their SNR.

Research software, not a medical device.
"""

from typing import TYPE_CHECKING

from mri_lra._version import __version__
from mri_lra.core.extras import lazy_names
from mri_lra.errors import InputError, MriLraError, MriLraWarning, OptionError, OutputError
from mri_lra.options import OPTIONS

if TYPE_CHECKING:
    from mri_lra.api.denoising import denoise, denoise_file, method_names
    from mri_lra.api.files import info, read, write
    from mri_lra.api.noise import estimate_noise
    from mri_lra.api.plotting import plot
    from mri_lra.api.qa import phantom_qa
    from mri_lra.api.snr import measure_snr
    from mri_lra.core.scan import Kind, Scan
    from mri_lra.denoising.record import Record
    from mri_lra.noise.model import NoiseModel
    from mri_lra.quality.results import SnrResult

__all__ = [
    "OPTIONS",
    "InputError",
    "Kind",
    "MriLraError",
    "MriLraWarning",
    "NoiseModel",
    "OptionError",
    "OutputError",
    "Record",
    "Scan",
    "SnrResult",
    "__version__",
    "denoise",
    "denoise_file",
    "estimate_noise",
    "info",
    "measure_snr",
    "method_names",
    "phantom_qa",
    "plot",
    "read",
    "write",
]

# Loaded on first use, so that `mri-lra --help` does not wait for NumPy and Numba.
_HOMES = {
    **dict.fromkeys(("denoise", "denoise_file", "method_names"), "api.denoising"),
    **dict.fromkeys(("info", "read", "write"), "api.files"),
    "estimate_noise": "api.noise",
    "measure_snr": "api.snr",
    "phantom_qa": "api.qa",
    "plot": "api.plotting",
    "Kind": "core.scan",
    "NoiseModel": "noise.model",
    "Record": "denoising.record",
    "Scan": "core.scan",
    "SnrResult": "quality.results",
    "quality": "quality",
}
__getattr__ = lazy_names(__name__, _HOMES)


def __dir__() -> list[str]:
    return sorted(__all__)
