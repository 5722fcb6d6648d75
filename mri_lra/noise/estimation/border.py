"""Where the object ends on the grid of blocks, and whether the noise changes there.

Parallel imaging and intensity normalisation dim the air, often to a fifth of the noise in tissue.
One smooth map cannot hold both.
"""

from __future__ import annotations

from math import prod

import numpy as np

from mri_lra.core.arrays import Doubles, Indices, Mask
from mri_lra.noise.estimation.blocks import Blocks
from mri_lra.noise.estimation.sampling import is_outside

_RIM = 4  # Chosen, in cells: how far to each side of the border the noise is compared.
_FEWEST_BLOCKS = 20  # Chosen: fewer on one side give no steady sigma.


class Border:
    """Flags for each cell of the blocks' grid.

    Attributes
    ----------
    holds_object
        The object, with the dark places that it encloses.
    within
        Those cells and their neighbours, so that the object's edge has the object's noise.
    """

    def __init__(self, blocks: Blocks) -> None:
        self._shape = blocks.grid.shape
        cells = np.arange(prod(self._shape))
        bright = np.isin(cells, blocks.cell[blocks.foreground])
        self.holds_object = bright | ~is_outside(blocks.grid, cells, bright)
        self.within = self._grown(self.holds_object, 1)
        self._inner_rim = self.holds_object & self._grown(~self.holds_object, _RIM)
        self._outer_rim = ~self.within & self._grown(self.holds_object, _RIM)

    def step(self, cell: Indices, variance: Doubles, weight: Doubles) -> float:
        """The blocks' variance just inside the border over that just outside; 1 if unknown."""
        inner, outer = self._inner_rim[cell], self._outer_rim[cell]
        if min(np.count_nonzero(inner), np.count_nonzero(outer)) < _FEWEST_BLOCKS:
            return 1.0
        return float(
            np.average(variance[inner], weights=weight[inner]) / np.median(variance[outer])
        )

    def _grown(self, cells: Mask, steps: int) -> Mask:
        grown = cells.reshape(self._shape).copy()
        for plane in (grown, grown.swapaxes(0, 1)) * steps:
            plane[1:] |= plane[:-1]
            plane[:-1] |= plane[1:]
        return grown.ravel()
