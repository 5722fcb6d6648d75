"""Collaborative Wiener filters: shrink a noisy group by gains that its pilot group predicts."""

from __future__ import annotations

import numpy as np

from mri_lra.core.arrays import Floats
from mri_lra.kernels.algebra import multiply
from mri_lra.kernels.collaborative import Groups
from mri_lra.kernels.pca_wiener import pca_wiener
from mri_lra.kernels.transforms import dct_pair, haar_pair


def in_pilot_basis(groups: Groups, noise: float, negligible: float = 0.0) -> tuple[Floats, Floats]:
    """Filter in the principal components of the pilot group.

    `noise` is the variance to allow for. Under 1 makes up for the energy that the pilot has lost.
    Components whose gains add up to `negligible` may be dropped.
    """
    components = pca_wiener(groups.noisy, groups.pilot, noise, negligible, dct_pair(groups.patch))
    return groups.pilot, 1 / (components + np.float32(2))


def in_dct_basis(groups: Groups) -> tuple[Floats, Floats]:
    """Filter in a DCT of each patch and a Haar transform across them (Zhang 2014, eqs. 12-14)."""
    dct, dct_transposed = dct_pair(groups.patch)
    haar, haar_transposed = haar_pair(groups.size)
    gains = empirical_gains(multiply(haar, multiply(groups.pilot, dct_transposed)))
    spectrum = gains * multiply(haar, multiply(groups.noisy, dct_transposed))
    return multiply(multiply(haar_transposed, spectrum), dct), inverse_energy(gains)


def empirical_gains(pilot_spectrum: Floats) -> Floats:
    """Wiener's gain ``p² / (p² + 1)`` for each coefficient p of the pilot, under noise of SD 1."""
    gains = np.square(pilot_spectrum)
    gains /= gains + 1
    return gains


def inverse_energy(gains: Floats) -> Floats:
    """Each group's weight ``1 / max(Σ gain², 1)``, from gains shaped ``(group, patch, voxel)``."""
    return 1 / np.maximum(np.einsum("gpv,gpv->g", gains, gains), np.float32(1))
