"""Sort readings into lines: runs of one scanner, coil, protocol and method, in order of time."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from datetime import datetime

from mri_lra.grouping.protocols import Setting, differing
from mri_lra.phantom.protocol import scanner_of
from mri_lra.phantom.records import Reading
from mri_lra.quality.snr.methods import METHODS

_TRUST = {method.name: rank for rank, method in enumerate(METHODS)}
_NAME_PART = re.compile(r"[^\W\d_]|(?<!\d)\d{1,3}(?=[ _-]?ch)")


def current(readings: Iterable[Reading]) -> list[Reading]:
    """Each measurement once, by its best method, in order of time; undated ones come last.

    A scan that was measured alone gives way to the pair that it later became part of.
    """
    best: dict[Hashable, Reading] = {}
    for reading in sorted(readings, key=lambda one: _TRUST.get(one.method, len(_TRUST))):
        best.setdefault(reading.subject_key, reading)
    repeats = {(one.repeat_fingerprint, *one.subject_key[1:]) for one in best.values()}
    kept = [one for key, one in best.items() if key not in repeats or one.repeat_fingerprint]
    return sorted(kept, key=lambda one: (one.when or datetime.max, one.scanner, _natural(one.part)))


def _natural(text: str) -> str:
    """A sort key that puts element 2 before element 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(6), text)


def _protocol_name(reading: Reading) -> str:
    """Some scanners call every coil the same, so the name counts, down to the 32 of "32ch".

    A date or a running number in it does not.
    """
    return "".join(_NAME_PART.findall(reading.protocol.casefold().removeprefix("wip ")))


def same_setup(first: Reading, second: Reading) -> bool:
    """Whether two scans have the same scanner, coil and protocol."""
    return _setup(first) == _setup(second) and not differing(first.settings, second.settings)


def _setup(reading: Reading) -> tuple[Hashable, ...]:
    return scanner_of(reading), reading.coil, _protocol_name(reading)


def into_lines(readings: Sequence[Reading]) -> list[list[Reading]]:
    """The lines among readings that are in order of time. Undated ones are in none."""
    lines: list[list[Reading]] = []
    alike: dict[Hashable, list[list[Reading]]] = defaultdict(list)
    for reading in (reading for reading in readings if reading.date):
        key = _setup(reading), reading.phantom, reading.parts, reading.method
        candidates = alike[key, reading.subject_key[1:]]
        line = next((line for line in candidates if same_setup(line[0], reading)), None)
        if line is None:
            lines.append(line := [])
            candidates.append(line)
        line.append(reading)
    return lines


def predecessor(first: Reading, lines: Sequence[Sequence[Reading]]) -> Reading | None:
    """The most similar reading that this scanner gave on an earlier day, in another line."""
    earlier = []
    for line in lines:
        if scanner_of(line[0]) == scanner_of(first):
            earlier += [one for one in line if str(one.date) < str(first.date)][-1:]
    earlier.sort(key=lambda one: str(one.date), reverse=True)
    return min(earlier, key=lambda one: len(list(changes(one, first))), default=None)


def changes(before: Reading, after: Reading) -> Iterator[str]:
    """What keeps two readings of one scanner out of one line, in words."""
    pairs: dict[str, tuple[Setting | None, Setting | None]] = {
        "coil": (before.coil, after.coil),
        "phantom": (before.phantom, after.phantom),
        "region": (before.part, after.part),
        "number of regions and elements": (before.parts, after.parts),
        "ROIs": (_roi_source(before), _roi_source(after)),
        "SNR method": (before.method, after.method),
    }
    if _protocol_name(before) != _protocol_name(after):
        pairs["protocol"] = before.protocol, after.protocol
    for name in differing(before.settings, after.settings):
        pairs[name] = before.settings.get(name), after.settings.get(name)
    for name, (old, new) in pairs.items():
        if old != new:
            yield f"{name} from {setting_text(old)} to {setting_text(new)}"


def _roi_source(reading: Reading) -> str:
    return "given" if reading.own_rois else "automatic"


def setting_text(value: Setting | None) -> str:
    return f"{value:g}" if isinstance(value, int | float) else value or "none"
