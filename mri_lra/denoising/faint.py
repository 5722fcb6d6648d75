"""Find the volumes of a series that are too faint to hold the noise of the rest."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.scan import Scan
from mri_lra.noise.model import NoiseModel

# Derived, in noise SDs: noise alone passes this in over half of all voxels.
_HIGHEST_PEAK = 0.5


def faint_volumes(scan: Scan, model: NoiseModel, count: int) -> list[int]:
    """Those of the first `count` volumes that hold values, but none that noise would give.

    Converters append computed maps to a series. Denoising would replace one with the noise floor.
    If all volumes are faint, the level was the user's own choice, and none is listed.
    """
    if count < 2:
        return []
    limit = _HIGHEST_PEAK * min(model.sigma, float(np.median(model.sigma_map)))
    scales = model.volume_scales or (1,) * count
    under = [n for n in range(count) if _stays_under(scan.volumes[..., n], limit * scales[n])]
    return [n for n in under if _holds_values(scan.volumes[..., n])] if len(under) < count else []


def _stays_under(volume: NDArray[Any], limit: float) -> bool:
    # Plane by plane, since the first nearly always settles it.
    return not any((np.abs(plane[np.isfinite(plane)]) > limit).any() for plane in volume.T)


def _holds_values(volume: NDArray[Any]) -> bool:
    return bool(volume[np.isfinite(volume)].any())
