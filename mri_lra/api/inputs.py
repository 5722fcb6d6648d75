"""The one resolver: from the paths, objects and keywords that users pass to stacks and options."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mri_lra.api.plan import Plan, plan_run
from mri_lra.core.announcing import announce
from mri_lra.core.geometry import on_grid
from mri_lra.core.outcome import Reason
from mri_lra.core.scan import Kind, Scan
from mri_lra.errors import InputError, OptionError
from mri_lra.io import StrPath, discover
from mri_lra.io.contents import Contents, Selectors, Stack, select
from mri_lra.io.converted import with_relatives
from mri_lra.io.discovery import discover_with_relatives, only_stack
from mri_lra.io.objects.adapters import open_image
from mri_lra.io.objects.lists import is_image_list
from mri_lra.noise.model import NoiseModel
from mri_lra.options import OPTIONS, DenoiseOptions, GivenKind

if TYPE_CHECKING:
    from nibabel.spatialimages import SpatialImage
    from pydicom import Dataset
    from SimpleITK import Image as ItkImage


class Tensorlike(Protocol):
    """A tensor, or an image of TorchIO, MONAI or ANTsPy, without importing any of them."""

    def numpy(self) -> Any: ...


ImageObject: TypeAlias = "Scan | SpatialImage | ItkImage | Tensorlike | Dataset | list[Dataset]"
ImageLike: TypeAlias = "ImageObject | ArrayLike | StrPath"


def is_path(value: object) -> TypeGuard[StrPath]:
    return isinstance(value, str | os.PathLike)


class Inputs:
    """Opens what a run reads, and notes in `paths` the files that no output may replace."""

    def __init__(self) -> None:
        self.paths: set[Path] = set()

    def open(
        self,
        image: ImageLike,
        spacing: Sequence[float] | None = None,
        *,
        volumes: bool = False,
        relatives: bool = False,
    ) -> Contents:
        """What a path or object holds. With `volumes`, a folder without DICOM gives its volumes.

        With `relatives`, a volume file comes with the other echoes and the phase of its scan.
        """
        if not is_path(image):
            return open_image(image, spacing).contents
        if spacing is not None:
            raise OptionError(f"{image}: spacing is for bare arrays; a file has its own. Drop it.")
        in_folder = volumes and os.path.isdir(image)  # noqa: PTH112 - never raises
        contents = (discover_with_relatives if relatives and not in_folder else discover)(image)
        if volumes and not any(series.stacks or series.damage for series in contents.series):
            contents = discover(image, volumes=True)
            if relatives:
                contents = replace(contents, series=tuple(with_relatives(contents.series)))
        self.protect(contents)
        return contents

    def protect(self, contents: Contents) -> None:
        self.paths |= contents.paths
        self.paths |= {Path(file.name) for file in contents.ignored if file.why is Reason.DUPLICATE}

    def plan(
        self,
        image: ImageLike,
        spacing: Sequence[float] | None = None,
        series: Selectors = None,
        *,
        volumes: bool = False,
        relatives: bool = False,
        measuring: bool = False,
        kind: GivenKind = "auto",
    ) -> Plan:
        """The plan for an input that must be whole. `series` chooses among a path's stacks."""
        series = series if is_path(image) else None
        contents = self.open(image, spacing, volumes=volumes, relatives=relatives).taken_as(
            kind, series
        )
        chosen = select(contents, series)
        narrowed = tuple(replace(one, stacks=stacks) for one, stacks in chosen.items())
        plan = plan_run(replace(contents, series=narrowed), measuring=measuring)
        plan.require_undamaged()
        plan.contents.require_stacks()
        return plan

    def scan(
        self, image: ImageLike, spacing: Sequence[float] | None = None, series: Selectors = None
    ) -> Scan:
        return only_stack(self.plan(image, spacing, series).contents).load()


class Request(Inputs):
    """Keyword options with their files read and their values checked, ready for any scan.

    Attributes
    ----------
    options
        The options, without those that were given as an image.
    images
        Those images, by the option's name.
    phases
        The stacks that were given as the phase.
    """

    def __init__(self, keywords: Mapping[str, Any]) -> None:
        super().__init__()
        if unknown := sorted(set(keywords) - set(OPTIONS)):
            raise TypeError(
                f"unexpected option {unknown[0]!r}; the options are {', '.join(OPTIONS)}"
            )
        values = {
            name: self._read(name, value) for name, value in keywords.items() if value is not None
        }
        self.phases: list[Stack] = values.pop("phase") if is_phase_given(keywords) else []
        self.images = {name: value for name, value in values.items() if isinstance(value, Scan)}
        self.options = DenoiseOptions(
            **{name: value for name, value in values.items() if name not in self.images}
        )

    def options_for(self, scan: Scan) -> DenoiseOptions:
        """The options, with a sigma map put on `scan`'s grid."""
        if "sigma" in self.images:
            return replace(self.options, sigma=_sigma_on(self.images["sigma"], scan))
        return self.options

    def _read(self, name: str, value: Any) -> Any:
        option = OPTIONS[name]
        if isinstance(value, NoiseModel) and option.reads == "image":
            raise OptionError(f"{name} is a noise model. Give it as noise=, or give its sigma_map.")
        if option.is_plain(value) or isinstance(value, NoiseModel):
            return value
        if option.kind is float and (isinstance(value, str) or getattr(value, "shape", None) == ()):
            with suppress(ValueError):
                return float(value)
        exists = is_path(value) and os.path.exists(value)  # noqa: PTH110 - never raises
        if exists and option.reads == "model":
            from mri_lra.noise.storage import load_model

            self.paths.add(Path(value))
            return load_model(Path(value))
        mistyped = isinstance(value, str) and not (exists or Path(value).suffix[1:2].isalpha())
        if mistyped or option.reads == "model":
            plain = ", ".join(option.choices) or "a number such as 12.5"
            file = "a file from `mri-lra noise --save`" if option.reads == "model" else "a file"
            raise OptionError(
                f"{name} is {str(value)[:200]!r}, which is neither a file nor a known value. "
                f"Give {plain}, or {file}."
            )
        return self._phases(value) if name == "phase" else self.scan(value)

    def _phases(self, given: Any) -> list[Stack]:
        """The stacks of each image; but where its headers mark some as phase, only those."""
        phases = []
        for image in given if is_image_list(given) else [given]:
            stacks = self.plan(image).contents.stacks
            phases += [stack for stack in stacks if stack.kind is Kind.PHASE] or stacks
        return phases


def is_phase_given(keywords: Mapping[str, Any]) -> bool:
    """Whether the option ``phase`` is an image, and not one of its names."""
    return not OPTIONS["phase"].is_plain(keywords.get("phase"))


def _sigma_on(level: Scan, scan: Scan) -> NDArray[np.float32]:
    if level.volumes.shape[3] > 1 or np.iscomplexobj(level.data):
        raise InputError(f"{level.name}: a sigma map is one real volume. Give such a map.")
    # Other programs leave NaN outside their mask.
    values = np.nan_to_num(level.data, nan=0, posinf=0)
    if values.min() < 0:
        raise InputError(f"{level.name}: the sigma map has negative values. Give the noise SD.")
    placed = on_grid(replace(level, data=values), scan, smooth=True, outside=None)
    return np.asarray(placed[..., 0], np.float32, order="F")


def denoising_request(keywords: Mapping[str, Any]) -> Request:
    """A request whose method has been found to accept it, before any scan is opened."""
    from mri_lra.denoising.mode import setting_notices

    request = Request(keywords)
    announce(*setting_notices(request.options))
    return request
