"""The record to sign: one A4 page for each measurement, drawn with Matplotlib."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any

from matplotlib import font_manager
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path

from mri_lra._version import __version__
from mri_lra.phantom.records import QaResult, QaScan
from mri_lra.report.phantom import facts
from mri_lra.report.phantom.charts import (
    COLOURS,
    SOFT,
    chart_style,
    charted,
    draw_control_chart,
    legend_keys,
)
from mri_lra.report.phantom.picture import draw_picture

# Millimetres, from the top left corner.
_WIDTH, _HEIGHT, _LEFT, _RIGHT = 210.0, 297.0, 16.0, 194.0
_SIGNATURE, _LINE, _TALLEST_CHART, _LOWEST_CHART = 274.0, 3.7, 40.0, 24.0
_MM_PER_POINT = 25.4 / 72
_FONT, _SIZE = "DejaVu Sans", 8.0
_INK, _ACCENT, _RULE = "#1c2430", "#17477a", "#d9dde3"
_TREND_LENGTH = 104  # measurements


def write_pdf(path: Path, result: QaResult, picture_of: Callable[[str], bytes | None]) -> None:
    """`picture_of` gives the picture for a reading's key."""
    made = datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")
    metadata = {"Title": "Phantom QA", "Creator": f"mri-lra {__version__}"}
    with chart_style(), PdfPages(path, metadata=metadata) as document:
        for number, scan in enumerate(result.scans, 1):
            page = _Sheet()
            top = _identity(page, scan, picture_of(scan.reading.key))
            top = _figures(page, scan, top)
            _trend(page, scan, result.lines[scan.line] if scan.line else (), top)
            _foot(page, made, f"{number} / {len(result.scans)}")
            document.savefig(page.figure)


class _Sheet:
    def __init__(self) -> None:
        self.figure = Figure(figsize=(_WIDTH / 25.4, _HEIGHT / 25.4))

    def text(self, x: float, y: float, text: str, **look: Any) -> None:
        look = {"color": _INK, "size": _SIZE, **look}
        self.figure.text(x / _WIDTH, 1 - y / _HEIGHT, text, **look)

    def paragraph(
        self, x: float, y: float, right: float, text: str, most: int = 3, **look: Any
    ) -> float:
        """Write wrapped text, and return the height of the line after it."""
        lines = _wrap(_printable(text), right - x, most)
        for number, line in enumerate(lines):
            self.text(x, y + number * _LINE, line, **look)
        return y + max(len(lines), 1) * _LINE

    def rule(self, y: float, left: float = _LEFT, right: float = _RIGHT, **look: Any) -> None:
        look = {"color": _RULE, "linewidth": 0.5, **look}
        line = Line2D([left / _WIDTH, right / _WIDTH], [1 - y / _HEIGHT] * 2, **look)
        self.figure.add_artist(line)

    def axes(self, x: float, y: float, width: float, height: float) -> Any:
        box = x / _WIDTH, 1 - (y + height) / _HEIGHT, width / _WIDTH, height / _HEIGHT
        return self.figure.add_axes(box)


@cache
def _glyphs() -> frozenset[int]:
    return frozenset(font_manager.get_font(font_manager.findfont(_FONT)).get_charmap())


def _printable(text: str) -> str:
    """A letter that the font lacks is given by its code point, not as an empty box."""
    return "".join(c if ord(c) in _glyphs() else f"[U+{ord(c):04X}]" for c in text)


@cache
def _letter_width(letter: str) -> float:
    font = font_manager.FontProperties(family=_FONT, size=_SIZE)
    pair, bars = (
        text_to_path.get_text_width_height_descent(text, font, ismath=False)[0]
        for text in (f"|{letter}|", "||")
    )
    return float(pair - bars) * _MM_PER_POINT


def _wrap(text: str, room: float, most: int) -> list[str]:
    letters = min(len(text), int(room)) + 4
    while True:
        lines = textwrap.wrap(text, letters, break_on_hyphens=False)
        if letters <= 5 or all(sum(map(_letter_width, line)) <= room for line in lines):
            return lines if len(lines) <= most else [*lines[: most - 1], f"{lines[most - 1]}…"]
        letters -= 1


def _identity(page: _Sheet, scan: QaScan, picture: bytes | None) -> float:
    page.text(_LEFT, 20, "Phantom QA", size=17, weight="bold", color=_ACCENT)
    verdict = {"size": 17, "weight": "bold", "color": COLOURS[scan.verdict], "ha": "right"}
    page.text(_RIGHT, 20, scan.verdict.upper(), **verdict)
    page.rule(23, color=_ACCENT, linewidth=1.4)
    y = 30.0
    for name, text in facts.identity(scan.reading):
        page.text(_LEFT, y, name, color=SOFT)
        y = page.paragraph(_LEFT + 23, y, 118, text, most=2) + 1.1
    page.text(_LEFT, y, "Settings", color=SOFT)
    y = page.paragraph(_LEFT + 23, y, 118, facts.settings_text(scan.reading) or "–", most=8)
    draw_picture(page.axes(124, 27, 70, 70), picture)
    page.text(159, 109, "The air is brightened to show ghosts.", color=SOFT, size=7, ha="center")
    return max(y + 4, 115)


def _figures(page: _Sheet, scan: QaScan, y: float) -> float:
    columns = _LEFT, _LEFT + 37, _LEFT + 64, _LEFT + 98, _LEFT + 112
    for x, title in zip(columns, ("Figure", "Value", "Passes", "Verdict", "Reason"), strict=True):
        page.text(x, y, title, color=SOFT, weight="bold")
    page.rule(y + 1.6, color=SOFT)
    y += 5.4
    for row in facts.figure_rows(scan):
        colour = _INK if row.verdict else SOFT
        for x, text in zip(columns, row[:3], strict=False):
            page.text(x, y, text, color=colour)
        if row.verdict:
            page.text(columns[3], y, row.verdict.upper(), color=COLOURS[row.verdict], weight="bold")
        y = page.paragraph(columns[4], y, _RIGHT, row.reason, most=5, color=colour) + 1.3
        page.rule(y - 3.5)
    if scan.notes:
        page.text(_LEFT, y + 1, "Notes", color=SOFT)
        y = page.paragraph(_LEFT + 12, y + 1, _RIGHT, " ".join(scan.notes), most=6)
    return y + 2


def _trend(page: _Sheet, scan: QaScan, line: Sequence[QaScan], top: float) -> None:
    """The line up to this measurement: the record shows what was known on its day."""
    keys = [one.reading.key for one in line]
    if scan.reading.key not in keys:
        page.text(_LEFT, top + 3, "There is no trend, since the scan has no date.", color=SOFT)
        return
    line = line[: keys.index(scan.reading.key) + 1][-_TREND_LENGTH:]
    if len(line) < 2:
        page.text(
            _LEFT, top + 3, "There is no trend yet: this is the first of its line.", color=SOFT
        )
        return
    room = _SIGNATURE - 19 - top
    measures = charted(line)[: 2 * max(int(room / _LOWEST_CHART), 1)]
    if not measures:
        return
    rows = (len(measures) + 1) // 2
    height = min(room / rows, _TALLEST_CHART)
    # SNR comes first, and takes a whole row if the number is odd.
    wide = len(measures) % 2
    for place, measure in enumerate(measures):
        row, column = divmod(place + wide * (place > 0), 2)
        width = 164 if wide and place == 0 else 72
        axis = page.axes(_LEFT + 13 + 92 * column, top + row * height + 5, width, height - 11.5)
        draw_control_chart(axis, line, measure)
    anchor = 0.5, 1 - (top + rows * height - 0.5) / _HEIGHT
    page.figure.legend(
        handles=legend_keys(),
        loc="upper center",
        bbox_to_anchor=anchor,
        ncols=6,
        frameon=False,
        fontsize=7,
    )


def _foot(page: _Sheet, made: str, number: str) -> None:
    for label, left, right in (("Reviewed by", 16, 80), ("Signature", 86, 154), ("Date", 160, 194)):
        page.rule(_SIGNATURE, left, right, color=_INK)
        page.text(left, _SIGNATURE + 4, label, color=SOFT)
    source = f"Made by mri-lra {__version__} on {made}. Research software, not a medical device."
    page.text(_LEFT, 286, source, color=SOFT, size=7)
    page.text(_RIGHT, 286, number, color=SOFT, size=7, ha="right")
