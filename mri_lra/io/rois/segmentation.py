"""3D Slicer's ``.seg.nrrd``: named segments in one or more layers, often cropped."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import nrrd
import numpy as np

from mri_lra.errors import InputError
from mri_lra.io.geometry import LPS_TO_RAS, is_usable
from mri_lra.io.rois.labels import Names, label_layers
from mri_lra.roi import Roi
from mri_lra.scan import Scan

_TO_RAS = {
    "left-posterior-superior": LPS_TO_RAS,
    "lps": LPS_TO_RAS,
    "right-anterior-superior": np.eye(4),
    "ras": np.eye(4),
}
_PLAIN = " !#$&'()*+,-./;<>?@[]^{|}~"


def read_segmentation(path: Path) -> tuple[Scan, Names] | None:
    """The label layers and each segment's name; None if this NRRD lists no segments."""
    try:
        with path.open("rb") as file:
            # Slicer writes names in UTF-8, of which pynrrd would drop every non-ASCII byte.
            lines = (quote(line, safe=bytes(range(128))) for line in iter(file.readline, b""))
            header = nrrd.read_header(lines)
            if not (names := _names(header)):
                return None
            layers = nrrd.read_data(header, file, str(path))
        directions = np.array([_direction(row) for row in header["space directions"]])
        spatial = np.isfinite(directions).all(axis=1)
        affine = np.eye(4)
        affine[:3] = np.column_stack([*directions[spatial], header.get("space origin", (0, 0, 0))])
        affine = _TO_RAS[header["space"].lower()] @ affine
        if not is_usable(affine):
            raise ValueError("its geometry is degenerate")
    except Exception as error:  # pynrrd and zlib raise many types on a damaged file
        raise InputError(
            f"{path}: not a readable NRRD label image ({error}). Save it again from Slicer."
        ) from None
    if not spatial.all():
        layers = np.moveaxis(layers, int(np.argmin(spatial)), 3)
    return Scan(layers, affine), names


def _direction(row: Any) -> Any:
    return np.full(3, np.nan) if row is None else row


def _names(header: dict[str, Any]) -> Names:
    numbers = {int(found[1]) for key in header if (found := re.match(r"Segment(\d+)_", key))}
    names = {}
    for number in sorted(numbers):
        # Before Slicer 4.11 each segment had a layer of its own, with the value 1.
        layer = int(header.get(f"Segment{number}_Layer", number if header["dimension"] == 4 else 0))
        value = int(header.get(f"Segment{number}_LabelValue", 1))
        names[layer, value] = unquote(header.get(f"Segment{number}_Name") or f"segment-{number}")
    return names


def write_segmentation(path: Path, scan: Scan, rois: Sequence[Roi]) -> None:
    layers, names = label_layers(rois)
    affine = LPS_TO_RAS @ scan.affine
    header: dict[str, Any] = {
        "space": "left-posterior-superior",
        "space directions": affine[:3, :3].T,
        "space origin": affine[:3, 3],
        "kinds": ["domain"] * 3,
        "Segmentation_MasterRepresentation": "Binary labelmap",
    }
    extent = " ".join(f"0 {size - 1}" for size in layers.shape[:3])
    for number, ((layer, value), name) in enumerate(names.items()):
        fields = {"ID": f"Segment_{value}", "Name": quote(name, safe=_PLAIN), "Extent": extent}
        fields |= {"Layer": str(layer), "LabelValue": str(value)}
        header |= {f"Segment{number}_{key}": text for key, text in fields.items()}
    if layers.shape[3] == 1:
        nrrd.write(str(path), layers[..., 0], header, compression_level=1)
        return
    header["kinds"] = ["list", *header["kinds"]]
    header["space directions"] = np.vstack([np.full(3, np.nan), header["space directions"]])
    nrrd.write(str(path), np.moveaxis(layers, 3, 0), header, compression_level=1)
