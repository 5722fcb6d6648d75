"""Which files a batch takes, and where each belongs in the mirrored tree."""

from __future__ import annotations

import logging
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from mri_lra.cohort.store import STATE_FOLDER
from mri_lra.errors import InputError, OutputError
from mri_lra.io import StrPath, tree
from mri_lra.io.names import split_suffix

_LOG = logging.getLogger("mri_lra")


@dataclass
class Listing:
    """The files found, by anchor and folder. An anchor is the folder that the output mirrors.

    `unreadable` holds the anchor, the path and the cause of whatever could not be listed.
    `results` are the output folders of other batches, which were left out.
    """

    folders: dict[tuple[Path, Path], list[Path]] = field(default_factory=lambda: defaultdict(list))
    unreadable: list[tuple[Path, Path, str]] = field(default_factory=list)
    results: set[Path] = field(default_factory=set)


def list_inputs(inputs: Sequence[StrPath], output: Path) -> Listing:
    """List every file once, without the output folder and those of other batches."""
    if not inputs or not all(map(os.fspath, inputs)):
        raise InputError("An input path is missing or empty. Give files or folders of scans.")
    paths = _outside(list(dict.fromkeys(map(absolute, inputs))), output)
    if not any(map(os.path.lexists, paths)):
        raise InputError(f"{inputs[0]}: no such file or folder. Check the path.")
    listing, seen, real = Listing(), set(), cache(Path.resolve)
    for path, anchor in zip(paths, _anchors(paths), strict=True):
        faults: list[tuple[str, str]] = []
        for file in _files(path, output, faults, listing.results):
            if (place := real(file.parent) / file.name) not in seen:
                seen.add(place)
                listing.folders[anchor, file.parent].append(file)
        listing.unreadable += [(anchor, Path(name), cause) for name, cause in faults]
    return listing


def absolute(path: StrPath) -> Path:
    """Without ``..``, but with the names of links, which the mirrored tree should have."""
    path = Path(path).absolute()
    return Path(os.path.realpath(path)) if ".." in path.parts else path


def is_within(path: Path, folder: Path) -> bool:
    return Path(os.path.realpath(path)).is_relative_to(os.path.realpath(folder))


def _outside(paths: list[Path], output: Path) -> list[Path]:
    """A pattern such as ``*`` matches the output folder from the second run on."""
    inside = [path for path in paths if is_within(path, output)]
    if inside and (inside == paths or _holds_other_files(output)):
        raise OutputError(
            f"{output}: the input {inside[0]} lies in this output folder, where results could "
            "take its place. Choose a folder that holds no input."
        )
    if inside:
        _LOG.warning("Left out, as part of the output folder: %s", inside[0])
    return [path for path in paths if path not in inside]


def _holds_other_files(output: Path) -> bool:
    return output.is_dir() and any(output.iterdir()) and not (output / STATE_FOLDER).is_dir()


def _anchors(paths: list[Path]) -> list[Path]:
    """A lone folder is mirrored itself. Several inputs keep their names, and parents if need be."""
    if len(paths) == 1 and paths[0].is_dir():
        return paths
    homes = defaultdict(set)
    for path in paths:
        stem = split_suffix(path)[0]  # volumes with one stem would share their sidecars
        homes[stem.casefold()].add(path.parent)
    if all(len(parents) == 1 for parents in homes.values()):
        return [path.parent for path in paths]
    return [Path(os.path.commonpath([path.parent for path in paths]))] * len(paths)


def _files(
    path: Path, output: Path, faults: list[tuple[str, str]], results: set[Path]
) -> list[Path]:
    if os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises without permission
        return [path]
    if not os.path.isdir(path):  # noqa: PTH112
        faults.append((str(path), "cannot be read (no such file or folder)"))
        return []

    @cache
    def is_results(folder: Path) -> bool:
        if folder == path:
            return False
        if folder.name == STATE_FOLDER or is_results(folder.parent) or is_within(folder, output):
            return True
        if os.path.isdir(folder / STATE_FOLDER):  # noqa: PTH112
            results.add(folder)
        return folder in results

    files = (entry.path for entry in tree.in_folder(path, faults))
    return [
        file
        for file in files
        if not (is_results(file.parent) or (file.is_symlink() and is_within(file, output)))
    ]
