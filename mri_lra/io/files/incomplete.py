"""The notes that mark a set of files as incomplete while they are moved into place."""

from __future__ import annotations

import json
import os
import uuid
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path

STAGING_PREFIX = ".mri-lra-partial-"
INCOMPLETE = ".mri-lra-incomplete"
SCHEMA_VERSION = 1
_ATTEMPTS = 5  # at a folder that another process removes at the same moment


class Unfinished:
    """The files that belong to a set whose moves have not ended. It reads each folder once."""

    def __init__(self) -> None:
        self._real = cache(lambda folder: Path(os.path.realpath(folder)))
        self._notes_in = cache(_notes_in)

    def __contains__(self, path: Path) -> bool:
        place = self._real(path.parent) / path.name
        return any(place in listed for listed in self.notes_above(path.parent).values())

    def notes_above(self, folder: Path) -> dict[Path, set[Path]]:
        """The files that each note lists, for the notes in `folder` and in those that hold it."""
        real = self._real(folder)
        return {k: v for level in (real, *real.parents) for k, v in self._notes_in(level).items()}

    def settled_by(self, renewed: Collection[Path]) -> Iterator[Path]:
        """The notes of killed runs whose files have now all been replaced or removed."""
        places = {self._real(path.parent) / path.name for path in renewed}
        folders = {place.parent for place in places}
        notes = {k: v for folder in folders for k, v in self.notes_above(folder).items()}
        for note, listed in notes.items():
            if listed & places and not any(map(os.path.lexists, listed - places)):
                yield note


def leave_notes(files: Mapping[Path, Iterable[Path]]) -> list[Path]:
    """Leave a note beside each entry that will move. `files` gives the files of each entry."""
    by_folder: dict[Path, list[str]] = defaultdict(list)
    for entry, paths in files.items():
        by_folder[entry.parent] += [path.relative_to(entry.parent).as_posix() for path in paths]
    notes: list[Path] = []
    try:
        for folder, names in by_folder.items():
            notes.append(folder / INCOMPLETE / uuid.uuid4().hex)
            _write_note(notes[-1], json.dumps({"schema_version": SCHEMA_VERSION, "names": names}))
    except OSError:
        withdraw_notes(notes)
        raise
    return notes


def _write_note(note: Path, text: str) -> None:
    for attempts_left in reversed(range(_ATTEMPTS)):
        try:
            note.parent.mkdir(exist_ok=True)
            note.write_text(text, encoding="ascii")
            return
        except (FileNotFoundError, FileExistsError):
            if not attempts_left:
                raise


def withdraw_notes(notes: Iterable[Path]) -> None:
    for note in notes:
        with suppress(OSError):  # the folder may hold the notes of other runs
            note.unlink(missing_ok=True)
            note.parent.rmdir()


def _notes_in(folder: Path) -> dict[Path, set[Path]]:
    """A note that cannot be read was cut short before the first move, so it names nothing."""
    notes = {}
    with suppress(OSError):
        for note in (folder / INCOMPLETE).iterdir():
            with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
                if note.is_file():
                    notes[note] = {folder / name for name in json.loads(note.read_bytes())["names"]}
    return notes
