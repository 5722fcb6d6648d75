"""Safe output: files appear whole or not at all, and never in place of an input."""

from __future__ import annotations

import errno
import os
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from mri_lra.core.notice import spelled
from mri_lra.core.signals import uninterrupted
from mri_lra.errors import OutputError
from mri_lra.io.files.incomplete import STAGING_PREFIX
from mri_lra.io.output.publishing import publish

_LOCK = f"{STAGING_PREFIX}lock"
# What file systems answer that have no `flock`, such as Lustre or NFS without its lock service.
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP)
_DEEPEST_PATH = 256  # chosen: deeper than any input is read, and far short of the stack's limit


class Output:
    """The rules for what a run may write.

    Call `check` before the long computation, and write inside a transaction::

        output = Output(inputs=[scan_path], force=force)
        output.check([report_path])
        with output.transaction() as transaction:
            transaction.path(report_path).write_text(html)
    """

    def __init__(self, inputs: Iterable[str | os.PathLike[str]] = (), force: bool = False) -> None:
        self._inputs = {identity for path in inputs if (identity := _identity(Path(path)))}
        self._force = force

    def check(self, paths: Iterable[str | os.PathLike[str]]) -> None:
        """Raise OutputError unless all of `paths` may be written."""
        seen = set()
        for path in map(Path, paths):
            with writing(path):
                self._check_one(path)
                place = os.path.normcase(Path(os.path.realpath(path.parent), path.name))
            if place in seen:
                raise OutputError(f"{path}: two results would go there. Give each its own name.")
            seen.add(place)

    def is_input(self, path: Path) -> bool:
        """Under any name: symbolic and hard links count."""
        return _identity(path) in self._inputs

    def _check_one(self, path: Path) -> None:
        if len(path.parts) > _DEEPEST_PATH:
            raise OutputError(
                f"{path.name}: its folders are nested too deeply. Choose another output."
            )
        if self.is_input(path):
            raise OutputError(
                f"{path}: this is an input, which is never overwritten. Choose another output."
            )
        if path.exists() and not path.is_file():
            what = "a folder" if path.is_dir() else "not a regular file"
            raise OutputError(f"{path}: this is {what}. Give the name of a file to write.")
        if os.path.lexists(path) and not self._force:
            raise OutputError(
                f"{path}: it already exists. Use {spelled('force', True)} to replace it, or "
                "choose another output."
            )
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        if not folder.is_dir():
            raise OutputError(f"{path}: {folder} is not a folder. Choose another output.")
        if not os.access(folder, os.W_OK | os.X_OK):
            raise OutputError(f"{path}: no permission to write in {folder}. Choose another output.")

    @contextmanager
    def transaction(self) -> Iterator[Transaction]:
        """Write a set of files that appear together when the block ends without an exception."""
        with self.open_transaction() as transaction, writing(transaction):
            yield transaction

    @contextmanager
    def open_transaction(self) -> Iterator[Transaction]:
        """The same around other work, whose OSErrors are not put down to writing."""
        transaction = Transaction(self)
        try:
            yield transaction
            with writing(transaction):
                transaction.commit()
        finally:
            with uninterrupted():
                transaction.discard()


class Transaction:
    """Files in the making. They wait in hidden folders on the file system of their final place.

    With a `workspace`, they wait there, and all must go under its folder. Its owner then holds
    the lock, and removes what is left.
    """

    def __init__(self, rules: Output, workspace: tuple[Path, Path] | None = None) -> None:
        self._rules, self._workspace = rules, workspace
        # By the existing folder that each lies in.
        self._hidden: dict[Path, Path] = dict([workspace] if workspace else [])
        self._staged: dict[Path, Path] = {}  # by final folder
        self._retiring: list[Callable[[], Iterable[Path]]] = []
        self._latest = Path()

    def __str__(self) -> str:
        return str(self._latest)

    def path(self, final: Path) -> Path:
        """Where to write `final`. Companions that a writer puts beside it are published too."""
        self._latest = final
        if final.parent not in self._staged:
            real = self._real(final.parent)
            existing = self._workspace[0] if self._workspace else _nearest_existing(real)
            if existing not in self._hidden:
                with uninterrupted():
                    made = tempfile.mkdtemp(prefix=STAGING_PREFIX, dir=existing)
                    self._hidden[existing] = Path(made)
            self._staged[final.parent] = self._hidden[existing] / real.relative_to(existing)
            self._staged[final.parent].mkdir(parents=True, exist_ok=True)
        return self._staged[final.parent] / final.name

    def retire(self, find: Callable[[], Iterable[Path]]) -> None:
        """Remove files in the step that publishes the new ones. `find` is asked at that moment."""
        self._retiring.append(find)

    def staged(self) -> dict[Path, Path]:
        """Each file that has been written, by its final path."""
        folders = {staged: final for final, staged in self._staged.items()}
        return {
            final / entry.name: entry
            for staged, final in folders.items()
            for entry in sorted(staged.iterdir())
            if not entry.is_dir()
        }

    @contextmanager
    def step(self) -> Iterator[None]:
        """If the block fails, take back what it added, and keep the rest."""
        files, retiring = self.staged(), list(self._retiring)
        try:
            yield
        except Exception:
            self._retiring = retiring
            for path in set(self.staged().values()) - set(files.values()):
                path.unlink()
            raise

    def commit(self) -> None:
        if not (finals := self.staged()):
            return
        with self._turn(finals):
            self._rules.check(finals)
            retired = {path for find in self._retiring for path in find() if os.path.lexists(path)}
            for path in retired:
                self.path(path)  # so that there is a place to move it to
            trees = {hidden: home for home, hidden in self._hidden.items()}
            publish(trees, [self._real(path.parent) / path.name for path in sorted(retired)])

    @contextmanager
    def _turn(self, finals: Collection[Path]) -> Iterator[None]:
        """Wait for other runs that are moving files into the same folders.

        One file takes one rename. The renames of several would interleave with another run's.
        """
        if self._workspace or len(finals) == 1:
            yield
            return
        wanted = {self._real(path.parent) for path in finals}
        while True:
            folders = sorted(set(map(_nearest_existing, wanted)))
            with ExitStack() as locks:
                for folder in folders:
                    _lock_if_possible(folder / _LOCK, locks)
                if folders == sorted(set(map(_nearest_existing, wanted))):
                    yield
                    return

    def _real(self, folder: Path) -> Path:
        return folder if self._workspace else Path(os.path.realpath(folder))

    def discard(self) -> None:
        for folder in self._hidden.values():
            shutil.rmtree(folder, ignore_errors=True)


def _nearest_existing(folder: Path) -> Path:
    return next(one for one in (folder, *folder.parents) if one.exists())


def _lock_if_possible(path: Path, locks: ExitStack) -> None:
    """A file system without locks, or another user's lock file, must not stop a run."""
    try:
        locks.enter_context(FileLock(path, mode=0o666))
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            return
    except NotImplementedError:
        pass
    locks.callback(_remove_lock, path)


def _remove_lock(path: Path) -> None:
    with suppress(OSError):  # Windows keeps it until it is released
        path.unlink()


def _identity(path: Path) -> object:
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    # Some network file systems number no files.
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)


@contextmanager
def writing(name: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise write_error(name, error) from error


def write_error(name: object, error: OSError) -> OutputError:
    if error.errno in _NO_LOCKS:
        return OutputError(
            f"{name}: its file system cannot lock files, or lacks another needed operation "
            f"({error.strerror}). Choose an output on another disk, or have it mounted with flock."
        )
    return OutputError(
        f"{name}: cannot be written ({error.strerror or 'the write was cut short'}). "
        "Check the free space and permissions there, or choose another output."
    )
