"""Turn a slice the way radiologists view it, and name its sides."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.scan import Scan

# By the RAS axis that is normal to the slice: its name, and the directions to the right and down.
_VIEWS = (
    ("sagittal", (0, -1, 0), (0, 0, -1)),
    ("coronal", (-1, 0, 0), (0, 0, -1)),
    ("axial", (-1, 0, 0), (0, -1, 0)),
)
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
    axes = [axis for axis in range(3) if axis != scan.slice_axis]
    spacing = np.where(np.array(scan.spacing) > 0, scan.spacing, 1)
    directions = (scan.affine[:3, :3] / spacing).T
    swap, steps, plane, sides = False, [1, 1], "", ["", "", "", ""]
    if scan.oriented:
        u, v = directions[axes]
        plane, right, down = _VIEWS[int(np.argmax(np.abs(np.cross(u, v))))]
        swap = bool(abs(v @ right) + abs(u @ down) > abs(u @ right) + abs(v @ down))
        across, along = (v, u) if swap else (u, v)
        steps = [1 if across @ right >= 0 else -1, 1 if along @ down >= 0 else -1]
        across, along = across * steps[0], along * steps[1]
        sides = [_name(side) for side in (-across, across, -along, along)]
    first, second = axes[::-1] if swap else axes
    columns, rows = scan.volumes.shape[first], scan.volumes.shape[second]
    aspect = float(columns * spacing[first] / (rows * spacing[second]))
    return View(swap, (steps[0], steps[1]), columns, rows, aspect, plane, tuple(sides))


def _name(direction: NDArray[np.float64]) -> str:
    axes = np.argsort(-np.abs(direction))
    return "".join(_LETTERS[a][int(direction[a] > 0)] for a in axes if abs(direction[a]) > _OBLIQUE)
