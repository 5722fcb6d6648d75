"""What the history keeps of a time series."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass(frozen=True, order=True)
class Spike:
    """One spoilt slice of one volume, both counted from 0 in the file."""

    volume: int
    slice: int


@dataclass(frozen=True, kw_only=True)
class Stability:
    """The fBIRN figures of one run. One that would divide by zero is None.

    Attributes
    ----------
    sfnr, snr
        The signal over its fluctuation in time, and over the static spatial noise.
    fluctuation, drift
        Of the ROI's mean, in percent.
    rdc
        The radius of decorrelation, in voxels.
    nyquist_ghost
        In percent of the signal; None without air to show it.
    volumes, first_volume
        How many volumes gave the figures, and the first of them in the file.
    roi_width, roi_voxels
        The square ROI's side, and its voxels that are clear of the wall and of bubbles.
    time_step
        In seconds, if the header gives it.
    course, weisskoff
        The ROI's mean in each volume, and the fluctuation of the ROI of each width from 1.
    """

    sfnr: float | None
    snr: float | None
    fluctuation: float
    drift: float
    rdc: float | None
    nyquist_ghost: float | None = None
    spikes: tuple[Spike, ...] = ()
    volumes: int = 0
    first_volume: int = 0
    roi_width: int = 0
    roi_voxels: int = 0
    time_step: float | None = None
    course: tuple[float, ...] = field(default=(), repr=False)
    weisskoff: tuple[float, ...] = field(default=(), repr=False)
