"""A unit of a cohort's work, and the settings that all units share. They hold no voxels."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self, TypeVar

from mri_lra.api.inputs import denoising_request, is_path, is_phase_given
from mri_lra.cohort.results import ScanResult, Status
from mri_lra.cohort.store import FIRST_RELEASE, absolute, digest, file_digest, require_folder
from mri_lra.core.notice import spells_flags
from mri_lra.core.outcome import Outcome, Reason
from mri_lra.errors import InputError, OptionError
from mri_lra.io import StrPath, discover
from mri_lra.io.contents import Contents, Selectors, Stack, selector_texts
from mri_lra.options import OPTIONS


@dataclass(frozen=True, kw_only=True)
class Task:
    """A volume file, a DICOM series or a zip, which is completed or redone as a whole.

    Attributes
    ----------
    name, identity
        What people call it, and what finds its record again in a later run.
    sources
        Absolute paths: the one file, or the files of the series.
    folder, filename
        Its place in the output folder. A series has no `filename`: its files keep theirs.
    series_number
        The number of the derived series, chosen with the whole study in view.
    verdict
        Why it will give no result, if planning has already found that.
    protocol
        The protocol's name, where something other than the headers decides it.
    related
        The files of other tasks that it reads too: a phase series, or a BIDS image's other echoes.
    relatives
        The tasks of the `related` files, where those are volume files.
    followers
        The tasks that are denoised with it, and so are run right after it in the same process.
    """

    name: str
    identity: str
    sources: tuple[Path, ...]
    folder: Path = Path()
    filename: str = ""
    series_number: int | None = None
    verdict: Outcome | None = None
    protocol: str | None = None
    related: tuple[Path, ...] = ()
    relatives: tuple[Self, ...] = ()
    followers: tuple[Task, ...] = ()

    @property
    def input(self) -> str:
        if self.filename or self.verdict:
            return str(self.sources[0])
        return os.path.commonpath([path.parent for path in self.sources])

    def open(self) -> Contents:
        """Read the headers."""
        return discover(self.sources[0] if self.filename else self.sources)

    def companions(self, contents: Contents, opened: Mapping[str, Contents]) -> tuple[Stack, ...]:
        """The stacks in the `related` files. `opened` has what its family's tasks hold, by name."""
        with suppress(InputError):  # the task that has those files says what is wrong with them
            return tuple(discover(self.related).stacks) if self.related else ()
        return ()

    def failing(self, message: str) -> Task:
        followers = tuple(task.failing(message) for task in self.followers)
        return replace(
            self, verdict=Outcome(self.name, Reason.FAILED, message), followers=followers
        )

    def left_out(self, outcome: Outcome) -> ScanResult:
        return self.row("failed" if outcome.failed else "skipped", outcome.reason)

    def row(self, status: Status, reason: str | None) -> ScanResult:
        return ScanResult(
            name=self.name, status=status, reason=reason and str(reason), input=self.input
        )


@dataclass(frozen=True)
class TaskSettings:
    """What is asked of every task. `digest` stands for all that decides the voxels written.

    `overview` is the page that each report links back to, if not the output folder's own.
    """

    output: Path
    options: Mapping[str, Any]
    series: tuple[str, ...]
    keep_dtype: bool
    reports: bool
    force: bool
    dry_run: bool
    digest: str
    noise_maps: bool = False
    overview: str = ""
    flags: bool = field(default_factory=spells_flags)  # a worker must word its messages alike


@dataclass(frozen=True, kw_only=True)
class EchoTask(Task):
    """A volume file that a converter split from its `relatives`, such as other echoes."""

    weighting: tuple[Any, ...]

    def open(self) -> Contents:
        contents = super().open()
        (series,) = contents.series
        stacks = tuple(replace(stack, weighting=self.weighting) for stack in series.stacks)
        return replace(contents, series=(replace(series, stacks=stacks),))

    def companions(self, contents: Contents, opened: Mapping[str, Contents]) -> tuple[Stack, ...]:
        stacks: list[Stack] = []
        for task in self.relatives:
            with suppress(InputError):  # its own task says what is wrong with it
                stacks += (opened.get(task.name) or task.open()).stacks
        return tuple(stacks)


AnyTask = TypeVar("AnyTask", bound=Task)


def as_family(tasks: Sequence[AnyTask]) -> AnyTask:
    """The first task, with the others as its followers. Each has all the others as relatives."""

    def among_relatives(task: AnyTask) -> AnyTask:
        others = tuple(other for other in tasks if other is not task)
        return replace(task, relatives=others, related=tuple(one.sources[0] for one in others))

    first, *followers = map(among_relatives, tasks)
    return replace(first, followers=tuple(followers))


def checked_settings(
    output: StrPath,
    options: Mapping[str, Any],
    series: Selectors,
    keep_dtype: bool,
    reports: bool,
    force: bool,
    dry_run: bool,
    noise_maps: bool = False,
) -> TaskSettings:
    """Raise now for a wrong option, instead of once for every scan."""
    folder = output_folder(output)
    if is_phase_given(options):
        raise OptionError(
            "phase cannot be one image for a whole cohort. Give auto, with which each scan's own "
            "phase is found, or none."
        )
    given = {name: _portable(name, value) for name, value in options.items() if value is not None}
    request = denoising_request(given)
    deciding = {}
    for name, value in given.items():
        value = "file" if isinstance(value, Path) else getattr(request.options, name)
        if OPTIONS[name].affects_voxels and value != OPTIONS[name].default:
            deciding[name] = value
    files = sorted(map(file_digest, request.paths))
    key = digest([FIRST_RELEASE, deciding, files, keep_dtype, *["noise maps"] * noise_maps])
    chosen = tuple(selector_texts(series))
    return TaskSettings(folder, given, chosen, keep_dtype, reports, force, dry_run, key, noise_maps)


def output_folder(output: StrPath) -> Path:
    if not os.fspath(output):
        raise OptionError("The output path is empty. Give a folder.")
    require_folder(absolute(output))
    return absolute(output)


def _portable(name: str, value: Any) -> Any:
    """One spelling for equal values, with paths that mean the same in any process."""
    option = OPTIONS.get(name)
    if option and option.kind is dict:
        return {key.replace("-", "_"): str(item) for key, item in value.items()}
    if option is None or option.is_plain(value):
        return value
    if not is_path(value):
        raise OptionError(f"{name} cannot be an object in memory for a cohort. Give its file.")
    if option.kind is float and isinstance(value, str):
        with suppress(ValueError):
            return float(value)
    return Path(value).absolute() if os.path.exists(value) else value  # noqa: PTH110 - never raises
