"""Limits on input, well above any real scan, checked before memory is allocated."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import accumulate
from math import prod

from mri_lra.io.files.faults import unusable

MOST_VOXELS = 2**32
MOST_FRAME_PIXELS = 8192 * 8192
MOST_FRAMES = 1_000_000
MOST_FILES = 1_000_000
MOST_PACKED_BYTES = 2**32
MOST_ZIP_BYTES = 2**38
MOST_EXPANSION = 200
MOST_HEADER_BYTES = 2**26
MOST_HEADER_PARTS = 100_000
MOST_NESTING = 100
# Blank images pack far better than scans do, so small input may expand by any factor.
ALWAYS_UNPACKED_BYTES = 2**28
# No deflate stream can expand further than this.
DEFLATE_CEILING = 1032

_QUOTED = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)


def require_voxels(name: object, shape: Sequence[int]) -> None:
    """Raise unless `shape` is that of an image within the limit."""
    size = "×".join(map(str, shape))
    if len(shape) < 2 or min(shape) < 1:
        raise unusable(
            name, f"its size, {size}, is not that of an image.", "Give a 2-D to 4-D scan."
        )
    if prod(map(int, shape)) > MOST_VOXELS:
        raise unusable(
            name,
            f"the header declares {size} voxels, over the limit of {MOST_VOXELS:,}.",
            "If the header is right, split the scan.",
        )


def require_bytes(name: object, promised: int, available: int) -> None:
    """Raise if a header promises more voxel bytes than its file can hold."""
    if promised > available:
        raise unusable(
            name,
            f"the header promises {promised:,} bytes of voxels, more than the file holds.",
            "It is cut short or damaged; copy or export it again.",
        )


def require_header(name: object, size: int, parts: int = 1) -> None:
    """Raise if what describes the voxels, such as a header or a sidecar, is past the limit."""
    if size > MOST_HEADER_BYTES or parts > MOST_HEADER_PARTS:
        raise unusable(
            name,
            f"it claims more metadata than the limit of {MOST_HEADER_BYTES:,} bytes in "
            f"{MOST_HEADER_PARTS:,} parts.",
            "It is probably damaged; copy or export it again.",
        )


def bracket_depths(text: str) -> list[int]:
    """How many brackets are open after each one in JSON `text`, which need not be valid."""
    brackets = re.sub(r"[^][{}]+", "", _QUOTED.sub("", text))
    return list(accumulate(1 if bracket in "[{" else -1 for bracket in brackets))


def require_nesting(name: object, text: str) -> None:
    """Raise if brackets nest so deeply that parsing or writing them could exhaust the stack."""
    if max(bracket_depths(text), default=0) > MOST_NESTING:
        raise unusable(
            name,
            f"its brackets are nested over {MOST_NESTING} deep, which is past the limit.",
            "It is probably damaged; repair it, or save it again.",
        )


def require_depth(root: object, depth: int) -> None:
    if depth > MOST_NESTING:
        raise unusable(
            root,
            f"its folders are nested over {MOST_NESTING} deep, which is past the limit.",
            "Give the folder that holds the scans.",
        )


def require_files(name: object, count: int) -> None:
    if count > MOST_FILES:
        raise unusable(name, f"it holds over {MOST_FILES:,} files.", "Give a part of it at a time.")


def require_expansion(
    name: object, packed: int, unpacked: int, ceiling: int = MOST_PACKED_BYTES
) -> None:
    """Raise if `packed` compressed bytes expand further than a scan would."""
    most = min(ceiling, max(ALWAYS_UNPACKED_BYTES, MOST_EXPANSION * packed))
    if unpacked > most:
        raise unusable(
            name,
            f"it unpacks to over {most:,} bytes, past the limit for a file of its size.",
            "If you trust it, unpack it first.",
        )
