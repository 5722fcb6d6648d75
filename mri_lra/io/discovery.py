"""Find what a file, folder or zip holds, from headers alone."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mri_lra.core.notice import Notice, spelled
from mri_lra.core.outcome import Outcome, refusal
from mri_lra.core.scan import Scan
from mri_lra.errors import InputError
from mri_lra.io import sidecars
from mri_lra.io.contents import Contents, Series, Stack, listing
from mri_lra.io.converted import named_alike, with_relatives
from mri_lra.io.files import tree
from mri_lra.io.files.faults import parsing
from mri_lra.io.files.incomplete import Unfinished
from mri_lra.io.files.names import USUAL_SUFFIXES, split_suffix, volume_format
from mri_lra.io.formats.volume import files_written, open_volume
from mri_lra.io.objects.adapters import open_image

StrPath = str | os.PathLike[str]


def discover(source: StrPath | Sequence[StrPath], *, volumes: bool = False) -> Contents:
    """The series in a file, a folder, a zip, or a list of DICOM files.

    In a folder only DICOM counts, unless `volumes` asks for its volume files too, each as a series
    of its own. A damaged series in a folder is listed, not raised.

    Raises
    ------
    InputError
        If the input is missing, past a limit, or a single file that cannot be read.
    """
    contents, unfinished = _contents(source, volumes), Unfinished()
    return replace(contents, series=tuple(_if_whole(one, unfinished) for one in contents.series))


def discover_with_relatives(source: StrPath | Sequence[StrPath]) -> Contents:
    """As `discover`, and volume files come with the other echoes and the phase of their scan.

    A list may name such files. A folder without DICOM gives its volumes if it holds any.
    """
    unfinished = Unfinished()

    def opened(paths: Sequence[Path]) -> list[Series]:
        return [_if_whole(series, unfinished) for series in find_volumes(paths)]

    if not isinstance(source, str | os.PathLike):
        paths = list(dict.fromkeys(map(_existing, source)))
        volumes = [path for path in paths if path.is_file() and _is_volume(path)]
        if not volumes:
            return discover(source)
        found = opened(volumes)
        taken = {path for series in found for path in series.paths}
        if other := next((path for path in paths if path not in taken), None):
            raise InputError(
                f"{other}: it is not a volume file, as {volumes[0].name} is. Give the files of one "
                "scan, or use `mri-lra batch`."
            )
        _require_distinct(found)
        return Contents(paths[0].parent, tuple(with_relatives(found, given_together=True)))
    contents = discover(source)
    if contents.path.is_dir() and not any(one.stacks or one.damage for one in contents.series):
        found = with_relatives(
            opened([path for path in sorted(contents.path.iterdir()) if path.is_file()])
        )
        found = [one for one in found if not any(stack.already_denoised for stack in one.stacks)]
        if any(series.companions for series in found):
            _require_distinct(found)
            return Contents(contents.path, tuple(found))
    elif contents.path.is_file() and _is_volume(contents.path):
        beside = opened(named_alike(contents.path))
        own, *others = with_relatives([*contents.series, *beside])
        used = (one for one in others if one.stacks and one.stacks[0] in own.companions)
        return Contents(contents.path, (own,), (), tuple(p for one in used for p in one.paths))
    return contents


def _require_distinct(found: Sequence[Series]) -> None:
    first: dict[str, Path] = {}
    for series in found:
        if (other := first.setdefault(series.name.casefold(), series.paths[0])) != series.paths[0]:
            raise InputError(
                f"{series.paths[0]}: its result would have the same name as that of {other}. "
                "Rename one of them, or use `mri-lra batch`."
            )


def _if_whole(series: Series, unfinished: Unfinished) -> Series:
    """The series, marked as damaged if a run was killed while moving its files into place."""
    if (path := next((path for path in series.paths if path in unfinished), None)) is None:
        return series
    damage = (
        f"{path}: it is part of an incomplete output, whose run was killed or is still moving its "
        f"files into place. Run that command again with {spelled('force', True)}."
    )
    return replace(series, stacks=(), damage=damage)


def _contents(source: StrPath | Sequence[StrPath], volumes: bool) -> Contents:
    if not isinstance(source, str | os.PathLike):
        paths = [_existing(path) for path in source]
        if not paths:
            raise InputError("The list of input files is empty. Give at least one DICOM file.")
        return _dicom(paths[0].parent, tree.listed(paths))
    path = _existing(source)
    if path.is_dir():
        return _folder(path, volumes)
    if _is_volume(path):
        return Contents(path, (open_volume(path),))
    if tree.is_zip(path):
        return _dicom(path, tree.in_zip(path))
    if path.name.upper() == "DICOMDIR":  # its references often dangle, so search beside it
        return _folder(path.parent, volumes=False)
    contents = _dicom(path, tree.listed([path]))
    if not contents.series:
        raise InputError(
            f"{path}: it is not a scan ({contents.ignored[0].reason}). "
            f"Give DICOM, or a volume file such as {USUAL_SUFFIXES}."
        )
    return contents


def _existing(source: StrPath) -> Path:
    path = Path(source)
    with parsing(path, "the path"):
        if not os.fspath(source) or not path.exists():
            raise InputError(f"{source}: no such file or folder. Check the path.")
        if not (path.is_dir() or path.is_file()):
            raise InputError(f"{path}: it is not a regular file. Save the scan to a file first.")
        if path.is_file() and path.stat().st_size == 0:
            raise InputError(f"{path}: the file is empty. Copy or export it again.")
    return path


def _is_volume(path: Path) -> bool:
    """By suffix, except that some scanners name their DICOM files ``.img``."""
    if volume_format(path) is None:
        return False
    with parsing(path, "the file"), path.open("rb") as stream:
        return stream.read(132)[128:] != b"DICM"


def _dicom(
    path: Path, entries: Sequence[tree.InputFile], ignored: Sequence[Outcome] = ()
) -> Contents:
    from mri_lra.io.dicom.series import find_series

    series, others = find_series(entries)
    return Contents(path, tuple(series), (*ignored, *others))


def _folder(path: Path, volumes: bool) -> Contents:
    unreadable: list[Outcome] = []
    entries = tree.in_folder(path, unreadable)
    found = find_volumes([entry.path for entry in entries]) if volumes else []
    taken = {file for series in found for file in series.paths}
    dicom = _dicom(path, [entry for entry in entries if entry.path not in taken], unreadable)
    return Contents(path, (*dicom.series, *found), dicom.ignored)


def find_volumes(paths: Sequence[Path]) -> list[Series]:
    """The volume files, damaged ones included, each with every file that belongs to it."""
    found: list[Series] = []
    taken: set[Path] = set()
    for path in paths:
        if path in taken or path.name.startswith("._"):  # the half of a pair; macOS metadata
            continue
        try:
            if not _is_volume(path):
                continue
            found.append(open_volume(_existing(path)))
        except InputError as error:
            name, file_format = split_suffix(path)[0], volume_format(path)
            files = (path, *files_written(path), *sidecars.find(path))
            found.append(
                Series(name=name, format=file_format, paths=files, damage=Notice.of(error))
            )
        taken.update(found[-1].paths)
    return found


def only_stack(contents: Contents) -> Stack:
    """Phase images and maps are passed over if there is another."""
    found = [stack for stack in contents.stacks if not refusal(stack)] or contents.stacks
    if len(found) > 1:
        raise InputError(
            f"{contents.path}: it holds {len(found)} stacks "
            f"({listing(stack.name for stack in found)}), and one is needed. Give that one."
        )
    return found[0]


def read_one(image: Any) -> Scan:
    """Load a path or an object outside a run, where no output can endanger its files."""
    if not isinstance(image, str | os.PathLike):
        return only_stack(open_image(image).contents).load()
    contents = discover(image)
    if damage := next((series.damage for series in contents.series if series.damage), None):
        raise InputError(damage)
    contents.require_stacks()
    return only_stack(contents).load()
