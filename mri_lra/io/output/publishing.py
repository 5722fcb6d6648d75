"""Move finished files into place, so that a kill never leaves a part that passes for the whole.

A new folder, or a lone file, takes one rename. Several files in an existing folder take several.
While those go on, a note that lists them lies in the folder's `INCOMPLETE`, where readers look.
"""

from __future__ import annotations

import os
import uuid
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from mri_lra.core.signals import uninterrupted
from mri_lra.io.files.incomplete import Unfinished, leave_notes, withdraw_notes
from mri_lra.io.files.names import volume_format

_ATTEMPTS = 5  # at a folder that another process makes or removes at the same moment

_Move = tuple[Path, Path]


def publish(trees: Mapping[Path, Path], retired: Collection[Path] = ()) -> None:
    """Move each staged folder's contents into its final folder and remove `retired`, or do nothing.

    `trees` gives the final folder by the staged one. Replaced files end up in the staged folders.
    """
    with uninterrupted():
        for attempts_left in reversed(range(_ATTEMPTS)):
            moves = [move for tree in trees.items() for move in _moves(*tree)]
            new_folders = [final for staged, final in moves if staged.is_dir()]
            try:
                _exchange(moves, retired, trees)
                return
            except OSError:
                if not (attempts_left and any(map(os.path.lexists, new_folders))):
                    raise


def _moves(staged: Path, final: Path) -> Iterator[_Move]:
    for entry in sorted(staged.iterdir()):
        if entry.is_dir() and not any(map(Path.is_file, entry.rglob("*"))):
            continue  # it was made for a file that was taken back
        if entry.is_dir() and os.path.lexists(final / entry.name):
            yield from _moves(entry, final / entry.name)
        else:
            yield entry, final / entry.name


def _exchange(moves: list[_Move], retired: Collection[Path], trees: Mapping[Path, Path]) -> None:
    # A volume goes first and comes last, so that no program finds it without its own sidecars.
    moves = sorted(moves, key=lambda move: volume_format(move[1]) is not None)
    files = {final: list(_files_of(staged, final)) for staged, final in moves}
    files |= {path: [path] for path in retired}
    if len(files) == len(moves) == 1:
        moves[0][0].replace(moves[0][1])
    else:
        replaced = (final for staged, final in reversed(moves) if not staged.is_dir())
        old = filter(os.path.lexists, (*replaced, *retired))
        aside = [(path, _aside(path, trees)) for path in old]
        _move_all([*aside, *moves], leave_notes(files))
    withdraw_notes(Unfinished().settled_by([path for paths in files.values() for path in paths]))


def _files_of(staged: Path, final: Path) -> Iterator[Path]:
    """The files that this move brings into being."""
    if not staged.is_dir():
        yield final
    for folder, _, names in os.walk(staged):
        yield from (final / Path(folder).relative_to(staged) / name for name in names)


def _aside(path: Path, trees: Mapping[Path, Path]) -> Path:
    """A place on the same file system, where a replaced file waits until the last move is made."""
    homes = [staged for staged, final in trees.items() if final in path.parents]
    nearest = max(homes, key=lambda staged: len(trees[staged].parts))
    return nearest / f".replaced-{uuid.uuid4().hex}"


def _move_all(moves: list[_Move], notes: list[Path]) -> None:
    """Make all the moves or none. The notes stay if the moves cannot even be taken back."""
    done: list[_Move] = []
    try:
        for source, target in moves:
            source.replace(target)
            done.append((source, target))
    except BaseException:
        with suppress(OSError):
            for source, target in reversed(done):
                target.replace(source)
            withdraw_notes(notes)
        raise
    withdraw_notes(notes)
