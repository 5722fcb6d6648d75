"""The checks of a denoised scan as labelled text, for the report and the terminal alike."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from operator import attrgetter

from mri_lra.quality.fidelity import reasons
from mri_lra.quality.results import Denoising, VolumeCheck


class Mark(StrEnum):
    """Only a check that is not met makes the verdict "lost"."""

    MET = "met"
    OPEN = "inconclusive"
    NOT_MET = "not met"


@dataclass(frozen=True)
class CheckRule:
    """`badness` must not exceed that of `limit`. If it does, `harm` says whether that convicts."""

    name: str
    value: Callable[[VolumeCheck], float | None]
    limit: float
    harm: Callable[[VolumeCheck], bool] = lambda _: True
    form: str = "{:z.2f}"
    bound: str = "at most"
    badness: Callable[[float], float] = float

    @property
    def expected(self) -> str:
        return f"{self.bound} {self.form.format(self.limit)}"


@dataclass(frozen=True)
class CheckReading:
    rule: CheckRule
    volume: int
    value: float
    mark: Mark

    @property
    def text(self) -> str:
        return self.rule.form.format(self.value)


def _error_ratio(check: VolumeCheck) -> float | None:
    before, after = check.error_before, check.error_after
    return after / before if before and after else None


_RULES = (
    CheckRule(
        "Residual / noise in the scan", attrgetter("residual_sd_over_sigma"), reasons.MOST_RESIDUAL
    ),
    CheckRule(
        "Residual / noise between repeats",
        attrgetter("residual_over_repeat"),
        reasons.MOST_RESIDUAL,
    ),
    CheckRule(
        "Residual / noise in the air",
        attrgetter("residual_over_air"),
        reasons.CONFIRMING_AIR,
        reasons.exceeds_air,
    ),
    CheckRule(
        "Residual shared with a neighbouring volume",
        attrgetter("neighbour_correlation"),
        reasons.CONFIRMING_SHARED,
        reasons.is_shared,
    ),
    CheckRule(
        "Residual on edges / off edges",
        attrgetter("edge_residual_ratio"),
        reasons.MOST_EDGE_RESIDUAL,
        reasons.follows_edges,
    ),
    CheckRule(
        "Edge sharpness kept",
        attrgetter("edge_sharpness_kept"),
        reasons.LEAST_SHARPNESS,
        form="{:.0%}",
        bound="at least",
        badness=lambda kept: -kept,
    ),
    CheckRule("Error against a repeat, after / before", _error_ratio, reasons.MOST_ERROR_RISE),
    CheckRule(
        "Darkening by an unconfirmed floor",
        attrgetter("unconfirmed_floor_percent"),
        reasons.MOST_UNCONFIRMED_FLOOR,
        reasons.floor_is_refuted,
        "{:z.1f}%",
    ),
    CheckRule(
        "Shift of a tissue, apart from the floor",
        lambda check: reasons.unexplained_shift(check) if check.tissues else None,
        reasons.MOST_TISSUE_SHIFT,
        form="{:z.1f}%",
        bound="within",
        badness=abs,
    ),
)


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
        columns = [[_read(rule, volume) for volume in volumes] for rule in _RULES]
        columns = [column for column in columns if any(column)]
        self.worst = [max(filter(None, column), key=_severity) for column in columns]
        self.rows = [(v, [column[n] for column in columns]) for n, v in enumerate(volumes)]


def _read(rule: CheckRule, volume: VolumeCheck) -> CheckReading | None:
    if (value := rule.value(volume)) is None:
        return None
    mark = Mark.MET
    if rule.badness(value) > rule.badness(rule.limit):
        mark = Mark.NOT_MET if rule.harm(volume) else Mark.OPEN
    return CheckReading(rule, volume.volume, value, mark)


def _severity(reading: CheckReading) -> tuple[int, float]:
    return list(Mark).index(reading.mark), reading.rule.badness(reading.value)
