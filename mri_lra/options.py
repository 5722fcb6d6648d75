"""The options of a denoising run, named after the flags. Light enough for ``--help``."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from math import isfinite
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal, get_args

from mri_lra.errors import OptionError

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from mri_lra.noise.model import NoiseModel

Preset = Literal["default", "fast"]
Mode = Literal["auto", "slice", "volume"]
RankRule = Literal["noise", "permutation"]
Wiener = Literal["auto", "pca", "dct", "none"]
Statistics = Literal["auto", "gaussian", "rician"]
Estimator = Literal["auto", "mad"]
Correlation = Literal["auto", "none"]
Progress = Callable[[int, int], object]

MOST_COILS = 128


def require_choice(name: str, value: object, choices: Any) -> None:
    """Raise unless `value` is one of the Literal type `choices`."""
    if value not in get_args(choices):
        raise OptionError(f"{name} is {value!r}. Choose from: {', '.join(get_args(choices))}.")


@dataclass(frozen=True, kw_only=True, eq=False)
class NoiseOptions:
    """What the user fixes about the noise; the rest is estimated.

    Files are already read here: a `sigma` map is an array on the scan's spatial grid.
    """

    noise: Statistics | NoiseModel = "auto"
    sigma: float | NDArray[Any] | None = None
    coils: float | None = None
    estimator: Estimator = "auto"
    correlation: Correlation = "auto"

    def __post_init__(self) -> None:
        if isinstance(self.noise, str):
            require_choice("noise", self.noise, Statistics)
        require_choice("estimator", self.estimator, Estimator)
        require_choice("correlation", self.correlation, Correlation)
        if isinstance(self.sigma, Real) and not (isfinite(self.sigma) and float(self.sigma) >= 0):
            raise OptionError(f"sigma is {self.sigma}. Give a noise SD of 0 or more.")
        if self.coils is not None:
            if not (isinstance(self.coils, Real) and 1 <= float(self.coils) <= MOST_COILS):
                raise OptionError(f"coils is {self.coils!r}. Give a count from 1 to {MOST_COILS}.")
            if self.noise == "gaussian":
                raise OptionError("Gaussian noise has no coil count. Drop one of the two options.")


@dataclass(frozen=True, kw_only=True, eq=False)
class DenoiseOptions(NoiseOptions):
    """Everything that decides a denoised result, apart from the scan and its mask."""

    method: str = "apcas"
    preset: Preset = "default"
    mode: Mode = "auto"
    slice_axis: int | None = None
    rank_rule: RankRule | None = None
    wiener: Wiener | None = None
    detail_guard: bool = True
    set: Mapping[str, object] = field(default_factory=dict)
    bias_correction: bool = True
    threads: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("preset", self.preset, Preset)
        require_choice("mode", self.mode, Mode)
        if self.rank_rule is not None:
            require_choice("rank_rule", self.rank_rule, RankRule)
        if self.wiener is not None:
            require_choice("wiener", self.wiener, Wiener)
        if self.slice_axis not in (None, 0, 1, 2):
            raise OptionError(f"slice_axis is {self.slice_axis!r}. Give 0, 1 or 2.")
        if self.threads is not None and not (
            isinstance(self.threads, Integral) and self.threads >= 1
        ):
            raise OptionError(f"threads is {self.threads!r}. Give a whole number of 1 or more.")
