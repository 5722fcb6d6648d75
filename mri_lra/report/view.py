"""How a scan's slices are turned for the screen, and the names of their sides."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.scan import Scan

_PLANES = ("sagittal", "coronal", "axial")  # by the RAS axis that is normal to the slice
_LETTERS = ("LR", "PA", "IS")
_OBLIQUE = 0.4  # the component from which a second direction is named


@dataclass(frozen=True)
class View:
    """How a slice indexed ``(u, v)`` goes on the screen. `sides` are left, right, top, bottom."""

    swap: bool
    steps: tuple[int, int]
    columns: int
    rows: int
    aspect: float
    plane: str
    sides: tuple[str, ...]

    def turn(self, plane: NDArray[Any]) -> NDArray[Any]:
        """The slice indexed (row, column)."""
        return (plane if self.swap else plane.T)[:: self.steps[1], :: self.steps[0]]


def find_view(scan: Scan) -> View:
    (first, right), (second, down) = scan.display_axes()
    spacing = np.where(np.array(scan.spacing) > 0, scan.spacing, 1)
    plane, sides = "", ["", "", "", ""]
    if scan.oriented:
        directions = (scan.affine[:3, :3] / spacing).T
        across, along = directions[first] * right, directions[second] * down
        plane = _PLANES[int(np.argmax(np.abs(np.cross(across, along))))]
        sides = [_side_letters(side) for side in (-across, across, -along, along)]
    columns, rows = scan.volumes.shape[first], scan.volumes.shape[second]
    aspect = float(columns * spacing[first] / (rows * spacing[second]))
    return View(first > second, (right, down), columns, rows, aspect, plane, tuple(sides))


def _side_letters(direction: NDArray[np.float64]) -> str:
    axes = np.argsort(-np.abs(direction))
    return "".join(_LETTERS[a][int(direction[a] > 0)] for a in axes if abs(direction[a]) > _OBLIQUE)
