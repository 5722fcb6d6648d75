"""QA scans that gave no reading. A gross fault must not pass for a week without a scan."""

from __future__ import annotations

import hashlib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from mri_lra.io.occasion import Occasion, stated
from mri_lra.phantom.lines import same_description, same_setup
from mri_lra.phantom.protocol import scanner_of
from mri_lra.phantom.reading import Reading
from mri_lra.phantom.records import Unmeasured

UNREADABLE = "it cannot be read"
_WITHHELD = "the scan may be a person's"
_SETUP = ("site", "station", "serial", "manufacturer", "model", "coil", "protocol", "settings")


def spoilt(
    name: str, reason: str, header: Reading, known: Sequence[Reading], *, person: bool, repeat: bool
) -> Unmeasured | None:
    """A rejected stack as an unmeasured QA scan; None if nothing marks it as one.

    `person` says that it looks like one, and `repeat` that it repeats a scan that was measured.
    """
    if repeat:
        reason += "; yet it repeats a QA scan, so look at its images"
        return Unmeasured(name=name, reason=reason, header=header)
    alike = [one for one in known if same_setup(one, header)]
    # Many exports have no protocol name. The series description then stands for it.
    named = header.protocol or any(same_description(header, one) for one in alike)
    days = [one.date for one in alike]
    if not (days and header.date and named) or header.date in days:
        return None
    reason += "; yet it has the protocol of a QA scan, so look at its images"
    if not person:
        return Unmeasured(name=name, reason=reason, header=header)
    after = max((day for day in days if day and day < header.date), default=None)
    header = replace(header, date=None, time=None, date_problem=_WITHHELD)
    return Unmeasured(name=name, reason=reason, header=header, after=after, date_withheld=True)


def damaged(
    name: str, number: int | None, description: str, occasion: Occasion, known: Sequence[Reading]
) -> Unmeasured:
    """An unreadable series. It is dated only if it is named like a QA scan."""
    description, scanner = stated(description), (occasion.serial, occasion.station)
    twins = [
        one
        for one in known
        if description
        and (one.serial, one.station) == scanner
        and description in (one.series, one.series.partition(" ")[2])
    ]
    header = Reading(fingerprint="", date_problem=_WITHHELD, station=occasion.station)
    if twins and occasion.day:
        twin = max(twins, key=lambda one: (one.coil.startswith(occasion.coil), one.date or ""))
        identity = f"{occasion.day} {occasion.clock} {scanner} {number} {description}"
        header = Reading(
            fingerprint=hashlib.sha256(identity.encode()).hexdigest()[:20],
            date=occasion.day.isoformat(),
            time=None if occasion.clock is None else occasion.clock.isoformat(),
            series=f"{'' if number is None else number} {description}".strip(),
            **{fact: getattr(twin, fact) for fact in _SETUP},
        )
    return Unmeasured(
        name=name, reason=UNREADABLE, header=header, unreadable=True, date_withheld=not header.date
    )


def with_standing(item: Unmeasured, known: Sequence[Reading], new: Collection[str]) -> Unmeasured:
    """Like an old failure, it stops counting once the history holds a later measurement."""
    day = item.header.date or item.after or ""
    if not day and not item.date_withheld:
        return item  # it has no place in the order, so nothing follows it
    alike = (one for one in known if _same_coil(item.header, one) and one.key not in new)
    return replace(item, current=not any(_follows(one, item, day) for one in alike))


def _follows(reading: Reading, item: Unmeasured, day: str) -> bool:
    if reading.date == item.header.date and same_setup(reading, item.header):
        # On the same day, only a whole pair that is known to be later makes up for it.
        later = reading.time and item.header.time and reading.time > item.header.time
        return bool(later and reading.repeat_series)
    return (reading.date or "") > day


def from_history(
    stored: Sequence[Unmeasured], given: Sequence[Reading], known: Sequence[Reading]
) -> Iterator[Unmeasured]:
    """The stored ones of the coils of `given`, but for the series that have since been used."""
    for item in stored:
        header = item.header
        mended = any(
            _same_coil(header, one)
            and one.date == header.date
            and header.series in _series_used(one, item.unreadable)
            for one in known
        )
        if not mended and any(_same_coil(header, one) for one in given):
            yield with_standing(item, known, ())


def _series_used(reading: Reading, unreadable: bool) -> tuple[str, ...]:
    """A noise scan that arrives ahead of its phantom scan counts as unmeasured at first."""
    return (reading.noise_series, *((reading.series, reading.repeat_series) if unreadable else ()))


def bears_on(item: Unmeasured, reading: Reading) -> bool:
    """Whether the unmeasured scan may be a part of this measurement."""
    if not item.header.fingerprint:  # a file of which nothing is known
        return item.unreadable and reading.date in (None, item.after)
    same_day = not item.date_withheld and item.header.date == reading.date
    return same_day and same_setup(item.header, reading)


def _same_coil(first: Reading, second: Reading) -> bool:
    return (scanner_of(first), first.coil) == (scanner_of(second), second.coil)
