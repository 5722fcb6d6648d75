"""A region of interest: a named set of voxels of one scan, and how shapes become one."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.arrays import Indices
from mri_lra.core.notice import spelled
from mri_lra.core.scan import Scan
from mri_lra.errors import InputError

Role = Literal["signal", "air"]
GridShape = tuple[int, ...]

_AIR_NAME = re.compile(r"(air|background|bkg|bg|noise)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Roi:
    """Voxels on a scan's spatial grid.

    Attributes
    ----------
    name
        Any text; it comes from the user.
    role
        None where the source does not say; the region's position then decides.
    grid
        The scan's shape ``(x, y, slice)``.
    flat
        The voxels, as ascending indices into that grid in C order.
    volume
        The one volume of a series that it applies to, or None for all.
    automatic
        Whether this package placed it.
    problem
        Why a label cannot be used on this scan, in words that follow its name.
    """

    name: str
    role: Role | None
    grid: GridShape
    flat: Indices = field(repr=False)
    volume: int | None = None
    automatic: bool = False
    problem: str | None = None

    @classmethod
    def from_mask(
        cls, name: str, role: Role | None, mask: NDArray[np.bool_], automatic: bool = False
    ) -> Roi:
        return cls(name, role, mask.shape, np.flatnonzero(mask), automatic=automatic)

    @property
    def size(self) -> int:
        return int(self.flat.size)

    @property
    def indices(self) -> tuple[Indices, ...]:
        """One index array per spatial axis."""
        return np.unravel_index(self.flat, self.grid)

    def mask(self) -> NDArray[np.bool_]:
        mask = np.zeros(self.grid, bool)
        mask.flat[self.flat] = True
        return mask


def role_from_name(name: str) -> Role | None:
    """Air for names such as ``air-2`` or ``Background``, but not ``airway``."""
    return "air" if _AIR_NAME.match(name.strip()) else None


def box_mask(
    plane: GridShape, x: float, y: float, width: float, height: float, ellipse: bool = False
) -> NDArray[np.bool_]:
    """The pixels whose centres lie in a box, or in its ellipse. Pixel i spans i to i + 1."""
    across = (np.arange(plane[0])[:, None] + 0.5 - x) / width
    down = (np.arange(plane[1])[None, :] + 0.5 - y) / height
    if ellipse:
        return (across - 0.5) ** 2 + (down - 0.5) ** 2 <= 0.25
    return (across >= 0) & (across < 1) & (down >= 0) & (down < 1)


def plane_shape(grid: GridShape, axis: int) -> GridShape:
    """The shape of the slices that are stacked along `axis`."""
    return tuple(size for index, size in enumerate(grid) if index != axis)


def plane_voxels(grid: GridShape, axis: int, index: int, mask: NDArray[np.bool_]) -> Indices:
    """The flat indices of a 2-D mask that is drawn on one slice."""
    where = list(np.nonzero(mask))
    where.insert(axis, np.full(where[0].size, index))
    return np.asarray(np.ravel_multi_index(tuple(where), grid))


def spatial_grid(scan: Scan) -> GridShape:
    return tuple(scan.volumes.shape[:3])


def require_inside(
    who: str, scan: Scan, plane: GridShape, x: float, y: float, width: float, height: float
) -> None:
    """Raise unless a bounding box has an area and lies within the slice. `who` names the ROI."""
    if width <= 0 or height <= 0:
        raise InputError(
            f"{who} is empty: it measures {width:g} × {height:g} pixels. "
            "Give it a positive width and height."
        )
    if min(x, y) < -0.5 or x + width > plane[0] + 0.5 or y + height > plane[1] + 0.5:
        raise InputError(
            f"{who} is out of bounds: it spans x {x:g} to {x + width - 1:g} and y {y:g} to "
            f"{y + height - 1:g}, but {scan.name} has {plane[0]} × {plane[1]} pixels, counted "
            f"from 0. Move it, or select the stack it was drawn on with {spelled('series')}."
        )


def require_index(who: str, scan: Scan, what: str, index: int, count: int, first: int = 0) -> None:
    """Raise unless the scan has that slice or volume."""
    if not first <= index < count + first:
        raise InputError(
            f"{who} is out of bounds: it is on {what} {index}, but {scan.name} has {what}s "
            f"{first} to {count + first - 1}. Correct the {what}, or select the stack it was "
            f"drawn on with {spelled('series')}."
        )
