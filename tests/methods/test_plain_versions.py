"""LRA-SVD, PLR and SVD2D against their papers' equations in plain NumPy."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import fft

from mri_lra.kernels.patches import Grouping
from mri_lra.methods import Context, lra_svd, plr, svd2d
from tests.kernels.test_grouping import plain_filter_groups

SIZES = {"patch": 5, "step": 3, "group": 20, "radius": 5}
GROUPING = Grouping((1, 5, 5), (1, 3, 3), (0, 5, 5), 20)


@pytest.fixture(scope="module")
def image():
    y, x = np.mgrid[:27, :31]
    clean = 8 + 6 * (x + y > 30) + 3 * np.sin(x * y / 40)
    return (clean + np.random.default_rng(0).normal(size=(2, *clean.shape))).astype(np.float32)


def assert_same(result, expected):
    """Rounding can flip the odd threshold or match, which moves a few voxels a little."""
    error = np.abs(result - expected)
    assert np.median(error) < 1e-4
    assert error.max() < 0.1


def plain_plr(noisy, _):
    u, s, vt = np.linalg.svd(noisy - noisy.mean(0), full_matrices=False)
    return (u * s * (s > 1.5 * np.sqrt(len(noisy)))) @ vt + noisy.mean(0), 1


def plain_truncation(noisy, _, noise):
    u, s, vt = np.linalg.svd(noisy.astype(float), full_matrices=False)
    rank = next(k for k in range(len(s) + 1) if np.sum(s[k:] ** 2) <= noise**2 * noisy.size)
    weight = 1 - rank / len(noisy) if rank < len(noisy) else 1 / len(noisy)
    return (u[:, :rank] * s[:rank]) @ vt[:rank], weight


def svd_2d(patches):
    rows = np.linalg.eigh(sum(patch @ patch.T for patch in patches))[1]
    columns = np.linalg.eigh(sum(patch.T @ patch for patch in patches))[1]
    return rows, columns


def plain_svd2d_threshold(noisy, _):
    patches = noisy.reshape(-1, 5, 5).astype(float)
    u, v = svd_2d(patches)
    across = np.linalg.eigh(noisy.astype(float) @ noisy.T)[1]
    spectrum = across.T @ (u.T @ patches @ v).reshape(noisy.shape)
    spectrum[np.abs(spectrum) < 3.5] = 0
    return (u @ (across @ spectrum).reshape(patches.shape) @ v.T).reshape(noisy.shape), 1


def plain_svd2d_wiener(image, pilot, tolerance):
    """`plain_filter_groups` weighs whole groups, so sums over the accepted patches are divided."""

    def accepted(noisy, guide):
        similar = np.mean((guide - guide[0]) ** 2, axis=1) < tolerance + 2
        return similar, (group[similar].reshape(-1, 5, 5) for group in (noisy, guide))

    def estimates(*group):
        similar, (noisy, guide) = accepted(*group)
        u, v = svd_2d(guide.astype(float))
        noisy, guide = (fft.dct(u.T @ a @ v, axis=0, norm="ortho") for a in (noisy, guide))
        patches = u @ fft.idct(noisy * guide**2 / (guide**2 + 1), axis=0, norm="ortho") @ v.T
        result = np.zeros(group[0].shape)
        result[similar] = patches.reshape(-1, 25)
        return result, 1

    def votes(*group):
        return accepted(*group)[0][:, None] * np.ones(25), 1

    total, share = (plain_filter_groups(image, GROUPING, f, pilot) for f in (estimates, votes))
    return total / share, share


@pytest.mark.parametrize("group", [20, 60])  # fewer patches than voxels, and more
def test_plr(image, group):
    result = plr.denoise(image, plr.PlrSettings(**SIZES | {"group": group}), Context())
    assert_same(result, plain_filter_groups(image, replace(GROUPING, size=group), plain_plr, image))


@pytest.mark.parametrize("group", [20, 60])
def test_lra_svd(image, group):
    grouping = replace(GROUPING, size=group)
    first = plain_filter_groups(image, grouping, partial(plain_truncation, noise=1), image)
    again = first + 0.5 * (image - first)
    expected = plain_filter_groups(again, grouping, partial(plain_truncation, noise=0.51), again)
    settings = lra_svd.LraSvdSettings(**SIZES | {"group": group})
    assert_same(lra_svd.denoise(image, settings, Context()), expected)


def test_lra_svd_on_a_bright_image_is_still_the_uncentred_svd(image):
    bright = image + 5000
    expected = plain_filter_groups(bright, GROUPING, partial(plain_truncation, noise=1), bright)
    one_stage = lra_svd.LraSvdSettings(**SIZES, back_projection=0, second_noise=0)
    assert np.abs(lra_svd.denoise(bright, one_stage, Context()) - expected).mean() < 0.03


@pytest.mark.parametrize("tolerance", [0.2, 1000])
def test_svd2d(image, tolerance):
    pilot = plain_filter_groups(image, GROUPING, plain_svd2d_threshold, image)
    expected, share_accepted = plain_svd2d_wiener(image, pilot, tolerance)
    assert (share_accepted.min() < 0.5) == (tolerance < 1)
    result = svd2d.denoise(image, svd2d.Svd2dSettings(**SIZES, tolerance=tolerance), Context())
    assert_same(result, expected)
