"""Sort a series' slices into stacks: one geometry, echo and component each."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.geometry import LPS_TO_RAS, Affine
from mri_lra.core.notice import Notice
from mri_lra.io.dicom.clocks import elapsed
from mri_lra.io.dicom.frames import Frame

SAME_DIRECTION = 1e-3
SAME_SPACING_MM = 1e-3
SAME_POSITION_MM = 0.02
SAME_OFFSET_MM = 0.5
# Positions are rounded decimal text, so even slices stray a little from their grid.
_STRAY_MM, _STRAY_STEPS, _MOST_STRAY_STEPS = 0.06, 0.02, 0.2


@dataclass(frozen=True, eq=False)
class FrameGrid:
    """The frames of one stack, as ``volumes[volume][slice]`` with slices ascending."""

    volumes: Sequence[Sequence[Frame]]
    warnings: tuple[Notice, ...] = ()

    @property
    def first(self) -> Frame:
        return self.volumes[0][0]

    @property
    def shape(self) -> tuple[int, ...]:
        shape = (self.first.tile.columns, self.first.tile.rows, len(self.volumes[0]))
        return shape if len(self.volumes) == 1 else (*shape, len(self.volumes))

    @cached_property
    def regular(self) -> bool:
        return self.first.orientation is None or _evenly_spaced(self.volumes[0])

    def places(self) -> Iterator[tuple[int, int, Frame]]:
        """Each frame with its slice and volume index."""
        for volume, frames in enumerate(self.volumes):
            for index, frame in enumerate(frames):
                yield index, volume, frame

    def affine(self) -> Affine:
        first, slices = self.first, self.volumes[0]
        affine = np.eye(4)
        axes = _axes(first)
        affine[:3, :3] = axes.T * (*first.spacing, first.thickness)
        if first.orientation is not None:
            positions = _positions(slices)
            affine[:3, 3] = positions[0]
            if len(slices) > 1:
                step = (positions[-1] - positions[0]) / (len(slices) - 1)
                affine[:3, 2] = step if self.regular else axes[2] * (step @ axes[2])
        return LPS_TO_RAS @ affine


def sort_into_grids(frames: Sequence[Frame]) -> list[FrameGrid]:
    ordered = sorted(frames, key=lambda frame: (frame.instance.number, frame.index))
    return [
        grid
        for alike in grouped(ordered, content)
        for parallel in _clustered(alike, _plane, SAME_DIRECTION)
        for sized in _clustered(parallel, lambda frame: frame.spacing, SAME_SPACING_MM)
        for slab in _slabs(sized)
        for grid in _grids(slab)
    ]


def grouped(frames: Iterable[Frame], key: Callable[[Frame], Hashable]) -> list[list[Frame]]:
    groups = defaultdict(list)
    for frame in frames:
        groups[key(frame)].append(frame)
    return list(groups.values())


def content(frame: Frame) -> Hashable:
    """What the frames of a stack share, apart from their plane."""
    size = (frame.tile.rows, frame.tile.columns)
    weighting = (frame.contrast, frame.echo, frame.inversion_time, frame.traits)
    # Edited exports can hold several series numbers under one UID.
    return frame.instance.listed_number, size, frame.kind, frame.skip_reason, weighting


def _plane(frame: Frame) -> Sequence[float]:
    return frame.orientation or (0.0,) * 6


def _clustered(
    frames: Sequence[Frame], key: Callable[[Frame], Sequence[float]], tolerance: float
) -> list[list[Frame]]:
    """Group frames whose keys are within `tolerance` of their group's first."""
    clusters: list[list[Frame]] = []
    centres = np.empty((0, len(key(frames[0]))))
    for equal in grouped(frames, lambda frame: tuple(key(frame))):
        near = np.flatnonzero(np.abs(centres - key(equal[0])).max(axis=1) <= tolerance)
        if near.size:
            clusters[near[0]] += equal
        else:
            clusters.append(equal)
            centres = np.vstack([centres, key(equal[0])])
    return clusters


def _axes(frame: Frame) -> NDArray[np.float64]:
    """The unit vectors along a row, down a column, and through the slice."""
    pair = np.reshape(frame.orientation or (1.0, 0, 0, 0, 1.0, 0), (2, 3))
    axes = np.vstack([pair, np.cross(*pair)])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _positions(frames: Sequence[Frame]) -> NDArray[np.float64]:
    return np.array([frame.tile.position for frame in frames])


def _by_position(frames: Sequence[Frame]) -> list[list[Frame]]:
    """The frames at each position along the slice normal, ascending; repeats in their order."""
    heights = _positions(frames) @ _axes(frames[0])[2]
    order = np.argsort(heights, kind="stable")
    cuts = np.flatnonzero(np.diff(heights[order]) > SAME_POSITION_MM) + 1
    return [
        sorted((frames[index] for index in part), key=lambda frame: frame.order)
        for part in np.split(order, cuts)
    ]


def _evenly_spaced(slices: Sequence[Frame]) -> bool:
    positions = _positions(slices)
    if len(positions) < 2:
        return True
    line, step = np.linspace(positions[0], positions[-1], len(positions), retstep=True)
    length, height = np.linalg.norm(step), step @ _axes(slices[0])[2]
    allowed = min(max(_STRAY_MM, _STRAY_STEPS * length), _MOST_STRAY_STEPS * length)
    return bool(height > 0.5 * length and np.linalg.norm(positions - line, axis=1).max() <= allowed)


def _is_block(frames: Sequence[Frame]) -> bool:
    """Whether frames fill evenly spaced positions, without sideways shifts between repeats."""
    repeats = _by_position(frames)
    return _evenly_spaced([at[0] for at in repeats]) and not _shifted(repeats)


def _shifted(repeats: Sequence[Sequence[Frame]]) -> bool:
    return any(np.ptp(_positions(at), axis=0).max() > SAME_OFFSET_MM for at in repeats)


def _slabs(frames: list[Frame]) -> list[list[Frame]]:
    """Separate parallel blocks that one series holds, such as the stations of a spine."""
    if frames[0].orientation is None or _is_block(frames):
        return [frames]
    in_plane = _axes(frames[0])[:2]
    stations = _clustered(frames, lambda f: in_plane @ np.array(f.tile.position), SAME_OFFSET_MM)
    for parts in (stations, grouped(frames, lambda frame: (frame.slab, frame.volume_key))):
        if len(parts) > 1 and all(len(_by_position(p)) > 1 and _is_block(p) for p in parts):
            return parts
    return stations if _shifted(_by_position(frames)) else [frames]


def _grids(frames: list[Frame]) -> list[FrameGrid]:
    if frames[0].orientation is None:
        doubt = Notice.warning(
            "no-orientation",
            "the header gives no position or orientation; slices are in instance order",
        )
        # Files that hold several slices each are the volumes of a series.
        files = grouped(sorted(frames, key=lambda frame: frame.order), lambda frame: frame.instance)
        if len(files[0]) > 1 and len(set(map(len, files))) == 1:
            return [FrameGrid(files, (doubt,))]
        return [FrameGrid([[frame for file in files for frame in file]], (doubt,))]
    repeats = _by_position(frames)
    if len(set(map(len, repeats))) == 1:
        timed = _in_time_order(repeats)
        doubt = Notice.warning(
            "order-from-times",
            "the instance numbers contradict the time stamps, so the volumes follow the stamps",
        )
        volumes = list(zip(*_aligned(timed), strict=True))
        return [FrameGrid(volumes, () if timed == repeats else (doubt,))]
    doubt = Notice.warning(
        "missing-slices",
        "some volumes lack slices, and form stacks of their own",
        "check for missing files",
    )
    alike = defaultdict(list)
    for volume in _ragged_volumes(repeats):
        alike[tuple(volume)].append(list(volume.values()))
    return [FrameGrid(alike[places], (doubt,)) for places in sorted(alike, key=len, reverse=True)]


def _in_time_order(repeats: list[list[Frame]]) -> list[list[Frame]]:
    """Sort each position's repeats by their time stamps, if only instance numbers ordered them."""

    def is_ordered(frames: list[Frame]) -> bool:
        triggers = np.diff(elapsed([frame.clocks.trigger for frame in frames]))
        return (
            len({(frame.volume_key, frame.dimensions) for frame in frames}) > 1
            or any(one.asl_role or (one.gradient and one.gradient.b_value) for one in frames)
            or bool(triggers.size and triggers.min() > 0)
        )

    if len(repeats[0]) == 1 or all(map(is_ordered, repeats)):
        return repeats
    for clock in ("wall", "timer", "trigger"):
        times = [elapsed([getattr(frame.clocks, clock) for frame in at]) for at in repeats]
        if all(len(set(stamps)) == len(repeats[0]) for stamps in times):
            return [
                [frames[index] for index in np.argsort(stamps)]
                for frames, stamps in zip(repeats, times, strict=True)
            ]
    return repeats


def _aligned(repeats: list[list[Frame]]) -> list[list[Frame]]:
    """Give every position the first one's order of gradients, and of label and control.

    Instance numbers can be shuffled.
    """

    def label(frame: Frame) -> Hashable:
        gradient = frame.gradient
        rounded = gradient and (round(gradient.b_value), *(round(c, 2) for c in gradient.direction))
        return rounded, frame.asl_role

    wanted = [label(frame) for frame in repeats[0]]
    aligned = []
    for frames in repeats:
        queues = {label(group[0]): iter(group) for group in grouped(frames, label)}
        same = Counter(map(label, frames)) == Counter(wanted)
        aligned.append([next(queues[key]) for key in wanted] if same else frames)
    return aligned


def _ragged_volumes(repeats: list[list[Frame]]) -> list[dict[int, Frame]]:
    """Tell volumes apart when some slices are missing, so that time points are never mixed."""
    start = min(frame.instance.number for frames in repeats for frame in frames)
    fullest = max(repeats, key=len)
    longest = len(fullest)
    labels: list[Callable[[Frame, int], Hashable]] = [
        lambda frame, _: (frame.volume_key, frame.gradient),
        lambda frame, _: (frame.instance.number - start) // len(repeats),
        lambda frame, _: (frame.instance.number - start) % longest,
        lambda _, rank: rank,
    ]
    for label in labels:
        volumes: dict[Hashable, dict[int, Frame]] = defaultdict(dict)
        # The fullest position first, so that the volumes come in its order.
        for rank, frame in enumerate(fullest):
            volumes[label(frame, rank)] = {}
        for place, frames in enumerate(repeats):
            for rank, frame in enumerate(frames):
                volumes[label(frame, rank)][place] = frame
        if len(volumes) == longest and sum(map(len, volumes.values())) == sum(map(len, repeats)):
            break
    return list(volumes.values())
