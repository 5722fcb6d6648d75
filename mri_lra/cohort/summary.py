"""The cohort's summary as CSV, JSON and a page."""

from __future__ import annotations

import json
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil, floor, log10
from pathlib import Path
from statistics import median, quantiles
from urllib.parse import quote

from mri_lra.cohort.outliers import FEWEST_COMPARED, MOST_DEVIATIONS
from mri_lra.cohort.results import ROW_FIELDS, CohortResult, ScanResult
from mri_lra.cohort.store import Slot
from mri_lra.core.formatting import spread
from mri_lra.io.files.text import csv_text
from mri_lra.report.page import render

PAGE, TABLE, JSON = FILES = ("cohort.html", "summary.csv", "summary.json")
_MOST_IGNORED = 500  # ignored files that the page lists
_LEAST_SNR = 0.5  # lower values are drawn here, as the axis is logarithmic
_MARGIN = 0.06  # decades


def summary_csv(scans: Sequence[ScanResult]) -> str:
    rows = (
        scan.summary()
        | {name: " | ".join(getattr(scan, name)) for name in ("warnings", "concerns")}
        for scan in scans
    )
    return csv_text(ROW_FIELDS, (list(row.values()) for row in rows))


def require_summary_writable(output: Path, force: bool) -> None:
    """Raise before the long work if the summary could not be written after it."""
    Slot(output, "summary").require_free(FILES, force)


def write_summary(result: CohortResult, output: Path, force: bool) -> CohortResult:
    texts = {
        PAGE: cohort_html(result, output.name),
        TABLE: summary_csv(result.scans),
        JSON: json.dumps(result.summary(), indent=2) + "\n",
    }
    Slot(output, "summary").publish_text(texts, force)
    return replace(result, page=output / PAGE)


@dataclass(frozen=True)
class Axis:
    """A logarithmic SNR axis, on which equal ratios look alike in every protocol."""

    low: float
    high: float

    @classmethod
    def around(cls, values: Sequence[float]) -> Axis:
        levels = [log10(max(value, _LEAST_SNR)) for value in values] or [1.0]
        room = max(_MARGIN, (0.8 - max(levels) + min(levels)) / 2)
        return cls(min(levels) - room, max(levels) + room)

    def place(self, snr: float) -> float:
        """From 0 at the left end to 100 at the right."""
        return round(100 * (log10(max(snr, _LEAST_SNR)) - self.low) / (self.high - self.low), 2)

    @property
    def ticks(self) -> list[float]:
        decades = range(floor(self.low), ceil(self.high))
        steps = (1, 1.5, 2, 3, 5, 7) if self.high - self.low < 2 else (1, 2, 5)
        ticks = (step * 10.0**decade for decade in decades for step in steps)
        return [tick for tick in ticks if tick >= _LEAST_SNR and 2 < self.place(tick) < 98]


@dataclass(frozen=True)
class ProtocolScans:
    """The measured scans of one protocol."""

    protocol: str
    scans: Sequence[ScanResult]

    @property
    def methods(self) -> list[str]:
        return sorted({scan.snr_method or "" for scan in self.scans})

    @property
    def values(self) -> list[float]:
        return [scan.snr or 0 for scan in self.scans]

    @property
    def median(self) -> float:
        return median(self.values)

    @property
    def quartiles(self) -> tuple[float, float]:
        low, _, high = quantiles(self.values, method="inclusive")
        return low, high

    @property
    def dots(self) -> list[tuple[ScanResult, float]]:
        """Each scan with a height in percent that keeps neighbours apart. Outliers come last."""
        ordered = sorted(self.scans, key=lambda scan: scan.snr or 0)
        dots = [(s, round(16 + 68 * spread(i, 0.5), 1)) for i, s in enumerate(ordered)]
        return sorted(dots, key=lambda dot: dot[0].outlier is not None)


def cohort_html(result: CohortResult, subject: str) -> str:
    """The cohort page: SNR by protocol, what needs a look, and a link to each scan's report."""
    measured = defaultdict(list)
    for scan in result.scans:
        if scan.snr is not None:
            measured[scan.protocol or ""].append(scan)
    groups = {key: ProtocolScans(key, scans) for key, scans in sorted(measured.items())}
    return render(
        "cohort.html",
        subject=subject,
        result=result,
        groups=groups,
        axis=Axis.around([value for group in groups.values() for value in group.values]),
        notable=sorted(filter(_needs_a_look, result.scans), key=_urgency),
        href=_link,
        reason=_reason,
        most_ignored=_MOST_IGNORED,
        fewest_compared=FEWEST_COMPARED,
        most_deviations=MOST_DEVIATIONS,
    )


def _needs_a_look(scan: ScanResult) -> bool:
    unmeasured = scan.status == "denoised" and scan.snr is None
    doubted = scan.lost_detail or scan.advice in ("inspect", "discard")
    return bool(scan.status == "failed" or scan.outlier or doubted or scan.concerns or unmeasured)


def _urgency(scan: ScanResult) -> tuple[bool, bool]:
    return scan.status != "failed", scan.advice != "discard"


def _link(scan: ScanResult) -> str:
    return quote(os.fsencode(scan.report or "")) + (f"#{scan.anchor}" if scan.anchor else "")


def _reason(scan: ScanResult) -> str:
    """Without the input's path, which the row's name stands for."""
    return (scan.reason or "").removeprefix(f"{scan.input}: ").replace(scan.input + os.sep, "")
