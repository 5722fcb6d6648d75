"""Air is left to a local mean, so nothing that could be anatomy may pass for it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mri_lra.kernels.air import Air
from mri_lra.kernels.collaborative import filter_groups
from mri_lra.kernels.patches import Grouping

FLOOR = 2.5


def noise(shape, sd=1.0):
    return np.float32(FLOOR + np.random.default_rng(0).normal(0, sd, shape))


def air_of(pilot, volume):
    return Air.of(pilot, FLOOR, volume, 2)


@pytest.mark.parametrize("volume", [False, True])
def test_a_flat_estimate_is_air_only_at_the_floor(volume):
    pilot = noise((6, 64, 64), 0.05)
    assert air_of(pilot, volume).blocks.all()
    assert not air_of(pilot + 0.4, volume).blocks.any()


@given(st.integers(0, 31), st.booleans(), st.booleans())
def test_a_faint_line_in_the_estimate_is_not_air(at, across, volume):
    pilot = noise((3, 32, 32), 0.05)
    pilot[:, at] += 0.4
    blocks = air_of(pilot.mT if across else pilot, volume).blocks
    assert not (blocks.mT if across else blocks)[:, at // 4].any()


@given(st.tuples(st.integers(1, 4), st.integers(8, 23), st.integers(8, 23)), st.integers(0, 1000))
def test_a_patch_is_held_if_all_of_its_voxels_are_air(shape, seed):
    blocks = np.random.default_rng(seed).random((shape[0], *(-(-n // 4) for n in shape[1:]))) < 0.9
    voxels = blocks.repeat(4, 1).repeat(4, 2)[:, : shape[1], : shape[2]]
    patch = (min(2, shape[0]), 5, 6)
    plain = np.lib.stride_tricks.sliding_window_view(voxels, patch).all(axis=(3, 4, 5))
    held = Air(blocks, np.zeros(blocks.shape)).holds(tuple(map(np.arange, plain.shape)), patch)
    np.testing.assert_array_equal(held, plain.ravel())


def test_air_becomes_its_local_mean_and_takes_nothing_from_bright_tissue():
    tissue = np.float32(1000 * (np.arange(127) < 32))
    image, air = noise((1, 62, 127)) + tissue, air_of(noise((1, 62, 127), 0.05) + tissue, False)
    grouping = Grouping((1, 4, 4), (1, 4, 4), (0, 2, 2), 25)

    def to_mean(groups):
        groups.noisy[:] = groups.noisy.mean(axis=1, keepdims=True)
        return groups.noisy, np.ones(len(groups.noisy))

    result = filter_groups(image, grouping, to_mean, air=air)
    assert result[:, :, :24].mean() == pytest.approx(FLOOR + 1000, abs=0.1)
    assert result[:, :, 36:].mean() == pytest.approx(FLOOR, abs=0.05)
    assert result[:, :, 36:].std() < 0.12
    assert result[:, :, 36:].max() < FLOOR + 0.5


def test_islands_of_air_leave_no_rectangles_and_wide_air_fades_in():
    blocks = np.zeros((1, 16, 16), bool)
    blocks[0, 3:5, 2:5] = blocks[0, :, 10:] = True
    result = np.ones((1, 64, 64), np.float32)
    Air(blocks, np.zeros(blocks.shape, np.float32)).fill(result, noise(result.shape), 1)
    assert (result[..., :40] == 1).all()
    assert (result[..., 48:] == 0).all()
    assert np.abs(np.diff(result)).max() <= 0.25
