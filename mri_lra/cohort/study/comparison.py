"""Ratios of SNR between the levels of a study, with their intervals. All on plain numbers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from math import exp, log, sqrt
from statistics import fmean, variance
from typing import Any

from mri_lra.core.notice import Notice

_LEAST_ERROR = 1e-9  # chosen: a smaller standard error of log SNR is rounding


@dataclass(frozen=True, kw_only=True)
class Observation:
    """One ROI of one stack.

    `unit` is what counts once at a level: the subject if paired, and otherwise the scan. `stack`
    is its place, from 1, among the scan's `stacks`. `snr` is by method, the most trusted first.
    """

    line: int
    level: str
    unit: str
    roi: str
    snr: Mapping[str, float]
    stack: int = 1
    stacks: int = 1
    doubts: Mapping[str, tuple[str, ...]] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """The SNR of one ROI at one level, over that at the table's first level.

    Attributes
    ----------
    roi, stack
        What is compared. `stack` counts from 1, and is None unless the scans hold several.
    reference, level
        The first level in the table, and the later one.
    paired, method
        Whether subjects were compared with themselves, and how every SNR in it was measured.
    n, n_reference, n_level
        The number of pairs, or else of scans; and how many there are at each level.
    unpaired
        How many subjects were left out for being at only one of the two levels.
    ratio, ci_low, ci_high
        The ratio of geometric means, and its 95% confidence interval.
    reason
        Why there is no ratio, or no interval; otherwise None.
    warnings
        The codes of the findings that cast doubt on `method` in any of the scans.
    points
        For each of the two levels, the SNR of each subject or scan.
    """

    roi: str
    stack: int | None = None
    reference: str
    level: str
    paired: bool
    method: str | None = None
    n: int = 0
    n_reference: int = 0
    n_level: int = 0
    unpaired: int = 0
    ratio: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    reason: str | None = None
    warnings: tuple[str, ...] = ()
    points: Mapping[str, Mapping[str, float]] = field(
        default_factory=dict, repr=False, compare=False
    )

    @property
    def region(self) -> str:
        return self.roi if self.stack is None else f"{self.roi}, stack {self.stack}"

    def summary(self) -> dict[str, Any]:
        """This comparison as JSON values."""
        found = {item.name: getattr(self, item.name) for item in fields(self) if item.compare}
        return found | {"warnings": list(self.warnings)}


def compare(
    observations: Sequence[Observation], levels: Sequence[str], paired: bool, trust: Sequence[str]
) -> tuple[list[Comparison], list[Notice]]:
    """Compare each ROI at each later level with the first. `trust` lists the methods, best first.

    The stacks of one scan are not independent, so each is compared only with those in its place.
    """
    comparisons: list[Comparison] = []
    notices: list[Notice] = []
    for roi in dict.fromkeys(one.roi for one in observations):
        found = [one for one in observations if one.roi == roi]
        blanks = [
            Comparison(roi=roi, reference=levels[0], level=level, paired=paired)
            for level in levels[1:]
        ]
        counts = {one.stacks: one.line for one in reversed(found)}
        if len(counts) > 1:
            examples = ", ".join(f"{count} on line {counts[count]}" for count in sorted(counts))
            reason = f"the scans differ in their number of stacks ({examples})"
            comparisons += [replace(_entering(one, found)[0], reason=reason) for one in blanks]
            continue
        for stack in sorted({one.stack for one in found}):
            placed = [replace(one, stack=stack if found[0].stacks > 1 else None) for one in blanks]
            alike = [one for one in found if one.stack == stack]
            comparisons += _of_region(placed, alike, trust, notices)
    for one in comparisons:
        notices += _remarks(one)
    return comparisons, notices


def _of_region(
    blanks: Sequence[Comparison],
    found: Sequence[Observation],
    trust: Sequence[str],
    notices: list[Notice],
) -> Iterator[Comparison]:
    """One method serves all levels, so that the region's ratios can be set side by side."""
    entering = [_entering(blank, found) for blank in blanks]
    used = [one for _, chosen in entering for one in chosen]
    method = next((name for name in trust if all(name in one.snr for one in used)), None)
    if method and (lowered := {one.line for one in used if next(iter(one.snr)) != method}):
        text = (
            f"{blanks[0].region} is compared by {method}, the most trusted method that all its "
            f"scans share. The SNR listed for {lines_text(lowered)} is by another."
        )
        notices.append(Notice.warning("method-shared", text))
    for blank, chosen in entering:
        if method is None:
            yield replace(blank, reason="the scans share no method of measuring SNR")
        else:
            yield _filled(blank, chosen, method)


def _entering(
    blank: Comparison, found: Sequence[Observation]
) -> tuple[Comparison, list[Observation]]:
    """The comparison with its counts, and the observations that enter it."""
    levels = (blank.reference, blank.level)
    first, later = ({one.unit for one in found if one.level == level} for level in levels)
    if blank.paired:
        blank = replace(blank, unpaired=len(first ^ later))
        first = later = first & later
    count = len(first) if blank.paired else len(first) + len(later)
    units = first | later if first and later else set()
    chosen = [one for one in found if one.level in levels and one.unit in units]
    return replace(blank, n=count, n_reference=len(first), n_level=len(later)), chosen


def _filled(blank: Comparison, chosen: Sequence[Observation], method: str) -> Comparison:
    if not chosen:
        what = "for no subject at both levels" if blank.paired else "at no more than one level"
        return replace(blank, reason=f"the ROI was measured {what}")
    points = {
        level: _by_unit([one for one in chosen if one.level == level], method)
        for level in (blank.reference, blank.level)
    }
    first, later = ([log(side[unit]) for unit in sorted(side)] for side in points.values())
    doubts = sorted({code for one in chosen for code in one.doubts.get(method, ())})
    ratio = exp(fmean(later) - fmean(first))
    result = replace(blank, method=method, ratio=ratio, points=points, warnings=tuple(doubts))
    if min(len(first), len(later)) < 2:
        needed = "2 pairs" if blank.paired else "2 scans at each level"
        return replace(result, reason=f"an interval needs {needed}")
    if (margin := _margin(first, later, blank.paired)) is None:
        return replace(result, reason="the values have no scatter to take an interval from")
    return replace(result, ci_low=ratio / exp(margin), ci_high=ratio * exp(margin))


def _by_unit(found: Sequence[Observation], method: str) -> dict[str, float]:
    """The geometric mean of each unit's rows."""
    logs = defaultdict(list)
    for one in found:
        logs[one.unit].append(log(one.snr[method]))
    return {unit: exp(fmean(values)) for unit, values in logs.items()}


def _margin(first: Sequence[float], later: Sequence[float], paired: bool) -> float | None:
    """Half the 95% interval of mean(later) − mean(first): t(0.975, df) √Σv, with v = s² / n.

    The sum is over the two samples, or the one sample of paired differences. By Welch and
    Satterthwaite df = (Σv)² / Σ(v² / (n − 1)), which is n − 1 for one sample.
    """
    from scipy import stats

    samples = [[b - a for a, b in zip(first, later, strict=True)]] if paired else [first, later]
    parts = [(variance(sample) / len(sample), len(sample) - 1) for sample in samples]
    error = sqrt(sum(part for part, _ in parts))
    if error < _LEAST_ERROR:
        return None
    freedom = error**4 / sum(part**2 / count for part, count in parts)
    return float(stats.t.ppf(0.975, freedom)) * error


def _remarks(one: Comparison) -> Iterator[Notice]:
    what = f"{one.region}, {one.level} over {one.reference}"
    if one.unpaired:
        text = f"{what}: {one.unpaired} subject(s) at only one of the two levels were left out."
        yield Notice.warning("unpaired", text)
    if one.reason:
        lacking = "ratio" if one.ratio is None else "interval"
        yield Notice.warning(f"no-{lacking}", f"{what} has no {lacking}: {one.reason}.")


def lines_text(lines: set[int]) -> str:
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, sorted(lines)))}"
