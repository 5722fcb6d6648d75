"""Jacobi eigenbases and separable transforms against NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mri_lra.kernels.jacobi import eigenbases
from mri_lra.kernels.separable import analyse, principal_axes, synthesise


def assert_orthonormal(bases):
    identity = np.broadcast_to(np.eye(bases.shape[-1]), bases.shape)
    np.testing.assert_allclose(bases @ bases.mT, identity, atol=2e-5)


@given(
    st.integers(1, 35), st.integers(1, 33), st.integers(1, 40), st.sampled_from([1e-8, 1.0, 1e8])
)
def test_bases_diagonalise_to_numpys_eigenvalues(count, n, samples, scale):
    data = scale * np.random.default_rng(n).normal(size=(count, n, samples))
    matrices = data @ data.mT
    bases = eigenbases(matrices.astype(np.float32))
    assert_orthonormal(bases)
    expected = np.linalg.eigvalsh(matrices)
    rotated = bases @ matrices @ bases.mT / expected[:, -1:, None]
    np.testing.assert_allclose(rotated * (1 - np.eye(n)), 0, atol=2e-5)
    found = np.sort(np.diagonal(rotated, axis1=1, axis2=2))
    np.testing.assert_allclose(found, expected / expected[:, -1:], atol=2e-5)


@pytest.mark.parametrize("matrix", [np.zeros((9, 9)), np.eye(9), np.ones((9, 9))])
def test_repeated_eigenvalues_still_give_a_whole_basis(matrix):
    assert_orthonormal(eigenbases(matrix[None].astype(np.float32)))


def test_a_basis_does_not_depend_on_its_neighbours_in_the_batch():
    data = np.random.default_rng(0).normal(size=(20, 9, 12)).astype(np.float32)
    matrices = data @ data.mT
    np.testing.assert_array_equal(eigenbases(matrices)[5], eigenbases(matrices[5:6])[0])


def test_transform_is_the_higher_order_svd_and_inverts():
    tensors = np.random.default_rng(0).normal(size=(3, 6, 4, 5)).astype(np.float32)
    spectra, bases = tensors, []
    for length in tensors.shape[1:]:
        bases.append(principal_axes(spectra, length))
        spectra = analyse(spectra, bases[-1])
    core = spectra.reshape(tensors.shape)
    np.testing.assert_allclose(
        core, np.einsum("gabc,gia,gjb,gkc->gijk", tensors, *bases), atol=1e-5
    )
    for axis in (1, 2, 3):
        ours, theirs = (
            np.moveaxis(a, axis, 1).reshape(3, a.shape[axis], -1) for a in (core, tensors)
        )
        strengths = -np.sort(-np.linalg.norm(ours, axis=2))
        np.testing.assert_allclose(strengths, np.linalg.svdvals(theirs), rtol=1e-3)
    np.testing.assert_allclose(
        synthesise(spectra, bases).reshape(tensors.shape), tensors, atol=1e-5
    )
