"""An A4 page to write on, in millimetres from its top left corner."""

from __future__ import annotations

import textwrap
from functools import cache
from typing import Any

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path

WIDTH, HEIGHT, LEFT, RIGHT = 210.0, 297.0, 16.0, 194.0
LINE = 3.7
INK, ACCENT = "#1c2430", "#17477a"
_RULE = "#d9dde3"
_MM_PER_POINT = 25.4 / 72
_FONT, _SIZE = "DejaVu Sans", 8.0


class Paper:
    def __init__(self) -> None:
        self.figure = Figure(figsize=(WIDTH / 25.4, HEIGHT / 25.4))

    def text(self, x: float, y: float, text: str, **look: Any) -> None:
        look = {"color": INK, "size": _SIZE, **look}
        self.figure.text(x / WIDTH, 1 - y / HEIGHT, text, **look)

    def paragraph(
        self, x: float, y: float, right: float, text: str, most: int = 3, **look: Any
    ) -> float:
        """Write wrapped text, and return the height of the line after it."""
        lines = wrap(text, right - x, most)
        for number, line in enumerate(lines):
            self.text(x, y + number * LINE, line, **look)
        return y + max(len(lines), 1) * LINE

    def rule(self, y: float, left: float = LEFT, right: float = RIGHT, **look: Any) -> None:
        look = {"color": _RULE, "linewidth": 0.5, **look}
        line = Line2D([left / WIDTH, right / WIDTH], [1 - y / HEIGHT] * 2, **look)
        self.figure.add_artist(line)

    def axes(self, x: float, y: float, width: float, height: float) -> Any:
        box = x / WIDTH, 1 - (y + height) / HEIGHT, width / WIDTH, height / HEIGHT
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


def wrap(text: str, room: float, most: int) -> list[str]:
    text = _printable(text)
    letters = min(len(text), int(room)) + 4
    while True:
        lines = textwrap.wrap(text, letters, break_on_hyphens=False)
        if letters <= 5 or all(sum(map(_letter_width, line)) <= room for line in lines):
            return lines if len(lines) <= most else [*lines[: most - 1], f"{lines[most - 1]}…"]
        letters -= 1
