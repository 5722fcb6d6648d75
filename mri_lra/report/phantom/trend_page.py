"""The HTML page: the run's verdict, a sheet to sign for each measurement, and each line's trend."""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from matplotlib.figure import Figure

from mri_lra.phantom.reading import Reading
from mri_lra.phantom.records import QaResult, QaScan
from mri_lra.report.packing import data_uri
from mri_lra.report.page import render
from mri_lra.report.phantom import facts
from mri_lra.report.phantom.charts import chart_style, charted, draw_control_chart, legend_keys
from mri_lra.report.phantom.picture import draw_picture
from mri_lra.report.phantom.stability import draw_stability

_CHART_INCHES = 11.0, 1.9


@dataclass(frozen=True)
class _ScanSection:
    scan: QaScan
    picture: str
    panels: str | None


def trend_html(result: QaResult, picture_of: Callable[[Reading], bytes | None]) -> str:
    """`picture_of` gives a reading's picture."""
    sheets = []
    with chart_style():
        for scan in reversed(result.scans):
            png = picture_of(scan.reading)
            sheets.append(_ScanSection(scan, _picture(png), _panels(scan.reading, png)))
        trends = [(line, _charts(line)) for line in result.lines.values() if len(line) > 1]
    return render("phantom.html", sheets=sheets, trends=trends, result=result, facts=facts)


def _panels(reading: Reading, png: bytes | None) -> str | None:
    if reading.stability is None:
        return None
    figure, buffer = Figure(figsize=(9, 4.1)), io.BytesIO()
    axes = figure.subplots(2, 3, height_ratios=(1.3, 1))
    figure.subplots_adjust(0.06, 0.1, 0.98, 0.94, wspace=0.25, hspace=0.25)
    draw_stability(list(axes.flat), reading.stability, png)
    figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return data_uri("image/svg+xml", buffer.getvalue())


def _picture(png: bytes | None) -> str:
    figure, buffer = Figure(figsize=(3.2, 3.6)), io.BytesIO()
    draw_picture(figure.add_axes((0, 0.11, 1, 0.89)), png)
    figure.savefig(buffer, format="jpeg", dpi=170, pil_kwargs={"quality": 88})
    return data_uri("image/jpeg", buffer.getvalue())


def _charts(line: Sequence[QaScan]) -> str | None:
    if len(line) < 2 or not (measures := charted(line)):
        return None
    names = [str(measure) for measure in measures]
    names = names[: len(names) % 2] + names  # the first takes a whole row if the number is odd
    rows = [names[start : start + 2] for start in range(0, len(names), 2)]
    height = _CHART_INCHES[1] * len(rows) + 0.3
    figure, buffer = Figure(figsize=(_CHART_INCHES[0], height)), io.BytesIO()
    axes = figure.subplot_mosaic(rows)  # type: ignore[arg-type]
    figure.subplots_adjust(0.07, 0.6 / height, 0.97, 1 - 0.3 / height, wspace=0.18, hspace=0.5)
    for measure in measures:
        draw_control_chart(axes[measure], line, measure)
    figure.legend(handles=legend_keys(), loc="lower center", ncols=7, frameon=False)
    figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return data_uri("image/svg+xml", buffer.getvalue())
