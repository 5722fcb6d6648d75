"""What phantom QA measures and concludes. ``summary()`` turns each type into JSON values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from datetime import datetime
from enum import StrEnum
from functools import partial
from operator import attrgetter
from typing import Any

from mri_lra._version import __version__
from mri_lra.core.formatting import ratio
from mri_lra.core.notebook import card, dataframe, rows_table
from mri_lra.core.notice import Notice, Severity, keep_as_view
from mri_lra.core.table import Column, Table
from mri_lra.grouping.protocols import Setting
from mri_lra.io.occasion import GainUnit
from mri_lra.phantom.measures import GAIN_IN_DECIBELS, MAIN_MEASURES, MEASURES, Measure, Scale

_NOT_IN_TABLE = ("fingerprint", "repeat_fingerprint", "settings", "missing", "checks")


class Verdict(StrEnum):
    """In rising order of concern."""

    PASS = "pass"
    WARN = "warn"
    FAIL = "fail"

    @classmethod
    def worst(cls, verdicts: Iterable[Verdict]) -> Verdict:
        return max(verdicts, key=list(cls).index, default=cls.PASS)


@dataclass(frozen=True, kw_only=True)
class Reading:
    """One measurement: a scan with its repeat, in one region of one coil element.

    This is what the history stores, so a field may be added with a default, but never changed.

    Attributes
    ----------
    fingerprint, repeat_fingerprint
        Digests of the pixels, the time and the scanner, which a second export leaves the same.
    date, time
        In ISO form, by the scanner's clock. Without a date, a reading joins no trend.
    date_problem
        Why there is no date, or why it may not be the true one.
    series, repeat_series, noise_series
        Each scan's series number and description.
    settings
        The acquisition parameters that must agree for two readings to be compared.
    phantom
        ``flood``, ``acr``, ``bottles`` or ``other``.
    region, element
        The bottle or the user's ROI, and the uncombined coil element; empty if there is but one.
    own_rois
        Whether the user gave the signal ROI.
    parts
        How many readings the scan gave, over all regions and elements.
    slice
        The zero-based slice that was measured.
    snr, ci_low, ci_high, method
        The SNR by the most trusted method that applies, with its 95% interval.
    snr_scatter
        The relative SD that the ROI's finite size alone gives the SNR from week to week.
    snr_doubt
        Why the SNR is too uncertain to pass, or to join a baseline.
    uniformity, ghosting
        The ACR's percent integral uniformity and percent signal ghosting.
    ghost_amplitude
        The ghost in percent of the signal, without the noise floor that lowers `ghosting`.
    centre_frequency
        In MHz.
    element_share
        The element's SNR in percent of the median element's, given for the region it sees best.
    missing
        For each figure that could not be measured, the reason.
    notes
        What else a reader should know.
    made_by
        The release of mri-lra that measured it.
    """

    fingerprint: str
    repeat_fingerprint: str = ""
    date: str | None = None
    time: str | None = None
    date_problem: str = ""
    site: str = ""
    station: str = ""
    serial: str = ""
    manufacturer: str = ""
    model: str = ""
    field_strength: float | None = None
    software: str = ""
    coil: str = ""
    protocol: str = ""
    series: str = ""
    repeat_series: str = ""
    noise_series: str = ""
    settings: Mapping[str, Setting] = field(default_factory=dict, repr=False)
    phantom: str = "flood"
    region: str = ""
    element: str = ""
    own_rois: bool = False
    parts: int = 1
    slice: int = 0
    method: str = ""
    snr: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    snr_scatter: float = 0.0
    snr_doubt: str = ""
    normalised_snr: float | None = None
    signal: float | None = None
    sigma: float | None = None
    uniformity: float | None = None
    ghosting: float | None = None
    ghost_amplitude: float | None = None
    centre_frequency: float | None = None
    transmit_gain: float | None = None
    transmit_gain_unit: str = ""
    element_share: float | None = None
    missing: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    made_by: str = ""

    @property
    def subject_key(self) -> tuple[str, str, str, bool]:
        """What was measured, by whichever method."""
        return self.fingerprint, self.element, self.region, self.own_rois

    @property
    def key(self) -> str:
        """Two readings with one key are the same measurement."""
        return "|".join(map(str, (*self.subject_key, self.method)))

    @property
    def when(self) -> datetime | None:
        return datetime.fromisoformat(f"{self.date}T{self.time or '00:00'}") if self.date else None

    @property
    def scanner(self) -> str:
        return self.station or self.serial or self.model or "unknown scanner"

    @property
    def part(self) -> str:
        """The element and the region in words; empty for a whole phantom."""
        return ", ".join(filter(None, (self.element and f"element {self.element}", self.region)))

    def value(self, measure: Measure) -> float | None:
        found: float | None = getattr(self, measure)
        return found


def scale_of(measure: Measure, reading: Reading) -> Scale:
    in_decibels = reading.transmit_gain_unit == GainUnit.TENTH_DECIBEL
    is_gain = measure is Measure.TRANSMIT_GAIN
    return GAIN_IN_DECIBELS if is_gain and in_decibels else MEASURES[measure].scale


def figure_text(measure: Measure, scan: QaScan) -> str:
    return scale_of(measure, scan.reading).text(scan.reading.value(measure))


MAIN_COLUMNS = {
    measure.value: Column(MEASURES[measure].scale.title, partial(figure_text, measure), "number")
    for measure in MAIN_MEASURES
}
SCAN_COLUMNS = {
    "date": Column("Date", lambda scan: scan.date or "no date"),
    "scanner": Column("Scanner", attrgetter("reading.scanner")),
    "coil": Column("Coil", attrgetter("coil"), optional=True),
    "part": Column("Region", attrgetter("reading.part"), optional=True),
    "method": Column("Method", attrgetter("method"), optional=True),
    **MAIN_COLUMNS,
    "verdict": Column("Verdict", attrgetter("verdict")),
}


@dataclass(frozen=True, kw_only=True)
class LimitCheck:
    """One figure against its limits. The bounds are in the figure's own unit; None is no bound.

    `reference` is the baseline, or for the centre frequency the measurement before.
    """

    measure: Measure
    value: float | None
    verdict: Verdict
    reason: str
    reference: float | None = None
    warn_below: float | None = None
    warn_above: float | None = None
    fail_below: float | None = None
    fail_above: float | None = None


@dataclass(frozen=True, kw_only=True)
class QaScan:
    """A reading with its checks. Its figures are attributes here too: ``scan.snr``.

    `line` numbers the readings that are compared with one another, and is None without a date.
    `new` says that the history did not hold it before this run.
    """

    reading: Reading
    checks: tuple[LimitCheck, ...]
    line: int | None = None
    starts_baseline: bool = False
    new: bool = False
    notes: tuple[str, ...] = ()
    notices: tuple[Notice, ...] = field(default=(), repr=False, compare=False)

    def __post_init__(self) -> None:
        keep_as_view(self, "notes", Severity.NOTE)

    def __getattr__(self, name: str) -> Any:
        if name not in Reading.__dataclass_fields__:
            raise AttributeError(name)
        return getattr(self.reading, name)

    @property
    def verdict(self) -> Verdict:
        return Verdict.worst(check.verdict for check in self.checks)

    @property
    def concerns(self) -> tuple[LimitCheck, ...]:
        return tuple(check for check in self.checks if check.verdict is not Verdict.PASS)

    def check(self, measure: Measure | str) -> LimitCheck | None:
        return next((check for check in self.checks if check.measure == measure), None)

    def __repr__(self) -> str:
        one = self.reading
        what = ", ".join(filter(None, (one.date, one.scanner, one.coil, one.part)))
        return f"<QaScan {what}: {self.verdict}, SNR {ratio(one.snr)}>"

    def summary(self) -> dict[str, Any]:
        return {
            **asdict(self.reading),
            "line": self.line,
            "verdict": self.verdict,
            "checks": [asdict(check) for check in self.checks],
            "notes": list(self.notes),
        }


@dataclass(frozen=True, kw_only=True)
class LeftOut:
    """A stack that gave no reading. `failed` marks one that should have given one.

    `error` says why it cannot be read. No report has it, since its path may name a patient.
    """

    name: str
    reason: str
    date: str | None = None
    failed: bool = False
    error: str = ""


@dataclass(frozen=True, kw_only=True)
class QaResult:
    """The result of :func:`mri_lra.phantom_qa`.

    Attributes
    ----------
    scans
        The measurements of this run's inputs, by date; undated ones come last.
    left_out
        The stacks that were not measured, with the reasons.
    lines
        For each line that `scans` touch, all of its measurements, the history's included.
    """

    scans: tuple[QaScan, ...]
    left_out: tuple[LeftOut, ...] = ()
    lines: Mapping[int, tuple[QaScan, ...]] = field(default_factory=dict, repr=False)

    @property
    def verdict(self) -> Verdict:
        """The worst verdict among the scans that are new, undated or of their coil's latest day.

        An old failure, since put right, does not fail every later run on the same folder.
        """
        latest: dict[tuple[str, str], str] = {}
        for *_, last in self.lines.values():
            coil = last.reading.scanner, last.reading.coil
            latest[coil] = max(latest.get(coil, ""), last.reading.date or "")
        return Verdict.worst(
            scan.verdict
            for scan in self.scans
            if scan.new or scan.date in (None, latest.get((scan.reading.scanner, scan.coil)))
        )

    def summary(self) -> dict[str, Any]:
        """What ``mri-lra qa --json`` prints."""
        return {
            "version": __version__,
            "verdict": self.verdict,
            "scans": [scan.summary() for scan in self.scans],
            "left_out": [asdict(item) for item in self.left_out],
        }

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each of `scans`, and a verdict for each figure."""
        return dataframe(
            {key: value for key, value in scan.summary().items() if key not in _NOT_IN_TABLE}
            | {"verdict": scan.verdict.value, "notes": " ".join(scan.notes)}
            | {f"{check.measure}_verdict": check.verdict.value for check in scan.checks}
            for scan in self.scans
        )

    def __repr__(self) -> str:
        return f"<QaResult: {self._outline()}>"

    def _repr_html_(self) -> str:
        scans, remarks = self.scans[::-1], []  # so that a long history shows its latest days
        for scan in scans:
            one = scan.reading
            label = ", ".join(filter(None, (one.date, one.part)))
            remarks += [
                ", ".join(filter(None, (label, f"{check.measure}: {check.reason}.")))
                for check in scan.concerns
            ]
        failed = [
            f"{one.name} was not measured: {one.reason}" for one in self.left_out if one.failed
        ]
        table = rows_table(Table(SCAN_COLUMNS, scans))
        return card(f"Phantom QA: {self._outline()}", table, remarks=failed + remarks)

    def _outline(self) -> str:
        count, dates = len(self.scans), sorted({scan.date for scan in self.scans} - {None})
        span = f"from {dates[0]} to {dates[-1]}" if dates[1:] else f"on {dates[0]}" if dates else ""
        left_out = f", {len(self.left_out)} left out" if self.left_out else ""
        return f"{self.verdict}, {count} measurement{'s' * (count != 1)} {span}".strip() + left_out
