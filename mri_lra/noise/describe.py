"""A noise model in plain words."""

from __future__ import annotations

import numpy as np

from mri_lra.noise.model import NoiseModel, Spectrum

_AXES = ("x", "y", "z")
_MOST_SCALES_LISTED = 8  # Chosen: so many fit on a line.
# Chosen: a frequency under this fraction of the peak power is empty, and an axis with under the
# second share of its frequencies filled was interpolated.
_EMPTY, _INTERPOLATED = 0.1, 0.8


def describe(model: NoiseModel) -> dict[str, str]:
    """A short sentence for each topic."""
    if model.sigma == 0:
        return {"Level": "no noise, so denoising would change nothing"}
    topics = {
        "Level": _level(model),
        "Statistics": _statistics(model),
        "Correlation": _correlation(model),
    }
    if model.volume_scales:
        topics["Volumes"] = _volumes(model.volume_scales)
    return topics


def _figure(value: float) -> str:
    return f"{value:.0f}" if 1000 <= value < 1e7 else f"{value:.3g}"


def _level(model: NoiseModel) -> str:
    low, high = float(model.sigma_map.min()), float(model.sigma_map.max())
    if low == high:
        return f"sigma {_figure(model.sigma)}, the same everywhere"
    return f"sigma {_figure(model.sigma)} in tissue, varying from {_figure(low)} to {_figure(high)}"


def _statistics(model: NoiseModel) -> str:
    if model.distribution == "gaussian":
        return "Gaussian, with no bias in dark regions"
    if model.distribution == "rician":
        return "Rician: the magnitude of one channel, or of coils combined into one"
    return f"non-central chi: like {model.coils:g} coils summed in squares"


def _correlation(model: NoiseModel) -> str:
    parts = [
        f"{correlation:.2f} along {axis}{_cause(power)}"
        for axis, power, correlation in zip(_AXES, model.spectra, model.correlation, strict=True)
        if power is not None
    ]
    return f"between neighbours, {', '.join(parts)}" if parts else "none: the noise is white"


def _cause(power: Spectrum) -> str:
    filled = np.mean(power > _EMPTY * power.max())
    return f" (interpolated about {1 / filled:.1f} times)" if filled < _INTERPOLATED else ""


def _volumes(scales: tuple[float, ...]) -> str:
    odd = [f"{scale:.2f} in volume {index}" for index, scale in enumerate(scales) if scale != 1]
    if len(odd) > _MOST_SCALES_LISTED:
        return f"the level is {min(scales):.2f} to {max(scales):.2f} times that, by volume"
    return f"the level is multiplied by {', '.join(odd)} (counting from 0)"
