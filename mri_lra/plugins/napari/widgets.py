"""The napari widgets: one denoises an image layer, and one measures its SNR in regions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from magicgui import widgets as magic
from magicgui.widgets import ComboBox, LineEdit
from napari.layers import Image, Labels, Shapes
from napari.viewer import Viewer
from numpy.typing import NDArray
from qtpy.QtWidgets import QStyledItemDelegate

import mri_lra
from mri_lra import OPTIONS, OptionError, Record, Scan, SnrResult
from mri_lra.core.table import Table
from mri_lra.denoising.record import summary_lines
from mri_lra.plugins.napari.layers import displayable, layer_scan, scan_metadata
from mri_lra.plugins.napari.panel import Panel, Progress, Show, Work, chosen_image, layer_box
from mri_lra.plugins.napari.regions import region_masks
from mri_lra.quality.tables import MEASUREMENTS

_RESIDUAL_WINDOW_SIGMAS = 3
_COLUMNS = ("roi", "method", "snr", "interval", "voxels", "apparent", "remark")


class DenoiseWidget(Panel):
    """Adds the denoised image, and the residual: what was removed."""

    def __init__(self, napari_viewer: Viewer) -> None:
        self._viewer = napari_viewer
        self.image = layer_box(napari_viewer, "Image", Image)
        self.mask = layer_box(napari_viewer, "Mask", (Labels, Shapes), nothing="whole image")
        self.phase = layer_box(napari_viewer, "Phase", Image, nothing="none")
        self._options = {name: _field(name) for name, option in OPTIONS.items() if option.basic}
        super().__init__([self.image, self.phase, self.mask, *self._options.values()], "Denoise")
        vars(self).update(self._options)

    def prepare(self) -> tuple[Work, Show]:
        layer = chosen_image(self.image)
        scan, axes = layer_scan(layer)
        options = {name: _value(name, field.value) for name, field in self._options.items()}
        if self.phase.value is not None:
            options["phase"] = layer_scan(self.phase.value)[0]
        if self.mask.value is not None:
            masks = region_masks(self.mask.value, layer).values()
            options["mask"] = axes.to_scan(np.any(list(masks), axis=0))

        def work(progress: Progress) -> Any:
            return mri_lra.denoise(scan, full_output=True, progress=progress, **options)

        def show(result: tuple[Scan, Record]) -> str:
            denoised, record = result
            before, after = (axes.to_layer(displayable(s.data)) for s in (scan, denoised))
            limit = _RESIDUAL_WINDOW_SIGMAS * record.noise.sigma or 1.0
            self._add_beside(
                layer, "residual", before - after, contrast_limits=(-limit, limit), visible=False
            )
            self._add_beside(
                layer,
                "denoised",
                after,
                contrast_limits=layer.contrast_limits,
                colormap=layer.colormap,
                gamma=layer.gamma,
                metadata={**scan_metadata(denoised), "mri_lra_record": record.summary()},
            )
            return _describe(record)

        return work, show

    def _add_beside(self, source: Image, role: str, data: NDArray[Any], **attributes: Any) -> None:
        placement = ("scale", "translate", "rotate", "shear", "affine", "axis_labels", "units")
        attributes |= {name: getattr(source, name) for name in placement}
        self._viewer.add_image(data, name=f"{source.name} {role}", rgb=False, **attributes)


def _field(name: str) -> ComboBox | LineEdit:
    """A list for an option that takes a name, or else a box for its number."""
    option, label = OPTIONS[name], name.replace("_", " ").capitalize()
    if choices := mri_lra.method_names() if name == "method" else option.choices:
        return ComboBox(label=label, choices=choices, value=option.default, tooltip=option.help)
    box = LineEdit(label=label, tooltip=option.help)
    box.native.setPlaceholderText("estimated" if option.default is None else str(option.default))
    return box


def _value(name: str, text: str) -> Any:
    try:
        return OPTIONS[name].kind(text) if text.strip() else None
    except ValueError:
        raise OptionError(
            f"{name.capitalize()} is {text!r}. Give a number such as 12.5, or leave it empty."
        ) from None


def _describe(record: Record) -> str:
    lines = (f"{topic} {text}" for topic, text in summary_lines(record).items())
    return "\n".join([*lines, *record.warnings])


class SnrWidget(Panel):
    """Lists the SNR of each region by each method."""

    def __init__(self, napari_viewer: Viewer) -> None:
        self.image = layer_box(napari_viewer, "Image", Image)
        self.rois = layer_box(napari_viewer, "ROIs", (Shapes, Labels), nothing="automatic")
        self.repeat = layer_box(napari_viewer, "Repeat", Image, nothing="none")
        self.denoised = layer_box(napari_viewer, "Denoised", Image, nothing="none")
        self.table = magic.Table()
        self.table.min_height = 140
        self.table.read_only = True
        # magicgui's own delegate would pad every figure to four decimals.
        self.table.native.setItemDelegate(QStyledItemDelegate(self.table.native))
        self.table.native.verticalHeader().hide()
        fields = [self.image, self.rois, self.repeat, self.denoised]
        super().__init__(fields, "Measure SNR", [self.table])

    def prepare(self) -> tuple[Work, Show]:
        self._tabulate([])  # The last figures must not stand beside other choices.
        layer = chosen_image(self.image)
        scan, axes = layer_scan(layer)
        inputs: dict[str, Any] = {
            name: layer_scan(box.value)[0]
            for name, box in (("repeat", self.repeat), ("denoised", self.denoised))
            if box.value is not None
        }
        if self.rois.value is not None:
            masks = region_masks(self.rois.value, layer)
            inputs["rois"] = {name: axes.to_scan(mask) for name, mask in masks.items()}
        return lambda progress: mri_lra.measure_snr(
            scan, progress=progress, **inputs
        ), self._show_result

    def _show_result(self, result: SnrResult) -> str:
        self._tabulate(result.measurements)
        best = result.headline
        headline = best.reason or f"SNR {best.snr:.1f} in {best.roi}, by {best.method}."
        findings = [item.text for item in result.stacks[0].findings if item.level != "ok"]
        return "\n".join([headline, *findings])

    def _tabulate(self, measurements: Sequence[Any]) -> None:
        table = Table(MEASUREMENTS, measurements).only(*_COLUMNS)
        rows = table.rows
        self.table.value = {title: [row[i] for row in rows] for i, title in enumerate(table.titles)}
        self.table.native.resizeColumnsToContents()
