"""Control charts: one figure of one line over time, with its baseline and limits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib import dates, style
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from mri_lra.phantom.measures import MEASURES, Family, Measure
from mri_lra.phantom.reading import scale_of
from mri_lra.phantom.records import LimitCheck, QaScan
from mri_lra.phantom.status import Status
from mri_lra.report.charts import CHART_STYLE

SOFT = "#5b6572"
COLOURS = {
    Status.PASS: "#1b6e42",
    Status.NOT_JUDGED: SOFT,
    Status.WARN: "#b36b00",
    Status.NOT_MEASURED: "#b3261e",
    Status.FAIL: "#b3261e",
}
# For printing in grey.
_MARKERS = {Status.PASS: "o", Status.NOT_JUDGED: "s", Status.WARN: "^", Status.FAIL: "X"}
_BOUNDS: dict[str, tuple[str, str, Any]] = {
    "reference": ("Baseline", SOFT, "-"),
    "warn_below": ("Warning limit", COLOURS[Status.WARN], ":"),
    "warn_above": ("Warning limit", COLOURS[Status.WARN], ":"),
    "fail_below": ("Failure limit", COLOURS[Status.FAIL], "--"),
    "fail_above": ("Failure limit", COLOURS[Status.FAIL], "--"),
}
# Header text must never be read as TeX, and the PDF's text is to be searchable.
_PLAIN_TEXT = {"text.parse_math": False, "text.usetex": False, "pdf.fonttype": 42}


@contextmanager
def chart_style() -> Iterator[None]:
    """The reports' look, whatever the user's own Matplotlib settings are."""
    with style.context(["default", CHART_STYLE, _PLAIN_TEXT, {"font.size": 8}]):
        yield


def charted(line: Sequence[QaScan]) -> list[Measure]:
    """The measures that have values, those of a time series first. An artefact has no trend."""
    found = [
        measure
        for measure in Measure
        if MEASURES[measure].family is not Family.ARTEFACT
        and any(scan.reading.value(measure) is not None for scan in line)
    ]
    return sorted(found, key=lambda measure: MEASURES[measure].family is not Family.STABILITY)


def legend_keys() -> list[Line2D]:
    points = [
        Line2D(
            [], [], color=COLOURS[verdict], marker=marker, linestyle="", label=verdict.capitalize()
        )
        for verdict, marker in _MARKERS.items()
    ]
    bounds = dict.fromkeys(_BOUNDS.values())
    return points + [Line2D([], [], color=c, linestyle=s, lw=1, label=n) for n, c, s in bounds]


def draw_control_chart(axis: Any, line: Sequence[QaScan], measure: Measure) -> None:
    points: list[tuple[datetime, LimitCheck]] = [
        (scan.reading.when, check)
        for scan in line
        if scan.reading.when and (check := scan.check(measure)) and check.value is not None
    ]
    times, values = [when for when, _ in points], [check.value for _, check in points]
    margin = max((times[-1] - times[0]) / 30, timedelta(days=3))
    # Each point's limits reach halfway to its neighbours.
    middles = (a + (b - a) / 2 for a, b in pairwise(times))
    edges = dates.date2num([times[0] - margin, *middles, times[-1] + margin])
    for name, (_, colour, dashes) in _BOUNDS.items():
        levels = np.array([getattr(check, name) for _, check in points], float)
        if not (measure is Measure.FREQUENCY and name == "reference"):
            steps = np.append(levels, levels[-1]).repeat(2)[:-2]
            axis.plot(edges.repeat(2)[1:-1], steps, color=colour, linestyle=dashes, linewidth=0.9)
    axis.plot(times, values, color="#9aa3ad", linewidth=0.8)
    size = 4.5 if len(points) <= 60 else 2.5
    for verdict, marker in _MARKERS.items():
        if chosen := [(when, check.value) for when, check in points if check.status is verdict]:
            larger = size + 2 * (verdict in (Status.WARN, Status.FAIL))
            axis.plot(*zip(*chosen, strict=True), marker, color=COLOURS[verdict], ms=larger, mew=0)
    for scan in line:
        if scan.starts_baseline:
            axis.axvline(scan.reading.when, color="#17477a", linewidth=0.8, linestyle="-.")
    scale = scale_of(measure, line[-1].reading)
    unit = scale.unit.strip()
    axis.set_title(f"{scale.title} ({unit})" if unit else scale.title, fontsize=8.5)
    axis.set_xlim(edges[0], edges[-1])
    brief = edges[-1] - edges[0] < 120
    axis.xaxis.set_major_formatter(dates.DateFormatter("%Y-%m-%d" if brief else "%Y-%m"))
    axis.xaxis.set_major_locator(_date_ticks(edges[-1] - edges[0]))
    whole = MaxNLocator(4, integer=True, min_n_ticks=1)
    axis.yaxis.set_major_locator(whole if measure is Measure.SPIKES else MaxNLocator(4))
    axis.ticklabel_format(axis="y", useOffset=False, style="plain")
    axis.tick_params(labelsize=7)
    axis.margins(y=0.12)
    axis.grid(axis="y")


def _date_ticks(days: float) -> Any:
    """About four ticks, since full dates are wide."""
    if days < 120:
        return dates.DayLocator(interval=int(days / 4) + 1)
    return dates.MonthLocator(interval=int(days / 120) + 1)
