"""How many threads a run may use, and a pool whose results do not depend on that number."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")

_LONGEST_RUN = 16  # so that Ctrl-C is never kept waiting
_VOXELS_AT_ONCE = 1_500_000  # chosen: bounds the memory of images that are worked on side by side


def thread_count(requested: int | None = None) -> int:
    """The number asked for, or else the cores that CPU affinity and SLURM leave this process."""
    if requested is not None:
        return requested
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    allocation = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    if allocation.isdecimal() and int(allocation) > 0:
        return min(cores or 1, int(allocation))
    return cores or 1


class _LibraryLimit:
    """The limit belongs to the process, but runs may overlap: the last one to end lifts it."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock, self._users, self._limits = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        """Hold BLAS and OpenMP to one thread, so that our own pool is the only parallelism."""
        from threadpoolctl import ThreadpoolController

        with self._lock:
            # A library that was loaded since the first run began needs a limit of its own.
            libraries = ThreadpoolController()
            if any(library.num_threads != 1 for library in libraries.lib_controllers):
                self._limits.enter_context(libraries.limit(limits=1))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users <= 0:
                    self._limits.close()


single_threaded_libraries = _LibraryLimit()
if hasattr(os, "register_at_fork"):  # the thread that holds the lock is not in the child
    os.register_at_fork(after_in_child=single_threaded_libraries.reset)


def ordered_map(
    work: Callable[[Job], Result], jobs: Iterable[Job], threads: int
) -> Generator[Result, None, None]:
    """Yield ``work(job)`` in the order of `jobs`, with only a few results waiting at a time.

    When the consumer raises, or on Ctrl-C, jobs that have not started are dropped.
    """
    if threads <= 1:
        yield from map(work, jobs)
        return
    pool = ThreadPoolExecutor(threads, thread_name_prefix="mri-lra")
    pending: deque[Future[Result]] = deque()
    wait = True
    try:
        for job in jobs:
            pending.append(pool.submit(work, job))
            if len(pending) >= 4 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except KeyboardInterrupt:
        wait = False  # a running job may be compiling, which takes many seconds
        raise
    finally:
        pool.shutdown(wait, cancel_futures=True)


def share_threads(threads: int, voxels: int) -> tuple[int, int]:
    """How many images of this size to work on at once, and the threads for each.

    A small image has too few parts to keep several threads busy.
    """
    at_once = max(1, min(threads, _VOXELS_AT_ONCE // max(voxels, 1)))
    return at_once, threads // at_once


def run_all(work: Callable[[Job], object], jobs: Sequence[Job], threads: int) -> None:
    """Run short jobs that each write to a place of their own, handing them out in long runs."""
    length = max(1, min(-(-len(jobs) // threads), _LONGEST_RUN))
    runs = [jobs[start : start + length] for start in range(0, len(jobs), length)]
    results = ordered_map(lambda run: deque(map(work, run), 0), runs, min(threads, len(runs)))
    deque(results, 0)
