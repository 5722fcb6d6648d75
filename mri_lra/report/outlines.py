"""ROI outlines on each slice, and a colour for each ROI."""

from __future__ import annotations

import colorsys
from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.formatting import spread
from mri_lra.quality.results import RoiSummary

_SIGNAL_COLOURS = ("#ffb000", "#35d07f", "#ff6ec7", "#ff5c39", "#b794ff", "#d6e63c")
_AIR_COLOUR = "#4cc3ff"


def roi_colours(rois: Sequence[RoiSummary]) -> list[str]:
    """No two ROIs share a colour. The first air ROI is blue."""
    air = next((number for number, roi in enumerate(rois) if roi.role == "air"), None)
    places = count()
    return [_AIR_COLOUR if number == air else _colour(next(places)) for number in range(len(rois))]


def _colour(place: int) -> str:
    if place < len(_SIGNAL_COLOURS):
        return _SIGNAL_COLOURS[place]
    parts = colorsys.hls_to_rgb(spread(place), (0.5, 0.68, 0.84)[place % 3], 0.95)
    return "#" + "".join(f"{round(255 * part):02x}" for part in parts)


def outline(mask: NDArray[Any]) -> tuple[str, int, int]:
    """An SVG path along the edges of a mask indexed (row, column), and a corner for its label."""
    across = _borders(mask)
    path = [f"M{start} {line}H{stop}" for line, start, stop in across]
    path += [f"M{line} {start}V{stop}" for line, start, stop in _borders(mask.T)]
    return "".join(path), across[0][1], across[0][0]


def _borders(mask: NDArray[Any]) -> list[tuple[int, int, int]]:
    """The runs along which one row of a mask differs from the row before."""
    padded = np.pad(mask, 1)
    border = padded[1:] != padded[:-1]
    line, place = np.nonzero(border[:, 1:] != border[:, :-1])
    return list(zip(line[::2].tolist(), place[::2].tolist(), place[1::2].tolist(), strict=True))
