"""Turn each volume of a scan into real channels, and their denoised form back into a volume."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.arrays import Mask
from mri_lra.core.scan import Kind, Scan, as_volumes
from mri_lra.core.threads import run_all
from mri_lra.denoising.normalise import Channel
from mri_lra.denoising.phase import StoredPhase, combine
from mri_lra.denoising.rotation import real_signal, smooth_phase
from mri_lra.noise.chi import noncentral_mean
from mri_lra.noise.model import NoiseModel


def slice_first(scan: Scan) -> tuple[int, ...]:
    """The scan's spatial axes in the order ``(slice, y, x)``."""
    return (scan.slice_axis, *(axis for axis in (2, 1, 0) if axis != scan.slice_axis))


@dataclass(frozen=True, eq=False)
class Volume:
    """Volume `index` of a scan as it is: one channel, or two if it is complex.

    `result` is shaped like the scan's volumes, and takes the denoised voxels.
    """

    scan: Scan
    index: int
    model: NoiseModel
    result: NDArray[Any]

    @contextmanager
    def channels(self, threads: int, store: bool = True) -> Iterator[list[Channel]]:
        """The channels. If `store`, what their targets hold on leaving is in `result`."""
        yield self._split(self._own(self.scan.volumes), self._own(self.result))

    @property
    def width(self) -> int:
        """The number of channels."""
        return 2 if np.iscomplexobj(self.scan.data) else 1

    @property
    def is_empty(self) -> bool:
        """Whether it holds one value throughout, apart from those that are not finite."""
        voxels = self._own(self.scan.volumes)
        middle = voxels[len(voxels) // 2]
        return _is_constant(middle) and _is_constant(voxels)  # one slice nearly always settles it

    def _own(self, volumes: NDArray[Any]) -> NDArray[Any]:
        return volumes[..., self.index].transpose(slice_first(self.scan))

    @property
    def _scale(self) -> float:
        return self.model.volume_scales[self.index] if self.model.volume_scales else 1

    @property
    def _padding(self) -> Mask | None:
        return None if self.scan.padding is None else self._own(as_volumes(self.scan.padding))

    def _measured(self, image: NDArray[Any], z: int) -> NDArray[Any]:
        """Slice `z` with zeros where it holds no measurement."""
        padding = self._padding
        return np.where(np.isfinite(image) & (padding is None or ~padding[z]), image, 0)

    def _split(self, voxels: NDArray[Any], target: NDArray[Any]) -> list[Channel]:
        if np.iscomplexobj(voxels):
            pairs = (voxels.real, target.real), (voxels.imag, target.imag)
            return [Channel(*pair, self._scale, self._padding, False) for pair in pairs]
        magnitude = self.scan.kind == Kind.MAGNITUDE and self.model.distribution == "gaussian"
        non_negative = magnitude and not (voxels < 0).any()
        return [Channel(voxels, target, self._scale, self._padding, non_negative)]


@dataclass(frozen=True, eq=False)
class RotatedVolume(Volume):
    """A complex volume with its smooth phase rotated away.

    The imaginary part is then noise, but for where the phase is sharp, so it is denoised too.
    """

    @contextmanager
    def channels(self, threads: int, store: bool = True) -> Iterator[list[Channel]]:
        voxels, target = self._own(self.scan.volumes), self._own(self.result)
        phases, rotated, denoised = np.empty((3, *voxels.shape), np.complex64)

        @np.errstate(all="ignore")
        def rotate(z: int) -> None:
            image = voxels[z].astype(np.complex64)
            phases[z] = smooth_phase(self._measured(image, z))
            rotated[z] = image * phases[z].conj()

        @np.errstate(all="ignore")
        def rotate_back(z: int) -> None:
            changed = np.isfinite(rotated[z]) & (denoised[z] != rotated[z])
            target[z] = np.where(changed, denoised[z] * phases[z], voxels[z])

        run_all(rotate, range(len(voxels)), threads)
        yield self._split(rotated, denoised)
        if store:
            run_all(rotate_back, range(len(voxels)), threads)


@dataclass(frozen=True, eq=False)
class PhasedVolume(Volume):
    """A magnitude volume whose `phase` makes it one channel with Gaussian noise.

    `keep_floor` gives the result the bias that the magnitude's noise would have caused.
    """

    phase: StoredPhase
    keep_floor: bool

    @contextmanager
    def channels(self, threads: int, store: bool = True) -> Iterator[list[Channel]]:
        voxels, target = self._own(self.scan.volumes), self._own(self.result)
        sigma = self.model.sigma_map.transpose(slice_first(self.scan))
        signal, denoised = np.empty((2, *voxels.shape), np.float32)

        @np.errstate(all="ignore")
        def remove_floor(z: int) -> None:
            local_sigma, angles = (
                sigma[z] * np.float32(self._scale),
                self._own(self.phase.values)[z],
            )
            image = combine(voxels[z] / local_sigma, angles, self.phase.period)
            found = local_sigma * real_signal(self._measured(image, z))
            signal[z] = np.where(np.isfinite(image), found, np.nan)

        @np.errstate(all="ignore")
        def write(z: int) -> None:
            values, local_sigma = np.abs(denoised[z]), sigma[z] * self._scale
            if self.keep_floor:
                values = values + local_sigma * np.interp(values / local_sigma, *_rician_bias())
            changed = np.isfinite(signal[z]) & (denoised[z] != signal[z])
            target[z] = np.where(changed, values, voxels[z])

        run_all(remove_floor, range(len(voxels)), threads)
        yield [Channel(signal, denoised, self._scale, self._padding, False)]
        if store:
            run_all(write, range(len(voxels)), threads)


def _is_constant(voxels: NDArray[Any]) -> bool:
    finite = voxels[np.isfinite(voxels)]
    return not (finite != finite[:1]).any()


@cache
def _rician_bias() -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Signals, and by how much the mean magnitude exceeds each, in noise SDs."""
    signals = np.r_[np.arange(0, 4, 0.1), np.geomspace(4, 1000, 60)]
    return signals, noncentral_mean(signals) - signals
