"""Find the files of a batch, and turn them into tasks that keep only their paths."""

from __future__ import annotations

import os
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

from mri_lra.cohort import summary
from mri_lra.cohort.lookalikes import folders_of_lookalikes
from mri_lra.cohort.store import STATE_FOLDER, absolute, digest, is_within
from mri_lra.cohort.task import EchoTask, Task, as_family
from mri_lra.core.announcing import announce
from mri_lra.core.notice import Notice
from mri_lra.core.outcome import Outcome, Reason
from mri_lra.errors import InputError, OutputError
from mri_lra.grouping.families import follows, holds_only_phase
from mri_lra.io import StrPath, discover, sidecars
from mri_lra.io.contents import Series
from mri_lra.io.converted import with_relatives
from mri_lra.io.discovery import find_volumes
from mri_lra.io.files import tree
from mri_lra.io.files.faults import parsing
from mri_lra.io.files.mirroring import Anchor, common_anchors
from mri_lra.io.files.names import DICOM, distinct, split_suffix, volume_format
from mri_lra.io.output.transaction import Output


@dataclass
class Listing:
    """The files found, by anchor and folder.

    `unreadable` holds the anchor and the outcome of whatever could not be listed.
    `results` are the output folders of other batches, which were left out.
    """

    folders: dict[tuple[Anchor, Path], list[Path]] = field(
        default_factory=lambda: defaultdict(list)
    )
    unreadable: list[tuple[Anchor, Outcome]] = field(default_factory=list)
    results: set[Path] = field(default_factory=set)


def list_inputs(inputs: Sequence[StrPath], output: Path) -> Listing:
    """List every file once, without the output folder and those of other batches."""
    if not inputs or not all(map(os.fspath, inputs)):
        raise InputError("An input path is missing or empty. Give files or folders of scans.")
    paths = _outside(list(dict.fromkeys(map(absolute, inputs))), output)
    if not any(map(os.path.lexists, paths)):
        raise InputError(f"{inputs[0]}: no such file or folder. Check the path.")
    listing, seen, real = Listing(), set(), cache(Path.resolve)
    for path, anchor in zip(paths, _anchors(paths), strict=True):
        faults: list[Outcome] = []
        for file in _files(path, output, faults, listing.results):
            if (place := real(file.parent) / file.name) not in seen:
                seen.add(place)
                listing.folders[anchor, file.parent].append(file)
        listing.unreadable += [(anchor, fault) for fault in faults]
    return listing


def _outside(paths: list[Path], output: Path) -> list[Path]:
    """A pattern such as ``*`` matches the output folder from the second run on."""
    inside = [path for path in paths if is_within(path, output)]
    if inside and (inside == paths or _holds_other_files(output)):
        raise OutputError(
            f"{output}: the input {inside[0]} lies in this output folder, where results could "
            "take its place. Choose a folder that holds no input."
        )
    if inside:
        announce(Notice.note("left-out", f"Left out, as part of the output folder: {inside[0]}"))
    return [path for path in paths if path not in inside]


def _holds_other_files(output: Path) -> bool:
    return output.is_dir() and any(output.iterdir()) and not (output / STATE_FOLDER).is_dir()


def _anchors(paths: list[Path]) -> list[Anchor]:
    """A lone folder is mirrored itself. Several inputs keep their names, and parents if need be."""
    if len(paths) == 1 and paths[0].is_dir():
        return [Anchor(paths[0])]
    homes = defaultdict(set)
    for path in paths:
        stem = split_suffix(path)[0]  # volumes with one stem would share their sidecars
        homes[stem.casefold()].add(path.parent)
    if all(len(parents) == 1 for parents in homes.values()):
        return [Anchor(path.parent) for path in paths]
    return common_anchors(paths)


def _files(path: Path, output: Path, faults: list[Outcome], results: set[Path]) -> list[Path]:
    if os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises without permission
        return [path]
    if not os.path.isdir(path):  # noqa: PTH112
        cause = f"{Reason.UNREADABLE} (no such file or folder)"
        faults.append(Outcome(str(path), Reason.UNREADABLE, cause))
        return []

    @cache
    def is_results(folder: Path) -> bool:
        if folder == path:
            return False
        if folder.name == STATE_FOLDER or is_results(folder.parent) or is_within(folder, output):
            return True
        if os.path.isdir(folder / STATE_FOLDER):  # noqa: PTH112
            results.add(folder)
        return folder in results

    files = (entry.path for entry in tree.in_folder(path, faults))
    return [
        file
        for file in files
        if not (is_results(file.parent) or (file.is_symlink() and is_within(file, output)))
    ]


def plan_batch(listing: Listing, output: Path) -> tuple[list[Task], list[Outcome]]:
    """The tasks in the order of their names, and the files that are not scans."""
    planner = _Planner()
    planner.ignored += [Outcome(str(path), Reason.OTHER_BATCH) for path in sorted(listing.results)]
    for (anchor, folder), files in listing.folders.items():
        try:
            with parsing(folder, "a file in it"):
                planner.add_folder(anchor, files)
        except InputError as error:  # a file has gone since it was listed
            planner.tasks.append(_file_task(anchor, folder).failing(str(error)))
    for anchor, fault in listing.unreadable:
        path = Path(fault.name)
        if _is_named_like_a_scan(path) or fault.why is Reason.UNREADABLE:
            message = f"{path}: {fault.reason}. Check the path and its permissions."
            planner.tasks.append(_file_task(anchor, path).failing(message))
        else:
            planner.ignored.append(fault)
    planner.fail_lookalikes(listing)
    rules = Output((file for files in listing.folders.values() for file in files), force=True)
    tasks = [_guarded(task, rules, output) for task in (*planner.tasks, *planner.series_tasks())]
    tasks.sort(key=lambda task: task.name)
    return list(_in_families(tasks, planner.families)), planner.ignored


def _in_families(tasks: Sequence[Task], families: Mapping[str, Hashable]) -> Iterator[Task]:
    """The first task of each family, with the others as its followers."""
    groups = defaultdict(list)
    for task in tasks:
        groups[families.get(task.name, task.name)].append(task)
    for group in groups.values():
        yield from [as_family(group)] if isinstance(group[0], EchoTask) else group


@dataclass
class _SeriesCopy:
    """The files of one copy of a DICOM series. `marks` tell its images apart."""

    anchor: Anchor
    outline: Series
    paths: list[Path]
    marks: set[Hashable]
    only_phase: bool


class _Planner:
    def __init__(self) -> None:
        self.tasks: list[Task] = []
        self.ignored: list[Outcome] = []
        self.families: dict[str, Hashable] = {}
        self._groups: dict[Hashable, list[_SeriesCopy]] = defaultdict(list)

    def add_folder(self, anchor: Anchor, files: Sequence[Path]) -> None:
        found = with_relatives(find_volumes(files))
        volumes = [series.paths[0] for series in found]
        taken = {path for series in found for path in series.paths}
        for series, name in zip(found, _output_names(anchor, volumes), strict=True):
            task = replace(_file_task(anchor, series.paths[0]), filename=name)
            if series.companions:
                task = EchoTask(**vars(task), weighting=series.stacks[0].weighting)
                self.families[task.name] = frozenset((*series.stacks, *series.companions))
            self.tasks.append(task)
        rest = [path for path in files if path not in taken]
        filled = [path for path in rest if os.path.getsize(path)]  # noqa: PTH202
        ignored = [Outcome(str(path), Reason.EMPTY) for path in set(rest) - set(filled)]
        if filled:
            contents = discover(filled)
            ignored += contents.ignored
            for series in contents.series:
                self._add_series(anchor, series)
        for file in sorted(ignored, key=lambda file: file.name):
            # A zip is opened by its task. So is a damaged file, for its task to say what is wrong.
            path = Path(file.name)
            if file.why in (Reason.EMPTY, Reason.NOT_DICOM) and _is_named_like_a_scan(path):
                self.tasks.append(_file_task(anchor, path))
            else:
                self.ignored.append(file)

    def _add_series(self, anchor: Anchor, series: Series) -> None:
        """Join the parts of a series that spans folders, but keep copies of it apart."""
        from mri_lra.io.dicom.runs import run_key

        first = series.instances[0]
        marks: set[Hashable] = {(i.series_number, i.number or i.uid) for i in series.instances}
        key = run_key(first) or series.uid
        groups = self._groups[(anchor, series.study_uid, key) if key else object()]
        outline = replace(series, stacks=(), paths=(), instances=(replace(first, frames=[]),))
        if groups and groups[-1].marks.isdisjoint(marks):
            groups[-1].paths += series.paths
            groups[-1].marks |= marks
            groups[-1].only_phase &= holds_only_phase(series)
            groups[-1].outline = min(groups[-1].outline, outline, key=lambda one: one.number or 0)
        else:
            groups.append(
                _SeriesCopy(anchor, outline, list(series.paths), marks, holds_only_phase(series))
            )

    def fail_lookalikes(self, listing: Listing) -> None:
        """A folder whose scans are all empty or garbage must not vanish among the ignored files."""
        scans = [path for copies in self._groups.values() for one in copies for path in one.paths]
        tasked = [path for task in self.tasks for path in task.sources]
        anchors = {folder: anchor for anchor, folder in listing.folders}
        for folder, files in folders_of_lookalikes(scans, tasked, self.ignored).items():
            others = f"; none of the {len(files)} such files is DICOM" if files[1:] else ""
            message = (
                f"{folder}: it holds no readable scan. {Path(files[0].name).name} is named like "
                f"the scans in other folders, but it is {files[0].reason}{others}. "
                "Copy or export it again."
            )
            self.tasks.append(_file_task(anchors[folder], folder).failing(message))
            failed = set(files)
            self.ignored = [file for file in self.ignored if file not in failed]

    def series_tasks(self) -> Iterator[Task]:
        groups = [group for copies in self._groups.values() for group in copies]
        if not groups:
            return
        from mri_lra.io.dicom.write import new_series_numbers

        numbers = new_series_numbers([group.outline for group in groups])
        tasks = [_series_task(group, numbers[group.outline.instances[0]]) for group in groups]
        phases = defaultdict(list)
        for group in groups:
            if group.only_phase:
                phases[group.outline.study_uid].append(group)
        tasks = [
            replace(task, related=_phase_files(group, phases[group.outline.study_uid]))
            for task, group in zip(tasks, groups, strict=True)
        ]
        uses = Counter(task.name.casefold() for task in (*self.tasks, *tasks))
        for task in tasks:
            clashes = uses[task.name.casefold()] > 1
            yield (
                replace(task, name=f"{task.name}_{digest(task.identity)[:6]}") if clashes else task
            )


def _output_names(anchor: Anchor, volumes: Sequence[Path]) -> list[str]:
    """The inputs' names; but ``t1.nii`` and ``t1.nii.gz`` cannot both write ``t1.json``.

    Nor can ``summary.nii`` write its sidecar where the batch's own summary goes.
    """
    parts = [split_suffix(path) for path in volumes]
    at_top = any(anchor.place(path.parent) == Path() for path in volumes[:1])
    reserved = [Path(summary.JSON).stem] if at_top else []
    stems = distinct([*reserved, *(stem for stem, _ in parts)])[len(reserved) :]
    return [
        stem + suffix if sidecars.find(path) else path.name
        for path, stem, (_, suffix) in zip(volumes, stems, parts, strict=True)
    ]


def _is_named_like_a_scan(path: Path) -> bool:
    named = path.suffix.lower() in (*DICOM.suffixes, ".zip") or volume_format(path) is not None
    return named and not path.name.startswith("._")  # macOS metadata


def _file_task(anchor: Anchor, path: Path) -> Task:
    place = anchor.place(path)
    name = place.as_posix()
    return Task(
        name=name, identity=f"file {name}", sources=(path,), folder=place.parent, filename=path.name
    )


def _series_task(group: _SeriesCopy, number: int) -> Task:
    home = Path(os.path.commonpath([path.parent for path in group.paths]))
    folder, series = group.anchor.place(home), group.outline
    return Task(
        name=(folder / series.name).as_posix(),
        identity=f"series {folder.as_posix()} {series.uid or series.name}",
        sources=tuple(group.paths),
        folder=folder,
        series_number=number,
    )


def _phase_files(group: _SeriesCopy, phases: Sequence[_SeriesCopy]) -> tuple[Path, ...]:
    """The files of the series that holds its phase. Of several copies, the nearest one's."""

    def nearness(phase: _SeriesCopy) -> int:
        return len(set(phase.paths[0].parents).intersection(group.paths[0].parents))

    found = [phase for phase in phases if follows(phase.outline, group.outline)]
    return tuple(max(found, key=nearness).paths) if found else ()


def _guarded(task: Task, rules: Output, output: Path) -> Task:
    """Fail a task whose place is a summary's, or leads back through a link to any input."""
    if task.verdict:
        return task
    home = task.input
    names = [task.filename] if task.filename else [p.relative_to(home) for p in task.sources]
    places = [task.folder / name for name in names]
    if taken := [place.parts[0] for place in places if place.parts[0].lower() in summary.FILES]:
        return task.failing(f"{home}: the batch needs the name {taken[0]} itself. Rename that.")
    try:
        rules.check([output / places[0]])
    except OutputError as error:
        return task.failing(str(error))
    return task
