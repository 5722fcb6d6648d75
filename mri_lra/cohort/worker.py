"""Carry out one task. This is all that runs on a worker, and running it twice does no harm."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial

from mri_lra.api.families import denoise_groups
from mri_lra.cohort.attempt import Attempt
from mri_lra.cohort.results import ScanResult
from mri_lra.cohort.store import Slot, file_digest
from mri_lra.cohort.task import Task, TaskSettings
from mri_lra.core.notice import spelling_flags
from mri_lra.errors import OutputError
from mri_lra.io.files.faults import quietly


def run_task(task: Task, settings: TaskSettings) -> list[ScanResult]:
    """The rows of the task and its followers. Whatever goes wrong with one is a row too."""
    family = (task, *task.followers)
    hashed = cache(file_digest)
    attempts = {one.name: Attempt(one, settings, hashed) for one in family if not one.verdict}
    # Echoes that were treated in two ways would bias a fit across them, so all are kept or none.
    done_apart = all(_done_apart(one, settings) for one in family if not one.verdict)
    # The rows carry the warnings.
    with quietly(), spelling_flags(settings.flags), ExitStack() as locks:
        ordered = [attempts[name] for name in sorted(attempts)]  # so that locks cannot deadlock
        _each(ordered, lambda attempt: attempt.open(locks))
        opened = {name: one.contents for name, one in attempts.items() if one.rows is None}
        _each(ordered, lambda attempt: attempt.plan_work(opened, done_apart))
        _denoise([attempt for attempt in ordered if attempt.rows is None])
        _each(ordered, Attempt.finish)
    return [
        row
        for one in family
        for row in ([one.left_out(one.verdict)] if one.verdict else attempts[one.name].rows or ())
    ]


def _each(attempts: Iterable[Attempt], step: Callable[[Attempt], None]) -> None:
    """Take the attempts that have no rows yet one step further."""
    for attempt in attempts:
        if attempt.rows is None:
            with _failing([attempt]):
                step(attempt)


@contextmanager
def _failing(attempts: Iterable[Attempt]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        for attempt in attempts:
            attempt.fail(error)


def _denoise(attempts: Sequence[Attempt]) -> None:
    """Related files hold one group each, and are denoised at once. A zip may hold several."""
    for groups in zip(*(attempt.groups for attempt in attempts), strict=True):
        with _failing(attempts):
            outcomes = denoise_groups(groups, attempts[0].request, {})
            for attempt, group, outcome in zip(attempts, groups, outcomes, strict=True):
                _each([attempt], partial(Attempt.add, group=group, outcome=outcome))
        if all(attempt.rows is not None for attempt in attempts):
            return


def _done_apart(task: Task, settings: TaskSettings) -> bool:
    with suppress(OutputError):  # the attempt itself will report it
        receipt = Slot(settings.output, task.identity).read()
        return receipt.complete and receipt.related_digest is None
    return False
