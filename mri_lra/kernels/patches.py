"""Where the patches of an image lie. A 2-D patch is a 3-D patch one slice deep."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from math import prod

import numpy as np

from mri_lra.core.arrays import Floats, Ints, Mask
from mri_lra.core.threads import run_all
from mri_lra.kernels.aggregation import move_into_box
from mri_lra.kernels.air import Air
from mri_lra.kernels.simd import LANES, QUAD, whole_vectors

Triple = tuple[int, int, int]
Tile = tuple[Ints, Ints, Ints]  # where its reference patches start along each axis

# Voxels per tile along slices and rows. Tiles span the image's width.
_TILE_DEPTH, _TILE_HEIGHT = 12, 24
_FLAT_TILE_HEIGHT = 64


@dataclass(frozen=True)
class Grouping:
    """How groups are formed. Triples are ``(slice, y, x)``.

    Attributes
    ----------
    patch
        The patch's shape. To filter one channel, it must be at least 4 voxels along x.
    step
        The distance between reference patches.
    radius
        How far from the reference to search.
    size
        Patches in a group. An image too small to offer that many gives fewer.
    taper
        The β of the Kaiser window that weights a patch's voxels; 0 weights them alike.
    nearest_first
        Whether a group's patches are ordered by their distance from the reference.
    thinning
        Unless it is 0, one reference in so many is left out, along diagonals and away from the
        image's faces. Other groups nearly always cover its voxels.
    smooth_guide
        Whether the image that is matched on is so smooth that every other voxel will do.
    """

    patch: Triple
    step: Triple
    radius: Triple
    size: int
    taper: float = 0.0
    nearest_first: bool = False
    thinning: int = 0
    smooth_guide: bool = False

    def __post_init__(self) -> None:
        if min(*self.patch, *self.step, self.size) < 1:
            raise ValueError(f"sizes and counts must be positive: {self}")
        if min(self.radius) < 0:
            raise ValueError(f"the search radius cannot be negative: {self}")


def _triple(values: object) -> Triple:
    z, y, x = np.asarray(values).tolist()
    return z, y, x


class PatchGrid:
    """A `Grouping` fitted to an image's shape: where its references lie, and what they reach."""

    def __init__(self, shape: tuple[int, ...], grouping: Grouping) -> None:
        self.shape, self.patch = _triple(shape), _triple(np.minimum(grouping.patch, shape))
        self.step = grouping.step
        self.last = _triple(np.subtract(self.shape, self.patch))
        self.window = _triple(np.minimum(2 * np.array(grouping.radius), self.last) + 1)
        self.size = min(grouping.size, prod(self.window))
        self._thinning = grouping.thinning
        # A checkerboard of the patch's voxels, or all of them.
        self.compared = np.indices(self.patch).sum(axis=0) % (1 + grouping.smooth_guide) == 0

    def is_reference(self, tile: Tile, air: Air | None = None) -> Mask:
        """Which combinations of a tile's starts are used, flattened."""
        used = np.ones([len(starts) for starts in tile], np.bool_)
        if self._thinning:
            starts = np.ix_(*tile)
            diagonals = sum(-(-at // step) for at, step in zip(starts, self.step, strict=True))
            used &= diagonals % self._thinning != 1
            for at, last, window in zip(starts, self.last, self.window, strict=True):
                if window > 1:  # few other groups reach the image's faces
                    used |= (at == 0) | (at == last)
        return used.ravel() & ~air.holds(tile, self.patch) if air else used.ravel()

    def split(self, extents: Triple) -> list[Tile]:
        """Tiles of at most about `extents` voxels, which depend on nothing but the shape."""
        parts = []
        for last, step, length, extent in zip(
            self.last, self.step, self.shape, extents, strict=True
        ):
            starts = np.append(np.arange(0, last, step), last)
            parts.append(np.array_split(starts, min(len(starts), -(-length // extent))))
        return list(product(parts[0], parts[1], parts[2]))

    def reach(self, tile: Tile) -> tuple[Ints, Triple]:
        """The corner and shape of the box that a tile's groups can touch."""
        window, last = np.array(self.window), np.array(self.last)
        ends = np.array([starts[[0, -1]] for starts in tile]).T
        corner, far = np.clip(ends - window // 2, 0, last + 1 - window)
        return corner, _triple(far + window - 1 + self.patch - corner)


def flat_offsets(shape: Triple, z: Ints, y: Ints, x: Ints) -> Ints:
    """The offset of every combination of these indices in an image of `shape`."""
    rows = z[:, None] * shape[1] + y
    return (rows[..., None] * shape[2] + x).ravel().astype(np.int64)


class PatchLayout(PatchGrid):
    """The grid of one channel, with the offset tables that the kernels read."""

    def __init__(self, shape: tuple[int, ...], grouping: Grouping) -> None:
        if grouping.patch[2] < QUAD:
            raise ValueError(f"patches must be {QUAD} voxels wide: {grouping}")
        # An image smaller than a patch is mirrored in plane, and thins the patch across slices.
        super().__init__(_triple(np.maximum(shape, (1, *grouping.patch[1:]))), grouping)
        self.step = _triple(np.minimum(grouping.step, self.patch))  # so that no voxel is missed
        self.nearest_first = grouping.nearest_first
        self.width = whole_vectors(prod(self.patch))
        self.voxels = flat_offsets(self.shape, *map(np.arange, self.patch))
        x, z, y = np.meshgrid(self._quad_starts(), *map(range, self.patch[:2]), indexing="ij")
        self._quad_places = np.stack([z, y, x]).reshape(3, -1).astype(np.int64)
        self.image_quads = self.quads(self.shape[1])
        self.tapers = tuple(_kaiser(n, grouping.taper) for n in self.patch)
        self.taper = self._quad_taper()

    def flatten(self, image: Floats, threads: int) -> Floats:
        """A flat copy with room after it for a vector load."""
        if image.shape != self.shape:
            missing = np.subtract(self.shape, image.shape)
            image = np.pad(image, [(0, n) for n in missing], mode="symmetric")
        flat = np.empty(image.size + LANES, np.float32)
        slices = flat[: image.size].reshape(self.shape)
        run_all(lambda z: np.copyto(slices[z], image[z]), range(len(image)), threads)
        flat[image.size :] = 0
        return flat

    def tiles(self) -> list[Tile]:
        flat = self.patch[0] == self.window[0] == 1
        depth, height = (1, _FLAT_TILE_HEIGHT) if flat else (_TILE_DEPTH, _TILE_HEIGHT)
        return self.split((depth, height, self.shape[2]))

    def within(self, patches: Ints, corner: Ints, extent: Triple) -> Ints:
        """Offsets into the image, as offsets into a tile's box."""
        _, height, width = self.shape
        first = int(corner[0] * height + corner[1]) * width
        return move_into_box(patches, first, height * width, extent[1] * width)

    def quads(self, height: int) -> Ints:
        """Each quad's offset in an image `height` rows high, and in the patch."""
        z, y, x = self._quad_places
        in_image = (z * height + y) * self.shape[2] + x
        return np.stack([in_image, (z * self.patch[1] + y) * self.patch[2] + x], axis=1)

    def _quad_starts(self) -> Ints:
        # The last quad of a row ends with it, and so may overlap the one before.
        return np.minimum(np.arange(0, self.patch[2], QUAD), self.patch[2] - QUAD)

    def _quad_taper(self) -> Floats:
        starts = self._quad_starts()
        x = starts[:, None] + np.arange(QUAD)
        along_x = self.tapers[2][x] * (x >= QUAD * np.arange(len(starts))[:, None])
        return np.einsum("qi,z,y->qzyi", along_x, *self.tapers[:2]).astype(np.float32).ravel()


@lru_cache(maxsize=32)
def _kaiser(length: int, beta: float) -> Floats:
    return np.kaiser(length, beta).astype(np.float32)
