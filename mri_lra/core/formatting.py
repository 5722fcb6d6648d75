"""Measured figures as text, written alike in the terminal, in reports and in findings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import groupby
from math import floor, log10
from typing import Any, Protocol

_LISTED = 6  # Chosen: more volumes or runs of them are given as a range.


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


def listed(volumes: Sequence[int]) -> str:
    """Such as ``volume 3``, or ``volumes 0, 4 and 8–12``."""
    ordered = sorted(set(volumes))
    steps = groupby(enumerate(ordered), lambda pair: pair[1] - pair[0])
    runs = [[volume for _, volume in run] for _, run in steps]
    spans = [[f"{run[0]}–{run[-1]}"] if len(run) > 2 else list(map(str, run)) for run in runs]
    words = [word for span in spans for word in span]
    if len(words) > _LISTED:
        return f"{len(ordered)} volumes from {ordered[0]} to {ordered[-1]}"
    text = f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else words[0]
    return f"volume{'s' * (len(ordered) > 1)} {text}"


def value_text(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {value_text(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(value_text, value))
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def with_labels(values: Mapping[str, Any]) -> list[tuple[str, str]]:
    return [(key.replace("_", " ").capitalize(), value_text(one)) for key, one in values.items()]


def spread(place: int, start: float = 0.0) -> float:
    """Fractions that fill 0 to 1 evenly however many are taken, by steps of the golden ratio."""
    return (start + place * 0.618034) % 1
