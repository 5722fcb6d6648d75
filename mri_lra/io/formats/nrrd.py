"""NRRD, attached or detached, through pynrrd."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.geometry import LPS_TO_RAS, Affine, is_usable, spacing_affine
from mri_lra.core.notice import Notice
from mri_lra.core.outcome import Reason
from mri_lra.core.provenance import PROVENANCE_KEY
from mri_lra.core.scan import Kind, Scan, Source
from mri_lra.core.storage import Storage, as_floats
from mri_lra.errors import InputError
from mri_lra.io import sidecars
from mri_lra.io.files import limits
from mri_lra.io.files.faults import parsing
from mri_lra.io.formats import kinds, nrrd_diffusion, units
from mri_lra.io.formats.nrrd_file import files_written as files_written
from mri_lra.io.formats.nrrd_file import open_nrrd, write_nrrd
from mri_lra.io.formats.volume import Content, VolumeHeader, time_step

_TO_RAS = {
    "right-anterior-superior": (1, 1, 1),
    "left-anterior-superior": (-1, 1, 1),
    "left-posterior-superior": (-1, -1, 1),
    "ras": (1, 1, 1),
    "las": (-1, 1, 1),
    "lps": (-1, -1, 1),
}
_SPATIAL_KINDS = ("domain", "space", "???", "none")
# The format's kinds of axis whose samples are the parts of one geometric object.
_GEOMETRIC_KINDS = re.compile(r"point|normal|quaternion|.*-(vector|gradient|normal|matrix)")
# These describe the old file's bytes or values.
_STALE = (
    *("data file", "datafile", "line skip", "lineskip", "byte skip", "byteskip", "min", "max"),
    *("old min", "oldmin", "old max", "oldmax"),
)
_GRID_FIELDS = {
    *_STALE,
    *("type", "dimension", "sizes", "endian", "encoding", "kinds", "spacings"),
    *("space", "space dimension", "space directions", "space origin", "space units", "units"),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class NrrdSource(Source):
    """`axes` lists the file's axes in the Scan's order: spatial ones first."""

    format = "nrrd"
    header: Mapping[str, Any]
    axes: tuple[int, ...]


def open_file(path: Path) -> VolumeHeader:
    file = open_nrrd(path)
    header, storage = file.header, Storage(file.dtype)
    sizes = [int(size) for size in header["sizes"]]
    with parsing(path, "the NRRD header"):
        spatial, others = _axes(path, header)
        affine, oriented = _affine(header, spatial)
        step = _time_step(header, others[0]) if others else None
        volumes = prod(sizes[axis] for axis in others)
        gradients, doubts = _gradients(header, volumes, affine if oriented else None)
        doubts += _unit_doubts(header, spatial)
        other_kinds = [_axis_kinds(header)[axis] for axis in others]
    axes = (*spatial, *others)
    padding = [1] * (3 - len(spatial)) if others else []
    shape = (*(sizes[axis] for axis in spatial), *padding, *(sizes[axis] for axis in others))

    def voxels() -> NDArray[Any]:
        with parsing(path, "the voxel data"):
            return np.asfortranarray(as_floats(file.voxels().transpose(axes)))

    return VolumeHeader(
        shape=shape,
        affine=affine,
        oriented=oriented,
        voxels=voxels,
        source=NrrdSource(
            header=header,
            axes=axes,
            storage=storage,
            extras=tuple(_extras(header, ".bvec" in gradients)),
            time_step=step,
        ),
        kind=Kind.REAL if "complex" in other_kinds else Kind.MAGNITUDE,
        skip_reason=_skip_reason(header, other_kinds, volumes, voxels),
        gradients=gradients,
        warnings=tuple(doubts),
        history=header.get(PROVENANCE_KEY, ""),
        paths=file.data_files,
    )


def write(scan: Scan, path: Path, content: Content) -> None:
    """Write `scan`, editing a copy of its header if it has one."""
    stored, _, provenance, derived = content
    source = scan.source
    if isinstance(source, NrrdSource) and stored.size == prod(source.header["sizes"]):
        header = {key: value for key, value in source.header.items() if key not in _STALE}
        sizes = [header["sizes"][axis] for axis in source.axes]
        stored = stored.reshape(sizes, order="F").transpose(np.argsort(source.axes))
    else:
        stored = stored if stored.ndim > 2 else stored[..., np.newaxis]
        header = _new_header(scan, stored.ndim)
    if derived:
        header.pop("content", None)
    if provenance:
        header[PROVENANCE_KEY] = provenance.after(header.get(PROVENANCE_KEY))
    write_nrrd(path, stored, header)


def _axis_kinds(header: Mapping[str, Any]) -> list[str]:
    return [kind.lower() for kind in header.get("kinds", ["domain"] * len(header["sizes"]))]


def _skip_reason(
    header: Mapping[str, Any], other_kinds: list[str], volumes: int, voxels: kinds.Voxels
) -> Reason | None:
    if any(key.startswith("Segment0_") for key in header):
        return Reason.LABELS
    if any(map(_GEOMETRIC_KINDS.fullmatch, other_kinds)):
        return Reason.VECTORS
    if "vector" in other_kinds and not nrrd_diffusion.is_diffusion(header):
        return kinds.reason_from_vector(volumes, voxels)
    return None


def _extras(header: Mapping[str, Any], has_gradients: bool) -> Iterator[str]:
    """The fields that other formats lose. A diffusion table is one entry, and the first."""
    if nrrd_diffusion.is_diffusion(header) and not has_gradients:
        yield "the diffusion gradients"
    carried = {*_GRID_FIELDS, PROVENANCE_KEY, *["measurement frame"] * has_gradients}
    yield from (
        key for key in header if key not in carried and not key.startswith(nrrd_diffusion.PREFIX)
    )


def _gradients(
    header: Mapping[str, Any], volumes: int, affine: Affine | None
) -> tuple[dict[str, bytes], list[Notice]]:
    """The header's diffusion table as bval and bvec, and what is doubtful about it."""
    if not nrrd_diffusion.is_diffusion(header):
        return {}, []
    try:
        b_values, directions, doubts = nrrd_diffusion.weightings(header, volumes)
    except ValueError:
        cause = f"do not give a b-value and a gradient for each of its {volumes} volumes"
        return {}, [
            Notice.warning(
                "no-bvec", f"its DWMRI keys {cause}, so no bval or bvec is made from them"
            )
        ]
    if affine is None or (signs := _ras_signs(header)) is None:
        return {}, [
            Notice.warning(
                "no-bvec",
                "its gradients are in no patient space, so no bval or bvec is made from them",
            )
        ]
    table = sidecars.gradient_table(list(b_values), directions * signs, affine)
    return table, list(doubts)


def _axes(path: Path, header: Mapping[str, Any]) -> tuple[list[int], list[int]]:
    """The spatial axes and the others."""
    count = len(header["sizes"])
    axis_kinds = _axis_kinds(header)
    if any("color" in kind for kind in axis_kinds):
        raise InputError(f"{path}: it is a colour image. Give the grey-scale MR scan.")
    spatial = [axis for axis in range(count) if axis_kinds[axis] in _SPATIAL_KINDS]
    if (directions := header.get("space directions")) is not None:
        spatial = [axis for axis in spatial if np.isfinite(directions[axis]).all()]
    limits.require_voxels(path, [header["sizes"][axis] for axis in spatial])
    return spatial[:3], [axis for axis in range(count) if axis not in spatial[:3]]


def _ras_signs(header: Mapping[str, Any]) -> tuple[int, int, int] | None:
    return _TO_RAS.get(header.get("space", "").lower().removesuffix("-time").removesuffix("t"))


def _length_units(header: Mapping[str, Any], spatial: list[int]) -> list[str]:
    """The unit of each coordinate of the space or, without a space, of each spatial axis."""
    if "space directions" in header:
        count, given = len(header["space directions"][spatial[0]][:3]), header.get("space units")
        names = list(given or [])[:count]
    else:
        count, given = len(spatial), header.get("units")
        names = [given[axis] for axis in spatial if axis < len(given)] if given else []
    # Some writers give one unit for all axes.
    return [name.strip() or "mm" for name in (names + (names[-1:] or [""]) * count)[:count]]


def _unit_doubts(header: Mapping[str, Any], spatial: list[int]) -> Iterator[Notice]:
    if not all(map(units.millimetres, _length_units(header, spatial))):
        yield Notice.warning(
            "unknown-unit", "its unit of length is not known, and is taken as millimetres"
        )


def _time_step(header: Mapping[str, Any], axis: int) -> float | None:
    """From the axis's own spacing, or from its direction in a space that includes time."""
    directions = header.get("space directions")
    if directions is not None and len(directions[axis]) == 4 and np.isfinite(directions[axis][3]):
        step, unit = directions[axis][3], header.get("space units", [])[3:4]
    else:
        step, unit = header.get("spacings", [])[axis : axis + 1], header.get("units", [])[axis:][:1]
    name, seconds = "".join(unit).strip(), float(np.sum(step))
    seconds *= (units.seconds(name) or 0) if name else seconds != 1  # a bare 1 is a default
    return seconds if seconds > 0 else None


def _affine(header: Mapping[str, Any], spatial: list[int]) -> tuple[Affine, bool]:
    scales = np.array([units.millimetres(name) or 1 for name in _length_units(header, spatial)])
    if "space directions" not in header:
        spacings = header.get("spacings", np.full(len(header["sizes"]), np.nan))
        return spacing_affine([spacings[axis] for axis in spatial] * scales), False
    steps = np.array([header["space directions"][axis][:3] for axis in spatial]) * scales
    signs = _ras_signs(header)
    if signs and steps.shape[1] == 3:
        if len(steps) == 2:
            normal = np.cross(*steps)
            steps = np.vstack([steps, normal / np.linalg.norm(normal)])
        affine = np.eye(4)
        affine[:3] = np.vstack([steps, header.get("space origin", np.zeros(3))[:3] * scales]).T
        if is_usable(affine):
            return np.diag([*signs, 1.0]) @ affine, True
    return spacing_affine(np.linalg.norm(steps, axis=1)), False


def _new_header(scan: Scan, axes: int) -> dict[str, Any]:
    header: dict[str, Any] = {"kinds": ["domain", "domain", "domain", "list"][:axes]}
    step = time_step(scan) if axes == 4 else None
    if step:
        header |= {"spacings": [np.nan, np.nan, np.nan, step], "units": ["", "", "", "s"]}
    if not scan.oriented:
        return {**header, "spacings": [*scan.spacing, step or np.nan][:axes]}
    affine = LPS_TO_RAS @ scan.affine
    return {
        **header,
        "space": "left-posterior-superior",
        "space directions": np.vstack([affine[:3, :3].T, np.full(3, np.nan)])[:axes],
        "space origin": affine[:3, 3],
    }
