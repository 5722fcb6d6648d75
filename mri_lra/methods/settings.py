"""Typed, validated parameters of a method, which the command line can set by name."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from math import isfinite
from numbers import Integral, Real
from typing import Any, Literal, Self, get_args, get_origin, get_type_hints

from mri_lra.errors import OptionError

_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_WANTED = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def setting(default: Any, low: float, high: float) -> Any:
    """Declare a numeric field of a `Settings` class with its inclusive, finite range."""
    if not (isfinite(low) and isfinite(high)):
        raise ValueError("a setting's range must be finite")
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
        for name in sorted(values.keys() - names):
            known = f"Its settings are: {', '.join(names)}." if names else "It takes none."
            raise OptionError(f"This method has no setting {name!r}. {known}")
        try:
            return replace(self, **values)
        except OptionError:
            raise
        except Exception as error:  # a subclass's own check of how its values fit together
            raise OptionError(f"The method refuses these settings: {error}") from error


def describe(settings: Settings) -> list[dict[str, Any]]:
    """Each field's name, type and value, and its range or choices, as JSON values."""
    hints = get_type_hints(type(settings))
    return [
        {
            "name": entry.name,
            "type": "str" if _choices(hints[entry.name]) else hints[entry.name].__name__,
            "default": getattr(settings, entry.name),
            "range": list(entry.metadata.get("range", ())) or None,
            "choices": _choices(hints[entry.name]) or None,
        }
        for entry in fields(settings)
    ]


def _choices(kind: Any) -> list[str]:
    return list(get_args(kind)) if get_origin(kind) is Literal else []


def _convert(name: str, value: Any, kind: Any) -> Any:
    choices = _choices(kind)
    if kind not in _WANTED and {type(choice) for choice in choices} != {str}:
        raise TypeError(f"setting {name} must be an int, float, bool, str or Literal of strings")
    if kind is bool:
        if str(value).lower() in _TRUTH:
            return _TRUTH[str(value).lower()]
    elif kind in (int, float):
        if isinstance(value, str | (Integral if kind is int else Real)):
            with suppress(ValueError, OverflowError):
                if isfinite(number := kind(value)):
                    return number
    elif isinstance(value, str) and (kind is str or value in choices):
        return value
    wanted = "one of: " + ", ".join(choices) if choices else _WANTED[kind]
    raise OptionError(f"{name} is {value!r}. Give {wanted}.")
