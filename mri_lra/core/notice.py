"""The one way in which any layer tells its user something."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import StrEnum
from typing import Any, Self

_AS_FLAGS = ContextVar("as_flags", default=False)
_FLAG_NAMES = {"rois": "roi"}


class Severity(StrEnum):
    """From the most urgent on. An error ends the work, and a warning deserves a look."""

    ERROR = "error"
    WARNING = "warning"
    OK = "ok"
    NOTE = "note"


class Notice(str):
    """A message with a code to branch on. As a string, it is the whole message.

    Attributes
    ----------
    code, severity
        What it is about, and how much it matters. Codes stay; the wording may change.
    text, remedy
        What was found, and what to do about it, if anything.
    subject
        The file or stack that the message begins with, if any. A report leaves it out, since a
        path may name a patient.
    headline
        A few words for a list of many notices.
    """

    code: str
    severity: Severity
    text: str
    remedy: str
    subject: str
    headline: str

    def __new__(
        cls,
        code: str,
        severity: Severity,
        text: str,
        remedy: str = "",
        subject: object = "",
        headline: str = "",
    ) -> Self:
        message = f"{text}{' ' if text.endswith('.') else '; '}{remedy}" if remedy else text
        notice = super().__new__(cls, f"{subject}: {message}" if subject else message)
        notice.code, notice.severity, notice.text, notice.remedy = code, severity, text, remedy
        notice.subject, notice.headline = str(subject), headline or text.rstrip(".")
        return notice

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.code, self.severity, self.text, self.remedy, self.subject, self.headline

    @classmethod
    def error(cls, code: str, subject: object, text: str, remedy: str) -> Self:
        return cls(code, Severity.ERROR, text, remedy, subject)

    @classmethod
    def warning(cls, code: str, text: str, remedy: str = "", headline: str = "") -> Self:
        return cls(code, Severity.WARNING, text, remedy, headline=headline)

    @classmethod
    def ok(cls, code: str, text: str) -> Self:
        return cls(code, Severity.OK, text)

    @classmethod
    def note(cls, code: str, text: str, remedy: str = "") -> Self:
        return cls(code, Severity.NOTE, text, remedy)

    @classmethod
    def of(cls, message: object, severity: Severity = Severity.WARNING) -> Notice:
        """A notice as it is, an exception's own, or one for plain text, as from a stored file."""
        if isinstance(message, Exception) and len(message.args) == 1:
            return cls.of(message.args[0], Severity.ERROR)
        return message if isinstance(message, Notice) else cls("other", severity, str(message))

    def about(self, subject: object) -> Notice:
        return Notice(self.code, self.severity, self.text, self.remedy, subject, self.headline)

    def summary(self) -> dict[str, str]:
        """As JSON values."""
        return {name: str(getattr(self, name)) for name in ("code", "severity", "text", "remedy")}


def keep_as_view(result: Any, name: str, severity: Severity = Severity.WARNING) -> None:
    """Make the field `name` of a frozen dataclass a view of its `notices`, in plain strings.

    The field may be given notices or text. Text that `notices` already holds keeps its code.
    """
    known = {str(notice): notice for notice in result.notices}
    given = getattr(result, name)
    notices = (
        m if isinstance(m, Notice) else known.get(m) or Notice.of(m, severity) for m in given
    )
    object.__setattr__(result, "notices", tuple(notices))
    object.__setattr__(result, name, tuple(map(str, given)))


def spelled(keyword: str, value: str | bool | None = None) -> str:
    """An option as the caller would write it: ``--mode slice``, or ``mode='slice'`` in Python."""
    if not _AS_FLAGS.get():
        return f"{keyword}={'' if value is None else repr(value)}"
    name = _FLAG_NAMES.get(keyword, keyword).replace("_", "-")
    return f"--{name} {value}" if isinstance(value, str) else f"--{'no-' * (value is False)}{name}"


def spells_flags() -> bool:
    return _AS_FLAGS.get()


@contextmanager
def spelling_flags(wanted: bool = True) -> Iterator[None]:
    """Within the block, this thread's messages name the command's flags."""
    token = _AS_FLAGS.set(wanted)
    try:
        yield
    finally:
        _AS_FLAGS.reset(token)
