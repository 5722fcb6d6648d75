"""Fit the sigma map and the spectra to a sample of blocks, each in turn given the other."""

from __future__ import annotations

from collections.abc import Sequence
from math import sqrt

import numpy as np

from mri_lra.core.arrays import Doubles, Floats
from mri_lra.noise.estimation import fitted
from mri_lra.noise.estimation.air import AirBlocks
from mri_lra.noise.estimation.bandwidth import Band
from mri_lra.noise.estimation.blocks import Blocks
from mri_lra.noise.estimation.border import Border
from mri_lra.noise.estimation.field import Smoother
from mri_lra.noise.estimation.sampling import TINY, in_chunks
from mri_lra.noise.estimation.spectrum import AxisSpectrum, Evidence
from mri_lra.noise.estimation.weights import Response, outer, preference, quietness, response
from mri_lra.noise.model import Spectrum

_ROUNDS = 4  # Chosen: bounds the time.
_SETTLED = 0.015  # Chosen: the mean relative change of variance in a round that makes it the last.
_TINY = 1e-16  # Derived: under any variance that float32 can hold, and safe to square.
_NOISE_SCAN_WEIGHT = 20  # Chosen: a noise scan's air is as good as the best tissue.
_SPIKE = 16  # Derived: 4 SDs, squared. Noise reaches it once in 16,000 coefficients.
_MOST_SPECTRUM_ERROR = 0.3  # Chosen: with few blocks, the curves are still fitted.
# Chosen, for a stable iteration: a step is divided by no less than this sensitivity, and leaves no
# less than this fraction of the plain step's variance.
_LEAST_SENSITIVITY, _LEAST_STEP = 0.7, 0.5


class Fit:
    """The state of the fit.

    `bands` is None if the noise is to be taken as white, and `coils` if it is Gaussian.

    Attributes
    ----------
    variance
        Sigma squared in each cell of the blocks' grid.
    spectra
        One per axis, None where white.
    texture
        How much more power a laxer choice of coefficients finds. It is 1 where noise dominates,
        and above 2 where anatomy leaves few coefficients untouched.
    """

    def __init__(
        self,
        blocks: Blocks,
        bands: Sequence[Band] | None,
        air: AirBlocks | None,
        coils: float | None,
        smoother: Smoother,
        threads: int,
    ) -> None:
        self.blocks, self.air, self.coils, self.smoother = blocks, air, coils, smoother
        self._white = bands is None
        self._axes = [
            AxisSpectrum(*layout)
            for layout in zip(bands or [Band()] * 3, blocks.size, blocks.counts, strict=True)
        ]
        self.spectra: list[Spectrum | None] = [axis.first_guess() for axis in self._axes]
        self._only_air = (
            air is not None and np.mean(air.where[blocks.foreground]) > fitted.NOISE_SCAN_AIR
        )
        signal = np.ones(len(blocks.mean), bool) if air is None or self._only_air else ~air.where
        self._power, self._cell = blocks.power[signal], blocks.cell[signal]
        self._mean, self._inside = blocks.local_means[signal], blocks.foreground[signal]
        self._weight, self._weighted = np.empty((2, *self._power.shape), np.float32)
        self._threads = threads
        self.texture, self.step_at_border = 1.0, 1.0
        self._border = Border(blocks)
        self._apart = False
        self.variance = self._first_variance()

    @property
    def air_is_dimmed(self) -> bool:
        """Whether the noise falls at the object's border by more than anatomy could mimic."""
        least = fitted.DIMMED_AIR * self.texture**fitted.DIMMED_AIR_PER_TEXTURE
        return self.step_at_border > least and self.texture < fitted.DIMMED_AIR_TEXTURE

    def keep_air_apart(self) -> None:
        """Fit again, with one field for the object and another for what lies around it."""
        self._apart = True
        self.run()

    def run(self, rounds: int = _ROUNDS) -> None:
        for _ in range(rounds):
            passed = response(self._mean / np.sqrt(self.variance[self._cell, None]), self.coils)
            before, block_variance = self._variances(), self.variance
            self._update_spectra(self._weigh(passed))
            self._update_variance(passed, before)
            changes = (self.variance / block_variance)[self._cell], self._variances() / before
            if max(np.abs(np.log(change)).mean() for change in changes) < _SETTLED:
                break

    def _weigh(self, passed: Response) -> Doubles:
        """Weigh each coefficient by its quietness, and sum over the blocks strictly and laxly."""
        fractions = np.array([passed.linear, passed.quadratic]) * self.variance[self._cell]
        shapes = np.array([self._variances(), self._variances(squared=True)], np.float32)
        linear = passed.linear / (passed.linear + passed.quadratic)
        by_region = np.where(self._inside, 1, fitted.BACKGROUND_IN_SPECTRA)
        importance = (by_region * linear**2).astype(np.float32)

        def weigh(rows: slice) -> list[Floats]:
            relative = self._power[rows] / (fractions[:, rows].T.astype(np.float32) @ shapes)
            weight = self._weight[rows] = quietness(relative, self.blocks.counts)
            # A spike sits in a single coefficient, which its neighbours do not betray.
            np.minimum(relative, _SPIKE, out=relative)
            np.multiply(relative, weight, out=self._weighted[rows])
            strict = np.sqrt(weight)
            lax = np.sqrt(np.sqrt(strict))
            parts = (strict, strict * relative, lax, lax * relative)
            return [importance[rows] @ part for part in parts]

        sums = in_chunks(weigh, len(self._power), self._threads)
        return np.array(sums, np.float64).sum(axis=0) + _TINY

    def _axis_variances(self, squared: bool = False) -> list[Doubles]:
        pairs = zip(self._axes, self.spectra, strict=True)
        return [axis.variances(power, squared) for axis, power in pairs]

    def _variances(self, squared: bool = False) -> Doubles:
        return outer(self._axis_variances(squared))

    def _preference(self, skip: int | None = None) -> Floats:
        rounded = all(self._axes[axis].rolls_off(self.spectra[axis]) for axis in (0, 1))
        return preference(self.blocks.counts, rounded, skip)

    def _first_variance(self) -> Doubles:
        favoured = self._preference()
        factors = (favoured / self._variances() / favoured.sum()).astype(np.float32)
        block_variance = (self._power @ factors).astype(np.float64) + _TINY
        trust = np.where(self._inside, fitted.TISSUE_IN_FIRST_MAP, 1.0)
        return self.smoother.fit(self._cell, block_variance, trust)

    def _update_spectra(self, table: Doubles) -> None:
        overall = table @ self._preference()
        self.texture = max(1.0, float(overall[3] / overall[2] / (overall[1] / overall[0])))
        if self._white:
            return
        evidence = [self._evidence(axis, table) for axis in range(3)]
        self.spectra = [axis.fit(found) for axis, found in zip(self._axes, evidence, strict=True)]

    def _evidence(self, axis: int, table: Doubles) -> Evidence:
        orders, favoured = self.blocks.orders[axis], self._preference(skip=axis)
        support, total, lax_support, lax_total = (np.bincount(orders, favoured * r) for r in table)
        change = total / support
        return Evidence(
            variances=self._axis_variances()[axis] * change,
            error=min(sqrt(self.blocks.grid.overlap / np.median(support)), _MOST_SPECTRUM_ERROR),
            texture=lax_total / lax_support / change,
            air=None if self.air is None else self.air.correlation_bounds[axis],
        )

    def _update_variance(self, passed: Response, before: Doubles) -> None:
        favoured = self._preference()
        support = (self._weight @ favoured).astype(np.float64) + TINY
        rescaled = (favoured * before / self._variances()).astype(np.float32)
        change = self._weighted @ rescaled / support
        hastened = 1 + (change - 1) / np.maximum(passed.sensitivity, _LEAST_SENSITIVITY)
        block_variance = self.variance[self._cell] * np.maximum(hastened, _LEAST_STEP * change)
        trust = passed.sensitivity**2 / (2 / support + fitted.BLOCK_SCATTER**2)
        # Scanners often suppress the background, so it must not outvote tissue by being quieter.
        usual = trust[self._inside].mean()
        trust = np.where(self._inside, trust, np.minimum(trust, fitted.BACKGROUND_IN_MAP * usual))
        cell = self._cell
        if self.air is not None:
            air_variance = self.air.mean_square / (2 * self.air.coils)
            cell = np.r_[cell, self.blocks.cell[self.air.where]]
            air_weight = _NOISE_SCAN_WEIGHT if self._only_air else fitted.AIR_IN_MAP * usual
            air_trust = np.full(len(air_variance), air_weight)
            block_variance, trust = np.r_[block_variance, air_variance], np.r_[trust, air_trust]
        block_variance, within = block_variance + _TINY, self._border.holds_object[cell]
        self.step_at_border = self._border.step(cell, block_variance, trust)
        if self._apart:
            # Dimmed air is the mark of a steep g-factor. A block above the last map loses its
            # weight although its sigma is sound, and the map would then never reach it.
            best = trust[within].max()
            trust = np.where(within, best * (trust / best) ** fitted.STEEP_MAP_POWER, trust)
            inner, outer = (
                self.smoother.fit(cell[part], block_variance[part], trust[part])
                for part in (within, ~within)
            )
            self.variance = np.where(self._border.within, inner, np.minimum(inner, outer))
        else:
            self.variance = self.smoother.fit(cell, block_variance, trust)
