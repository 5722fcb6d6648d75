"""When, where and with which coil a scan was made. Only phantom QA reads this.

Dates and scanner identity are kept out of ``Scan.acquisition``, so that no other output holds
them. No patient field is ever read.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import date, time
from enum import StrEnum
from math import isfinite
from typing import Any

from mri_lra.core.formatting import without_controls

# Anonymisers write years such as 1, 1900 and 1970, from before there were MR scanners, or 9999.
_YEARS = range(1980, 2100)
_NO_DATE = "the header has no date"
_DATE = re.compile(r"(\d{4})[-./]?(\d\d)[-./]?(\d\d)")
_TIME = re.compile(r"(\d\d?):(\d\d?)(?::(\d\d?))?|(\d\d)(\d\d)(\d\d)?")
_PLACEHOLDER = re.compile(
    r"anon(ymi[sz]ed|ymous)?|de-?identified|removed|redacted|unknown|none|n/a|x+|0+", re.IGNORECASE
)


class GainUnit(StrEnum):
    """Siemens states a reference voltage, and GE a gain in tenths of a decibel."""

    VOLT = "V"
    TENTH_DECIBEL = "0.1 dB"


@dataclass(frozen=True, kw_only=True)
class Occasion:
    """Text is empty where the header has none, or only an anonymiser's placeholder.

    Attributes
    ----------
    day, clock
        The scanner's local date and time of acquisition.
    date_problem
        Why there is no `day`, or why it may not be the true one.
    elements
        The coil elements that were switched on, in the vendor's notation.
    study, series
        The UIDs, which only serve to find the scans that belong together.
    """

    day: date | None = None
    clock: time | None = None
    date_problem: str = _NO_DATE
    site: str = ""
    station: str = ""
    serial: str = ""
    coil: str = ""
    elements: str = ""
    study: str = ""
    series: str = ""
    transmit_gain: float | None = None
    gain_unit: GainUnit | None = None


def stated(text: object) -> str:
    """One line of header text, or nothing if it is a placeholder."""
    line = " ".join(str(text if text is not None else "").encode(errors="replace").decode().split())
    line = without_controls(line)
    return "" if _PLACEHOLDER.fullmatch(line) else line


def dated(candidates: Iterable[tuple[str, str]], if_absent: str = _NO_DATE) -> Occasion:
    """An Occasion that holds only the first usable date and its time, or why there is none."""
    problem, lone_clock = if_absent, None
    for day_text, clock_text in candidates:
        clock = _clock(clock_text)
        if not day_text:
            lone_clock = lone_clock or clock
            continue
        day = _day(day_text)
        new_year = day and (day.month, day.day) == (1, 1) and clock == time()
        if day and day.year in _YEARS and not new_year:
            return Occasion(day=day, clock=clock, date_problem="")
        problem = "the date in the header is anonymised" if day else "the header's date is invalid"
    return Occasion(clock=lone_clock, date_problem=problem)


def split_stamp(stamp: str) -> tuple[str, str]:
    """The date and the time in a DICOM or ISO date-time."""
    found = _DATE.match(stamp)
    return (found[0], stamp[found.end() :].lstrip("T ")) if found else (stamp, "")


def _day(text: str) -> date | None:
    found = _DATE.match(text)
    try:
        return date(*map(int, found.groups())) if found else None
    except ValueError:
        return None


def _clock(text: str) -> time | None:
    if not (found := _TIME.match(text)):
        return None
    hour, minute, second, *_ = [*(int(part) for part in found.groups() if part), 0]
    return time(hour, minute, min(second, 59)) if hour < 24 and minute < 60 else None


def sidecar_occasion(keys: Mapping[str, Any]) -> Occasion:
    """From the keys that dcm2niix writes. It leaves the date out unless run with ``-ba n``."""

    def text(*names: str) -> str:
        return next(filter(None, (stated(keys.get(name)) for name in names)), "")

    when = dated(
        [
            split_stamp(text("AcquisitionDateTime")),
            *((text(f"{of}Date"), text(f"{of}Time")) for of in ("Acquisition", "Series", "Study")),
        ],
        if_absent="no JSON sidecar gives a date (dcm2niix writes it with -ba n)",
    )
    volts = keys.get("TxRefAmp")
    gain = float(volts) if isinstance(volts, int | float) and isfinite(volts) else 0
    return replace(
        when,
        site=text("InstitutionName"),
        station=text("StationName"),
        serial=text("DeviceSerialNumber"),
        coil=text("ReceiveCoilName"),
        elements=text("ReceiveCoilActiveElements", "CoilString"),
        study=text("StudyInstanceUID"),
        series=text("SeriesInstanceUID"),
        transmit_gain=gain if gain > 0 else None,
        gain_unit=GainUnit.VOLT if gain > 0 else None,
    )
