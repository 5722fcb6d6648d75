"""The napari reader."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import mri_lra
from mri_lra.io import discover
from mri_lra.io.names import volume_format
from mri_lra.plugins.napari.layers import LayerData, scan_layer

Paths = str | Sequence[str]


def get_reader(path: Paths) -> Callable[[Paths], list[LayerData]] | None:
    """napari offers every folder; one that holds no MR series is left to other readers."""
    folders = [one for one in _listed(path) if one.is_dir()]
    return read_layers if all(map(_holds_scans, folders)) else None


def read_layers(path: Paths) -> list[LayerData]:
    """One image layer for each stack. Several DICOM files are read together."""
    paths = _listed(path)
    together = len(paths) > 1 and not any(one.is_dir() or volume_format(one) for one in paths)
    sources: list[Any] = [paths] if together else [*paths]
    return [scan_layer(scan) for source in sources for scan in mri_lra.read(source)]


def _listed(path: Paths) -> list[Path]:
    return [Path(one) for one in ([path] if isinstance(path, str | Path) else path)]


def _holds_scans(folder: Path) -> bool:
    if folder.suffix == ".zarr":  # Not worth a look into each of its many chunks.
        return False
    try:
        discover(folder).require_stacks()
    except mri_lra.InputError:
        return False
    return True
