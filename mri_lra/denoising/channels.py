"""Turn each volume of a scan into real channels, and their denoised form back into a volume."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.denoising.normalise import Channel, Flags
from mri_lra.denoising.phase import StoredPhase, combine, smooth_phase
from mri_lra.noise.chi import noncentral_mean
from mri_lra.noise.model import NoiseModel
from mri_lra.scan import Kind, Scan, as_volumes
from mri_lra.threads import run_all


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
    def channels(self, store: bool = True) -> Iterator[list[Channel]]:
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
    def _padding(self) -> Flags | None:
        return None if self.scan.padding is None else self._own(as_volumes(self.scan.padding))

    def _split(self, voxels: NDArray[Any], target: NDArray[Any]) -> list[Channel]:
        if np.iscomplexobj(voxels):
            pairs = (voxels.real, target.real), (voxels.imag, target.imag)
            return [Channel(*pair, self._scale, self._padding, False) for pair in pairs]
        magnitude = self.scan.kind == Kind.MAGNITUDE and self.model.distribution == "gaussian"
        non_negative = magnitude and not (voxels < 0).any()
        return [Channel(voxels, target, self._scale, self._padding, non_negative)]


@dataclass(frozen=True, eq=False)
class TurnedVolume(Volume):
    """A complex volume, or a magnitude with its `phase`, with the smooth phase turned away.

    `keep_floor` gives a magnitude the bias that its noise would have caused.
    """

    phase: StoredPhase | None
    keep_floor: bool
    threads: int

    @property
    def width(self) -> int:
        return 2

    @contextmanager
    def channels(self, store: bool = True) -> Iterator[list[Channel]]:
        voxels, target, padding = (
            self._own(self.scan.volumes),
            self._own(self.result),
            self._padding,
        )
        turns, turned, denoised = np.empty((3, *voxels.shape), np.complex64)
        sigma = self.model.sigma_map.transpose(slice_first(self.scan))

        @np.errstate(all="ignore")
        def turn_away(z: int) -> None:
            if self.phase is None:
                image = voxels[z].astype(np.complex64)
            else:
                image = combine(voxels[z], self._own(self.phase.values)[z], self.phase.turn)
            usable = np.isfinite(image) if padding is None else np.isfinite(image) & ~padding[z]
            turns[z] = smooth_phase(np.where(usable, image, 0))
            turned[z] = image * turns[z].conj()

        @np.errstate(all="ignore")
        def turn_back(z: int) -> None:
            values = denoised[z] * turns[z] if self.phase is None else np.abs(denoised[z])
            if self.phase is not None and self.keep_floor:
                level = sigma[z] * self._scale
                values = values + level * np.interp(values / level, *_rician_bias())
            changed = np.isfinite(turned[z]) & (denoised[z] != turned[z])
            target[z] = np.where(changed, values, voxels[z])

        run_all(turn_away, range(len(voxels)), self.threads)
        yield self._split(turned, denoised)
        if store:
            run_all(turn_back, range(len(voxels)), self.threads)


def _is_constant(voxels: NDArray[Any]) -> bool:
    finite = voxels[np.isfinite(voxels)]
    return not (finite != finite[:1]).any()


@cache
def _rician_bias() -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Signals, and by how much the mean magnitude exceeds each, in noise SDs."""
    signals = np.r_[np.arange(0, 4, 0.1), np.geomspace(4, 1000, 60)]
    return signals, noncentral_mean(signals) - signals
