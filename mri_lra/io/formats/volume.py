"""The protocol of the volume formats, in which a header and a block of voxels make one Scan."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import import_module
from math import inf, prod
from pathlib import Path
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.acquisition import Acquisition
from mri_lra.core.geometry import Affine, guess_slice_axis
from mri_lra.core.notice import Notice
from mri_lra.core.outcome import Reason
from mri_lra.core.provenance import PROVENANCE_KEY, Provenance, denoising_line
from mri_lra.core.scan import Kind, Scan, Source, spacing_of
from mri_lra.core.storage import Storage
from mri_lra.errors import InputError, OptionError
from mri_lra.io import sidecars
from mri_lra.io.contents import Series, Stack
from mri_lra.io.files.faults import parsing
from mri_lra.io.files.names import USUAL_SUFFIXES, Format, safe_label, split_suffix, volume_format
from mri_lra.io.files.text import read_text
from mri_lra.io.formats import kinds
from mri_lra.io.image_type import classify

# Chosen: the most voxels that are read, just to be looked at, from a format that is read whole.
_MOST_VOXELS_PREVIEWED = 256**3


@dataclass(frozen=True, eq=False, kw_only=True)
class VolumeHeader:
    """A parsed header. `voxels` reads the floats, with the spatial axes first.

    `skip_reason` is why the header forbids denoising, and `hint` what it only suggests.
    `gradients` are the bval and bvec that its own diffusion table amounts to.
    """

    shape: tuple[int, ...]
    affine: Affine
    oriented: bool
    voxels: Callable[[], NDArray[Any]]
    source: Source
    kind: Kind = Kind.MAGNITUDE
    skip_reason: Reason | None = None
    hint: Reason | None = None
    gradients: Mapping[str, bytes] = field(default_factory=dict)
    slice_axis: int | None = None
    acquisition: Mapping[str, Any] = field(default_factory=dict)
    history: str = ""
    warnings: tuple[Notice, ...] = ()
    paths: tuple[Path, ...] = field(default=())

    @property
    def scan_shape(self) -> tuple[int, ...]:
        """The shape with every axis past the third folded into the fourth."""
        return self.shape if len(self.shape) <= 4 else (*self.shape[:3], prod(self.shape[3:]))


class Content(NamedTuple):
    """What a format writes on a scan's grid. A `derived` volume is, say, a residual."""

    stored: NDArray[Any]
    storage: Storage | None = None
    provenance: Provenance | None = None
    derived: bool = False


class VolumeFormat(Protocol):
    """What a module that is named in `names.VOLUME_FORMATS` provides."""

    def open_file(self, path: Path) -> VolumeHeader:
        """Parse the header, and read no voxels."""

    def files_written(self, path: Path) -> list[Path]:
        """The files that a volume at `path` consists of, without sidecars."""

    def write(self, scan: Scan, path: Path, content: Content) -> None:
        """Write `content` on `scan`'s grid, in a copy of its header if it has this format."""


def require_format(path: Path) -> Format:
    if (found := volume_format(path)) is None:
        raise OptionError(f"{path}: the suffix names no volume format. Use {USUAL_SUFFIXES}.")
    return found


def format_module(path: Path) -> VolumeFormat:
    return cast(VolumeFormat, import_module(f"mri_lra.io.formats.{require_format(path).module}"))


def files_written(path: Path) -> list[Path]:
    return format_module(path).files_written(path)


def time_step(scan: Scan) -> float | None:
    """The seconds from one volume to the next, for a new header."""
    step = (scan.source and scan.source.time_step) or scan.acquisition.get("RepetitionTime")
    return step if isinstance(step, int | float) and 0 < step < inf else None


def as_stack(
    volume: VolumeHeader,
    name: str,
    files: Mapping[str, bytes] | None = None,
    slices: kinds.Slices | None = None,
) -> Stack:
    """The stack that a header and the content of its sidecar `files` describe.

    With `slices`, the voxels may give away what nothing else tells.
    """
    files, doubts = _with_gradients(files or {}, volume.gradients)
    keys = sidecars.fields(files) or {}
    kind, reason, unheeded, guessed = _content(volume, name, files, slices)
    doubts += unheeded
    label = safe_label(name) or "image"
    history = denoising_line((keys.get(PROVENANCE_KEY), volume.history))
    shape = volume.scan_shape

    def load() -> Scan:
        acquisition = {**volume.acquisition} | sidecars.acquisition(keys) | sidecars.b_values(files)
        return Scan(
            data=volume.voxels().reshape(shape, order="F"),
            affine=volume.affine,
            kind=kind,
            name=label,
            slice_axis=guess_slice_axis(shape, volume.affine, volume.slice_axis),
            slice_thickness=abs(acquisition.get("SliceThickness", 0)) or None,
            oriented=volume.oriented,
            acquisition=cast(Acquisition, acquisition),
            skip_reason=reason,
            already_denoised=bool(history),
            warnings=(*volume.warnings, *doubts, *sidecars.doubts(files, prod(shape[3:]))),
            source=replace(
                volume.source,
                sidecars=files,
                history=history,
                paths=volume.paths,
                shape=shape,
                affine=volume.affine,
            ),
        )

    return Stack(
        name=label,
        shape=shape,
        spacing=spacing_of(volume.affine),
        affine=volume.affine,
        kind=kind,
        skip_reason=reason,
        already_denoised=bool(history),
        guessed=guessed,
        sidecar_suffixes=tuple(files),
        load=load,
    )


def open_volume(path: Path, files: Mapping[str, bytes] | None = None) -> Series:
    """A volume file as a series of one stack. `files` stand in for the sidecars beside it."""
    volume = format_module(path).open_file(path)
    beside = sidecars.find(path) if files is None else []
    paths = tuple(dict.fromkeys((path, *volume.paths, *beside)))
    files = sidecars.read(path) if files is None else files
    if _has_computed_perfusion(path):
        volume = replace(volume, skip_reason=Reason.DIFFERENCE)
    stack = as_stack(
        replace(volume, paths=paths), split_suffix(path)[0], files, _slices(path, volume)
    )
    return Series(name=stack.name, format=require_format(path), paths=paths, stacks=(stack,))


def _slices(path: Path, volume: VolumeHeader) -> kinds.Slices | None:
    """A reader of the file's first slices, unless that would take loading a large series."""
    in_parts = require_format(path).module in ("nifti", "mgh")
    if not in_parts and prod(volume.shape) > _MOST_VOXELS_PREVIEWED:
        return None

    @cache
    def source() -> Any:
        if not in_parts:
            return volume.voxels()
        import nibabel as nib

        return cast(Any, nib.load(path, mmap=False)).dataobj

    def slices(count: int) -> NDArray[Any]:
        with parsing(path, "the voxel data"):
            axes = len(source().shape)
            index = (slice(None), slice(None), slice(count), *(0,) * (axes - 3))
            return np.atleast_3d(source()[index[:axes]])

    return slices


def _with_gradients(
    files: Mapping[str, bytes], gradients: Mapping[str, bytes]
) -> tuple[Mapping[str, bytes], list[Notice]]:
    """The sidecars, with the header's table unless they have their own; and any doubt."""
    if not any(suffix.startswith((".bval", ".bvec")) for suffix in files):
        return {**files, **gradients}, []
    if not gradients or sidecars.same_gradients(files, gradients):
        return files, []
    return files, [
        Notice.warning(
            "gradients-disagree",
            "the bval and bvec beside it differ from its header's table, and are used",
        )
    ]


def _has_computed_perfusion(path: Path) -> bool:
    stem = split_suffix(path)[0]
    context = path.with_name(f"{stem}context.tsv")
    with parsing(context, "the table"):
        is_listed = stem.endswith("_asl") and context.is_file()
        return is_listed and kinds.lists_computed_volumes(read_text(context))


class _Meaning(NamedTuple):
    """What the voxels hold, why they may not be denoised, and any hint that they belie."""

    kind: Kind
    reason: Reason | None
    notices: list[Notice]
    guessed: bool = False


def _content(
    volume: VolumeHeader, name: str, files: Mapping[str, bytes], slices: kinds.Slices | None
) -> _Meaning:
    if volume.source.storage and volume.source.storage.dtype.kind == "c":
        named = kinds.reason_from_name(name)
        return _Meaning(Kind.COMPLEX, named if named is Reason.NOISE_ONLY else None, [])
    if (keys := sidecars.fields(files)) is None:
        keys = sidecars.salvaged(files)
    types, unit = sidecars.image_types(keys or {}), str((keys or {}).get("Units", ""))
    comment = str((keys or {}).get("ImageComments", ""))
    meanings = [classify(terms, [unit], comment=comment) for terms in types or [[]]]
    reason = volume.skip_reason or kinds.reason_from_name(name)
    reason = reason or next((one.reason for one in meanings if one.reason), None)
    hint, notices = volume.hint or kinds.hint_from_name(name), []
    if hint is Reason.PHASE and types:  # dcm2niix's mark is too short to overrule its sidecar
        hint = None
    # A sidecar that cannot be read may have been all that marked a phase image.
    if not reason and (suspect := hint or (Reason.PHASE if keys is None else None)):
        if kinds.voxels_agree(suspect, volume.voxels()):
            reason = suspect
        elif hint:
            text = f"its name or header suggests a {hint}, but its voxels look like an MR image's"
            notices.append(Notice.warning("kind-doubtful", text, "check that it is one"))
    clues = (volume.kind, kinds.component_from_name(name), *(one.kind for one in meanings))
    kind = next((kind for kind in clues if kind != Kind.MAGNITUDE), Kind.MAGNITUDE)
    unmarked = not (reason or types) and kind is Kind.MAGNITUDE
    if slices and unmarked:
        with suppress(InputError):  # damage is reported on loading
            reason = kinds.reason_from_voxels(slices, volume.shape)
    if reason not in (None, Reason.NOISE_ONLY):
        kind = Kind.PHASE if reason is Reason.PHASE else Kind.MAP
    return _Meaning(kind, reason, notices, guessed=unmarked and reason is not None)
