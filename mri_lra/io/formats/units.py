"""Units of length and time, as headers spell them."""

from __future__ import annotations

import re

_PREFIXES = {
    "": 1.0,
    **dict.fromkeys(("c", "centi"), 1e-2),
    **dict.fromkeys(("m", "milli"), 1e-3),
    **dict.fromkeys(("u", "\N{GREEK SMALL LETTER MU}", "micro"), 1e-6),
    **dict.fromkeys(("n", "nano"), 1e-9),
}
_LATIN1_MICRO = "\udcb5"  # the byte as it is kept when a header is not UTF-8


def millimetres(unit: str) -> float | None:
    """The length of one `unit`, or None if it is not known."""
    metres = _factor(re.sub(r"(?i)microns?", "um", unit), "m|met(?:er|re)s?")
    return metres and metres * 1000


def seconds(unit: str) -> float | None:
    """The duration of one `unit`, or None if it is not known."""
    return _factor(unit, "s|secs?|seconds?")


def _factor(unit: str, base: str) -> float | None:
    text = unit.strip().replace(_LATIN1_MICRO, "u").casefold()
    match = re.fullmatch(f"({'|'.join(_PREFIXES)})(?:{base})", text)
    return _PREFIXES[match[1]] if match else None
