"""How a denoiser treats small shapes that are planted in white matter, and what it invents.

The shapes lie off the voxel grid, at random angles, with the partial volumes of real anatomy.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

CONTRAST_SIGMAS, LOST_BELOW = 3, 0.3
# Sites are this far apart, and each shape takes one site in four. Alike shapes that crowd would
# help one another, since the denoiser averages similar patches.
PITCH, SHAPES_AT_ONCE = 8, 4
# A site's surroundings are this wide, and lie within this share of white matter's brightness.
SURROUNDINGS, EVENNESS = 5, 0.12

# A change of this many sigmas is visible. It is stray where the shape has under this fraction of
# its contrast.
VISIBLE_SIGMAS, OUTSIDE = 1, 0.05
REACH, SUBDIVISION = 3, 4  # A shape fits within so many voxels of its site, and is drawn this fine.

_STEPS = (np.arange((2 * REACH + 1) * SUBDIVISION) + 0.5) / SUBDIVISION - REACH - 0.5
_POINTS = np.stack(np.meshgrid(_STEPS, _STEPS, _STEPS, indexing="ij"), axis=-1)


def spot(rng: np.random.Generator, radii: tuple[float, ...]) -> np.ndarray:
    """The fraction of each voxel that lies in an ellipsoid."""
    return _partial_volumes(np.square(_placed(rng) / radii).sum(axis=-1) < 1)


def vessel(rng: np.random.Generator, radius: float) -> np.ndarray:
    """The same for six voxels of a bent tube."""
    along, across, up = np.moveaxis(_placed(rng), -1, 0)
    bend = rng.uniform(0, 0.15) * along**2
    return _partial_volumes((np.hypot(across - bend, up) < radius) & (np.abs(along) < 3))


def _placed(rng: np.random.Generator) -> np.ndarray:
    """The points' coordinates in a frame that is shifted and turned at random."""
    return (_POINTS - rng.uniform(-0.5, 0.5, 3)) @ np.linalg.qr(rng.normal(size=(3, 3)))[0]


def _partial_volumes(inside: np.ndarray) -> np.ndarray:
    return inside.reshape((2 * REACH + 1, SUBDIVISION) * 3).mean(axis=(1, 3, 5))


SHAPES = {
    "Ball, 4 voxels wide": partial(spot, radii=(2, 2, 2)),
    "Ball, 3 voxels wide": partial(spot, radii=(1.5, 1.5, 1.5)),
    "Ball, 2.4 voxels wide": partial(spot, radii=(1.2, 1.2, 1.2)),
    "Ball, 2 voxels wide": partial(spot, radii=(1, 1, 1)),
    "Oval, 4.4 × 2.4 × 2": partial(spot, radii=(2.2, 1.2, 1)),
    "Disc, 4 × 4 × 1.4": partial(spot, radii=(2, 2, 0.7)),
    "Vessel, 2 voxels wide": partial(vessel, radius=1),
    "Vessel, 1.4 voxels wide": partial(vessel, radius=0.7),
}


@dataclass(frozen=True)
class Fate:
    """The fraction of its contrast that each copy of a shape kept, and stray voxels per copy."""

    kept: np.ndarray
    stray: float


def white_matter_sites(clean: np.ndarray) -> np.ndarray:
    """Points of a lattice that lie well inside the commonest bright tissue of a T1 image."""
    darkest = ndimage.minimum_filter(clean, SURROUNDINGS, mode="constant")
    brightest = ndimage.maximum_filter(clean, SURROUNDINGS)
    even = (darkest > (1 - EVENNESS) * brightest) & (clean > clean.mean())
    if not even.any():
        return np.empty((0, 3), int)
    white = np.percentile(clean[even], 75)
    inside = (darkest > (1 - EVENNESS) * white) & (brightest < (1 + EVENNESS) * white)
    start = PITCH // 2
    return start + PITCH * np.argwhere(inside[start::PITCH, start::PITCH, start::PITCH])


def fates(
    denoise: Callable[[np.ndarray], np.ndarray], noisy: np.ndarray, sigma: float, sites: np.ndarray
) -> Iterator[tuple[str, Fate]]:
    """What becomes of each shape at its sites.

    The scan is denoised with and without the shapes under the same noise, and the two subtracted.
    """
    rng, plain, names = np.random.default_rng(0), denoise(noisy), list(SHAPES)
    sites = sites[(sites + REACH < noisy.shape).all(axis=1)]
    boxes = [tuple(slice(n - REACH, n + REACH + 1) for n in site) for site in sites]
    for first in range(0, len(names), SHAPES_AT_ONCE):
        planted, chosen = np.zeros_like(noisy), names[first : first + SHAPES_AT_ONCE]
        for turn, name in enumerate(chosen):
            for n, box in enumerate(boxes[turn::SHAPES_AT_ONCE]):
                planted[box] = (-1) ** n * CONTRAST_SIGMAS * SHAPES[name](rng)
        response = (denoise(noisy + sigma * planted) - plain) / sigma
        stray = (np.abs(response) > VISIBLE_SIGMAS) & (np.abs(planted) < OUTSIDE * CONTRAST_SIGMAS)
        for turn, name in enumerate(chosen):
            own = boxes[turn::SHAPES_AT_ONCE]
            kept = [np.vdot(response[b], planted[b]) / np.vdot(planted[b], planted[b]) for b in own]
            yield name, Fate(np.array(kept), np.mean([stray[box].sum() for box in own]))


def specks_per_million(denoise: Callable[[np.ndarray], np.ndarray], seed: int = 0) -> float:
    """How many visible spots a result has where there was only even tissue, with sigma 1."""
    noise = np.random.default_rng(seed).standard_normal((2, 256, 256, 48), np.float32)
    result = denoise(np.hypot(20 + noise[0], noise[1]))
    specks = ndimage.label(np.abs(result - 20) > VISIBLE_SIGMAS, np.ones((3, 3, 3)))[1]
    return 1e6 * specks / result.size
