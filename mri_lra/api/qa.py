"""Phantom QA."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import get_args

from mri_lra.api.inputs import ImageLike, is_path
from mri_lra.api.plan import Plan, plan_run
from mri_lra.api.qa_inputs import Damage, damage_in, explained, not_planned, open_all
from mri_lra.api.reporting import DRAWING
from mri_lra.api.snr import SliceOrder
from mri_lra.api.snr_inputs import SnrReader
from mri_lra.core.announcing import announce
from mri_lra.core.notice import Notice, spelled
from mri_lra.core.progress import Progress
from mri_lra.core.scan import Scan
from mri_lra.core.threads import thread_count
from mri_lra.errors import InputError, MriLraError, OptionError
from mri_lra.grouping.visits import into_visits
from mri_lra.io import StrPath
from mri_lra.io.contents import Selectors, listing
from mri_lra.io.files.text import write_csv
from mri_lra.io.occasion import Occasion
from mri_lra.io.occasion_reader import scan_occasion
from mri_lra.io.output.transaction import Output
from mri_lra.options import DenoiseOptions, GivenKind, require_choice
from mri_lra.phantom.history import History
from mri_lra.phantom.judge import idle_scopes, judge
from mri_lra.phantom.limits import Limits
from mri_lra.phantom.limits_file import read_limits
from mri_lra.phantom.reading import Reading
from mri_lra.phantom.records import LeftOut, QaResult, Unmeasured
from mri_lra.phantom.survey import Rejection, Survey, survey_visit
from mri_lra.phantom.unmeasured import from_history
from mri_lra.report.phantom.picture import picture_png
from mri_lra.report.table import qa_csv
from mri_lra.rois.region import Roi

_REPORTS = (".html", ".htm", ".pdf")


def phantom_qa(
    source: ImageLike | Sequence[ImageLike] = (),
    *,
    history: StrPath | None = None,
    limits: StrPath | None = None,
    rois: ImageLike | Sequence[StrPath] | Mapping[str, ImageLike] | None = None,
    roi_slice_order: SliceOrder | None = None,
    spacing: Sequence[float] | None = None,
    series: Selectors = None,
    kind: GivenKind = "auto",
    report: StrPath | None = None,
    csv: StrPath | None = None,
    force: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> QaResult:
    """Measure phantom scans, and judge them against limits and the scanner's own past.

    A figure that fails its limit is no error, and neither is a series that cannot be read while
    others can: see the result's `verdict` and `left_out`. If nothing can be measured, the report
    is written to say so before the error is raised.

    Parameters
    ----------
    source
        A file, folder, zip or image object, or a list of them: one day's export, or years of
        them. Without it, all that `history` holds is judged.
    history
        A SQLite file that keeps the measurements. It is created if need be.
    limits
        A TOML file with the site's limits, baselines and services.
    rois, roi_slice_order
        Signal ROIs in place of the automatic ones, as for `measure_snr`.
    spacing
        Millimetres between voxels, if `source` is a bare array.
    series
        The series or stacks to look at.
    kind
        As for `denoise`.
    report, csv
        Where to write the report, as ``.html`` or ``.pdf``, and the table of figures.
    force
        Replace those files if they exist.
    threads
        The most threads to use.
    progress
        Called as ``progress(done, total)`` for each series. An exception in it cancels the run.

    Returns
    -------
    QaResult
        With `verdict`, `status`, `scans`, `left_out`, `unmeasured`, `lines` and ``summary()``.

    Examples
    --------
    >>> import numpy as np
    >>> disc = 1000 * (np.hypot(*np.indices((128, 128)) - 63.5) < 48)
    >>> pair = disc[..., None, None] + np.random.default_rng(0).normal(0, 10, (128, 128, 1, 2))
    >>> (scan,) = phantom_qa(pair, spacing=(2, 2, 5)).scans
    >>> scan.phantom, scan.method, round(scan.snr, -1), round(scan.uniformity)
    ('flood', 'subtraction', 100.0, 99)
    """
    DenoiseOptions(threads=threads, kind=kind)  # the same check as on every command
    if roi_slice_order is not None:
        require_choice("roi_slice_order", roi_slice_order, get_args(SliceOrder))
    listed = isinstance(source, list | tuple) and not any(hasattr(s, "PixelData") for s in source)
    sources = list(source) if listed else [source]  # type: ignore[arg-type]
    if not sources and history is None:
        raise OptionError("There is nothing to judge. Give phantom scans, or a history.")
    site_limits = Limits() if limits is None else read_limits(Path(limits))
    reader = SnrReader()
    named = [limits, history, *(rois if isinstance(rois, list | tuple) else [rois])]
    reader.paths |= {Path(path) for path in named if is_path(path)}
    store = None if history is None else History(Path(history))
    found = _Findings(store, with_pictures=report is not None)

    def write(result: QaResult) -> None:
        with Output(reader.paths, force).transaction() as transaction:
            if csv is not None:
                write_csv(transaction.path(Path(csv)), qa_csv(result))
            if report is not None:
                _write_document(transaction.path(Path(report)), result, found.picture)

    try:
        contents = open_all(reader, sources, spacing)
        if sources:
            contents.require_stacks()
    except InputError:
        # Last week's report must not stand for this one. The first error is the one told.
        reader.paths |= {Path(path) for path in sources if is_path(path)}
        with suppress(MriLraError):
            Output(reader.paths, force).check(_outputs(report, csv, store))
            write(_nothing_measured(QaResult(scans=()), "it cannot be read, or holds no MR image"))
        raise
    told_of_air = False

    def rois_on(scan: Scan) -> list[Roi]:
        nonlocal told_of_air
        (found,) = reader.rois(rois, [scan], roi_slice_order)
        if not told_of_air and (told_of_air := any(roi.role == "air" for roi in found)):
            text = "QA uses no air ROI from the user; it places the ghosting ROIs itself."
            announce(Notice.warning("air-roi-unused", text))
        return found

    plan = plan_run(contents.taken_as(kind, series), series, measuring=True)
    Output(reader.paths, force).check(_outputs(report, csv, store))
    for stacks in _load_visits(plan, found.damage, progress):
        given = None if rois is None else rois_on
        found.add(survey_visit(stacks, given, bool(series), thread_count(threads)))
    result = found.judged(plan, site_limits)
    if result.scans:
        write(result)
        return result
    if store and not sources:
        raise InputError(f"{store.path}: it holds no measurement. Give scans to add.")
    write(_nothing_measured(result, "it holds no phantom scan that could be measured"))
    reasons = listing(f"{item.name}: {item.error or item.reason}" for item in result.left_out)
    overrule = f" If it is a magnitude image, say so with {spelled('kind', 'magnitude')}."
    raise InputError(
        f"{plan.contents.path}: no phantom scan was measured ({reasons}). "
        f"Give a scan of a uniform phantom.{overrule if plan.skipped_stacks else ''}"
    )


def _nothing_measured(result: QaResult, reason: str) -> QaResult:
    """A result for the report of a run that ends in an error."""
    if result.tally.not_measured:
        return result
    header = Reading(fingerprint="", date_problem="nothing was measured")
    item = Unmeasured(name="The input", reason=reason, header=header)
    return replace(result, unmeasured=(*result.unmeasured, item))


def _outputs(report: StrPath | None, csv: StrPath | None, history: History | None) -> list[Path]:
    if history:
        history.readings()  # a file that is no history stops the run at once
        history.unmeasured()
    if report is not None and Path(report).suffix.lower() not in _REPORTS:
        raise OptionError(f"{report}: give the report a name ending in .html or .pdf.")
    files = [Path(path) for path in (report, csv) if path is not None]
    if history and os.path.realpath(history.path) in map(os.path.realpath, files):
        raise OptionError(f"{history.path}: this is the history. Choose another output.")
    return files


def _load_visits(
    plan: Plan, damage: list[Damage], progress: Progress | None
) -> Iterator[list[tuple[Scan, Occasion]]]:
    """The stacks of one visit at a time. A series that cannot be read joins `damage`."""
    done = 0
    for visit in into_visits(plan.groups):
        stacks = []
        for group in visit:
            if progress:
                progress(done, len(plan.groups))
            done += 1
            try:
                scans = [stack.load() for stack in group.stacks]
                stacks += [(scan, scan_occasion(scan)) for scan in scans]
            except InputError as error:
                damage.append(Damage(group.series.name, str(error), group.series))
        yield stacks
    if progress:
        progress(done, len(plan.groups))


@dataclass
class _Findings:
    """What the visits gave, without their voxels. Each joins the history as soon as it ends."""

    history: History | None
    with_pictures: bool
    readings: list[Reading] = field(default_factory=list)
    left_out: list[LeftOut] = field(default_factory=list)
    damage: list[Damage] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)
    pictures: dict[str, tuple[Reading, bytes]] = field(default_factory=dict)
    new: set[str] = field(default_factory=set)

    def add(self, survey: Survey) -> None:
        self.readings += [one.reading for one in survey.measured]
        self.left_out += survey.left_out
        self.rejections += survey.rejections
        if not (self.history or self.with_pictures):
            self.new |= {one.reading.key for one in survey.measured}
            return
        entries = [(one.reading, picture_png(one)) for one in survey.measured]
        self.new |= self.history.add(entries) if self.history else {r.key for r, _ in entries}
        if self.with_pictures:
            self.pictures |= {reading.key: (reading, png) for reading, png in entries}

    def picture(self, reading: Reading) -> bytes | None:
        """The stored picture for stored figures, and this run's for this run's."""
        measured, png = self.pictures.get(reading.key, (None, None))
        return (
            self.history.picture(reading.key) if self.history and measured is not reading else png
        )

    def judged(self, plan: Plan, limits: Limits) -> QaResult:
        stored = self.history.readings() if self.history else []
        known = [*stored, *self.readings]
        given = self.readings if plan.contents.series else None
        rejected = [explained(rejection, known, self.new) for rejection in self.rejections]
        damage = [*self.damage, *damage_in(plan)]
        latest = max((one.date for one in self.readings if one.date), default=None)
        unmeasured = [
            *(one for _, one in rejected if one),
            *(one.unmeasured(known, latest) for one in damage),
        ]
        left_out = [
            *self.left_out,
            *(item for item, _ in rejected),
            *(one.left_out() for one in damage),
            *not_planned(plan),
        ]
        earlier = []
        if self.history:
            placed = (one for one in unmeasured if one.header.date or one.after)
            self.history.add_unmeasured([one for one in placed if one.header.fingerprint])
            prints = {one.header.fingerprint for one in unmeasured}
            others = [
                one for one in self.history.unmeasured() if one.header.fingerprint not in prints
            ]
            earlier = list(from_history(others, known if given is None else given, known))
            left_out += [one.left_out() for one in earlier if one.current]
        result = judge(given, stored, limits, self.new, left_out, [*earlier, *unmeasured])
        for label in idle_scopes(limits, known) if result.scans else ():
            text = f"in the limits, {label} fits no measurement."
            announce(Notice.warning("idle-limit", text, "Check its spelling."))
        return result


def _write_document(
    path: Path, result: QaResult, picture_of: Callable[[Reading], bytes | None]
) -> None:
    from mri_lra.report.phantom.pdf import write_pdf
    from mri_lra.report.phantom.trend_page import trend_html

    with DRAWING:
        if path.suffix.lower() == ".pdf":
            write_pdf(path, result, picture_of)
        else:
            path.write_text(trend_html(result, picture_of), encoding="utf-8")
