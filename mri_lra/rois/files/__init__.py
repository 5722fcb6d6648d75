"""ROI files: tables, label images, ImageJ's ROIs, and 3D Slicer's segmentations and boxes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mri_lra.core.notice import spelled
from mri_lra.core.scan import Scan
from mri_lra.errors import InputError, OptionError, OutputError
from mri_lra.io.discovery import discover
from mri_lra.io.files.names import volume_format
from mri_lra.io.files.text import write_csv
from mri_lra.rois.files.labels import (
    LabelOptions,
    label_layers,
    label_rois,
    read_segmentation,
    require_usable,
    write_segmentation,
)
from mri_lra.rois.files.lookup import Lookup
from mri_lra.rois.files.markups import read_markups
from mri_lra.rois.files.table import read_table, table_text
from mri_lra.rois.region import Roi

_WRITTEN = (".csv", ".nrrd", ".nii", ".nii.gz")


def read_rois(
    paths: Path | Sequence[Path],
    scans: Sequence[Scan],
    slice_order: str | None = None,
    options: LabelOptions | None = None,
) -> list[list[Roi]]:
    """The files' ROIs on each of `scans`. A suffix picks the format; the default is a table."""
    paths = [paths] if isinstance(paths, Path) else paths
    found: list[list[Roi]] = [[] for _ in scans]
    for path in paths:
        with _reading(path, "a ROI file"):
            parts = _read(path, scans, slice_order, options or LabelOptions())
        found = [earlier + rois for earlier, rois in zip(found, parts, strict=True)]
    return [require_usable(", ".join(map(str, paths)), rois) for rois in found]


def read_lookup(path: Path) -> Lookup:
    with _reading(path, "a table of label names"):
        return Lookup(path)


@contextmanager
def _reading(path: Path, what: str) -> Iterator[None]:
    if not path.is_file():
        problem = "this is a folder" if path.is_dir() else "no such file"
        raise InputError(f"{path}: {problem}. Give the path of {what}.")
    if path.name.lower().endswith((".xlsx", ".xls", ".ods", ".numbers")):
        raise InputError(f"{path}: workbooks are not read. Save the sheet as CSV.")
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}). Check its permissions."
        ) from None


def _read(
    path: Path, scans: Sequence[Scan], slice_order: str | None, options: LabelOptions
) -> list[list[Roi]]:
    name = path.name.lower()
    if name.endswith((".roi", ".zip")):
        from mri_lra.rois.files.imagej import read_imagej

        return [read_imagej(path, scan, slice_order, options.notices) for scan in scans]
    if name.endswith(".json"):
        return [read_markups(path, scan) for scan in scans]
    if volume_format(path) is None:
        return read_table(path, scans, options.notices)
    segments = read_segmentation(path) if name.endswith((".nrrd", ".nhdr")) else None
    labels, names = segments or (discover(path).stacks[0].load(), None)
    return [label_rois(str(path), labels, scan, options, names) for scan in scans]


def check_writable(path: Path, stacks: int) -> None:
    """Raise unless ROIs of so many stacks can be saved in the format that `path` names."""
    if not path.name.lower().endswith(_WRITTEN):
        raise OptionError(
            f"{path}: ROIs are saved as .csv, .seg.nrrd or .nii.gz. Use one of these."
        )
    if stacks > 1 and path.suffix.lower() != ".csv":
        raise OptionError(
            f"{path}: a label image holds one stack, and there are {stacks}. "
            f"Save the ROIs as .csv, or select one stack with {spelled('series')}."
        )


def write_rois(path: Path, scans: Sequence[Scan], rois: Sequence[Sequence[Roi]]) -> None:
    if path.suffix.lower() == ".csv":
        write_csv(path, table_text(scans, rois))
    elif not rois[0] or any(roi.volume is not None for roi in rois[0]):
        cause = "a label image cannot tie a ROI to a volume" if rois[0] else "there is no ROI"
        raise OutputError(f"{path.name}: {cause}. Save the ROIs as .csv.")
    elif path.suffix.lower() == ".nrrd":
        write_segmentation(path, scans[0], rois[0])
    else:
        import nibabel

        layers, _ = label_layers(rois[0])
        image = nibabel.Nifti1Image(
            layers if layers.shape[3] > 1 else layers[..., 0], scans[0].affine
        )
        image.header.set_intent("label")
        image.header.set_xyzt_units("mm")
        nibabel.save(image, path)
