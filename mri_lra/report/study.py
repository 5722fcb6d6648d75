"""The page of a study: its comparisons, a figure for a paper, and a methods paragraph."""

from __future__ import annotations

import io
from collections.abc import Sequence
from math import ceil
from statistics import geometric_mean
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator, StrMethodFormatter

from mri_lra._version import __version__
from mri_lra.core.formatting import spread, without_controls
from mri_lra.core.table import Table
from mri_lra.io.files.faults import quietly
from mri_lra.quality.snr.methods import METHODS
from mri_lra.report.charts import CHART_STYLE
from mri_lra.report.packing import data_uri
from mri_lra.report.page import render

# A dollar sign in a user's label starts no formula, and journals ask for TrueType fonts.
_STYLE: Any = CHART_STYLE | {"text.parse_math": False, "pdf.fonttype": 42, "font.size": 8}
_WIDTH = 7.0  # inches: the two columns of a journal's page
_ACROSS, _MOST_REGIONS, _LONGEST_LABEL = 3, 12, 24
_BLUE, _GREY, _INK = "#0072b2", "#b4bac3", "#1c2430"
_FORMATS: dict[str, tuple[str, dict[str, Any]]] = {
    "svg": ("image/svg+xml", {"Date": None, "Creator": None}),
    "pdf": ("application/pdf", {"CreationDate": None}),
}


def study_html(name: str, result: Any, rows: Table, comparisons: Table) -> str:
    """`result` is a StudyResult, which belongs to a higher layer."""
    regions: dict[str, list[Any]] = {}
    for one in result.comparisons:
        if one.ratio is not None:
            regions.setdefault(one.region, []).append(one)
    drawn = list(regions.values())[:_MOST_REGIONS]
    return render(
        "study.html",
        name=name,
        result=result,
        rows=rows,
        comparisons=comparisons,
        pictures=_pictures(drawn) if drawn else None,
        undrawn=len(regions) - len(drawn),
        paragraph=_paragraph(result),
    )


def _pictures(regions: Sequence[Sequence[Any]]) -> dict[str, str]:
    """The figure as a data URI in each format. Each region has its list of comparisons."""
    ratios = [one for region in regions for one in region]
    across = min(len(regions), _ACROSS)
    heights = 2.3 * ceil(len(regions) / across), 0.8 + 0.22 * len(ratios)
    pictures = {}
    with rc_context(_STYLE), quietly():  # the font may lack a label's letters
        figure = Figure(figsize=(_WIDTH, sum(heights)), layout="constrained")
        top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=heights)[:, 0]
        for place, region in enumerate(regions, 1):
            _draw_levels(top.add_subplot(ceil(len(regions) / across), across, place), region)
        _draw_ratios(bottom.add_subplot(), ratios)
        for suffix, (kind, metadata) in _FORMATS.items():
            buffer = io.BytesIO()
            figure.savefig(buffer, format=suffix, metadata=metadata)
            pictures[suffix] = data_uri(kind, buffer.getvalue())
    return pictures


def _draw_levels(axis: Any, region: Sequence[Any]) -> None:
    levels: dict[str, dict[str, float]] = {}
    for one in region:
        for level, points in one.points.items():
            levels.setdefault(level, {}).update(points)
    units = list(dict.fromkeys(unit for points in levels.values() for unit in points))
    for place, unit in enumerate(units):
        shift = spread(place, 0.5) - 0.5
        found = {x + 0.2 * shift: at[unit] for x, at in enumerate(levels.values()) if unit in at}
        if region[0].paired:
            axis.plot(list(found), list(found.values()), color=_GREY, linewidth=0.7, zorder=1)
        axis.plot(list(found), list(found.values()), "o", color=_BLUE, markersize=3.5)
    for x, points in enumerate(levels.values()):
        axis.hlines(geometric_mean(points.values()), x - 0.22, x + 0.22, color=_INK, zorder=3)
    names = list(map(_label, levels))
    slanted = {"rotation": 30, "ha": "right"} if len(names) * max(map(len, names)) > 24 else {}
    axis.set_xticks(range(len(names)), names, **slanted)
    axis.set(title=_region(region[0]), ylabel=f"SNR ({region[0].method})")
    axis.set(xlim=(-0.5, len(names) - 0.5), ylim=(0, 1.08 * axis.dataLim.y1))


def _draw_ratios(axis: Any, ratios: Sequence[Any]) -> None:
    axis.axvline(1, color=_GREY, linewidth=0.8, linestyle="--")
    for row, one in enumerate(ratios):
        if one.ci_low is not None:
            axis.plot([one.ci_low, one.ci_high], [row, row], color=_BLUE, linewidth=1.5)
        axis.plot(one.ratio, row, "s", color=_INK, markersize=4)
    names = [f"{_region(one)}: {_label(one.level)}" for one in ratios]
    axis.set_yticks(range(len(ratios)), names)
    axis.set(xscale="log", ylim=(len(ratios) - 0.5, -0.5))
    axis.set_xlabel(f"SNR over that of {_label(ratios[0].reference)}, with 95% interval")
    # A logarithmic axis has too few ticks of its own over less than a decade.
    if axis.dataLim.x1 < 10 * axis.dataLim.x0:
        axis.xaxis.set_major_locator(MaxNLocator(6))
    axis.xaxis.set_minor_locator(NullLocator())
    axis.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))


def _region(one: Any) -> str:
    return _label(one.roi) + one.region.removeprefix(one.roi)


def _label(text: str) -> str:
    text = without_controls(text)
    return text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 1]}…"


def _paragraph(result: Any) -> str:
    measured = [row for row in result.rows if row.snr is not None]
    if not measured:
        return ""

    def named(items: Sequence[Any]) -> str:
        used = {one.method for one in items}
        return " or ".join(f"{m.words} ({m.formula})" for m in METHODS if m.name in used)

    sentences = [f"SNR was measured with mri-lra {__version__}, by {named(measured)}."]
    if automatic := [row for row in measured if row.automatic_roi]:
        some = "" if len(automatic) == len(measured) else " in some scans"
        sentences.append(f"ROIs were placed automatically{some}.")
    if compared := [one for one in result.comparisons if one.ratio is not None]:
        sentences.append(
            f"In each ROI, each level of {result.by} was compared with {compared[0].reference} as "
            "the ratio of geometric mean SNR, with a 95% confidence interval from "
            + (
                f"the paired t distribution of log SNR, matched by {result.pair}."
                if result.pair
                else "Welch's t distribution of log SNR."
            )
        )
        if len({one.method for one in (*measured, *compared)}) > 1:
            sentences.append(f"All scans in a comparison had one method: {named(compared)}.")
        if len(compared) > 1:
            sentences.append("The intervals were not adjusted for multiple comparisons.")
    return " ".join(sentences)
