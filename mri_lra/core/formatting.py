"""Measured figures as text, written alike in the terminal, in reports and in findings."""

from __future__ import annotations

from math import floor, log10
from typing import Protocol


class _HasInterval(Protocol):
    @property
    def ci_low(self) -> float | None: ...

    @property
    def ci_high(self) -> float | None: ...


def figure(value: float | None, digits: int = 3) -> str:
    """At least `digits` significant digits, with an exponent only for extreme sizes."""
    if value is None:
        return "–"
    if value == 0:
        return "0"
    if not 1e-4 <= abs(value) < 1e7:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(digits - 1 - floor(log10(abs(value))), 0)}f}"


def ratio(value: float | None) -> str:
    """An SNR or CNR."""
    return "–" if value is None else f"{value:.1f}"


def percent(value: float | None) -> str:
    """A change, with its sign."""
    return "–" if value is None else f"{value:+z.1f}%"


def interval(result: _HasInterval) -> str:
    return "–" if result.ci_low is None else f"{ratio(result.ci_low)}–{ratio(result.ci_high)}"


def without_controls(text: object, keep: str = "") -> str:
    """Text from a header or a file name, with "?" for each unprintable character not in `keep`."""
    return "".join(c if c.isprintable() or c in keep else "?" for c in str(text))
