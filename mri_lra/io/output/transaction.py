"""Safe output: files appear whole or not at all, and never in place of an input."""

from __future__ import annotations

import logging
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mri_lra.core.signals import cleaning_up_first, uninterrupted
from mri_lra.errors import OutputError
from mri_lra.io.files.incomplete import STAGING_PREFIX
from mri_lra.io.output.publishing import publish

_LOG = logging.getLogger("mri_lra")
_DEEPEST_PATH = 256  # chosen: deeper than any input is read, and far short of the stack's limit


class Output:
    """The rules for what a run may write.

    Call `check` before the long computation, and write inside `files` or `file`::

        output = Output(inputs=[scan_path], force=force)
        output.check([report_path])
        with output.file(report_path) as temporary:
            temporary.write_text(html)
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
                f"{path}: it already exists. Use --force to replace it, or choose another output."
            )
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        if not folder.is_dir():
            raise OutputError(f"{path}: {folder} is not a folder. Choose another output.")
        if not os.access(folder, os.W_OK | os.X_OK):
            raise OutputError(f"{path}: no permission to write in {folder}. Choose another output.")

    @contextmanager
    def files(self) -> Iterator[Staging]:
        """Write a set of files that appear together when the block ends without an exception."""
        staging = Staging()
        with cleaning_up_first():
            try:
                with writing(staging):
                    yield staging
                    self.check(staging.finals())
                    staging.publish()
            finally:
                with uninterrupted():
                    staging.discard()

    @contextmanager
    def file(self, path: str | os.PathLike[str]) -> Iterator[Path]:
        """Yield a temporary path with the same name, which becomes `path` when the block ends."""
        self.check([path])
        with self.files() as staging:
            yield staging.path(Path(path))


class Staging:
    """Hidden folders near the final files, on the same file system, so that moves are atomic."""

    def __init__(self) -> None:
        self._hidden: dict[Path, Path] = {}  # by the existing folder that each lies in
        self._staged: dict[Path, Path] = {}  # by final folder
        self._retired: list[Path] = []
        self._latest = Path()

    def __str__(self) -> str:
        return str(self._latest)

    def path(self, final: Path) -> Path:
        """Where to write `final`. Companions that a writer puts beside it are published too."""
        self._latest = final
        if final.parent not in self._staged:
            real = Path(os.path.realpath(final.parent))
            existing = next(folder for folder in (real, *real.parents) if folder.exists())
            if existing not in self._hidden:
                with uninterrupted():
                    made = tempfile.mkdtemp(prefix=STAGING_PREFIX, dir=existing)
                    self._hidden[existing] = Path(made)
            self._staged[final.parent] = self._hidden[existing] / real.relative_to(existing)
            self._staged[final.parent].mkdir(parents=True, exist_ok=True)
        return self._staged[final.parent] / final.name

    def retire(self, paths: Iterable[Path]) -> None:
        """Remove these files in the step that publishes the new ones."""
        if present := [path for path in paths if os.path.lexists(path)]:
            more = f" and {len(present) - 1} more" if present[1:] else ""
            _LOG.info("Removing the rest of the earlier output: %s%s", present[0], more)
        for path in present:
            self.path(path)
            self._retired.append(Path(os.path.realpath(path.parent), path.name))

    def finals(self) -> list[Path]:
        folders = {staged: final for final, staged in self._staged.items()}
        return [
            final / entry.name
            for staged, final in folders.items()
            for entry in sorted(staged.iterdir())
            if not entry.is_dir()
        ]

    def publish(self) -> None:
        if self.finals():
            publish({hidden: home for home, hidden in self._hidden.items()}, self._retired)

    def discard(self) -> None:
        for folder in self._hidden.values():
            shutil.rmtree(folder, ignore_errors=True)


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
        raise OutputError(
            f"{name}: cannot be written ({error.strerror or 'the write was cut short'}). "
            "Check the free space and permissions there, or choose another output."
        ) from error
