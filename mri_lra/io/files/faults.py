"""Turn whatever a parser raises on a bad file into one clear error."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from mri_lra.core.notice import Notice
from mri_lra.errors import InputError, MriLraError

QUIET = ContextVar("quiet", default=False)


class _MatchWhileQuiet(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return QUIET.get()


class _QuietWarning(Warning, metaclass=_MatchWhileQuiet):
    """In a filter, this matches every warning of a quiet thread and none of any other thread."""


@contextmanager
def quietly() -> Iterator[None]:
    """Ignore the warnings of this thread alone.

    ``warnings.catch_warnings`` swaps the filters of the whole process, and threads that overlap
    restore each other's. This adds one entry, and takes one away again.
    """
    filters: Any = warnings.filters
    entry, token = ("ignore", None, _QuietWarning, None, 0), QUIET.set(True)
    filters.insert(0, entry)
    try:
        yield
    finally:
        QUIET.reset(token)
        with suppress(ValueError):  # someone has reset the filters
            filters.remove(entry)


def unusable(name: object, cause: str, remedy: str, code: str = "unusable") -> InputError:
    """An error whose file a report can leave out."""
    return InputError(Notice.error(code, name, cause, remedy))


def damaged(name: object, cause: str) -> InputError:
    return unusable(name, f"{cause}.", "Copy or export it again.", "damaged")


@contextmanager
def parsing(name: object, what: str) -> Iterator[None]:
    """Parse `what` in the file `name`.

    Parsers raise almost anything on damaged input, and their errors and warnings quote header
    values, which may identify a patient. So neither is passed on as text.
    """
    try:
        with quietly():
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
