"""A block of voxels at an offset in a file, which its suffix may say is packed."""

from __future__ import annotations

from collections import deque
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.openers import ImageOpener
from numpy.typing import NDArray

from mri_lra.core.storage import Storage
from mri_lra.io.files import limits
from mri_lra.io.files.faults import parsing

_CHUNK_VOXELS = 2**20


def require_room(path: Path, offset: int, promised: int) -> None:
    size = path.stat().st_size
    if path.suffix.lower() != ".bz2":
        expansion = limits.DEFLATE_CEILING if path.suffix.lower() in (".gz", ".mgz") else 1
        limits.require_bytes(path, promised, size * expansion - offset)


def read_block(path: Path, offset: int, shape: tuple[int, ...], storage: Storage) -> NDArray[Any]:
    """Read in chunks, so that memory follows what the file holds and not what it promises."""
    count, width = prod(map(int, shape)), storage.dtype.itemsize
    chunks: deque[NDArray[Any]] = deque()
    with parsing(path, "the voxel data"), ImageOpener(str(path)) as stream:
        stream.seek(offset)
        for start in range(0, count, _CHUNK_VOXELS):
            wanted = min(_CHUNK_VOXELS, count - start) * width
            content = stream.read(wanted)
            if len(content) < wanted:
                limits.require_bytes(path, count * width, 0)
            chunks.append(np.frombuffer(content, storage.dtype))
        stream.read(1)  # gzip verifies its checksum only on reaching the end
        values = np.empty(count, np.result_type(*{storage.float_type(chunk) for chunk in chunks}))
        for start in range(0, count, _CHUNK_VOXELS):
            values[start : start + _CHUNK_VOXELS] = storage.rescale(chunks.popleft())
    return values.reshape(shape, order="F")
