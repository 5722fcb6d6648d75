"""Read a site's limits from TOML. Whatever is not understood is an error, never ignored."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from datetime import date, datetime, time
from math import inf, isfinite
from pathlib import Path
from typing import Any, NoReturn

from mri_lra.core.notice import spelled
from mri_lra.errors import InputError
from mri_lra.io.files.text import read_toml
from mri_lra.phantom.limits import SELECTORS, Limits, Rule, Scope, Service
from mri_lra.phantom.measures import MEASURES, Measure

LIMITS_VERSION = 1

_SPELLINGS = {"center_frequency": "centre_frequency", "min": "minimum", "max": "maximum"}
_LARGEST = 1e15  # chosen: no figure comes near it, and sums of it do not overflow
_RULE_KEYS = (*Measure, "baseline_count")
# Three decimals could as well be a thousands separator.
_NUMBER = re.compile(r"(\d+(?:\.\d{1,2}|\.\d{4,})?)\s*%?")


def read_limits(path: Path) -> Limits:
    return _Parser(path).limits(read_toml(path))


class _Parser:
    def __init__(self, path: Path) -> None:
        self._path = path

    def limits(self, content: dict[str, Any]) -> Limits:
        if not content:
            self._refuse("it sets nothing", f"Write limits in it, or leave {spelled('limits')} out")
        top = self._table(content, "the top level", (*_RULE_KEYS, "version", "rule", "service"))
        if top.get("version", LIMITS_VERSION) not in (LIMITS_VERSION, str(LIMITS_VERSION)):
            self._refuse(f"version {top['version']!r} is not known", "Upgrade mri-lra")
        rules = [self._rule(top, Scope())]
        for label, table in self._tables(top, "rule", (*_RULE_KEYS, *SELECTORS, "from")):
            rules.append(self._rule(table, self._scope(table, label, "from")))
        services = []
        for label, table in self._tables(top, "service", (*SELECTORS, "date", "note")):
            if "date" not in table:
                self._refuse(f"{label} has no date", "Add one, as in date = 2026-03-02")
            note = self._text(table["note"], f"note of {label}") if table.get("note") else ""
            services.append(Service(scope=self._scope(table, label, "date"), note=note))
        return Limits(rules=tuple(rules), services=tuple(services))

    def _refuse(self, cause: str, remedy: str) -> NoReturn:
        raise InputError(f"{self._path}: {cause}. {remedy}.")

    def _table(self, table: Any, where: str, known: Collection[str]) -> dict[str, Any]:
        """The table under the usual spelling of its keys."""
        if not isinstance(table, dict):
            self._refuse(f"{where} must be a table", f"Give it keys out of: {', '.join(known)}")
        found: dict[str, Any] = {}
        for written, value in table.items():
            key = re.sub(r"[\s-]+", "_", written.strip().lower())
            key = _SPELLINGS.get(key, key)
            if key not in known:
                close = difflib.get_close_matches(key, [str(name) for name in known], 1)
                hint = f"Write {close[0]}" if close else f"Choose from: {', '.join(known)}"
                self._refuse(f"{written!r} is not a key of {where}", hint)
            if key in found:
                self._refuse(f"{where} gives {key} twice", "Remove one")
            found[key] = value
        return found

    def _tables(
        self, top: Mapping[str, Any], name: str, known: Collection[str]
    ) -> Iterator[tuple[str, dict[str, Any]]]:
        tables = top.get(name, [])
        for number, table in enumerate(tables if isinstance(tables, list) else [tables], 1):
            yield f"{name} {number}", self._table(table, f"{name} {number}", known)

    def _rule(self, table: Mapping[str, Any], scope: Scope) -> Rule:
        changes, place = {}, f" of {scope.label}" if scope.label else ""
        for measure in (measure for measure in Measure if measure in table):
            ranges = MEASURES[measure].settable
            values = {
                key: self._number(value, f"{measure}.{key}{place}", ranges[key])
                for key, value in self._table(table[measure], f"{measure}{place}", ranges).items()
            }
            for low, high in (
                ("minimum", "maximum"),
                ("warn", "fail"),
                ("warn_maximum", "maximum"),
            ):
                if (values.get(low) or 0) > (values.get(high) or inf):
                    self._refuse(f"{measure}.{low}{place} is above its {high}", "Swap them")
            usual = MEASURES[measure].usual.fail
            if usual and "fail" not in values and (values.get("warn") or 0) > usual:
                cause = f"{measure}.warn{place} is above the usual fail of {usual:g}"
                self._refuse(cause, "Give fail beside it")
            changes[measure] = values
        count = None
        if "baseline_count" in table:
            count = self._number(table["baseline_count"], f"baseline_count{place}", (1, 1000))
            if count is None or not count.is_integer():
                self._refuse(f"baseline_count{place} is not a whole number", "Give one, such as 8")
        return Rule(scope=scope, changes=changes, baseline_count=int(count) if count else None)

    def _number(self, value: Any, where: str, allowed: tuple[float, float]) -> float | None:
        if value is False:
            return None
        if isinstance(value, str) and (found := _NUMBER.fullmatch(value.strip())):
            if "%" in value and allowed[1] != 100:
                self._refuse(f"{where} is {value!r}, but it is no percentage", "Give a number")
            value = float(found[1])
        if isinstance(value, int | float) and _LARGEST < abs(value) != inf:
            self._refuse(
                f"{where} is too large", "Give a number such as 87.5, or false for no limit"
            )
        if isinstance(value, bool) or not isinstance(value, int | float) or not isfinite(value):
            self._refuse(
                f"{where} is {value!r}", "Give a number such as 87.5, or false for no limit"
            )
        low, high = allowed
        if not low <= value <= high:
            span = f"{low:g} or more" if high == inf else f"from {low:g} to {high:g}"
            unit = "; percentages are written as 5, not 0.05" if high == 100 else ""
            self._refuse(f"{where} is {value:g}", f"Give {span}, or false for no limit{unit}")
        return float(value)

    def _text(self, value: Any, where: str) -> str:
        if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
            self._refuse(f"the {where} is {value!r}", 'Give text in "quotes"')
        return " ".join(str(value).split())

    def _scope(self, table: Mapping[str, Any], label: str, date_key: str) -> Scope:
        patterns = {k: self._text(table[k], f"{k} of {label}") for k in SELECTORS if k in table}
        since = self._moment(table[date_key], label) if date_key in table else None
        return Scope(label=label, patterns=patterns, since=since)

    def _moment(self, value: Any, label: str) -> datetime:
        if isinstance(value, str | int):
            with suppress(ValueError):
                value = datetime.fromisoformat(str(value).strip())
        if isinstance(value, datetime):
            return value.replace(tzinfo=None)  # headers give the scanner's local time
        if not isinstance(value, date):
            self._refuse(f"the date of {label} is {value!r}", "Write it as 2026-03-02")
        return datetime.combine(value, time())
