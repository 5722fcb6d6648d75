"""What the viewer's script is given about one stack."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from hashlib import sha256
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.formatting import interval, ratio
from mri_lra.quality.results import Measurement, Point, StackSnr
from mri_lra.quality.snr.inputs import SnrInputs
from mri_lra.quality.snr.volumes import echo_label, volume_labels
from mri_lra.report.gallery import DIFFERENCE_STEPS, NOISE_COLOURS, Gallery, draw_gallery
from mri_lra.report.outlines import roi_colours
from mri_lra.report.view import View

_MOST_MARKS = 5000
# The bytes of markup and JSON for each mark, volume, ROI and slice.
_MARK_TEXT, _VOLUME_TEXT, _ROI_TEXT, _SLICE_TEXT = 20, 250, 2500, 80


@dataclass(frozen=True)
class Viewer:
    """One stack's pictures and their captions.

    Attributes
    ----------
    grid
        Equal for stacks whose voxels lie in the same places, such as echoes.
    axes
        The scan's axes that run across the screen, down it, and through the slices.
    marks
        The volume, slice, column and row of the structures that the guard restored.
    focus
        The same four numbers for the place that a link with ``data-focus`` leads to.
    """

    result: StackSnr
    gallery: Gallery
    echo: str
    labels: list[str]
    grid: str
    axes: tuple[int, int, int]
    volume_scales: tuple[float, ...]
    marks: list[list[int]]
    focus: list[int] | None

    @property
    def colours(self) -> list[str]:
        return roi_colours(self.result.rois)

    @property
    def held(self) -> set[int]:
        """The volumes of which the page has a slice."""
        return {frame.volume for frame in self.gallery.frames}

    @property
    def choices(self) -> list[str]:
        """Each volume as the selector lists it."""
        headline = self.result.headline
        if len(self.labels) == 1:
            snr = "" if headline.snr is None else _snr(headline)
            return [" · ".join(filter(None, (self.echo or self.result.name, snr)))]
        snrs = {point.index: _snr(point) for point in headline.by_volume}
        return [
            " · ".join(filter(None, (f"Volume {volume}", label, self.echo, snrs.get(volume))))
            for volume, label in enumerate(self.labels)
        ]

    @property
    def shown_marks(self) -> list[list[int]]:
        held = {(frame.volume, frame.index) for frame in self.gallery.frames}
        return [mark for mark in self.marks if (mark[0], mark[1]) in held][:_MOST_MARKS]

    @property
    def text_bytes(self) -> int:
        """What the page needs for this stack besides its pictures and fixed text."""
        return (
            _MARK_TEXT * min(len(self.marks), _MOST_MARKS)
            + _VOLUME_TEXT * len(self.labels)
            + _ROI_TEXT * len(self.result.rois)
            + _SLICE_TEXT * self.gallery.slices
        )

    def data(self) -> dict[str, Any]:
        gallery, view = self.gallery, self.gallery.view
        return {
            **{name: getattr(view, name) for name in ("columns", "rows", "steps", "aspect")},
            "axes": self.axes,
            "slices": gallery.slices,
            "step": gallery.step,
            "noiseStep": gallery.noise_step,
            "noiseShape": gallery.noise_shape,
            "noiseColours": NOISE_COLOURS,
            "volumeScales": self.volume_scales,
            "differenceSteps": DIFFERENCE_STEPS,
            "differenceReach": gallery.difference_reach,
            "windows": [asdict(window) for window in gallery.windows],
            "captions": {point.index: _snr(point) for point in self.result.headline.by_slice},
            "captioned": self.result.headline.volumes,
            "marks": self.shown_marks,
            "focus": self.focus,
            "overlays": {index: asdict(overlay) for index, overlay in gallery.overlays.items()},
            "frames": [[frame.volume, frame.index, frame.layers] for frame in gallery.frames],
        }


def draw_viewer(
    inputs: SnrInputs,
    result: StackSnr,
    restored: NDArray[Any] | None,
    focus: tuple[int, int, int, int] | None = None,
) -> Viewer:
    """`restored` has a row of x, y, z and volume for each structure to be marked.

    `focus` is one such place. The page always holds its slice, and a click on an element with
    ``data-focus="viewer-<anchor>"`` shows it.
    """
    scan = inputs.scan
    examined = [check.volume for check in result.denoising.checked] if result.denoising else []
    pinned = [] if focus is None else [(int(focus[3]), int(focus[scan.slice_axis]))]
    gallery = draw_gallery(inputs, examined, pinned)
    (across, _), (down, _) = scan.display_axes()
    axes = (across, down, scan.slice_axis)
    placing = (np.round(scan.affine, 2) + 0.0).tolist(), scan.volumes.shape[:3], axes
    return Viewer(
        result=result,
        gallery=gallery,
        echo=echo_label(scan),
        labels=volume_labels(inputs),
        grid=sha256(repr(placing).encode()).hexdigest()[:12],
        axes=axes,
        volume_scales=inputs.model.volume_scales,
        marks=[]
        if restored is None
        else _on_screen(_in_order(restored, inputs), gallery.view, axes),
        focus=None if focus is None else _on_screen(np.array([focus]), gallery.view, axes)[0],
    )


def _in_order(places: NDArray[Any], inputs: SnrInputs) -> NDArray[Any]:
    """Structures in the body come before those in the air, and then by volume and slice."""
    in_air = ~inputs.body_map.on_grid(inputs.body_map.body)[tuple(places[:, :3].T)]
    return places[np.lexsort((places[:, inputs.scan.slice_axis], places[:, 3], in_air))]


def _on_screen(places: NDArray[Any], view: View, axes: tuple[int, int, int]) -> list[list[int]]:
    column, row, index = (places[:, axis] for axis in axes)
    column = column if view.steps[0] > 0 else view.columns - 1 - column
    row = row if view.steps[1] > 0 else view.rows - 1 - row
    return list(np.column_stack([places[:, 3], index, column, row]).tolist())


def _snr(point: Point | Measurement) -> str:
    return f"SNR {ratio(point.snr)} ({interval(point)})"
