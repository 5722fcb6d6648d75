"""When volumes and slices were acquired: RepetitionTime, SliceTiming and the multiband factor."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.notice import Notice
from mri_lra.io.dicom import ge, vendors
from mri_lra.io.dicom.attributes import Attributes
from mri_lra.io.dicom.clocks import elapsed, time_of_day
from mri_lra.io.dicom.frames import Frame
from mri_lra.io.dicom.grids import FrameGrid

# dcm2niix allows time stamps the same jitter.
_JITTER_SECONDS = 0.05
# Chosen: a step this far from the usual one is a pause or a missing volume, and not drift.
_UNEVEN_FRACTION = 0.02
# Chosen, as a fraction of TR: cine phases are interpolated, but not more finely than this.
_LEAST_PHASE_STEP = 0.25
# Siemens counts trigger times in steps of this size.
_TRIGGER_TICK_SECONDS = 0.0025
# Other vendors stamp all slices alike, or with the time of their reconstruction.
_STAMPS_SLICES = re.compile(r"siemens|uih|united imaging", re.IGNORECASE)


class Timing(NamedTuple):
    """Acquisition entries under their BIDS names, and what is doubtful about them."""

    entries: dict[str, Any]
    doubts: list[Notice]


class _Pace(NamedTuple):
    """The usual step between time stamps, how far off that may be, and the range of the steps."""

    seconds: float
    error: float
    even: bool
    least: float
    most: float


def timed_frames(grid: FrameGrid) -> list[Frame]:
    """The frames whose attributes `read_timing` needs, the most trustworthy first.

    The first volume of a multiband run often carries the times of a single-band reference.
    """
    return [volume[0] for volume in grid.volumes[1::-1]]


def read_timing(headers: Sequence[Attributes], grid: FrameGrid) -> Timing:
    """`headers` are the attributes of `timed_frames`."""
    first = headers[-1]
    protocol = ge.read_protocol(first)
    stated = (first.number("RepetitionTime") or 0) / 1000
    timing = Timing({"RepetitionTime": stated}, [])
    if (delay := ge.group_delay(first, protocol)) is None:
        timing.doubts.append(
            Notice.warning(
                "uneven-timing",
                "the pauses between volumes vary, and RepetitionTime leaves them out",
            )
        )
    step = stated + (delay or 0)
    # The two stacks of a pepolar scan take turns, and both keep the pace of the whole scan.
    if not ge.pepolar(first):
        step = _volume_step(grid, step, timing.doubts)
    if step != stated:
        timing.entries.update(RepetitionTime=step, RepetitionTimeExcitation=stated)
    bands = ge.multiband(first, protocol)
    if first.text("MRAcquisitionType") != "3D":
        candidates = _slice_times(headers, grid, protocol, stated)
        period = timing.entries["RepetitionTime"]
        times = next(
            (one for one in candidates if len(one) and 0 < one.max() < period), np.empty(0)
        )
        timing.entries["SliceTiming"] = [round(float(time), 5) for time in times]
        sizes = set(Counter(timing.entries["SliceTiming"]).values())
        bands = max(bands, *sizes) if len(sizes) == 1 else bands
    if bands > 1:
        timing.entries["MultibandAccelerationFactor"] = bands
    return timing


def _volume_step(grid: FrameGrid, planned: float, doubts: list[Notice]) -> float:
    """The seconds from volume to volume: `planned`, unless the stamps show that it took longer."""
    clocks = [volume[0].clocks for volume in grid.volumes]
    # Siemens' timer counts the first volume from its calibration scans.
    accounts = [one.wall for one in clocks], [one.timer for one in clocks[1:]]
    paces = [pace for stamps in accounts if (pace := _pace(stamps))]
    pace = next((pace for pace in paces if pace.even), None)
    # The volumes of a diffusion scan are no time course, and scanners reorder and gate them.
    diffusion = any(frame.gradient and frame.gradient.b_value for frame, *_ in grid.volumes)
    if not diffusion and (phases := _trigger_pace(grid, planned, paces)):
        if phases.even:
            agrees = abs(phases.seconds - planned) <= _UNEVEN_FRACTION * planned
            return planned if agrees else round(phases.seconds, 5)
        pace, paces = None, [phases]
    if pace is None and paces and not diffusion:
        pace = paces[0]
        doubts.append(
            Notice.warning(
                "uneven-timing",
                f"the volumes are {pace.least:.4g} to {pace.most:.4g} s apart, which one "
                "RepetitionTime cannot express",
                "check for missing files",
            )
        )
    return round(pace.seconds, 5) if pace and pace.seconds - pace.error > planned else planned


def _trigger_pace(grid: FrameGrid, planned: float, paces: Sequence[_Pace]) -> _Pace | None:
    """The step between the phases of a cine, which only their trigger times give."""
    steps = np.diff(elapsed([volume[0].clocks.trigger for volume in grid.volumes]))
    if not (steps.size and steps.min() > 0) or grid.first.asl_role:
        return None
    usual = float(np.quantile(steps, 0.5, method="lower"))
    # In a gated series, each volume has a heartbeat of its own and its delay is no time axis.
    is_gated = any(pace.seconds - pace.error > usual for pace in paces)
    if is_gated or usual < _LEAST_PHASE_STEP * planned:
        return None
    even = np.abs(steps - usual).max() <= _TRIGGER_TICK_SECONDS + _UNEVEN_FRACTION * usual
    seconds = float(steps.mean()) if even else usual
    return _Pace(seconds, 0.0, bool(even), steps.min(), steps.max())


def _pace(stamps: Sequence[float | None]) -> _Pace | None:
    steps = np.diff(elapsed(stamps))
    if not (steps.size and steps.min() > 0):
        return None
    # Some scanners and anonymisers keep whole seconds only.
    rounding = float(all(float(stamp or 0).is_integer() for stamp in stamps))
    usual = float(np.quantile(steps, 0.5, method="lower"))
    even = np.abs(steps - usual).max() <= rounding + max(_JITTER_SECONDS, _UNEVEN_FRACTION * usual)
    seconds, error = (float(steps.mean()), rounding / steps.size) if even else (usual, rounding)
    return _Pace(seconds, error + _JITTER_SECONDS, bool(even), steps.min(), steps.max())


def _slice_times(
    headers: Sequence[Attributes], grid: FrameGrid, protocol: Mapping[str, str], stated: float
) -> Iterator[NDArray[np.float64]]:
    """Each account of when the slices were excited, in the stack's order and the best first."""
    first, slices = headers[-1], grid.volumes[0]
    if len(grid.volumes) > 1 and (fractions := ge.slice_fractions(first, protocol)):
        yield np.array([fractions[place] * stated for place in _prescribed(slices, len(fractions))])
    for attributes in headers:
        table = _tile_times(attributes)
        if len(table) == len(slices) and all(frame.tile.number < len(table) for frame in slices):
            yield elapsed([table[frame.tile.number] for frame in slices])
    # GE stamps multiband slices as if there were one band.
    single_band = ge.is_epi(first) and not protocol and ge.multiband(first, protocol) == 1
    if single_band or _STAMPS_SLICES.search(first.text("Manufacturer")):
        timers = [[frame.clocks.timer for frame in volume] for volume in grid.volumes[1::-1]]
        walls = [[frame.clocks.wall for frame in volume] for volume in grid.volumes[1::-1]]
        # The first volume's timer comes last, for the reason given in `timed_frames`.
        for stamps in (*timers[:-1], *walls, timers[-1]):
            if any(stamp and not stamp.is_integer() for stamp in stamps):
                yield elapsed(stamps)


def _tile_times(attributes: Attributes) -> list[float | None]:
    """The seconds at which each tile of a mosaic or grid was acquired."""
    table = vendors.csa_numbers(attributes, "MosaicRefAcqTimes")
    if table := table or attributes.numbers(vendors.SIEMENS_TILE_TIMES) or ():
        return [milliseconds / 1000 for milliseconds in table]
    return [time_of_day(Attributes([item])) for item in attributes.values(vendors.UIH_TILES)]


def _prescribed(slices: Sequence[Frame], count: int) -> list[int]:
    """Each slice's place among the `count` that were prescribed. Empty if that is unknown."""
    places = [frame.stack_position - 1 for frame in slices]
    if len(set(places)) == len(places) and min(places) >= 0 and max(places) < count:
        return places
    if len(slices) != count:
        return []
    return list(np.argsort(np.argsort([frame.instance.number for frame in slices])))
