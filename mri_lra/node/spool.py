"""The node's own folder. Every name in it is a digest or is random: none comes from a header."""

from __future__ import annotations

import os
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from mri_lra.errors import InputError, MriLraError, OutputError
from mri_lra.io import StrPath
from mri_lra.io.files.text import read_toml
from mri_lra.io.output.transaction import writing
from mri_lra.node.journal import Journal

PAGE = "status.html"
RESULT_FOLDER = "result"
_JOURNAL = "journal.sqlite"
_LOCK = "node.lock"
_OWNER_ONLY = 0o700
_LOCK_SECONDS = 1  # a status check holds the lock for an instant
# Chosen: unless it is set, this much of the disk stays free for the journal and the work.
_RESERVE_FRACTION = 0.05
_MOST_RESERVE_BYTES = 2 * 10**9
_LACK_SECONDS = 3600  # chosen: a sender has tried again by then


class Spool:
    """`images` has a folder for each source, `work` one for each job, `scratch` what may vanish."""

    def __init__(self, path: Path, reserve_megabytes: float | None = None) -> None:
        self.path, self._reserve_megabytes = path, reserve_megabytes
        self.images, self.work, self.scratch = (path / n for n in ("images", "work", "scratch"))
        self._lacked = 0.0, 0.0

    @contextmanager
    def claimed(self) -> Iterator[Journal]:
        """Make the spool if need be, and keep any other node out of it."""
        lock = FileLock(self.path / _LOCK, timeout=_LOCK_SECONDS, mode=0o600)
        with writing(self.path):
            self._require_own()
            self.path.mkdir(_OWNER_ONLY, parents=True, exist_ok=True)
            self.path.chmod(_OWNER_ONLY)
            try:
                lock.acquire()
            except Timeout:
                raise MriLraError(
                    f"{self.path}: another node is running on this spool. Stop it, or give this "
                    "one a spool of its own."
                ) from None
        try:
            with writing(self.path):
                if not (self.path / _JOURNAL).exists():  # closing it would drop SQLite's locks
                    (self.path / _JOURNAL).touch(0o600)
                shutil.rmtree(self.scratch, ignore_errors=True)
                for folder in (self.images, self.work, self.scratch):
                    folder.mkdir(_OWNER_ONLY, exist_ok=True)
                flush([self.path, self.path.parent])
            with self.journal() as journal:
                yield journal
        finally:
            lock.release()

    def _require_own(self) -> None:
        """The node deletes things in its spool, so it takes over no folder that has other files."""
        names = {path.name for path in self.path.iterdir()} if self.path.exists() else set()
        if _JOURNAL not in names and names - {_LOCK, "lost+found"}:
            raise OutputError(
                f"{self.path}: it holds other files, and no journal. Give the spool a new or "
                "empty folder."
            )

    def journal(self) -> closing[Journal]:
        if not os.path.exists(self.path / _JOURNAL):  # noqa: PTH110 - never raises
            raise InputError(
                f"{self.path}: no node has run on this spool, or it is another user's. Start the "
                "node, or run this as its user."
            )
        return closing(Journal(self.path / _JOURNAL))

    def is_claimed(self) -> bool:
        try:
            with FileLock(self.path / _LOCK, timeout=_LOCK_SECONDS / 10, mode=0o600):
                return False
        except Timeout:
            return True

    def files_of(self, source: str) -> tuple[Path, ...]:
        return tuple(sorted((self.images / source).glob("*.dcm")))

    def results_of(self, work: str) -> list[Path]:
        return sorted((self.work / work / RESULT_FOLDER).glob("*.dcm"))

    def has_room(self, size: int, with_reserve: bool = False) -> bool:
        """Whether so many bytes fit. If not, that is the `shortfall` for a while."""
        needed = size - self._reserve() * with_reserve
        if not (fits := self._room() >= needed):
            self._lacked = needed, time.monotonic()
        return fits

    def shortfall(self) -> float:
        """The bytes to free, so that the reserve is whole and what did not fit lately does."""
        needed, asked_at = self._lacked
        is_recent = time.monotonic() - asked_at < _LACK_SECONDS
        return max(needed * is_recent, 0) - self._room()

    def _room(self) -> float:
        return shutil.disk_usage(self.path).free - self._reserve()

    def _reserve(self) -> float:
        if self._reserve_megabytes is not None:
            return self._reserve_megabytes * 10**6
        return min(_RESERVE_FRACTION * shutil.disk_usage(self.path).total, _MOST_RESERVE_BYTES)

    @contextmanager
    def staged(self, parts: Iterable[bytes | memoryview]) -> Iterator[Path]:
        """A flushed file of these bytes, which is deleted unless the block moves it."""
        path = self.scratch / new_name()
        try:
            path.touch(0o600)
            with path.open("wb") as stream:
                stream.writelines(parts)
                stream.flush()
                os.fsync(stream.fileno())
            yield path
        finally:
            path.unlink(missing_ok=True)

    def keep(self, staged: Path, path: Path) -> None:
        """Move a staged image into its source's folder, so that it outlasts a power cut."""
        if not path.parent.exists():
            path.parent.mkdir(_OWNER_ONLY)
            flush([self.images])
        staged.replace(path)
        flush([path.parent])


def new_name() -> str:
    return uuid.uuid4().hex


def flush(paths: Iterable[Path]) -> None:
    """Put files, and the entries of folders, on the disk itself."""
    for path in paths:
        if path.is_dir() and (os.name == "nt" or not os.access(path, os.R_OK)):
            continue
        descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def spool_beside(output: Path) -> Path:
    """The spool of a node that has no configuration file."""
    output = Path(os.path.realpath(output))
    return output.parent / f"{output.name}.spool"


def spool_named_in(content: Mapping[str, Any], config: Path) -> Path:
    return config.absolute().parent / Path(str(content.get("spool", "spool")).strip()).expanduser()


def find_spool(config: StrPath) -> Spool:
    """The spool of a configuration file, of the output folder of a node without one, or itself."""
    path = Path(config)
    if os.path.exists(path / _JOURNAL):  # noqa: PTH110 - never raises
        return Spool(path.absolute())
    if os.path.isdir(path) or os.path.isdir(spool_beside(path)):  # noqa: PTH112
        return Spool(spool_beside(path))
    return Spool(spool_named_in(read_toml(path), path))
