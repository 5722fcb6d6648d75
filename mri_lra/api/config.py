"""A study's settings, fixed once in the ``[denoise]`` table of a TOML file."""

from __future__ import annotations

import difflib
import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from mri_lra.errors import OptionError
from mri_lra.io import StrPath
from mri_lra.io.files.text import read_toml
from mri_lra.options import OPTIONS, Option

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_TABLE = "denoise"
_SWITCH = Option(False, "", bool)
# Beside the options, the keywords that hold for a whole study rather than for one scan.
_KEYS = {
    **OPTIONS,
    **dict.fromkeys(("keep_dtype", "check", "reports", "noise_maps"), _SWITCH),
    "series": Option(None, "", list),
}


def configurable(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Fill in the keywords that a call leaves out, from the file in its keyword ``config``."""
    parameters = inspect.signature(function).parameters
    accepted = {*parameters, *(OPTIONS if "options" in parameters else ())}

    @functools.wraps(function)
    def configured(*args: Any, **given: Any) -> Result:
        return function(*args, **with_config(given.pop("config", None), accepted, given))

    return configured


def with_config(
    path: StrPath | None, accepted: Collection[str], given: Mapping[str, Any]
) -> dict[str, Any]:
    """`given`, over those of the file's keys that are `accepted`."""
    fixed = {} if path is None else read_config(Path(path))
    return overridden({name: value for name, value in fixed.items() if name in accepted}, given)


def overridden(fixed: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """`given` over `fixed`. A method's settings are overridden one by one."""
    keywords = {**fixed, **given}
    if "set" in fixed and given.get("set"):
        pairs = (*fixed["set"].items(), *given["set"].items())
        keywords["set"] = {name.replace("-", "_"): value for name, value in pairs}
    return keywords


def read_config(path: Path) -> dict[str, Any]:
    content = read_toml(path)
    for name, value in content.items():
        if name != _TABLE or not isinstance(value, dict):
            raise OptionError(
                f"{path}: {name!r} is not the table [{_TABLE}]. Put every key under that heading."
            )
    if _TABLE not in content:
        raise OptionError(f"{path}: it has no table [{_TABLE}]. Put the keys under that heading.")
    try:
        return checked_keywords(content[_TABLE], path.parent)
    except OptionError as error:
        raise OptionError(f"{path}: {error}") from None


def checked_keywords(table: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The values as their keywords take them. A file's path starts at `folder`."""
    return {name: _checked(name, value, folder) for name, value in table.items()}


def require_key(name: str, keys: Collection[str], table: str) -> None:
    if name not in keys:
        near = difflib.get_close_matches(name.lower(), keys, 1)
        remedy = f"Did you mean {near[0]}?" if near else f"The keys are: {', '.join(keys)}."
        raise OptionError(f"{name!r} is no key of {table}. {remedy}")


def _checked(name: str, value: Any, folder: Path) -> Any:
    require_key(name, _KEYS, f"[{_TABLE}]")
    option = _KEYS[name]
    types: dict[type, Any] = {dict: dict, list: list | str | int, bool: bool | str | int, str: str}
    fits = isinstance(value, types.get(option.kind, int | float | str))
    if not fits or (isinstance(value, bool) and option.kind is not bool):
        form = {dict: "a table", str: "text in quotes", bool: "true or false"}
        raise OptionError(f"{name} is {value!r}. Give {form.get(option.kind, 'a number')}.")
    if not option.is_plain(value) and value and (folder / value).exists():
        return folder / value
    return option.checked(name, value)
