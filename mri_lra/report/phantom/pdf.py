"""The record to sign: an A4 sheet for each measurement, and for each QA scan that gave none."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path

from matplotlib.backends.backend_pdf import PdfPages

from mri_lra._version import __version__
from mri_lra.core.table import Table
from mri_lra.phantom.reading import Reading
from mri_lra.phantom.records import QaResult, QaScan, Unmeasured
from mri_lra.phantom.stability.record import Stability
from mri_lra.phantom.status import Status
from mri_lra.report.phantom import facts
from mri_lra.report.phantom.charts import (
    COLOURS,
    SOFT,
    chart_style,
    charted,
    draw_control_chart,
    legend_keys,
)
from mri_lra.report.phantom.paper import ACCENT, HEIGHT, INK, LEFT, LINE, RIGHT, Paper, wrap
from mri_lra.report.phantom.picture import draw_picture
from mri_lra.report.phantom.stability import draw_stability

# In millimetres.
_TOP, _BOTTOM, _SIGNATURE = 36.0, 263.0, 274.0
_TALLEST_CHART, _LOWEST_CHART, _LEGEND, _PANELS = 40.0, 22.0, 6.0, 101.0
_COLUMNS = tuple(LEFT + x for x in (0, 26, 50, 79, 108, 128))
_MOST_LINES = 24
_TREND_LENGTH = 104  # measurements


def write_pdf(path: Path, result: QaResult, picture_of: Callable[[Reading], bytes | None]) -> None:
    """`picture_of` gives a reading's picture. What is now not measured comes first."""
    made = datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")
    metadata = {"Title": "Phantom QA", "Creator": f"mri-lra {__version__}"}
    with chart_style(), PdfPages(path, metadata=metadata) as document:
        for number, sheet in enumerate(_sheets(result, picture_of), 1):
            for side, page in enumerate(sheet.pages, 1):
                _foot(page, made, f"Sheet {number}, page {side} of {len(sheet.pages)}")
                document.savefig(page.figure)


class _Sheet:
    """The pages of one measurement. Each has its scanner, date and verdict at the top."""

    def __init__(self, label: str, word: str, status: Status, result: QaResult) -> None:
        self._label, self._word, self._status, self._result = label, word, status, result
        self.pages: list[Paper] = []
        self.y = _BOTTOM

    def room(self, height: float) -> Paper:
        """The page on which the next `height` millimetres fit, from `y` down."""
        if self.y + height > _BOTTOM:
            self.pages.append(page := Paper())
            large = {"size": 17, "weight": "bold"}
            page.text(LEFT, 16, "Phantom QA", color=ACCENT, **large)
            page.text(
                RIGHT, 16, self._word.upper(), color=COLOURS[self._status], ha="right", **large
            )
            page.paragraph(LEFT, 21.5, RIGHT - 20, self._label, most=1, weight="bold")
            page.rule(23.5, color=ACCENT, linewidth=1.4)
            run = facts.run_line(self._result)
            page.paragraph(LEFT, 27.5, RIGHT, run, most=2, color=COLOURS[self._result.status])
            self.y = _TOP
        return self.pages[-1]

    def fact(self, name: str, text: str, right: float = RIGHT, most: int = _MOST_LINES) -> None:
        page = self.room(LINE * len(wrap(text, right - LEFT - 23, most)))
        page.text(LEFT, self.y, name, color=SOFT)
        self.y = page.paragraph(LEFT + 23, self.y, right, text, most) + 0.7


def _sheets(result: QaResult, picture_of: Callable[[Reading], bytes | None]) -> Iterator[_Sheet]:
    unmeasured = facts.unmeasured_to_sign(result)
    yield from (_unmeasured_sheet(item, result) for item in unmeasured if item.current)
    yield from (_scan_sheet(scan, result, picture_of(scan.reading)) for scan in result.scans)
    yield from (_unmeasured_sheet(item, result) for item in unmeasured if not item.current)


def _unmeasured_sheet(item: Unmeasured, result: QaResult) -> _Sheet:
    label = f"{item.header.scanner} · {facts.unmeasured_when(item)}"
    sheet = _Sheet(label, facts.unmeasured_word(item), item.status, result)
    for name, text in (*facts.unmeasured_identity(item), ("Reason", facts.unmeasured_text(item))):
        sheet.fact(name, text)
    if not result.scans and result.left_out:
        sheet.fact("Left out", " ".join(f"{one.name}: {one.reason}." for one in result.left_out))
    return sheet


def _scan_sheet(scan: QaScan, result: QaResult, picture: bytes | None) -> _Sheet:
    reading = scan.reading
    label = " · ".join(filter(None, (reading.scanner, facts.when_text(reading), reading.part)))
    sheet = _Sheet(label, facts.scan_word(scan, result), scan.status, result)
    for name, text in facts.identity(reading):
        sheet.fact(name, text, right=129, most=2)
    sheet.fact("Settings", facts.settings_text(reading) or "–", right=129, most=8)
    draw_picture(sheet.pages[0].axes(135, _TOP - 3, 56, 54), picture)
    caption = "The air is brightened to show ghosts."
    sheet.pages[0].text(163, 98, caption, color=SOFT, size=7, ha="center")
    sheet.y = max(sheet.y + 2, 103)
    _table(sheet, facts.figure_table(scan))
    for name, text in facts.remarks(scan):
        sheet.fact(name, text)
    if reading.stability:
        _panels(sheet, reading.stability, picture)
    _trend(sheet, scan, result.lines[scan.line] if scan.line else ())
    return sheet


def _table(sheet: _Sheet, table: Table) -> None:
    spans = list(zip(_COLUMNS, (*(x - 1.5 for x in _COLUMNS[1:]), RIGHT), strict=True))
    headed = None
    for row in table.items:
        cells = table.cells(row)
        if not row.status:  # It has no limits, so its words may take their room.
            places = [spans[0], spans[1], (spans[2][0], RIGHT)]
            cells = [cells[0], cells[1], cells[-1]]
        else:
            places = spans
        # A limit's sources stand under it, one to a line.
        split = (cell.partition("\n") for cell in cells)
        parts = [[text, *filter(None, sources.split(", "))] for text, _, sources in split]
        lines = max(
            len(wrap(text, right - x, _MOST_LINES)) + len(sources)
            for (text, *sources), (x, right) in zip(parts, places, strict=True)
        )
        if (page := sheet.room(LINE * (lines + 2))) is not headed:
            for (x, _), title in zip(spans, table.titles, strict=True):
                page.text(x, sheet.y, title, color=SOFT, weight="bold")
            page.rule(sheet.y + 1.6, color=SOFT)
            headed, sheet.y = page, sheet.y + 5.2
        for (first, *sources), (x, right) in zip(parts, places, strict=True):
            if first == row.status:
                look = {"color": COLOURS[row.status], "weight": "bold", "size": 7}
                page.text(x, sheet.y, first.upper(), **look)
                continue
            colour = INK if row.status else SOFT
            y = page.paragraph(x, sheet.y, right, first, _MOST_LINES, color=colour)
            for number, source in enumerate(sources):
                page.text(x, y + number * LINE, source, color=SOFT, size=7)
        sheet.y += lines * LINE + 0.9
        page.rule(sheet.y - 3.3)
    sheet.y += 1


def _panels(sheet: _Sheet, run: Stability, picture: bytes | None) -> None:
    page, lefts = sheet.room(_PANELS), [LEFT + 10 + 60 * place for place in range(3)]
    images = [page.axes(x, sheet.y + 4, 46, 44) for x in lefts]
    plots = [page.axes(x, sheet.y + 56, 46, 31) for x in lefts]
    draw_stability([*images, *plots], run, picture)
    sheet.y += _PANELS


def _trend(sheet: _Sheet, scan: QaScan, line: Sequence[QaScan]) -> None:
    """The line up to this measurement: the record shows what was known on its day."""
    keys = [one.reading.key for one in line]
    if scan.reading.key not in keys:
        sheet.fact("Trend", "There is none, since the scan has no date.")
        return
    line = line[: keys.index(scan.reading.key) + 1][-_TREND_LENGTH:]
    if len(line) < 2:
        sheet.fact("Trend", "There is none yet: this is the first of its line.")
        return
    if not (measures := charted(line)):
        return
    rows = (len(measures) + 1) // 2
    page = sheet.room(rows * _LOWEST_CHART + _LEGEND)
    top = sheet.y - 2
    height = min((_BOTTOM - _LEGEND - top) / rows, _TALLEST_CHART)
    # The first takes a whole row if the number is odd.
    wide = len(measures) % 2
    for place, measure in enumerate(measures):
        row, column = divmod(place + wide * (place > 0), 2)
        width = 164 if wide and place == 0 else 72
        axis = page.axes(LEFT + 13 + 92 * column, top + row * height + 5, width, height - 10.5)
        draw_control_chart(axis, line, measure)
    anchor = 0.5, 1 - (top + rows * height - 0.5) / HEIGHT
    page.figure.legend(
        handles=legend_keys(),
        loc="upper center",
        bbox_to_anchor=anchor,
        ncols=7,
        columnspacing=1.2,
        frameon=False,
        fontsize=7,
    )


def _foot(page: Paper, made: str, number: str) -> None:
    for label, left, right in (("Reviewed by", 16, 80), ("Signature", 86, 154), ("Date", 160, 194)):
        page.rule(_SIGNATURE, left, right, color=INK)
        page.text(left, _SIGNATURE + 4, label, color=SOFT)
    source = f"Made by mri-lra {__version__} on {made}. Research software, not a medical device."
    page.text(LEFT, 286, source, color=SOFT, size=7)
    page.text(RIGHT, 286, number, color=SOFT, size=7, ha="right")
