"""A few slices of one volume, before and after denoising, made comparable."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mri_lra.core.arrays import Floats
from mri_lra.noise.chi import chi_mean
from mri_lra.noise.model import NoiseModel
from mri_lra.quality.snr.background import FEWEST_GREY_LEVELS, Background, mean_over_sigma
from mri_lra.quality.snr.inputs import SnrInputs
from mri_lra.quality.snr.methods import Sources
from mri_lra.quality.snr.sampling import NotMeasurableError
from mri_lra.rois.automatic.body import grow

# Chosen: less tissue is not judged, and air with more noise than this over the tissue's is no air.
_FEWEST_VOXELS, _SMALLEST_SIDE, _NOISIEST_AIR = 100, 8, 1.5
_USUAL_ERROR = 0.25  # Chosen: the error of a level that the checks' limits allow for.
_UNDERSHOOT = 2.0  # Derived: so many σ are three SDs of the air, which is 0.7 σ.
_FLOOR_FRACTIONS = (0.0, 1.0, 0.75, 0.5, 0.25)


class SliceSample:
    """Every array is indexed ``(slice, u, v)``.

    Attributes
    ----------
    before, result
        The input and the denoised voxels.
    tissue, solid
        The object where denoising changed it, and the part of that with solid signal.
    floor_share
        How much of the noise floor the denoiser took out, at full strength.
    """

    def __init__(
        self, inputs: SnrInputs, volume: int, slices: NDArray[np.intp], floor_fraction: float
    ) -> None:
        assert inputs.denoised is not None
        body_map = inputs.body_map
        self.inputs, self.volume, self.slices = inputs, volume, slices
        self.floor_fraction, self.denoised = floor_fraction, inputs.denoised[..., volume]
        self.before = body_map.take_slices(inputs.volumes[..., volume], slices)
        self.result = body_map.take_slices(self.denoised, slices)
        # Voxels outside a denoising mask keep their values, and would dilute every figure.
        self.changed = grow(self.before != self.result, 2) & ~body_map.blank[slices]
        self.tissue = self.changed & body_map.body[slices]
        solid = self.tissue & body_map.bright[slices]
        self.solid = solid if solid.sum() >= _FEWEST_VOXELS else self.tissue

    @property
    def measurable(self) -> bool:
        return self.tissue.sum() >= _FEWEST_VOXELS and min(self.before.shape[1:]) >= _SMALLEST_SIDE

    @property
    def has_sigma(self) -> bool:
        return self._judge.sigma > 0

    def sigma_of(self, model: NoiseModel) -> Floats:
        scale = model.volume_scales[self.volume] if model.volume_scales else 1
        return self.inputs.body_map.take_slices(model.sigma_map, self.slices) * np.float32(scale)

    @cached_property
    def after(self) -> Floats:
        """The result with its noise floor given back: removing that is no loss of detail."""
        inputs = self.inputs
        if not self.floor_fraction:
            return self.result
        sigma = self.sigma_of(inputs.model)
        lifted = with_floor(inputs, self.before, self.result, sigma, self.floor_fraction)
        # Air can be darker than the model's floor, and no more was removed than was there.
        ceiling = np.maximum(ndimage.maximum_filter(self.before, (1, 3, 3)), self.result)
        # Interpolation undershoots beside an edge, to values that never had the floor in them.
        lowest = (chi_mean(inputs.floor_coils or 1) - _UNDERSHOOT) * sigma
        ceiling = np.where(self.before < lowest, np.maximum(self.before, self.result), ceiling)
        lifted = np.minimum(lifted, ceiling).astype(np.float32)
        return np.where(self.changed, lifted, self.result)

    @cached_property
    def residual(self) -> Floats:
        return self.before - self.after

    @cached_property
    def removed(self) -> float:
        """The residual's RMS in solid tissue, as at full strength."""
        return (
            rms(self.residual[self.solid]) / self.inputs.run.strength if self.solid.any() else 0.0
        )

    @cached_property
    def scores(self) -> NDArray[np.float64]:
        """That residual, voxel by voxel, over the highest σ that the scan itself allows."""
        residual = self.residual[self.solid].astype(float) / self.inputs.run.strength
        if not self.has_sigma:
            return residual
        return residual / (self.sigma_of(self._judge)[self.solid] * self.leeway)

    @property
    def leeway(self) -> float:
        """The limits allow for the usual error of a level, but not for that of a rough one."""
        return max(1.0, (1 + self._judge.level_error) / (1 + _USUAL_ERROR))

    def rms_sigma(self, model: NoiseModel) -> float:
        return rms(self.sigma_of(model)[self.solid])

    def most_changed(self, with_floor: bool) -> tuple[int, int, int, int] | None:
        """The ``(x, y, slice, volume)`` in tissue where the local mean of the residual is largest.

        `with_floor` counts the removal of the noise floor as a change.
        """
        if not self.tissue.any():
            return None
        removed = self.before - self.result if with_floor else self.residual
        local = np.abs(ndimage.gaussian_filter(removed * self.tissue, (0, 1, 1)))
        plane, *within = np.unravel_index(np.argmax(local * self.tissue), local.shape)
        x, y, z = np.insert(within, self.inputs.body_map.slice_axis, self.slices[plane]).tolist()
        return x, y, z, self.volume

    def air(self, sources: Sources) -> Background | None:
        """The volume's air, if it can bear witness.

        What is far noisier than the tissue holds anatomy or ghosts, and what is lost in rounding
        shows no level.
        """
        try:
            air = sources.air((self.volume,))
        except NotMeasurableError:
            return None
        highest = self.rms_sigma(self._judge) * self.leeway if self.has_sigma else np.inf
        usable = air.sigma <= _NOISIEST_AIR * highest and air.grey_levels >= FEWEST_GREY_LEVELS
        return air if usable else None

    @property
    def _judge(self) -> NoiseModel:
        own = self.inputs.run.own_model
        return own if own and own.sigma > 0 else self.inputs.model


def floor_fraction_of(inputs: SnrInputs, slices: NDArray[np.intp]) -> float:
    """How much of the floor is gone: as recorded, or else what best explains the means."""
    if inputs.floor_coils is None or inputs.model.sigma == 0:
        return 0.0
    if inputs.run.floor_removed is not None:
        return float(inputs.run.floor_removed)

    def misfit(fraction: float) -> float:
        sample = SliceSample(inputs, inputs.main_volume, slices, fraction)
        local = ndimage.uniform_filter(sample.residual, (1, 5, 5))[sample.changed]
        return float(np.abs(local).sum(dtype=float))

    return min(_FLOOR_FRACTIONS, key=misfit)


def with_floor(
    inputs: SnrInputs,
    before: NDArray[Any],
    result: NDArray[Any],
    sigma: NDArray[Any],
    fraction: float,
) -> Any:
    """Denoised values as they would be had that share of the floor stayed."""
    assert inputs.floor_coils is not None
    full = before + (result - before) / inputs.run.strength
    lifted = sigma * mean_over_sigma(full / sigma, inputs.floor_coils, fraction)
    return result + inputs.run.strength * (lifted - full)


def rms(values: NDArray[Any]) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))
