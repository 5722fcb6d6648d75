"""Denoise an image in memory, or from file to file."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypeVar, Unpack, overload

import numpy as np
from numpy.typing import NDArray

from mri_lra.api.config import configurable
from mri_lra.api.families import denoise_groups
from mri_lra.api.inputs import ImageLike, ImageObject, Request, denoising_request, is_path
from mri_lra.api.plan import nothing_usable
from mri_lra.api.reporting import judged
from mri_lra.api.storing import marked_results, run_on_files, stored_records
from mri_lra.core.announcing import announce
from mri_lra.core.notice import Notice
from mri_lra.core.outcome import refusal
from mri_lra.core.progress import Progress, progress_parts
from mri_lra.core.scan import Scan
from mri_lra.denoising.record import Record
from mri_lra.errors import InputError
from mri_lra.grouping.given_phase import assign_phases
from mri_lra.io import StrPath
from mri_lra.io.contents import Selectors
from mri_lra.io.discovery import only_stack
from mri_lra.io.objects.adapters import MemoryImage, is_subject, open_image
from mri_lra.io.objects.lists import is_image_list, open_list
from mri_lra.io.objects.tensors import load_torchio
from mri_lra.io.output.sinks import Written
from mri_lra.options import Keywords

if TYPE_CHECKING:
    from nibabel.spatialimages import SpatialImage
    from SimpleITK import Image as ItkImage

    from mri_lra.api.inputs import Tensorlike

Image = TypeVar("Image", bound=ImageObject)
Member = TypeVar("Member", bound="NDArray[Any] | Scan | SpatialImage | ItkImage | Tensorlike")


class _Arguments(Keywords, total=False):
    spacing: Sequence[float] | None
    mask: ImageLike | None
    check: bool
    config: StrPath | None
    progress: Progress | None


@overload
def denoise(
    image: NDArray[Any], *, full_output: Literal[False] = ..., **options: Unpack[_Arguments]
) -> NDArray[Any]: ...
@overload
def denoise(
    image: NDArray[Any], *, full_output: Literal[True], **options: Unpack[_Arguments]
) -> tuple[NDArray[Any], Record]: ...
@overload
def denoise(
    image: StrPath, *, full_output: Literal[False] = ..., **options: Unpack[_Arguments]
) -> Scan: ...
@overload
def denoise(
    image: StrPath, *, full_output: Literal[True], **options: Unpack[_Arguments]
) -> tuple[Scan, Record]: ...
@overload
def denoise(
    image: list[Member], *, full_output: Literal[False] = ..., **options: Unpack[_Arguments]
) -> list[Member]: ...
@overload
def denoise(
    image: list[Member], *, full_output: Literal[True], **options: Unpack[_Arguments]
) -> tuple[list[Member], list[Record]]: ...
@overload
def denoise(
    image: Image, *, full_output: Literal[False] = ..., **options: Unpack[_Arguments]
) -> Image: ...
@overload
def denoise(
    image: Image, *, full_output: Literal[True], **options: Unpack[_Arguments]
) -> tuple[Image, Record]: ...
@configurable
def denoise(
    image: ImageLike | Sequence[ImageLike],
    *,
    spacing: Sequence[float] | None = None,
    mask: ImageLike | None = None,
    check: bool = False,
    full_output: bool = False,
    config: StrPath | None = None,
    progress: Progress | None = None,
    **options: Unpack[Keywords],
) -> Any:
    """Denoise an image, and return one of the same type with its metadata.

    Parameters
    ----------
    image
        A NumPy array or PyTorch tensor indexed ``(x, y[, slice[, volume]])``; a Scan; an image of
        nibabel, SimpleITK, ANTsPy or TorchIO; a MONAI MetaTensor; a pydicom Dataset, or a list of
        the Datasets of one series. It is not modified. In a TorchIO Subject, each intensity image
        is denoised on its own.
        The path of a file or folder that holds one stack gives a Scan. A list of images on one
        grid, such as echoes, is denoised together, and a list comes back.
    spacing
        An array's voxel size in millimetres. It decides whether slices are denoised together.
    mask
        An array, image or file; voxels where it is 0 keep their values. An image or file is
        matched through its geometry, and an array by its shape.
    check
        Judge the result. The Record then has a `verdict` and `advice`, and any harm is a warning.
    full_output
        Also return the Record of the run; of the first stack, if DICOM input holds several.
        For a list of images or a Subject, a list of Records.
    config
        A TOML file whose ``[denoise]`` table gives the keywords that the call leaves out.
    progress
        Called as ``progress(done, total)``. An exception raised in it cancels the run.
    **options
        The method and noise options that `mri_lra.OPTIONS` lists, named after the flags. `sigma` is
        a number or a map given like `mask`. `noise` is a name, a NoiseModel or its file.
        `phase` is an image, or for a list a list of them; ``"none"`` stops the search for one.

    Returns
    -------
    denoised
        Floating-point voxels on the input's scale. Datasets instead keep their stored type, and
        belong to a new derived series.

    Raises
    ------
    InputError
        If `image` is not a grey-scale image, or is a phase image or a quantitative map.
    OptionError
        If an option has a wrong value.

    Examples
    --------
    >>> import numpy as np
    >>> noisy = 100 + np.random.default_rng(0).normal(0, 10, (48, 48))
    >>> bool(denoise(noisy, sigma=10, noise="gaussian").std() < 5)
    True
    """
    request = denoising_request(options)
    region = None if mask is None else request.scan(mask)
    run = _denoise_subject if is_subject(image) else _denoise_image
    # TorchIO runs its transforms with every floating-point event turned into an error.
    with np.errstate(all="warn", under="ignore"):
        result, records = run(image, spacing, region, progress, request, check)
    if not full_output:
        return result
    return result, (records if is_image_list(image) or is_subject(image) else records[0])


def _denoise_image(
    image: Any,
    spacing: Sequence[float] | None,
    mask: Scan | None,
    progress: Progress | None,
    request: Request,
    check: bool,
) -> tuple[Any, list[Record]]:
    if is_image_list(image):
        opened = open_list([_opened(one, spacing, request) for one in image])
    else:
        opened = _opened(image, spacing, request)
    refusals = list(map(refusal, opened.stacks))
    if all(refusals):
        raise nothing_usable("image", "it is not denoised", filter(None, refusals))
    usable = tuple(stack for stack in opened.stacks if not refusal(stack))
    aside = tuple(stack for stack in opened.related if stack not in usable)
    wanted = replace(opened, stacks=usable, companions=aside)
    phases = assign_phases(usable, request.phases)
    (results,) = denoise_groups([wanted], request, phases, mask, progress)
    if isinstance(results, InputError):
        raise results
    if check:
        results = [judged(one, None, request) for one in results]
    clipped: Counter[str] = Counter()
    result = opened.rebuild(marked_results(results, request, mask is not None), clipped)
    # Only results that were stored as integers have had their clipping counted.
    return result, stored_records(results, Written(clipped=clipped, rounded=bool(clipped)))


def _opened(image: ImageLike, spacing: Sequence[float] | None, request: Request) -> MemoryImage:
    """An object as it is, or a path's one stack with the phase that lies beside it."""
    if not is_path(image):
        opened = open_image(image, spacing)
        if request.options.kind == "magnitude" and all(map(refusal, opened.stacks)):
            return replace(opened, stacks=tuple(one.as_magnitude() for one in opened.stacks))
        return opened
    plan = request.plan(image, spacing, relatives=True, kind=request.options.kind)
    stack = only_stack(plan.contents)
    related = plan.groups[0].related if plan.groups else ()
    companions = tuple(one for one in related if one is not stack)
    return replace(MemoryImage.of(stack, lambda done, _: done), companions=companions)


def _denoise_subject(
    subject: Any,
    spacing: Sequence[float] | None,
    mask: Scan | None,
    progress: Progress | None,
    request: Request,
    check: bool,
) -> tuple[Any, list[Record]]:
    """A TorchIO Subject's images are separate acquisitions, so they are denoised one by one."""
    result, keys, records = copy.deepcopy(subject), [], []
    for key, image in result.get_images_dict(intensity_only=True).items():
        load_torchio(image)
        if refused := refusal(_opened(image, None, request).stacks[0]):
            text = f"it was left unchanged ({refused.reason})."
            announce(Notice.warning("left-out", text), subject=key)
        else:
            keys.append(key)
    if not keys:
        raise InputError("image: the Subject holds no MR scan. Give one with a ScalarImage.")
    for key, advance in zip(keys, progress_parts(progress, [1] * len(keys)), strict=True):
        result[key], (record,) = _denoise_image(result[key], spacing, mask, advance, request, check)
        records.append(replace(record, name=key))
    result.update_attributes()
    return result, records


@configurable
def denoise_file(
    input: StrPath | Sequence[StrPath],
    output: StrPath,
    *,
    series: Selectors = None,
    mask: ImageLike | None = None,
    residual: StrPath | None = None,
    noise_map: StrPath | None = None,
    report: StrPath | None = None,
    check: bool = False,
    keep_dtype: bool = False,
    like: StrPath | None = None,
    force: bool = False,
    config: StrPath | None = None,
    progress: Progress | None = None,
    **options: Unpack[Keywords],
) -> list[Record]:
    """Denoise the scans in `input` and write them, with their metadata, to `output`.

    Series are read, denoised and written one at a time, and each appears whole or not at all.

    Parameters
    ----------
    input
        A NIfTI, NRRD, MetaImage or MGZ file; or DICOM as a file, folder, zip or list of files.
        The volume files of one scan's echoes and phase may be given as a list, or as their folder.
    output
        Its suffix picks the format; a folder keeps the input's. Several stacks written to a
        volume format get their names appended.
    series
        One or more series numbers, UIDs, stack names or parts of a description. Default: all.
    mask
        A file or image, matched through its geometry; voxels where it is 0 keep their values.
    residual
        A volume file for the input minus the result.
    noise_map
        A volume file for the noise SD at each voxel, from the model that was used.
    report
        An HTML file for the quality report.
    check
        Judge the result without a report. Either gives each Record a `verdict` and `advice`.
    keep_dtype
        Write a volume in the input's stored type and scaling, instead of float32.
    like
        The DICOM series that a volume `input` came from, to write DICOM with its headers.
    force
        Replace existing output files, and remove the rest of an earlier output that they are part
        of. An input is never replaced.
    config
        A TOML file whose ``[denoise]`` table gives the keywords that the call leaves out.
    progress
        Called as ``progress(done, total)``. An exception raised in it cancels the run.
    **options
        The method and noise options of `denoise`.

    Returns
    -------
    list of Record
        One for each stack that was denoised.

    Raises
    ------
    InputError
        If the input cannot be used. A damaged series raises it after the others have been
        written; their records are then in the error's ``records``.
    OutputError
        If an output exists or cannot be written.
    OptionError
        If an option has a wrong value.

    Examples
    --------
    >>> import mri_lra, numpy as np
    >>> _ = mri_lra.write(np.random.default_rng(0).normal(100, 10, (48, 48)), "noisy.nii")
    >>> (record,) = denoise_file("noisy.nii", "clean.nrrd", sigma=10, noise="gaussian")
    >>> record.method, record.mode, record.output.name
    ('apcas', 'slice', 'clean.nrrd')
    """
    run = run_on_files(
        input,
        output,
        series=series,
        mask=mask,
        residual=residual,
        noise_map=noise_map,
        report=report,
        check=check,
        keep_dtype=keep_dtype,
        like=like,
        force=force,
        progress=progress,
        **options,
    )
    if run.failures:
        error = InputError("\n".join(failure.reason for failure in run.failures))
        error.records = run.records
        raise error
    return run.records


def method_names() -> list[str]:
    """The values that `method` accepts, those of installed plugins included."""
    from mri_lra.methods.registry import list_methods

    return [entry.name for entry in list_methods() if entry.method is not None]
