"""A measured slice with its ROIs, as a PNG that the history can keep, and its drawing.

The PNG's grey channel is the slice, and its second channel has one bit for each ROI. The three
images of a time series ride in it as a second PNG.
"""

from __future__ import annotations

import base64
import io
import json
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from numpy.typing import NDArray
from PIL import Image, PngImagePlugin

from mri_lra.phantom.measure import Measured
from mri_lra.phantom.stability.run import StabilityImages
from mri_lra.report.panels import label_sides
from mri_lra.report.view import View, find_view

_LONGEST_SIDE = 320
_VIEW_KEY, _STABILITY_KEY = "mri-lra view", "mri-lra stability"
_STABILITY_SIDE = 128
# What reading a picture that was edited or cut short may raise.
_DAMAGED = (OSError, ValueError, KeyError, SyntaxError)
# In the order of their bits: each ROI's name, colour, line and its width. The first two may
# coincide, so the one below is the wider.
_ROIS: tuple[tuple[str, str, Any, float], ...] = (
    ("SNR", "#f0e442", "-", 2.0),
    ("Uniformity", "#0072b2", "--", 0.9),
    ("Brightest and darkest cm²", "#d55e00", "-", 0.9),
    ("Ghosting", "#56b4e9", "-", 0.9),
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
    if found.stability:
        notes.add_text(_STABILITY_KEY, _packed(found.stability, view))
    Image.fromarray(np.dstack(layers).round().astype(np.uint8)).save(buffer, "PNG", pnginfo=notes)
    return buffer.getvalue()


def _packed(images: StabilityImages, view: View) -> str:
    """The mean, SFNR and odd-minus-even images and the ROI as four channels, with their ranges."""
    shown = images.mean, images.sfnr, images.odd_minus_even
    mean, sfnr, noise = (float(np.percentile(np.abs(one), 99.5)) or 1.0 for one in shown)
    ranges = (0, mean), (0, sfnr), (-noise, noise)
    greys = [np.interp(one, span, (0, 255)) for one, span in zip(shown, ranges, strict=True)]
    step, buffer = -(-max(images.roi.shape) // _STABILITY_SIDE), io.BytesIO()
    layers = [view.turn(layer)[::step, ::step] for layer in (*greys, images.roi * 255.0)]
    Image.fromarray(np.dstack(layers).round().astype(np.uint8)).save(buffer, "PNG")
    return json.dumps({"ranges": ranges, "png": base64.b64encode(buffer.getvalue()).decode()})


def stability_layers(
    png: bytes | None,
) -> tuple[NDArray[np.uint8], list[list[float]], float] | None:
    """The four channels of a time series, three ranges, and the images' width over their height."""
    try:
        with Image.open(io.BytesIO(png or b"")) as stored:
            packed, view = (json.loads(stored.info[key]) for key in (_STABILITY_KEY, _VIEW_KEY))
        with Image.open(io.BytesIO(base64.b64decode(packed["png"]))) as inner:
            return np.asarray(inner), packed["ranges"], view["aspect"]
    except _DAMAGED:
        return None


def draw_picture(axis: Any, png: bytes | None) -> None:
    axis.set_axis_off()
    try:
        with Image.open(io.BytesIO(png or b"")) as stored:
            view, pixels = json.loads(stored.info[_VIEW_KEY]), np.asarray(stored)
    except _DAMAGED:
        axis.text(0.5, 0.5, "No picture was kept.", ha="center", transform=axis.transAxes)
        return
    rows, columns = pixels.shape[:2]
    aspect = columns / rows / view["aspect"]
    axis.imshow(pixels[..., 0], cmap="gray", vmin=0, vmax=255, aspect=aspect, interpolation="none")
    keys = []
    for bit, (name, colour, line, width) in enumerate(_ROIS):
        mask = pixels[..., 1] >> bit & 1
        if mask.any() and not mask.all():
            axis.contour(mask, [0.5], colors=colour, linewidths=width, linestyles=line)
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
