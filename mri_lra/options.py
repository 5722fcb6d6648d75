"""Each option of a run, declared once. Light enough for ``--help``.

The flags, the checks, a batch's digest, Nipype's inputs and napari's form all follow `OPTIONS`.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from math import inf, isfinite
from numbers import Real
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypedDict, get_args

from mri_lra.errors import OptionError

if TYPE_CHECKING:
    from numpy.typing import NDArray

Preset = Literal["default", "fast"]
Mode = Literal["auto", "slice", "volume"]
VolumeMode = Literal["auto", "joint", "separate"]
Phase = Literal["auto", "none"]
RankRule = Literal["noise", "permutation"]
Wiener = Literal["auto", "pca", "dct", "none"]
Statistics = Literal["auto", "gaussian", "rician"]
Estimator = Literal["auto", "mad"]
Correlation = Literal["auto", "none"]
GivenKind = Literal["auto", "magnitude"]
SidecarForm = Literal["list", "flat"]

MOST_COILS = 128  # the largest receive arrays on sale
_TRUTH = {"true": True, "1": True, "false": False, "0": False}


class KnownNoise(Protocol):
    """A NoiseModel, as far as this module needs to know it."""

    @property
    def coils(self) -> float: ...


@dataclass(frozen=True)
class Option:
    """The declaration of one option.

    Attributes
    ----------
    kind, choices, limits
        Its type (such as bool, float, str or dict), and the names or the range that it accepts.
    reads
        What it also accepts, in memory or as a file: an image, or a noise model.
    group, metavar
        Its heading and its placeholder in ``--help``.
    basic
        Whether a short form, such as napari's, offers it.
    affects_voxels
        Whether a batch redoes its scans when it changes.
    recorded
        Whether its value goes into every account of a run. The others show in what they decided.
    sentence
        What the methods paragraph says if it is on, or is no switch and has been changed. It may
        hold ``{value}`` or ``{percent}``.
    is_setting
        Whether it is short for the method's setting of the same name.
    """

    default: Any
    help: str
    kind: type = str
    choices: tuple[str, ...] = ()
    limits: tuple[float, float] | None = None
    reads: Literal["image", "model"] | None = None
    group: str = "Method"
    metavar: str = "N"
    basic: bool = False
    affects_voxels: bool = True
    recorded: bool = False
    sentence: str = ""
    is_setting: bool = False

    def is_plain(self, value: object) -> bool:
        """Whether `value` is a name or a number, as opposed to something that `reads` describes."""
        if self.reads is None or value is None:
            return True
        if self.choices:
            return isinstance(value, str) and value in self.choices
        return isinstance(value, Real)

    def checked(self, name: str, value: Any) -> Any:
        """`value` in the declared type. Raises OptionError if the option does not accept it."""
        if (value is None and self.default is None) or not self.is_plain(value):
            return value
        if self.kind is bool:
            if (truth := _TRUTH.get(str(value).lower())) is None:
                raise OptionError(f"{name} is {value!r}. Give True or False.")
            return truth
        if self.choices:
            require_choice(name, value, self.choices)
        if self.limits is None:
            return value
        low, high = self.limits
        in_range = isinstance(value, Real) and isfinite(value) and low <= float(value) <= high
        if not in_range or (self.kind is int and value != int(value)):
            number = "a whole number" if self.kind is int else "a number"
            span = f"of {low} or more" if high == inf else f"from {low} to {high}"
            raise OptionError(f"{name} is {value!r}. Give {number} {span}.")
        return self.kind(value)


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise OptionError(f"{name} is {value!r}. Choose from: {', '.join(choices)}.")


def _option(default: Any, text: str, choices: Any = None, **declared: Any) -> Any:
    """A dataclass field that carries its Option. `choices` is a Literal type."""
    option = Option(default, text, choices=get_args(choices), **declared)
    initial = {"default_factory": dict} if option.kind is dict else {"default": default}
    return field(**initial, metadata={"option": option})


@dataclass(frozen=True, kw_only=True, eq=False)
class NoiseOptions:
    """What the user fixes about the noise; the rest is estimated.

    Files are already read here: a `sigma` map is an array on the scan's spatial grid.
    """

    noise: Statistics | KnownNoise = _option(
        "auto",
        "The noise statistics (auto, gaussian or rician), or a model saved by `mri-lra noise`.",
        Statistics,
        reads="model",
        group="Noise",
        metavar="NAME|FILE",
        basic=True,
    )
    sigma: float | NDArray[Any] | None = _option(
        None,
        "The noise SD per real channel, or a volume that maps it. 0 changes no voxel. "
        "Default: estimated.",
        kind=float,
        limits=(0, inf),
        reads="image",
        group="Noise",
        metavar="VALUE|MAP",
        basic=True,
    )
    coils: float | None = _option(
        None,
        f"How many channels were summed in squares, 1 to {MOST_COILS}; not the number of coil "
        "elements. Default: estimated.",
        kind=float,
        limits=(1, MOST_COILS),
        group="Noise",
    )
    estimator: Estimator = _option(
        "auto",
        "How the level is found. mad is the papers' one wavelet level, valid for white noise only.",
        Estimator,
        group="Noise",
    )
    correlation: Correlation = _option(
        "auto",
        "Estimate the noise's spatial correlation, or assume none.",
        Correlation,
        group="Noise",
        recorded=True,
        sentence="The noise was taken to be white.",
    )

    def __post_init__(self) -> None:
        if isinstance(self.noise, str):
            require_choice("noise", self.noise, get_args(Statistics))
        for entry in fields(self):
            value = entry.metadata["option"].checked(entry.name, getattr(self, entry.name))
            object.__setattr__(self, entry.name, value)
        if self.coils is not None and self.noise == "gaussian":
            raise OptionError("Gaussian noise has no coil count. Drop one of the two options.")


@dataclass(frozen=True, kw_only=True, eq=False)
class DenoiseOptions(NoiseOptions):
    """Everything that decides a denoised result, apart from the scan and its mask."""

    method: str = _option(
        "apcas", "The method; `mri-lra methods` lists them.", metavar="NAME", basic=True
    )
    preset: Preset = _option(
        "default", "fast gives up a little quality for time.", Preset, basic=True
    )
    mode: Mode = _option(
        "auto",
        "Slice by slice, or across slices. auto goes across only thin, contiguous slices.",
        Mode,
        basic=True,
    )
    volumes: VolumeMode = _option(
        "auto",
        "Denoise the volumes of a series together, or one at a time. auto goes joint where that "
        "gains.",
        VolumeMode,
        basic=True,
    )
    related_stacks: bool = _option(
        True,
        "Denoise echoes and other related stacks together or with their phase.",
        kind=bool,
    )
    phase: Phase = _option(
        "auto",
        "The scan's phase, in any scaling. auto looks for it, or for real and imaginary parts, in "
        "DICOM, BIDS and dcm2niix's files; none does not.",
        Phase,
        reads="image",
        metavar="SCAN|none",
    )
    slice_axis: int | None = _option(
        None,
        "The axis (0, 1 or 2) along which slices are stacked. Default: from the geometry.",
        kind=int,
        limits=(0, 2),
    )
    rank_rule: RankRule | None = _option(
        None,
        "How APCAS picks a group's rank; permutation is the paper's.",
        RankRule,
        is_setting=True,
    )
    wiener: Wiener | None = _option(
        None, "The basis of the second stage; dct is the paper's.", Wiener, is_setting=True
    )
    detail_guard: bool = _option(
        True,
        "Give back small structures and faint texture found in the residual.",
        kind=bool,
        recorded=True,
        sentence="Detail that stood out from the noise in the residual was restored.",
    )
    strength: float = _option(
        1.0,
        "The fraction of the removed noise that is taken out, from 0 (none) to 1. "
        "About 0.7 keeps a natural texture for reading by eye.",
        kind=float,
        limits=(0, 1),
        metavar="0..1",
        basic=True,
        recorded=True,
        sentence="The result was blended with the input, so that {percent:g}% of the estimated "
        "noise was removed (strength {value:g}).",
    )
    set: Mapping[str, object] = _option(
        {}, "Change one of the method's settings. May be repeated.", kind=dict, metavar="NAME=VALUE"
    )
    bias_correction: bool = _option(
        True, "Remove the upward bias that noise gives dark magnitude.", kind=bool, group="Noise"
    )
    kind: GivenKind = _option(
        "auto",
        "What the input holds. magnitude overrules a name or header that marks it as a phase, "
        "map, mask or the like.",
        GivenKind,
        group="Files",
    )
    sidecar: SidecarForm = _option(
        "list",
        "How a JSON sidecar records the run: as a list of objects, or as flat lines of text, "
        "which MRtrix accepts.",
        SidecarForm,
        group="Files",
    )
    threads: int | None = _option(
        None,
        "The most threads to use. Default: the cores allotted to this process.",
        kind=int,
        limits=(1, inf),
        group="Running",
        affects_voxels=False,
    )

    @property
    def joins_stacks(self) -> bool:
        return self.related_stacks and self.volumes != "separate"

    def recorded(self) -> dict[str, Any]:
        """The values that every account of a run gives."""
        return {name: getattr(self, name) for name, option in OPTIONS.items() if option.recorded}

    def setting_changes(self) -> dict[str, object]:
        """The method's settings that were given, in `set` or by an option of their own."""
        changes = {name.replace("-", "_"): value for name, value in self.set.items()}
        for name, option in OPTIONS.items():
            value = getattr(self, name) if option.is_setting else None
            if value is not None and changes.setdefault(name, value) != value:
                raise OptionError(
                    f"{name} is given as {value!r}, and set to {changes[name]!r}. Drop one of them."
                )
        return changes


OPTIONS: Mapping[str, Option] = MappingProxyType(
    {entry.name: entry.metadata["option"] for entry in fields(DenoiseOptions)}
)


class Keywords(TypedDict, total=False):
    """`OPTIONS` as a type checker needs them. A test keeps the two in step."""

    method: str
    preset: Preset
    mode: Mode
    volumes: VolumeMode
    related_stacks: bool
    phase: Any
    slice_axis: int | None
    rank_rule: RankRule | None
    wiener: Wiener | None
    detail_guard: bool
    strength: float
    set: Mapping[str, object]
    noise: Statistics | KnownNoise | str | os.PathLike[str]
    sigma: Any
    coils: float | None
    estimator: Estimator
    correlation: Correlation
    bias_correction: bool
    kind: GivenKind
    sidecar: SidecarForm
    threads: int | None
