"""One stack with the scans that accompany it, and which of their volumes repeat each other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mri_lra.core.arrays import MAD_TO_SD, Volumes, magnitude
from mri_lra.core.scan import Scan, as_volumes
from mri_lra.noise.model import NoiseModel
from mri_lra.quality.snr.contrasts import Contrasts, mean_levels
from mri_lra.quality.snr.sampling import NotMeasurableError, Region
from mri_lra.rois.automatic.body import BodyMap, map_body, shrink
from mri_lra.rois.automatic.placement import Placement, place_rois
from mri_lra.rois.region import Roi

_SMOOTHING = 1.5

MISALIGNED = 0.6  # voxels
_MOST_GAIN = 1.1
# Chosen: the least fraction of the noise by which independent repeats differ, in tissue and in air.
_OWN_NOISE, _OWN_NOISE_IN_AIR = 0.5, 0.85


@dataclass(frozen=True)
class Agreement:
    """How two repeats differ: their edges' `shift` in voxels, and their ratio of signal."""

    shift: float
    gain: float
    identical: bool


def agreement(body_map: BodyMap, first: NDArray[Any], second: NDArray[Any]) -> Agreement:
    """Compare two volumes. Motion leaves a difference on edges in proportion to their slope."""
    slices = body_map.representative_slices(8)
    a, b = body_map.take_slices(first, slices), body_map.take_slices(second, slices)
    bright, identical = body_map.bright[slices], bool(np.array_equal(a, b))
    if identical or not a[bright].any() or min(a.shape[1:]) < 8:
        return Agreement(0.0, 1.0, identical)
    # Norms do not change when the object moves, so a shift is not mistaken for a gain.
    gain = float(np.sqrt(np.sum(b * b, dtype=float) / np.sum(a * a, dtype=float)))
    if gain == 0:
        return Agreement(0.0, 0.0, False)
    a, b = (ndimage.gaussian_filter(x, (0, _SMOOTHING, _SMOOTHING)) for x in (a, b / gain))
    slope = np.hypot(*np.gradient((a + b) / 2, axis=(1, 2)))
    difference = a - b
    edges = slope >= np.percentile(slope, 95)
    inner = shrink(bright, 2)
    inner = inner if inner.any() else bright
    flat = inner & (slope <= np.median(slope[inner]))
    noise = (MAD_TO_SD * np.median(np.abs(difference[flat]))) ** 2
    on_edges = float(np.mean(difference[edges] ** 2))
    if on_edges <= 2.5 * noise or not slope.any():
        return Agreement(0.0, gain, False)
    # A shift shows only across an edge, which on average is half its square.
    return Agreement(
        float(np.sqrt(2 * (on_edges - noise) / np.mean(slope[edges] ** 2))), gain, False
    )


@dataclass(frozen=True, eq=False)
class Repeat:
    """A second acquisition: its `volumes`, or the `problem` with them.

    `name` is that of another stack of the same input, or if the user `given` it, that of its file.
    """

    volumes: Volumes | None
    name: str | None = None
    given: bool = False
    problem: str = ""


@dataclass(frozen=True)
class KnownRun:
    """How the denoised scan was made, as far as that is known.

    `own_model` is the estimate from the scan alone, where the run's may hold what a user gave.
    """

    own_model: NoiseModel | None = None
    floor_removed: bool | None = None
    strength: float = 1.0
    separately: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class SnrInputs:
    """The arrays have four axes and lie on the scan's grid; `noise_scan` may lie on another.

    `coils` is the user's count, if any. `family` is the scan and its other echoes, each with its
    noise model; they share their automatic ROIs.
    """

    scan: Scan
    model: NoiseModel
    family: Sequence[tuple[Scan, NoiseModel]] = ()
    given_rois: Sequence[Roi] = ()
    coils: float | None = None
    repeat: Repeat | None = None
    noise_scan: Volumes | None = None
    denoised: Volumes | None = None
    run: KnownRun = field(default_factory=KnownRun)

    @property
    def own_model(self) -> NoiseModel:
        """The estimate from the scan alone, whatever the user gave the run."""
        return self.run.own_model or self.model

    @cached_property
    def volumes(self) -> Volumes:
        return magnitude(self.scan.volumes)

    @cached_property
    def contrasts(self) -> Contrasts:
        return Contrasts(self.scan, self.volumes, self.own_model)

    @property
    def main_volume(self) -> int:
        return self.contrasts.main[0]

    @cached_property
    def body_map(self) -> BodyMap:
        padding = self.scan.padding
        if padding is not None:
            padding = as_volumes(padding)[..., self.main_volume]
        return map_body(self.volumes[..., self.main_volume], self.scan.slice_axis, padding)

    @cached_property
    def placement(self) -> Placement:
        if len(self.family) < 2:
            return place_rois(self.scan, self.body_map, self.own_model, self.given_rois)
        # The brightest echo shows best where the body ends.
        scan, model = max(self.family, key=lambda one: mean_levels(one[0].volumes).max())
        scan = replace(scan, slice_axis=self.scan.slice_axis)
        return SnrInputs(scan=scan, model=model, given_rois=self.given_rois).placement

    @cached_property
    def signal(self) -> list[Region]:
        return [self.region(roi) for roi in self.placement.signal]

    @cached_property
    def signed(self) -> bool:
        """Whether the noise is Gaussian about zero, as in a real-part image."""
        image = self.body_map.image[:, ::2, ::2][~self.body_map.blank[:, ::2, ::2]]
        return bool(np.count_nonzero(image < 0) > 0.01 * image.size)

    @property
    def floor_coils(self) -> float | None:
        """The channel count behind the noise floor in tissue; None where there is no floor."""
        if np.iscomplexobj(self.scan.data):
            return 1
        if self.signed or (self.coils is None and self.model.distribution == "gaussian"):
            return None
        return self.coils or self.model.coils

    def sigma_map(self, volumes: Sequence[int]) -> NDArray[np.float32]:
        scales = [self.model.volume_scales[v] for v in volumes if self.model.volume_scales]
        return (
            self.model.sigma_map * np.float32(np.mean(scales)) if scales else self.model.sigma_map
        )

    def region(self, roi: Roi) -> Region:
        """The ROI's finite voxels, in its own volume or in those of the main contrast."""
        volumes = self.contrasts.main if roi.volume is None else (roi.volume,)
        region = Region(roi, self.scan.slice_axis, volumes)
        finite = np.isfinite(region.take(self.volumes)).all(axis=1)
        if finite.all():
            return region
        kept = Roi(roi.name, roi.role, roi.grid, roi.flat[finite], roi.volume, roi.automatic)
        return Region(kept, self.scan.slice_axis, volumes)

    def partner(self, volume: int) -> NDArray[Any]:
        """An independent, aligned repeat of one volume."""
        second = self.other_repeat(volume)
        found = self.agreement(volume)
        if found.identical:
            raise NotMeasurableError("the repeat is identical to the scan, noise included")
        if not 1 / _MOST_GAIN <= found.gain <= _MOST_GAIN:
            raise NotMeasurableError(
                f"the repeat has {found.gain:.3g} times the signal: its contrast or scale differs"
            )
        if found.shift > MISALIGNED:
            raise NotMeasurableError(
                f"the repeats are misaligned: edges lie {found.shift:.1f} voxels or more apart"
            )
        return second

    def independent(self, volume: int) -> bool:
        """Whether the repeat of a volume has noise of its own.

        Air holds nothing but noise, so it can prove that without a model. Failing that, repeats
        that differ by far less than the lowest level that the model allows are taken for copies.
        """
        first, second = self.volumes[..., volume], self.other_repeat(volume)

        def apart(region: Region) -> float:
            return float(np.std(first[region.indices] - second[region.indices])) / np.sqrt(2)

        for air in map(self.region, self.placement.air[:1]):
            if air.roi.size and apart(air) > _OWN_NOISE_IN_AIR * first[air.indices].std():
                return True
        model = self.own_model
        lowest = 1 / (1 + model.level_error)
        return all(
            apart(region) >= _OWN_NOISE * lowest * model.sigma_map[region.indices].mean()
            for region in self.signal[:1]
            if region.roi.size
        )

    def agreement(self, volume: int) -> Agreement:
        if volume not in self._agreements:
            first, second = self.volumes[..., volume], self.other_repeat(volume)
            self._agreements[volume] = agreement(self.body_map, first, second)
        return self._agreements[volume]

    def next_like(self, volume: int) -> int:
        """The nearest other volume with the same contrast."""
        others = [other for other in self.contrasts.like(volume) if other != volume]
        if not others:
            raise NotMeasurableError("no other volume of the series has the same contrast")
        return min(others, key=lambda other: abs(other - volume - 0.1))

    def pairs(self, region: Region) -> list[tuple[int, int]]:
        """The volumes of a series to subtract in a region. No two pairs share one."""
        volumes = region.volumes
        if len(volumes) == 1:
            return [(volumes[0], self.next_like(volumes[0]))]
        return list(zip(volumes[::2], volumes[1::2], strict=False))

    def other_repeat(self, volume: int) -> NDArray[Any]:
        """The volume that should repeat this one, not yet checked."""
        if self.repeat is None:
            return self.volumes[..., self.next_like(volume)]
        if (volumes := self.repeat.volumes) is None:
            raise NotMeasurableError(self.repeat.problem)
        return volumes[..., volume if volume < volumes.shape[3] else 0]

    @cached_property
    def _agreements(self) -> dict[int, Agreement]:
        return {}
