"""The HTML page: for each line, its latest measurement, its control charts and its table."""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from matplotlib.figure import Figure

from mri_lra.phantom.records import QaResult, QaScan
from mri_lra.report.packing import data_uri
from mri_lra.report.page import render
from mri_lra.report.phantom import facts
from mri_lra.report.phantom.charts import chart_style, charted, draw_control_chart, legend_keys
from mri_lra.report.phantom.picture import draw_picture

_CHART_INCHES = 11.0, 1.9


@dataclass(frozen=True)
class _LineSection:
    scans: Sequence[QaScan]
    picture: str
    charts: str | None

    @property
    def latest(self) -> QaScan:
        return self.scans[-1]


def trend_html(result: QaResult, picture_of: Callable[[str], bytes | None]) -> str:
    """`picture_of` gives the picture for a reading's key. An undated scan stands alone."""
    lines = [*result.lines.values(), *((scan,) for scan in result.scans if scan.line is None)]
    with chart_style():
        sections = [
            _LineSection(line, _picture(picture_of(line[-1].reading.key)), _charts(line))
            for line in lines
        ]
    return render("phantom.html", sections=sections, result=result, facts=facts)


def _picture(png: bytes | None) -> str:
    figure, buffer = Figure(figsize=(3.2, 3.6)), io.BytesIO()
    draw_picture(figure.add_axes((0, 0.11, 1, 0.89)), png)
    figure.savefig(buffer, format="jpeg", dpi=170, pil_kwargs={"quality": 88})
    return data_uri("image/jpeg", buffer.getvalue())


def _charts(line: Sequence[QaScan]) -> str | None:
    if len(line) < 2 or not (measures := charted(line)):
        return None
    names = [str(measure) for measure in measures]
    names = names[: len(names) % 2] + names  # SNR takes a whole row if the number is odd
    rows = [names[start : start + 2] for start in range(0, len(names), 2)]
    height = _CHART_INCHES[1] * len(rows) + 0.3
    figure, buffer = Figure(figsize=(_CHART_INCHES[0], height)), io.BytesIO()
    axes = figure.subplot_mosaic(rows)  # type: ignore[arg-type]
    figure.subplots_adjust(0.07, 0.6 / height, 0.97, 1 - 0.3 / height, wspace=0.18, hspace=0.5)
    for measure in measures:
        draw_control_chart(axes[measure], line, measure)
    figure.legend(handles=legend_keys(), loc="lower center", ncols=6, frameon=False)
    figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return data_uri("image/svg+xml", buffer.getvalue())
