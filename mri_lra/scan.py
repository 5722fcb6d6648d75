"""One stack of MR images with its geometry, whatever format it came from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.errors import InputError


class Kind(StrEnum):
    """What the voxels of a scan hold."""

    MAGNITUDE = "magnitude"
    REAL = "real"
    IMAGINARY = "imaginary"
    COMPLEX = "complex"
    PHASE = "phase"
    MAP = "map"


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
        Why this stack must not be denoised, or None if it may be.
    already_denoised
        Whether the header says that this package produced it.
    warnings
        What the reader found doubtful.
    source
        The reader's private handle, from which a writer edits a copy of the original.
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
    acquisition: Mapping[str, Any] = field(default_factory=dict, repr=False)
    skip_reason: str | None = None
    already_denoised: bool = False
    warnings: tuple[str, ...] = ()
    source: object = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not 2 <= self.data.ndim <= 4 or self.data.size == 0:
            raise InputError(
                f"{self.name}: shape {self.data.shape} is not that of an image. "
                "Give a non-empty array indexed (x, y[, slice[, volume]])."
            )

    @property
    def spacing(self) -> tuple[float, float, float]:
        """Millimetres between voxel centres along the three spatial axes."""
        x, y, z = (float(step) for step in np.linalg.norm(self.affine[:3, :3], axis=0))
        return x, y, z

    @property
    def volumes(self) -> NDArray[Any]:
        """A view of `data` that always has the four axes ``(x, y, slice, volume)``."""
        return as_volumes(self.data)


def as_volumes(array: NDArray[Any]) -> NDArray[Any]:
    """View a 2-D, 3-D or 4-D array with four axes."""
    return array[(..., *[np.newaxis] * (4 - array.ndim))]
