"""Matching and aggregation against a plain NumPy version."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view

from mri_lra.kernels.collaborative import filter_groups
from mri_lra.kernels.patches import Grouping


def triples(z, y, x):
    return st.tuples(st.integers(*z), st.integers(*y), st.integers(*x))


groupings = st.builds(
    Grouping,
    patch=triples((1, 3), (1, 6), (4, 9)),
    step=triples((1, 3), (2, 5), (3, 5)),
    radius=triples((0, 2), (0, 4), (0, 10)),
    size=st.integers(1, 30),
    taper=st.sampled_from([0.0, 2.0]),
    nearest_first=st.just(True),
)


def plain_filter_groups(image, grouping, filter_one, pilot):
    """`filter_one(noisy, pilot)` maps ``(patch, voxel)`` arrays to estimates and a weight."""
    patch = grouping.patch
    noisy, guide = sliding_window_view(image, patch), sliding_window_view(pilot, patch)
    places = noisy.shape[:3]
    taper = np.einsum("i,j,k->ijk", *(np.kaiser(n, grouping.taper) for n in patch))
    total, weights = np.zeros((2, *image.shape))
    steps = np.minimum(grouping.step, patch)
    starts = [sorted({*range(0, n, s), n - 1}) for n, s in zip(places, steps, strict=True)]
    for reference in product(*starts):
        spans = []
        for at, radius, n in zip(reference, grouping.radius, places, strict=True):
            first = max(0, min(at - radius, n - 2 * radius - 1))
            spans.append(range(first, min(n, first + 2 * radius + 1)))
        window = np.array(list(product(*spans)))
        distances = ((guide[tuple(window.T)] - guide[reference]) ** 2).sum((1, 2, 3), dtype=float)
        chosen = window[np.argsort(distances, kind="stable")[: grouping.size]]
        groups = (view[tuple(chosen.T)].reshape(len(chosen), -1) for view in (noisy, guide))
        estimates, weight = filter_one(*groups)
        for corner, estimate in zip(chosen, estimates, strict=True):
            region = tuple(map(slice, corner, corner + patch))
            total[region] += weight * taper * estimate.reshape(patch)
            weights[region] += weight * taper
    return total / weights


def unchanged(groups):
    return groups.noisy, np.ones(len(groups.noisy))


@given(triples((3, 14), (6, 36), (9, 24)), groupings, st.integers(0, 1000))
def test_matches_the_plain_version(shape, grouping, seed):
    rng = np.random.default_rng(seed)
    image = rng.normal(size=shape).astype(np.float32)
    pilot = rng.integers(0, 256, shape).astype(np.float32) / 128  # distances are exact in float32

    def mix(noisy, pilot):  # depends on the patches' order, the pilot and the weights
        return noisy[..., ::-1, :] + pilot, 1 + noisy[..., 0, 0] ** 2

    result = filter_groups(image, grouping, lambda g: mix(g.noisy, g.pilot), pilot=pilot, threads=2)
    np.testing.assert_allclose(result, plain_filter_groups(image, grouping, mix, pilot), atol=1e-4)


@given(triples((1, 4), (1, 12), (1, 12)), groupings, st.integers(1, 4))
def test_identity_filter_returns_any_image_even_with_ties(shape, grouping, levels):
    image = np.random.default_rng(0).integers(0, levels, shape).astype(np.float32)
    np.testing.assert_allclose(filter_groups(image, grouping, unchanged), image, atol=1e-5)


@pytest.mark.parametrize("thinning", [3, 4])
def test_thinning_leaves_out_its_share_of_the_groups_and_loses_no_voxel(thinning):
    image = np.random.default_rng(0).normal(size=(1, 96, 96)).astype(np.float32)
    counts = []

    def counted(groups):
        counts.append(len(groups.noisy))
        return unchanged(groups)

    grouping = Grouping((1, 4, 4), (1, 4, 4), (0, 3, 3), 2, thinning=thinning)
    np.testing.assert_allclose(filter_groups(image, grouping, counted), image, atol=1e-5)
    assert sum(counts) == pytest.approx(24 * 24 - 22 * 22 / thinning, abs=1)  # the rim is kept


def test_a_filter_that_changes_the_shape_is_refused():
    image = np.random.default_rng(0).normal(size=(1, 12, 12)).astype(np.float32)
    grouping = Grouping((1, 4, 4), (1, 4, 4), (0, 2, 2), 4)
    with pytest.raises(ValueError, match="turned"):
        filter_groups(image, grouping, lambda g: (g.noisy[:, :2], np.ones(len(g.noisy))))
