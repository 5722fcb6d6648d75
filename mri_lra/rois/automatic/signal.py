"""Automatic signal ROIs: NEMA's large central ROI on a flood phantom, uniform patches elsewhere.

Noise alone hardly ever excludes a patch: picking the quietest would pick low noise, and flatter
the SNR.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mri_lra.core.arrays import MAD_TO_SD, Mask
from mri_lra.noise.model import NoiseModel
from mri_lra.rois.automatic.body import BodyMap, Tiles, shrink
from mri_lra.rois.region import box_mask

PHANTOM, MAIN_TISSUE = "phantom", "tissue-1"

_PHANTOM_AREA = 0.76
_MOST_TISSUES = 3
_TISSUE_WIDTH, _TISSUE_GAP = 0.10, 0.20  # in log intensity, about a class's centre
_VOXELS_PER_TISSUE = 40_000


def place_signal(body_map: BodyMap, tiles: Tiles, model: NoiseModel) -> dict[str, Mask]:
    """Masks by name, the most abundant tissue first; empty if the scan holds no image."""
    if (phantom := _phantom(body_map)) is not None:
        return {PHANTOM: phantom}
    found = {
        f"tissue-{number}": mask for number, mask in enumerate(_tissues(body_map, tiles, model), 1)
    }
    if found:
        return found
    core = shrink(body_map.bright, 2)
    return {MAIN_TISSUE: core if core.any() else body_map.bright} if body_map.bright.any() else {}


def _phantom(body_map: BodyMap) -> Mask | None:
    trial = [_flood_ellipse(body_map, index) for index in body_map.representative_slices(7)]
    if sum(ellipse is not None for ellipse in trial) < 0.7 * len(trial):
        return None
    mask = np.zeros(body_map.image.shape, bool)
    for index in body_map.representative_slices(len(mask)):
        if (ellipse := _flood_ellipse(body_map, index)) is not None:
            mask[index] = ellipse
    return mask


def _flood_ellipse(body_map: BodyMap, index: int) -> Mask | None:
    """The central ellipse of the slice's object, if it holds nothing but shading and noise."""
    labels, count = ndimage.label(body_map.body[index] & ~body_map.blank[index])
    if not count:
        return None
    body = labels == np.bincount(labels.ravel())[1:].argmax() + 1
    u, v = np.nonzero(body)
    extent = np.array([np.ptp(u), np.ptp(v)]) + 1
    # The body is found on a smoothed image, which adds up to two voxels on each side.
    size = np.ceil((extent - 2) * np.sqrt(_PHANTOM_AREA)).clip(max=extent - 10)
    if size.min() < 8:
        return None
    x, y = np.round(np.array([u.min(), v.min()]) + (extent - size) / 2)
    ellipse = box_mask(body.shape, x, y, size[0], size[1], ellipse=True)
    if (ellipse & ~shrink(body, 3)).any() or not _is_plain(body_map.image[index], ellipse):
        return None
    return ellipse


def _is_plain(image: NDArray[np.float32], inside: Mask) -> bool:
    level, image = abs(image[inside].mean()), without_shading(image, inside)
    fine, coarse = (smooth_within(image, inside, width) for width in (1.5, 5))
    structure = np.abs(fine - coarse)
    typical = MAD_TO_SD * np.median(structure)
    noise = MAD_TO_SD * np.median(np.abs(image[inside] - fine))
    return bool(
        typical <= 0.01 * level + 0.5 * noise and structure.max() <= 0.05 * level + 5 * typical
    )


def without_shading(image: NDArray[np.float32], inside: Mask) -> NDArray[np.float32]:
    """What is left of a quartic surface, which follows a coil's sensitivity but no edge."""
    u, v = ((index - index.mean()) / index.std() for index in np.nonzero(inside))
    terms = np.polynomial.polynomial.polyvander2d(u, v, (4, 4))
    terms = terms[:, np.add.outer(range(5), range(5)).ravel() <= 4]
    weights = np.linalg.lstsq(terms.T @ terms, terms.T @ image[inside])[0]
    left = np.zeros_like(image)
    left[inside] = image[inside] - terms @ weights
    return left


def smooth_within(image: NDArray[np.float32], inside: Mask, width: float) -> NDArray[np.float32]:
    weight = ndimage.gaussian_filter(inside.astype(np.float32), width, truncate=3)
    return np.asarray(
        ndimage.gaussian_filter(image * inside, width, truncate=3)[inside] / weight[inside]
    )


def _tissues(body_map: BodyMap, tiles: Tiles, model: NoiseModel) -> Iterator[Mask]:
    inside = ~tiles.touch(~body_map.bright) & (tiles.mean > 0)
    if not inside.any():
        return
    left = _uniform(body_map, tiles, inside, model)
    level = np.log(tiles.mean, where=left, out=np.zeros_like(tiles.mean))
    # At low SNR one tissue's tiles scatter by noise alone.
    scatter = 3 * np.median(tiles.sd[left] / tiles.mean[left]) / tiles.side
    fewest = 1.0
    for _ in range(_MOST_TISSUES):
        if not left.any():
            return
        distance = np.abs(level - _densest(level[left]))
        members = left & (distance <= _TISSUE_WIDTH + scatter)
        if members.sum() < fewest:
            return
        fewest = max(fewest, 4, 0.04 * members.sum())
        left &= distance > _TISSUE_GAP + 2 * scatter
        company = ndimage.gaussian_filter(members.astype(float), (0, 1.5, 1.5), mode="constant")
        quota = _VOXELS_PER_TISSUE // int(members.any(axis=(1, 2)).sum())
        yield tiles.voxels(tiles.best(members, company, quota))


def _uniform(body_map: BodyMap, tiles: Tiles, inside: Mask, model: NoiseModel) -> Mask:
    """The tiles whose SD noise alone explains, or else that have the least texture."""
    correlation = np.delete(model.correlation, body_map.slice_axis).clip(0)
    sharing = np.prod(1 + 2 * correlation**2 + 2 * correlation**8)
    scatter = np.sqrt(sharing / 2) / (tiles.side + 2 * tiles.margin)
    sigma = tiles.centres(np.moveaxis(model.sigma_map, body_map.slice_axis, 0))
    noise = np.minimum(sigma * (1.1 + 3.5 * scatter), 3 * np.percentile(tiles.sd[inside], 10))
    texture = max(1.2 * np.percentile(tiles.sd[inside] / tiles.mean[inside], 10), 0.02)
    return inside & (tiles.sd <= np.maximum(noise, texture * tiles.mean))


def _densest(levels: NDArray[np.floating]) -> float:
    """The middle of the intensity window that holds the most tiles."""
    ordered = np.sort(levels)
    ends = np.searchsorted(ordered, ordered + 1.5 * _TISSUE_WIDTH)
    start = int(np.argmax(ends - np.arange(ordered.size)))
    return float(ordered[(start + ends[start] - 1) // 2])
