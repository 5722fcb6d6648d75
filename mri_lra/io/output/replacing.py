"""What else must go when an output takes the place of an earlier one.

The rest of an earlier output of ours is removed with it. Another program's files never are, so an
output that would mix with them is refused.
"""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from mri_lra.core.provenance import PROVENANCE_KEY, has_own_line
from mri_lra.errors import InputError, OutputError, warn
from mri_lra.io import sidecars
from mri_lra.io.contents import Series, listing
from mri_lra.io.discovery import discover
from mri_lra.io.files import tree
from mri_lra.io.files.faults import parsing
from mri_lra.io.files.incomplete import Unfinished
from mri_lra.io.files.names import DICOM, VOLUME_FORMATS, beside, volume_format
from mri_lra.io.formats.volume import files_written, format_module
from mri_lra.io.output.transaction import Output

_CALLER = 6  # the stack level of the user's own code, for a warning


class EarlierOutput:
    """Looks at what lies where a run will write the files `planned`, in or under `folder`."""

    def __init__(self, planned: Iterable[Path], folder: Path, output: Output) -> None:
        self._planned, self._folder, self._output = set(planned), folder, output
        self._series_in, self._unfinished = cache(_series_in), Unfinished()

    def stale_sidecars(self, files: Sequence[Path]) -> list[Path]:
        """The sidecars that would stay attached to the new volumes among `files`."""
        volumes = [path for path in files if volume_format(path)]
        stale = {
            sidecar: volume
            for volume in volumes
            for sidecar in sidecars.find(volume)
            if sidecar not in self._planned and _describes_a_scan(sidecar)
        }
        if not stale:
            return []
        sidecar, volume = next(iter(stale.items()))
        # A carried phase image has no provenance, but the volume that it came with has.
        ours = any(path in self._unfinished or _is_our_volume(path) for path in volumes)
        owners = [path for one in set(stale.values()) for path in self._namesakes(one)]
        if owners or any(map(self._output.is_input, stale)):
            cause = f"it belongs to {owners[0].name if owners else 'an input'}"
        elif ours:
            return list(stale)
        elif any(map(os.path.lexists, volumes)):
            cause = "it is no earlier output of mri-lra"
        else:
            names = listing((path.name for path in stale), hint="")
            warn(f"{volume}: check that {names}, which lay there already, describe it", _CALLER)
            return []
        raise OutputError(
            f"{sidecar}: it would pass for a sidecar of the new {volume.name}, but {cause}. "
            "Move it away, or choose another output."
        )

    def rest_of_series(self, files: Sequence[Path]) -> list[Path]:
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
            return []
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
        return rest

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


def _is_our_volume(volume: Path) -> bool:
    """By its header or, where that has gone or has no room for provenance, by its sidecar."""
    with suppress(InputError), parsing(volume, "the file"):
        if volume.is_file() and has_own_line(format_module(volume).open_file(volume).history):
            return True
    return PROVENANCE_KEY in (sidecars.fields(sidecars.read(volume)) or ())


def _series_in(folder: Path) -> list[Series]:
    """The DICOM series among the files that lie directly in `folder`."""
    with parsing(folder, "the folder"):
        files = [
            path for path in sorted(folder.iterdir()) if path.is_file() and path.stat().st_size
        ]
    return [series for series in discover(files).series if series.format is DICOM] if files else []


def _shares_uid(series: Series, others: Iterable[Series]) -> bool:
    return bool(series.uid) and any(series.uid == other.uid for other in others)
