"""Processes that do the jobs, so that a crash or a hang costs one series and never the listener."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
import time
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

from mri_lra.core.signals import TERMINATIONS
from mri_lra.node.jobs import Ending, Job, run_job
from mri_lra.node.journal import State

_NICENESS = 3  # chosen: receiving comes first, yet a busy machine must not starve the work
_JOBS_PER_PROCESS = 200  # chosen: a fresh process gives back whatever libraries have hoarded


class Worker:
    """It takes one job at a time. Its process starts when needed, and stays for the next job."""

    def __init__(self, minutes: float) -> None:
        self._minutes = minutes
        self._process: BaseProcess | None = None
        self._jobs_done, self._deadline = 0, 0.0
        self.job: Job | None = None
        self.connection: Connection

    def begin(self, job: Job) -> None:
        if not (self._process and self._process.is_alive()) or self._jobs_done >= _JOBS_PER_PROCESS:
            self._restart()
        self.job, self._deadline = job, time.monotonic() + 60 * self._minutes
        # A long list of files fills the pipe, and a stopped process would never empty it.
        threading.Thread(target=_hand_over, args=(self.connection, job), daemon=True).start()

    def endings(self) -> dict[int, Ending] | None:
        """What the job came to, or None while it goes on."""
        assert self.job and self._process
        members = self.job.members
        try:
            if self.connection.poll():
                endings: dict[int, Ending] = self.connection.recv()
                self.job, self._jobs_done = None, self._jobs_done + 1
                return endings
            if time.monotonic() < self._deadline:
                return None
            cause = f"it was not done within work_minutes = {self._minutes:g}. Raise that limit"
        except (EOFError, OSError):
            self._process.join(1)
            cause = (
                f"its worker died (exit status {self._process.exitcode}), perhaps for lack of "
                "memory. Check that"
            )
        self.stop()
        return {member.id: Ending(State.FAILED, f"{cause}, and retry it.") for member in members}

    def stop(self) -> None:
        """A job leaves nothing that counts until it has ended, so it can be cut off anywhere."""
        if self._process:
            self._process.kill()
            self._process.join()
            self._process.close()
            self.connection.close()
        self._process, self.job = None, None

    def _restart(self) -> None:
        self.stop()
        # Not a fork, which would inherit the listener's sockets, threads and lock.
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs,), name="mri-lra-worker")
        with theirs:
            process.start()
        self._process, self._jobs_done = process, 0


def _hand_over(connection: Connection, job: Job) -> None:
    with suppress(OSError):  # `endings` finds the process dead
        connection.send(job)


def _serve(connection: Connection) -> None:
    # A terminal signals the whole group. The node stops its workers itself, and blames no series.
    for number in (signal.SIGINT, *TERMINATIONS):
        signal.signal(number, signal.SIG_IGN)
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    threading.Thread(target=_end_with_node, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            connection.send(run_job(connection.recv()))


def _end_with_node() -> None:
    node = multiprocessing.parent_process()
    assert node
    node.join()
    os._exit(1)
