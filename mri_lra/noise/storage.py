"""A noise model as a file: a compressed NumPy archive of plain arrays and one JSON text."""

from __future__ import annotations

import json
import os
import zipfile
import zlib
from itertools import repeat
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.notice import Notice
from mri_lra.errors import InputError, OutputError
from mri_lra.noise.model import Doubt, NoiseModel

FORMAT, VERSION = "mri-lra noise model", 1
_BYTE_SHIFTS = (0, 8, 16, 24)
_DAMAGE = (ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


def save_model(model: NoiseModel, path: str | os.PathLike[str]) -> None:
    """Write `model` to exactly `path`. It comes back bit for bit."""
    header = {
        "format": FORMAT,
        "version": VERSION,
        "sigma": float(model.sigma),
        "distribution": model.distribution,
        "coils": float(model.coils),
        "spectra": [None if power is None else power.tolist() for power in model.spectra],
        "volume_scales": [float(scale) for scale in model.volume_scales],
        "notes": list(model.notes),
        "note_codes": [note.code for note in model.notices],
        "level_error": float(model.level_error),
        "doubts": list(model.doubts),
        "shape": model.sigma_map.shape,
    }
    try:
        with Path(path).open("wb") as file:
            text = np.frombuffer(json.dumps(header).encode(), np.uint8)
            np.savez_compressed(file, header=text, map=_pack(model.sigma_map))
    except OSError as error:
        raise OutputError(f"{path}: {error.strerror}. Choose another place.") from error


def load_model(path: str | os.PathLike[str]) -> NoiseModel:
    """Read what `save_model` wrote."""
    remedy = "Make one with `mri-lra noise INPUT --save FILE`."
    try:
        with Path(path).open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
            header = json.loads(_array(archive, "header").tobytes())
            if header["format"] != FORMAT:
                raise ValueError(header["format"])
            if header["version"] <= VERSION:
                return _model(header, _array(archive, "map"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or 'cannot be read'}. {remedy}") from error
    except _DAMAGE as error:
        raise InputError(f"{path}: not a noise model, or a damaged one. {remedy}") from error
    raise InputError(f"{path}: a noise model of a newer format than {VERSION}. Upgrade mri-lra.")


def _array(archive: Any, name: str) -> NDArray[np.uint8]:
    """NumPy allocates whatever an array's header claims, so compare that with the file first."""
    with archive.zip.open(f"{name}.npy") as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
    if prod(shape) * dtype.itemsize > archive.zip.getinfo(f"{name}.npy").file_size:
        raise ValueError(f"{name} is cut short")
    return np.asarray(archive[name])


def _model(header: dict[str, Any], packed: NDArray[np.uint8]) -> NoiseModel:
    coils, notes = float(header["coils"]), map(str, header["notes"])
    return NoiseModel(
        sigma=float(header["sigma"]),
        sigma_map=np.broadcast_to(_unpack(packed), header["shape"]),
        distribution=header["distribution"],
        coils=int(coils) if coils.is_integer() else coils,
        spectra=tuple(None if p is None else np.array(p, np.float64) for p in header["spectra"]),
        volume_scales=tuple(float(scale) for scale in header["volume_scales"]),
        # These three are optional: older files lack them, and older readers pass over them.
        notes=tuple(map(Notice.note, header.get("note_codes", repeat("other")), notes)),
        level_error=float(header.get("level_error", 0)),
        doubts=tuple(map(Doubt, header.get("doubts", ()))),
    )


def _pack(sigma_map: NDArray[np.float32]) -> NDArray[np.uint8]:
    """Second differences of the bit patterns along x, which are tiny for a smooth map.

    Indexed ``(byte, slice, y, x)``, least significant byte first, so that like bytes are together.
    """
    if sigma_map.min() == sigma_map.max():
        sigma_map = sigma_map[:1, :1, :1]
    bits = np.array(sigma_map.T, np.float32, order="C").view(np.int32)
    for _ in range(2):
        bits = np.diff(bits, prepend=np.int32(0))
    return np.array([((bits + 128) >> shift).astype(np.uint8) for shift in _BYTE_SHIFTS])


def _unpack(packed: NDArray[np.uint8]) -> NDArray[np.float32]:
    bits = np.full(packed.shape[1:], -128, np.int32)
    for plane, shift in zip(packed, _BYTE_SHIFTS, strict=True):
        bits += plane.astype(np.int32) << shift
    for _ in range(2):
        bits = np.cumsum(bits, axis=-1, dtype=np.int32)
    return bits.view(np.float32).T
