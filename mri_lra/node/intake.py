"""Put each image that arrives into the spool, and decide what it means for its series."""

from __future__ import annotations

import filecmp
import hashlib
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from mri_lra.core.outcome import Reason
from mri_lra.io.dicom.received import Received
from mri_lra.io.dicom.runs import run_key
from mri_lra.node.journal import AFRESH, AT_ONCE, Entry, Journal, State
from mri_lra.node.spool import Spool

_IMAGE_KEY_BYTES = 7  # derived: it fits SQLite's integers, and need only be unique in its series
_BROKEN_OFF = 0  # the key of whatever image a sender had yet to send
_CAME_AGAIN = "It came again with other content, which was not sent on."


@dataclass(frozen=True)
class Arrival:
    """An image by its keys. `entry` is what the journal would say of it if it were the first."""

    entry: Entry
    uid: int
    is_own_output: bool

    @classmethod
    def of(cls, received: Received, sop_uid: str, sender: str, transfer: str) -> Arrival:
        """Objects that name no series are kept together by `transfer`, their association's name."""
        instance = received.instance
        run = run_key(instance)
        series = instance.series_uid or (transfer, instance.series_number)
        entry = Entry(
            source=_digest(run or (instance.study_uid, series)),
            study=_digest(instance.study_uid or series),
            # A header may hold any number, and the journal only those of 32 bits.
            number=instance.series_number and max(-(2**31), min(instance.series_number, 2**31 - 1)),
            is_run=run is not None,
            description=received.description,
            protocol=received.protocol,
            station=received.station,
            body_part=received.body_part,
            sender=sender,
        )
        uid = int(_digest((sop_uid, received.counters))[: 2 * _IMAGE_KEY_BYTES], 16)
        return cls(entry, uid, instance.written_here or bool(instance.history))


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode(errors="replace")).hexdigest()[:32]


def image_name(uid: int) -> str:
    return f"{uid:0{2 * _IMAGE_KEY_BYTES}x}.dcm"


class Intake:
    def __init__(self, spool: Spool, journal: Journal) -> None:
        self._spool, self._journal = spool, journal

    def store(self, arrival: Arrival, content: Sequence[bytes | memoryview]) -> None:
        """When this returns, the image and its record are on the disk."""
        if arrival.is_own_output:
            with self._journal.transaction():
                self._ignore(arrival)
            return
        with self._spool.staged(content) as staged, self._journal.transaction():
            source = arrival.entry.source
            entry, path = self._journal.latest(source), self._spool.images / source
            path /= image_name(arrival.uid)
            mark = "FROM images WHERE source = ? AND uid = ?"
            was_broken_off = self._journal.query(f"SELECT 1 {mark}", source, _BROKEN_OFF)
            self._journal.query(f"DELETE {mark}", source, _BROKEN_OFF)
            if entry and self._is_known(arrival):
                self._take_again(entry, staged, path, bool(was_broken_off))
                return
            self._spool.keep(staged, path)
            images = self._count(arrival) + 1
            if entry is None or _has_left(entry):
                number = self._begin(replace(arrival.entry, images=images), entry)
            else:
                number = entry.id
                self._reopen(entry, images=images)
            self._remember(arrival, number)

    def expect(self, arrival: Arrival) -> None:
        """Note an image that was cut off or refused, so that its series does not pass for whole."""
        with self._journal.transaction():
            if not (arrival.is_own_output or self._is_known(arrival)):
                self._remember(arrival, None)
                entry = self._journal.latest(arrival.entry.source)
                if entry and not _has_left(entry):
                    self._reopen(entry)

    def expect_more(self, last: Arrival, stored_at: float) -> None:
        """A sender went without a goodbye. Its series is in doubt until it is heard of again."""
        entry = self._journal.latest(last.entry.source)
        if entry and entry.state is State.RECEIVING and entry.last_image_at <= stored_at:
            self.expect(replace(last, uid=_BROKEN_OFF))

    def _is_known(self, arrival: Arrival) -> bool:
        query = "SELECT 1 FROM images WHERE source = ? AND uid = ? AND entry IS NOT NULL"
        return bool(self._journal.query(query, arrival.entry.source, arrival.uid))

    def _remember(self, arrival: Arrival, entry: int | None) -> None:
        statement = "INSERT OR REPLACE INTO images VALUES (?, ?, ?)"
        self._journal.query(statement, arrival.entry.source, arrival.uid, entry)

    def _count(self, arrival: Arrival) -> int:
        query = "SELECT count(entry) FROM images WHERE source = ?"
        return int(self._journal.query(query, arrival.entry.source)[0][0])

    def _begin(self, first: Entry, earlier: Entry | None) -> int:
        now = time.time()
        entry = replace(first, received_at=now, last_image_at=now, changed_at=now)
        return self._journal.add(replace(entry, replaces=earlier.id if earlier else None))

    def _reopen(self, entry: Entry, **changes: object) -> None:
        if entry.state is not State.RECEIVING:
            changes |= {**AFRESH, "state": State.RECEIVING}
        self._journal.update(entry, last_image_at=time.time(), **changes)

    def _take_again(self, entry: Entry, staged: Path, path: Path, was_broken_off: bool) -> None:
        """An image that has come before. The newest copy counts, as it may mend or correct."""
        absent = not path.exists()  # it was cleaned up, but late images may be about to need it
        differs = not absent and not filecmp.cmp(staged, path, shallow=False)
        if absent or differs:
            self._spool.keep(staged, path)
        is_news = absent or differs or was_broken_off
        if not _has_left(entry) and (is_news or entry.state is State.FAILED):
            self._reopen(entry)
            return
        changes: dict[str, object] = {"last_image_at": time.time(), "cleaned": False}
        if entry.state is State.FAILED:  # the archive refused a part, so the same result goes again
            changes |= {**AT_ONCE, "state": State.SENDING}
        elif differs and entry.state is State.SENT and _CAME_AGAIN not in (entry.reason or ""):
            changes["reason"] = f"{entry.reason or ''} {_CAME_AGAIN}".strip()
        self._journal.update(entry, **changes)

    def _ignore(self, arrival: Arrival) -> None:
        """A result that was routed back. It is listed, but neither kept nor waited for."""
        source = _digest(("result", arrival.entry.source))
        listed = replace(
            arrival.entry,
            source=source,
            state=State.SKIPPED,
            reason=Reason.ALREADY_DENOISED.value,
            images=1,
            cleaned=True,
            received_at=time.time(),
            changed_at=time.time(),
        )
        arrival, entry = replace(arrival, entry=listed), self._journal.latest(source)
        if entry is None:
            self._remember(arrival, self._journal.add(listed))
        elif not self._is_known(arrival):
            self._journal.update(entry, images=entry.images + 1)
            self._remember(arrival, entry.id)


def _has_left(entry: Entry) -> bool:
    """Whether a destination or a QA history may hold its result, which cannot be taken back."""
    return entry.offered or entry.state is State.MEASURED
