"""The six panels of a time series: three images, its course, its spectrum and Weisskoff's plot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullFormatter

from mri_lra.core.formatting import figure
from mri_lra.phantom.stability import figures
from mri_lra.phantom.stability.record import Stability
from mri_lra.phantom.status import Status
from mri_lra.report.phantom.charts import COLOURS, SOFT
from mri_lra.report.phantom.picture import stability_layers

_IMAGES = (("Mean", "gray"), ("SFNR", "viridis"), ("Odd minus even", "gray"))
_LINE, _ROI = "#17477a", "#d55e00"


def draw_stability(axes: Sequence[Any], run: Stability, png: bytes | None) -> None:
    """`axes` has three for the images, and then three for the plots."""
    _images(axes[:3], png)
    for axis, draw in zip(axes[3:], (_course, _spectrum, _weisskoff), strict=True):
        if run.course and run.weisskoff:
            draw(axis, run)
        axis.tick_params(labelsize=7)


def _images(axes: Sequence[Any], png: bytes | None) -> None:
    for axis in axes:
        axis.set_axis_off()
    if (found := stability_layers(png)) is None:
        return
    pixels, ranges, shape = found
    aspect = pixels.shape[1] / pixels.shape[0] / shape
    for channel, (axis, (name, colours)) in enumerate(zip(axes, _IMAGES, strict=True)):
        look = {"vmin": 0, "vmax": 255, "aspect": aspect, "interpolation": "none"}
        axis.imshow(pixels[..., channel], cmap=colours, **look)
        if np.ptp(pixels[..., 3]):
            axis.contour(pixels[..., 3], [128], colors=_ROI, linewidths=0.8)
        low, high = ranges[channel]
        axis.set_title(f"{name}, {'±' if low else '0 to '}{figure(high)}", fontsize=8.5)


def _course(axis: Any, run: Stability) -> None:
    course = np.array(run.course)
    change = 100 * (course / (course.mean() or 1) - 1)
    volumes = run.first_volume + 1 + np.arange(len(course))
    axis.plot(volumes, change, color=_LINE, linewidth=0.7)
    axis.plot(volumes, figures.trend(change), color=_ROI, linewidth=1)
    if marked := sorted({spike.volume + 1 for spike in run.spikes}):
        place = {"transform": axis.get_xaxis_transform(), "color": COLOURS[Status.FAIL]}
        axis.plot(marked, [0.97] * len(marked), "v", ms=4, **place)
    axis.set_title(f"Time course (%){', ▼ spike' if marked else ''}", fontsize=8.5)
    axis.set_xlabel("Volume")
    axis.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axis.yaxis.set_major_locator(MaxNLocator(4))


def _spectrum(axis: Any, run: Stability) -> None:
    axis.plot(*figures.spectrum(np.array(run.course), run.time_step or 1), color=_LINE, lw=0.7)
    axis.set_title("Residual's spectrum (%)", fontsize=8.5)
    axis.set(xlabel="Hz" if run.time_step else "Cycles per volume", ylim=(0, None))
    axis.xaxis.set_major_locator(MaxNLocator(4))
    axis.yaxis.set_major_locator(MaxNLocator(4))


def _weisskoff(axis: Any, run: Stability) -> None:
    axis.set_title("Weisskoff plot (%)", fontsize=8.5)
    axis.set_xlabel("ROI width (voxels)")
    if min(run.weisskoff) <= 0:
        return
    widths = np.arange(1, len(run.weisskoff) + 1)
    axis.loglog(widths, run.weisskoff, "o-", color=_LINE, ms=2.5, lw=0.7, label="Measured")
    axis.loglog(widths, run.weisskoff[0] / widths, "--", color=SOFT, lw=0.9, label="Ideal")
    for side in (axis.xaxis, axis.yaxis):
        side.set_major_locator(LogLocator(subs=(1, 3)))
        side.set_major_formatter(FormatStrFormatter("%g"))
        side.set_minor_formatter(NullFormatter())
    axis.legend(frameon=False, fontsize=7, loc="lower left")
