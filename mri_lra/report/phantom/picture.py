"""A measured slice with its ROIs, as a PNG that the history can keep, and its drawing.

The PNG's grey channel is the slice, and its second channel has one bit for each ROI.
"""

from __future__ import annotations

import io
import json
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from PIL import Image, PngImagePlugin

from mri_lra.phantom.measure import Measured
from mri_lra.report.panels import label_sides
from mri_lra.report.view import find_view

_LONGEST_SIDE = 320
_VIEW_KEY = "mri-lra view"
# In the order of their bits: each ROI's name, colour and line.
_ROIS: tuple[tuple[str, str, Any], ...] = (
    ("SNR", "#f0e442", "-"),
    ("Uniformity", "#0072b2", "--"),
    ("Brightest and darkest cm²", "#d55e00", "-"),
    ("Ghosting", "#56b4e9", "-"),
)
# The air is drawn so much brighter, to show a ghost of 1% or so.
_AIR_LEVEL, _AIR_GREY = 0.03, 0.3


def picture_png(found: Measured) -> bytes:
    view = find_view(found.scan)
    image = np.abs(found.image)
    white = float(np.percentile(image, 99.8)) or 1.0
    greys = np.interp(image / white, (0, _AIR_LEVEL, 1), (0, _AIR_GREY, 0.95))
    masks = (found.signal, found.large, found.circles, found.air)
    bits = sum(mask * (1 << bit) for bit, mask in enumerate(masks) if mask is not None)
    step = -(-max(image.shape) // _LONGEST_SIDE)
    layers = [view.turn(np.asarray(layer))[::step, ::step] for layer in (255 * greys, bits)]
    notes, buffer = PngImagePlugin.PngInfo(), io.BytesIO()
    notes.add_text(_VIEW_KEY, json.dumps({"aspect": view.aspect, "sides": view.sides}))
    Image.fromarray(np.dstack(layers).round().astype(np.uint8)).save(buffer, "PNG", pnginfo=notes)
    return buffer.getvalue()


def draw_picture(axis: Any, png: bytes | None) -> None:
    axis.set_axis_off()
    if png is None:
        axis.text(0.5, 0.5, "No picture was kept.", ha="center", transform=axis.transAxes)
        return
    with Image.open(io.BytesIO(png)) as stored:
        view, pixels = json.loads(stored.info[_VIEW_KEY]), np.asarray(stored)
    rows, columns = pixels.shape[:2]
    aspect = columns / rows / view["aspect"]
    axis.imshow(pixels[..., 0], cmap="gray", vmin=0, vmax=255, aspect=aspect, interpolation="none")
    keys = []
    for bit, (name, colour, line) in enumerate(_ROIS):
        mask = pixels[..., 1] >> bit & 1
        if mask.any() and not mask.all():
            axis.contour(mask, [0.5], colors=colour, linewidths=0.9, linestyles=line)
            keys.append(Line2D([], [], color=colour, linestyle=line, label=name))
    label_sides(axis, view["sides"])
    axis.legend(
        handles=keys,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=2,
        frameon=False,
        fontsize=7,
        columnspacing=1,
    )
