"""Where results go: volume files, or DICOM as a folder, one file or a zip."""

from __future__ import annotations

import os
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.notice import Notice, spelled
from mri_lra.core.provenance import Provenance, sidecar_mark
from mri_lra.core.scan import Scan, Source
from mri_lra.core.storage import single_precision
from mri_lra.errors import OptionError
from mri_lra.io import sidecars
from mri_lra.io.contents import Contents, Group, Series, Stack
from mri_lra.io.files.faults import unusable
from mri_lra.io.files.names import DICOM, USUAL_SUFFIXES, beside, labelled, volume_format
from mri_lra.io.files.tree import InputFile
from mri_lra.io.formats.volume import Content, files_written, format_module, require_format
from mri_lra.io.objects.adapters import Results
from mri_lra.io.output.replacing import EarlierOutput, Leftovers
from mri_lra.io.output.transaction import Output, Transaction, writing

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

    def clipping(self, scan: Scan) -> Iterator[Notice]:
        if count := self.clipped[scan.name]:
            text = f"{count:,} voxels fell outside the stored range and were clipped to it"
            yield Notice.warning("clipped", text)


class Sink:
    """Stages the results of `groups`, one group after another, at or under `path`."""

    def __init__(self, path: Path, groups: Sequence[Group]) -> None:
        self.path, self._groups = path, groups
        self._retiring: dict[Series, Callable[[], Sequence[Path]]] = {}

    @cached_property
    def files(self) -> list[Path]:
        """Every file that will be written."""
        return [path for group in self._groups for path in self._files_of(group)]

    def claim(self, output: Output) -> Iterator[Notice]:
        """Find the rest of an earlier output, which must go, or raise if it cannot."""
        earlier = self._earlier(output)
        for group in self._groups:
            found = self._leftovers(group, earlier)
            output.check(found.paths)
            state = _state(self._files_of(group))
            self._retiring[group.series] = partial(self._recheck, group, output, found, state)
            yield from found.notices
            if found.paths:
                more = f" and {len(found.paths) - 1} more" if found.paths[1:] else ""
                text = f"Removing the rest of the earlier output: {found.paths[0]}{more}"
                yield Notice.note("leftovers", text)

    def require_fit(self, group: Group) -> None:
        """Raise, before the long work, if this group could not be stored."""

    @contextmanager
    def opened(self, transaction: Transaction) -> Iterator[None]:
        """Surrounds the work on all groups. `transaction` ends with the run."""
        yield

    def stage(self, group: Group, results: Results, transaction: Transaction) -> Written:
        if group.series in self._retiring:
            transaction.retire(self._retiring[group.series])
        return self._stage(group, results, transaction)

    def _recheck(
        self, group: Group, output: Output, found: Leftovers, state: object
    ) -> Sequence[Path]:
        """Another run may have written here since the claim."""
        if state == _state(self._files_of(group)):
            return found.paths
        return self._leftovers(group, self._earlier(output)).paths

    def _earlier(self, output: Output) -> EarlierOutput:
        return EarlierOutput(self.files, self.path, output)

    def _leftovers(self, group: Group, earlier: EarlierOutput) -> Leftovers:
        return Leftovers()

    def _files_of(self, group: Group) -> list[Path]:
        raise NotImplementedError

    def _stage(self, group: Group, results: Results, transaction: Transaction) -> Written:
        raise NotImplementedError


def _state(paths: Iterable[Path]) -> list[tuple[int, int]]:
    statuses = (path.lstat() for path in paths if os.path.lexists(path))
    return [(status.st_ino, status.st_mtime_ns) for status in statuses]


class VolumeFiles(Sink):
    """One file per stack. A lone processed stack gets the very name that was asked for."""

    def __init__(
        self, path: Path, groups: Sequence[Group], several: bool, keep_dtype: bool
    ) -> None:
        super().__init__(path, groups)
        self.several, self.keep_dtype = several, keep_dtype

    def _files_of(self, group: Group) -> list[Path]:
        files = []
        for stack in (*group.stacks, *group.carried):
            path = self._place(group, stack.name)
            files += files_written(path)
            suffixes = stack.sidecar_suffixes
            files += [beside(path, one) for one in suffixes if self._needs(group, path, one)]
        return files

    def _leftovers(self, group: Group, earlier: EarlierOutput) -> Leftovers:
        own = [path for path in self._files_of(group) if self._has_own_sidecars(group, path)]
        for stack in (*group.stacks, *group.carried):
            if (path := self._place(group, stack.name)) in own:
                earlier.require_unshared(path, stack)
        return earlier.stale_sidecars(own)

    def require_fit(self, group: Group) -> None:
        for stack in (*group.stacks, *group.carried):
            require_grid(stack)

    def _stage(self, group: Group, results: Results, transaction: Transaction) -> Written:
        written = Written(rounded=self.keep_dtype)
        for scan, provenance in (*results, *((stack.load(), None) for stack in group.carried)):
            path = written.paths[scan.name] = self._place(group, scan.name)
            source = scan.source or Source()
            copies = {s: text for s, text in source.sidecars.items() if self._needs(group, path, s)}
            if provenance:
                marks = (sidecar_mark(*copy) for copy in copies.items() if copy[0] != ".json")
                provenance = replace(provenance, copied=tuple(marks))
            content, written.clipped[scan.name] = self._content(scan, source, provenance, path)
            _write(scan, path, transaction, content)
            for suffix, text in sidecars.with_provenance(copies, provenance).items():
                transaction.path(beside(path, suffix)).write_bytes(text)
            written.lost[scan.name] = list(self._lost(source, content, path))
        return written

    def _content(
        self, scan: Scan, source: Source, provenance: Provenance | None, path: Path
    ) -> tuple[Content, int]:
        """What to write, and how many values had to be clipped."""
        storage = source.storage if self.keep_dtype else None
        if storage is None or (storage.scaled and not require_format(path).holds_rescale):
            return Content(single_precision(scan.data), None, provenance), 0
        stored, clipped = storage.quantise(scan.data)
        return Content(stored, storage, provenance), clipped

    def _lost(self, source: Source, content: Content, path: Path) -> Iterator[str]:
        if self.keep_dtype and not content.storage:
            yield "the stored type, which would need a rescale"
        if source.format != require_format(path).name:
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


class VolumeFolder(VolumeFiles):
    """Each volume file under its own name."""

    def _place(self, group: Group, name: str) -> Path:
        return self.path / group.series.paths[0].name


class DicomFolder(Sink):
    """Each file at the relative path that it had in the input."""

    def __init__(self, path: Path, groups: Sequence[Group], contents: Contents) -> None:
        from mri_lra.io.dicom.write import new_series_numbers

        super().__init__(path, groups)
        self._numbers = new_series_numbers(contents.series)

    def renumber(self, first: int) -> None:
        """Shift the new series numbers so that they start at `first`."""
        shift = first - min(self._numbers.values(), default=first)
        self._numbers = {instance: number + shift for instance, number in self._numbers.items()}

    def _files_of(self, group: Group) -> list[Path]:
        return list(self._places(group))

    def _leftovers(self, group: Group, earlier: EarlierOutput) -> Leftovers:
        return earlier.rest_of_series(self._files_of(group))

    def _stage(self, group: Group, results: Results, transaction: Transaction) -> Written:
        written = Written({scan.name: self._home(group) for scan, _ in results}, rounded=True)
        self._store(self._encoded(group, results, written), transaction)
        return written

    def _encoded(
        self, group: Group, results: Results, written: Written
    ) -> Iterator[tuple[Path, memoryview]]:
        from mri_lra.io.dicom.write import derived_datasets, encode

        derived = derived_datasets(group.series, results, self._numbers, written.clipped)
        for path, (instance, dataset) in zip(self._places(group), derived, strict=True):
            yield path, encode(instance, dataset)

    def _store(self, files: Iterator[tuple[Path, memoryview]], transaction: Transaction) -> None:
        for path, content in files:
            transaction.path(path).write_bytes(content)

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

    def _leftovers(self, group: Group, earlier: EarlierOutput) -> Leftovers:
        return Leftovers()

    def _places(self, group: Group) -> Iterator[Path]:
        yield self.path

    def _home(self, group: Group) -> Path:
        return self.path


class DicomZip(DicomFolder):
    """A zip of what the folder would hold. It appears when the whole run has ended."""

    def _files_of(self, group: Group) -> list[Path]:
        return [self.path] if group is self._groups[0] else []

    def _leftovers(self, group: Group, earlier: EarlierOutput) -> Leftovers:
        return Leftovers()

    @contextmanager
    def opened(self, transaction: Transaction) -> Iterator[None]:
        with writing(self.path):
            staged = transaction.path(self.path)
            self._archive = zipfile.ZipFile(staged, "w", zipfile.ZIP_DEFLATED, compresslevel=1)
        try:
            yield
        finally:
            with writing(self.path):
                self._archive.close()
        if not self._archive.namelist():
            staged.unlink()

    def _store(self, files: Iterator[tuple[Path, memoryview]], transaction: Transaction) -> None:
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
        return VolumeFiles(path, groups, several, keep_dtype)
    is_folder = os.fspath(given).endswith(("/", os.sep)) or os.path.isdir(path)  # noqa: PTH112
    suffix = "" if is_folder else path.suffix.lower()
    if contents.series[0].format is not DICOM:
        if not suffix and volume_format(contents.path):
            return VolumeFiles(path / contents.path.name, groups, several, keep_dtype)
        if not suffix and all(series.paths for series in contents.series):
            return VolumeFolder(path, groups, several, keep_dtype)
        if suffix in (*DICOM.suffixes, ".zip"):
            raise OptionError(
                f"{path}: DICOM output needs headers. Name their series with {spelled('like')}."
            )
    if suffix in _OTHER_FORMATS or contents.series[0].format is not DICOM:
        raise OptionError(
            f"{path}: the suffix names no format that can be written. "
            f"Use {USUAL_SUFFIXES} or a folder."
        )
    if suffix == ".zip":
        return DicomZip(path, groups, contents)
    if suffix not in DICOM.suffixes:
        return DicomFolder(path, groups, contents)
    if (count := sum(len(group.series.instances) for group in groups)) > 1:
        raise OptionError(f"{path}: {count} DICOM files cannot be written as one. Give a folder.")
    return DicomFile(path, groups, contents)


def require_grid(stack: Scan | Stack) -> None:
    if not stack.regular:
        cause = "its slices are unevenly spaced, which a volume file cannot express."
        remedy = "Check for missing files, or write DICOM by giving a folder as the output."
        raise unusable(stack.name, cause, remedy, "uneven-slices")


def stage_like(scan: Scan, array: NDArray[Any], path: Path, transaction: Transaction) -> None:
    """Stage a derived volume, such as a noise map, as float32 on `scan`'s grid."""
    _write(scan, path, transaction, Content(single_precision(array), derived=True))


def _write(scan: Scan, path: Path, transaction: Transaction, content: Content) -> None:
    require_grid(scan)
    scan = replace(scan, data=content.stored)
    if np.iscomplexobj(content.stored) and not require_format(path).holds_complex:
        raise OptionError(f"{path}: this format cannot hold complex voxels. Write NIfTI.")
    format_module(path).write(scan, transaction.path(path), content)
