"""Typed, validated parameters of a method, which the command line can set by name."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any, Literal, Self, get_args, get_origin, get_type_hints

from mri_lra.errors import OptionError

_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def setting(default: Any, low: float, high: float) -> Any:
    """Declare a numeric field of a `Settings` class with its inclusive range."""
    return field(default=default, metadata={"range": (low, high)})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Base of a frozen dataclass whose fields are int, float, bool, str or a Literal of strings.

    Values are checked on construction, and text is converted to the field's type.
    """

    def __post_init__(self) -> None:
        hints = get_type_hints(type(self))
        for entry in fields(self):
            value = _convert(entry.name, getattr(self, entry.name), hints[entry.name])
            low, high = entry.metadata.get("range", (None, None))
            if low is not None and not low <= value <= high:
                raise OptionError(f"{entry.name} is {value}. Give a value from {low} to {high}.")
            object.__setattr__(self, entry.name, value)

    def updated(self, changes: Mapping[str, object]) -> Self:
        """A copy with some values changed."""
        names = [entry.name for entry in fields(self)]
        values: dict[str, Any] = {name.replace("-", "_"): changes[name] for name in changes}
        for name in values.keys() - names:
            known = f"Its settings are: {', '.join(names)}." if names else "It takes none."
            raise OptionError(f"This method has no setting {name!r}. {known}")
        return replace(self, **values)


def _convert(name: str, value: Any, kind: Any) -> Any:
    if get_origin(kind) is Literal:
        if value in get_args(kind):
            return value
        wanted = "one of: " + ", ".join(get_args(kind))
    elif kind is bool:
        if str(value).lower() in _TRUTH:
            return _TRUTH[str(value).lower()]
        wanted = "true or false"
    elif kind in (int, float):
        try:
            if isinstance(value, str | (Integral if kind is int else Real)):
                return kind(value)
        except ValueError:
            pass
        wanted = "a whole number" if kind is int else "a number"
    else:
        return value
    raise OptionError(f"{name} is {value!r}. Give {wanted}.")
