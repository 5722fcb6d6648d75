"""The stages of a run, in order.

To add one, write its function, list it here, and declare its option in `mri_lra.options` with
``recorded=True``. The flag, the keyword and every account of a run follow from that.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from mri_lra.core.arrays import Floats, Ints, Volumes
from mri_lra.denoising.guard import restore_details, restore_shared_details
from mri_lra.denoising.texture import restore_texture
from mri_lra.errors import MriLraError
from mri_lra.methods.protocol import Context, Method
from mri_lra.methods.settings import Settings
from mri_lra.options import DenoiseOptions


@dataclass
class ChannelSet:
    """Channels that are denoised at once: one, or all those of a joint series.

    Attributes
    ----------
    noisy, denoised
        Shaped ``(channel, slice, y, x)``. `noisy` has white Gaussian noise of SD 1.
    details
        The ``(channel, slice, y, x)`` of each structure that was given back.
    """

    name: str
    noisy: Floats
    method: Method[Any]
    settings: Settings
    context: Context
    denoised: Floats = field(init=False)
    details: Ints = field(default_factory=lambda: np.empty((0, 4), np.int64))


@dataclass(frozen=True)
class WholeScan:
    """A whole scan before and after, ``(x, y, slice, volume)``, on its own scale."""

    noisy: Volumes
    denoised: Volumes
    options: DenoiseOptions


Work = TypeVar("Work")


@dataclass(frozen=True)
class Stage(Generic[Work]):
    """`apply` changes ``denoised``. It is skipped if the option named by `switch` is off."""

    name: str
    apply: Callable[[Work], None]
    switch: str | None = None

    def is_on(self, options: DenoiseOptions) -> bool:
        return self.switch is None or bool(getattr(options, self.switch))


def _apply_method(channels: ChannelSet) -> None:
    method, jointly = (
        channels.method,
        channels.method.denoise_jointly if len(channels.noisy) > 1 else None,
    )
    white = channels.noisy if jointly else channels.noisy[0]
    result = (jointly or method.denoise)(white, channels.settings, channels.context)
    result = np.asarray(result, np.float32)
    if result.shape != white.shape or not np.isfinite(result.sum(dtype=np.float32)):
        raise MriLraError(
            f"{channels.name}: method {method.name} did not return a finite image "
            "of the same shape. Choose another method, and tell this one's authors."
        )
    is_own = result.flags.writeable and not np.may_share_memory(result, white)
    result = result if is_own else result.copy()
    channels.denoised = result if jointly else result[np.newaxis]


def _guard_details(channels: ChannelSet) -> None:
    volume, threads = channels.context.volume, channels.context.threads
    if len(channels.noisy) > 1:
        channels.details = restore_shared_details(
            channels.noisy, channels.denoised, volume, threads
        )
        return
    found = restore_details(channels.noisy[0], channels.denoised[0], volume, threads)
    channels.details = np.insert(found, 0, 0, axis=1)
    if not volume:
        restore_texture(channels.noisy[0], channels.denoised[0], threads)


def _weaken(scan: WholeScan) -> None:
    """``result = noisy + strength * (denoised - noisy)``."""
    if (strength := scan.options.strength) == 1:
        return
    for result, source in zip(scan.denoised.T, scan.noisy.T, strict=True):
        with np.errstate(invalid="ignore"):
            result[...] = np.where(result == source, source, source + strength * (result - source))


# These run on each set of channels, between whitening and its inverse.
CHANNEL_STAGES: tuple[Stage[ChannelSet], ...] = (
    Stage("method", _apply_method),
    Stage("guard", _guard_details, "detail_guard"),
)
# These run once, on the finished scan.
SCAN_STAGES: tuple[Stage[WholeScan], ...] = (Stage("strength", _weaken),)
