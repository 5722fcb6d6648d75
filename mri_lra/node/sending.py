"""Deliver results one after another, and keep trying while the destination is away."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable

from mri_lra.node.destinations import Archive, Folder, RefusalError, SetbackError
from mri_lra.node.journal import Entry, Journal, State
from mri_lra.node.log import move
from mri_lra.node.settings import Send, Settings
from mri_lra.node.spool import Spool

_MOST_DOUBLINGS = 5  # chosen: the usual half minute grows to 16 minutes
_MOST_REFUSALS = 3  # chosen: archives answer passing troubles with the same errors as lasting ones
_IDLE_SECONDS = 0.1


def after_setback(entry: Entry, send: Send) -> dict[str, object]:
    """The changes that put off an entry's next try."""
    delay = send.retry_seconds * 2 ** min(entry.setbacks, _MOST_DOUBLINGS)
    return {"setbacks": entry.setbacks + 1, "due_at": time.time() + delay}


class Courier:
    def __init__(self, settings: Settings, spool: Spool, journal: Journal) -> None:
        self._send, self._spool, self._journal = settings.send, spool, journal
        folder = settings.send.folder
        self.destination = (
            Folder(folder) if folder else Archive(settings.send, settings.listen.ae_title)
        )

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            due = "state = 'sending' AND due_at <= ? ORDER BY due_at, id"
            if entry := self._journal.entry(due, time.time()):
                self._deliver(entry, stop.is_set)
            else:
                stop.wait(_IDLE_SECONDS)

    def _deliver(self, entry: Entry, stopping: Callable[[], bool]) -> None:
        def wanted() -> bool:
            """Asked before each file. Until the first, late images can still join the series."""
            return not stopping() and self._journal.update(entry, offered=True)

        journal, files = self._journal, self._spool.results_of(entry.work or "")
        try:
            if len(files) != entry.results:
                raise RefusalError("files of its result have gone from the spool", lasting=True)
            delivery = self.destination.deliver(entry, files, wanted)
        except SetbackError as error:
            if not stopping():
                move(journal, entry, State.SENDING, str(error), **after_setback(entry, self._send))
        except RefusalError as error:
            last = error.lasting or entry.refusals + 1 >= _MOST_REFUSALS
            changes = after_setback(entry, self._send) | {"refusals": entry.refusals + 1}
            move(journal, entry, State.FAILED if last else State.SENDING, str(error), **changes)
        else:
            note = " ".join(filter(None, (entry.note, delivery.warning))) or None
            with journal.transaction():
                move(journal, entry, State.SENT, note, setbacks=0, output=delivery.output)
                if entry.setbacks:  # the destination is back, so the others need wait no longer
                    journal.query(
                        "UPDATE series SET due_at = 0 WHERE state = 'sending' AND refusals = 0"
                    )
