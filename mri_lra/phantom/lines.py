"""Sort readings into lines: runs of one scanner, coil, protocol and method, in order of time."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from datetime import datetime
from string import digits

from mri_lra.grouping.protocols import Setting, differing
from mri_lra.phantom.protocol import scanner_of
from mri_lra.phantom.reading import Reading
from mri_lra.quality.snr.methods import METHODS

_TRUST = {method.name: rank for rank, method in enumerate(METHODS)}
_NAME_PART = re.compile(r"[^\W\d_]|(?<!\d)\d{1,3}(?=[ _-]?ch)")


def current(readings: Iterable[Reading]) -> list[Reading]:
    """Each measurement once, by its best method, in order of time; undated ones come last.

    A scan that was measured alone gives way to the pair that it later became part of.
    """
    best: dict[Hashable, Reading] = {}
    for reading in sorted(readings, key=_rank):
        best.setdefault(reading.subject_key, reading)
    repeats = {(one.repeat_fingerprint, *one.subject_key[1:]) for one in best.values()}
    kept = [one for key, one in best.items() if key not in repeats or one.repeat_fingerprint]
    return sorted(kept, key=lambda one: (one.when or datetime.max, one.scanner, _natural(one.part)))


def _rank(reading: Reading) -> tuple[int, int]:
    """A whole run goes before a part of it, and then the more trusted method."""
    volumes = reading.stability.volumes if reading.stability else 0
    return -volumes, _TRUST.get(reading.method, len(_TRUST))


def _natural(text: str) -> str:
    """A sort key that puts element 2 before element 10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(6), text)


def _protocol_name(reading: Reading) -> str:
    """Some scanners call every coil the same, so the name counts, down to the 32 of "32ch".

    A date or a running number in it does not.
    """
    return _lasting_part(reading.protocol)


def _lasting_part(name: str) -> str:
    return "".join(_NAME_PART.findall(name.casefold().removeprefix("wip ")))


def same_description(header: Reading, reading: Reading) -> bool:
    """Whether a series is described like a measured scan or its repeat, numbers apart."""
    names = header.series, reading.series, reading.repeat_series or reading.series
    own, *others = (_lasting_part(name.lstrip(digits).lstrip()) for name in names)
    return own in others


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
        key = _setup(reading), reading.phantom, reading.parts, method_text(reading)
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
        "SNR method": (method_text(before), method_text(after)),
    }
    if _protocol_name(before) != _protocol_name(after):
        pairs["protocol"] = before.protocol, after.protocol
    for name in differing(before.settings, after.settings):
        pairs[name] = before.settings.get(name), after.settings.get(name)
    for name, (old, new) in pairs.items():
        if old != new:
            yield f"{name} from {setting_text(old)} to {setting_text(new)}"


def method_text(reading: Reading) -> str:
    """The method, with how a single scan's noise was read: the two ways give other figures."""
    return (
        f"{reading.method} by {reading.noise_estimator}"
        if reading.noise_estimator
        else reading.method
    )


def _roi_source(reading: Reading) -> str:
    return "given" if reading.own_rois else "automatic"


def setting_text(value: Setting | None) -> str:
    return f"{value:g}" if isinstance(value, int | float) else value or "none"
