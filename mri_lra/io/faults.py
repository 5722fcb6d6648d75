"""Turn whatever a parser raises on a bad file into one clear error."""

from __future__ import annotations

import os
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from mri_lra.errors import InputError, MriLraError

_STDERR_LOCK = threading.RLock()


def damaged(name: object, cause: str) -> InputError:
    return InputError(f"{name}: {cause}. Copy or export it again.")


@contextmanager
def parsing(name: object, what: str) -> Iterator[None]:
    """Parse `what` in the file `name`.

    Parsers raise almost anything on damaged input, and their errors and warnings quote header
    values, which may identify a patient. So neither is passed on as text.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (MriLraError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, PermissionError | FileNotFoundError | IsADirectoryError):
            raise InputError(
                f"{error.filename or name}: cannot be read ({error.strerror or 'not found'}). "
                "Check the path and its permissions."
            ) from error
        raise damaged(name, f"{what} is damaged or cut short") from error


@contextmanager
def silenced(*failures: bytes) -> Iterator[None]:
    """Hide what a C library prints to stderr, and raise if that holds one of `failures`.

    SimpleITK's decoders report some damage only by printing, and then return wrong voxels.
    """
    with _STDERR_LOCK, tempfile.TemporaryFile() as capture:
        stderr = os.dup(2)
        os.dup2(capture.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)
        capture.seek(0)
        printed = capture.read().lower()
    if any(failure in printed for failure in failures):
        raise RuntimeError(printed.decode(errors="replace"))
