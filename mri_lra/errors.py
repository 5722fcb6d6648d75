"""The exceptions and the warning that the package raises on purpose."""

from typing import Any


class MriLraError(Exception):
    """An expected failure. The message names the file, the cause and the remedy."""


class InputError(MriLraError, ValueError):
    """A file or image cannot be read, or cannot be used for what was asked.

    `records` holds the Record of each stack that was written before the error, if any was.
    """

    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        self.records: list[Any] = []


class OutputError(MriLraError):
    """A result cannot be written. Nothing partial is left behind."""


class OptionError(MriLraError, ValueError):
    """An option has a wrong value, or contradicts another."""


class MriLraWarning(UserWarning):
    """The run went on, but its result deserves a look."""

    @property
    def notice(self) -> Any:
        """The message as a Notice, whose `code` a program can test."""
        return self.args[0]
