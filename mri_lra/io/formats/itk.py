"""SimpleITK images, and MetaImage files (MHA, MHD) through them."""

from __future__ import annotations

import errno
import os
import re
import shutil
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk
from numpy.typing import NDArray

from mri_lra.core.geometry import LPS_TO_RAS, Affine, is_usable, spacing_affine
from mri_lra.core.provenance import PROVENANCE_KEY, Provenance
from mri_lra.core.scan import Scan, Source
from mri_lra.core.storage import Storage, as_floats
from mri_lra.errors import InputError, MriLraError, OutputError
from mri_lra.io.files import limits
from mri_lra.io.files.faults import parsing
from mri_lra.io.files.names import data_file
from mri_lra.io.formats import kinds
from mri_lra.io.formats.itk_process import read_apart
from mri_lra.io.formats.metaimage_checks import vet_header
from mri_lra.io.formats.volume import Content, VolumeHeader, time_step
from mri_lra.io.image_type import classify

# SimpleITK shows these as text, but its writers expect numbers there and garble the text.
_NOT_TEXT = ("ITK_", "NRRD_measurement frame", "NRRD_thicknesses", "qto_xyz")
_LAST_FIELD = b"ElementDataFile = "
_FAILURES = (b"uncompress failed", b"not read complete")


@dataclass(frozen=True, eq=False, kw_only=True)
class ItkSource(Source):
    format = "metaimage"
    size: tuple[int, ...]
    components: int
    spacing: tuple[float, ...]
    origin: tuple[float, ...]
    direction: tuple[float, ...]
    keys: Mapping[str, str]


def open_file(path: Path) -> VolumeHeader:
    with parsing(path, "the MetaImage header"):
        payload = vet_header(path)
        reader = sitk.ImageFileReader()
        reader.SetImageIO("MetaImageIO")
        reader.SetFileName(_spelled(path, InputError))
        reader.ReadImageInformation()
        shape = (*reader.GetSize(), reader.GetNumberOfComponents())
        limits.require_voxels(path, shape)
        dtype = sitk.GetArrayViewFromImage(sitk.Image([1, 1], reader.GetPixelID())).dtype
        promised = prod(shape) * dtype.itemsize
        if payload:
            payload.require_room(promised)

    def voxels() -> NDArray[Any]:
        with parsing(path, "the voxel data"):
            if payload is None or not payload.binary:  # our own checks cannot vouch for these
                stored = read_apart(path, "MetaImageIO", promised, _FAILURES)
                return _as_voxels(stored, reader.GetDimension())
            payload.require_intact(promised)
            return _voxels(reader.Execute())

    paths = (payload.path,) if payload else ()
    return _describe(path, reader, reader.GetNumberOfComponents(), dtype, voxels, paths)


def from_image(image: sitk.Image) -> VolumeHeader:
    limits.require_voxels("image", image.GetSize())
    dtype = sitk.GetArrayViewFromImage(image).dtype
    components = 1 if dtype.kind == "c" else image.GetNumberOfComponentsPerPixel()
    return _describe("image", image, components, dtype, lambda: _voxels(image), ())


def to_image(source: ItkSource, values: NDArray[Any], provenance: Provenance | None) -> Any:
    """An image with `source`'s grid and keys that holds `values`."""
    if source.components > 1:
        values = np.moveaxis(values.reshape((*source.size, -1), order="F"), -1, 0)
    else:
        values = values.reshape(source.size, order="F")
    image = sitk.GetImageFromArray(values.T, isVector=source.components > 1)
    image.SetSpacing(source.spacing)
    image.SetOrigin(source.origin)
    image.SetDirection(source.direction)
    for key, value in source.keys.items():
        image.SetMetaData(key, value)
    if provenance:
        image.SetMetaData(PROVENANCE_KEY, provenance.after(source.keys.get(PROVENANCE_KEY)))
    return image


def files_written(path: Path) -> list[Path]:
    return [path, data_file(path, ".raw")] if path.suffix.lower() == ".mhd" else [path]


def write(scan: Scan, path: Path, content: Content) -> None:
    """Write `scan` with its source's keys, if it has any."""
    stored, _, provenance, derived = content
    source = scan.source
    if not (isinstance(source, ItkSource) and stored.size == prod(source.size) * source.components):
        source = _new_source(scan)
    image = to_image(source, stored, provenance)
    for key in image.GetMetaDataKeys():
        value = image.GetMetaData(key)
        if not value.strip() or (derived and key in ("ElementMin", "ElementMax")):
            image.EraseMetaData(key)
        else:  # a line break would corrupt the next key
            image.SetMetaData(key, value.replace("\r", "\\r").replace("\n", "\\n"))
    # MetaIO knows lower-case suffixes only, and cannot detach data under a path with a % in it.
    draft = path.with_name(f"{uuid.uuid4().hex}.mha")
    _spelled(path, OutputError)
    try:
        sitk.WriteImage(image, str(draft), imageIO="MetaImageIO")
        open_file(draft)  # MetaIO does not always notice a full disk
        if sitk.Hash(sitk.ReadImage(str(draft))) != sitk.Hash(image):
            raise RuntimeError("the file does not read back")
    except (RuntimeError, InputError) as error:
        raise OSError(errno.EIO, "the write was cut short") from error
    if len(files_written(path)) == 1:
        draft.replace(path)
    else:
        _detach(draft, *files_written(path))


def _detach(whole: Path, header: Path, data: Path) -> None:
    with whole.open("rb") as source, header.open("wb") as text, data.open("wb") as voxels:
        while (line := source.readline()) and not line.startswith(_LAST_FIELD):
            text.write(line)
        text.write(_LAST_FIELD + os.fsencode(data.name) + b"\n")
        shutil.copyfileobj(source, voxels)
    whole.unlink()


def _spelled(path: Path, failure: type[MriLraError]) -> str:
    """The path as text; SimpleITK aborts the process on one that is not valid Unicode."""
    try:
        return str(path).encode().decode()
    except UnicodeError:
        raise failure(f"{path}: MetaImage needs a path in UTF-8. Rename it.") from None


def _voxels(image: sitk.Image) -> NDArray[Any]:
    return _as_voxels(sitk.GetArrayViewFromImage(image), image.GetDimension())


def _as_voxels(stored: NDArray[Any], axes: int) -> NDArray[Any]:
    view = stored.T
    if view.ndim > axes:
        view = np.moveaxis(view, 0, -1)
    values = as_floats(view)
    return np.array(values, order="F") if values is view else values  # the view dies with its image


def _describe(
    name: object,
    image: Any,
    components: int,
    dtype: np.dtype[Any],
    voxels: Callable[[], NDArray[Any]],
    paths: tuple[Path, ...],
) -> VolumeHeader:
    """Describe an image, or a reader that has read an image's header."""
    if components in (3, 4) and dtype == np.uint8:
        raise InputError(f"{name}: it is a colour image. Give the grey-scale MR scan.")
    keys = _text_keys(image)
    source = ItkSource(
        size=image.GetSize(),
        components=components,
        spacing=image.GetSpacing(),
        origin=image.GetOrigin(),
        direction=image.GetDirection(),
        keys=keys,
        storage=Storage(dtype),
        extras=tuple(key for key in keys if key not in (PROVENANCE_KEY, "Modality")),
        # ITK gives the fourth axis a step of 1 where it knows none.
        time_step=next((step for step in image.GetSpacing()[3:4] if step != 1), None),
    )
    meaning = classify(keys.get("0008|0008", "").split("\\"))
    intent = keys.get("intent_code", "")  # kept from a NIfTI file
    reason = kinds.reason_from_intent(int(intent) if intent.isdecimal() else 0, components, voxels)
    if components == len(source.size) and dtype.kind == "f":
        reason = reason or kinds.reason_from_vector(components, voxels)
    affine = _affine(source)
    oriented = is_usable(affine)
    return VolumeHeader(
        shape=source.size
        if components == 1
        else (*(*source.size, 1)[: max(3, len(source.size))], components),
        affine=affine if oriented else spacing_affine(source.spacing),
        oriented=oriented,
        voxels=voxels,
        source=source,
        kind=meaning.kind,
        skip_reason=reason or meaning.reason,
        history=f"{keys.get('0008|2111')}; {keys.get(PROVENANCE_KEY)}",
        paths=paths,
    )


def _text_keys(image: Any) -> dict[str, str]:
    """The keys that hold text. Bytes that are not UTF-8 cannot be passed back to SimpleITK."""
    keys = {}
    for key in image.GetMetaDataKeys():
        if key == _as_utf8(key) and not key.startswith(_NOT_TEXT):
            keys[key] = _as_utf8(image.GetMetaData(key))
    return {key: value for key, value in keys.items() if "UNKNOWN_PRINT" not in value}


def _as_utf8(text: str) -> str:
    """Read the stray bytes in a header's text as Latin-1."""
    return re.sub("[\udc80-\udcff]", lambda stray: chr(ord(stray[0]) & 0xFF), text)


def _affine(source: ItkSource) -> Affine:
    axes = len(source.size)
    spatial = min(axes, 3)
    steps = np.reshape(source.direction, (axes, axes)) * source.spacing
    affine = np.eye(4)
    affine[:spatial, :spatial] = steps[:spatial, :spatial]
    affine[:spatial, 3] = source.origin[:spatial]
    return LPS_TO_RAS @ affine


def _new_source(scan: Scan) -> ItkSource:
    size = scan.volumes.shape[: max(3, scan.data.ndim)]
    affine = LPS_TO_RAS @ scan.affine
    direction = np.eye(len(size))
    direction[:3, :3] = affine[:3, :3] / scan.spacing
    return ItkSource(
        size=size,
        components=1,
        spacing=(*scan.spacing, time_step(scan) or 1.0)[: len(size)],
        origin=(*affine[:3, 3], 0.0)[: len(size)],
        direction=tuple(direction.ravel()),
        keys={},
    )
