"""The automatic air ROI: clear of the object, of its ghosts, of the borders and of zero fill."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mri_lra.quality.rois.layout import Layout, Mask, grow
from mri_lra.quality.rois.tiles import Tiles

ENOUGH_AIR = 1000  # voxels; the usual minimum for a background ROI
_VOXELS = 60_000
_OUTLIER = 4.5  # robust SDs


@dataclass(frozen=True, eq=False)
class Air:
    """The air that was found, or else the `problem`; and whether ghosts could reach it."""

    mask: Mask | None = None
    problem: str | None = None
    in_shadow: bool = False


def place_air(layout: Layout, tiles: Tiles, phase_axis: int | None) -> Air:
    """`phase_axis` is 1 or 2 in the layout's order, or None to avoid both directions."""
    near = grow(layout.body, max(2, tiles.side // 2))
    shadow = np.zeros_like(near)
    for axis in (1, 2) if phase_axis is None else (phase_axis,):
        shadow |= layout.bright.any(axis=axis, keepdims=True)
    clean = ~tiles.touch(near | layout.blank)
    sheltered = clean & ~tiles.touch(shadow)
    enough = sheltered.sum() * tiles.side**2 >= ENOUGH_AIR
    filled = _share(layout.blank, ~layout.body)
    scarce = clean.sum() * tiles.side**2 < ENOUGH_AIR
    masked = (filled > 0.5 and not enough) or (filled > 0.2 and scarce)
    if masked or _share(layout.blank, ~(layout.body | shadow)) > 0.8:
        return Air(problem=f"the air is masked or zero-filled ({filled:.0%} of it holds no data)")
    if not clean.any():
        return Air(problem="the object leaves no clear air in the field of view")
    reference = sheltered if sheltered.sum() >= 12 else clean
    odd = clean & ~(_typical(tiles.mean, reference) & _typical(tiles.sd, reference))
    # Whatever spoils one tile usually reaches, more faintly, into its neighbours.
    chosen = (sheltered if enough else clean) & ~grow(odd, 1)
    if not chosen.any():
        return Air(problem="the air holds no uniform patch")
    u, v = (np.abs(np.linspace(-1, 1, count)) for count in tiles.counts)
    towards_corners = np.minimum.outer(u, v)
    chosen = tiles.best(chosen, towards_corners, _VOXELS // int(chosen.any(axis=(1, 2)).sum()))
    return Air(mask=tiles.voxels(chosen), in_shadow=bool((chosen & ~sheltered).any()))


def _share(part: Mask, whole: Mask) -> float:
    return int(np.count_nonzero(part & whole)) / (int(np.count_nonzero(whole)) or 1)


def _typical(values: NDArray[np.floating], reference: Mask) -> Mask:
    """Ghosts raise a tile, and filters damp it."""
    centre = np.median(values[reference])
    spread = 1.4826 * np.median(np.abs(values[reference] - centre))
    # The spread of a few tiles can be small by chance, and real air is never perfectly even.
    reach = max(spread * (_OUTLIER + 30 / reference.sum()), 0.15 * centre)
    return np.asarray(np.abs(values - centre) <= reach)
