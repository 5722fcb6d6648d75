"""The time stamps of a frame. Only their differences ever leave the reader."""

from __future__ import annotations

import re
from typing import NamedTuple

from mri_lra.io.dicom import ge, vendors
from mri_lra.io.dicom.attributes import Attributes

DAY_SECONDS = 86400
_TIME = re.compile(r"(?:\d{8})?(\d\d):?(\d\d):?(\d\d(?:\.\d+)?)(?:[+-]\d{4})?")


class Clocks(NamedTuple):
    """Seconds by the sequence's own timer, which anonymisers leave alone, and since midnight."""

    timer: float | None
    wall: float | None


def read_clocks(attributes: Attributes) -> Clocks:
    timer = attributes.number(vendors.XA_TIME_AFTER_START, vendors.PHILIPS_DYNAMIC_TIME)
    if timer is None and ge.is_epi(attributes):
        trigger = attributes.number("TriggerTime")
        timer = attributes.number(vendors.GE_TIMER) if trigger is None else trigger / 1000
    return Clocks(timer, time_of_day(attributes))


def time_of_day(attributes: Attributes, *keywords: str) -> float | None:
    keywords = keywords or ("FrameAcquisitionDateTime", "AcquisitionTime", "AcquisitionDateTime")
    if not (found := _TIME.fullmatch(attributes.text(*keywords))):
        return None
    return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3])
