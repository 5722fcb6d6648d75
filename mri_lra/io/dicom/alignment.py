"""Check a volume's voxels against the DICOM stack that they came from: flips, order and scale.

A header says where voxels lie, but not which volume is which, and converters differ in that and
in their scale. The pixels tell, also after denoising.
"""

from __future__ import annotations

from collections.abc import Iterator
from enum import Enum, auto
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.arrays import Doubles, Indices
from mri_lra.core.notice import Notice, spelled
from mri_lra.core.scan import Scan
from mri_lra.errors import InputError

_SAMPLED_VALUES, _FEWEST_SAMPLED_VOXELS, _MOST_SAMPLED_VOXELS = 4_000_000, 8_000, 60_000
# The thresholds are chosen, not fitted. Another arrangement counts only if it gains this many
# standard errors. It is then plainly right if it leaves half the misfit, and in doubt up to 90%.
_SIGNIFICANT, _PLAIN, _DOUBTFUL = 6.0, 0.5, 0.9
_ALIKE = 0.5  # the least correlation between an image and what was made from it
_EXACT = 1e-3  # a misfit under this fraction of the image's SD is rounding, not processing
_SAME_SCALE = 0.03
_SAME_B = {"rtol": 0.05, "atol": 10}  # converters round b-values differently
_BRIGHT, _DARK, _OUTLIERS = 0.8, 0.1, 0.005  # quantiles
# Derived: with 32 coils summed in squares, the noise floor is 11 times the SD of the air.
_HIGHEST_FLOOR = 11


class _Evidence(Enum):
    NONE = auto()
    SLIGHT = auto()
    DOUBTFUL = auto()
    PLAIN = auto()


class _Reorientation(NamedTuple):
    """Mirror some axes, and then perhaps swap the first two."""

    mirrored: tuple[int, ...] = ()
    swapped: bool = False

    def of(self, volumes: NDArray[Any]) -> NDArray[Any]:
        flipped = np.flip(volumes, self.mirrored)
        return flipped.swapaxes(0, 1) if self.swapped else flipped

    def undone(self, volumes: NDArray[Any]) -> NDArray[Any]:
        return np.flip(volumes.swapaxes(0, 1) if self.swapped else volumes, self.mirrored)


def aligned(voxels: NDArray[Any], scan: Scan, source: Scan) -> tuple[NDArray[Any], list[Notice]]:
    """`scan`'s `voxels`, already on `source`'s grid, with its flips, volume order and scale.

    Also returns a notice for each thing that was changed or could not be confirmed.

    Raises
    ------
    InputError
        If the voxels contradict the source's, and the pixels do not settle how to match them.
    """
    who, notes = f"{scan.name}: its pixels", []
    place = _sampled_places(voxels)
    ours, original = _sample(voxels, place), source.volumes

    reorientation = _overall_reorientation(who, ours, original, place)
    if reorientation != _Reorientation():
        text = "its pixels were mirrored or turned, against its header, and were put back"
        notes.append(Notice.warning("like-mirrored", text))
    original = reorientation.of(original)
    theirs = _sample(original, place)
    if not _resemble(ours.mean(axis=1), theirs.mean(axis=1)):
        raise InputError(
            f"{who} do not resemble those of {source.name}, so their place cannot be checked. "
            f"{_remedy()}."
        )

    order, confirmed = _order(who, ours, theirs, _b_values(scan, source))
    if moved := np.count_nonzero(order != np.arange(len(order))):
        text = f"{moved} volumes were in another order than in {source.name}, and were moved"
        notes.append(Notice.warning("like-reordered", text))
        ours, voxels = ours[:, order], voxels[..., order]
    if not confirmed:
        text = f"the pixels do not confirm that its volumes are in {source.name}'s order"
        notes.append(Notice.warning("like-order-unconfirmed", text))
    for volume, (_, evidence) in enumerate(_best_reorientations(ours, original, place)):
        if evidence is _Evidence.PLAIN:
            raise InputError(
                f"{who} are mirrored against {source.name} in some volumes, such as volume "
                f"{order[volume]}. Convert the series with mri-lra, and use that file."
            )

    slopes, intercepts = _rescales(who, ours, theirs, source)
    if (slopes != 1).any() or intercepts.any():
        factor = slopes[np.abs(np.log(slopes)).argmax()]
        text = f"its values were put on the scale of {source.name} (times {factor:.4g})"
        notes.append(Notice.warning("like-rescaled", text))
        voxels = voxels * slopes + intercepts
    return reorientation.undone(voxels), notes


def fits_plainly_better(voxels: NDArray[Any], source: Scan, rival: Scan) -> bool:
    """Whether `voxels` came from `source` rather than from `rival`, which has the same grid."""
    place = _sampled_places(voxels)
    ours, near, far = (
        _standardised(_sample(volumes, place).mean(axis=1))
        for volumes in (voxels, source.volumes, rival.volumes)
    )
    return _evidence((ours - far) ** 2, (ours - near) ** 2) is _Evidence.PLAIN


def _sampled_places(voxels: NDArray[Any]) -> tuple[Indices, ...]:
    """A fixed sample of the voxels that hold something, as masking leaves zeros or NaN."""
    held = (np.isfinite(voxels) & (voxels != 0)).any(axis=3)
    flat = np.flatnonzero(held) if held.any() else np.arange(prod(held.shape))
    count = np.clip(
        _SAMPLED_VALUES // voxels.shape[3], _FEWEST_SAMPLED_VOXELS, _MOST_SAMPLED_VOXELS
    )
    if len(flat) > count:
        flat = np.sort(np.random.default_rng(0).choice(flat, count, replace=False))
    return np.unravel_index(flat, held.shape)


def _sample(volumes: NDArray[Any], place: tuple[Indices, ...]) -> Doubles:
    """A column for each volume, with outliers held in so that a few voxels decide nothing."""
    values = np.nan_to_num(volumes[place].astype(np.float64), posinf=0, neginf=0)
    return np.clip(values, *np.quantile(values, [_OUTLIERS, 1 - _OUTLIERS], axis=0))


def _standardised(values: Doubles, axis: int | None = 0) -> Doubles:
    centred = values - values.mean(axis=axis)
    spread = centred.std(axis=axis)
    return np.asarray(centred / np.where(spread > 1e-9 * np.abs(values).max(), spread, np.inf))


def _correlation(ours: Doubles, theirs: Doubles) -> float:
    return float(np.mean(_standardised(ours) * _standardised(theirs)))


def _resemble(ours: Doubles, theirs: Doubles) -> bool:
    """A uniform image has nothing to correlate once it is denoised, but it keeps its level."""
    close = np.linalg.norm(ours - theirs) <= np.linalg.norm(theirs) / 3
    return bool(close or _correlation(ours, theirs) > _ALIKE)


def _evidence(misfit: Doubles, other: Doubles) -> _Evidence:
    """How much better another arrangement fits, from each voxel's squared difference."""
    gain = misfit - other
    if gain.mean() <= max(_SIGNIFICANT * gain.std() / np.sqrt(len(gain)), 1e-9):
        return _Evidence.NONE
    left = other.sum() / misfit.sum()
    if left < _DOUBTFUL:
        return _Evidence.PLAIN if left < _PLAIN else _Evidence.DOUBTFUL
    return _Evidence.SLIGHT


def _reorientations(shape: tuple[int, ...]) -> Iterator[_Reorientation]:
    choices = [((), (axis,)) if shape[axis] > 1 else ((),) for axis in range(3)]
    for swapped in (False, True)[: 1 + (shape[0] == shape[1])]:
        yield from (_Reorientation(x + y + z, swapped) for x, y, z in product(*choices))


def _best_reorientations(
    ours: Doubles, original: NDArray[Any], place: tuple[Indices, ...]
) -> Iterator[tuple[_Reorientation, _Evidence]]:
    """For each volume, the turn of the original that fits best, and how much better than none."""
    for volume, column in enumerate(_standardised(ours).T):
        misfits = {
            reorientation: (
                column - _standardised(_sample(reorientation.of(original[..., volume]), place))
            )
            ** 2
            for reorientation in _reorientations(original.shape)
        }
        best = min(misfits, key=lambda reorientation: misfits[reorientation].sum())
        yield best, _evidence(misfits[_Reorientation()], misfits[best])


def _overall_reorientation(
    who: str, ours: Doubles, original: NDArray[Any], place: tuple[Indices, ...]
) -> _Reorientation:
    """Judged on the mean of the volumes, which is the same in any order."""
    means = (ours.mean(axis=1, keepdims=True), original.mean(axis=3, keepdims=True))
    reorientation, evidence = next(_best_reorientations(*means, place))
    if evidence is _Evidence.DOUBTFUL:
        raise InputError(
            f"{who} fit the series better when mirrored, so its header may be wrong. "
            "Convert the series with mri-lra, and use that file."
        )
    return reorientation if evidence is _Evidence.PLAIN else _Reorientation()


def _b_values(scan: Scan, source: Scan) -> tuple[Doubles, Doubles] | None:
    ours, theirs = (one.acquisition.get("bvals") for one in (scan, source))
    return (np.array(ours), np.array(theirs)) if ours and theirs else None


def _order(
    who: str, ours: Doubles, theirs: Doubles, b_values: tuple[Doubles, Doubles] | None
) -> tuple[Indices, bool]:
    """For each of the source's volumes the index of ours, and whether nothing speaks against it."""
    from scipy.optimize import linear_sum_assignment

    order = np.arange(ours.shape[1])
    if b_values and not np.allclose(*b_values, **_SAME_B):  # type: ignore[arg-type]
        order[np.argsort(b_values[1], kind="stable")] = np.argsort(b_values[0], kind="stable")
    ours, theirs = _standardised(ours, None), _standardised(theirs, None)
    ours = ours * np.mean(ours.mean(axis=1) * theirs.mean(axis=1)) / (ours.mean(axis=1).var() or 1)
    distances = (theirs**2).sum(axis=0)[:, None] - 2 * theirs.T @ ours + (ours**2).sum(axis=0)
    ties = 1e-9 * len(ours)
    distances[np.arange(len(order)), order] -= ties
    best = linear_sum_assignment(distances)[1]
    moved = np.flatnonzero(best != order)
    misfits = (((theirs[:, moved] - ours[:, one[moved]]) ** 2).sum(axis=1) for one in (order, best))
    evidence, confirmed = _evidence(*misfits), True
    if evidence is not _Evidence.NONE:
        if (distances[moved, best[moved]] <= distances[moved].min(axis=1) + 2 * ties).all():
            order = best
        elif evidence is _Evidence.SLIGHT:
            confirmed = False
        else:
            raise InputError(
                f"{who} show that its volumes are in another order than the series', but not "
                "which is which. Convert the series with mri-lra, and use that file."
            )
    if b_values and not np.allclose(b_values[0][order], b_values[1], **_SAME_B):  # type: ignore[arg-type]
        raise InputError(
            f"{who} and its bval do not both fit the series' diffusion weightings. "
            f"{_remedy()}, and check that the bval belongs to it."
        )
    return order, confirmed


def _rescales(who: str, ours: Doubles, theirs: Doubles, source: Scan) -> tuple[Doubles, Doubles]:
    """The slope and intercept that put each volume on the source's scale."""
    slopes, intercepts = np.ones(ours.shape[1]), np.zeros(ours.shape[1])
    storage = source.source.storage if source.source else None
    for volume, (mine, original) in enumerate(zip(ours.T, theirs.T, strict=True)):
        # A volume of noise alone is too unlike its denoised form to be judged.
        if _correlation(mine, original) <= _ALIKE and ours.shape[1] > 1:
            continue
        slope = np.mean(_standardised(mine) * original) / (mine.std() or 1)
        intercept = original.mean() - slope * mine.mean()
        misfit = float(np.std(original - slope * mine))
        if _on_one_scale(mine, original, misfit):
            continue
        if slope > 0 and misfit <= _EXACT * original.std():
            slopes[volume], intercepts[volume] = slope, intercept
        elif storage and _on_one_scale(storage.rescale(mine), original, misfit):
            slopes[volume], intercepts[volume] = storage.slope, storage.intercept
        else:
            raise InputError(
                f"{who} are on another scale than those of {source.name} (they average "
                f"{mine.mean():.4g}, against {original.mean():.4g}). Undo the scaling, or convert "
                "the series with mri-lra and use that file."
            )
    return slopes, intercepts


def _on_one_scale(ours: Doubles, theirs: Doubles, misfit: float) -> bool:
    """Whether the means agree, or the bright parts but for a noise floor that was removed."""
    if abs(ours.mean() - theirs.mean()) <= _SAME_SCALE * abs(theirs.mean()):
        return True
    dark, bright = ours <= np.quantile(ours, _DARK), ours >= np.quantile(ours, _BRIGHT)
    level = theirs[bright].mean()
    floor = np.clip(theirs[dark].mean(), 0, _HIGHEST_FLOOR * misfit)
    lowest = min(level, np.sqrt(max(level**2 - floor**2, 0)))
    slack = _SAME_SCALE * abs(level) + misfit / 2
    return bool(lowest - slack <= ours[bright].mean() <= level + slack)


def _remedy() -> str:
    return f"Give {spelled('like')} the series that it was converted from"
