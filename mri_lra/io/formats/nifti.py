"""NIfTI-1, NIfTI-2, their pairs and Analyze, through nibabel."""

from __future__ import annotations

import itertools
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.openers import ImageOpener
from numpy.typing import NDArray

from mri_lra.core.geometry import Affine, is_sheared, is_usable, spacing_affine
from mri_lra.core.notice import Notice
from mri_lra.core.provenance import Provenance
from mri_lra.core.scan import Scan, Source
from mri_lra.core.storage import Storage, as_floats, require_numbers, single_precision
from mri_lra.errors import InputError
from mri_lra.io.files import limits
from mri_lra.io.files.faults import QUIET, damaged, parsing, quietly
from mri_lra.io.files.names import beside, split_suffix
from mri_lra.io.formats import kinds
from mri_lra.io.formats.block import read_block, require_room
from mri_lra.io.formats.volume import Content, VolumeHeader, time_step

_COMMENT = 6
_MILLIMETRES = {1: 1000.0, 3: 0.001}
# By xyzt_units' time bits. A step without a unit is in seconds, as FSL and ITK take it.
_SECONDS = {0: 1.0, 8: 1.0, 16: 1e-3, 24: 1e-6}
_TIME_BITS = 0o70
_EXTENSION_STEP = 16
_LONGEST_NIFTI1_AXIS = 32767
_TRANSFORMS_AGREE_MM = 0.1

# nibabel prints each header field that it repairs.
nib.imageglobals.logger.addFilter(lambda _: not QUIET.get())


@dataclass(frozen=True, eq=False, kw_only=True)
class NiftiSource(Source):
    format = "nifti"
    header: Any


def open_file(path: Path) -> VolumeHeader:
    with parsing(path, "the NIfTI header"):
        image = _load_header(path)
        proxy = image.dataobj
        limits.require_voxels(path, proxy.shape)
        require_numbers(path, proxy.dtype)
        storage = Storage(proxy.dtype, float(proxy.slope), float(proxy.inter))
        files = {role: Path(holder.filename) for role, holder in image.file_map.items()}
        require_room(
            files["image"], proxy.offset, prod(map(int, proxy.shape)) * proxy.dtype.itemsize
        )
        voxels = partial(read_block, files["image"], proxy.offset, proxy.shape, storage)
        return _describe(image, voxels, storage, tuple(files.values()))


def from_image(image: Any) -> VolumeHeader:
    """Describe any spatial nibabel image, without touching it or its cache."""
    name = image.get_filename() or "image"
    limits.require_voxels(name, image.shape)
    # MINC's proxy has no type of its own.
    dtype = np.dtype(getattr(image.dataobj, "dtype", None) or image.get_data_dtype())
    require_numbers(name, dtype)
    axes = _scan_axes(image)

    def voxels() -> NDArray[Any]:
        with parsing(name, "the voxel data"):
            stored = np.asarray(image.dataobj).transpose(axes)
        # nibabel applies a file's scaling in double precision, which stored integers do not need.
        widened = stored.dtype == np.float64 and dtype.itemsize <= 2
        return single_precision(stored) if widened else as_floats(stored)

    with parsing(name, "the header"):
        header = _describe(image, voxels, Storage(dtype), ())
    return replace(header, shape=tuple(header.shape[axis] for axis in axes))


def to_image(original: Any, values: NDArray[Any], provenance: Provenance) -> Any:
    """An image of `original`'s class and header that holds `values`."""
    header = original.header.copy()
    if isinstance(header, nib.freesurfer.mghformat.MGHHeader):
        values = single_precision(values)
    header.set_data_dtype(values.dtype)
    _add_comment(header, provenance)
    axes = _scan_axes(original)
    values = values.reshape([original.shape[axis] for axis in axes], order="F")
    values = values.transpose(np.argsort(axes))
    return type(original)(values, original.affine, header, dict(original.extra))


def _scan_axes(image: Any) -> list[int]:
    """An image's axes with the spatial ones first. MINC has time before them, by convention."""
    axes = list(range(len(image.shape)))
    if not isinstance(image, nib.Minc1Image):
        return axes
    usual = ["time"] * (len(axes) - 3) + ["space"] * 3
    names = getattr(getattr(image.dataobj, "minc_file", None), "_dim_names", usual)
    return sorted(axes, key=lambda axis: not names[axis].endswith("space"))


def files_written(path: Path) -> list[Path]:
    suffix = split_suffix(path)[1]
    if suffix.lower().startswith(".nii"):
        return [path]
    roles = (".HDR", ".IMG") if suffix[:4].isupper() else (".hdr", ".img")
    return [beside(path, role + suffix[4:]) for role in roles]


def write(scan: Scan, path: Path, content: Content) -> None:
    """Write `scan`, editing a copy of its header if it has one."""
    stored, storage, provenance, derived = content
    if isinstance(scan.source, NiftiSource) and isinstance(scan.source.header, nib.Nifti1Header):
        header = scan.source.header.copy()
        if stored.size == prod(header.get_data_shape()):
            stored = stored.reshape(header.get_data_shape(), order="F")
    else:
        header = _new_header(scan)
    header.set_data_dtype(stored.dtype)
    if derived:
        header["cal_min"] = header["cal_max"] = 0
    if provenance:
        _add_comment(header, provenance)
    with quietly():
        # With an affine, nibabel would reset both transform codes.
        image = _image_class(header, single=len(files_written(path)) == 1)(stored, None, header)
        image.header.set_slope_inter(*((storage.slope, storage.intercept) if storage else (1, 0)))
        image.to_filename(path)


def _load_header(path: Path) -> Any:
    for partner in files_written(path):
        if not partner.exists():
            raise InputError(
                f"{path}: its other half, {partner.name}, is missing. Copy both files."
            )
    _require_bounded_extensions(files_written(path)[0])
    try:
        image = nib.load(path, mmap=False)
    except nib.filebasedimages.ImageFileError as error:
        raise InputError(
            f"{path}: it is not a NIfTI image, or its header is cut short. "
            "Check that the suffix fits the content, or export it again."
        ) from error
    if not isinstance(image, nib.AnalyzeImage):
        raise InputError(f"{path}: it holds CIFTI data, which has no voxel grid. Give the volume.")
    return image


def _require_bounded_extensions(path: Path) -> None:
    """nibabel allocates whatever size an extension claims, and any number of them."""
    with ImageOpener(str(path)) as stream:
        start = stream.read(nib.Nifti2Header.sizeof_hdr)
        for kind in (nib.Nifti1Header, nib.Nifti2Header):
            if kind.may_contain_header(start):
                break
        else:
            return
        header = kind(start[: kind.sizeof_hdr], check=False)
        single = header["magic"] == kind.single_magic
        end = float(header["vox_offset"]) if single else np.inf
        limits.require_header(path, int(end) if single else 0)
        stream.seek(kind.sizeof_hdr)
        if stream.read(4)[:1] in (b"", b"\0"):
            return
        for count in itertools.count(1):
            if end - stream.tell() < _EXTENSION_STEP or len(entry := stream.read(8)) < 8:
                return
            size, _ = struct.unpack(f"{header.endianness}ii", entry)
            if size == 0:  # padding
                return
            limits.require_header(path, stream.tell() + size, count)
            if size < len(entry):
                raise damaged(path, "a header extension has an impossible size")
            stream.seek(stream.tell() + size - len(entry))


def _time_step(header: Any) -> float | None:
    if not isinstance(header, nib.Nifti1Header) or header["dim"][0] < 4:
        return None
    unit, step = int(header["xyzt_units"]) & _TIME_BITS, float(header["pixdim"][4])
    is_default = unit == 0 and step == 1
    return None if is_default else float(f"{step * _SECONDS.get(unit, 0):.7g}") or None


def _describe(image: Any, voxels: Any, storage: Storage, paths: tuple[Path, ...]) -> VolumeHeader:
    header = image.header
    is_nifti = isinstance(header, nib.Nifti1Header)
    affine, oriented = _affine(image)
    extensions = list(header.extensions) if is_nifti else []
    intent = int(header["intent_code"]) if is_nifti else 0
    extras = ["description, intent, units and slice timing"]
    if extensions:
        extras.append("extensions")
    return VolumeHeader(
        shape=tuple(map(int, image.shape)),
        affine=affine,
        oriented=oriented,
        voxels=voxels,
        source=NiftiSource(
            header=header, storage=storage, extras=tuple(extras), time_step=_time_step(header)
        ),
        skip_reason=kinds.reason_from_intent(intent, prod(image.shape[3:]), voxels),
        hint=kinds.hint_from_intent(intent),
        slice_axis=header.get_dim_info()[2] if is_nifti else None,
        history=str([e.content for e in extensions if e.get_code() == _COMMENT]),
        warnings=tuple(_doubts(header)),
        paths=paths,
    )


def _affine(image: Any) -> tuple[Affine, bool]:
    """The affine in millimetres, and whether the header really gives an orientation."""
    header = image.header
    if image.affine is None or not is_usable(image.affine):
        return spacing_affine(header.get_zooms()), False
    affine = np.array(image.affine, np.float64)
    if not isinstance(header, nib.Nifti1Header):
        return affine, not isinstance(header, nib.AnalyzeHeader)
    affine[:3] *= _MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1)
    return affine, bool(header["sform_code"] or header["qform_code"])


def _doubts(header: Any) -> Iterator[Notice]:
    if not isinstance(header, nib.Nifti1Header):
        if isinstance(header, nib.AnalyzeHeader):
            yield Notice.warning(
                "no-orientation", "Analyze files hold no orientation, so left and right are a guess"
            )
    elif header["sform_code"] and header["qform_code"]:
        try:
            agree = np.allclose(header.get_sform(), header.get_qform(), atol=_TRANSFORMS_AGREE_MM)
        except (ValueError, nib.spatialimages.HeaderDataError):
            agree = False
        if not agree:
            yield Notice.warning(
                "transforms-disagree",
                "the qform and the sform disagree; the sform is used, and both are kept",
            )


def _new_header(scan: Scan) -> Any:
    large = max(scan.data.shape) > _LONGEST_NIFTI1_AXIS
    header = nib.Nifti2Header() if large else nib.Nifti1Header()
    header.set_data_shape(scan.data.shape)
    header.set_xyzt_units("mm", "sec")
    header.set_sform(scan.affine, code=int(scan.oriented))
    header.set_qform(scan.affine, code=int(scan.oriented and not is_sheared(scan.affine)))
    phase = {"i": 0, "j": 1}.get(str(scan.acquisition.get("PhaseEncodingAxis")))
    if phase is not None and scan.slice_axis == 2:
        header.set_dim_info(freq=1 - phase, phase=phase, slice=2)
    else:
        header.set_dim_info(slice=scan.slice_axis)
    if seconds := time_step(scan):
        header["pixdim"][4] = seconds
    return header


def _image_class(header: Any, single: bool) -> Any:
    if isinstance(header, nib.Nifti2Header):
        return nib.Nifti2Image if single else nib.Nifti2Pair
    return nib.Nifti1Image if single else nib.Nifti1Pair


def _add_comment(header: Any, provenance: Provenance) -> None:
    if isinstance(header, nib.Nifti1Header):
        header.extensions.append(nib.nifti1.Nifti1Extension(_COMMENT, provenance.line.encode()))
        header["vox_offset"] = 0
