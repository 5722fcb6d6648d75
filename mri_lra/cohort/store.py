"""The receipts in an output folder, which say what is complete and which files are ours.

Each task has a lock, a work folder and a receipt under ``.mri-lra/``. Files are made in the work
folder, claimed in the receipt, and only then moved into place. Wherever a run is killed, the next
finds no partial file in the tree, and none that it cannot account for.
"""

from __future__ import annotations

import hashlib
import json
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, fields, replace
from pathlib import Path, PurePosixPath, PureWindowsPath

from filelock import FileLock, Timeout

from mri_lra._version import __version__
from mri_lra.cohort.results import ScanResult
from mri_lra.core.notice import spelled
from mri_lra.core.outcome import refusal
from mri_lra.errors import InputError, OutputError
from mri_lra.io import StrPath, discover
from mri_lra.io.files.faults import parsing
from mri_lra.io.output.transaction import Output, Transaction, writing

STATE_FOLDER = ".mri-lra"
SCHEMA_VERSION = 1
# Its records name no version, and its digests of the settings start with this text.
FIRST_RELEASE = "0.1.0"


@dataclass(frozen=True, kw_only=True)
class Receipt:
    """What is stored about one task.

    Attributes
    ----------
    input, input_digest, settings_digest
        What `files` were made from, and how.
    related_digest
        The same for the files of other tasks that were read with it. A receipt from before such
        files were read has None.
    version
        The release of mri-lra that made them.
    complete, reported
        Whether all its work was done, and whether that included a report.
    files
        The SHA-256 of each file that it owns, by path in the output folder.
    scans
        Its rows of the summary.
    """

    input: str = ""
    input_digest: str = ""
    settings_digest: str = ""
    related_digest: str | None = None
    version: str = __version__
    complete: bool = False
    reported: bool = False
    files: Mapping[str, str] = field(default_factory=dict)
    scans: tuple[ScanResult, ...] = ()


def read_receipt(path: Path) -> Receipt:
    """The receipt at `path`. A missing or damaged one is empty: it vouches for nothing."""
    try:
        stored = json.loads(path.read_bytes())
        if stored["schema_version"] > SCHEMA_VERSION:
            raise OutputError(
                f"{path}: a newer mri-lra wrote this record. Upgrade, or choose another output."
            )
        stored = {"related_digest": None, "version": FIRST_RELEASE, **stored}
        values = {item.name: stored[item.name] for item in fields(Receipt)}
        values["files"] = {k: v for k, v in stored["files"].items() if _stays_inside(k)}
        values["scans"] = tuple(
            ScanResult(**{**row, "warnings": tuple(row["warnings"])}) for row in stored["scans"]
        )
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return Receipt()
    return Receipt(**values)


def _stays_inside(name: str) -> bool:
    path = PureWindowsPath(name) if os.name == "nt" else PurePosixPath(name)
    return not path.anchor and ".." not in path.parts


class Slot:
    """The place of one task, or of one set of shared files, in the output folder `root`."""

    def __init__(self, root: Path, identity: str) -> None:
        self.root, self._key = root, digest(identity)[:24]
        self.work = root / STATE_FOLDER / "work" / self._key
        self._record = root / STATE_FOLDER / "records" / f"{self._key}.json"

    def read(self) -> Receipt:
        return read_receipt(self._record)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Wait until no other process has this slot, and give it an empty work folder."""
        with writing(self.root), _lock(self.root, self._key):
            shutil.rmtree(self.work, ignore_errors=True)
            self.work.mkdir(parents=True)
            try:
                yield
            finally:
                shutil.rmtree(self.work, ignore_errors=True)

    def is_whole(self, receipt: Receipt) -> bool:
        return all(self._matches(name, known) for name, known in receipt.files.items())

    def require_free(self, names: Iterable[str], force: bool) -> None:
        """Raise unless each of these files is absent or this slot's own, or `force` is given."""
        owned = self.read().files
        for name in names:
            path = self.root / name
            ours = name in owned and (self._matches(name, owned[name]) or not _is_foreign(path))
            if os.path.lexists(path) and not (ours or force):
                raise OutputError(
                    f"{path}: it already exists, and is not an earlier result of this work. "
                    f"Move it away, or use {spelled('force', True)} to replace it."
                )
            Output(force=True).check([path])

    def transaction(self) -> Transaction:
        """Files in the making, which wait in the work folder for `commit`."""
        return Transaction(Output(force=True), (self.root, self.work / "tree"))

    def commit(self, transaction: Transaction, receipt: Receipt, force: bool) -> None:
        """Claim the transaction's files, and move them into place for the slot's earlier ones."""
        staged = {self.name_of(final): path for final, path in transaction.staged().items()}
        self.require_free(staged, force)
        earlier = self.read().files
        files = {name: file_digest(path) for name, path in staged.items()}
        gone = [
            name for name in earlier if name not in files and self._matches(name, earlier[name])
        ]
        transaction.retire(lambda: [self.root / name for name in gone])
        self.write(replace(receipt, complete=False, files={**earlier, **files}, scans=()))
        transaction.commit()
        self.write(replace(receipt, files=files))

    def name_of(self, path: Path) -> str:
        return path.relative_to(self.root).as_posix()

    def publish_text(self, texts: Mapping[str, str], force: bool) -> None:
        with self.locked():
            transaction = self.transaction()
            for name, text in texts.items():
                transaction.path(self.root / name).write_bytes(text.encode(errors="replace"))
            self.commit(transaction, Receipt(complete=True), force)

    def write(self, receipt: Receipt) -> None:
        values = {**vars(receipt), "scans": [scan.summary() for scan in receipt.scans]}
        temporary = self.work / ".record"
        with temporary.open("w", encoding="utf-8") as stream:
            json.dump({"schema_version": SCHEMA_VERSION, **values}, stream, indent=2)
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(self._record)

    def _matches(self, name: str, known: str) -> bool:
        path = self.root / name
        try:
            return path.is_file() and file_digest(path) == known
        except InputError:
            return False


def _is_foreign(path: Path) -> bool:
    """Whether a changed file is some other scan that was put there, and not ours with damage."""
    try:
        stacks = [stack for stack in discover(path).stacks if not refusal(stack)]
    except InputError:
        return False
    return bool(stacks) and not any(stack.already_denoised for stack in stacks)


def require_folder(root: Path) -> None:
    """Raise unless `root` is, or can become, a folder to write in."""
    if root.exists() and not root.is_dir():
        raise OutputError(f"{root}: this is a file. Give a folder for the output.")
    Output(force=True).check([root / STATE_FOLDER / "probe"])


def open_folder(root: Path) -> None:
    """Make the state folder, and delete what killed runs left. Live runs keep their work."""
    with writing(root):
        for name in ("locks", "records", "work"):
            (root / STATE_FOLDER / name).mkdir(parents=True, exist_ok=True)
        for leftover in list((root / STATE_FOLDER / "work").iterdir()):
            with suppress(Timeout), _lock(root, leftover.name).acquire(timeout=0):
                shutil.rmtree(leftover, ignore_errors=True)


def _lock(root: Path, key: str) -> FileLock:
    """The operating system releases this lock when its holder dies."""
    return FileLock(root / STATE_FOLDER / "locks" / key)


def digest(value: Iterable[object] | str) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()


def file_digest(path: Path) -> str:
    with parsing(path, "the file"), path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def absolute(path: StrPath) -> Path:
    """Without ``..``, but with the names of links, which the mirrored tree should have."""
    path = Path(path).absolute()
    return Path(os.path.realpath(path)) if ".." in path.parts else path


def is_within(path: Path, folder: Path) -> bool:
    return Path(os.path.realpath(path)).is_relative_to(os.path.realpath(folder))
