"""One estimate of sigma, with all that depends on where it came from."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mri_lra.core.arrays import Floats, Shape
from mri_lra.core.notice import Notice
from mri_lra.noise.model import COILS_SOURCE, SIGMA_SOURCE, Doubt, NoiseModel

_DOUBTS_OF_SIGMA = frozenset({Doubt.ROUGH_LEVEL, Doubt.ANATOMY_REMOVED, Doubt.GIVEN_LEVEL_HIGH})


@dataclass(frozen=True, eq=False)
class SigmaEstimate:
    """A model takes it whole, so that no interval or doubt outlives the figure it was about.

    The attributes are those of `NoiseModel`; `source` is its notes on where sigma came from.
    """

    sigma: float
    sigma_map: Floats
    level_error: float = 0.0
    source: tuple[str, ...] = ()
    volume_scales: tuple[float, ...] = ()
    doubts: tuple[Doubt, ...] = ()

    @classmethod
    def of(cls, model: NoiseModel) -> SigmaEstimate:
        doubts = tuple(doubt for doubt in model.doubts if doubt in _DOUBTS_OF_SIGMA)
        figures = model.sigma, model.sigma_map, model.level_error
        source = tuple(note for note in model.notices if note.code != COILS_SOURCE)
        return cls(*figures, source, model.volume_scales, doubts)

    def lowered(self, factor: float) -> SigmaEstimate:
        """A rough estimate, `factor` times lower, whose interval still reaches as high."""
        return replace(
            self,
            sigma=self.sigma / factor,
            sigma_map=self.sigma_map / np.float32(factor),
            level_error=(1 + self.level_error) * factor - 1,
            doubts=(Doubt.ROUGH_LEVEL,),
        )

    def into(self, model: NoiseModel) -> NoiseModel:
        """`model` with this estimate in place of its own."""
        others = (doubt for doubt in model.doubts if doubt not in _DOUBTS_OF_SIGMA)
        return replace(
            model,
            sigma=self.sigma,
            sigma_map=self.sigma_map,
            level_error=self.level_error,
            notes=(
                *(Notice.note(SIGMA_SOURCE, text) for text in self.source),
                *(note for note in model.notices if note.code == COILS_SOURCE),
            ),
            volume_scales=self.volume_scales,
            doubts=(*self.doubts, *others),
        )


def constant_map(sigma: float, shape: Shape) -> Floats:
    return np.broadcast_to(np.float32(sigma), shape)
