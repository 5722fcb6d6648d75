"""Label images, probability maps and 3D Slicer's ``.seg.nrrd`` as ROIs, matched by geometry."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.arrays import Indices
from mri_lra.core.geometry import LPS_TO_RAS, on_grid, reoriented
from mri_lra.core.notice import Notice, spelled
from mri_lra.core.scan import Scan
from mri_lra.errors import InputError
from mri_lra.io.files.faults import parsing
from mri_lra.io.formats import nrrd
from mri_lra.io.formats.nrrd_file import write_nrrd
from mri_lra.rois.files.lookup import Lookup
from mri_lra.rois.files.probability import above_threshold, has_fractions, is_graded, tissue_name
from mri_lra.rois.region import Roi, role_from_name, spatial_grid

Key = tuple[int, int]
Names = Mapping[Key, str]
"""A ROI's name by its layer (the fourth axis) and label value."""

_MOST_LABELS = 500
_OUTSIDE = 0.02  # the fraction of a ROI that resampling may push over the edge
# Version 1 had no such key, and percent-encoded its names, which Slicer shows as they stand.
_VERSION_KEY, _VERSION = "mri_lra_segmentation_version", "2"
_VERSION_1_FIELDS = {"ID", "Name", "Extent", "Layer", "LabelValue"}


@dataclass(frozen=True)
class LabelOptions:
    """How images become ROIs: the names of their labels, and the least probability that counts.

    `notices` collects what the readers of any ROI file have to say.
    """

    lookup: Lookup | None = None
    threshold: float | None = None
    notices: list[Notice] = field(default_factory=list)


def label_rois(
    source: str, labels: Scan, scan: Scan, options: LabelOptions, names: Names | None = None
) -> list[Roi]:
    """One ROI for each entry of `names`, or else for each label or probability map.

    One that cannot be used on `scan` has a `problem`. Errors name `source`.
    """
    lookup = options.lookup if names is None else None
    values = np.nan_to_num(np.real(labels.volumes), posinf=0, neginf=0)
    if has_fractions(values) or (names is None and not lookup and is_graded(values)):
        values = above_threshold(source, values, options.threshold)
        names = names or _map_names(tissue_name(labels.name), values.shape[3], lookup)
    values = np.rint(values) if values.dtype.kind == "f" else values
    labels = replace(labels, data=values.astype(np.int32), name=source)
    drawn = _voxels_by_label(labels.volumes)
    names = _label_names(source, list(drawn), lookup, options.notices) if names is None else names
    placed, problems = _place(labels, drawn, names, scan, options.notices)
    grid, merged = spatial_grid(scan), defaultdict(list)
    for key, name in names.items():
        if key not in problems:
            merged[name, None if lookup else key].append(placed[key])
    rois = [
        Roi(name, role_from_name(name), grid, np.unique(np.concatenate(parts)))
        for (name, _), parts in merged.items()
    ]
    shared = Counter(names.values())
    for key, problem in problems.items():
        name = names[key] + (f" (label {key[1]})" if shared[names[key]] > 1 else "")
        rois.append(Roi(name, None, grid, np.empty(0, np.intp), problem=problem))
    return rois


def require_usable(source: str, rois: list[Roi]) -> list[Roi]:
    """`rois`, unless every one has a problem."""
    if rois and all(roi.problem for roi in rois):
        others = "No other ROI can be used either. " if len(rois) > 1 else ""
        raise InputError(f"{source}: {others}ROI {rois[0].name!r} {rois[0].problem}")
    return rois


def _place(
    labels: Scan, drawn: Mapping[Key, Indices], names: Names, scan: Scan, notices: list[Notice]
) -> tuple[dict[Key, Indices], dict[Key, str]]:
    """Each label's voxels on the scan's grid, and the problem of each that cannot be used."""
    problems = {key: "is empty. Paint it, or remove it." for key in names if key not in drawn}
    fractions: dict[Key, float] = {}
    if reoriented(labels, scan) is None and labels.oriented and scan.oriented:
        fractions = {key: _fraction_used(drawn[key], labels, scan) for key in names if key in drawn}
    problems |= {
        key: f"is out of bounds: it lies outside {scan.name}, wholly or in part. Register or "
        f"crop the mask, or select the stack it was drawn on with {spelled('series')}."
        for key, fraction in fractions.items()
        if not fraction
    }
    placed = _voxels_by_label(on_grid(labels, scan)) if len(problems) < len(names) else {}
    for key in names:
        if key not in placed:
            problem = f"is empty: it holds no voxel centre of {scan.name}. Enlarge it."
            problems.setdefault(key, problem)
    if cut := [
        key
        for key, fraction in fractions.items()
        if key not in problems and fraction < 1 - _OUTSIDE
    ]:
        more = f" So do {len(cut) - 1} more." if len(cut) > 1 else ""
        text = (
            f"ROI {names[cut[0]]!r} reaches past the slices of {scan.name}; "
            f"{fractions[cut[0]]:.0%} of it is used.{more}"
        )
        notices.append(Notice.warning("roi-cut", text).about(labels.name))
    return placed, problems


def _voxels_by_label(layers: NDArray[Any]) -> dict[tuple[int, int], Indices]:
    found = {}
    for layer in range(layers.shape[3]):
        values = layers[..., layer].ravel()
        flat = np.flatnonzero(values)
        flat = flat[np.argsort(values[flat], kind="stable")]
        labels, starts = np.unique(values[flat], return_index=True)
        for label, voxels in zip(labels.tolist(), np.split(flat, starts[1:]), strict=False):
            found[layer, label] = voxels
    return found


def _label_names(
    source: str, keys: list[Key], lookup: Lookup | None, notices: list[Notice]
) -> Names:
    if not keys:
        raise InputError(f"{source}: the ROI is empty, since every voxel is 0. Paint a label.")
    named = {key: lookup.name_of(key[1]) if lookup else None for key in keys}
    if sum(name is None for name in named.values()) > _MOST_LABELS:
        raise InputError(
            f"{source}: it has {len(keys)} different values, so it looks like a scan. "
            "Give a label image, and for so many labels a table of their names."
        )
    if lookup and not any(named.values()):
        text = f"it names none of the labels of {source}."
        notices.append(Notice.warning("labels-unnamed", text).about(lookup.path))
    layered = len({layer for layer, _ in keys}) > 1
    return {
        (n, value): name or (f"layer-{n}-label-{value}" if layered else f"label-{value}")
        for (n, value), name in named.items()
    }


def _map_names(stem: str, count: int, lookup: Lookup | None) -> Names:
    """The maps of a 4-D image count from 1, like the labels that they stand for."""
    if count == 1:
        return {(0, 1): stem}
    return {
        (n, 1): (lookup.name_of(n + 1) if lookup else None) or f"{stem}-{n + 1}"
        for n in range(count)
    }


def _fraction_used(voxels: Indices, labels: Scan, scan: Scan) -> float:
    """A ROI may reach past the first and last slice, as a thin slab cuts through anatomy.

    The fraction is 0 for one that misses the slices, or that leaves them sideways.
    """
    mapping = np.linalg.solve(scan.affine, labels.affine)
    points = np.array(np.unravel_index(voxels, spatial_grid(labels)))
    points = mapping[:3, :3] @ points + mapping[:3, 3:]
    reach = 0.5 + 0.5 * np.abs(mapping[:3, :3]).sum(axis=1, keepdims=True)
    beyond = (points <= -reach) | (points >= np.array(spatial_grid(scan))[:, None] - 1 + reach)
    in_slab = ~beyond[scan.slice_axis]
    if not in_slab.any() or beyond.any(axis=0)[in_slab].mean() > _OUTSIDE:
        return 0.0
    return float(in_slab.mean())


def label_layers(rois: Sequence[Roi]) -> tuple[NDArray[np.uint16], Names]:
    """The ROIs as labels 1, 2, … in as few layers as their overlaps allow."""
    layers: list[NDArray[np.uint16]] = []
    names = {}
    for label, roi in enumerate(rois, 1):
        free = (n for n, layer in enumerate(layers) if not layer.flat[roi.flat].any())
        if (number := next(free, len(layers))) == len(layers):
            layers.append(np.zeros(roi.grid, np.uint16))
        layers[number].flat[roi.flat] = label
        # A label image has no place for the role but the name.
        unmarked = roi.role == "air" and not role_from_name(roi.name)
        names[number, label] = f"air {roi.name}" if unmarked else roi.name
    return np.stack(layers, axis=3), names


def read_segmentation(path: Path) -> tuple[Scan, Names] | None:
    """The label layers and each segment's name; None if this NRRD lists no segments."""
    volume = nrrd.open_file(path)
    assert isinstance(volume.source, nrrd.NrrdSource)
    with parsing(path, "the segmentation"):
        if not (names := _names(volume.source.header)):
            return None
        if not volume.oriented:
            raise ValueError("its geometry is degenerate")
        return Scan(volume.voxels(), volume.affine), names


def _names(header: Mapping[str, Any]) -> Names:
    numbers = {int(found[1]) for key in header if (found := re.match(r"Segment(\d+)_", key))}
    fields = {key.removeprefix("Segment0_") for key in header if key.startswith("Segment0_")}
    decode = unquote if fields == _VERSION_1_FIELDS and _VERSION_KEY not in header else _unescaped
    names = {}
    for number in sorted(numbers):
        # Before Slicer 4.11 each segment had a layer of its own, with the value 1.
        layer = int(header.get(f"Segment{number}_Layer", number if header["dimension"] == 4 else 0))
        value = int(header.get(f"Segment{number}_LabelValue", 1))
        names[layer, value] = decode(header.get(f"Segment{number}_Name") or f"segment-{number}")
    return names


def _escaped(name: str) -> str:
    """NRRD has two escapes in its values, for a backslash and a line break."""
    return re.sub(r"\r\n?|\n", r"\\n", name.replace("\\", "\\\\"))


def _unescaped(value: str) -> str:
    text = re.sub(r"\\([\\n])", lambda found: found[1].replace("n", "\n"), value)
    return text.encode(errors="surrogateescape").decode(errors="replace")


def write_segmentation(path: Path, scan: Scan, rois: Sequence[Roi]) -> None:
    layers, names = label_layers(rois)
    affine = LPS_TO_RAS @ scan.affine
    header: dict[str, Any] = {
        "space": "left-posterior-superior",
        "space directions": affine[:3, :3].T,
        "space origin": affine[:3, 3],
        "kinds": ["domain"] * 3,
        "Segmentation_MasterRepresentation": "Binary labelmap",
        _VERSION_KEY: _VERSION,
    }
    extent = " ".join(f"0 {size - 1}" for size in layers.shape[:3])
    for number, ((layer, value), name) in enumerate(names.items()):
        fields = {"ID": f"Segment_{value}", "Name": _escaped(name), "Extent": extent}
        fields |= {"Layer": str(layer), "LabelValue": str(value)}
        header |= {f"Segment{number}_{key}": text for key, text in fields.items()}
    if layers.shape[3] == 1:
        write_nrrd(path, layers[..., 0], header)
        return
    header["kinds"] = ["list", *header["kinds"]]
    header["space directions"] = np.vstack([np.full(3, np.nan), header["space directions"]])
    write_nrrd(path, np.moveaxis(layers, 3, 0), header)
