"""The smooth blobs and ridges from which the detail guard builds what it gives back."""

from __future__ import annotations

from functools import cache
from itertools import product
from math import gcd
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.arrays import Floats, Ints

# Sizes are in voxels. They were chosen on the curved vessels and spots of benchmarks/structures.py.
_BLOB_SDS = (0.55, 0.8, 1.3)
_BALL_RADII = (1.5, 1.9)
_BALL_RADIUS_BETWEEN_VOXELS = 1.3
_BALL_SHARPNESS = 3  # A ball is a Gaussian with its exponent raised to this power.
_RIDGE_SD_ACROSS = 0.47
_RIDGE_SD_ALONG = 1.8
# Chosen likewise: prior odds, relative to a blob's. Noise mimics the smallest blob most often.
_SMALLEST_BLOB_PRIOR = 0.25
_RIDGE_PRIOR = 0.18  # for each direction
_FAINTEST = 0.1  # Chosen: an atom ends where it falls to this fraction of its peak.
REACH = 4  # Derived: no atom has a voxel farther from its centre along any axis.


class Atoms(NamedTuple):
    """Atoms of unit norm, one after another: the blobs, then ridges in ever finer directions.

    Attributes
    ----------
    offsets, weights
        Each voxel's ``(slice, y, x)`` from its atom's centre, and its value.
    bounds
        Where each atom's voxels begin, and where the last one's end.
    priors
        Each atom's prior odds, relative to a blob's.
    coarse
        So many of the first atoms are enough to notice any of them.
    """

    offsets: Ints
    weights: Floats
    bounds: Ints
    priors: NDArray[np.float64]
    coarse: int


@cache
def atoms(volume: bool, oblique: bool) -> Atoms:
    """The atoms in three dimensions or in one slice. Unless `oblique`, ridges follow the axes."""
    grid = box(REACH * volume, REACH)
    squared = np.square(grid).sum(axis=1)
    between = np.square(grid - (0.5 * volume, 0.5, 0.5)).sum(axis=1)
    blobs = [np.exp(-squared / (2 * sd**2)) for sd in _BLOB_SDS]
    blobs += [np.exp(-((squared / radius**2) ** _BALL_SHARPNESS)) for radius in _BALL_RADII]
    blobs.append(np.exp(-((between / _BALL_RADIUS_BETWEEN_VOXELS**2) ** _BALL_SHARPNESS)))

    ways = directions(volume, 2)
    ways = ways if oblique else ways[np.abs(ways).sum(axis=1) == 1]
    along = np.square(ways @ grid.T) / np.square(ways).sum(axis=1, keepdims=True)
    ridges = np.exp(-((squared - along) / _RIDGE_SD_ACROSS**2 + along / _RIDGE_SD_ALONG**2) / 2)

    profiles = np.concatenate([blobs, ridges])
    profiles[profiles < _FAINTEST * profiles.max(axis=1, keepdims=True)] = 0
    profiles /= np.linalg.norm(profiles, axis=1, keepdims=True)
    atom, voxel = np.nonzero(profiles)
    return Atoms(
        offsets=grid[voxel],
        weights=profiles[atom, voxel].astype(np.float32),
        bounds=np.searchsorted(atom, np.arange(len(profiles) + 1)),
        priors=np.r_[
            _SMALLEST_BLOB_PRIOR, np.ones(len(blobs) - 1), np.full(len(ridges), _RIDGE_PRIOR)
        ],
        coarse=len(blobs) + int(np.count_nonzero(np.abs(ways).max(axis=1) == 1)),
    )


@cache
def directions(volume: bool, steps: int) -> Ints:
    """One offset for each line through a voxel and another up to `steps` away, shortest first."""
    offsets = box(steps * volume, steps).tolist()
    lines = [offset for offset in offsets if offset > [0, 0, 0] and gcd(*offset) == 1]
    return np.array(sorted(lines, key=np.linalg.norm), np.int64)


@cache
def box(depth: int, radius: int) -> Ints:
    """The offsets ``(slice, y, x)`` up to `depth` slices and `radius` voxels away."""
    span = range(-radius, radius + 1)
    return np.array(list(product(range(-depth, depth + 1), span, span)), np.int64)
