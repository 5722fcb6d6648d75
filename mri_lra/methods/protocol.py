"""What a denoising method is given, and what it must provide."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from mri_lra.methods.settings import Settings
from mri_lra.options import Preset

Image = NDArray[np.float32]
MethodSettings = TypeVar("MethodSettings", bound=Settings)


def _ignore(_: float) -> None:
    pass


@dataclass(frozen=True, kw_only=True)
class Context:
    """The circumstances of one run.

    Attributes
    ----------
    volume
        Whether neighbouring slices may be combined.
    preset
        ``"default"`` or ``"fast"``.
    contrast
        The SD of the noise-free image over that of the noise. A typical 8-bit photograph with
        noise of SD s has a contrast near 50 / s.
    floor
        The mean of pure noise in the image, if that is known.
    threads
        The most threads to use.
    progress
        Takes the fraction of the work done, from 0 to 1. It raises if the user has cancelled.
    """

    volume: bool = False
    preset: Preset = "default"
    contrast: float = 5.0
    floor: float | None = None
    threads: int = 1
    progress: Callable[[float], object] = _ignore

    def part(self, start: float, end: float) -> Context:
        """The context for a stage that takes the work from fraction `start` to fraction `end`."""
        return replace(self, progress=lambda done: self.progress(start + (end - start) * done))


@dataclass(frozen=True, kw_only=True)
class Method(Generic[MethodSettings]):
    """A denoiser for white Gaussian noise of SD 1.

    Attributes
    ----------
    name, summary, citation
        What ``mri-lra methods`` shows.
    defaults
        Chooses the settings for a run; the user's ``--set`` values are applied on top.
    denoise
        Maps a finite float32 image, indexed ``(slice, y, x)``, to an estimate of the same shape.
        It must not modify the image.
    has_volume_form
        Whether it can use neighbouring slices.
    denoise_jointly
        Like `denoise`, for two or more volumes of a series at once, indexed
        ``(volume, slice, y, x)``. None if the method takes one volume at a time.
    """

    name: str
    summary: str
    citation: str
    defaults: Callable[[Context], MethodSettings]
    denoise: Callable[[Image, MethodSettings, Context], Image]
    has_volume_form: bool = False
    denoise_jointly: Callable[[Image, MethodSettings, Context], Image] | None = None
