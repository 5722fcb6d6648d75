"""Give back the faint, broad anatomy that a denoiser flattened in a slice.

Grey nuclei and white matter hold contrast that lies under any threshold, and one slice offers too
few similar patches to find it. Where a denoiser has shrunk such contrast, its residual still
follows the little that it kept. Then a fraction a of the smoothed residual is anatomy:

    result = denoised + a G(noisy - denoised),

for a Gaussian G. On a flat object the residual is noise alone, and a is 0.
"""

from __future__ import annotations

import numpy as np

from mri_lra.core.arrays import Floats
from mri_lra.core.threads import run_all

_SMOOTHING = 0.8  # Chosen: the SD of G, in voxels.
_BAND = (0.7, 1.6)  # Chosen: detail is the difference of Gaussians with these SDs.
_WINDOW = 7  # Chosen: the side of the squares in which detail is measured.
_SAMPLED_VOXELS = 200_000  # Chosen: bounds the time.
_FEWEST_VOXELS = 1000  # Chosen: less tissue gives no steady correlation.
# Chosen, in noise SDs: fainter tissue is near the floor, where the noise is not quite white.
_LEAST_CONTRAST = 5.0
_QUIET_PERCENT = 40  # Chosen: this much of the tissue, with the least detail, has no edge.
# Fitted on 85 simulated and real slices: a rises with the correlation of residual and result, and
# with the RMS detail in the quiet tissue, which is in noise SDs.
_CORRELATIONS = (0.28, 0.53)
_DETAILS = (0.04, 0.06)
_LARGEST_FRACTION = 0.5


def restore_texture(noisy: Floats, denoised: Floats, threads: int) -> None:
    """Change `denoised` in place. Both are ``(slice, y, x)``, with white noise of SD 1."""
    from scipy.ndimage import gaussian_filter

    stride = -(-noisy.size // _SAMPLED_VOXELS)
    sample = slice(min(stride, len(noisy)) // 2, None, stride)
    fraction = np.float32(_lost_fraction(noisy[sample], denoised[sample]))

    def restore(z: int) -> None:
        denoised[z] += fraction * gaussian_filter(noisy[z] - denoised[z], _SMOOTHING)

    if fraction:
        run_all(restore, range(len(noisy)), threads)


def _lost_fraction(noisy: Floats, denoised: Floats) -> float:
    from scipy.ndimage import gaussian_filter, uniform_filter

    dark, bright = np.percentile(denoised, (10, 98))
    tissue = denoised > dark + (bright - dark) / 3
    if bright - dark < _LEAST_CONTRAST or np.count_nonzero(tissue) < _FEWEST_VOXELS:
        return 0.0

    def detail(image: Floats) -> Floats:
        fine, coarse = (gaussian_filter(image, (0, sd, sd)) for sd in _BAND)
        return np.asarray(fine - coarse)

    kept, lost = detail(denoised), detail(noisy - denoised)
    kept_power, lost_power, shared = (
        uniform_filter(product, (1, _WINDOW, _WINDOW))[tissue]
        for product in (kept * kept, lost * lost, kept * lost)
    )
    usual, limit = np.percentile(kept_power, (_QUIET_PERCENT / 2, _QUIET_PERCENT))
    quiet = kept_power <= limit
    scale = kept_power[quiet].mean(dtype=float) * lost_power[quiet].mean(dtype=float)
    if not (scale > 0 and usual > 0):
        return 0.0
    by_correlation = np.interp(shared[quiet].mean(dtype=float) / scale**0.5, _CORRELATIONS, (0, 1))
    return _LARGEST_FRACTION * float(min(by_correlation, np.interp(usual**0.5, _DETAILS, (0, 1))))
