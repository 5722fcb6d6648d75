"""The time stamps of a frame. Only their differences ever leave the reader."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mri_lra.io.dicom import ge, vendors
from mri_lra.io.dicom.attributes import Attributes

DAY_SECONDS = 86400
_TIME = re.compile(r"(?:\d{8})?(\d\d):?(\d\d):?(\d\d(?:\.\d+)?)(?:[+-]\d{4})?")


class Clocks(NamedTuple):
    """Seconds by the sequence's own timer, which anonymisers leave alone, and since midnight.

    `trigger` is the seconds since the heartbeat.
    """

    timer: float | None
    wall: float | None
    trigger: float | None = None


def read_clocks(attributes: Attributes) -> Clocks:
    timer = attributes.number(vendors.XA_TIME_AFTER_START, vendors.PHILIPS_DYNAMIC_TIME)
    delay = attributes.number("TriggerTime", "NominalCardiacTriggerDelayTime")
    trigger = None if delay is None else delay / 1000
    if timer is None and ge.is_epi(attributes):  # GE's EPI keeps its timer there
        timer, trigger = attributes.number(vendors.GE_TIMER) if trigger is None else trigger, None
    return Clocks(timer, time_of_day(attributes), trigger)


def elapsed(stamps: Sequence[float | None]) -> NDArray[np.float64]:
    """Seconds since the earliest stamp, also across midnight. Empty if one is missing."""
    if not stamps or None in stamps:
        return np.empty(0)
    times = np.array(stamps, float)
    times = (times - times[0] + DAY_SECONDS / 2) % DAY_SECONDS
    return times - times.min()


def time_of_day(attributes: Attributes, *keywords: str) -> float | None:
    keywords = keywords or ("FrameAcquisitionDateTime", "AcquisitionTime", "AcquisitionDateTime")
    if not (found := _TIME.fullmatch(attributes.text(*keywords))):
        return None
    return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3])
