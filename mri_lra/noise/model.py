"""What is known about the noise of one scan."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.notebook import card, dataframe, facts_table
from mri_lra.core.notice import Notice, Severity, keep_as_view, spelled
from mri_lra.errors import OptionError
from mri_lra.options import MOST_COILS

Distribution = Literal["gaussian", "rician", "noncentral-chi"]
Spectrum = NDArray[np.float64]


class Doubt(StrEnum):
    """A reason not to trust a noise model. `notice` says it in words, with the remedy."""

    ROUGH_LEVEL = "rough-level"
    UNCERTAIN_FLOOR = "uncertain-floor"
    REFUTED_FLOOR = "refuted-floor"
    ANATOMY_REMOVED = "anatomy-removed"
    GIVEN_LEVEL_HIGH = "given-level-high"
    GIVEN_FLOOR_HIGH = "given-floor-high"

    @property
    def message(self) -> str:
        return self.notice

    @property
    def notice(self) -> Notice:
        title, rest, remedy = _DOUBT_WORDS[self]
        options = {name: spelled(name) for name in ("sigma", "coils", "noise", "estimator")}
        return Notice.warning(self.value, title + rest, remedy.format(**options), title)


_COILS_REMEDY = (
    "Give {coils} only if you know how many channels were summed in squares. It is not the number "
    "of coil elements, and too high a count darkens tissue."
)
# The opening words of each doubt, the rest of it, and the remedy.
_DOUBT_WORDS = {
    Doubt.ROUGH_LEVEL: (
        "The noise level is rough",
        ", because anatomy here is as fine as the noise. Its low end is used, so some noise may "
        "stay.",
        "If you know the level, give it with {sigma}.",
    ),
    Doubt.UNCERTAIN_FLOOR: (
        "The noise floor is uncertain",
        ". Only the part that is proven counts, so dark tissue may stay too bright.",
        _COILS_REMEDY,
    ),
    Doubt.REFUTED_FLOOR: (
        "Tissue lay under the estimated noise floor",
        ", so that of one coil was used.",
        _COILS_REMEDY,
    ),
    Doubt.ANATOMY_REMOVED: (
        "The residual holds anatomy",
        ", so the wavelet MAD reads too high here.",
        "Leave out {estimator}, or give {sigma}.",
    ),
    Doubt.GIVEN_LEVEL_HIGH: (
        "The given noise level is well above what the scan shows",
        ", so denoising blurs anatomy.",
        "Check {sigma} or {noise}, or leave it out.",
    ),
    Doubt.GIVEN_FLOOR_HIGH: (
        "The given noise floor is higher than the scan supports",
        ", so removing it may darken tissue.",
        "Check {coils}, {sigma} or {noise}, or leave it out.",
    ),
}
# The codes of a model's notes, by the figure whose origin they tell.
SIGMA_SOURCE, COILS_SOURCE = "sigma-source", "coils-source"


@dataclass(frozen=True, eq=False, kw_only=True)
class NoiseModel:
    """Sigma, statistics and spatial correlation of a scan's noise.

    Attributes
    ----------
    sigma
        The noise SD per real channel on the scale of ``Scan.data``; its foreground mean where
        it varies. Zero means that no noise was found.
    sigma_map
        That SD at each voxel, shaped ``(x, y, slice)``. Positive everywhere unless `sigma` is 0.
    distribution
        The statistics of the voxel values.
    coils
        The effective number of channels summed in squares; 1 unless non-central chi. It need not
        be whole.
    spectra
        For each spatial axis, the noise power in equal frequency bins from zero to Nyquist, with
        mean 1; None where the noise is white.
    volume_scales
        For each volume of a series, the factor on `sigma_map`; empty if they share one sigma.
    notes, notices
        How the estimate came about, in plain words.
    level_error
        How far `sigma` may be from the truth: its 95% interval runs from ``sigma / (1 +
        level_error)`` to ``sigma * (1 + level_error)``. It is 0 for a sigma that was given.
    doubts
        Why the model should not be trusted; empty for a sound scan.
    """

    sigma: float
    sigma_map: NDArray[np.float32] = field(repr=False)
    distribution: Distribution = "gaussian"
    coils: float = 1
    spectra: tuple[Spectrum | None, ...] = field(default=(None, None, None), repr=False)
    volume_scales: tuple[float, ...] = field(default=(), repr=False)
    notes: tuple[str, ...] = field(default=(), repr=False)
    level_error: float = field(default=0.0, repr=False)
    doubts: tuple[Doubt, ...] = field(default=(), repr=False)
    notices: tuple[Notice, ...] = field(default=(), repr=False, compare=False)

    def __post_init__(self) -> None:
        keep_as_view(self, "notes", Severity.NOTE)
        names = get_args(Distribution)
        checks = {
            f"distribution must be one of {', '.join(names)}": self.distribution in names,
            "sigma must be finite and 0 or more": 0 <= self.sigma < np.inf,
            "sigma_map must be shaped (x, y, slice)": np.ndim(self.sigma_map) == 3,
            f"coils must be from 1 to {MOST_COILS}": 1 <= self.coils <= MOST_COILS,
            "spectra must hold, for each of three axes, None or powers of 0 or more": (
                len(self.spectra) == 3 and all(p is None or _is_spectrum(p) for p in self.spectra)
            ),
            "level_error must be finite and 0 or more": 0 <= self.level_error < np.inf,
            "volume_scales must be positive": all(0 < s < np.inf for s in self.volume_scales),
        }
        for rule, holds in checks.items():
            if not holds:
                raise OptionError(f"In a noise model, {rule}. Start from `estimate_noise`.")

    @property
    def correlation(self) -> tuple[float, ...]:
        """The correlation between neighbouring voxels' noise along each spatial axis."""
        return tuple(0.0 if power is None else lag_one(power) for power in self.spectra)

    def summary(self) -> dict[str, object]:
        """The headline figures as JSON values."""
        return {
            "sigma": self.sigma,
            "distribution": self.distribution,
            "coils": self.coils,
            "correlation": list(self.correlation),
        }

    def to_dataframe(self) -> Any:
        """The headline figures as a pandas DataFrame of one row."""
        return dataframe([noise_columns(self)])

    def __repr__(self) -> str:
        doubts = f", doubts: {', '.join(self.doubts)}" if self.doubts else ""
        return f"<NoiseModel: {noise_text(self)}{doubts}>"

    def _repr_html_(self) -> str:
        low, high, error = self.sigma_map.min(), self.sigma_map.max(), 1 + self.level_error
        interval = f"{self.sigma / error:.4g}–{self.sigma * error:.4g}"
        scales = self.volume_scales
        facts = {
            "Sigma": f"{self.sigma:.4g}",
            "95% interval": interval if error > 1 else "",
            "Over the image": f"{low:.4g}–{high:.4g}" if low < high else "the same everywhere",
            "Factor by volume": f"{min(scales):.2f}–{max(scales):.2f}" if scales else "",
            "Distribution": self.distribution,
            "Coils": f"{self.coils:.3g}" if self.coils > 1 else "",
            "Correlation (x, y, z)": ", ".join(f"{value:z.2f}" for value in self.correlation),
        }
        remarks = (*(doubt.message for doubt in self.doubts), *self.notes)
        return card("Noise model", facts_table(facts), remarks=remarks)


def noise_text(model: NoiseModel) -> str:
    coils = f", {model.coils:.3g} coils" if model.coils > 1 else ""
    return f"sigma {model.sigma:.4g}, {model.distribution}{coils}"


def noise_columns(model: NoiseModel) -> dict[str, Any]:
    """The model as one row of a table."""
    return {
        "sigma": model.sigma,
        "level_error": model.level_error,
        "distribution": model.distribution,
        "coils": model.coils,
        **{f"correlation_{a}": value for a, value in zip("xyz", model.correlation, strict=True)},
        "doubts": " ".join(model.doubts),
    }


def _is_spectrum(power: Spectrum) -> bool:
    return power.ndim == 1 and bool((power >= 0).all() and 0 < power.sum() < np.inf)


def lag_one(power: Spectrum) -> float:
    """The correlation of neighbouring samples of noise with this spectrum."""
    frequency = np.pi * (np.arange(power.size) + 0.5) / power.size
    return float(np.mean(power * np.cos(frequency)) / np.mean(power))
