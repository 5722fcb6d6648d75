"""The run: apply an operation to each group of a plan, store the results, and report."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Generic, TypeVar

from mri_lra.api.plan import Plan
from mri_lra.api.reporting import Report
from mri_lra.core.outcome import Outcome, Reason
from mri_lra.errors import InputError
from mri_lra.io.contents import Group
from mri_lra.io.output.transaction import Output, Staging

Result = TypeVar("Result")


class Operation(Generic[Result]):
    """What a run does with its stacks. A subclass needs only `apply`.

    Attributes
    ----------
    carries_on
        Whether a group that cannot be read becomes a failure of the run, instead of ending it.
    report
        The report that `apply` adds to, if one is wanted.
    """

    carries_on = False
    report: Report | None = None

    def files(self) -> list[Path]:
        """Every file that it will write, apart from the report."""
        return []

    def prepare(self, output: Output) -> None:
        """Look at what lies where those files will go, and raise if they cannot."""

    def opened(self, output: Output) -> AbstractContextManager[None]:
        """Surrounds the work on all groups."""
        return nullcontext()

    def apply(self, group: Group, output: Output) -> Sequence[Result]:
        """Process one group, and store what belongs to it alone."""
        raise NotImplementedError

    def finish(self, results: Sequence[Result], staging: Staging) -> None:
        """Stage the files that appear at the end of the run, together with the report."""


class Run(Generic[Result]):
    """Making one checks every output, so that what can be known to go wrong does so at once.

    Attributes
    ----------
    files
        Every file that `execute` will write.
    results, skipped, failures
        What became of the plan's stacks and series.
    """

    def __init__(
        self,
        plan: Plan,
        operation: Operation[Result],
        inputs: Iterable[Path] = (),
        force: bool = False,
    ) -> None:
        self.plan, self._operation = plan, operation
        self.results: list[Result] = []
        self.skipped = plan.skipped if operation.carries_on else plan.skipped_stacks
        self.failures = [self._failure(failed.name, failed.reason) for failed in plan.failures]
        self.files = operation.files() + ([operation.report.path] if operation.report else [])
        self._output = Output(inputs, force)
        self._output.check(self.files)
        operation.prepare(self._output)

    def execute(self) -> list[Result]:
        operation, report = self._operation, self._operation.report
        with operation.opened(self._output):
            for group in self.plan.groups:
                try:
                    self.results += operation.apply(group, self._output)
                except InputError as error:
                    if not operation.carries_on:
                        raise
                    self.failures.append(self._failure(group.series.name, str(error)))
        with self._output.files() as staging:
            operation.finish(self.results, staging)
            if report and report.sections and self.results:
                page = report.html([*self.skipped, *self.failures])
                staging.path(report.path).write_text(page, encoding="utf-8")
        return self.results

    def _failure(self, name: str, message: str) -> Outcome:
        prefix = f"series {name} was not written. " if self.plan.several else ""
        return Outcome(name, Reason.FAILED, prefix + message)
