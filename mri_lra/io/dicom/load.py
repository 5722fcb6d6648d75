"""Read a stack's pixels into a Scan."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray
from pydicom.dataset import Dataset

from mri_lra.core.acquisition import Acquisition
from mri_lra.core.geometry import LPS_TO_RAS
from mri_lra.core.notice import Notice
from mri_lra.core.scan import Scan, Source, as_volumes
from mri_lra.core.storage import Storage
from mri_lra.io import image_type as terms
from mri_lra.io import sidecars
from mri_lra.io.dicom.acquisition import read_acquisition
from mri_lra.io.dicom.attributes import Attributes, frame_attributes
from mri_lra.io.dicom.diffusion import UNWEIGHTED_B, Gradient
from mri_lra.io.dicom.files import is_lossy, name_of, read_whole, stored_pixels
from mri_lra.io.dicom.frames import Frame, Instance
from mri_lra.io.dicom.grids import FrameGrid
from mri_lra.io.dicom.timing import read_timing, timed_frames
from mri_lra.io.files.faults import parsing
from mri_lra.io.files.tree import InputFile


@dataclass(frozen=True, eq=False, kw_only=True)
class DicomSource(Source):
    format = "dicom"
    grid: FrameGrid


def places_by_instance(grid: FrameGrid) -> dict[Instance, list[tuple[int, int, Frame]]]:
    """Each instance's frames in the stack, with their slice and volume index."""
    places = defaultdict(list)
    for index, volume, frame in grid.places():
        places[frame.instance].append((index, volume, frame))
    return places


def read_instance(instance: Instance) -> tuple[Dataset, NDArray[Any]]:
    name = name_of(instance.origin)
    with parsing(name, "the DICOM file"):
        dataset = read_whole(instance.origin)
    return dataset, stored_pixels(name, dataset)


def gradient_suffixes(grid: FrameGrid) -> tuple[str, ...]:
    """The files of its diffusion table: a bval if a b-value is above 0, and a bvec if it helps."""
    gradients = _gradients(grid)
    if not any(gradient.b_value > 0 for gradient in gradients):
        return ()
    weighted = [gradient for gradient in gradients if gradient.b_value > UNWEIGHTED_B]
    aimless = weighted and not any(gradient.directed for gradient in weighted)
    return (".bval",) if aimless else (".bval", ".bvec")


def _gradients(grid: FrameGrid) -> list[Gradient]:
    return [frames[0].gradient or Gradient(0.0, (0.0, 0.0, 0.0)) for frames in grid.volumes]


def _gradient_doubts(grid: FrameGrid) -> Iterator[Notice]:
    weighted = [gradient for gradient in _gradients(grid) if gradient.b_value > UNWEIGHTED_B]
    aimless = sum(not gradient.directed for gradient in weighted)
    if aimless == len(weighted) > 0 and grid.first.skip_reason is None:
        yield Notice.warning(
            "no-bvec",
            "the header gives no diffusion directions, as in a trace image, so there is no bvec",
        )
    elif 0 < aimless < len(weighted):
        yield (
            Notice.warning(
                "zero-bvec",
                f"the header gives no direction for {aimless} of {len(weighted)} "
                "diffusion-weighted "
                "volumes, so their bvec is zero",
            )
        )
    if not all(gradient.signed for gradient in weighted):
        yield Notice.warning(
            "unsigned-bvec",
            "the diffusion directions come from b-matrices, so their signs are arbitrary",
        )


def load_scan(grid: FrameGrid, name: str) -> Scan:
    data = np.empty(grid.shape, np.float32, order="F")
    padding: NDArray[np.bool_] | None = None
    doubts = dict.fromkeys(grid.warnings)
    doubts |= dict.fromkeys(doubt for _, _, frame in grid.places() for doubt in frame.doubts)
    doubts |= dict.fromkeys(_gradient_doubts(grid))
    timed = timed_frames(grid)
    headers: dict[Frame, Attributes] = {}
    for instance, places in places_by_instance(grid).items():
        dataset, pixels = read_instance(instance)
        with parsing(name_of(instance.origin), "the DICOM header"):
            for frame in (frame for frame in timed if frame.instance is instance):
                headers[frame] = next(frame_attributes(dataset, [frame.index]))
            doubts |= dict.fromkeys(_doubts(dataset, instance))
            padded = _padding_range(dataset, grid.first.storage)
            for index, volume, frame in places:
                stored = frame.tile.view(pixels[frame.index])
                if frame.storage.float_type(stored) == np.float64:
                    data = data.astype(np.float64, copy=False)
                as_volumes(data)[..., index, volume] = frame.storage.rescale(stored)
                if padded and (outside := (stored >= padded[0]) & (stored <= padded[1])).any():
                    padding = np.zeros(grid.shape, bool, "F") if padding is None else padding
                    as_volumes(padding)[..., index, volume] = outside
    with parsing(name_of(grid.first.instance.origin), "the DICOM header"):
        timing = read_timing([headers[frame] for frame in timed], grid)
        acquisition = read_acquisition(headers[grid.first], grid, timing.entries)
    doubts |= dict.fromkeys(timing.doubts)
    if not grid.regular:
        doubts[
            Notice.warning(
                "uneven-slices", "the slices are unevenly spaced", "check for missing files"
            )
        ] = None
    source = _source(grid, acquisition)
    return Scan(
        data=data,
        affine=grid.affine(),
        kind=grid.first.kind,
        name=name,
        slice_thickness=abs(acquisition.get("SliceThickness", 0)) or None,
        regular=grid.regular,
        oriented=grid.first.orientation is not None,
        padding=padding,
        acquisition=cast(Acquisition, acquisition | sidecars.b_values(source.sidecars)),
        skip_reason=grid.first.skip_reason,
        already_denoised=bool(source.history),
        warnings=tuple(doubts),
        source=source,
    )


def _doubts(dataset: Dataset, instance: Instance) -> Iterator[Notice]:
    if is_lossy(dataset):
        yield Notice.warning(
            "lossy-compression",
            "the pixels went through lossy compression, which alters their noise",
        )
    if any(header.values("RealWorldValueLUTData") for header in frame_attributes(dataset, [0])):
        yield Notice.warning(
            "lookup-not-applied", "the header's look-up table of real-world values is not applied"
        )
    image_type = Attributes([dataset]).values("ImageType")
    if term := terms.combination(image_type):
        yield Notice.warning(
            "derived-image",
            f"the images were computed from others ({term}), so the noise model may not fit them",
        )
    elif image_type[:1] == ["DERIVED"] and not instance.written_here:
        yield Notice.warning(
            "derived-image",
            "the images are marked DERIVED, so their noise may already have been altered",
        )


def _padding_range(dataset: Dataset, storage: Storage) -> tuple[float, float] | None:
    attributes = Attributes([dataset])
    ends = [attributes.number(key) for key in ("PixelPaddingValue", "PixelPaddingRangeLimit")]
    if ends[0] is None:
        return None
    # Writers mix up US and SS here; the bits are the same.
    values = np.array([int(end) for end in ends if end is not None]).astype(storage.dtype)
    return values.min(), values.max()


def _source(grid: FrameGrid, acquisition: dict[str, Any]) -> DicomSource:
    files = {".json": sidecars.json_bytes(acquisition)}
    if suffixes := gradient_suffixes(grid):
        b_values, directions, _ = zip(*_gradients(grid), strict=True)
        table = sidecars.gradient_table(
            b_values, np.array(directions) @ LPS_TO_RAS[:3, :3], grid.affine()
        )
        files |= {suffix: table[suffix] for suffix in suffixes}
    storages = {frame.storage for _, _, frame in grid.places()}
    origins = (instance.origin for instance in places_by_instance(grid))
    return DicomSource(
        paths=tuple(origin.path for origin in origins if isinstance(origin, InputFile)),
        grid=grid,
        shape=grid.shape,
        affine=grid.affine(),
        storage=replace(grid.first.storage, bits=None) if len(storages) == 1 else None,
        sidecars=files,
        history=grid.first.instance.history,
        extras=("patient, study and private elements",),
    )
