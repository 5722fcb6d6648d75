"""One task's way from its headers to its files and its rows."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from mri_lra.api.inputs import Request
from mri_lra.api.noise import stage_noise_map
from mri_lra.api.plan import Plan, plan_run
from mri_lra.api.reporting import Report
from mri_lra.api.storing import stage_group
from mri_lra.cohort.assessment import Assessments
from mri_lra.cohort.results import OTHER_RELEASE, ScanResult
from mri_lra.cohort.store import Receipt, Slot, digest
from mri_lra.cohort.summary import PAGE
from mri_lra.cohort.task import Task, TaskSettings
from mri_lra.core.announcing import announce
from mri_lra.core.notice import Notice, Severity, spelled
from mri_lra.core.outcome import Outcome, Reason, refusal
from mri_lra.denoising.family import Denoised
from mri_lra.denoising.record import Record
from mri_lra.errors import InputError, MriLraError, OutputError
from mri_lra.io.contents import Contents, Group, Stack, select
from mri_lra.io.files.names import split_suffix
from mri_lra.io.output.sinks import DicomFolder, choose_sink
from mri_lra.io.output.transaction import Output, write_error

REPORTS_FOLDER = "reports"
NOISE_MAPS_FOLDER = "noise_maps"


class Attempt:
    """The steps are `open`, `plan_work`, `add` for each group, and `finish`. Any may set `rows`."""

    def __init__(self, task: Task, settings: TaskSettings, hashed: Callable[[Path], str]) -> None:
        self._task, self._settings, self._hashed = task, settings, hashed
        self._slot, self._locked = Slot(settings.output, task.identity), False
        self._records: list[Record] = []
        self._failures: list[Outcome] = []
        self._warnings: list[Notice] = []
        self._sink_open = ExitStack()
        self.groups: list[Group] = []
        self.rows: list[ScanResult] | None = None

    @cached_property
    def request(self) -> Request:
        return Request(self._settings.options)

    def open(self, locks: ExitStack) -> None:
        if not self._settings.dry_run:
            locks.enter_context(self._slot.locked())
            locks.enter_context(self._sink_open)
            self._locked = True
        contents, selectors = self._task.open(), self._settings.series
        self._selectors = list(_matching_selectors(contents, selectors))
        if self._selectors or not selectors:
            contents = contents.taken_as(self.request.options.kind, self._selectors)
        self.contents = _without_denoised(contents)

    def plan_work(self, opened: Mapping[str, Contents], done_apart: bool) -> None:
        task, contents = self._task, self.contents
        if self._settings.series and not self._selectors:
            self.rows = [task.row("skipped", f"not chosen by {spelled('series')}")]
            return
        if not any(series.stacks or series.damage for series in contents.series):
            others = {reason: None for one in contents.series for reason in one.others}
            self._settle([task.row("skipped", "; ".join(others) or "no DICOM in it")])
            return
        companions = task.companions(contents, opened)
        series = tuple(replace(one, companions=companions) for one in contents.series)
        plan = self._plan = plan_run(replace(contents, series=series), self._selectors)
        if not plan.groups:
            self._failures = plan.failures
            self._settle(self._other_rows())
            return
        stacks = [stack.name for stack in plan.stacks]
        wanted = self._wanted = Receipt(
            input=task.input,
            input_digest=self._digest(contents.paths),
            related_digest=self._digest(filter(_is_readable, task.related)),
            settings_digest=digest([self._settings.digest, stacks]),
            reported=self._settings.reports,
        )
        earlier = self._slot.read()
        if self._is_complete(earlier, wanted, done_apart):
            self.rows = [_kept(row, earlier, wanted) for row in earlier.scans]
            return
        self._require_same_scan(earlier, wanted)
        self._failures = [plan.failure(one.name, one.reason) for one in plan.failures]
        self._prepare(plan)
        if self._settings.dry_run:
            row = replace(task.row("pending", None), output=self._slot.name_of(self._sink.path))
            self.rows = [self._named(row, name) for name in stacks] + self._other_rows()
            return
        announce(*plan.notices())
        self._transaction = self._slot.transaction()
        self._sink_open.enter_context(self._sink.opened(self._transaction))
        for group in plan.groups:
            with self._group_failing(group):
                self._sink.require_fit(group)
                self.groups.append(group)
        if not self.groups:
            self.finish()

    def add(self, group: Group, outcome: Sequence[Denoised] | InputError) -> None:
        with self._group_failing(group), self._transaction.step():
            if isinstance(outcome, InputError):
                raise outcome
            for result in outcome:
                self._assessments.add(result)
                if path := self._maps.get(result.before.name):
                    stage_noise_map(result.before, result.record.noise, path, self._transaction)
            self._records += stage_group(
                group, outcome, self.request, False, self._sink, self._transaction
            )

    def finish(self) -> None:
        self._sink_open.close()
        others = self._other_rows()
        if not self._records:
            self._settle(others)
            return
        if self._page:
            self._page.stage([*self._plan.skipped, *self._failures], self._transaction)
        report = _report_name(self._task) if self._page and self._page.sections else None
        rows = [
            replace(
                self._named(self._task.row("denoised", None), record.name),
                output=self._slot.name_of(record.output or self._sink.path),
                report=report,
                **self._assessments.row_fields(
                    replace(record, warnings=(*record.notices, *self._warnings))
                ),
            )
            for record in self._records
        ]
        receipt = replace(self._wanted, complete=not self._failures, scans=(*rows, *others))
        self._slot.commit(self._transaction, receipt, self._settings.force)
        self.rows = rows + others

    def fail(self, error: Exception) -> None:
        if isinstance(error, OSError):
            error = write_error(self._slot.root, error)
        self.rows = [self._task.row("failed", explain(self._task, error))]
        with suppress(OSError, MriLraError):
            self._sink_open.close()
            # A refusal to replace an earlier result says nothing against that result.
            if self._locked and not (isinstance(error, OutputError) and self._slot.read().complete):
                self._settle(self.rows)

    @contextmanager
    def _group_failing(self, group: Group) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self._failures.append(self._plan.failure(group.series.name, error))

    def _settle(self, rows: list[ScanResult]) -> None:
        if self._locked:
            self._slot.write(replace(self._slot.read(), complete=False, scans=tuple(rows)))
        self.rows = rows

    def _digest(self, paths: Iterable[Path]) -> str:
        return digest([(path.name, self._hashed(path)) for path in sorted(paths)])

    def _is_complete(self, earlier: Receipt, wanted: Receipt, done_apart: bool) -> bool:
        return (
            earlier.complete
            and not self._settings.force
            and earlier.input_digest == wanted.input_digest
            and (done_apart or earlier.related_digest == wanted.related_digest)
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
                f"{earlier.input}. Choose another output, or use {spelled('force', True)} to "
                "replace it."
            )

    def _prepare(self, plan: Plan) -> None:
        """Choose where the results go, and raise unless there is room for them."""
        task, settings, slot = self._task, self._settings, self._slot
        place, report = slot.root / task.folder / task.filename, _report_name(task)
        if task.filename:
            Output(force=True).check([place])
            sink = choose_sink(place, plan.contents, plan.groups, plan.several, settings.keep_dtype)
        else:
            sink = DicomFolder(place, plan.groups, plan.contents)
        if task.series_number is not None and isinstance(sink, DicomFolder):
            sink.renumber(task.series_number)
        back = "../" * report.count("/") + (settings.overview or PAGE)
        self._sink = sink
        self._page = Report(slot.root / report, task.name, back) if settings.reports else None
        self._assessments = Assessments(task.protocol, self.contents, self._page, self.request)
        stem = slot.root / NOISE_MAPS_FOLDER / report.removeprefix(f"{REPORTS_FOLDER}/")
        mapped = [stack for stack in plan.stacks if settings.noise_maps and stack.regular]
        self._maps = {one.name: plan.place(stem.with_suffix(".nii.gz"), one.name) for one in mapped}
        names = [
            *map(slot.name_of, (*sink.files, *self._maps.values())),
            *[report] * settings.reports,
        ]
        slot.require_free(names, settings.force)
        owned = slot.read().files
        if any(name not in owned and os.path.lexists(slot.root / name) for name in names):
            # No record accounts for what is being replaced.
            found = list(sink.claim(Output(self.contents.paths, force=True)))
            announce(*(one for one in found if one.severity is not Severity.WARNING))
            self._warnings = [one.about("") for one in found if one.severity is Severity.WARNING]

    def _other_rows(self) -> list[ScanResult]:
        left_out = (*self._plan.skipped, *self._failures)
        return [self._named(self._task.left_out(outcome), outcome.name) for outcome in left_out]

    def _named(self, row: ScanResult, stack: str) -> ScanResult:
        """A stack's row. Its name adds to the task's only what tells it from the other stacks."""
        if sum(len(series.stacks) or 1 for series in self.contents.series) < 2:
            return row
        series = self.contents.series[0].name
        if self._task.filename or not stack.startswith(series):
            return replace(row, name=f"{row.name}/{stack}")
        return replace(row, name=row.name + stack.removeprefix(series))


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


def _kept(row: ScanResult, earlier: Receipt, wanted: Receipt) -> ScanResult:
    """The row of a complete result, with a warning if another release made it."""
    reused = row.status == "denoised"
    notice = Notice.warning(
        OTHER_RELEASE,
        "Another release of mri-lra denoised this, and its results may differ from this one's.",
        f"Use {spelled('force', True)} to redo it, so that the whole cohort is treated alike.",
    )
    outdated = (notice,) if reused and earlier.version != wanted.version else ()
    return replace(row, input=wanted.input, reused=reused, warnings=row.warnings + outdated)


def _report_name(task: Task) -> str:
    """``t1_nii_gz.html``, because a pattern such as ``*.nii*`` should find only scans."""
    path = Path(task.name)
    stem, suffix = split_suffix(path)
    return (REPORTS_FOLDER / path.with_name(f"{stem}{suffix.replace('.', '_')}.html")).as_posix()


def _is_readable(path: Path) -> bool:
    return os.path.isfile(path) and os.access(path, os.R_OK)  # noqa: PTH113 - never raises


def _matching_selectors(contents: Contents, texts: Iterable[str]) -> Iterator[str]:
    """Each scan of a cohort has only some of the series that were asked for."""
    for text in texts:
        for selector in dict.fromkeys((text, *text.split(","))):
            with suppress(InputError):
                select(contents, selector)
                yield selector


def _without_denoised(contents: Contents) -> Contents:
    """Results that lie among the inputs are not denoised a second time."""

    def marked(stack: Stack) -> Stack:
        if stack.already_denoised and not refusal(stack):
            return replace(stack, skip_reason=Reason.ALREADY_DENOISED)
        return stack

    series = (replace(one, stacks=tuple(map(marked, one.stacks))) for one in contents.series)
    return replace(contents, series=tuple(series))
