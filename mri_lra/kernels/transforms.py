"""Fixed transforms as matrices. At the sizes of a scan, a product is as quick as an FFT."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.arrays import Doubles, Floats
from mri_lra.kernels.simd import whole_vectors


@lru_cache(maxsize=32)
def dct_pair(shape: tuple[int, ...]) -> tuple[Floats, Floats]:
    """The separable DCT-II of a flattened block of this shape, and its transpose."""
    matrix: NDArray[Any] = np.ones((1, 1))
    for size in shape:
        matrix = np.kron(matrix, dct_matrix(size))
    return _pair(matrix)


@lru_cache(maxsize=32)
def haar_pair(size: int) -> tuple[Floats, Floats]:
    """The Haar transform, and its transpose. Any size works: halves may be unequal."""
    rows, spans = [np.ones(size)], [(0, size)]
    while spans:
        start, end = spans.pop(0)
        if end - start > 1:
            middle = (start + end + 1) // 2
            rows.append(np.zeros(size))
            rows[-1][start:middle], rows[-1][middle:end] = end - middle, start - middle
            spans += [(start, middle), (middle, end)]
    return _pair(np.array([row / np.linalg.norm(row) for row in rows]))


def dct_matrix(size: int) -> Doubles:
    """The orthonormal DCT-II, one frequency to a row."""
    rows = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def convolved(image: Floats, weights: tuple[float, ...], axes: Iterable[int]) -> Floats:
    """Filter these axes with symmetric `weights`, mirroring the image at its ends.

    SciPy does the same, but importing it takes as long as denoising a small scan.
    """
    for axis in axes:
        image = along(_convolution(image.shape[axis], weights), image, axis)
    return image


@lru_cache(maxsize=16)
def _convolution(size: int, weights: tuple[float, ...]) -> Floats:
    padded = np.pad(np.eye(size), ((len(weights) // 2,) * 2, (0, 0)), "symmetric")
    rows = sum(weight * padded[n : n + size] for n, weight in enumerate(weights))
    return np.asarray(rows / sum(weights), np.float32)


def along(matrix: Floats, image: Floats, axis: int) -> Floats:
    """`matrix` times every line of `image` along this axis."""
    if axis == image.ndim - 1:
        return image @ matrix.T
    return np.moveaxis(matrix @ np.moveaxis(image, axis, -2), -2, axis)


def _pair(matrix: Doubles) -> tuple[Floats, Floats]:
    size = len(matrix)
    padded = np.zeros((2, 1, size, whole_vectors(size)), np.float32)
    padded[:, 0, :, :size] = matrix, matrix.T
    return padded[0], padded[1]
