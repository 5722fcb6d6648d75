"""What all results share: JSON values through ``summary()``, and findings in plain words."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from mri_lra.core.notice import Notice
from mri_lra.core.outcome import Outcome


@dataclass(frozen=True, kw_only=True)
class Result:
    def summary(self) -> dict[str, Any]:
        """This result as JSON values."""
        return {
            item.name: as_json(getattr(self, item.name)) for item in fields(self) if item.compare
        }


def as_json(value: Any) -> Any:
    if isinstance(value, Result | Outcome):
        return value.summary()
    if isinstance(value, Mapping):
        return {key: as_json(item) for key, item in value.items()}
    return [as_json(item) for item in value] if isinstance(value, tuple | list) else value


@dataclass(frozen=True, kw_only=True)
class Finding(Result):
    """One conclusion in plain words. Scripts should test `code`; the wording may change.

    `level` is ``"ok"``, ``"note"`` or ``"warning"``, and `notice` has the remedy on its own.
    It is `about` the ``"denoising"`` or the ``"snr"``. If it bears only on SNR methods that did not
    give the headline, they are in `beside`.
    """

    level: str
    code: str
    text: str
    notice: Notice = field(repr=False, compare=False)
    about: str = "denoising"
    beside: tuple[str, ...] = ()

    @classmethod
    def of(cls, notice: Notice, about: str = "denoising", beside: tuple[str, ...] = ()) -> Finding:
        level, text = notice.severity.value, str(notice)
        return cls(
            level=level, code=notice.code, text=text, notice=notice, about=about, beside=beside
        )
