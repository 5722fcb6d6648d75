"""Run a cohort's tasks: one after another in this process, or side by side on Dask."""

from __future__ import annotations

import logging
import time
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar

from mri_lra._version import __version__
from mri_lra.cohort.results import OTHER_RELEASE, ScanResult
from mri_lra.cohort.store import STATE_FOLDER, open_folder
from mri_lra.cohort.task import Task, TaskSettings
from mri_lra.cohort.worker import run_task
from mri_lra.core.announcing import announce
from mri_lra.core.extras import require
from mri_lra.core.notice import Notice
from mri_lra.core.progress import Progress
from mri_lra.core.threads import thread_count
from mri_lra.errors import MriLraError, OptionError

if TYPE_CHECKING:
    from distributed import Client

Scheduler: TypeAlias = "Client | str | None"
Job = TypeVar("Job")
Row = TypeVar("Row")
_Finished = Generator[tuple[int, list[Row]], None, None]
_POLL_SECONDS = 0.25
_RESTART_SECONDS = 120  # chosen: a nanny takes seconds to replace its worker


@dataclass(frozen=True)
class Work(Generic[Job, Row]):
    """How a job becomes rows.

    `on_worker` is pickled, and is also given the caller's version of mri-lra. `failed` is given
    the cause for which Dask lost the job.
    """

    here: Callable[[Job], list[Row]]
    on_worker: Callable[[Job, str], list[Row]]
    failed: Callable[[Job, str], list[Row]]


def run_jobs(
    jobs: Sequence[Job],
    work: Work[Job, Row],
    client: Any,
    progress: Progress | None,
    tell: Callable[[Sequence[Row], str], None] | None,
) -> list[Row]:
    """The rows of all jobs, in their order. `tell` gets each job's as it ends, with a count."""
    rows: dict[int, list[Row]] = {}
    if progress:
        progress(0, len(jobs))
    with closing(_on_dask(jobs, work, client) if client else _here(jobs, work)) as run:
        for index, found in run:
            rows[index] = found
            if tell:
                tell(found, f"[{len(rows)}/{len(jobs)}]")
            if progress:
                progress(len(rows), len(jobs))
    return [row for index in sorted(rows) for row in rows[index]]


def execute(
    tasks: Sequence[Task], settings: TaskSettings, scheduler: Scheduler, progress: Progress | None
) -> list[ScanResult]:
    """The rows of all tasks, in the order of `tasks`."""
    work = Work(partial(run_task, settings=settings), partial(_on_worker, settings), _failed)
    with connected(None if settings.dry_run else scheduler) as client:
        if not settings.dry_run:
            open_folder(settings.output)
        scans = run_jobs(tasks, work, client, progress, None if settings.dry_run else _announce)
    outdated = [
        (row.name, one) for row in scans for one in row.notices if one.code == OTHER_RELEASE
    ]
    if outdated:
        more = f" and {len(outdated) - 1} more" if outdated[1:] else ""
        announce(outdated[0][1], subject=outdated[0][0] + more)
    return scans


def _announce(rows: Sequence[ScanResult], count: str) -> None:
    for row in rows:
        reason = f" ({row.reason})" if row.status == "skipped" else ""
        state = "already complete" if row.reused else row.status
        announce(Notice.note("progress", f"{count} {row.name}: {state}{reason}"))
        announce(*() if row.reused else row.notices, subject=row.name)


def _here(jobs: Sequence[Job], work: Work[Job, Row]) -> _Finished[Row]:
    for index, job in enumerate(jobs):
        yield index, work.here(job)


@contextmanager
def connected(scheduler: Scheduler) -> Iterator[Any]:
    """A client, or None for local work. A client that the caller passed stays open."""
    if scheduler is None:
        yield None
        return
    distributed = require("distributed", extra="dask")
    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return
    if not (isinstance(scheduler, str) and scheduler.strip()):
        raise OptionError(f"scheduler is {scheduler!r}. Give tcp://HOST:PORT, or a Dask Client.")
    try:
        client = distributed.Client(scheduler.strip(), set_as_default=False)
    except (ValueError, TypeError) as error:
        raise OptionError(f"scheduler is {scheduler!r} ({error}). Give tcp://HOST:PORT.") from error
    except OSError as error:
        raise MriLraError(
            f"{scheduler}: no Dask scheduler answers there. Start one, or check the address."
        ) from error
    try:
        yield client
    finally:
        _close_quietly(client)


def _close_quietly(client: Any) -> None:
    """A client that has lost its scheduler logs a traceback on closing. The rows say it better."""
    logger = logging.getLogger("distributed.client")
    before, logger.disabled = logger.disabled, True
    try:
        client.close()
    finally:
        logger.disabled = before


def _on_dask(tasks: Sequence[Job], work: Work[Job, Row], client: Any) -> _Finished[Row]:
    from distributed import KilledWorker, as_completed

    def submit(index: int) -> Any:
        # A partial hides the task from Dask, which would search every path in it for dependencies.
        return client.submit(partial(work.on_worker, tasks[index], __version__), key=_key())

    if not client.nthreads():
        text = "The scheduler has no workers yet. The scans will start when one joins."
        announce(Notice.note("no-workers", text))
    futures = {submit(index): index for index in range(len(tasks))}
    suspects = {}
    try:
        for future in as_completed(list(futures), loop=client.loop):
            index = futures.pop(future)
            rows = _result(future, tasks[index], work.failed)
            killed = future.status == "error" and isinstance(future.exception(), KilledWorker)
            future.release()  # or Dask would run it again when its worker is lost
            if killed and len(tasks) > 1:
                suspects[index] = rows
            else:
                yield index, rows
        # Dask blames every scan that a dying worker held. Alone, only the one at fault fails.
        if suspects:
            text = f"Workers died while they held {len(suspects)} scans. Trying each alone."
            announce(Notice.note("workers-died", text))
        workers_left = True
        for index, rows in sorted(suspects.items()):
            if workers_left:
                futures[future := submit(index)] = index
                if workers_left := _ends(future, client):
                    rows = _result(future, tasks[index], work.failed)
                future.release()
            yield index, rows
    finally:
        for future in futures:
            future.release()


def _ends(future: Any, client: Any) -> bool:
    """Wait for `future`. False if the workers are all gone, and nothing has started new ones."""
    last_seen = time.monotonic()
    while not future.done():
        time.sleep(_POLL_SECONDS)
        with suppress(OSError):  # the scheduler is gone too
            if client.nthreads():
                last_seen = time.monotonic()
        if time.monotonic() - last_seen > _RESTART_SECONDS:
            return False
    return True


def _key() -> str:
    """Never the same twice, since files change between runs; and it names no file."""
    return f"mri_lra-{uuid.uuid4().hex}"


def _result(future: Any, job: Job, failed: Callable[[Job, str], list[Row]]) -> list[Row]:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        cause = "each worker that took it died. Give the workers more memory, and run again"
    except Exception as error:
        cause = (
            f"Dask did not finish it ({type(error).__name__}). Check that the scheduler is up, "
            f"and that it and the workers have mri-lra {__version__}; then run again"
        )
    return failed(job, cause)


def _failed(task: Task, cause: str) -> list[ScanResult]:
    return [one.row("failed", f"{one.input}: {cause}.") for one in (task, *task.followers)]


def _on_worker(settings: TaskSettings, task: Task, version: str) -> list[ScanResult]:
    if cause := version_fault(version):
        task = task.failing(f"{task.input}: {cause}.")
    elif not (settings.output / STATE_FOLDER).is_dir():
        cause = "the worker cannot see this folder. Use a file system that all machines share"
        task = task.failing(f"{settings.output}: {cause}.")
    threads = worker_threads(settings.options.get("threads"))
    return run_task(task, replace(settings, options={**settings.options, "threads": threads}))


def version_fault(version: str) -> str | None:
    """Why this worker cannot serve a caller that has `version`, if it cannot."""
    if version == __version__:
        return None
    return f"the worker has mri-lra {__version__}. Install {version} there"


def worker_threads(requested: int | None) -> int:
    from distributed import get_worker

    return task_threads(requested, get_worker().state.nthreads)


def task_threads(requested: int | None, slots: int) -> int:
    """One thread per task, or more on request if the worker's `slots` tasks leave cores free."""
    return max(1, min(requested or 1, thread_count() // slots))
