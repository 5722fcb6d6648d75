"""Signs that a series lacks images, or has the wrong ones. DICOM does not mark its end."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from mri_lra.io.contents import Series
from mri_lra.io.dicom import vendors
from mri_lra.io.dicom.attributes import Attributes
from mri_lra.io.dicom.files import name_of, read_header, read_identity
from mri_lra.io.dicom.frames import Frame
from mri_lra.io.dicom.grids import FrameGrid, grouped, sort_into_grids
from mri_lra.io.files.faults import parsing
from mri_lra.io.files.tree import InputFile


def sign_of_missing_images(series: Series) -> str | None:
    """The first reason to think that `series` is not whole, if there is one."""
    frames = [frame for instance in series.instances for frame in instance.frames]
    if not frames:
        return None
    grids = sort_into_grids(frames)
    signs = (*_broken_promises(frames, grids), *_gaps(frames, grids), *_short_echoes(series))
    return next(iter(signs), None)


def sign_of_mixed_images(series: Series) -> str | None:
    """A reason to think that `series` was put together from two exports of it."""
    images = [instance for instance in series.instances if instance.frames]
    places = {
        (one.series_number, one.number, f.tile.position, f.echo, f.kind, f.volume_key, f.clocks)
        for one in images
        for f in one.frames[:1]
    }
    if len(places) < len(images) and all(one.number for one in images):
        return "some of its images have come twice, under different UIDs"
    patients = set()
    for origin in (one.origin for one in images if isinstance(one.origin, InputFile)):
        with parsing(name_of(origin), "the DICOM header"):
            header = Attributes([read_identity(origin)])
            patients.add((header.text("PatientID"), header.text("PatientName")))
    return "its images name different patients" if len(patients) > 1 else None


def _broken_promises(frames: Sequence[Frame], grids: Sequence[FrameGrid]) -> Iterator[str]:
    """Vendors count images by volume or by series, so only a count below theirs tells."""
    origin = frames[0].instance.origin
    with parsing(name_of(origin), "the DICOM header"):
        header = Attributes([read_header(origin)[0]])
        # A derived series often keeps the counts of its source.
        if header.first("ImageType") != "ORIGINAL":
            return
        images = header.number("ImagesInAcquisition", "NumberOfSlices", vendors.PHILIPS_SLICE_COUNT)
        times = header.number("NumberOfTemporalPositions")
        parts = header.number("InConcatenationTotalNumber")
    if images and len(frames) < images:
        yield f"it has {len(frames)} of the {images:.0f} images that its header promises"
    numbered = {frame.volume_key[0] for frame in frames}
    volumes = max(len(numbered), *(len(grid.volumes) for grid in grids))
    if times and volumes < times:
        yield f"it has {volumes} of the {times:.0f} time points that its header promises"
    if parts and (found := len({frame.instance for frame in frames})) < parts:
        yield f"it has {found} of the {parts:.0f} parts that its header promises"


def _gaps(frames: Sequence[Frame], grids: Sequence[FrameGrid]) -> Iterator[str]:
    # Each part of a run has a count of its own, and a count need not start at 1.
    counts = [
        {frame.instance.number for frame in part}
        for part in grouped(frames, lambda frame: frame.instance.series_number)
    ]
    parts = {frame.instance.series_number or 0 for frame in frames if frame.instance.run_number}
    if absent := sum(map(_absent, counts)):
        yield f"its image numbers skip {absent}"
    if parts and (absent := _absent(parts)):
        yield f"the series numbers of its time points skip {absent}"
    if any(warning.code == "missing-slices" for grid in grids for warning in grid.warnings):
        yield "some of its volumes lack slices"
    # Slices that are counted from 1 without a break were planned unevenly.
    if min(counts[0]) != 1 or len(counts[0]) == 1:
        several_files = len({frame.instance for frame in frames}) > 1
        if several_files and not all(grid.regular for grid in grids):
            yield "there are gaps between its slices"


def _absent(numbers: set[int]) -> int:
    return max(numbers) - min(numbers) + 1 - len(numbers)


def _short_echoes(series: Series) -> Iterator[str]:
    """A sender that goes echo by echo leaves the last one short."""
    for first, second in zip(series.stacks, series.stacks[1:], strict=False):
        same_slices = first.shape[:2] == second.shape[:2] and first.family == second.family
        if same_slices and first.weighting != second.weighting and first.shape != second.shape:
            yield "its echoes differ in their number of images"
