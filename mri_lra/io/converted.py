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
# dcm2niix adds a letter to the name where it would otherwise clash with another scan's.
_TAGS = re.compile(r"_(?:e\d+|ph|real|imaginary)([a-z]?)(?=_|$)|_(?:echo|part)-[^_]+")
_ECHO = re.compile(r"_(?:e|echo-)(\d+)")
_WEIGHTING = ("EchoTime", "InversionTime", "FlipAngle")


@dataclass(frozen=True)
class _File:
    """A volume file, and what its sidecar says.

    Its relatives repeat its `settings`, and but for a phase its series `number` and `description`.
    `name` is the part of the file's name that they share.
    """

    series: Series
    weighting: tuple[float, ...]
    settings: str = ""
    number: float | None = None
    description: str = ""
    name: str = ""
    is_echo: bool = False

    @property
    def stack(self) -> Stack:
        return self.series.stacks[0]


def with_relatives(found: Sequence[Series], given_together: bool = False) -> list[Series]:
    """Give each volume file its other echoes and components among `found`, as companions.

    Files that were `given_together` may have any names and folders, and need no sidecars.
    """
    files = [one for series in found if (one := _described(series, given_together))]
    whole = [series for series in found if series.stacks]
    if given_together and len(files) < len(whole):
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
    return _TAGS.sub(r"\1", split_suffix(volume)[0])


def _acquisition(volume: Path) -> dict[str, Any]:
    with suppress(InputError):  # opening the file says what is wrong with it
        return sidecars.acquisition(sidecars.fields(sidecars.read(volume)) or {})
    return {}


def _described(series: Series, anywhere: bool) -> _File | None:
    path = series.paths[0] if series.stacks and series.format is not DICOM else None
    keys = _acquisition(path) if path else {}
    if path is None or not isinstance(keys.get("EchoTime"), int | float):
        return None
    number, description = keys.get("SeriesNumber"), str(keys.get("SeriesDescription", ""))
    # A phase's name may hold its own description and series number.
    name = _untagged(path).replace(re.sub(r"[^\w-]", "_", description), "")
    name = re.sub(r"\d+", lambda digits: "" if int(digits[0]) == number else digits[0], name)
    folder = None if anywhere else path.parent
    return _File(
        series,
        weighting=tuple(keys.get(key, 0) for key in _WEIGHTING),
        settings=repr([folder, keys.get("ProtocolName"), keys.get("RepetitionTime")]),
        number=number,
        description=description,
        name=name,
        is_echo=anywhere or (number is not None and "EchoNumber" in keys),
    )


def _in_given_order(found: Sequence[Series]) -> list[_File]:
    """The first phase belongs to the first magnitude, and so on, unless the names number them."""
    echoes = [_ECHO.findall(series.paths[0].name) for series in found]
    counts: Counter[Kind] = Counter()
    files = []
    for series, echo in zip(found, echoes, strict=True):
        counts[kind := series.stacks[0].kind] += 1
        place = int(echo[-1]) if all(echoes) else counts[kind]
        files.append(_File(series, (place,), name=_untagged(series.paths[0]), is_echo=True))
    return files


def _is_phase_of(phase: _File, image: _File) -> bool:
    steps = (0, *STEPS_TO_PHASE)
    numbers = [None] if image.number is None else [image.number + step for step in steps]
    alike = phase.settings == image.settings and phase.description.startswith(image.description)
    return alike and phase.number in numbers


def _families(files: Sequence[_File]) -> list[list[_File]]:
    images = {
        (one.settings, one.number, one.description): one
        for one in sorted(files, key=lambda one: -(one.number or 0))
        if one.stack.kind is not Kind.PHASE
    }
    groups: dict[Hashable, list[_File]] = defaultdict(list)
    for one in files:
        key = one.settings, one.number, one.description
        if key not in images:
            key = next((other for other in images if _is_phase_of(one, images[other])), key)
        groups[key].append(one)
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
    """Several people may share a folder, so names must agree unless the files number echoes."""

    def has_twins(family: Sequence[_File]) -> bool:
        return len({(one.stack.kind, one.weighting) for one in family}) < len(family)

    if all(one.is_echo for one in files) and not has_twins(files):
        return [files]
    by_name = defaultdict(list)
    for one in files:
        by_name[one.name].append(one)
    return [family for family in by_name.values() if not has_twins(family)]
