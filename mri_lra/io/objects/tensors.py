"""PyTorch tensors, and the images that TorchIO and MONAI make of them.

Nothing here imports those packages: whoever holds such an object has loaded them already.
"""

from __future__ import annotations

import copy
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.geometry import LPS_TO_RAS, Affine, is_usable
from mri_lra.core.outcome import Reason
from mri_lra.core.scan import Source
from mri_lra.core.storage import Storage, as_floats
from mri_lra.errors import InputError
from mri_lra.io.contents import Stack
from mri_lra.io.files import limits
from mri_lra.io.files.faults import parsing
from mri_lra.io.files.names import split_suffix, volume_format
from mri_lra.io.formats import kinds
from mri_lra.io.formats.volume import VolumeHeader, as_stack

# Makes an object like the original that holds new voxels, indexed as in a Scan.
Refill = Callable[[NDArray[Any]], Any]


@dataclass(frozen=True)
class Voxels:
    """A tensor's values indexed as in a Scan, and the way back to a tensor like it."""

    values: NDArray[Any]
    as_tensor: Refill


def tensor_voxels(tensor: Any, channel_axis: int | None = None) -> Voxels:
    """The channels become the volumes of a series. A lone channel leaves no axis."""
    torch = sys.modules["torch"]
    if tensor.ndim > 4:
        raise InputError(
            f"image: a tensor of shape {tuple(tensor.shape)} is a batch, and each scan has its own "
            "noise. Give one image at a time, before they are collated."
        )
    limits.require_voxels("image", tuple(tensor.shape))
    # NumPy has no counterpart of PyTorch's narrow floats.
    narrow = tensor.is_floating_point() and tensor.element_size() < 4
    with parsing("image", "the tensor"):
        stored = (tensor.float() if narrow else tensor).numpy(force=True)
    moved = values = stored if channel_axis is None else np.moveaxis(stored, channel_axis, -1)
    if channel_axis is not None:
        values = moved[..., 0] if moved.shape[-1] == 1 else moved
        values = values[:, :, np.newaxis] if moved.ndim == values.ndim == 3 else values

    def as_tensor(new: NDArray[Any]) -> Any:
        new = new.reshape(moved.shape)
        new = new if channel_axis is None else np.moveaxis(new, -1, channel_axis)
        dtype = tensor.dtype if tensor.is_floating_point() or tensor.is_complex() else None
        return torch.from_numpy(np.array(new, order="C")).to(tensor.device, dtype)

    return Voxels(values, as_tensor)


def load_torchio(image: Any) -> Any:
    with parsing(image.path or "image", "the TorchIO image"):
        image.load()
    return image


def open_torchio(image: Any) -> tuple[Stack, Refill]:
    """A TorchIO image is always indexed ``(channel, x, y, z)``."""
    # An image that is not loaded stays so, or a data set would fill the memory.
    loaded = image if image.get("data") is not None else load_torchio(copy.deepcopy(image))
    voxels = tensor_voxels(loaded.data, channel_axis=0)
    reason = None if image.type == sys.modules["torchio"].INTENSITY else Reason.LABELS

    def refill(values: NDArray[Any]) -> Any:
        # The memo puts the new tensor where the copy of the old one would go.
        return copy.deepcopy(loaded, {id(loaded.data): voxels.as_tensor(values)})

    return _stack(voxels.values, loaded.affine, image.path, reason), refill


def open_monai(image: Any) -> tuple[Stack, Refill]:
    if image.is_batch or image.affine.ndim > 2:
        raise InputError(
            "image: this MetaTensor is a batch, and each scan has its own noise. "
            "Give one image at a time, as monai.data.decollate_batch returns them."
        )
    voxels = tensor_voxels(image.as_tensor(), _channel_axis(image))
    given = image.affine.numpy(force=True)
    axes = min(len(given) - 1, 3)
    affine = np.eye(4)
    affine[:axes, :axes], affine[:axes, 3] = given[:axes, :axes], given[:axes, -1]
    if image.meta.get("space") == "LPS":
        affine = LPS_TO_RAS @ affine

    def refill(values: NDArray[Any]) -> Any:
        result = type(image)(voxels.as_tensor(values))
        vars(result).update(copy.deepcopy(vars(image)))
        return result

    return _stack(voxels.values, affine, image.meta.get("filename_or_obj")), refill


def _channel_axis(image: Any) -> int | None:
    """MONAI's transforms put the channel first, but its reader leaves it last, or adds none.

    No key says which has happened, so the shape is compared with the one that was read.
    """
    shape = tuple(image.shape)
    read = tuple(int(length) for length in image.meta.get("spatial_shape", ()))
    if len(shape) <= 2 or shape == read:
        return None

    def matches(lengths: Sequence[int]) -> int:
        return sum(one == other for one, other in zip(lengths, read, strict=False))

    was_last = image.meta.get("original_channel_dim") in (-1, len(shape) - 1)
    if was_last and len(shape) > len(read) and matches(shape[:-1]) > max(1, matches(shape[1:])):
        return -1
    is_flat = len(read) == 2 or len(image.affine) == 3 or shape[0] == 1
    return 0 if len(shape) == 4 or is_flat else None


def _stack(values: NDArray[Any], affine: Affine, files: Any, reason: Reason | None = None) -> Stack:
    # Both packages give the identity to a tensor whose geometry they were never told.
    oriented = is_usable(affine) and not np.array_equal(affine, np.eye(4))
    header = VolumeHeader(
        shape=values.shape,
        affine=np.array(affine, np.float64) if oriented else np.eye(4),
        oriented=oriented,
        voxels=lambda: as_floats(values),
        source=Source(storage=Storage(values.dtype)),
        skip_reason=reason,
    )
    return as_stack(header, _name(files))


def _name(files: Any) -> str:
    """A volume file's stem, which may tell a phase or a map. DICOM's paths often name patients."""
    listed = files if isinstance(files, list | tuple) else [files]
    paths = [Path(file) for file in listed if isinstance(file, str | os.PathLike)]
    stems = [split_suffix(path)[0] for path in paths if volume_format(path)]
    return next(filter(kinds.reason_from_name, stems), stems[0] if stems else "image")
