"""The raw layout: the whole dataset under its own names, with the denoised images in it.

A copy of an image is recorded in the receipt of that image's task, so that a later run may replace
it by a result, or remove it. Other copies have a receipt for each session, one for each
participant, and the dataset's own.
"""

from __future__ import annotations

import filecmp
import os
import shutil
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

from mri_lra.cohort import summary
from mri_lra.cohort.bids.layout import DESCRIPTION, SIDECARS, BidsTask, children
from mri_lra.cohort.results import ScanResult
from mri_lra.cohort.store import Receipt, Slot, digest, file_digest, is_within
from mri_lra.core.announcing import announce
from mri_lra.core.notice import Notice, spelled
from mri_lra.errors import InputError, OutputError
from mri_lra.io.contents import listing
from mri_lra.io.files.faults import parsing
from mri_lra.io.files.names import beside

_LEFT_OUT = ("derivatives", "sourcedata", DESCRIPTION)
# What is to be at each path in the output: a file's copy, or these bytes.
_Wanted = Mapping[str, Path | bytes]


@dataclass(frozen=True, kw_only=True)
class RawTask(BidsTask):
    """An image whose result takes its name, and the keys that it inherits as they are."""

    carries_context: ClassVar[bool] = False

    @classmethod
    def of(cls, task: BidsTask) -> RawTask:
        return replace(cls(**vars(task)), filename=task.sources[0].name)

    def _derived(self, keys: dict[str, Any]) -> dict[str, Any]:
        return keys


class Copier:
    """Carries over what is not denoised. `missed` has each file that it could not, and why."""

    def __init__(self, raw: Path, output: Path, tasks: Sequence[BidsTask], force: bool) -> None:
        self._raw, self._output, self._tasks, self._force = raw, output, tasks, force
        self._merged = {task.name: task for task in _sharing_sidecars(tasks)}
        self._with_images = {
            *(path for task in tasks for path in (task.sources[0], *_own_sidecars(task))),
            *(path for task in self._merged.values() for path in _sidecars_beside(task)),
        }
        self.missed: dict[str, str] = {}
        self._left_raw: list[str] = []
        _require_real_folders(output, (task.name for task in tasks))

    def copy_shared(self) -> None:
        """The files that belong to no participant."""
        entries = []
        for path in children(self._raw):
            if path.name in summary.FILES:
                self._miss(path, "mri-lra's summary has this name", "Rename it")
            elif path.name not in _LEFT_OUT and not _is_folder_of(path, "sub-"):
                entries.append(path)
        self._copy_tree("dataset", entries)

    def copy_participant(self, folder: Path, sessions: Collection[str] | None) -> None:
        """All but its images. `sessions` are the names of the chosen folders; None is all."""
        entries = children(folder)
        own = [path for path in entries if not _is_folder_of(path, "ses-")]
        self._copy_tree(f"copies {folder.name}", [path for path in own if not path.is_dir()])
        if sessions is None:  # the folders that are in no session
            self._copy_tree(f"copies {folder.name}/*", [path for path in own if path.is_dir()])
        for path in entries:
            if path not in own and (sessions is None or path.name in sessions):
                self._copy_tree(f"copies {folder.name}/{path.name}", [path])

    def settle_images(self, rows: Iterable[ScanResult]) -> None:
        """Copy each image that was skipped, and leave nothing of one that failed."""
        by_name = {row.name: row for row in rows}
        # Failures come first, since a copy may be refused.
        for task in sorted(self._tasks, key=lambda task: by_name[task.name].status != "failed"):
            row, slot = by_name[task.name], Slot(self._output, task.identity)
            if row.status == "skipped":
                with slot.locked():
                    self._copy_image(task, row, slot)
            elif row.status == "failed":
                with slot.locked():
                    earlier = slot.read()
                    # The complete result of another dataset's image is not ours to remove.
                    if not earlier.complete or earlier.input == task.input:
                        self._mirror(slot, {}, Receipt(input=task.input, scans=(row,)))
        if self._left_raw:
            text = f"Copied as they are, without denoising: {listing(self._left_raw, hint='')}."
            announce(Notice.warning("copied-raw", text, "Their rows give the reason."))

    def _copy_image(self, task: BidsTask, row: ScanResult, slot: Slot) -> None:
        image, earlier, content = task.sources[0], slot.read(), ""
        if not task.verdict:
            with suppress(InputError):
                content = digest([(path.name, file_digest(path)) for path in sorted(task.paths)])
            if earlier.complete and slot.is_whole(earlier):  # a run with another --series did it
                if earlier.input_digest != content:
                    text = "Its source has changed since it was denoised, and this run left it out."
                    remedy = f"Run again without {spelled('series')}."
                    announce(Notice.warning("outdated", text, remedy), subject=task.name)
                return
            self._left_raw.append(task.name)
        wanted: dict[Path, Path | bytes] = {path: path for path in (image, *_own_sidecars(task))}
        if task.name in self._merged and task.sidecars:
            try:
                wanted |= {beside(image, end): text for end, text in task.inherited().items()}
            except InputError as error:
                self._miss(beside(image, ".json"), str(error).rstrip("."), "Then run again")
        receipt = Receipt(input=task.input, input_digest=content, scans=(row,))
        self._mirror(slot, {self._name(path): one for path, one in wanted.items()}, receipt)

    def _copy_tree(self, identity: str, entries: Iterable[Path]) -> None:
        files = (path for path in self._files(entries) if path not in self._with_images)
        wanted, slot = {self._name(path): path for path in files}, Slot(self._output, identity)
        with slot.locked():
            if slot.read().input != str(self._raw):  # another source's files are not ours to remove
                slot.write(Receipt())
            self._mirror(slot, wanted, Receipt(input=str(self._raw), complete=True))

    def _files(self, entries: Iterable[Path]) -> Iterator[Path]:
        for path in entries:
            if not os.path.isdir(path):  # noqa: PTH112 - never raises
                yield path
            elif any(is_within(parent, path) for parent in path.parents):
                self._miss(path, "it is a link to a folder that holds it", "Remove the link")
            elif not is_within(path, self._output):
                try:
                    yield from self._files(children(path))
                except InputError:
                    self._miss(path, "the folder cannot be read", "Check its permissions")

    def _mirror(self, slot: Slot, wanted: _Wanted, receipt: Receipt) -> None:
        """Make the files of a locked slot those that are `wanted`. Unchanged ones stay in place."""
        _require_real_folders(self._output, wanted)
        earlier, files, staged = slot.read().files, {}, {}
        for index, (name, source) in enumerate(wanted.items()):
            target, temporary = self._output / name, slot.work / str(index)
            if isinstance(source, Path) and not self._is_readable(source):
                if name in earlier:  # the content that was dropped from the source is still right
                    files[name] = earlier[name]
                continue
            if _is_copy(target, source):
                files[name] = earlier.get(name) or file_digest(target)
                continue
            _copy(source, temporary)
            files[name], staged[name] = file_digest(temporary), temporary
        slot.require_free(staged, self._force)
        slot.write(replace(receipt, complete=False, files={**earlier, **files}))
        for name, known in earlier.items():
            if name not in files and slot.is_whole(Receipt(files={name: known})):
                (self._output / name).unlink()
        for name, temporary in staged.items():
            (self._output / name).parent.mkdir(parents=True, exist_ok=True)
            temporary.replace(self._output / name)
        slot.write(replace(receipt, files=files))

    def _is_readable(self, path: Path) -> bool:
        if not os.path.exists(path):  # noqa: PTH110 - never raises
            self._miss(path, "it is a broken link", "Fetch it, as with `datalad get`")
        elif not path.is_file() or not os.access(path, os.R_OK):
            self._miss(path, "it is no readable file", "Check its type and permissions")
        return self._name(path) not in self.missed

    def _miss(self, path: Path, cause: str, remedy: str) -> None:
        self.missed[self._name(path)] = f"not copied: {cause}"
        notice = Notice.warning("not-copied", f"It was not copied: {cause}.", f"{remedy}.")
        announce(notice, subject=str(path))

    def _name(self, path: Path) -> str:
        return path.relative_to(self._raw).as_posix()


def _is_folder_of(path: Path, prefix: str) -> bool:
    return path.name.startswith(prefix) and path.is_dir()


def _sidecars_beside(task: BidsTask) -> list[Path]:
    return [path for path in task.sidecars if path.parent == task.sources[0].parent]


def _own_sidecars(task: BidsTask) -> list[Path]:
    """Those that have the image's very name."""
    names = [beside(task.sources[0], suffix) for suffix in SIDECARS]
    return [path for path in task.sidecars if path in names]


def _sharing_sidecars(tasks: Iterable[BidsTask]) -> Iterator[BidsTask]:
    """The images in whose folder a sidecar would apply together with a result's.

    BIDS allows an image one applicable sidecar in each folder. So the shared ones are left out,
    and each of these images gets merged ones, even if it is only copied.
    """
    alike = defaultdict(list)
    for task in tasks:
        alike[task.folder, task.parsed.suffix].append(task)
    for group in alike.values():
        entities = [task.parsed.entities.items() for task in group]
        shared = any(_sidecars_beside(task) != _own_sidecars(task) for task in group)
        nested = any(one < other for one in entities for other in entities)
        if (shared or nested) and not all(task.verdict for task in group):
            yield from group


def _require_real_folders(output: Path, names: Iterable[str]) -> None:
    """A linked folder in the output may lead into the input, where the names are the same."""
    for folder in sorted({parent for name in names for parent in Path(name).parents[:-1]}):
        if (output / folder).is_symlink():
            raise OutputError(
                f"{output / folder}: it is a link, and mri-lra writes through none. "
                "Remove it, or choose another output."
            )


def _is_copy(target: Path, source: Path | bytes) -> bool:
    """Files of one size and time of change count as equal. Others are compared."""
    if not target.is_file():
        return False
    with parsing(target, "the file"):
        if isinstance(source, bytes):
            return target.read_bytes() == source
        return filecmp.cmp(source, target)


def _copy(source: Path | bytes, target: Path) -> None:
    """With the time of change, but not the mode: DataLad's files are read-only."""
    if isinstance(source, bytes):
        target.write_bytes(source)
        return
    status = source.stat()
    shutil.copyfile(source, target)
    os.utime(target, ns=(status.st_atime_ns, status.st_mtime_ns))
