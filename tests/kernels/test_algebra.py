"""The compiled linear algebra against NumPy and LAPACK in float64."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft

from mri_lra.kernels.algebra import centre, gram, multiply, project, shift
from mri_lra.kernels.eigen import leading_eigenpairs
from mri_lra.kernels.pca_wiener import pca_wiener
from mri_lra.kernels.simd import whole_vectors
from mri_lra.kernels.transforms import dct_pair

shapes = st.tuples(st.integers(1, 35), st.integers(1, 70), st.integers(1, 70))
seeds = st.integers(0, 1000)


def random_groups(shape, seed, strength=10.0):
    """Unit noise on a signal of rank 4, zero-padded to whole vectors."""
    count, size, voxels = shape
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(count, size, 4)) * strength ** np.linspace(1, 0, 4)
    groups = np.zeros((count, size, whole_vectors(voxels)), np.float32)
    groups[..., :voxels] = signal @ rng.normal(size=(count, 4, voxels)) + rng.normal(size=shape)
    return groups


def exact_gram(groups):
    return groups.astype(float).mT @ groups


@given(shapes, seeds)
def test_centre_removes_the_mean_patch_and_shift_puts_it_back(shape, seed):
    original = random_groups(shape, seed)
    groups = original.copy()
    means = centre(groups)
    np.testing.assert_allclose(groups, original - original.mean(1, keepdims=True), atol=1e-4)
    shift(groups, means)
    np.testing.assert_allclose(groups, original, atol=1e-4)


@given(shapes, seeds)
def test_products(shape, seed):
    groups = random_groups(shape, seed, strength=1)
    np.testing.assert_allclose(np.tril(gram(groups)), np.tril(exact_gram(groups)), atol=1e-3)
    right = random_groups((1, shape[2], 20), seed, strength=1)
    np.testing.assert_allclose(multiply(groups, right), groups[..., : shape[2]] @ right, atol=1e-3)


@given(shapes, seeds, st.sampled_from([1.0, 10.0, 100.0]))
def test_eigenpairs_match_lapack(shape, seed, strength):
    groups, n = random_groups(shape, seed, strength), shape[2]
    values, vectors, ranks = leading_eigenpairs(gram(groups), n, 20.0, n)
    for matrix, found, basis, rank in zip(exact_gram(groups), values, vectors, ranks, strict=True):
        expected = np.linalg.eigvalsh(matrix)[::-1]
        slack = 1e-6 * expected.sum() + 1e-3
        assert np.sum(expected > 20 + slack) <= rank <= np.sum(expected > 20 - slack)
        found, basis = found[:rank], basis[:rank]
        np.testing.assert_allclose(found, expected[:rank], rtol=2e-4, atol=slack)
        np.testing.assert_allclose(basis @ basis.T, np.eye(rank), atol=1e-3)
        misfit = np.linalg.norm(basis @ matrix - found[:, None] * basis, axis=1)
        assert np.all(misfit <= 2e-3 * found + 2 * slack)


@pytest.mark.parametrize(
    "spectrum", [[0] * 16, [5] * 16, [9, 9, 9, 4, 4] + [0] * 11], ids=["zero", "flat", "repeated"]
)
@pytest.mark.parametrize("rotated", [False, True])
def test_repeated_eigenvalues_still_span_their_subspace(spectrum, rotated):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(16, 16)))[0] if rotated else np.eye(16)
    matrix = (basis * spectrum) @ basis.T
    _, vectors, ranks = leading_eigenpairs(matrix[None].astype(np.float32), 16, 1.0, 16)
    kept, expected = vectors[0, : ranks[0]], basis[:, np.nonzero(spectrum)[0]]
    np.testing.assert_allclose(kept.T @ kept, expected @ expected.T, atol=1e-4)


@given(seeds)
def test_projection_is_the_truncated_svd(seed):
    groups = random_groups((20, 60, 36), seed)
    _, vectors, ranks = leading_eigenpairs(gram(groups), 36, 250.0, 36)
    u, s, vt = np.linalg.svd(groups.astype(float), full_matrices=False)
    expected = (u * np.where(s**2 > 250, s / 2, 0)[:, None]) @ vt
    project(groups, vectors, np.full((20, 36), 0.5, np.float32), ranks)
    np.testing.assert_allclose(groups, expected, atol=5e-3)


@given(shapes, seeds, st.sampled_from([1.0, 30.0]))
def test_pca_wiener_is_the_filter_in_the_eigenbasis(shape, seed, strength):
    groups, (_, size, n) = random_groups(shape, seed, strength), shape
    means = groups[..., :n].mean(1, keepdims=True, dtype=float)
    centred = groups[..., :n] - means
    values, vectors = np.linalg.eigh(exact_gram(centred))
    gains, spectrum = values / (values + size), fft.dct(means, norm="ortho")
    expected = centred @ (vectors * gains[:, None]) @ vectors.mT
    expected += fft.idct(spectrum**3 / (spectrum**2 + 1 / size), norm="ortho")
    components = pca_wiener(groups.copy(), groups, 1.0, 0.0, dct_pair((n,)))
    np.testing.assert_allclose(groups[..., :n], expected, atol=0.1)
    np.testing.assert_allclose(components, gains.sum(1), atol=0.1 * n)


@given(seeds, st.floats(0.05, 1))
def test_pca_wiener_drops_no_more_gain_than_is_negligible(seed, negligible):
    noisy = random_groups((16, 42, 64), seed)
    pilot = 0.1 * noisy  # strong components, and a tail of faint ones
    whole, cut = (
        pca_wiener(noisy.copy(), pilot.copy(), 1.0, limit, dct_pair((64,)))
        for limit in (0.0, negligible)
    )
    assert (whole - cut > 0).all()
    assert (whole - cut <= negligible + 0.01).all()


def test_pca_wiener_does_no_harm_beyond_float32_range():
    original = random_groups((16, 64, 48), 0, strength=1e5)
    groups = original.copy()
    pca_wiener(original.copy(), groups, 1.0, 0.0, dct_pair((48,)))
    assert np.abs(groups - original).max() < 2
