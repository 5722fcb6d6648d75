"""What phantom QA measures and concludes. ``summary()`` turns each type into JSON values."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial
from itertools import takewhile
from operator import attrgetter
from typing import Any

from mri_lra._version import __version__
from mri_lra.core.formatting import ratio
from mri_lra.core.notebook import card, dataframe, rows_table
from mri_lra.core.notice import Notice, Severity, keep_as_view
from mri_lra.core.table import Column, Table
from mri_lra.phantom.measures import MAIN_MEASURES, MEASURES, Family, Measure
from mri_lra.phantom.reading import Reading, scale_of
from mri_lra.phantom.status import Status, Tally, Verdict, status_of

_NOT_IN_TABLE = (
    *("fingerprint", "repeat_fingerprint", "settings", "missing", "checks"),
    *("roi_means", "artefacts", "stability"),
)
# The columns of release 0.2.0 keep their places in the DataFrame. Newer ones follow them.
_FIRST_COLUMNS = {
    *takewhile(lambda name: name != "snr_comparable", Reading.__dataclass_fields__),
    *("line", "verdict", "snr_verdict", "uniformity_verdict", "ghosting_verdict"),
    *("centre_frequency_verdict", "transmit_gain_verdict", "element_share_verdict"),
}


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
    "verdict": Column("Verdict", attrgetter("status")),
}


@dataclass(frozen=True, kw_only=True)
class LimitCheck:
    """One figure against its limits. The bounds are in the figure's own unit; None is no bound.

    `reference` is the baseline, or for the centre frequency the measurement before. `judged` is
    False if there was neither that nor a fixed limit to compare with; `verdict` may be a pass all
    the same. `previous_line` is the figure's last value before this line began, on the first
    measurement of a line. The two sources say where the bounds come from.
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
    judged: bool = True
    previous_line: float | None = None
    warn_source: str = ""
    fail_source: str = ""

    @property
    def status(self) -> Status:
        return status_of(self.verdict, self.judged)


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
    def judged(self) -> bool:
        """Whether every figure from the pixels was compared with something."""
        return all(c.judged or MEASURES[c.measure].family is Family.HEADER for c in self.checks)

    @property
    def status(self) -> Status:
        return status_of(self.verdict, self.judged)

    @property
    def concerns(self) -> tuple[LimitCheck, ...]:
        return tuple(check for check in self.checks if check.verdict is not Verdict.PASS)

    def check(self, measure: Measure | str) -> LimitCheck | None:
        return next((check for check in self.checks if check.measure == measure), None)

    def __repr__(self) -> str:
        one = self.reading
        what = ", ".join(filter(None, (one.date, one.scanner, one.coil, one.part)))
        return f"<QaScan {what}: {self.status}, SNR {ratio(one.snr)}>"

    def summary(self) -> dict[str, Any]:
        return {
            **asdict(self.reading),
            "line": self.line,
            "verdict": self.verdict,
            "status": self.status,
            "checks": [{**asdict(check), "status": check.status} for check in self.checks],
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
class Unmeasured:
    """A QA scan that should have given a reading, and gave none. The history keeps it too.

    Attributes
    ----------
    header
        What its header says. It has no date if the scan may be a person's.
    after
        For a scan without a date, the day of the last measurement before it.
    unreadable
        Whether it is the file that is at fault, so that a new export may mend it.
    date_withheld
        Whether the date is left out because the scan may be a person's.
    current
        False once a later measurement has followed it.
    """

    name: str
    reason: str
    header: Reading
    after: str | None = None
    unreadable: bool = False
    date_withheld: bool = False
    current: bool = True

    @property
    def status(self) -> Status:
        return status_of(Verdict.WARN, measured=False)

    def left_out(self) -> LeftOut:
        return LeftOut(
            name=self.name, reason=self.reason, date=self.header.date, failed=self.current
        )

    def summary(self) -> dict[str, Any]:
        facts = {name: getattr(self.header, name) for name in ("date", "scanner", "coil")}
        own = {name: getattr(self, name) for name in ("name", "reason", "after", "current")}
        return facts | own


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
    unmeasured
        The QA scans that gave no reading: this run's, and the history's for those lines.
    """

    scans: tuple[QaScan, ...]
    left_out: tuple[LeftOut, ...] = ()
    lines: Mapping[int, tuple[QaScan, ...]] = field(default_factory=dict, repr=False)
    unmeasured: tuple[Unmeasured, ...] = ()

    @cached_property
    def _latest_days(self) -> dict[tuple[str, str], str]:
        latest: dict[tuple[str, str], str] = {}
        for *_, last in self.lines.values():
            coil = last.reading.scanner, last.reading.coil
            latest[coil] = max(latest.get(coil, ""), last.reading.date or "")
        return latest

    def is_current(self, scan: QaScan) -> bool:
        """Whether the scan is new, undated or of its coil's latest day."""
        latest = self._latest_days.get((scan.reading.scanner, scan.coil))
        return scan.new or scan.date in (None, latest)

    @cached_property
    def tally(self) -> Tally:
        now = Counter(scan.status for scan in self.scans if self.is_current(scan))
        old = Counter(scan.status for scan in self.scans if not self.is_current(scan))
        given = {scan.reading.key for scan in self.scans}
        others = (one for line in self.lines.values() for one in line)
        since = (one for one in others if one.reading.key not in given and self.is_current(one))
        return Tally(
            failed=now[Status.FAIL],
            not_measured=sum(one.current for one in self.unmeasured),
            warned=now[Status.WARN],
            not_judged=now[Status.NOT_JUDGED],
            passed=now[Status.PASS],
            old_failed=old[Status.FAIL],
            old_not_measured=sum(not one.current for one in self.unmeasured),
            old_other=old.total() - old[Status.FAIL],
            failed_since=sum(one.verdict is Verdict.FAIL for one in since),
        )

    @property
    def verdict(self) -> Verdict:
        """The worst verdict among the scans that are new, undated or of their coil's latest day.

        An old failure, since put right, does not fail every later run on the same folder. A QA
        scan that gave no reading warns.
        """
        if self.tally.failed:
            return Verdict.FAIL
        return Verdict.WARN if self.tally.warned or self.tally.not_measured else Verdict.PASS

    @property
    def status(self) -> Status:
        """The word for the run. Old scans alone say nothing of the scanner as it is now."""
        tally = self.tally
        judged = bool(tally.passed) and not (tally.not_judged or tally.failed_since)
        return status_of(self.verdict, judged, measured=not tally.not_measured)

    def summary(self) -> dict[str, Any]:
        """What ``mri-lra qa --json`` prints."""
        return {
            "version": __version__,
            "verdict": self.verdict,
            "status": self.status,
            "tally": asdict(self.tally),
            "scans": [scan.summary() for scan in self.scans],
            "left_out": [asdict(item) for item in self.left_out],
            "unmeasured": [item.summary() for item in self.unmeasured],
        }

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each of `scans`, and a verdict for each figure."""
        rows = [
            {key: value for key, value in scan.summary().items() if key not in _NOT_IN_TABLE}
            | {"verdict": scan.verdict.value, "status": scan.status.value}
            | {"notes": " ".join(scan.notes)}
            | {measure.value: scan.reading.value(measure) for measure in Measure}
            | {f"{check.measure}_verdict": check.verdict.value for check in scan.checks}
            for scan in self.scans
        ]
        columns = dict.fromkeys(key for row in rows for key in row)
        return dataframe(rows, sorted(columns, key=lambda key: key not in _FIRST_COLUMNS))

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
        failed = [f"{one.name} was not measured: {one.reason}" for one in self.unmeasured]
        table = rows_table(Table(SCAN_COLUMNS, scans))
        return card(
            f"Phantom QA: {self._outline()}", table, remarks=[str(self.tally), *failed, *remarks]
        )

    def _outline(self) -> str:
        count, dates = len(self.scans), sorted({scan.date for scan in self.scans} - {None})
        span = f"from {dates[0]} to {dates[-1]}" if dates[1:] else f"on {dates[0]}" if dates else ""
        left_out = f", {len(self.left_out)} left out" if self.left_out else ""
        return f"{self.status}, {count} measurement{'s' * (count != 1)} {span}".strip() + left_out
