"""The files in a folder or a zip, read where they lie. Nothing is unpacked to disk."""

from __future__ import annotations

import gzip
import os
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from io import BufferedReader, BytesIO, FileIO
from pathlib import Path
from typing import Any, BinaryIO

from mri_lra.core.outcome import Outcome, Reason
from mri_lra.errors import InputError
from mri_lra.io.files import limits
from mri_lra.io.files.faults import parsing
from mri_lra.io.files.incomplete import INCOMPLETE, STAGING_PREFIX
from mri_lra.io.files.mirroring import common_anchors
from mri_lra.io.files.names import distinct

_LONGEST_NAME_BYTES = 240
_DEEPEST = 32
_SMALL_READ_BYTES = 2**20
_OWN_FOLDERS = (STAGING_PREFIX, INCOMPLETE)
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


class _BoundedReader(BufferedReader):
    """Python reserves as many bytes as are asked for, and parsers ask for what a header claims."""

    header_only = False

    def read(self, size: int | None = -1, /) -> bytes:
        if size is not None and size > _SMALL_READ_BYTES:
            size = min(size, os.fstat(self.fileno()).st_size)
            if self.header_only:
                limits.require_header(self.name, size)
        return BufferedReader.read(self, size)


class Archive:
    """A zip that is opened on first use, and again after being sent to another process."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._unpacked: dict[int, int] = {}
        self._total = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Archive, (self.path,)

    @cached_property
    def zip(self) -> zipfile.ZipFile:
        return zipfile.ZipFile(self.path)

    def count(self, index: int, size: int) -> None:
        """Note that a member which is itself compressed unpacks to at least `size` bytes."""
        self._total += max(0, size - self._unpacked.get(index, 0))
        self._unpacked[index] = max(size, self._unpacked.get(index, 0))

    def require_expansion(self) -> None:
        """Raise if the counted members together unpack further than scans would."""
        if self._total > limits.ALWAYS_UNPACKED_BYTES:
            packed = self.path.stat().st_size
            limits.require_expansion(self.path, packed, self._total, limits.MOST_ZIP_BYTES)


@dataclass(frozen=True)
class InputFile:
    """One file. `relative` is its place in the input, and cannot lead out of a folder."""

    path: Path
    relative: Path
    archive: Archive | None = None
    index: int = 0

    def __str__(self) -> str:
        return str(self.path / self.relative if self.archive else self.path)

    @property
    def gzipped(self) -> bool:
        return self.relative.name.lower().endswith((".dcm.gz", ".ima.gz"))

    def head(self, size: int) -> bytes:
        with self._stream() as stream:
            return (gzip.GzipFile(fileobj=stream) if self.gzipped else stream).read(size)

    def open(self, *, header_only: bool = False) -> BinaryIO:
        """The content. Packed files go to memory, as seeking would unpack them again and again."""
        if self.archive is None and not self.gzipped:
            reader = _BoundedReader(FileIO(self.path))
            reader.header_only = header_only
            return reader
        with self._stream() as stream:
            member = self.archive.zip.infolist()[self.index] if self.archive else None
            content = stream.read(member.file_size if member else -1)
        return self._gunzipped(content) if self.gzipped else BytesIO(content)

    def require_expansion(self, packed: int, unpacked: int) -> None:
        """Raise if it unpacks too far, alone or with the others in its zip."""
        if self.archive:
            self.archive.count(self.index, unpacked)
            self.archive.require_expansion()
        limits.require_expansion(self, packed, unpacked)

    def _stream(self) -> Any:
        if self.archive is None:
            return self.path.open("rb")
        return self.archive.zip.open(self.archive.zip.infolist()[self.index])

    def _gunzipped(self, packed: bytes) -> BinaryIO:
        stream, content = gzip.GzipFile(fileobj=BytesIO(packed)), BytesIO()
        while content.write(stream.read(2**20)):
            self.require_expansion(len(packed), content.tell())
        content.seek(0)
        return content


def is_zip(path: Path) -> bool:
    with parsing(path, "the file"), path.open("rb") as stream:
        head = stream.read(132)
    return head[:4] in (b"PK\x03\x04", b"PK\x05\x06") and head[128:] != b"DICM"


def listed(paths: Sequence[Path]) -> list[InputFile]:
    """Entries for files given one by one, placed relative to the folder that holds them all."""
    places = [Path(os.path.normpath(path.absolute())) for path in paths]
    anchored = zip(paths, places, common_anchors(places), strict=True)
    return [InputFile(path, anchor.place(place)) for path, place, anchor in anchored]


def in_folder(root: Path, unreadable: list[Outcome]) -> list[InputFile]:
    """Every regular file under `root`. Folders that cannot be listed are added to `unreadable`."""
    entries = []
    for path in _walk(root, unreadable):
        entries.append(InputFile(path, path.relative_to(root)))
        limits.require_files(root, len(entries))
    return entries


def in_zip(path: Path) -> list[InputFile]:
    archive = Archive(path)
    with parsing(path, "the zip"):
        members = {i: m for i, m in enumerate(archive.zip.infolist()) if not m.is_dir()}
    limits.require_files(path, len(members))
    require_deflate(path, list(members.values()))
    sizes = [member.file_size for member in members.values()]
    limits.require_expansion(path, path.stat().st_size, sum(sizes), limits.MOST_ZIP_BYTES)
    limits.require_expansion(path, path.stat().st_size, max(sizes, default=0))
    names = [_confined(member.filename) for member in members.values()]
    # Folders come first, so that a file with a folder's name is the one that gets renamed.
    folders = list({str(parent) for name in names for parent in name.parents})
    places = distinct([*folders, *map(str, names)])[len(folders) :]
    entries = [
        InputFile(path, Path(place), archive, i) for i, place in zip(members, places, strict=True)
    ]
    return sorted(entries, key=lambda entry: entry.relative)


def require_deflate(path: Path, members: Sequence[zipfile.ZipInfo]) -> None:
    if any(member.flag_bits & 1 for member in members):
        raise InputError(f"{path}: the zip is encrypted. Unpack it, and give the folder.")
    # Other methods cannot be unpacked a bounded piece at a time.
    if {m.compress_type for m in members} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise InputError(
            f"{path}: the zip is not packed by Deflate. Unpack it, and give the folder."
        )


def _walk(root: Path, unreadable: list[Outcome]) -> Iterator[Path]:
    def note(error: OSError) -> None:
        cause = f"{Reason.UNREADABLE} ({error.strerror})"
        unreadable.append(Outcome(str(error.filename), Reason.UNREADABLE, cause))

    visited = set()
    for folder, folders, files in os.walk(root, onerror=note, followlinks=True):
        place = os.path.realpath(folder)
        if place in visited:  # a link back up the tree
            folders.clear()
            continue
        visited.add(place)
        limits.require_depth(root, len(Path(folder).parts) - len(root.parts))
        folders[:] = sorted(name for name in folders if not name.startswith(_OWN_FOLDERS))
        for path in (Path(folder, name) for name in sorted(files)):
            if os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises without permission
                yield path
            else:
                unreadable.append(Outcome(str(path), Reason.NOT_A_FILE))


def _confined(name: str) -> Path:
    """A zip member's name without anything that could lead elsewhere on any system."""
    parts = []
    for part in re.split(r"[/\\]", name):
        part = re.sub(r'[\x00-\x1f<>:"|?*]', "_", part).rstrip(". ")
        part = part.encode(errors="replace")[:_LONGEST_NAME_BYTES].decode(errors="ignore")
        if part:
            parts.append(f"_{part}" if _WINDOWS_DEVICE.fullmatch(part) else part)
    return Path(*parts[-_DEEPEST:] or ["unnamed"])
