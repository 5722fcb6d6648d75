"""The napari widget that measures SNR in drawn or automatic regions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from magicgui.widgets import Table
from napari.layers import Image, Labels, Shapes
from napari.viewer import Viewer
from qtpy.QtWidgets import QStyledItemDelegate

import mri_lra
from mri_lra.plugins.napari.layers import layer_scan
from mri_lra.plugins.napari.panel import Panel, Show, Work, chosen_image, layer_box
from mri_lra.plugins.napari.regions import region_masks

if TYPE_CHECKING:
    from mri_lra.quality.results import Measurement, SnrResult

_COLUMNS = ("ROI", "Method", "SNR", "95% interval", "Voxels", "Apparent SNR", "Remark")


class SnrWidget(Panel):
    """Lists the SNR of each region by each method."""

    def __init__(self, napari_viewer: Viewer) -> None:
        self.image = layer_box(napari_viewer, "Image", Image)
        self.rois = layer_box(napari_viewer, "ROIs", (Shapes, Labels), nothing="automatic")
        self.repeat = layer_box(napari_viewer, "Repeat", Image, nothing="none")
        self.denoised = layer_box(napari_viewer, "Denoised", Image, nothing="none")
        self.table = Table(columns=_COLUMNS)
        self.table.min_height = 140
        self.table.read_only = True
        # magicgui's own delegate would pad every figure to four decimals.
        self.table.native.setItemDelegate(QStyledItemDelegate(self.table.native))
        self.table.native.verticalHeader().hide()
        fields = [self.image, self.rois, self.repeat, self.denoised]
        super().__init__(fields, "Measure SNR", [self.table])

    def prepare(self) -> tuple[Work, Show]:
        self._tabulate(())  # The last figures must not stand beside other choices.
        layer = chosen_image(self.image)
        scan, layout = layer_scan(layer)
        inputs: dict[str, Any] = {
            name: layer_scan(box.value)[0]
            for name, box in (("repeat", self.repeat), ("denoised", self.denoised))
            if box.value is not None
        }
        if self.rois.value is not None:
            masks = region_masks(self.rois.value, layer)
            inputs["rois"] = {name: layout.to_scan(mask) for name, mask in masks.items()}
        return lambda _: mri_lra.measure_snr(scan, **inputs), self._show_result

    def _show_result(self, result: SnrResult) -> str:
        self._tabulate(result.measurements)
        best = result.headline
        headline = best.reason or f"SNR {best.snr:.1f} in {best.roi}, by {best.method}."
        findings = [item.text for item in result.stacks[0].findings if item.level != "ok"]
        return "\n".join([headline, *findings])

    def _tabulate(self, measurements: tuple[Measurement, ...]) -> None:
        rows = [_row(item) for item in measurements]
        self.table.value = {title: [row[i] for row in rows] for i, title in enumerate(_COLUMNS)}
        self.table.native.resizeColumnsToContents()


def _row(item: Measurement) -> list[object]:
    interval = "" if item.ci_low is None else f"{item.ci_low:.1f} to {item.ci_high:.1f}"
    snr, apparent = ("" if v is None else f"{v:.1f}" for v in (item.snr, item.apparent_snr))
    return [item.roi, item.method, snr, interval, item.voxels, apparent, item.reason or ""]
