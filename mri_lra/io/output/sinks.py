"""Where results go: volume files, DICOM as a folder, one file or a zip, or back into memory."""

from __future__ import annotations

import os
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.provenance import Provenance
from mri_lra.core.scan import Scan, Source
from mri_lra.core.storage import single_precision
from mri_lra.errors import InputError, OptionError
from mri_lra.io import sidecars
from mri_lra.io.contents import Contents, Group, Stack
from mri_lra.io.files.names import DICOM, USUAL_SUFFIXES, beside, labelled, volume_format
from mri_lra.io.files.tree import InputFile
from mri_lra.io.formats.volume import Content, files_written, format_module, require_format
from mri_lra.io.objects.adapters import MemoryImage, Results
from mri_lra.io.output.replacing import EarlierOutput
from mri_lra.io.output.transaction import Output, Staging

_MOST_NAMES_LISTED = 8
_OTHER_FORMATS = (
    *(".png", ".jpg", ".jpeg", ".tif", ".tiff", ".npy", ".npz", ".mat", ".mgz", ".mgh", ".mnc"),
    *(".mif", ".gz", ".tar", ".html", ".json", ".nifti", ".h5", ".vtk"),
)


@dataclass
class Written:
    """By stack name: where it went, how many values were clipped, and what could not be kept."""

    paths: dict[str, Path] = field(default_factory=dict)
    clipped: Counter[str] = field(default_factory=Counter)
    lost: dict[str, list[str]] = field(default_factory=dict)
    rounded: bool = False


class Sink:
    """Takes the results of one group after another."""

    def files(self, groups: Sequence[Group]) -> list[Path]:
        """Every file that these groups will need."""
        return []

    def leftovers(self, groups: Sequence[Group], output: Output) -> list[list[Path]]:
        """For each group, the rest of an earlier output, which must go when the group is stored."""
        return [[] for _ in groups]

    def require_fit(self, group: Group) -> None:
        """Raise, before the long work, if this group could not be stored."""

    @contextmanager
    def opened(self, output: Output) -> Iterator[None]:
        yield

    def stage(self, group: Group, results: Results, staging: Staging) -> Written:
        raise NotImplementedError


class MemorySink(Sink):
    """Makes `image`, an object of the type that the input had."""

    def __init__(self, original: MemoryImage) -> None:
        self._original = original
        self.image: Any = None

    def stage(self, group: Group, results: Results, staging: Staging) -> Written:
        clipped: Counter[str] = Counter()
        self.image = self._original.rebuild(results, clipped)
        # Only results that were stored as integers have had their clipping counted.
        return Written(clipped=clipped, rounded=bool(clipped))


class VolumeFiles(Sink):
    """One file per stack. A lone processed stack gets the very name that was asked for."""

    def __init__(self, path: Path, several: bool, keep_dtype: bool) -> None:
        self.path, self.several, self.keep_dtype = path, several, keep_dtype

    def files(self, groups: Sequence[Group]) -> list[Path]:
        files = []
        for group in groups:
            for stack in (*group.stacks, *group.carried):
                path = self._place(group, stack.name)
                files += files_written(path)
                suffixes = stack.sidecar_suffixes
                files += [beside(path, one) for one in suffixes if self._needs(group, path, one)]
        return files

    def leftovers(self, groups: Sequence[Group], output: Output) -> list[list[Path]]:
        earlier = EarlierOutput(self.files(groups), self.path.parent, output)
        return [
            earlier.stale_sidecars(
                [path for path in self.files([group]) if self._has_own_sidecars(group, path)]
            )
            for group in groups
        ]

    def require_fit(self, group: Group) -> None:
        for stack in (*group.stacks, *group.carried):
            require_grid(stack)

    def stage(self, group: Group, results: Results, staging: Staging) -> Written:
        written = Written(rounded=self.keep_dtype)
        for scan, provenance in (*results, *((stack.load(), None) for stack in group.carried)):
            path = written.paths[scan.name] = self._place(group, scan.name)
            source = scan.source or Source()
            content, written.clipped[scan.name] = self._content(scan, source, provenance)
            _write(scan, path, staging, content)
            for suffix, text in sidecars.with_provenance(source.sidecars, provenance).items():
                if self._needs(group, path, suffix):
                    staging.path(beside(path, suffix)).write_bytes(text)
            written.lost[scan.name] = list(self._lost(source, content))
        return written

    def _content(
        self, scan: Scan, source: Source, provenance: Provenance | None
    ) -> tuple[Content, int]:
        """What to write, and how many values had to be clipped."""
        storage = source.storage if self.keep_dtype else None
        if storage is None or (storage.scaled and not require_format(self.path).holds_rescale):
            return Content(single_precision(scan.data), None, provenance), 0
        stored, clipped = storage.quantise(scan.data)
        return Content(stored, storage, provenance), clipped

    def _lost(self, source: Source, content: Content) -> Iterator[str]:
        if self.keep_dtype and not content.storage:
            yield "the stored type, which would need a rescale"
        if source.format != require_format(self.path).name:
            yield from source.extras[:_MOST_NAMES_LISTED]
            if (more := len(source.extras) - _MOST_NAMES_LISTED) > 0:
                yield f"{more} more header fields"

    def _place(self, group: Group, name: str) -> Path:
        alone = not self.several and name == group.stacks[0].name
        return self.path if alone else labelled(self.path, name)

    def _needs(self, group: Group, path: Path, suffix: str) -> bool:
        """Whether to write a sidecar. One that was made from a header is not there to share."""
        paths = group.series.paths
        return self._has_own_sidecars(group, path) or beside(paths[0], suffix) not in paths

    def _has_own_sidecars(self, group: Group, path: Path) -> bool:
        """``scan.nrrd`` written beside ``scan.nii`` already shares its sidecars."""
        if group.series.format is DICOM or not group.series.paths:
            return True
        source = group.series.paths[0]
        return os.path.realpath(beside(source, ".x")) != os.path.realpath(beside(path, ".x"))


class DicomFolder(Sink):
    """Each file at the relative path that it had in the input."""

    def __init__(self, path: Path, contents: Contents) -> None:
        from mri_lra.io.dicom.write import new_series_numbers

        self.path, self._numbers = path, new_series_numbers(contents.series)

    def renumber(self, first: int) -> None:
        """Shift the new series numbers so that they start at `first`."""
        shift = first - min(self._numbers.values(), default=first)
        self._numbers = {instance: number + shift for instance, number in self._numbers.items()}

    def files(self, groups: Sequence[Group]) -> list[Path]:
        return [path for group in groups for path in self._places(group)]

    def leftovers(self, groups: Sequence[Group], output: Output) -> list[list[Path]]:
        earlier = EarlierOutput(self.files(groups), self.path, output)
        return [earlier.rest_of_series(self.files([group])) for group in groups]

    def stage(self, group: Group, results: Results, staging: Staging) -> Written:
        written = Written({scan.name: self._home(group) for scan, _ in results}, rounded=True)
        self._store(self._encoded(group, results, written), staging)
        return written

    def _encoded(
        self, group: Group, results: Results, written: Written
    ) -> Iterator[tuple[Path, memoryview]]:
        from mri_lra.io.dicom.write import derived_datasets, encode

        derived = derived_datasets(group.series, results, self._numbers, written.clipped)
        for path, (instance, dataset) in zip(self._places(group), derived, strict=True):
            yield path, encode(instance, dataset)

    def _store(self, files: Iterator[tuple[Path, memoryview]], staging: Staging) -> None:
        for path, content in files:
            staging.path(path).write_bytes(content)

    def _places(self, group: Group) -> Iterator[Path]:
        for number, origin in enumerate((item.origin for item in group.series.instances), 1):
            if not isinstance(origin, InputFile):  # a dataset in memory has no name
                yield self.path / f"{number:05}.dcm"
            else:
                yield self.path / (
                    origin.relative.with_suffix("") if origin.gzipped else origin.relative
                )

    def _home(self, group: Group) -> Path:
        return Path(os.path.commonpath([path.parent for path in self._places(group)]))


class DicomFile(DicomFolder):
    """The one file of a one-file input."""

    def leftovers(self, groups: Sequence[Group], output: Output) -> list[list[Path]]:
        return Sink.leftovers(self, groups, output)

    def _places(self, group: Group) -> Iterator[Path]:
        yield self.path

    def _home(self, group: Group) -> Path:
        return self.path


class DicomZip(DicomFolder):
    """A zip of what the folder would hold. It appears when the whole run has ended."""

    def files(self, groups: Sequence[Group]) -> list[Path]:
        return [self.path] if groups else []

    def leftovers(self, groups: Sequence[Group], output: Output) -> list[list[Path]]:
        return Sink.leftovers(self, groups, output)

    @contextmanager
    def opened(self, output: Output) -> Iterator[None]:
        with output.file(self.path) as temporary:
            with zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                self._archive = archive
                yield
            if not archive.namelist():
                temporary.unlink()

    def _store(self, files: Iterator[tuple[Path, memoryview]], staging: Staging) -> None:
        # A zip cannot take a member back, so the whole series is made first.
        for path, content in list(files):
            name = path.relative_to(self.path).as_posix()
            self._archive.writestr(name.encode(errors="replace").decode(), content)

    def _home(self, group: Group) -> Path:
        return self.path


def choose_sink(
    given: str | os.PathLike[str],
    contents: Contents,
    groups: Sequence[Group],
    several: bool,
    keep_dtype: bool,
) -> Sink:
    """The sink that a path's suffix names. Without one, it is a folder."""
    if not os.fspath(given):
        raise OptionError("The output path is empty. Give a file or a folder.")
    path = Path(given)
    if volume_format(path):
        return VolumeFiles(path, several, keep_dtype)
    is_folder = os.fspath(given).endswith(("/", os.sep)) or os.path.isdir(path)  # noqa: PTH112
    suffix = "" if is_folder else path.suffix.lower()
    if contents.series[0].format is not DICOM:
        if not suffix and volume_format(contents.path):
            return VolumeFiles(path / contents.path.name, several, keep_dtype)
        if suffix in (*DICOM.suffixes, ".zip"):
            raise OptionError(f"{path}: DICOM output needs headers. Name their series with --like.")
    if suffix in _OTHER_FORMATS or contents.series[0].format is not DICOM:
        raise OptionError(
            f"{path}: the suffix names no format that can be written. "
            f"Use {USUAL_SUFFIXES} or a folder."
        )
    if suffix == ".zip":
        return DicomZip(path, contents)
    if suffix not in DICOM.suffixes:
        return DicomFolder(path, contents)
    if (count := sum(len(group.series.instances) for group in groups)) > 1:
        raise OptionError(f"{path}: {count} DICOM files cannot be written as one. Give a folder.")
    return DicomFile(path, contents)


def require_grid(stack: Scan | Stack) -> None:
    if not stack.regular:
        raise InputError(
            f"{stack.name}: its slices are unevenly spaced, which a volume file cannot express. "
            "Check for missing files, or write DICOM by giving a folder as the output."
        )


def stage_like(scan: Scan, array: NDArray[Any], path: Path, staging: Staging) -> None:
    """Stage a derived volume, such as a noise map, as float32 on `scan`'s grid."""
    _write(scan, path, staging, Content(single_precision(array), derived=True))


def _write(scan: Scan, path: Path, staging: Staging, content: Content) -> None:
    require_grid(scan)
    scan = replace(scan, data=content.stored)
    if np.iscomplexobj(content.stored) and not require_format(path).holds_complex:
        raise OptionError(f"{path}: this format cannot hold complex voxels. Write NIfTI.")
    format_module(path).write(scan, staging.path(path), content)
