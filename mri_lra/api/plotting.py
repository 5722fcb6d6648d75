"""Plot a slice before and after denoising, with what was removed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from mri_lra.api.inputs import ImageLike, Inputs
from mri_lra.errors import InputError, OptionError
from mri_lra.quality.metrics.matching import voxels_on
from mri_lra.report.panels import draw_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot(
    before: ImageLike,
    after: ImageLike,
    *,
    index: int | None = None,
    volume: int = 0,
    slice_axis: int | None = None,
    window: tuple[float, float] | None = None,
    spacing: Sequence[float] | None = None,
    axes: Sequence[Axes] | None = None,
) -> tuple[Axes, Axes, Axes]:
    """Plot one slice before and after denoising, and the residual, which is their difference.

    The slice is turned as radiologists view it. Edges in the residual are detail that was lost.
    Dark regions look evenly brighter there if their noise floor was removed.

    Parameters
    ----------
    before, after
        Any images or paths that `denoise` takes, on one grid. Complex values show as magnitudes.
    index, volume
        The slice and the volume, counted from 0. The default slice is the middle one.
    slice_axis
        The axis along which `index` counts. By default it is that of the acquired slices.
    window
        The values at black and at white, which both images share.
    spacing
        The voxel size in millimetres, if `before` is a bare array.
    axes
        Three Matplotlib axes to draw on. By default, pyplot makes a new figure.

    Returns
    -------
    tuple of Axes
        Those of the three panels. ``axes[0].figure`` is their figure.

    Examples
    --------
    >>> import numpy as np
    >>> from matplotlib.figure import Figure
    >>> noisy = 100 + np.random.default_rng(0).normal(0, 10, (48, 48))
    >>> axes = plot(noisy, np.full((48, 48), 100), axes=Figure().subplots(1, 3))
    >>> [one.get_title() for one in axes]
    ['Before', 'After', 'Residual (±40)']
    """
    inputs = Inputs()
    scan, other = inputs.scan(before, spacing), inputs.scan(after)
    try:
        denoised = voxels_on(scan, other)
    except InputError:
        raise InputError(
            f"after: it does not have the grid and the volumes of before (shapes "
            f"{other.data.shape} and {scan.data.shape}). Give the result of denoising that scan."
        ) from None
    if slice_axis is not None:
        scan = replace(scan, slice_axis=_position("slice_axis", slice_axis, 3))
    slices = scan.volumes.shape[scan.slice_axis]
    index = slices // 2 if index is None else _position("index", index, slices)
    volume = _position("volume", volume, scan.volumes.shape[3])
    if window is not None and not (np.shape(window) == (2,) and window[0] < window[1]):
        raise OptionError(f"window is {window!r}. Give the values at black and white, as (0, 800).")
    if axes is not None and np.size(np.asarray(axes)) != 3:
        raise OptionError("axes must be three. Give those of plt.subplots(1, 3), or leave it out.")
    return draw_panels(scan, replace(scan, data=denoised), index, volume, window, axes)


def _position(name: str, value: object, count: int) -> int:
    if not (isinstance(value, Integral) and -count <= int(value) < count):
        raise OptionError(f"{name} is {value!r}. Give a whole number from 0 to {count - 1}.")
    return int(value) % count
