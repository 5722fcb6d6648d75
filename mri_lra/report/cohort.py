"""The cohort page: SNR by protocol, what needs a look, and a link to each scan's report."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, floor, log10
from statistics import median, quantiles
from typing import TYPE_CHECKING
from urllib.parse import quote

from mri_lra.report.page import render

if TYPE_CHECKING:
    from mri_lra.cohort.results import CohortResult, ScanResult

_LEAST_SNR = 0.5
_MARGIN = 0.06  # decades
_GOLDEN = 0.618034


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
class Group:
    """The measured scans of one protocol."""

    protocol: str
    method: str
    scans: Sequence[ScanResult]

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
        dots = [(s, round(16 + 68 * ((0.5 + i * _GOLDEN) % 1), 1)) for i, s in enumerate(ordered)]
        return sorted(dots, key=lambda dot: dot[0].outlier is not None)


def cohort_html(result: CohortResult, fewest_compared: int, most_deviations: float) -> str:
    """The page. The two numbers are those of the outlier rule, which it explains."""
    measured = defaultdict(list)
    for scan in result.scans:
        if scan.snr is not None:
            measured[scan.protocol or "", scan.snr_method or ""].append(scan)
    groups = {key: Group(*key, scans) for key, scans in sorted(measured.items())}
    return render(
        "cohort.html",
        result=result,
        groups=groups,
        axis=Axis.around([value for group in groups.values() for value in group.values]),
        notable=[s for s in result.scans if s.status == "failed" or s.outlier or s.lost_detail],
        href=lambda path: quote(os.fsencode(path)),
        fewest_compared=fewest_compared,
        most_deviations=most_deviations,
    )
