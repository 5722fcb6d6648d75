"""Hand notices to a Python caller. Only the public functions do this."""

from __future__ import annotations

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mri_lra.core.notice import Notice, Severity
from mri_lra.errors import MriLraWarning

_LOG = logging.getLogger("mri_lra")
_HELD: ContextVar[list[Notice] | None] = ContextVar("held", default=None)


def announce(*notices: Notice, subject: object = "") -> None:
    """Issue each warning as an MriLraWarning at the caller's own line, and log the rest."""
    for notice in (one.about(subject) if subject else one for one in notices):
        if (held := _HELD.get()) is not None:
            held.append(notice)
        elif notice.severity is Severity.WARNING:
            warnings.warn(MriLraWarning(notice), stacklevel=_caller_depth())
        else:
            _LOG.info("%s", notice)


@contextmanager
def holding() -> Iterator[list[Notice]]:
    """Gather what this thread would announce, so that a worker can send it back to the caller."""
    held: list[Notice] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def _caller_depth() -> int:
    frame, depth = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "mri_lra":
        frame, depth = frame.f_back, depth + 1
    return depth
