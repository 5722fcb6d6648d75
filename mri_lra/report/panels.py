"""One slice before and after denoising, and the residual, on Matplotlib axes."""

from __future__ import annotations

from typing import Any

import numpy as np

from mri_lra.core.notebook import grey_window
from mri_lra.core.scan import Scan, upright
from mri_lra.report.view import find_view

# Chosen: the residual's window reaches so many times its RMS, which leaves noise unclipped.
_RESIDUAL_REACH = 4
_PANEL_INCHES, _TITLE_INCHES = 3.0, 0.35
_SIDE_PLACES = ((0.025, 0.5), (0.975, 0.5), (0.5, 0.97), (0.5, 0.025))


def draw_panels(
    scan: Scan,
    denoised: Scan,
    index: int,
    volume: int,
    window: tuple[float, float] | None,
    axes: Any,
) -> tuple[Any, Any, Any]:
    before, after = (upright(one, index, volume) for one in (scan, denoised))
    with np.errstate(invalid="ignore"):
        residual = before - after
    changed = residual[np.isfinite(residual) & (residual != 0)]  # a mask leaves zeros
    reach = _RESIDUAL_REACH * np.sqrt(np.mean(changed**2)) if changed.size else 1
    reach = float(f"{reach:.2g}")
    window, view = grey_window(after) if window is None else window, find_view(scan)
    extent = f"±{reach:g}" if changed.size else "none"
    panels = (
        ("Before", before, window),
        ("After", after, window),
        (f"Residual ({extent})", residual, (-reach, reach)),
    )
    first, second, third = _new_axes(view.aspect) if axes is None else np.ravel(axes)
    stretch = view.columns / view.rows / view.aspect
    for axis, (title, image, (low, high)) in zip((first, second, third), panels, strict=True):
        axis.imshow(image, "gray", vmin=low, vmax=high, aspect=stretch, origin="upper")
        axis.set_title(title, fontsize=11)
        axis.set_axis_off()
    label_sides(first, view.sides)
    return first, second, third


def label_sides(axis: Any, sides: tuple[str, ...]) -> None:
    """Write the patient's directions at the left, right, top and bottom."""
    for side, place in zip(sides, _SIDE_PLACES, strict=True):
        axis.text(*place, side, color="w", ha="center", va="center", transform=axis.transAxes)


def _new_axes(aspect: float) -> Any:
    from matplotlib import pyplot

    height = _PANEL_INCHES / float(np.clip(aspect, 0.6, 4)) + _TITLE_INCHES
    return pyplot.subplots(1, 3, figsize=(3 * _PANEL_INCHES, height), layout="constrained")[1]
