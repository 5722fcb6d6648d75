"""The kernels that span the channels of a series, against plain NumPy versions."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view

from mri_lra.kernels.matching import match
from mri_lra.kernels.patches import flat_offsets
from mri_lra.kernels.simd import LANES
from mri_lra.kernels.spanning import MEAN_NOISE, spanning_wiener

SHAPE = (4, 7, 9)
seeds = st.integers(0, 1000)
patch_shapes = st.tuples(st.integers(1, 3), st.integers(1, 3), st.integers(1, 5))


def flat(array):
    return np.append(array, np.zeros(LANES)).astype(np.float32)


@given(st.integers(1, 6), patch_shapes, st.sampled_from([0.5, 1]), seeds)
def test_matching_sums_the_compared_voxels_of_all_channels(channels, patch, share, seed):
    rng = np.random.default_rng(seed)
    images, compared = rng.integers(0, 256, (channels, *SHAPE)) / 128, rng.random(patch) < share
    compared[0, 0, 0] = True
    patches = sliding_window_view(images, patch, axis=(1, 2, 3))
    window = patches.shape[1:4]
    places = flat_offsets(SHAPE, *map(np.arange, window))
    found, distances = match(flat(images), SHAPE, patch, window, compared, places[:1], 12, True)
    plain = np.square(patches - patches[:, :1, :1, :1])[..., compared].sum(axis=(0, 4)).ravel()
    np.testing.assert_array_equal(distances[0, 1:], np.sort(plain)[1:12])
    np.testing.assert_array_equal(plain[np.searchsorted(places, found[0])], np.sort(plain)[:12])


def plain_spanning_wiener(noisy, pilot, groups, patch, noise):
    """The filter on the patch's side, which the kernel never forms."""
    total, votes = np.zeros(noisy.shape), np.zeros(SHAPE)
    for group in groups:
        corners = np.transpose(np.unravel_index(group, SHAPE))
        boxes = [tuple(map(slice, corner, corner + patch)) for corner in corners]
        y, p = (np.array([image[box].ravel() for box in boxes]) for image in (noisy, pilot))
        covariance = np.cov(p.T, bias=True).reshape(p.shape[1], -1)
        gains = np.linalg.solve(covariance + noise * np.eye(len(covariance)), covariance)
        power = p.mean(axis=0) ** 2
        mean = y.mean(axis=0) * power / (power + MEAN_NOISE / len(group))
        weight = 1 / (np.trace(gains) + 2)
        for box, estimate in zip(boxes, (y - y.mean(axis=0)) @ gains + mean, strict=True):
            total[box] += weight * estimate.reshape(total[box].shape)
            votes[box] += weight
    return total, votes


@given(st.integers(2, 19), patch_shapes, st.integers(2, 40), st.floats(0.2, 3), seeds)
def test_the_spanning_wiener_filter_matches_the_plain_version(channels, patch, size, noise, seed):
    rng = np.random.default_rng(seed)
    noisy, pilot = rng.normal(size=(2, *SHAPE, channels))
    places = flat_offsets(SHAPE, *map(np.arange, np.subtract(SHAPE, patch) + 1))
    groups = rng.choice(places, (3, size))
    total, votes = flat(np.zeros(noisy.shape)), np.zeros(np.prod(SHAPE), np.float32)
    rows = flat_offsets(SHAPE, *map(np.arange, (*patch[:2], 1)))
    spanning_wiener(flat(noisy), flat(pilot), total, votes, groups, rows, patch[2], noise)
    expected, weights = plain_spanning_wiener(noisy, pilot, groups, patch, noise)
    np.testing.assert_allclose(total, flat(expected), atol=2e-3)
    np.testing.assert_allclose(votes, weights.ravel(), rtol=1e-3)
