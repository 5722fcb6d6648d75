"""Carry out one task. This is all that runs on a worker, and running it twice does no harm."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path

from mri_lra.api.inputs import Request
from mri_lra.api.plan import Plan, plan_run
from mri_lra.api.reporting import Report
from mri_lra.cohort.assessment import Assessments
from mri_lra.cohort.results import MADE_BY_OTHER_RELEASE, ScanResult
from mri_lra.cohort.store import Receipt, Slot, digest, file_digest
from mri_lra.cohort.summary import PAGE
from mri_lra.cohort.task import Task, TaskSettings
from mri_lra.core.outcome import Reason, refusal
from mri_lra.denoising.record import Record
from mri_lra.errors import InputError, MriLraError, OutputError
from mri_lra.io.contents import Contents, Stack, select
from mri_lra.io.files.faults import quietly
from mri_lra.io.files.names import split_suffix
from mri_lra.io.output.replacing import EarlierOutput
from mri_lra.io.output.sinks import DicomFolder, choose_sink
from mri_lra.io.output.transaction import Output
from mri_lra.workflow.denoise import DenoiseOperation, announce_left_out
from mri_lra.workflow.run import Run
from mri_lra.workflow.together import Waiting

REPORTS_FOLDER = "reports"


@dataclass
class _Shared:
    """What the tasks of related files work out once.

    `done_apart` says that all were completed before related files were read together.
    """

    done_apart: bool
    waiting: Waiting = field(default_factory=dict)
    file_digest: Callable[[Path], str] = field(default_factory=lambda: cache(file_digest))


def run_task(task: Task, settings: TaskSettings) -> list[ScanResult]:
    """The rows of the task and its followers. Whatever goes wrong with one is a row too."""
    family = (task, *task.followers)
    # Echoes that were treated in two ways would bias a fit across them, so all are kept or none.
    shared = _Shared(all(_done_apart(one, settings) for one in family if not one.verdict))
    return [row for one in family for row in _rows(one, settings, shared)]


def _done_apart(task: Task, settings: TaskSettings) -> bool:
    with suppress(OutputError):  # the attempt itself will report it
        receipt = Slot(settings.output, task.identity).read()
        return receipt.complete and receipt.related_digest is None
    return False


def _kept(row: ScanResult, earlier: Receipt, wanted: Receipt) -> ScanResult:
    """The row of a complete result, with a warning if another release made it."""
    reused = row.status == "denoised"
    outdated = (MADE_BY_OTHER_RELEASE,) if reused and earlier.version != wanted.version else ()
    return replace(row, input=wanted.input, reused=reused, warnings=row.warnings + outdated)


def _rows(task: Task, settings: TaskSettings, shared: _Shared) -> list[ScanResult]:
    if task.verdict:
        return [task.left_out(task.verdict)]
    slot = Slot(settings.output, task.identity)
    try:
        with quietly():  # the rows carry the warnings
            if settings.dry_run:
                return _Attempt(task, settings, slot, shared).rows()
            with slot.locked():
                return _recording_failure(task, settings, slot, shared)
    except Exception as error:
        return [task.row("failed", explain(task, error))]


def _recording_failure(
    task: Task, settings: TaskSettings, slot: Slot, shared: _Shared
) -> list[ScanResult]:
    try:
        return _Attempt(task, settings, slot, shared).rows()
    except Exception as error:
        rows = [task.row("failed", explain(task, error))]
        # A refusal to replace an earlier result says nothing against that result.
        if not (isinstance(error, OutputError) and slot.read().complete):
            slot.write(replace(slot.read(), complete=False, scans=tuple(rows)))
        return rows


def explain(task: Task, error: BaseException) -> str:
    if isinstance(error, MriLraError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"{task.input}: out of memory. Run it again with a larger allocation."
    # The text of another library's error may quote a header.
    return (
        f"{task.input}: an unexpected {type(error).__name__} stopped it. "
        "Run `mri-lra denoise` on it alone to see where."
    )


class _Attempt:
    def __init__(self, task: Task, settings: TaskSettings, slot: Slot, shared: _Shared) -> None:
        self._shared = shared
        self._task, self._settings, self._slot = task, settings, slot
        self._stage = slot.work / "files"
        self._report = _report_name(task)
        self._page = None
        if settings.reports:
            back = "../" * self._report.count("/") + PAGE
            self._page = Report(slot.work / "report.html", task.name, back)
        self._contents = _without_denoised(_with_companions(task))
        self._leftovers: list[Path] = []
        self._several = sum(len(series.stacks) or 1 for series in self._contents.series) > 1

    @cached_property
    def _request(self) -> Request:
        return Request(self._settings.options)

    def rows(self) -> list[ScanResult]:
        selectors = list(self._matching_selectors())
        if self._settings.series and not selectors:
            return [self._task.row("skipped", Reason.NOT_CHOSEN.value)]
        if not any(series.stacks or series.damage for series in self._contents.series):
            others = {reason: None for one in self._contents.series for reason in one.others}
            return self._settled([self._task.row("skipped", "; ".join(others) or "no DICOM in it")])
        plan = plan_run(self._contents, selectors)
        if not plan.groups:
            return self._settled(self._other_rows(plan))
        stacks = [stack.name for stack in plan.stacks]
        wanted = Receipt(
            input=self._task.input,
            input_digest=self._digest(self._contents.paths),
            related_digest=self._digest(filter(_is_readable, self._task.related)),
            settings_digest=digest([self._settings.digest, stacks]),
            reported=self._settings.reports,
        )
        earlier = self._slot.read()
        if self._is_complete(earlier, wanted):
            return [_kept(row, earlier, wanted) for row in earlier.scans]
        self._require_same_scan(earlier, wanted)
        assessments = Assessments(self._task.protocol, self._contents, self._page, self._request)
        run = self._prepare(plan, assessments)
        if self._settings.dry_run:
            output = self._final(self._stage / self._task.filename)
            row = replace(self._task.row("pending", None), output=output)
            return [self._named(row, name) for name in stacks] + self._other_rows(run)
        return self._denoise(run, assessments, wanted)

    def _matching_selectors(self) -> Iterator[str]:
        """Each scan of a cohort has only some of the series that were asked for."""
        for text in self._settings.series:
            for selector in dict.fromkeys((text, *text.split(","))):
                with suppress(InputError):
                    select(self._contents, selector)
                    yield selector

    def _settled(self, rows: list[ScanResult]) -> list[ScanResult]:
        if not self._settings.dry_run:
            self._slot.write(replace(self._slot.read(), complete=False, scans=tuple(rows)))
        return rows

    def _digest(self, paths: Iterable[Path]) -> str:
        return digest([(path.name, self._shared.file_digest(path)) for path in sorted(paths)])

    def _is_complete(self, earlier: Receipt, wanted: Receipt) -> bool:
        return (
            earlier.complete
            and not self._settings.force
            and earlier.input_digest == wanted.input_digest
            and (self._shared.done_apart or earlier.related_digest == wanted.related_digest)
            and earlier.settings_digest == wanted.settings_digest
            and (earlier.reported or not wanted.reported)
            and self._slot.is_whole(earlier)
        )

    def _require_same_scan(self, earlier: Receipt, wanted: Receipt) -> None:
        """Two batches into one folder may each have a ``t1.nii.gz``."""
        same = earlier.input == wanted.input or earlier.input_digest == wanted.input_digest
        if same or self._settings.force:
            return
        if any((self._slot.root / name).exists() for name in earlier.files):
            raise OutputError(
                f"{self._slot.root / self._task.name}: it holds the result for another scan, "
                f"{earlier.input}. Choose another output, or use --force to replace it."
            )

    def _prepare(self, plan: Plan, assessments: Assessments) -> Run[Record]:
        """The run into the work folder, once its files are known to have room in the output."""
        task, settings = self._task, self._settings
        sink = choose_sink(
            self._stage / task.filename,
            plan.contents,
            plan.groups,
            plan.several,
            settings.keep_dtype,
        )
        if task.series_number is not None and isinstance(sink, DicomFolder):
            sink.renumber(task.series_number)
        operation = DenoiseOperation(
            plan=plan,
            request=self._request,
            sink=sink,
            report=self._page,
            observe=assessments.add,
            waiting=self._shared.waiting,
        )
        run = Run(plan, operation, force=True)  # a dry run may see what a killed run left there
        self._slot.require_free(map(self._final, run.files), settings.force)
        if settings.force:
            self._leftovers = self._rest_of_replaced(run, isinstance(sink, DicomFolder))
        return run

    def _rest_of_replaced(self, run: Run[Record], is_dicom: bool) -> list[Path]:
        """What must go with the files that ``--force`` replaces, if no record accounts for them."""
        root, owned = self._slot.root, self._slot.read().files
        names = list(map(self._final, run.files))
        if all(name in owned or not os.path.lexists(root / name) for name in names):
            return []
        files, rules = [root / name for name in names], Output(self._contents.paths, force=True)
        earlier = EarlierOutput(files, root / self._task.folder, rules)
        return earlier.rest_of_series(files) if is_dicom else earlier.stale_sidecars(files)

    def _denoise(
        self, run: Run[Record], assessments: Assessments, wanted: Receipt
    ) -> list[ScanResult]:
        announce_left_out(run.plan)
        records, others = run.execute(), self._other_rows(run)
        if not records:
            return self._settled(others)
        staged = {self._final(path): path for path in run.files if path.exists()}
        rows = [
            replace(
                self._named(self._task.row("denoised", None), record.name),
                output=self._final(record.output or self._stage),
                report=self._report if self._report in staged else None,
                **assessments.row_fields(record),
            )
            for record in records
        ]
        receipt = replace(wanted, complete=not run.failures, scans=(*rows, *others))
        self._slot.publish(staged, receipt, self._settings.force, self._leftovers)
        return rows + others

    def _final(self, staged: Path) -> str:
        """Where a file of the work folder belongs in the output folder."""
        if self._page and staged == self._page.path:
            return self._report
        return (self._task.folder / staged.relative_to(self._stage)).as_posix()

    def _other_rows(self, run: Plan | Run[Record]) -> list[ScanResult]:
        left_out = (*run.skipped, *run.failures)
        return [self._named(self._task.left_out(outcome), outcome.name) for outcome in left_out]

    def _named(self, row: ScanResult, stack: str) -> ScanResult:
        """A stack's row. Its name adds to the task's only what tells it from the other stacks."""
        if not self._several:
            return row
        series = self._contents.series[0].name
        if self._task.filename or not stack.startswith(series):
            return replace(row, name=f"{row.name}/{stack}")
        return replace(row, name=row.name + stack.removeprefix(series))


def _report_name(task: Task) -> str:
    """``t1_nii_gz.html``, because a pattern such as ``*.nii*`` should find only scans."""
    path = Path(task.name)
    stem, suffix = split_suffix(path)
    return (REPORTS_FOLDER / path.with_name(f"{stem}{suffix.replace('.', '_')}.html")).as_posix()


def _is_readable(path: Path) -> bool:
    return os.path.isfile(path) and os.access(path, os.R_OK)  # noqa: PTH113 - never raises


def _with_companions(task: Task) -> Contents:
    contents = task.open()
    companions = task.companions(contents)
    return replace(
        contents, series=tuple(replace(s, companions=companions) for s in contents.series)
    )


def _without_denoised(contents: Contents) -> Contents:
    """Results that lie among the inputs are not denoised a second time."""

    def marked(stack: Stack) -> Stack:
        if stack.already_denoised and not refusal(stack):
            return replace(stack, skip_reason=Reason.ALREADY_DENOISED)
        return stack

    series = (replace(one, stacks=tuple(map(marked, one.stacks))) for one in contents.series)
    return replace(contents, series=tuple(series))
