"""Read each type of object as stacks, and make one of that type from the results."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mri_lra.core.geometry import guess_slice_axis, spacing_affine
from mri_lra.core.notice import Notice
from mri_lra.core.provenance import Provenance
from mri_lra.core.scan import Kind, Scan
from mri_lra.core.storage import as_floats, require_numbers
from mri_lra.errors import InputError, OptionError
from mri_lra.io.contents import Contents, Series, Stack
from mri_lra.io.files import limits
from mri_lra.io.files.names import split_suffix
from mri_lra.io.formats.volume import as_stack
from mri_lra.io.objects import tensors

Results = Sequence[tuple[Scan, Provenance]]

# Chosen: channels are few, and far fewer than the voxels across a slice.
_MOST_CHANNELS, _LEAST_VOXELS_PER_CHANNEL = 8, 4


@dataclass(frozen=True)
class MemoryImage:
    """The stacks in an object, and how to make one of its type from processed stacks.

    `rebuild` also counts, by stack name, the values that it had to clip. `companions` are the
    stacks that lay beside a file's own, such as its phase.
    """

    stacks: tuple[Stack, ...]
    rebuild: Callable[[Results, Counter[str]], Any]
    companions: tuple[Stack, ...] = ()
    dicom: Series | None = None

    @property
    def related(self) -> tuple[Stack, ...]:
        return (*self.stacks, *self.companions)

    @property
    def contents(self) -> Contents:
        """For the operations that take files and objects alike."""
        series = Series(name=self.stacks[0].name, format=None, paths=(), stacks=self.stacks)
        return Contents(Path("image"), (self.dicom or series,))

    @classmethod
    def of(cls, stack: Stack, rebuild: Callable[[Scan, Provenance], Any]) -> MemoryImage:
        """An object that holds one stack."""
        return cls((stack,), lambda results, _: rebuild(*results[0]))


def open_image(image: Any, spacing: Sequence[float] | None = None) -> MemoryImage:
    """Read an object without changing it. `spacing` is for a bare array or tensor only."""
    for recognises, read in _OBJECTS:
        if recognises(image):
            if spacing is not None:
                raise OptionError("spacing is for bare arrays; this image has its own. Drop it.")
            return read(image)
    if isinstance(image, list | tuple) and any(map(_is_whole_image, image)):
        raise InputError(
            "image: it is a list of images, which only `denoise` takes. Give one image at a time, "
            "or one whose fourth axis holds them all."
        )
    return _tensor(image, spacing) if _is_tensor(image) else _array(image, spacing)


def is_image_object(image: Any) -> bool:
    """Whether it is a tensor or a library's image. TorchIO's are dictionaries too."""
    return _is_tensor(image) or any(recognises(image) for recognises, _ in _OBJECTS)


def _is_whole_image(item: Any) -> bool:
    """Arrays and tensors are not, as a list of them may be the rows or slices of one image."""
    return isinstance(item, str | PathLike) or (is_image_object(item) and not _is_tensor(item))


def _is(module: str, name: str) -> Callable[[Any], bool]:
    """A test of type that imports nothing: nobody holds an object of a library not yet loaded."""
    return lambda image: isinstance(image, getattr(sys.modules.get(module), name, ()))


_is_dataset = _is("pydicom.dataset", "Dataset")
_is_tensor = _is("torch", "Tensor")
is_subject = _is("torchio", "Subject")


def is_dataset_list(image: Any) -> bool:
    return isinstance(image, list | tuple) and bool(image) and all(map(_is_dataset, image))


def _scan(scan: Scan) -> MemoryImage:
    require_numbers(scan.name, scan.data.dtype)
    return MemoryImage.of(Stack.of(replace(scan, data=as_floats(scan.data))), lambda done, _: done)


def _nibabel(image: Any) -> MemoryImage:
    from mri_lra.io.formats import nifti

    name = split_suffix(Path(image.get_filename() or "image"))[0]
    stack = as_stack(nifti.from_image(image), name)
    return MemoryImage.of(
        stack, lambda done, provenance: nifti.to_image(image, done.data, provenance)
    )


def _simpleitk(image: Any) -> MemoryImage:
    from mri_lra.io.formats import itk

    header = itk.from_image(image)
    stack, source = as_stack(header, "image"), header.source
    assert isinstance(source, itk.ItkSource)
    return MemoryImage.of(
        stack, lambda done, provenance: itk.to_image(source, done.data, provenance)
    )


def _ants(image: Any) -> MemoryImage:
    from mri_lra.io.objects import ants

    as_itk = _simpleitk(ants.to_simpleitk(image))
    return replace(as_itk, rebuild=lambda *done: ants.from_simpleitk(as_itk.rebuild(*done), image))


def _refilled(stack: Stack, refill: tensors.Refill) -> MemoryImage:
    return MemoryImage.of(stack, lambda done, _: refill(done.data))


def _subject(subject: Any) -> MemoryImage:
    name = next(iter(subject.get_images_dict(intensity_only=False)), "image")
    raise InputError(
        "image: a TorchIO Subject holds several images, and one is needed here. "
        f"Give that one, such as subject[{name!r}]."
    )


def _tensor(tensor: Any, spacing: Sequence[float] | None) -> MemoryImage:
    """A bare array, except that the first of four axes is PyTorch's channel if it has length 1."""
    voxels = tensors.tensor_voxels(tensor, 0 if tensor.ndim == 4 and len(tensor) == 1 else None)
    as_array = _array(voxels.values, spacing)
    return replace(as_array, rebuild=lambda *done: voxels.as_tensor(as_array.rebuild(*done)))


def _dataset(dataset: Any) -> MemoryImage:
    as_list = _datasets([dataset])
    return replace(as_list, rebuild=lambda results, clipped: as_list.rebuild(results, clipped)[0])


def _datasets(datasets: Sequence[Any]) -> MemoryImage:
    from mri_lra.io.dicom.series import find_series
    from mri_lra.io.dicom.write import derived_datasets, new_series_numbers

    found, repeated = find_series(datasets)
    if damage := next((series.damage for series in found if series.damage), None):
        raise InputError(damage)
    if len(found) > 1 or repeated:
        raise InputError("datasets: they are not one series. Give one series, each image once.")
    Contents(Path("dataset"), tuple(found)).require_stacks()
    (series,) = found

    def rebuild(results: Results, clipped: Counter[str]) -> list[Any]:
        derived = derived_datasets(series, results, new_series_numbers(found), clipped)
        by_origin = {id(instance.origin): dataset for instance, dataset in derived}
        return [by_origin[id(dataset)] for dataset in datasets]

    return MemoryImage(series.stacks, rebuild, dicom=series)


def _array(image: Any, spacing: Sequence[float] | None) -> MemoryImage:
    if not (hasattr(image, "__array__") or isinstance(image, list | tuple)):
        raise InputError(
            f"image: a {type(image).__name__} is not an image. Give a NumPy array, a tensor, "
            "a Scan, a path, or an image of nibabel, SimpleITK, pydicom, ANTsPy, TorchIO or MONAI."
        )
    try:
        array = np.asarray(image)
    except ValueError:
        raise InputError("image: its rows differ in length. Give a NumPy array.") from None
    require_numbers("image", array.dtype)
    limits.require_voxels("image", array.shape)
    affine = spacing_affine(_checked_spacing(spacing, array.ndim))
    slices_first = affine[0, 0] > max(affine[1, 1], affine[2, 2])
    masked = isinstance(image, np.ma.MaskedArray)
    scan = Scan(
        data=as_floats(array),
        affine=affine,
        kind=Kind.COMPLEX if array.dtype.kind == "c" else Kind.MAGNITUDE,
        slice_axis=guess_slice_axis(array.shape, affine),
        oriented=False,
        padding=np.ma.getmaskarray(image) if masked else None,
        warnings=() if slices_first else tuple(channel_first_notices(array.shape)),
    )

    def rebuild(done: Scan, _: Provenance) -> Any:
        data = done.data
        return np.ma.array(data, mask=np.ma.getmaskarray(image).copy()) if masked else data

    return MemoryImage.of(Stack.of(scan), rebuild)


def channel_first_notices(shape: tuple[int, ...]) -> Iterator[Notice]:
    """With fewer axes, or a last one of length 1, the channels are read as slices: no harm."""
    if len(shape) != 4 or not shape[0] < shape[3] or shape[0] > _MOST_CHANNELS:
        return
    if _LEAST_VOXELS_PER_CHANNEL * shape[0] <= min(shape[1:3]):
        yield Notice.warning(
            "channel-first",
            f"an array of shape {shape} looks channel-first, but is read as (x, y, slice, volume).",
            "If its first axis holds channels, give np.moveaxis(array, 0, -1), or the TorchIO or "
            "MONAI image itself.",
        )


def _checked_spacing(spacing: Sequence[float] | None, axes: int) -> Sequence[float]:
    if spacing is None:
        return ()
    try:
        steps = [float(step) for step in np.broadcast_to(spacing, np.shape(spacing) or (3,))]
    except (TypeError, ValueError):
        steps = []
    if not min(axes, 3) <= len(steps) <= 4 or not all(0 < step < np.inf for step in steps[:3]):
        raise OptionError(
            f"spacing is {spacing!r}. Give the voxel size in mm along each spatial axis."
        )
    return steps


# The registry of object types: how to recognise each, and its adapter. Anything else is an array.
_OBJECTS: tuple[tuple[Callable[[Any], bool], Callable[[Any], MemoryImage]], ...] = (
    (lambda image: isinstance(image, Scan), _scan),
    (_is("nibabel.spatialimages", "SpatialImage"), _nibabel),
    (_is("SimpleITK", "Image"), _simpleitk),
    (_is("ants", "ANTsImage"), _ants),
    (_is("torchio", "Image"), lambda image: _refilled(*tensors.open_torchio(image))),
    (is_subject, _subject),
    (_is("monai.data.meta_tensor", "MetaTensor"), lambda t: _refilled(*tensors.open_monai(t))),
    (_is_dataset, _dataset),
    (is_dataset_list, _datasets),
)
