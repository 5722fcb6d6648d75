"""What became of each scan of a cohort."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal, get_args

from mri_lra._version import __version__
from mri_lra.core.notebook import dataframe
from mri_lra.core.notice import Notice, keep_as_view

SCHEMA_VERSION = 1
Status = Literal["denoised", "skipped", "failed", "pending"]

OTHER_RELEASE = "other-release"  # the code of the warning on a result that was kept


@dataclass(frozen=True, kw_only=True)
class ScanResult:
    """One stack of a cohort: a row of its summary.

    Attributes
    ----------
    name
        The scan's place in the mirrored tree.
    status, reason
        ``"pending"`` is work not done yet, as in a dry run. A denoised scan has no reason.
    input
        The file, or the folder of a DICOM series.
    output, report
        The result and its quality report, relative to the output folder.
    protocol
        The group of like scans that it is compared with.
    snr, ci_low, ci_high, snr_method
        The input's SNR, its 95% confidence interval, and how it was measured.
    outlier
        Whether that SNR stands apart within the protocol.
    sigma, coils, method, mode, seconds
        From the record of the run.
    lost_detail
        Whether the residual shows that more than noise was removed.
    warnings, notices
        What deserves a look, as plain text and with its codes.
    reused
        Whether an earlier run had already completed it.
    verdict
        ``"kept"``, ``"lost"``, ``"cannot-tell"`` or ``"unchanged"``: what became of its detail.
    slices, volumes
        How many it has.
    concerns
        Why it needs a look, other than by failing or by being an outlier.
    anchor
        The fragment that opens `report` at this stack, if it holds several.
    advice, advice_reason, advice_action
        ``"use"``, ``"inspect"`` or ``"discard"``, why, and what to do. A result that a release
        before 0.3 made has none.
    """

    name: str
    status: Status
    reason: str | None = None
    input: str
    output: str | None = None
    report: str | None = None
    protocol: str | None = None
    snr: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    snr_method: str | None = None
    outlier: Literal["low", "high"] | None = None
    sigma: float | None = None
    coils: float | None = None
    method: str | None = None
    mode: str | None = None
    seconds: float | None = None
    lost_detail: bool | None = None
    warnings: tuple[str, ...] = ()
    reused: bool = False
    verdict: str | None = None
    slices: int | None = None
    volumes: int | None = None
    concerns: tuple[str, ...] = ()
    anchor: str | None = None
    advice: str | None = None
    advice_reason: str | None = None
    advice_action: str | None = None
    notices: tuple[Notice, ...] = field(default=(), repr=False, compare=False)

    def __post_init__(self) -> None:
        keep_as_view(self, "warnings")
        object.__setattr__(self, "concerns", tuple(map(str, self.concerns)))

    def summary(self) -> dict[str, Any]:
        """This row as JSON values."""
        row = {name: getattr(self, name) for name in ROW_FIELDS}
        return row | {"warnings": list(self.warnings), "concerns": list(self.concerns)}


ROW_FIELDS = [item.name for item in fields(ScanResult) if item.compare]


@dataclass(frozen=True, kw_only=True)
class CohortResult:
    """The result of a run over many scans.

    Attributes
    ----------
    scans
        A row for each stack, in the order of the input.
    ignored
        The files that are not scans, each with its reason.
    page
        The cohort page, if this run wrote it.
    """

    scans: tuple[ScanResult, ...]
    ignored: tuple[tuple[str, str], ...] = ()
    page: Path | None = None

    @property
    def failed(self) -> tuple[ScanResult, ...]:
        """The scans that could not be denoised."""
        return tuple(scan for scan in self.scans if scan.status == "failed")

    @property
    def counts(self) -> dict[str, int]:
        """How many scans have each status."""
        found = Counter(scan.status for scan in self.scans)
        return {status: found[status] for status in get_args(Status)}

    def summary(self) -> dict[str, Any]:
        """What ``summary.json`` holds, and ``--json`` prints."""
        return {
            "schema_version": SCHEMA_VERSION,
            "version": __version__,
            "counts": self.counts,
            "scans": [scan.summary() for scan in self.scans],
            "ignored": [{"file": name, "reason": reason} for name, reason in self.ignored],
        }

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each of `scans`."""
        rows = (vars(scan) | {"warnings": "; ".join(scan.warnings)} for scan in self.scans)
        return dataframe(rows, ROW_FIELDS)
