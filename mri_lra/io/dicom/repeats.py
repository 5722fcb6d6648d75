"""Tell apart repeats of a position that are not time points, such as coil channels."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Hashable, Sequence

from mri_lra.core.notice import Notice
from mri_lra.io.dicom.frames import Frame, Trait
from mri_lra.io.dicom.grids import content, grouped
from mri_lra.io.files.names import safe_label

# A relaxometry series has a few repetition times. A gated one has a new one for every heartbeat.
_MOST_REPETITION_TIMES = 16
# Siemens lists the elements of a combined image, as in "HEA;HEP", "HC1-7" and "C:A32".
_SEVERAL_ELEMENTS = re.compile(r"[;,]|\d-\d|^[CT]:", re.IGNORECASE)


def mark_repeats(frames: Sequence[Frame]) -> None:
    """Give traits to frames that only their quantity, coil, flip angle, TR or GE echo divide."""
    for mark in (_mark_maps, _mark_coils, _mark_flip_angles, _mark_repetition_times):
        for alike in grouped(frames, content):
            mark(alike)
    if len({frame.echo for frame in frames}) == 1:
        for alike in grouped(frames, content):
            _mark_ge_echoes(alike)


def _place(frame: Frame) -> Hashable:
    plane, position = frame.orientation or (), frame.tile.position or ()
    return *(round(cosine, 2) for cosine in plane), *(round(mm, 1) for mm in position)


def _repeated_with(frames: list[Frame], key: Callable[[Frame], Hashable]) -> bool:
    """Whether most positions come with several values of `key`.

    A value that changes only from slice to slice, as the coil does along a spine, divides nothing.
    """
    if len(set(map(key, frames))) == 1:
        return False
    places = grouped(frames, _place)
    return 2 * sum(len(set(map(key, at))) > 1 for at in places) > len(places)


def _mark_maps(frames: list[Frame]) -> None:
    if len({frame.term for frame in frames}) > 1:
        for frame in frames:
            frame.traits += (Trait(frame.term.lower().removesuffix("_map")),)


def _mark_coils(frames: list[Frame]) -> None:
    if not _repeated_with(frames, lambda frame: frame.coil):
        return
    coils = {frame.coil for frame in frames}
    numbered = any(coil.channel for coil in coils)
    named = len({safe_label(coil.name) for coil in coils}) == len(coils)
    for frame in frames:
        name, channel = frame.coil
        if channel or (name and not numbered and not _SEVERAL_ELEMENTS.search(name)):
            element = name if named and name else channel or name
            frame.traits += (Trait(f"c{safe_label(element)}", "CoilElement", element),)
        else:
            frame.traits += (Trait("combined"),)


def _mark_flip_angles(frames: list[Frame]) -> None:
    if _repeated_with(frames, lambda frame: frame.flip_angle):
        for frame in frames:
            frame.traits += (Trait(f"fa{frame.flip_angle:g}".replace(".", "p"), weights=True),)


def _mark_repetition_times(frames: list[Frame]) -> None:
    if not _repeated_with(frames, lambda frame: frame.repetition_time):
        return
    counts = Counter(frame.repetition_time for frame in frames)
    diffusion = any(frame.gradient and frame.gradient.b_value for frame in frames)
    planned = len(counts) <= _MOST_REPETITION_TIMES and len(set(counts.values())) == 1
    for frame in frames:
        if planned and not diffusion:
            frame.traits += (Trait(f"tr{frame.repetition_time:g}".replace(".", "p")),)
        else:
            frame.doubts += (
                Notice.warning(
                    "varying-tr", "the repetition time varies; RepetitionTime is the first volume's"
                ),
            )


def _mark_ge_echoes(frames: list[Frame]) -> None:
    """GE's research multi-echo EPI gives all echoes the first one's time and number."""
    count = frames[0].ge_echoes
    places = grouped(frames, _place)
    if count < 2 or max(map(len, places)) < count:
        return
    # The raw data number rises with the echo. Either it is the same at every time point, or the
    # echoes of a time point share their instance number.
    for sets in (places, grouped(frames, lambda frame: (_place(frame), frame.instance.number))):
        numbers = [sorted({frame.ge_raw_number for frame in one}) for one in sets]
        if all(len(found) == count for found in numbers):
            for one, found in zip(sets, numbers, strict=True):
                for frame in one:
                    _set_echo(frame, found.index(frame.ge_raw_number) + 1)
            return
    for frame in frames:
        frame.doubts += (
            Notice.warning(
                "mixed-echoes",
                f"the header hints at {count} echoes, but they cannot be told apart, "
                "so the volumes may be a mixture of echoes",
            ),
        )


def _set_echo(frame: Frame, number: int) -> None:
    frame.echo = (frame.echo[0], number)
    frame.traits += (Trait("", "EchoNumber", number),)
    if number > 1:
        frame.traits += (Trait("", "EchoTime", None),)
        frame.doubts += (
            Notice.warning(
                "no-echo-time",
                "the header gives only the first echo's time, so EchoTime is left out",
            ),
        )
