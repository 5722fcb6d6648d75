"""The gradient table in a NRRD header's ``DWMRI_`` keys, by NA-MIC's convention."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.notice import Notice

PREFIX = "DWMRI_"
_ENTRY = re.compile(rf"{PREFIX}(gradient|B-matrix)_(\d+)")
_ROUNDING = 0.02  # chosen: how far from 1 the longest squared gradient is, if printed to 2 digits


class Weightings(NamedTuple):
    """Each volume's b-value and unit direction in the header's space, and any doubt about them."""

    b_values: NDArray[np.float64]
    directions: NDArray[np.float64]
    doubts: tuple[Notice, ...]


def is_diffusion(header: Mapping[str, Any]) -> bool:
    return any(key.startswith(PREFIX) for key in header)


def weightings(header: Mapping[str, Any], volumes: int) -> Weightings:
    """Raises ValueError unless the keys give one finite gradient for each of `volumes`.

    The b-value is that of the longest gradient, and the others' go with their squared length.
    """
    rows: dict[int, NDArray[np.float64]] = {}
    for key, text in header.items():
        if entry := _ENTRY.fullmatch(key):
            numbers = np.asarray_chkfinite(text.replace(",", " ").split(), float)
            vector = numbers.reshape(3) if entry[1] == "gradient" else _from_matrix(numbers)
            first, repeats = int(entry[2]), int(header.get(f"{PREFIX}NEX_{entry[2]}", 1))
            if first + repeats > volumes:
                raise ValueError("more gradients than volumes")
            rows |= dict.fromkeys(range(first, first + repeats), vector)
    nominal = float(header.get(f"{PREFIX}b-value", "nan"))
    if len(rows) != volumes or not 0 <= nominal < np.inf:
        raise ValueError("a gradient or the b-value is missing")
    vectors = np.array([rows[volume] for volume in range(volumes)])
    squares = (vectors**2).sum(axis=1)
    # The frame's vectors are its columns, which pynrrd gives as rows.
    frame = np.asarray_chkfinite(header.get("measurement frame", np.eye(3)), float)
    directions = vectors @ frame[:3, :3]
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    if (lengths[squares > 0] == 0).any():
        raise ValueError("the measurement frame is degenerate")
    longest, doubts = squares.max() or 1, []
    if abs(longest - 1) > _ROUNDING:
        doubts.append(
            Notice.warning(
                "scaled-gradients",
                f"its longest gradient has length {np.sqrt(longest):.3g}, not 1, and was taken to "
                f"have b = {nominal:g}",
                "check the b-values, as programs differ on this",
            )
        )
    b_values = np.round(nominal * squares / longest, 2)
    return Weightings(b_values, directions / np.where(lengths > 0, lengths, 1), tuple(doubts))


def _from_matrix(numbers: NDArray[np.float64]) -> NDArray[np.float64]:
    """The principal axis of xx xy xz yy yz zz, with the trace as its squared length."""
    xx, xy, xz, yy, yz, zz = numbers
    values, vectors = np.linalg.eigh([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])
    axis = vectors[:, -1]
    return np.asarray(axis * np.sign(axis[np.abs(axis).argmax()]) * np.sqrt(max(values.sum(), 0)))
