"""Separable transforms of a batch of tensors, with a basis of its own for each tensor and axis.

Each step works on a tensor's leading axis and moves it to the end, so that it is one matrix
product, and after a step for every axis the order is back as it was. A basis is ``(tensor, n, n)``
with its vectors in rows; its size says how long the axis is.
"""

from __future__ import annotations

from collections.abc import Sequence

from mri_lra.core.arrays import Floats
from mri_lra.kernels.jacobi import eigenbases


def principal_axes(tensors: Floats, length: int) -> Floats:
    """The singular vectors of the leading axis. Transforming another axis does not change them."""
    unfolded = tensors.reshape(len(tensors), length, -1)
    return eigenbases(unfolded @ unfolded.mT)


def analyse(tensors: Floats, basis: Floats) -> Floats:
    """Transform the leading axis, which becomes the last."""
    return tensors.reshape(len(tensors), basis.shape[-1], -1).mT @ basis.mT


def synthesise(spectra: Floats, bases: Sequence[Floats]) -> Floats:
    """Undo `analyse` with each of `bases`. The result is ``(tensor, leading axis, the rest)``."""
    for basis in reversed(bases):
        spectra = basis.mT @ spectra.reshape(len(spectra), -1, basis.shape[-1]).mT
    return spectra
