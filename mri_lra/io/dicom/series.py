"""Sort files into series, and name the stacks in each."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from pydicom.uid import MediaStorageDirectoryStorage

from mri_lra.core.notice import Notice
from mri_lra.core.outcome import Outcome, Reason
from mri_lra.core.scan import Kind, spacing_of
from mri_lra.errors import InputError
from mri_lra.io.contents import Series, Stack
from mri_lra.io.dicom import files, frames
from mri_lra.io.dicom.diffusion import nearest_plane
from mri_lra.io.dicom.duplicates import Originals
from mri_lra.io.dicom.frames import Frame, Instance
from mri_lra.io.dicom.grids import FrameGrid, sort_into_grids
from mri_lra.io.dicom.load import gradient_suffixes, load_scan, read_instance
from mri_lra.io.dicom.repeats import mark_repeats
from mri_lra.io.dicom.runs import join_runs
from mri_lra.io.files import limits
from mri_lra.io.files.faults import damaged, parsing
from mri_lra.io.files.names import DICOM, distinct, safe_label
from mri_lra.io.files.tree import InputFile


def find_series(origins: Sequence[files.Origin]) -> tuple[list[Series], list[Outcome]]:
    """The series among files or datasets, and the files that are in none, with the reasons."""
    ignored: list[Outcome] = []
    originals = Originals()
    for origin in origins:
        instance = _examine(origin)
        if isinstance(origin, InputFile) and origin.archive:
            origin.archive.require_expansion()
        if isinstance(instance, Reason):
            ignored.append(Outcome(files.name_of(origin), instance))
        elif (first := originals.add(instance)) is not instance:
            detail = f"duplicate of {files.name_of(first.origin)}"
            ignored.append(Outcome(files.name_of(origin), Reason.DUPLICATE, detail))
    groups = join_runs(_by_series(originals.instances))
    studies = {uid: n for n, uid in enumerate(dict.fromkeys(g[0].study_uid for g in groups))}
    groups.sort(key=lambda group: (studies[group[0].study_uid], group[0].series_number or 0))
    names = distinct(_series_name(group[0]) for group in groups)
    series = [_series(name, group) for name, group in zip(names, groups, strict=True)]
    return _with_distinct_stacks(series), ignored


def _examine(origin: files.Origin) -> Instance | Reason:
    """The record of a DICOM object, or why the file is not one."""
    instance, name = Instance(origin=origin), files.name_of(origin)
    try:
        with parsing(name, "the DICOM header"):
            if isinstance(origin, InputFile):
                head = origin.head(files.HEAD_BYTES)
                if not files.looks_like_dicom(head):
                    return Reason.NOT_DICOM if head else Reason.EMPTY
                if MediaStorageDirectoryStorage.encode() in head:
                    return Reason.DICOMDIR
            dataset, pixel_bytes = files.read_header(origin)
            # Other objects, such as raw data, may rightly hold huge elements. They stay unread.
            if frames.sop_class_of(dataset) in frames.MR_CLASSES:
                files.require_modest_elements(name, dataset)
            frames.identify(instance, dataset)
            if not (frames.sop_class_of(dataset) and (instance.series_uid or pixel_bytes)):
                raise damaged(name, "the DICOM header is damaged or cut short")
            instance.skip_reason = frames.why_not_mr(dataset)
            if instance.skip_reason is None:
                instance.frames = frames.read_frames(instance, dataset, pixel_bytes)
    except InputError as error:
        instance.damage = Notice.of(error)
        if isinstance(origin, InputFile) and not instance.series_uid:
            with suppress(InputError), parsing(name, "the DICOM header"):
                frames.identify(instance, files.read_identity(origin))
    return instance


def _folder(instance: Instance) -> Path | None:
    return instance.origin.relative.parent if isinstance(instance.origin, InputFile) else None


def _by_series(instances: list[Instance]) -> list[list[Instance]]:
    groups: dict[Hashable, list[Instance]] = defaultdict(list)
    for instance in instances:
        if not instance.damage:
            fallback = (instance.study_uid, instance.series_number, _folder(instance))
            groups[instance.series_uid or fallback].append(instance)
    for instance in instances:
        if instance.damage:
            groups[_series_of_damaged(instance, groups)].append(instance)
    return list(groups.values())


def _series_of_damaged(instance: Instance, groups: dict[Hashable, list[Instance]]) -> Hashable:
    """A file cut off before its series UID is taken to belong to the only series it could."""
    if instance.series_uid in groups or instance.series_number is not None:
        return instance.series_uid or instance
    candidates = [
        key
        for key, group in groups.items()
        if group[0].description.startswith(instance.description)
        and any(other.frames and _folder(other) == _folder(instance) for other in group)
    ]
    return candidates[0] if len(candidates) == 1 else instance


def _series_name(instance: Instance) -> str:
    number = "" if instance.listed_number is None else instance.listed_number
    return safe_label(f"{number} {instance.description}") or "series"


def _series(name: str, instances: list[Instance]) -> Series:
    damage = next((instance.damage for instance in instances if instance.damage), None)
    stacks: list[Stack] = []
    if damage is None:
        try:
            stacks = _stacks(name, [frame for instance in instances for frame in instance.frames])
        except InputError as error:
            damage = Notice.of(error)
    origins = (instance.origin for instance in instances)
    return Series(
        name=name,
        format=DICOM,
        paths=tuple(dict.fromkeys(o.path for o in origins if isinstance(o, InputFile))),
        stacks=tuple(stacks),
        others=tuple(instance.skip_reason for instance in instances if instance.skip_reason),
        damage=damage,
        number=instances[0].series_number,
        description=instances[0].description,
        uid=instances[0].series_uid,
        study_uid=instances[0].study_uid,
        written_here=all(instance.written_here for instance in instances),
        instances=tuple(instances),
    )


def _stacks(name: str, slices: list[Frame]) -> list[Stack]:
    _mark_isotropic(slices)
    mark_repeats(slices)
    grids = [part for grid in sort_into_grids(slices) for part in _without_field_map(grid)]
    grids.sort(key=lambda grid: (grid.first.skip_reason is not None, grid.first.echo))
    stacks = []
    for grid, label in zip(grids, _labels(name, grids), strict=True):
        limits.require_voxels(label, grid.shape)
        stacks.append(
            Stack(
                name=label,
                number=grid.first.instance.listed_number,
                shape=grid.shape,
                spacing=spacing_of(grid.affine()),
                affine=grid.affine(),
                family=_family(grid.first),
                weighting=(grid.first.echo, grid.first.inversion_time, grid.first.flip_angle),
                kind=grid.first.kind,
                skip_reason=grid.first.skip_reason,
                already_denoised=bool(grid.first.instance.history),
                regular=grid.regular,
                sidecar_suffixes=(".json", *gradient_suffixes(grid)),
                load=partial(load_scan, grid, label),
            )
        )
    return stacks


def _family(frame: Frame) -> Hashable:
    """Coil channels, polarities and Dixon's images do not share their anatomy or noise model."""
    return frame.contrast, *(one.label for one in frame.traits if one.label and not one.weights)


def _mark_isotropic(slices: list[Frame]) -> None:
    """Philips appends the mean of the directions: a b-value of the scan's, with no direction."""
    weighted = [(frame, frame.gradient) for frame in slices if frame.gradient]
    directed = {gradient.b_value for _, gradient in weighted if gradient.directed}
    for frame, gradient in weighted:
        if gradient.b_value > 50 and gradient.b_value in directed and not gradient.directed:
            frame.contrast, frame.skip_reason = "isotropic", frame.skip_reason or Reason.ISOTROPIC


def _without_field_map(grid: FrameGrid) -> list[FrameGrid]:
    """GE's B0 map shares every tag with its magnitude image; only its sign gives it away."""
    if not (grid.first.ge_field_map and grid.first.kind == Kind.MAGNITUDE):
        return [grid]
    signed = [
        any(read_instance(frame.instance)[1].min() < 0 for frame in volume)
        for volume in grid.volumes
    ]
    if len(signed) == 2 and not any(signed):
        signed[0] = True
        doubt = Notice.warning(
            "field-map-guessed",
            "no voxel is negative, so the first of the two volumes is taken for the field map",
        )
        grid = replace(grid, warnings=(*grid.warnings, doubt))
    maps, images = [], []
    for volume, is_map in zip(grid.volumes, signed, strict=True):
        if is_map:
            maps.append(
                [replace(frame, kind=Kind.MAP, skip_reason=Reason.FIELD_MAP) for frame in volume]
            )
        else:
            images.append(volume)
    return [replace(grid, volumes=volumes) for volumes in (images, maps) if volumes]


def _labels(name: str, grids: list[FrameGrid]) -> Iterator[str]:
    """The series' name, with whatever tells its stacks apart."""
    echoes = sorted({grid.first.echo for grid in grids})
    traits = [
        (
            _plane(grid),
            f"e{echoes.index(grid.first.echo) + 1}",
            f"ti{grid.first.inversion_time:.0f}",
            grid.first.contrast,
            "_".join(trait.label for trait in grid.first.traits if trait.label),
            "noise" if grid.first.skip_reason is Reason.NOISE_ONLY else "",
            "" if grid.first.kind == Kind.MAGNITUDE else str(grid.first.kind),
        )
        for grid in grids
    ]
    telling = [len(set(column)) > 1 for column in zip(*traits, strict=True)]
    renumbered = len({grid.first.instance.listed_number for grid in grids}) > 1
    for grid, trait in zip(grids, traits, strict=True):
        name = _series_name(grid.first.instance) if renumbered else name
        yield "_".join(
            [name, *(word for word, tells in zip(trait, telling, strict=True) if word and tells)]
        )


def _plane(grid: FrameGrid) -> str:
    if grid.first.orientation is None:
        return ""
    return ("sag", "cor", "ax")[nearest_plane(grid.first.orientation)]


def _with_distinct_stacks(series: list[Series]) -> list[Series]:
    names = iter(distinct(stack.name for one in series for stack in one.stacks))
    return [
        replace(one, stacks=tuple(stack.renamed(next(names)) for stack in one.stacks))
        for one in series
    ]
