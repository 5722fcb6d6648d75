"""What a study returns, and its tables."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from decimal import Decimal
from operator import attrgetter
from typing import Any, Literal

from mri_lra._version import __version__
from mri_lra.cohort.study.comparison import Comparison
from mri_lra.core.formatting import figure, interval, ratio
from mri_lra.core.notebook import dataframe
from mri_lra.core.notice import Notice
from mri_lra.core.table import Column, Table
from mri_lra.io.files.text import csv_text

SCHEMA_VERSION = 1
_NEGATIVE = re.compile(r"-\d+(\.\d+)?([eE][+-]?\d{1,3})?")


@dataclass(frozen=True, kw_only=True)
class StudyRow:
    """One signal ROI of one stack, or a row of the table that failed.

    Attributes
    ----------
    columns, line
        The row's cells as they were typed, and its line in the table's file.
    stack, roi, automatic_roi
        What was measured, and whether mri-lra placed the ROI.
    method, snr, ci_low, ci_high
        The stack's headline method, the SNR by it, and its 95% confidence interval.
    cnr, cnr_roi
        The CNR, and the ROI that it is against: the first, or for the first ROI the second.
    voxel_mm3, scan_seconds
        The voxel's volume and the scan time, where the header gives them.
    snr_per_mm3, snr_per_mm3_root_s
        `snr` over `voxel_mm3`, and that over the square root of `scan_seconds`.
    verdict, advice
        On the denoised scan, if the row names one.
    warnings
        The codes of the warnings, without those that concern only other methods.
    status, reason
        ``"unmeasured"`` is a ROI without an SNR. A measured one has no reason.
    """

    columns: Mapping[str, str]
    line: int
    stack: str | None = None
    roi: str | None = None
    automatic_roi: bool | None = None
    method: str | None = None
    snr: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    cnr: float | None = None
    cnr_roi: str | None = None
    voxel_mm3: float | None = None
    scan_seconds: float | None = None
    snr_per_mm3: float | None = None
    snr_per_mm3_root_s: float | None = None
    verdict: str | None = None
    advice: str | None = None
    warnings: tuple[str, ...] = ()
    status: Literal["measured", "unmeasured", "failed"]
    reason: str | None = None

    def summary(self) -> dict[str, Any]:
        """This row as JSON values, with the table's columns first."""
        own = {name: getattr(self, name) for name in RESULT_COLUMNS}
        return {**self.columns, **own, "warnings": list(self.warnings)}


RESULT_COLUMNS = [item.name for item in fields(StudyRow) if item.name != "columns"]


@dataclass(frozen=True, kw_only=True)
class StudyResult:
    """The result of :func:`run_study`.

    Attributes
    ----------
    rows
        A row for each scan, stack and signal ROI, in the order of the table.
    comparisons
        The ratio of SNR in each ROI, for each later level over the first.
    by, pair
        The columns that gave the levels and the subjects, as the rows name them.
    notices
        What deserves a look in the comparisons.
    """

    rows: tuple[StudyRow, ...]
    comparisons: tuple[Comparison, ...] = ()
    by: str | None = None
    pair: str | None = None
    notices: tuple[Notice, ...] = field(default=(), repr=False)

    @property
    def failed(self) -> tuple[StudyRow, ...]:
        """The table's rows that could not be measured."""
        return tuple(row for row in self.rows if row.status == "failed")

    def summary(self) -> dict[str, Any]:
        """What ``mri-lra study --json`` prints."""
        return {
            "schema_version": SCHEMA_VERSION,
            "version": __version__,
            "by": self.by,
            "pair": self.pair,
            "rows": [row.summary() for row in self.rows],
            "comparisons": [one.summary() for one in self.comparisons],
            "notices": [notice.summary() for notice in self.notices],
        }

    def to_dataframe(self) -> Any:
        """A pandas DataFrame of `rows`, with the columns of the CSV file."""
        return dataframe(map(_flat, self.rows))


def _flat(row: StudyRow) -> dict[str, Any]:
    return row.summary() | {"warnings": " ".join(row.warnings)}


def study_csv(result: StudyResult) -> str:
    rows = list(map(_flat, result.rows))
    return csv_text(list(rows[0]), (list(map(_cell, row.values())) for row in rows))


def _cell(value: object) -> object:
    """A negative number is no formula, and an apostrophe would make R read its column as text."""
    return Decimal(value) if isinstance(value, str) and _NEGATIVE.fullmatch(value) else value


def row_table(result: StudyResult) -> Table:
    """It shows no path, since a folder's name may be a patient's."""

    def own(name: str) -> Column:
        return Column(name, lambda row: row.columns[name], "name")

    def normalised(title: str, name: str) -> Column:
        value = attrgetter(name)
        return Column(title, lambda row: value(row) and figure(value(row)), "number", optional=True)

    def remark(row: StudyRow) -> str:
        return "failed" if row.status == "failed" else row.reason or ", ".join(row.warnings)

    columns = [
        Column("Line", attrgetter("line"), "number"),
        *(own(name) for name in (result.pair, result.by) if name),
        Column("Stack", attrgetter("stack"), "name"),
        Column("ROI", attrgetter("roi"), "name"),
        Column("Method", attrgetter("method")),
        Column("SNR", lambda row: ratio(row.snr), "number"),
        Column("95% interval", interval, "number"),
        normalised("SNR/mm³", "snr_per_mm3"),
        normalised("SNR/(mm³ √s)", "snr_per_mm3_root_s"),
        Column("Advice", attrgetter("advice"), optional=True),
        Column("Verdict", attrgetter("verdict"), optional=True),
        Column("Remark", remark, optional=True),
    ]
    return Table({str(index): column for index, column in enumerate(columns)}, result.rows)


def comparison_table(result: StudyResult) -> Table:
    def count(one: Comparison) -> str:
        return str(one.n) if one.paired else f"{one.n_level} and {one.n_reference}"

    def span(one: Comparison) -> str | None:
        return None if one.ci_low is None else f"{one.ci_low:.3f}–{one.ci_high:.3f}"

    columns = {
        "roi": Column("ROI", attrgetter("region"), "name"),
        "level": Column("Level", attrgetter("level"), "name"),
        "reference": Column("Over", attrgetter("reference"), "name"),
        "method": Column("Method", attrgetter("method")),
        "n": Column("Pairs" if result.pair else "Scans", count, "number"),
        "ratio": Column("SNR ratio", lambda one: one.ratio and f"{one.ratio:.3f}", "number"),
        "interval": Column("95% interval", span, "number"),
        "remark": Column(
            "Remark", lambda one: one.reason or ", ".join(one.warnings), optional=True
        ),
    }
    return Table(columns, result.comparisons)
