"""Turn the history's JSON back into records, trusting nothing: a person may have edited it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import is_dataclass
from datetime import date, time
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from mri_lra.phantom.reading import Reading

_LARGEST = 1e30  # chosen: no figure comes near it, and sums of it do not overflow
_field_types = cache(get_type_hints)

Stored = TypeVar("Stored")


class DamagedRecordError(ValueError):
    """Says which field is wrong."""


def restored(kind: type[Stored], record: object, name: str = "record") -> Stored:
    """Fields that a later release has added are passed over."""
    if not isinstance(record, dict):
        raise DamagedRecordError(f"its {name} is no JSON object")
    types = _field_types(kind)  # type: ignore[arg-type]
    fields = {key: _value(types[key], value, key) for key, value in record.items() if key in types}
    try:
        made = kind(**fields)
    except TypeError:
        raise DamagedRecordError(f"its {name} lacks a field") from None
    if isinstance(made, Reading):
        _check_moment(made)
    return made


def _value(kind: Any, value: Any, name: str) -> Any:
    origin, inner = get_origin(kind), get_args(kind)
    if origin is UnionType:
        if value is None and NoneType in inner:
            return None
        return _value(str if str in inner and isinstance(value, str) else inner[0], value, name)
    if isinstance(kind, type) and is_dataclass(kind):
        return restored(kind, value, name)
    if origin is tuple and isinstance(value, list):
        return tuple(_value(inner[0], one, name) for one in value)
    if origin is Mapping and isinstance(value, dict):
        return {key: _value(inner[1], one, name) for key, one in value.items()}
    if kind in (int, float) and type(value) in (int, kind) and abs(value) < _LARGEST:
        return value
    if kind in (str, bool) and type(value) is kind:
        return value
    raise DamagedRecordError(f"its {name} is {value!r:.40}")


def _check_moment(reading: Reading) -> None:
    """Dates are sorted as text, so only one spelling will do."""
    try:
        if (
            reading.date is not None
            and date.fromisoformat(reading.date).isoformat() != reading.date
        ):
            raise ValueError
    except ValueError:
        raise DamagedRecordError(f"its date is {reading.date!r:.40}, not like 2026-03-02") from None
    try:
        if reading.time and (time.fromisoformat(reading.time).tzinfo or not reading.when):
            raise ValueError
    except ValueError:
        raise DamagedRecordError(f"its time is {reading.time!r:.40}, not like 07:30:00") from None
