"""One stack of MR images with its geometry, whatever format it came from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.acquisition import Acquisition
from mri_lra.core.notebook import card, facts_table, thumbnail
from mri_lra.core.notice import Notice, keep_as_view
from mri_lra.core.provenance import Provenance
from mri_lra.core.storage import Storage
from mri_lra.errors import InputError

# By the RAS axis that is normal to a slice: the directions to the right and down the screen.
_SCREEN = (((0, -1, 0), (0, 0, -1)), ((-1, 0, 0), (0, 0, -1)), ((-1, 0, 0), (0, -1, 0)))
_SHOWN_PARAMETERS = {
    "Field (T)": "MagneticFieldStrength",
    "TR (s)": "RepetitionTime",
    "TE (s)": "EchoTime",
    "Flip angle (°)": "FlipAngle",
}


class Kind(StrEnum):
    """What the voxels of a scan hold."""

    MAGNITUDE = "magnitude"
    REAL = "real"
    IMAGINARY = "imaginary"
    COMPLEX = "complex"
    PHASE = "phase"
    MAP = "map"


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """The base of every ``Scan.source``: what a writer of any format can use.

    Attributes
    ----------
    storage
        How the voxels were stored, if all in one way.
    sidecars
        The content of the files that travel with the voxels, by suffix.
    extras
        Names for the metadata that only the source's own format can hold.
    history
        The provenance line of the run that denoised it, if one did.
    provenance
        What was done to the voxels since they were read, for `write` to record.
    time_step
        The seconds from one volume to the next, if the header's grid gives them.
    paths, shape, affine
        The files that they were read from, and the grid that the header describes.
    """

    format: ClassVar[str] = ""

    storage: Storage | None = None
    sidecars: Mapping[str, bytes] = field(default_factory=dict)
    extras: tuple[str, ...] = ()
    history: str = ""
    provenance: Provenance | None = None
    time_step: float | None = None
    paths: tuple[Path, ...] = ()
    shape: tuple[int, ...] = ()
    affine: NDArray[np.float64] = field(default_factory=lambda: np.eye(4))


@dataclass(frozen=True, eq=False)
class Scan:
    """One geometry, echo and component; time points and diffusion volumes are its fourth axis.

    Attributes
    ----------
    data
        Floating-point or complex voxels, indexed ``(x, y[, slice[, volume]])``, rescale applied.
    affine
        The 4×4 matrix from voxel indices to RAS millimetres.
    kind
        What the header says the voxels hold, or magnitude if it says nothing. Negative values
        overrule it: signed data is never clipped on a header's word.
    name
        A label that is safe as a file name and holds no patient identifier.
    slice_axis
        The axis along which the slices are stacked.
    slice_thickness
        In millimetres, where the header gives it. Less than the spacing means gaps.
    regular
        False if the slices are unevenly spaced, so that `affine` only approximates them.
    oriented
        False if the source has no patient orientation, as for a bare array.
    padding
        True at voxels that the header declares not to be image; shaped like `data`.
    acquisition
        Acquisition parameters under their BIDS names and units, without patient identifiers.
    skip_reason
        Why the header forbids denoising it, if it does. A phase image or map never is denoised.
    already_denoised
        Whether the header says that this package produced it.
    warnings, notices
        What the reader found doubtful, as plain text and with its codes.
    source
        The reader's private handle, from which a writer edits a copy of the original.
    kept_volumes
        The volumes that hold no image, such as the differences in an ASL series. Denoising
        neither looks at them nor changes them.
    """

    data: NDArray[Any] = field(repr=False)
    affine: NDArray[np.float64] = field(repr=False)
    kind: Kind = Kind.MAGNITUDE
    name: str = "image"
    slice_axis: int = 2
    slice_thickness: float | None = None
    regular: bool = True
    oriented: bool = True
    padding: NDArray[np.bool_] | None = field(default=None, repr=False)
    acquisition: Acquisition = field(default_factory=lambda: Acquisition(), repr=False)
    skip_reason: str | None = None
    already_denoised: bool = False
    warnings: tuple[str, ...] = ()
    source: Source | None = field(default=None, repr=False)
    notices: tuple[Notice, ...] = field(default=(), repr=False, compare=False)
    kept_volumes: tuple[int, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        keep_as_view(self, "warnings")
        if not 2 <= self.data.ndim <= 4 or self.data.size == 0:
            raise InputError(
                f"{self.name}: shape {self.data.shape} is not that of an image. "
                "Give a non-empty array indexed (x, y[, slice[, volume]])."
            )

    @property
    def spacing(self) -> tuple[float, float, float]:
        """Millimetres between voxel centres along the three spatial axes."""
        return spacing_of(self.affine)

    @property
    def volumes(self) -> NDArray[Any]:
        """A view of `data` that always has the four axes ``(x, y, slice, volume)``."""
        return as_volumes(self.data)

    def display_axes(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """How radiologists view a slice: the axes to the right and down, each with 1 or -1."""
        u, v = (axis for axis in range(3) if axis != self.slice_axis)
        if not self.oriented:
            return (u, 1), (v, 1)
        axes = (self.affine[:3, :3] / [step or 1 for step in self.spacing]).T
        normal = np.abs(np.cross(axes[u], axes[v])).argmax()
        right, down = (axes @ direction for direction in _SCREEN[normal])
        if abs(right[v]) + abs(down[u]) > abs(right[u]) + abs(down[v]):
            u, v = v, u
        return (u, 1 if right[u] >= 0 else -1), (v, 1 if down[v] >= 0 else -1)

    def __repr__(self) -> str:
        return f"<Scan {self.name!r}: {self.kind}, {self._size()} voxels of {self._voxel()}>"

    def _repr_html_(self) -> str:
        middle = self.volumes.shape[self.slice_axis] // 2
        plane = upright(self, middle, 0)
        width, height = (
            self.volumes.shape[axis] * (self.spacing[axis] or 1) for axis, _ in self.display_axes()
        )
        facts = {
            "Size": self._size(),
            "Voxel": self._voxel(),
            "Kind": f"{self.kind}, {self.data.dtype}",
            "Slice axis": self.slice_axis,
            "Orientation": "" if self.oriented else "unknown",
            **{label: self.acquisition.get(key) for label, key in _SHOWN_PARAMETERS.items()},
            "Not denoised": self.skip_reason,
            "Denoised": "by mri-lra" if self.already_denoised else "",
        }
        picture = thumbnail(plane, width / height, f"Slice {middle}")
        return card(f"Scan {self.name}", picture, facts_table(facts), remarks=self.warnings)

    def _size(self) -> str:
        return "×".join(map(str, self.data.shape))

    def _voxel(self) -> str:
        return "×".join(f"{step:.3g}" for step in self.spacing) + " mm"


def upright(scan: Scan, index: int, volume: int) -> NDArray[np.float64]:
    """One slice as radiologists view it, indexed (row, column). Complex values give magnitudes."""
    (across, right), (along, down) = scan.display_axes()
    plane = scan.volumes[..., volume].transpose(scan.slice_axis, along, across)[index]
    return (np.abs(plane) if np.iscomplexobj(plane) else plane)[::down, ::right].astype(np.float64)


def as_volumes(array: NDArray[Any]) -> NDArray[Any]:
    """View a 2-D, 3-D or 4-D array with four axes."""
    return array[(..., *[np.newaxis] * (4 - array.ndim))]


def spacing_of(affine: NDArray[np.float64]) -> tuple[float, float, float]:
    x, y, z = (float(step) for step in np.linalg.norm(affine[:3, :3], axis=0))
    return x, y, z
