"""The viewer's slices: which of them fit the page, and their values."""

from __future__ import annotations

import io
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np
from PIL import Image

from mri_lra.core.arrays import Floats
from mri_lra.quality.snr.inputs import SnrInputs
from mri_lra.quality.snr.sampling import NotMeasurableError
from mri_lra.quality.snr.volumes import volume_groups
from mri_lra.report.outlines import outline
from mri_lra.report.packing import data_uri, in_steps, pack_image, pack_noise, pack_text, round_step
from mri_lra.report.view import View, find_view
from mri_lra.rois.automatic.body import evenly

PAGE_BYTES = 19_000_000
_PICTURE_BYTES = 0.9 * PAGE_BYTES
NOISE_COLOURS = ((22, 19, 74), (38, 86, 150), (38, 150, 140), (140, 205, 90), (252, 236, 90))

# The largest rounding step in noise SDs, and the bytes within which that step is affordable.
# The last adds 1% to the SD of the input's noise.
_ROUNDINGS = ((0.02, 3e6), (0.08, 6e6), (0.25, _PICTURE_BYTES), (0.5, _PICTURE_BYTES))
_NEXT_STEP = 2.5  # the widest gap in 1, 2, 5, 10
_LEAST_GREYS = 100  # steps across the window, however strong the noise
_FEWEST_GREYS = 40  # the same, where one volume would not fit otherwise
DIFFERENCE_STEPS = 2  # two repeats differ by more noise than either has, so coarser steps serve
_NOISE_MAP_SIDE, _NOISE_MAP_STEPS = 48, 250
_STILL_SIDE = 320
_FRAME_TEXT = 60  # bytes of JSON around a slice's values


@dataclass(frozen=True)
class SlicePicture:
    """One slice of one volume. `layers` are packed: the image, and what else differs from it."""

    volume: int
    index: int
    layers: dict[str, str]

    @property
    def size(self) -> int:
        return _FRAME_TEXT + sum(map(len, self.layers.values()))


@dataclass(frozen=True)
class Overlay:
    """What a slice has in every volume, packed: its ROIs' outlines and its coarse noise map."""

    outlines: str
    noise: str


@dataclass(frozen=True)
class Window:
    """A volume's values at black and at white, and the reach of its residual about zero."""

    low: float
    high: float
    reach: float


@dataclass(frozen=True)
class Gallery:
    """The slices of one stack.

    Attributes
    ----------
    step, noise_step
        What one unit of the packed voxels, and of the packed noise map, stands for.
    windows
        One for each volume.
    frames
        The most needed come first, beginning with the one that the viewer opens on.
    required
        How many of the first frames are kept whatever they weigh.
    stills
        The opening slice as small pictures, for programs that run no script.
    """

    view: View
    slices: int
    step: float
    noise_step: float
    noise_shape: tuple[int, ...]
    difference_reach: float
    windows: tuple[Window, ...]
    frames: tuple[SlicePicture, ...]
    required: int
    overlays: dict[int, Overlay]
    stills: dict[str, str]

    @property
    def opening(self) -> SlicePicture:
        return self.frames[0]

    @property
    def size(self) -> int:
        return self._sizes()[-1]

    def within(self, budget: float) -> Gallery:
        """Drop the least needed slices, to weigh at most `budget`."""
        frames = self.frames[: max(self.required, sum(size <= budget for size in self._sizes()))]
        overlays = {frame.index: self.overlays[frame.index] for frame in frames}
        return replace(self, frames=frames, overlays=overlays)

    def _sizes(self) -> list[int]:
        """The weight with the first frame, with the first two, and so on."""
        unseen = {index: len(o.outlines) + len(o.noise) for index, o in self.overlays.items()}
        sizes = (frame.size + unseen.pop(frame.index, 0) for frame in self.frames)
        return list(accumulate(sizes, initial=sum(map(len, self.stills.values()))))[1:]


def share_page(galleries: Sequence[Gallery], budget: float = PAGE_BYTES) -> list[Gallery]:
    """Fit all galleries in one page. What the small ones leave goes to the large."""
    fitted = list(galleries)
    order = sorted(range(len(fitted)), key=lambda place: fitted[place].size)
    for done, place in enumerate(order):
        fitted[place] = fitted[place].within(budget / (len(order) - done))
        budget -= fitted[place].size
    return fitted


def draw_gallery(
    inputs: SnrInputs, examined: Sequence[int] = (), pinned: Sequence[tuple[int, int]] = ()
) -> Gallery:
    """The volumes in `examined` come before the rest, if not all fit the page.

    Each volume and slice in `pinned` is held even if it does not fit.
    """
    painter = _Painter(inputs)
    opening, *others = _by_need(inputs, examined)
    wanted = list(dict.fromkeys([opening, *pinned, *others]))
    required = len({opening, *pinned})
    step, frames, room = painter.step_for(len(wanted)), [], PAGE_BYTES
    for volume, index in wanted:
        frames.append(painter.frame(volume, index, step))
        if (room := room - frames[-1].size) < 0 and len(frames) >= required:
            break
    return Gallery(
        view=painter.view,
        slices=len(inputs.body_map.image),
        step=step,
        noise_step=painter.noise_step,
        noise_shape=painter.noise(0).shape,
        difference_reach=painter.difference_reach(),
        windows=painter.windows,
        frames=tuple(frames),
        required=required,
        overlays={index: painter.overlay(index) for index in {frame.index for frame in frames}},
        stills=painter.stills(frames[0].index),
    )


def _by_need(inputs: SnrInputs, examined: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Every volume and slice, in an order that leaves an even spread wherever it is cut."""
    count = len(inputs.body_map.image)
    marked = np.isin(np.arange(count), [i for r in inputs.signal for i in r.rows_by_slice])
    opening = int(evenly(np.flatnonzero(marked | ~marked.any()), 1)[0])
    few = np.flatnonzero(marked).tolist() if marked.sum() <= count / 4 else []
    slices, volumes = (
        [opening, *few, *_coarse_to_fine(count)],
        _coarse_to_fine(inputs.contrasts.count),
    )
    leading = [inputs.main_volume, *examined, *(g.volumes[0] for g in volume_groups(inputs))]
    yield from ((volume, opening) for volume in leading)
    yield from ((inputs.main_volume, index) for index in slices)
    yield from ((volume, opening) for volume in volumes)
    yield from ((volume, index) for index in slices for volume in leading)
    yield from ((volume, index) for volume in volumes for index in slices)


def _coarse_to_fine(count: int) -> list[int]:
    """The numbers below `count`, each next one in the widest gap: 0, 4, 2, 6, 1, …"""
    return sorted(range(count), key=lambda number: f"{number:032b}"[::-1])


class _Painter:
    def __init__(self, inputs: SnrInputs) -> None:
        self._inputs, self._map = inputs, inputs.body_map
        self.view = find_view(inputs.scan)
        self._sample = self._map.representative_slices(6)
        self._repeat = None
        with suppress(NotMeasurableError):
            # Shown even where the repeats are misaligned: the picture is the explanation.
            self._repeat = inputs.other_repeat(inputs.main_volume)
        self._regions = [inputs.region(roi) for roi in inputs.placement.rois]
        windows: dict[int, Window] = {}
        for group in volume_groups(inputs):
            middle = group.volumes[len(group.volumes) // 2]
            windows |= dict.fromkeys(group.volumes, self._window(middle))
        self.windows = tuple(window for _, window in sorted(windows.items()))
        highest = max(float(self.noise(index).max()) for index in self._sample)
        self.noise_step = max(2 * inputs.model.sigma, highest) / _NOISE_MAP_STEPS

    def step_for(self, frames: int) -> float:
        """The finest rounding at which so many frames are affordable."""
        span = min(window.high - window.low for window in self.windows)
        sigma = self._inputs.model.sigma * min(self._inputs.model.volume_scales or (1,))
        for fraction, most_bytes in _ROUNDINGS:
            step = round_step(min(fraction * (sigma or span / _LEAST_GREYS), span / _LEAST_GREYS))
            if frames * self._frame_size(step) <= most_bytes:
                return step
        # Reaching every slice matters more than fine steps.
        while len(self._map.image) * self._frame_size(step) > _PICTURE_BYTES:
            if (coarser := round_step(_NEXT_STEP * step)) > span / _FEWEST_GREYS:
                break
            step = coarser
        return step

    def _frame_size(self, step: float) -> float:
        volume = self._inputs.main_volume
        return float(np.mean([self.frame(volume, index, step).size for index in self._sample[::2]]))

    def frame(self, volume: int, index: int, step: float) -> SlicePicture:
        planes = self._planes(volume, index)
        steps = {
            name: in_steps(self.view.turn(plane), step)
            for name, plane in planes.items()
            if name != "repeat"
        }
        before = steps["before"]
        # The result is smooth and the rest is noise, so they cost less than two images would.
        layers = {"image": pack_image(steps.get("after", before))}
        if "after" in steps:
            layers["residual"] = pack_noise(before - steps["after"])
        if "repeat" in planes:
            difference = self.view.turn(planes["before"] - planes["repeat"])
            layers["difference"] = pack_noise(in_steps(difference, DIFFERENCE_STEPS * step))
        return SlicePicture(volume, int(index), layers)

    def overlay(self, index: int) -> Overlay:
        outlines = {}
        for number, region in enumerate(self._regions):
            if (rows := region.rows_by_slice.get(index)) is not None:
                u, v = (i[rows] for a, i in enumerate(region.indices) if a != region.slice_axis)
                mask = np.zeros(self._map.image.shape[1:], bool)
                mask[u, v] = True
                outlines[number] = outline(self.view.turn(mask))
        noise = pack_image(in_steps(self.noise(index), self.noise_step)) if self.noise_step else ""
        return Overlay(pack_text(json.dumps(outlines)), noise)

    def noise(self, index: int) -> Floats:
        plane = self.view.turn(self._map.take_slices(self._inputs.model.sigma_map, index))
        return plane[np.ix_(*(evenly(np.arange(size), _NOISE_MAP_SIDE) for size in plane.shape))]

    def stills(self, index: int) -> dict[str, str]:
        volume = self._inputs.main_volume
        planes, window = self._planes(volume, index), self.windows[volume]
        stride = 1 + max(self.view.rows, self.view.columns) // _STILL_SIDE
        stills = {}
        for name in [name for name in planes if name != "repeat"]:
            values = self.view.turn(planes[name])[::stride, ::stride]
            grey = ((values - window.low) / (window.high - window.low)).clip(0, 1)
            buffer = io.BytesIO()
            Image.fromarray(np.rint(255 * grey).astype(np.uint8)).save(buffer, "PNG")
            stills[name] = data_uri("image/png", buffer.getvalue())
        return stills

    def difference_reach(self) -> float:
        window = self.windows[self._inputs.main_volume]
        return self._reach(self._in_body(self._inputs.main_volume), "repeat", window.high)

    def _planes(self, volume: int, slices: Any) -> dict[str, Floats]:
        inputs = self._inputs
        sources = {"before": inputs.volumes[..., volume]}
        if inputs.denoised is not None:
            sources["after"] = inputs.denoised[..., volume]
        if self._repeat is not None and volume == inputs.main_volume:
            sources["repeat"] = self._repeat
        return {name: self._map.take_slices(source, slices) for name, source in sources.items()}

    def _in_body(self, volume: int) -> dict[str, Floats]:
        body = self._map.body[self._sample]
        planes = self._planes(volume, self._sample)
        return {name: plane[body] if body.any() else plane for name, plane in planes.items()}

    def _window(self, volume: int) -> Window:
        samples = self._in_body(volume)
        darkest, brightest = np.percentile(samples["before"], [0.5, 99.5]).tolist()
        low = min(darkest, 0.0)
        span = 1.05 * (brightest - low) if brightest > low else 1.0
        return Window(low, low + span, self._reach(samples, "after", span))

    @staticmethod
    def _reach(samples: dict[str, Floats], other: str, span: float) -> float:
        """How far about zero the input less another layer should be shown."""
        sizes = np.abs(samples["before"] - samples.get(other, samples["before"]))
        usual, extreme = np.percentile(sizes, [68, 99.5]).tolist()
        return float(min(max(4 * usual, extreme), abs(span) / 2) or abs(span) / 2 or 1)
