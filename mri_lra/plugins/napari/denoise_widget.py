"""The napari widget that denoises an image layer."""

from __future__ import annotations

from typing import Any, get_args

import numpy as np
from magicgui.widgets import ComboBox, LineEdit
from napari.layers import Image, Labels, Shapes
from napari.viewer import Viewer
from numpy.typing import NDArray

import mri_lra
from mri_lra import OptionError, Record, Scan
from mri_lra.methods.registry import list_methods
from mri_lra.options import DenoiseOptions, Mode, Preset, Progress, Statistics
from mri_lra.plugins.napari.layers import displayable, layer_scan, scan_metadata
from mri_lra.plugins.napari.panel import Panel, Show, Work, chosen_image, layer_box
from mri_lra.plugins.napari.regions import region_masks

_RESIDUAL_WINDOW_SIGMAS = 3


class DenoiseWidget(Panel):
    """Adds the denoised image, and the residual: what was removed."""

    def __init__(self, napari_viewer: Viewer) -> None:
        self._viewer = napari_viewer
        self.image = layer_box(napari_viewer, "Image", Image)
        self.mask = layer_box(napari_viewer, "Mask", (Labels, Shapes), nothing="whole image")
        methods = [entry.name for entry in list_methods() if entry.method is not None]
        self.method = ComboBox(label="Method", choices=methods, value=DenoiseOptions.method)
        self.preset = ComboBox(label="Preset", choices=get_args(Preset))
        self.mode = ComboBox(label="Mode", choices=get_args(Mode))
        self.noise = ComboBox(label="Noise", choices=get_args(Statistics))
        self.sigma = LineEdit(label="Sigma", tooltip="The noise SD, on the image's scale.")
        self.sigma.native.setPlaceholderText("estimated")
        fields = [self.image, self.mask, self.method, self.preset, self.mode, self.noise]
        super().__init__([*fields, self.sigma], "Denoise")

    def prepare(self) -> tuple[Work, Show]:
        layer = chosen_image(self.image)
        scan, layout = layer_scan(layer)
        options = {
            "method": self.method.value,
            "preset": self.preset.value,
            "mode": self.mode.value,
            "noise": self.noise.value,
            "sigma": _parse_sigma(self.sigma.value),
        }
        if self.mask.value is not None:
            masks = region_masks(self.mask.value, layer).values()
            options["mask"] = layout.to_scan(np.any(list(masks), axis=0))

        def work(progress: Progress) -> Any:
            return mri_lra.denoise(scan, full_output=True, progress=progress, **options)

        def show(result: tuple[Scan, Record]) -> str:
            denoised, record = result
            before, after = (layout.to_layer(displayable(s.data)) for s in (scan, denoised))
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


def _parse_sigma(text: str) -> float | None:
    try:
        return float(text) if text.strip() else None
    except ValueError:
        raise OptionError(
            f"Sigma is {text!r}. Give a number such as 12.5, or leave it empty to estimate it."
        ) from None


def _describe(record: Record) -> str:
    done = (
        f"{record.method}, {record.mode} mode, sigma {record.noise.sigma:.4g}, "
        f"{record.seconds:.1f} s."
    )
    return "\n".join([done, *record.warnings])
