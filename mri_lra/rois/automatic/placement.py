"""Complete the user's ROIs: settle their roles, and place whichever kind is missing.

An air ROI is kept clear of the object, of its ghosts, of the borders and of zero fill.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.arrays import MAD_TO_SD, Mask
from mri_lra.core.scan import Scan
from mri_lra.noise.model import NoiseModel
from mri_lra.rois.automatic.body import BodyMap, Tiles, grow
from mri_lra.rois.automatic.signal import place_signal
from mri_lra.rois.region import Roi

ENOUGH_AIR = 1000  # voxels; the usual minimum for a background ROI
_PLENTY, _VOXELS = 10_000, 60_000
_OUTLIER = 4.5  # robust SDs


@dataclass(frozen=True, eq=False)
class AirRois:
    """The air that was found, or else the `problem`; and whether ghosts could reach it."""

    mask: Mask | None = None
    problem: str | None = None
    in_shadow: bool = False


def place_air(body_map: BodyMap, tiles: Tiles, phase_axis: int | None) -> AirRois:
    """`phase_axis` is 1 or 2 in the body map's order, or None if it is not known."""
    near = grow(body_map.body, max(2, tiles.side // 2))
    shadows = [
        np.broadcast_to(body_map.bright.any(axis=axis, keepdims=True), near.shape)
        for axis in ((1, 2) if phase_axis is None else (phase_axis,))
    ]
    shadow = np.any(shadows, axis=0)
    clean = ~tiles.touch(near | body_map.blank)
    sheltered = clean & ~tiles.touch(shadow)
    enough = sheltered.sum() * tiles.side**2 >= ENOUGH_AIR
    filled = _fraction(body_map.blank, ~body_map.body)
    scarce = clean.sum() * tiles.side**2 < ENOUGH_AIR
    masked = (filled > 0.5 and not enough) or (filled > 0.2 and scarce)
    if masked or _fraction(body_map.blank, ~(body_map.body | shadow)) > 0.8:
        return AirRois(
            problem=f"the air is masked or zero-filled ({filled:.0%} of it holds no data)"
        )
    if not clean.any():
        return AirRois(problem="the object leaves no clear air in the field of view")
    if phase_axis is None and sheltered.sum() * tiles.side**2 < _PLENTY:
        bands = [clean & ~sheltered & ~tiles.touch(one) for one in shadows]
        sheltered = sheltered | _quiet_band(tiles.mean, bands, sheltered)
        enough = sheltered.sum() * tiles.side**2 >= ENOUGH_AIR
    reference = sheltered if sheltered.sum() >= 12 else clean
    # Unlike the mean, the RMS has a level in signed images too.
    level = np.hypot(tiles.mean, tiles.sd)
    odd = clean & ~(_typical(level, reference) & _typical(tiles.sd, reference))
    # Whatever spoils one tile usually reaches, more faintly, into its neighbours.
    chosen = (sheltered if enough else clean) & ~grow(odd, 1)
    if not chosen.any():
        return AirRois(problem="the air holds no uniform patch")
    u, v = (np.abs(np.linspace(-1, 1, count)) for count in tiles.counts)
    towards_corners = np.minimum.outer(u, v)
    chosen = tiles.best(chosen, towards_corners, _VOXELS // int(chosen.any(axis=(1, 2)).sum()))
    return AirRois(mask=tiles.voxels(chosen), in_shadow=bool((chosen & ~sheltered).any()))


def _quiet_band(means: NDArray[np.floating], bands: list[Mask], corners: Mask) -> Mask:
    """Ghosts run along one axis only: the darker band beside the object, if like the corners."""
    band = min(bands, key=lambda tiles: means[tiles].mean() if tiles.any() else np.inf)
    if min(band.sum(), corners.sum()) < 12:
        return np.zeros_like(band)
    error = means[corners].std() * np.sqrt(1 / band.sum() + 1 / corners.sum())
    return band & (means[band].mean() <= means[corners].mean() + 3 * error)


def _fraction(part: Mask, whole: Mask) -> float:
    return int(np.count_nonzero(part & whole)) / (int(np.count_nonzero(whole)) or 1)


def _typical(values: NDArray[np.floating], reference: Mask) -> Mask:
    """Ghosts raise a tile, and filters damp it. Noise scatters it evenly on a log scale."""
    levels = np.log(np.maximum(values, np.finfo(np.float32).tiny))
    centre = np.median(levels[reference])
    spread = MAD_TO_SD * np.median(np.abs(levels[reference] - centre))
    # The spread of a few tiles can be small by chance, and real air is never perfectly even.
    reach = max(spread * (_OUTLIER + 30 / reference.sum()), 0.15)
    return np.asarray(np.abs(levels - centre) <= reach)


@dataclass(frozen=True, eq=False)
class Placement:
    """The ROIs of one stack; `air_problem` says why there is no air ROI."""

    signal: tuple[Roi, ...]
    air: tuple[Roi, ...]
    air_problem: str | None = None
    air_in_shadow: bool = False

    @property
    def rois(self) -> tuple[Roi, ...]:
        return self.signal + self.air


def place_rois(scan: Scan, body_map: BodyMap, model: NoiseModel, given: Sequence[Roi]) -> Placement:
    usable = (roi for roi in given if not roi.problem)
    settled = [roi if roi.role else _role_from_position(roi, body_map) for roi in usable]
    signal = tuple(roi for roi in settled if roi.role == "signal")
    air = tuple(roi for roi in settled if roi.role == "air")
    if signal and air:
        return Placement(signal, air)
    tiles, found = Tiles(body_map), AirRois()
    if not signal:
        signal = tuple(
            Roi.from_mask(name, "signal", body_map.on_grid(mask), automatic=True)
            for name, mask in place_signal(body_map, tiles, model).items()
        )
    if not air:
        found = place_air(body_map, tiles, _phase_axis(scan))
    if found.mask is not None:
        air = (Roi.from_mask("air", "air", body_map.on_grid(found.mask), automatic=True),)
    return Placement(signal, air, found.problem, found.in_shadow)


def _role_from_position(roi: Roi, body_map: BodyMap) -> Roi:
    on_body = body_map.on_grid(body_map.body)[roi.indices].mean()
    return replace(roi, role="signal" if on_body > 0.05 else "air")


def _phase_axis(scan: Scan) -> int | None:
    """The phase-encoding axis in the body map's order, if the header names an in-plane one."""
    named = scan.acquisition.get("PhaseEncodingDirection") or scan.acquisition.get(
        "PhaseEncodingAxis"
    )
    in_plane = [letter for axis, letter in enumerate("ijk") if axis != scan.slice_axis]
    letter = str(named)[:1]
    return in_plane.index(letter) + 1 if letter in in_plane else None
