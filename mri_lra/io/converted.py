"""Find the volume files into which a converter, such as dcm2niix, split one acquisition."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mri_lra.core.geometry import on_one_grid
from mri_lra.core.scan import Kind
from mri_lra.errors import InputError
from mri_lra.io import sidecars
from mri_lra.io.contents import Series, Stack
from mri_lra.io.files.names import DICOM, split_suffix

# Siemens and UIH give the phase the next series number. Siemens XA's runs count in thousands.
STEPS_TO_PHASE = (1, 1000)
_TAGS = re.compile(r"_(e\d+|ph|real|imaginary|echo-\d+|part-[a-z]+)(?=_|$)")
_WEIGHTING = ("EchoTime", "InversionTime", "FlipAngle")
_SETTINGS = ("SeriesDescription", "ProtocolName", "RepetitionTime")


@dataclass(frozen=True)
class _File:
    """`settings` are what its relatives' sidecars must repeat, beside the series `number`."""

    series: Series
    number: float | None
    settings: str
    weighting: tuple[float, ...]

    @property
    def stack(self) -> Stack:
        return self.series.stacks[0]


def with_relatives(found: Sequence[Series], given_together: bool = False) -> list[Series]:
    """Give each volume file its other echoes and components among `found`, as companions.

    Files that were `given_together` need no sidecars: their order is that of their echoes.
    """
    files = list(filter(None, map(_described, found)))
    if given_together and not files:
        whole = [series for series in found if series.stacks]
        files = _in_given_order(whole)
    linked = {}
    for family in _families(files):
        stacks = {one.series: replace(one.stack, weighting=one.weighting) for one in family}
        for series, stack in stacks.items() if family[1:] else ():
            others = tuple(one for one in stacks.values() if one is not stack)
            linked[series] = replace(series, stacks=(stack,), companions=others)
    return [linked.get(series, series) for series in found]


def named_alike(volume: Path) -> list[Path]:
    """The volume files beside one whose names differ from its own only as a converter's do."""
    number = _acquisition(volume).get("SeriesNumber")
    names = {own := _untagged(volume)}
    # The phase's name may hold its own series number.
    for match in re.finditer(r"\d+", own):
        for step in STEPS_TO_PHASE if int(match[0]) == number else ():
            later = f"{int(match[0]) + step:0{len(match[0])}}"
            names.add(own[: match.start()] + later + own[match.end() :])
    suffix, beside = split_suffix(volume)[1], []
    with suppress(OSError):  # a folder may allow reading but not listing
        beside = sorted(path for path in volume.parent.iterdir() if path != volume)
    return [path for path in beside if split_suffix(path)[1] == suffix and _untagged(path) in names]


def _untagged(volume: Path) -> str:
    return _TAGS.sub("", split_suffix(volume)[0])


def _acquisition(volume: Path) -> dict[str, Any]:
    with suppress(InputError):  # opening the file says what is wrong with it
        return sidecars.acquisition(sidecars.fields(sidecars.read(volume)) or {})
    return {}


def _described(series: Series) -> _File | None:
    keys = _acquisition(series.paths[0]) if series.stacks and series.format is not DICOM else {}
    if not isinstance(keys.get("EchoTime"), int | float):
        return None
    number = keys.get("SeriesNumber")
    # Without a series number, only the names can tell two scans of one protocol apart.
    name = _untagged(series.paths[0]) if number is None else ""
    settings = repr([series.paths[0].parent, name, *map(keys.get, _SETTINGS)])
    return _File(series, number, settings, tuple(keys.get(key, 0) for key in _WEIGHTING))


def _in_given_order(found: Sequence[Series]) -> list[_File]:
    """The first phase belongs to the first magnitude, and so on."""
    counts: Counter[Kind] = Counter()
    files = []
    for series in found:
        counts[kind := series.stacks[0].kind] += 1
        files.append(_File(series, None, "", (counts[kind],)))
    return files


def _families(files: Sequence[_File]) -> list[list[_File]]:
    imaged = {(one.settings, one.number) for one in files if one.stack.kind is not Kind.PHASE}
    groups: dict[Hashable, list[_File]] = defaultdict(list)
    for one in files:
        steps = STEPS_TO_PHASE if one.stack.kind is Kind.PHASE else ()
        numbers = [one.number, *(one.number - step for step in steps if one.number is not None)]
        number = next((n for n in numbers if (one.settings, n) in imaged), one.number)
        groups[one.settings, number].append(one)
    families = []
    for group in groups.values():
        while group:
            alike = [one for one in group if one is group[0] or _fit(one.stack, group[0].stack)]
            group = [one for one in group if one not in alike]
            families += _told_apart(alike)
    return families


def _fit(first: Stack, second: Stack) -> bool:
    alike = (first.shape, first.already_denoised) == (second.shape, second.already_denoised)
    return alike and on_one_grid(first, second)


def _told_apart(files: list[_File]) -> list[list[_File]]:
    """Two files with one role are of two scans, as when several people share a folder."""

    def has_twins(family: Sequence[_File]) -> bool:
        return len({(one.stack.kind, one.weighting) for one in family}) < len(family)

    if not has_twins(files):
        return [files]
    by_name = defaultdict(list)
    for one in files:
        by_name[_untagged(one.series.paths[0])].append(one)
    return [family for family in by_name.values() if not has_twins(family)]
