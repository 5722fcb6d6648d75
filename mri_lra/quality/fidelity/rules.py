"""One table of rules yields the verdict, its reasons, and the table of checks."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, StrEnum
from math import inf
from operator import attrgetter

from mri_lra.core.formatting import figure
from mri_lra.quality.results import Denoising, VolumeCheck

# Chosen: a denoiser that removes only noise leaves a residual below σ, and removes less on edges
# than in flat tissue. Every linear smoother does the opposite.
MOST_RESIDUAL = 1.15
MOST_EDGE_RESIDUAL = 1.15
MOST_EDGE_CORRELATION = 0.1
LEAST_SHARPNESS = 0.92
MOST_ERROR_RISE = 1.05
_MOST_ADDED_NOISE = 0.3  # Derived: in σ, what raises the error by about as much.
# Fitted on seed 3 of the harm sweep. Near an SNR of 5, results that gain 10 dB keep only this much
# of their edges' slope. Unlike blur, they remove no more than σ, and no more on edges than off.
_LEAST_FAINT_SHARPNESS = 0.8
_EVEN_RESIDUAL = 1.05
MOST_OVER_ESTIMATE = 1.03
# Fitted to real scans and to simulated blur: less anatomy than this, in units of σ, is outweighed
# by the noise that went with it.
_LEAST_ON_EDGES = 0.5
_LEAST_SHARED = 0.7  # in all the tissue
# Derived: where two volumes share under half of what they lost, more noise went than anatomy, and
# the error has fallen.
MOST_SHARED = 0.5
CONFIRMING_SHARED = 0.4  # leaves a margin for anatomy that they do not share
# Chosen: a residual within this many times the air's noise is confirmed by it. Tissue often has
# more noise, so air alone convicts nothing.
CONFIRMING_AIR = 1.3
MOST_ROI_SHIFT = 2.0  # Chosen, in per cent of a ROI's mean.
MOST_TISSUE_SHIFT = 5.0  # Chosen, in per cent of the mean of a third of the tissue.
MOST_UNCONFIRMED_FLOOR = 3.0  # Chosen, in per cent: more darkening leaves the verdict open.
_MOST_UNDER_FLOOR = 0.02  # Chosen: the fraction of tissue that chance puts under the floor.


class Mark(StrEnum):
    """The verdict is "lost" if, and only if, a check is not met."""

    MET = "met"
    OPEN = "inconclusive"
    NOT_MET = "not met"


class Harm(Enum):
    """Each kind of harm: its code, its title, and a sentence with room for the signs of it."""

    ANATOMY = "anatomy-in-residual", "Lost detail", "anatomy is visible in the residual; {}."
    BLUR = (
        "blurred-edges",
        "Lost detail",
        "edges are blurred, and {}. Blur raises the apparent SNR without improving the scan.",
    )
    WORSE = "worse-than-input", "Lost detail", "against the independent repeat, {}."
    NOISE = "noise-added", "Added noise", "the result is rougher than the input, {}."
    FLOOR = (
        "floor-too-high",
        "Lost signal",
        "{}, and the scan's darkest parts show that this floor is too high.",
    )
    SHIFT = "mean-shift", "Changed signal", "denoising {} more than the noise floor accounts for."


@dataclass(frozen=True)
class CheckRule:
    """One check.

    Attributes
    ----------
    value, limit, badness
        The check is met while the badness of the value does not exceed that of the limit.
    convicts
        Whether a volume shows harm, where that takes other evidence than passing the limit.
    harm, sign
        The kind of harm, and what shows it in words.
    form, bound
        How the value and its limit are printed.
    """

    name: str
    value: Callable[[VolumeCheck], float | None]
    limit: float
    harm: Harm
    sign: Callable[[VolumeCheck], str]
    convicts: Callable[[VolumeCheck], bool] | None = None
    form: str = "{:z.2f}"
    bound: str = "at most"
    badness: Callable[[float], float] = float

    @property
    def expected(self) -> str:
        return f"{self.bound} {self.form.format(self.limit)}"

    def read(self, volume: VolumeCheck) -> CheckReading | None:
        value = self.value(volume)
        beyond = value is not None and self.badness(value) > self.badness(self.limit)
        if self.convicts(volume) if self.convicts else beyond:
            return CheckReading(self, volume.volume, value or 0, Mark.NOT_MET)
        mark = Mark.OPEN if beyond else Mark.MET
        return None if value is None else CheckReading(self, volume.volume, value, mark)


@dataclass(frozen=True)
class CheckReading:
    rule: CheckRule
    volume: int
    value: float
    mark: Mark

    @property
    def text(self) -> str:
        return self.rule.form.format(self.value)


def error_ratio(check: VolumeCheck) -> float | None:
    before, after = check.error_before, check.error_after
    return after / before if before and after else None


def _follows_edges(check: VolumeCheck) -> bool:
    on_edges = (check.edge_residual_ratio or 0) > MOST_EDGE_RESIDUAL
    excess = check.edge_excess_over_sigma
    matters = excess is None or excess > _LEAST_ON_EDGES
    return on_edges and matters and (check.edge_correlation or 0) > MOST_EDGE_CORRELATION


def _is_blurred(check: VolumeCheck) -> bool:
    kept = check.edge_sharpness_kept
    if kept is None or kept >= LEAST_SHARPNESS:
        return False
    within_noise = (check.residual_over_estimate or inf) <= MOST_OVER_ESTIMATE
    even = (check.edge_residual_ratio or inf) <= _EVEN_RESIDUAL
    return not (kept >= _LEAST_FAINT_SHARPNESS and within_noise and even)


def _exceeds_air(check: VolumeCheck) -> bool:
    """Whether more went than the air and the scan's own estimate both allow, even a rough one."""
    most = max(CONFIRMING_AIR, MOST_RESIDUAL * (check.own_level_over_air or inf))
    return (check.residual_over_air or 0) > most


def _is_shared(check: VolumeCheck) -> bool:
    shared = check.neighbour_correlation or 0
    return (
        shared > MOST_SHARED and shared**0.5 * (check.residual_sd_over_sigma or inf) > _LEAST_SHARED
    )


def unexplained_shift(check: VolumeCheck) -> float:
    """The largest change of a tissue's mean beyond the removal of the floor, in per cent."""
    return max((t.shift_percent - t.floor_percent for t in check.tissues), key=abs, default=0.0)


def _floor_is_refuted(check: VolumeCheck) -> bool:
    unconfirmed = (check.unconfirmed_floor_percent or 0) > MOST_UNCONFIRMED_FLOOR
    has_air = check.residual_over_air is not None
    against_air = has_air and (check.excess_floor_percent or 0) > MOST_UNCONFIRMED_FLOOR
    return against_air or (unconfirmed and (check.share_under_floor or 0) > _MOST_UNDER_FLOOR)


def darkening(check: VolumeCheck) -> str:
    tissue = min(check.tissues, key=lambda tissue: tissue.floor_percent)
    return (
        f"removing the noise floor darkened the {tissue.tissue} of the tissue by "
        f"{-tissue.floor_percent:.0f}%"
    )


def _shifted(what: str, percent: float) -> str:
    return f"{'darkened' if percent < 0 else 'brightened'} {what} by {abs(percent):.1f}%"


RULES = (
    CheckRule(
        "Residual / noise in the scan",
        attrgetter("residual_sd_over_sigma"),
        MOST_RESIDUAL,
        Harm.ANATOMY,
        "its SD is {0.residual_sd_over_sigma:.2f} times the noise that the scan shows".format,
    ),
    CheckRule(
        "Residual / noise between repeats",
        attrgetter("residual_over_repeat"),
        MOST_RESIDUAL,
        Harm.ANATOMY,
        "its SD is {0.residual_over_repeat:.2f} times the noise between repeats".format,
    ),
    CheckRule(
        "Residual / noise in the air",
        attrgetter("residual_over_air"),
        CONFIRMING_AIR,
        Harm.ANATOMY,
        "its SD is {0.residual_over_air:.2f} times the noise in the air".format,
        _exceeds_air,
    ),
    CheckRule(
        "Residual shared with a neighbouring volume",
        attrgetter("neighbour_correlation"),
        CONFIRMING_SHARED,
        Harm.ANATOMY,
        lambda v: (
            "a neighbouring volume lost the same pattern "
            f"(correlation {v.neighbour_correlation:.2f})"
        ),
        _is_shared,
    ),
    CheckRule(
        "Residual on edges / off edges",
        attrgetter("edge_residual_ratio"),
        MOST_EDGE_RESIDUAL,
        Harm.ANATOMY,
        "it is {0.edge_residual_ratio:.2f} times as strong on edges as off".format,
        _follows_edges,
    ),
    CheckRule(
        "Edge sharpness kept",
        attrgetter("edge_sharpness_kept"),
        LEAST_SHARPNESS,
        Harm.BLUR,
        "keep {0.edge_sharpness_kept:.0%} of their sharpness".format,
        _is_blurred,
        form="{:.0%}",
        bound="at least",
        badness=lambda kept: -kept,
    ),
    CheckRule(
        "Error against a repeat, after / before",
        error_ratio,
        MOST_ERROR_RISE,
        Harm.WORSE,
        lambda v: (
            f"the error in tissue rises from {figure(v.error_before)} to {figure(v.error_after)}"
        ),
    ),
    CheckRule(
        "Noise added / noise in the scan",
        attrgetter("added_noise_over_sigma"),
        _MOST_ADDED_NOISE,
        Harm.NOISE,
        "as if {0.added_noise_over_sigma:.2f} times the scan's noise had been added".format,
    ),
    CheckRule(
        "Darkening by an unconfirmed floor",
        attrgetter("unconfirmed_floor_percent"),
        MOST_UNCONFIRMED_FLOOR,
        Harm.FLOOR,
        darkening,
        _floor_is_refuted,
        "{:z.1f}%",
    ),
    CheckRule(
        "Shift of a tissue, apart from the floor",
        lambda volume: unexplained_shift(volume) if volume.tissues else None,
        MOST_TISSUE_SHIFT,
        Harm.SHIFT,
        lambda volume: _shifted("a third of the tissue", unexplained_shift(volume)),
        form="{:z.1f}%",
        bound="within",
        badness=abs,
    ),
    CheckRule(
        "Shift of a ROI, apart from the floor",
        attrgetter("roi_shift_percent"),
        MOST_ROI_SHIFT,
        Harm.SHIFT,
        lambda volume: _shifted(f"ROI {volume.shifted_roi!r}", volume.roi_shift_percent or 0),
        lambda volume: volume.shifted_roi is not None,
        form="{:z.1f}%",
        bound="within",
        badness=abs,
    ),
)


def harms_in(volume: VolumeCheck) -> dict[Harm, list[str]]:
    """The signs of each kind of harm that a volume shows."""
    found = defaultdict(list)
    for rule in RULES:
        if (reading := rule.read(volume)) and reading.mark is Mark.NOT_MET:
            found[rule.harm].append(rule.sign(volume))
    return found


class CheckTable:
    """Each check that could be made, on each volume that was examined.

    Attributes
    ----------
    worst
        Each check's worst reading.
    rows
        Each volume with its readings, in the order of `worst`.
    """

    def __init__(self, found: Denoising) -> None:
        volumes = [volume for volume in found.checked if not volume.unchanged]
        columns = [[rule.read(volume) for volume in volumes] for rule in RULES]
        columns = [column for column in columns if any(column)]
        self.worst = [max(filter(None, column), key=_severity) for column in columns]
        self.rows = [(v, [column[n] for column in columns]) for n, v in enumerate(volumes)]


def _severity(reading: CheckReading) -> tuple[int, float]:
    return list(Mark).index(reading.mark), reading.rule.badness(reading.value)
