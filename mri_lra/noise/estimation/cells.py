"""Cells of 4×4 acquired voxels, which fit into even places that are too small for a block."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from mri_lra.core.arrays import Doubles, Floats, Indices, Mask
from mri_lra.noise.estimation.bandwidth import Band
from mri_lra.noise.estimation.fit import Fit
from mri_lra.noise.estimation.sampling import (
    BoxGrid,
    dct_basis,
    even_grid,
    flatten,
    holds_noise,
    is_foreground,
)
from mri_lra.noise.estimation.series import Pair
from mri_lra.noise.estimation.spectrum import AxisSpectrum

_SIDE = 4
# Chosen: the most bounds the time, and under the fewest no quantile means much.
_MOST_CELLS, _FEWEST_CELLS = 60_000, 30
_LEAST_MASK = 0.05  # Chosen: a smaller fraction of equal cells may be chance.


@dataclass(frozen=True)
class Cells:
    """The cells of a `grid` that hold noise, in units of the fitted sigma at each.

    Attributes
    ----------
    place
        Each cell's flat index in the grid.
    sigma
        The fitted sigma at each cell, in the volume's units.
    voxels
        One row for each cell.
    power
        The squared DCT coefficients, each over what the fitted spectrum gives it. They are those
        of a difference between volumes, if there is a partner.
    basis, order
        Each coefficient's basis function, and the sum of its DCT indices: 0 for the mean.
    foreground
        True for the cells of the object.
    lifted
        Whether the background is masked with a value above zero, as after adding a constant.
    """

    grid: BoxGrid
    place: Indices
    local_sigma: Doubles
    voxels: Doubles
    power: Doubles
    basis: Floats
    order: Indices
    foreground: Mask
    lifted: bool

    @cached_property
    def mean(self) -> Doubles:
        return np.asarray(self.voxels.mean(axis=1))

    def detail(self, lowest: int, highest: int = 3 * _SIDE) -> tuple[Doubles, int]:
        """Each cell's mean power over these orders, and how many coefficients that is."""
        chosen = (lowest <= self.order) & (self.order <= highest)
        return self.power[:, chosen].mean(axis=1), int(np.count_nonzero(chosen))


def sample_cells(pair: Pair, bands: Sequence[Band], fit: Fit, depth: int = 1) -> Cells | None:
    """Cells that are `depth` slices deep, or None if there are too few."""
    volume, partner = pair
    size = (*(round(_SIDE / band.width) for band in bands[:2]), min(depth, volume.shape[2]))
    grid = even_grid(volume.shape, size, _MOST_CELLS, overlap=(4, 4, depth))
    boxes = volume.boxes(grid)
    place = np.flatnonzero(holds_noise(boxes))
    if grid.size != size or len(place) < _FEWEST_CELLS:
        return None
    local_sigma = np.sqrt(_nearest(fit.variance, fit.blocks.grid, grid)[place, np.newaxis])
    rows = flatten(boxes)[place]
    voxels = detail = rows / local_sigma
    if partner is not None and fit.blocks.paired:
        detail = (rows - flatten(partner.boxes(grid))[place]) / (local_sigma * np.sqrt(2))
    counts = (_SIDE, _SIDE, size[2])
    basis = reduce(np.kron, map(dct_basis, size, counts))
    in_plane = (AxisSpectrum(Band(), size[a], _SIDE).variances(fit.spectra[a]) for a in (0, 1))
    expected = np.outer(*in_plane).repeat(size[2])
    power = np.square(detail @ basis.T) / expected
    order = np.indices(counts).sum(axis=0).ravel()
    foreground = is_foreground(np.abs(rows.mean(axis=1)))
    peaks = flatten(boxes).max(axis=1)
    lifted = peaks.min() > 0 and np.mean(peaks == peaks.min()) > _LEAST_MASK
    return Cells(
        grid, place, local_sigma[:, 0], voxels, power, basis, order, foreground, bool(lifted)
    )


def _nearest(values: Doubles, grid: BoxGrid, cells: BoxGrid) -> Doubles:
    nearest = [
        np.abs(np.subtract.outer(wanted, known)).argmin(axis=1)
        for wanted, known in zip(cells.centres, grid.centres, strict=True)
    ]
    return values.reshape(grid.shape)[np.ix_(*nearest)].ravel()
