"""Run a node: the listener and the courier in threads, the jobs in processes, and the upkeep."""

from __future__ import annotations

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

from mri_lra.core.extras import require
from mri_lra.io import StrPath
from mri_lra.node.cleaning import clean_up
from mri_lra.node.config import read_settings
from mri_lra.node.journal import Journal
from mri_lra.node.log import log
from mri_lra.node.settings import Settings
from mri_lra.node.spool import PAGE, Spool
from mri_lra.node.status import (
    HEARTBEAT_SECONDS,
    SILENT_SECONDS,
    counts_text,
    read_status,
    series_table,
)
from mri_lra.report.page import render

_STEP_SECONDS = 0.1
_PAGE_SECONDS = 2
_FINISHED_ON_PAGE = 500
_REFUSAL_SECONDS = 60  # chosen: a sender that keeps trying is logged so often


def run_node(
    config: StrPath | None = None,
    *,
    output: StrPath | None = None,
    stop: threading.Event | None = None,
) -> None:
    """Receive studies, denoise or measure them, and send the results on, until `stop` is set.

    It logs to the logger ``mri_lra`` at the level INFO. It starts processes, so a script must call
    it under ``if __name__ == "__main__":``.

    Parameters
    ----------
    config
        A TOML file; `example_config` gives one. Without it, the node listens on 127.0.0.1:11112
        and keeps its spool beside `output`.
    output
        A folder for the results, in place of the file's ``[send]``.
    stop
        Set it from another thread or a signal handler. Unfinished work resumes at the next start.

    Raises
    ------
    OptionError
        If the configuration is wrong. The message names the key.
    MriLraError
        If another node has the spool, or the journal cannot be written.
    """
    settings = read_settings(config, output)
    require("pynetdicom", extra="node")
    from mri_lra.node.dispatch import Dispatcher
    from mri_lra.node.intake import Intake
    from mri_lra.node.listener import Listener
    from mri_lra.node.sending import Courier

    spool, ending = Spool(settings.spool, settings.reserve_megabytes), threading.Event()
    with spool.claimed() as journal, ExitStack() as parts:
        upkeep = _Upkeep(settings, spool, journal)
        listener = Listener(settings.listen, spool, Intake(spool, journal), upkeep.note_refusal)
        courier = Courier(settings, spool, journal)
        # They end in the reverse order: first the listener, and last the page.
        parts.callback(upkeep.write_page, running=False)
        dispatcher = Dispatcher(settings, spool, journal, listener.busy_studies)
        parts.callback(dispatcher.close)
        threads = parts.enter_context(ThreadPoolExecutor(2))
        parts.callback(courier.destination.hang_up)
        parts.callback(ending.set)
        upkeep.beat()
        parts.enter_context(listener.serving())
        running = [threads.submit(courier.run, ending), threads.submit(upkeep.run, ending)]
        listen = settings.listen
        log(f"Listening as {listen.ae_title} on {listen.address}:{listen.port}.")
        log(f"Results go to {courier.destination}. The status page is {spool.path / PAGE}.")
        while not (stop and stop.is_set()):
            for thread in filter(lambda thread: thread.done(), running):
                thread.result()  # a node that has lost a part must not seem to run
            dispatcher.step()
            upkeep.beat()
            dispatcher.pause(_STEP_SECONDS)
    log("Stopped.")


class _Upkeep:
    """The heartbeat, the status page and the cleaning."""

    def __init__(self, settings: Settings, spool: Spool, journal: Journal) -> None:
        self._settings, self._spool, self._journal = settings, spool, journal
        self._beat_at, self._disk_full = 0.0, False
        self._refusals: dict[str, float] = {}
        self._news: dict[str, object] = {}

    def note_refusal(self, what: str) -> None:
        """The listener's threads call this, and must not wait for the disk."""
        now = time.time()
        self._news = {"refused": what, "refused_at": now}
        recent = {k: at for k, at in list(self._refusals.items()) if now - at < _REFUSAL_SECONDS}
        if what not in recent:
            log(f"Refused: {what}.")
        self._refusals = {what: now} | recent

    def beat(self) -> None:
        now, disk_full = time.time(), self._spool.shortfall() > 0
        news, self._news = self._news, {}
        if news or disk_full != self._disk_full or abs(now - self._beat_at) >= HEARTBEAT_SECONDS:
            self._journal.set_facts(alive_at=now, disk_full=disk_full, **news)
            self._beat_at, self._disk_full = now, disk_full

    def run(self, ending: threading.Event) -> None:
        settings, shown = self._settings, None
        while not ending.is_set():
            # The heartbeat is a change too, so this also happens on a node that is idle.
            if (revision := self._journal.revision) != shown:
                shown = revision
                quiet = settings.listen.quiet_seconds
                clean_up(self._spool, self._journal, settings.keep_days, quiet)
                self.write_page(running=True)
            ending.wait(_PAGE_SECONDS)

    def write_page(self, running: bool) -> None:
        spool = self._spool
        status = read_status(spool, self._journal, running, _FINISHED_ON_PAGE)
        reports = {one["id"]: Path(one["report"]) for one in status.series if one["report"]}
        links = {
            id: path.relative_to(spool.path).as_posix()
            if path.is_relative_to(spool.path)
            else path.as_uri()
            for id, path in reports.items()
        }
        page = render(
            "node.html",
            title=self._settings.listen.ae_title,
            status=status,
            counts=counts_text(status),
            table=series_table(status),
            links=links,
            stale_at=time.time() + SILENT_SECONDS,
        )
        # On a full disk the old page stays, and says by itself that it is old.
        with suppress(OSError), spool.staged([page.encode()]) as staged:
            staged.replace(spool.path / PAGE)
