"""A noise model as a file: a compressed NumPy archive of plain arrays and one JSON text."""

from __future__ import annotations

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.errors import InputError, OutputError
from mri_lra.noise.model import NoiseModel

FORMAT, VERSION = "mri-lra noise model", 1
_DAMAGE = (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error)


def save_model(model: NoiseModel, path: str | os.PathLike[str]) -> None:
    """Write `model` to exactly `path`. The map is kept to within 0.01%."""
    steps, lowest, step = _pack(model.sigma_map)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "sigma": float(model.sigma),
        "distribution": model.distribution,
        "coils": float(model.coils),
        "spectra": [None if power is None else power.tolist() for power in model.spectra],
        "volume_scales": [float(scale) for scale in model.volume_scales],
        "notes": list(model.notes),
        "map": {"shape": model.sigma_map.shape, "lowest": lowest, "log_step": step},
    }
    try:
        with Path(path).open("wb") as file:
            text = np.frombuffer(json.dumps(header).encode(), np.uint8)
            np.savez_compressed(file, header=text, map_steps=steps)
    except OSError as error:
        raise OutputError(f"{path}: {error.strerror}. Choose another place.") from error


def load_model(path: str | os.PathLike[str]) -> NoiseModel:
    """Read what `save_model` wrote."""
    remedy = "Make one with `mri-lra noise INPUT --save FILE`."
    try:
        with Path(path).open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
            header = json.loads(archive["header"].tobytes())
            if header["format"] != FORMAT:
                raise ValueError(header["format"])
            if header["version"] <= VERSION:
                return _model(header, archive["map_steps"])
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or 'cannot be read'}. {remedy}") from error
    except _DAMAGE as error:
        raise InputError(f"{path}: not a noise model, or a damaged one. {remedy}") from error
    raise InputError(f"{path}: a noise model of a newer format than {VERSION}. Upgrade mri-lra.")


def _model(header: dict[str, Any], steps: NDArray[np.int32]) -> NoiseModel:
    layout = header["map"]
    levels = _unpack(steps, layout["lowest"], layout["log_step"])
    coils = float(header["coils"])
    return NoiseModel(
        sigma=float(header["sigma"]),
        sigma_map=np.broadcast_to(levels, layout["shape"]),
        distribution=header["distribution"],
        coils=int(coils) if coils.is_integer() else coils,
        spectra=tuple(None if p is None else np.array(p, np.float64) for p in header["spectra"]),
        volume_scales=tuple(float(scale) for scale in header["volume_scales"]),
        notes=tuple(str(note) for note in header["notes"]),
    )


def _pack(sigma_map: NDArray[np.float32]) -> tuple[NDArray[np.int32], float, float]:
    """Whole steps of log level, differenced along x: a smooth map then compresses well."""
    lowest, step = float(sigma_map.min()), 1e-4
    if lowest == sigma_map.max():
        return np.zeros((1, 1, 1), np.int32), lowest, step
    steps = np.rint(np.log(sigma_map / lowest) / step).astype(np.int32)
    return np.diff(steps, axis=0, prepend=np.int32(0)), lowest, step


def _unpack(steps: NDArray[np.int32], lowest: float, step: float) -> NDArray[np.float32]:
    logs = np.cumsum(steps, axis=0, dtype=np.float32) * np.float32(step)
    return np.asfortranarray(np.float32(lowest) * np.exp(logs))
