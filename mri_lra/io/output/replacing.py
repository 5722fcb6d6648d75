"""What else must go when an output takes the place of an earlier one.

Only what mri-lra wrote is ever removed. Any other file stays, and the new output is refused, or
draws a warning, if it would mix with that file.
"""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from mri_lra.core.notice import Notice
from mri_lra.core.provenance import PROVENANCE_KEY, has_own_line, sidecar_mark
from mri_lra.core.scan import Source
from mri_lra.errors import InputError, OutputError
from mri_lra.io import sidecars
from mri_lra.io.contents import Series, Stack, listing
from mri_lra.io.discovery import discover
from mri_lra.io.files import tree
from mri_lra.io.files.faults import parsing
from mri_lra.io.files.incomplete import Unfinished
from mri_lra.io.files.names import DICOM, VOLUME_FORMATS, beside, volume_format
from mri_lra.io.formats.volume import files_written, format_module
from mri_lra.io.output.transaction import Output


class Leftovers(NamedTuple):
    """The files to remove, and what to say about those that stay."""

    paths: Sequence[Path] = ()
    notices: Sequence[Notice] = ()


class EarlierOutput:
    """Looks at what lies where a run will write the files `planned`, in or under `folder`."""

    def __init__(self, planned: Iterable[Path], folder: Path, output: Output) -> None:
        self._planned, self._folder, self._output = set(planned), folder, output
        self._series_in, self._unfinished = cache(_series_in), Unfinished()

    def stale_sidecars(self, files: Sequence[Path]) -> Leftovers:
        """The sidecars that would stay attached to the new volumes among `files`."""
        ours, notices = [], []
        for volume in filter(volume_format, files):
            found = [path for path in sidecars.find(volume) if path not in self._planned]
            if not (stale := list(filter(_describes_a_scan, found))):
                continue
            owner = next(self._namesakes(volume), None)
            if owner or any(map(self._output.is_input, stale)):
                raise OutputError(
                    f"{stale[0]}: it would pass for a sidecar of the new {volume.name}, but it "
                    f"belongs to {owner.name if owner else 'an input'}. Move it away, or choose "
                    "another output."
                )
            history = _history(volume)
            ours += [path for path in stale if path in self._unfinished or _is_ours(path, history)]
            if others := [path.name for path in stale if path not in ours]:
                text = (
                    f"check that {listing(others, hint='')}, which lay there already, describe it"
                )
                notices.append(Notice.warning("foreign-sidecar", text).about(volume))
        return Leftovers(ours, notices)

    def require_unshared(self, volume: Path, stack: Stack) -> None:
        """Raise if the sidecars of `stack`, written as `volume`, would replace another scan's."""
        owner = next(self._namesakes(volume), None)
        if owner is None or not (old := sidecars.read(volume)).keys() & stack.sidecar_suffixes:
            return
        new = (stack.load().source or Source()).sidecars
        ours = has_own_line(_history(owner))  # then it may be this scan in another format
        for suffix, content in old.items():
            if suffix in new and not (ours and sidecars.say_the_same(suffix, content, new[suffix])):
                raise OutputError(
                    f"{beside(volume, suffix)}: it belongs to {owner.name}, and the sidecar of the "
                    f"new {volume.name} would replace it. Choose another output."
                )

    def rest_of_series(self, files: Sequence[Path]) -> Leftovers:
        """The other files of each DICOM series that `files` would replace a part of."""
        replaced = {path for path in files if os.path.lexists(path) or path in self._unfinished}
        folders = {path.parent for path in replaced if path.parent.is_dir()}
        found = [series for folder in sorted(folders) for series in self._series_in(folder)]
        # A killed run may have moved away just the files that would be replaced.
        broken = [
            series
            for series in found
            if any(path in replaced or path in self._unfinished for path in series.paths)
        ]
        if not broken:
            return Leftovers()
        parts = [series for series in found if series in broken or _shares_uid(series, broken)]
        rest = []
        for series in (*parts, *self._parts_elsewhere(parts, folders)):
            remaining = [path for path in series.paths if path not in self._planned]
            if remaining and (
                not series.written_here or any(map(self._output.is_input, remaining))
            ):
                raise OutputError(
                    f"{remaining[0]}: only a part of its series would be replaced, and that series "
                    "is an input, or no earlier output of mri-lra. Choose an empty folder."
                )
            rest += remaining
        return Leftovers(rest)

    def _parts_elsewhere(self, parts: Sequence[Series], seen: Collection[Path]) -> Iterator[Series]:
        """A series may have a folder for each echo or time point. A copy of it is no part."""
        known = {instance.uid for series in parts for instance in series.instances}
        folders = {entry.path.parent for entry in tree.in_folder(self._folder, [])}
        unseen = sorted(folders.difference(seen))
        found = (one for folder in unseen for one in self._series_in(folder))
        others = [series for series in found if _shares_uid(series, parts)]
        uids = [instance.uid for series in others for instance in series.instances]
        # With any image in two places, nothing tells the copy from the original.
        if known.isdisjoint(uids) and len(set(uids)) == len(uids):
            yield from others

    def _namesakes(self, volume: Path) -> Iterator[Path]:
        """Volumes in other formats that share its sidecars, and are not replaced."""
        for suffix in (suffix for entry in VOLUME_FORMATS for suffix in entry.suffixes):
            path = beside(volume, suffix)
            if path.exists() and path not in self._planned and not _is_among(path, volume):
                yield path


def _is_among(path: Path, volume: Path) -> bool:
    """Whether `path` is one of the volume's own files, on a file system that ignores case."""
    return any(own.exists() and own.samefile(path) for own in files_written(volume))


def _describes_a_scan(sidecar: Path) -> bool:
    """A JSON file of the same name may be something else, such as the command's own output."""
    with parsing(sidecar, "the file"):
        content = sidecars.read_file(sidecar)
    if sidecar.suffix != ".json" or not content.strip():
        return bool(content.strip())
    keys = sidecars.fields({".json": content})
    # The keys of BIDS and dcm2niix start with a capital.
    return keys is not None and any(key == PROVENANCE_KEY or key[:1].isupper() for key in keys)


def _history(volume: Path) -> str:
    """What its header says was done to it; and its sidecar, as some headers have no room."""
    header = ""
    with suppress(InputError), parsing(volume, "the file"):
        header = format_module(volume).open_file(volume).history if volume.is_file() else ""
    return f"{header} {(sidecars.fields(sidecars.read(volume)) or {}).get(PROVENANCE_KEY)}"


def _is_ours(sidecar: Path, history: str) -> bool:
    content = sidecars.read_file(sidecar)
    if sidecar.suffix == ".json":
        return PROVENANCE_KEY in (sidecars.fields({".json": content}) or ())
    return sidecar_mark(sidecar.suffix, content) in history


def _series_in(folder: Path) -> list[Series]:
    """The DICOM series among the files that lie directly in `folder`."""
    with parsing(folder, "the folder"):
        files = [
            path for path in sorted(folder.iterdir()) if path.is_file() and path.stat().st_size
        ]
    return [series for series in discover(files).series if series.format is DICOM] if files else []


def _shares_uid(series: Series, others: Iterable[Series]) -> bool:
    return bool(series.uid) and any(series.uid == other.uid for other in others)
