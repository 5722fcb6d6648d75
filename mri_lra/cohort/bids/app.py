"""The two levels of the BIDS App, and the top-level files that concurrent participants share."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Unpack, get_args

from mri_lra._version import __version__
from mri_lra.api.config import configurable
from mri_lra.cohort import summary
from mri_lra.cohort.attempt import NOISE_MAPS_FOLDER, REPORTS_FOLDER
from mri_lra.cohort.bids.families import in_families
from mri_lra.cohort.bids.layout import (
    DESCRIPTION,
    RAW_LINK,
    BidsTask,
    Labels,
    participants,
    plan_participants,
    session_folders,
)
from mri_lra.cohort.bids.raw import Copier, RawTask
from mri_lra.cohort.execution import Scheduler, execute
from mri_lra.cohort.outliers import with_outliers
from mri_lra.cohort.results import CohortResult, ScanResult
from mri_lra.cohort.store import Slot, absolute, is_within, open_folder
from mri_lra.cohort.summary import require_summary_writable, write_summary
from mri_lra.cohort.task import checked_settings, output_folder
from mri_lra.core.announcing import announce
from mri_lra.core.notice import Notice, spelled
from mri_lra.core.progress import Progress
from mri_lra.errors import InputError, OutputError
from mri_lra.io import StrPath, sidecars
from mri_lra.io.contents import Selectors
from mri_lra.io.files.faults import parsing
from mri_lra.io.files.text import decoded
from mri_lra.options import Keywords, require_choice

Layout = Literal["derivative", "raw"]

BIDS_VERSION = "1.10.0"
_NAME = "mri-lra"
# Other tools want the tables under their image's name, but the BIDS schema allows no desc on
# them. The validator still checks them against the image.
_TABLES = ("*_dwi.bval", "*_dwi.bvec", "*_aslcontext.tsv")
_NOT_BIDS = tuple(f"/{name}" for name in (REPORTS_FOLDER, NOISE_MAPS_FOLDER, *summary.FILES))
_README = """\
Images denoised by mri-lra. Each desc-denoised image has the metadata of its source, and names
that source under Sources in its sidecar. Phase images, field maps and quantitative maps are not
denoised, and stay in the source dataset only. Research software, not a medical device.
"""


@configurable
def run_bids(
    bids_dir: StrPath,
    output: StrPath,
    *,
    participant_label: Labels = None,
    session_label: Labels = None,
    layout: Layout = "derivative",
    series: Selectors = None,
    keep_dtype: bool = False,
    noise_maps: bool = False,
    reports: bool = True,
    dry_run: bool = False,
    force: bool = False,
    scheduler: Scheduler = None,
    config: StrPath | None = None,
    progress: Progress | None = None,
    **options: Unpack[Keywords],
) -> CohortResult:
    """The participant level: denoise a BIDS dataset into a derivatives dataset, or a raw one.

    Calls for different participants may run at the same time, into the same `output`. They write
    no summary; `summarise_bids` does.

    Parameters
    ----------
    bids_dir
        The root of the dataset.
    output
        The root of the result, such as ``derivatives/mri_lra``.
    participant_label, session_label
        One or more labels, with or without ``sub-`` and ``ses-``. Default: all.
    layout
        ``"derivative"`` writes only the results, named ``desc-denoised``. ``"raw"`` writes the
        whole dataset under its own names, for a pipeline to take in its place. The files that it
        could not copy are in the result's `ignored`.
    series, keep_dtype, noise_maps, reports, dry_run, force, scheduler, config, progress, **options
        As for `run_batch`.

    Raises
    ------
    InputError
        If `bids_dir` is not a BIDS dataset, or lacks a participant or a session.
    OutputError
        If `output` cannot be written, is another dataset, or has the other layout.
    OptionError
        If an option has a wrong value.
    """
    if _checked(layout) == "raw":
        options["sidecar"] = "flat"
    settings = checked_settings(
        output, options, series, keep_dtype, reports, force, dry_run, noise_maps
    )
    raw, folder = absolute(bids_dir), settings.output
    labels, sessions = _reusable(participant_label), _reusable(session_label)
    tasks = _plan(raw, folder, labels, sessions, layout)
    if layout == "raw":
        _require_no_other_dataset(folder)
    require_ours(folder, force)
    _require_layout(folder, layout)
    copier = Copier(raw, folder, tasks, force) if layout == "raw" else None
    if not dry_run:
        describe_dataset(raw, folder, layout)
    if copier and not dry_run:
        copier.copy_shared()
        for participant in participants(raw, labels):
            copier.copy_participant(participant, session_folders(raw, sessions))
    # Apart, the images of a family can go to different workers.
    apart = settings.options.get("volumes") == "separate"
    rows = execute(tasks if apart else in_families(tasks), settings, scheduler, progress)
    if copier and not dry_run:
        copier.settle_images(rows)
    order = {task.name: index for index, task in enumerate(tasks)}
    return CohortResult(
        scans=tuple(sorted(rows, key=lambda row: order[row.name])),
        ignored=tuple(copier.missed.items()) if copier else (),
    )


def summarise_bids(
    bids_dir: StrPath,
    output: StrPath,
    *,
    participant_label: Labels = None,
    session_label: Labels = None,
    layout: Layout | None = None,
    dry_run: bool = False,
    force: bool = False,
) -> CohortResult:
    """The group level: write the cohort page and the summaries from what `run_bids` recorded.

    The arguments are those of `run_bids`. An image that it has not finished is ``"pending"``.
    The layout is found from `output`; a `layout` that is given must be that one.

    Raises
    ------
    InputError
        If the participant level has not been run into `output`.
    """
    raw, folder = absolute(bids_dir), output_folder(output)
    layout = (_layout_of(folder) or "derivative") if layout is None else _checked(layout)
    _require_layout(folder, layout)
    tasks = _plan(raw, folder, participant_label, session_label, layout)
    scans = [row for task in tasks for row in _recorded(task, folder)]
    if not any(scan.status in ("denoised", "failed") for scan in scans):
        raise InputError(f"{output}: it holds no results yet. Run the participant level first.")
    require_summary_writable(folder, force)
    result = CohortResult(scans=with_outliers(scans))
    return result if dry_run else write_summary(result, folder, force)


def _checked(layout: Layout) -> Layout:
    require_choice("layout", layout, get_args(Layout))
    return layout


def _reusable(labels: Labels) -> Labels:
    return labels if labels is None or isinstance(labels, str) else list(labels)


def _plan(
    raw: Path, output: Path, labels: Labels, sessions: Labels, layout: Layout
) -> list[BidsTask]:
    chosen = participants(raw, labels)
    if is_within(raw, output) or any(is_within(output, one) for one in participants(raw, None)):
        raise OutputError(
            f"{output}: the derivatives would mix with the input dataset. "
            f"Give a folder of their own, such as {raw / 'derivatives' / 'mri_lra'}."
        )
    if not (tasks := plan_participants(raw, chosen, sessions)):
        where = "" if sessions is None else " in these sessions"
        raise InputError(f"{chosen[0]}: it holds no NIfTI image{where}. Check the dataset.")
    return [RawTask.of(task) if layout == "raw" else task for task in tasks]


def _recorded(task: BidsTask, output: Path) -> list[ScanResult]:
    if task.verdict:
        return [task.left_out(task.verdict)]
    receipt = Slot(output, task.identity).read()
    if receipt.complete and not all((output / name).exists() for name in receipt.files):
        return [task.row("pending", "a file of its result is missing")]
    rows = [replace(row, input=task.input) for row in receipt.scans]
    return rows or [task.row("pending", "the participant level has not done it")]


def require_ours(output: Path, force: bool) -> None:
    """Raise if `output` is some other dataset, whose description would be lost."""
    path = output / DESCRIPTION
    if os.path.lexists(path) and not _own_description(path) and not force:
        raise OutputError(
            f"{path}: it describes a dataset that mri-lra did not make. Give mri-lra a folder of "
            f"its own, such as derivatives/mri_lra, or use {spelled('force', True)} to replace "
            "this file."
        )


def _require_no_other_dataset(output: Path) -> None:
    """Results have their sources' names, so with the arguments swapped they would replace them."""
    if os.path.lexists(output / DESCRIPTION) and not _own_description(output / DESCRIPTION):
        raise OutputError(
            f"{output}: it is a dataset that mri-lra did not make, and the raw layout would "
            "replace its images. Give the source first, and then a folder for mri-lra alone."
        )


def _layout_of(output: Path) -> Layout | None:
    if not (keys := _own_description(output / DESCRIPTION)):
        return None
    return "raw" if keys.get("DatasetType") == "raw" else "derivative"


def _require_layout(output: Path, layout: Layout) -> None:
    if (found := _layout_of(output)) not in (None, layout):
        raise OutputError(
            f"{output}: it has the {found} layout, which cannot be mixed with the {layout} one. "
            f"Use {spelled('layout', found)}, or choose another output."
        )


def describe_dataset(raw: Path, output: Path, layout: Layout) -> None:
    """Write or update the top-level files. What people have added to them stays."""
    open_folder(output)
    entry = Slot(output, "dataset")
    with entry.locked():
        _require_layout(output, layout)  # another job may have come first
        if layout == "raw":
            description = _raw_description(raw, output)
            ignored = [*decoded(_content(raw / ".bidsignore")).splitlines(), *_NOT_BIDS]
        else:
            description, ignored = _description(raw, output), [*_NOT_BIDS, *_TABLES]
        contents = {
            DESCRIPTION: sidecars.json_bytes(description),
            ".bidsignore": _ignore_list(output / ".bidsignore", ignored),
        }
        if layout == "derivative" and not any(output.glob("README*")):
            contents["README"] = _README.encode()
        for name, content in contents.items():
            if _content(output / name) != content:
                (entry.work / name).write_bytes(content)
                (entry.work / name).replace(output / name)


def _description(raw: Path, output: Path) -> dict[str, Any]:
    earlier = _own_description(output / DESCRIPTION)
    generators = earlier.get("GeneratedBy", [{"Name": _NAME}])
    links = earlier.get("DatasetLinks")
    return {
        "Name": "Denoised by mri-lra",
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "derivative",
        **earlier,
        "GeneratedBy": [{**generators[0], "Version": __version__}, *generators[1:]],
        "DatasetLinks": {
            **(links if isinstance(links, dict) else {}),
            RAW_LINK: _link(raw, output),
        },
    }


def _raw_description(raw: Path, output: Path) -> dict[str, Any]:
    """The source's keys. mri-lra comes first in GeneratedBy, as the latest step."""
    path = raw / DESCRIPTION
    keys = sidecars.fields({".json": _content(path)} if path.exists() else {})
    if keys is None:
        raise InputError(f"{path}: it is not a valid JSON object. Repair it.")
    if path.is_symlink() and not path.exists():
        text, remedy = "It was not copied: it is a broken link.", "Fetch it, as with `datalad get`."
        announce(Notice.warning("not-copied", text, remedy), subject=str(path))
    earlier, theirs = _own_description(output / DESCRIPTION), keys.get("GeneratedBy")
    ours = {"Name": _NAME, "Version": __version__, "Description": "Denoised the weighted images."}
    return {
        "Name": "Denoised by mri-lra",
        "BIDSVersion": BIDS_VERSION,
        **earlier,
        **keys,
        "DatasetType": "raw",
        "GeneratedBy": [ours, *(theirs if isinstance(theirs, list) else ())],
    }


def _own_description(path: Path) -> dict[str, Any]:
    """The description at `path` if mri-lra made that dataset, or else nothing."""
    keys = sidecars.fields({".json": _content(path)}) or {}
    match keys.get("GeneratedBy"):
        case [{"Name": name}, *_] if name == _NAME:
            return keys
    return {}


def _link(raw: Path, output: Path) -> str:
    """Relative, so that it survives a move of both datasets."""
    try:
        return Path(os.path.relpath(raw.resolve(), output.resolve())).as_posix()
    except ValueError:  # on different drives
        return raw.resolve().as_uri()


def _ignore_list(path: Path, wanted: list[str]) -> bytes:
    lines = _content(path).splitlines()
    lines += [line.encode() for line in wanted if line.encode() not in lines]
    return b"\n".join(lines) + b"\n"


def _content(path: Path) -> bytes:
    with parsing(path, "the file"):
        return path.read_bytes() if path.exists() else b""
