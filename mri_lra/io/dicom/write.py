"""Write denoised stacks back into copies of the files that they came from."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from io import BytesIO
from itertools import count
from typing import Any

import numpy as np
import pydicom
from numpy.typing import NDArray
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset

from mri_lra._version import __version__
from mri_lra.core.provenance import Provenance
from mri_lra.core.scan import Scan
from mri_lra.errors import MriLraError, OptionError
from mri_lra.io.contents import Series
from mri_lra.io.dicom.derive import NewSeries, mark_derived, move_to_series
from mri_lra.io.dicom.files import is_lossy, name_of, read_whole, stored_pixels, syntax_of
from mri_lra.io.dicom.frames import RUN_STEP, Frame, Instance
from mri_lra.io.dicom.load import DicomSource, places_by_instance, read_instance
from mri_lra.io.dicom.runs import run_key
from mri_lra.io.files.faults import parsing, quietly
from mri_lra.io.files.names import DICOM

IMPLEMENTATION_UID = uid.UID("2.25.207418562039814761950337120583746120953")
IMPLEMENTATION_NAME = f"MRI_LRA_{__version__}"[:16]
_GREATEST_NUMBER = 2**31 - 1
_WORD_BYTES = {"OW": 2, "OF": 4, "OL": 4, "OD": 8, "OV": 8}
_ENCAPSULATION = (
    *("ExtendedOffsetTable", "ExtendedOffsetTableLengths"),
    "EncapsulatedPixelDataValueTotalLength",
)

Result = tuple[Scan, Provenance]
# A frame, its new values, the name of its stack, and how they were made.
_Slice = tuple[Frame, NDArray[Any], str, Provenance]


def new_series_numbers(everything: Sequence[Series]) -> dict[Instance, int]:
    """Each object's series number plus 1000, advanced until no other series in its study has it.

    The parts of a run move together, and into a thousand that they have to themselves.
    """
    # Each series' objects by number, except that a run is one block.
    blocks: dict[Hashable, list[Instance]] = defaultdict(list)
    copies: Counter[Hashable] = Counter()
    for series in everything:
        copy = copies[series.study_uid, series.number]
        copies[series.study_uid, series.number] += 1
        for instance in series.instances:
            run = run_key(instance)
            blocks[(run, copy) if run else (series, instance.series_number)].append(instance)
    taken: set[tuple[str, int]] = set()
    used: set[tuple[str, int]] = set()
    reserved: set[tuple[str, int]] = set()

    def take(instance: Instance, number: int) -> None:
        taken.add((instance.study_uid, number))
        used.add((instance.study_uid, number // RUN_STEP))
        if run_key(instance):
            reserved.add((instance.study_uid, number // RUN_STEP))

    def is_free(instance: Instance, number: int) -> bool:
        closed = used if run_key(instance) else reserved
        study = instance.study_uid
        return (study, number) not in taken and (study, number // RUN_STEP) not in closed

    def moved(instance: Instance, shift: int) -> int:
        return (max(instance.series_number or 0, 0) + shift) % _GREATEST_NUMBER

    for block in blocks.values():
        for instance in block:
            take(instance, instance.series_number or 0)
    numbers = {}
    for block in blocks.values():
        shift = next(n for n in count(RUN_STEP, RUN_STEP) if is_free(block[0], moved(block[0], n)))
        for instance in block:
            numbers[instance] = moved(instance, shift)
            take(instance, numbers[instance])
    return numbers


def series_of(scan: Scan) -> Series:
    """The objects that hold a scan's frames, as a series."""
    assert isinstance(scan.source, DicomSource)
    if np.iscomplexobj(scan.data):
        raise OptionError(f"{scan.name}: it was read as real DICOM. Give the voxels' magnitude.")
    instances = tuple(places_by_instance(scan.source.grid))
    return Series(name=scan.name, format=DICOM, paths=scan.source.paths, instances=instances)


def derived_datasets(
    series: Series,
    results: Sequence[Result],
    numbers: Mapping[Instance, int],
    clipped: Counter[str],
) -> Iterator[tuple[Instance, Dataset]]:
    """Each object of `series` as it is in the derived series, one at a time.

    Frames that are in none of `results` keep their pixels. `clipped` is increased, by stack name,
    for each value that did not fit the stored range.
    """
    slices: dict[Instance, list[_Slice]] = defaultdict(list)
    for scan, provenance in results:
        assert isinstance(scan.source, DicomSource)
        for instance, places in places_by_instance(scan.source.grid).items():
            slices[instance] += [
                (f, scan.volumes[..., z, t], scan.name, provenance) for z, t, f in places
            ]
    # The parts of a run stay series of their own.
    new: dict[str, NewSeries] = defaultdict(NewSeries)
    for instance in series.instances:
        with _editing(instance):
            if instance in slices:
                dataset = _processed(instance, slices[instance], clipped)
            else:
                dataset = read_whole(instance.origin)
            move_to_series(dataset, new[instance.series_uid], numbers[instance], results[0][1])
            _renew_file_meta(dataset)
        yield instance, dataset


def encode(instance: Instance, dataset: Dataset) -> memoryview:
    """The bytes of the file. Made in memory, so that a bad element is not taken for a bad disk."""
    content = BytesIO()
    with _editing(instance):
        pydicom.dcmwrite(content, dataset, enforce_file_format=True)
    return content.getbuffer()


@contextmanager
def _editing(instance: Instance) -> Iterator[None]:
    """Blame the input for an error only if the file cannot be parsed and copied as it is.

    pydicom parses an element on first use, so damage may surface while a copy is being edited.
    """
    try:
        with quietly():
            yield
    except (MriLraError, MemoryError):
        raise
    except Exception:
        with parsing(name_of(instance.origin), "the DICOM file"):
            original = read_whole(instance.origin)
            list(original.iterall())
            _renew_file_meta(original)
            pydicom.dcmwrite(BytesIO(), original, enforce_file_format=True)
        raise


def _processed(
    instance: Instance,
    slices: Sequence[_Slice],
    clipped: Counter[str],
) -> Dataset:
    dataset, pixels = read_instance(instance)
    for frame, values, name, _ in slices:
        stored, outside = frame.storage.quantise(values)
        frame.tile.view(pixels[frame.index])[...] = stored
        clipped[name] += outside
    mark_derived(dataset, {frame.index: provenance for frame, _, _, provenance in slices})
    _store_pixels(dataset, pixels)
    return dataset


def in_little_endian(name: str, dataset: Dataset) -> Dataset:
    """A compressed or big-endian object in the plain syntax that every receiver takes."""
    with parsing(name, "the DICOM file"):
        if "PixelData" in dataset:
            _store_pixels(dataset, stored_pixels(name, dataset))
        elif not syntax_of(dataset).is_little_endian:
            _swap_words(dataset)
        dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        pydicom.dcmwrite(content := BytesIO(), dataset, enforce_file_format=True)
        return pydicom.dcmread(BytesIO(content.getvalue()))


def _store_pixels(dataset: Dataset, pixels: NDArray[Any]) -> None:
    if is_lossy(dataset):
        dataset.LossyImageCompression = "01"
    for keyword in ("PixelData", *_ENCAPSULATION):
        dataset.pop(keyword, None)
    if not syntax_of(dataset).is_little_endian:
        _swap_words(dataset)
    if syntax_of(dataset) != uid.ImplicitVRLittleEndian:
        dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    content = pixels.astype(pixels.dtype.newbyteorder("<"), copy=False).tobytes()
    dataset.add_new(
        "PixelData", "OW" if pixels.itemsize > 1 else "OB", content + b"\0" * (len(content) % 2)
    )
    extremes = {"SmallestImagePixelValue": pixels.min(), "LargestImagePixelValue": pixels.max()}
    for keyword, value in extremes.items():
        if dataset.pop(keyword, None) is not None and pixels.itemsize <= 2:
            dataset.add_new(keyword, "SS" if pixels.dtype.kind == "i" else "US", int(value))


def _swap_words(dataset: Dataset) -> None:
    """pydicom changes the byte order of numbers, but not of word strings such as overlays."""
    for element in dataset.iterall():
        if (width := _WORD_BYTES.get(element.VR)) and element.value:
            element.value = np.frombuffer(element.value, f"u{width}").byteswap().tobytes()
    dataset.set_original_encoding(None, None)


def _renew_file_meta(dataset: Dataset) -> None:
    meta = FileMetaDataset()
    meta.FileMetaInformationVersion = b"\0\1"
    meta.MediaStorageSOPClassUID = dataset.SOPClassUID
    meta.MediaStorageSOPInstanceUID = dataset.SOPInstanceUID
    meta.TransferSyntaxUID = syntax_of(dataset)
    meta.ImplementationClassUID = IMPLEMENTATION_UID
    meta.ImplementationVersionName = IMPLEMENTATION_NAME
    dataset.file_meta = meta
    # A preamble may be a TIFF header that points into the old bytes.
    dataset.preamble = bytes(128)
    del dataset[0x00000000:0x00030000]  # network commands that some receivers leave in
