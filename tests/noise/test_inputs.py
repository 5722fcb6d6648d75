"""Every kind of image gets a sound model, whatever its scale, layout or holes."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mri_lra import MriLraWarning, Scan, estimate_noise
from mri_lra.core.scan import Kind
from tests.noise.simulation import Scanner

pytestmark = pytest.mark.filterwarnings("error")


def rician(clean, sigma, seed=0):
    noise = sigma * np.random.default_rng(seed).standard_normal((2, *clean.shape))
    return np.hypot(clean + noise[0], noise[1]).astype(np.float32)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_scaling_the_image_scales_the_model(mixed, factor):
    model, scaled = estimate_noise(mixed[0]), estimate_noise(mixed[0] * np.float32(factor))
    np.testing.assert_allclose(scaled.sigma_map / factor, model.sigma_map, rtol=1e-4)
    np.testing.assert_allclose(scaled.correlation, model.correlation, atol=1e-4)
    assert scaled.coils == model.coils


def test_threads_and_memory_order_change_no_bit(mixed):
    one = estimate_noise(np.ascontiguousarray(mixed[0]), threads=1)
    three = estimate_noise(np.asfortranarray(mixed[0]), threads=3)
    np.testing.assert_array_equal(one.sigma_map, three.sigma_map)
    assert one.summary() == three.summary()
    assert one.sigma_map.dtype == np.float32
    assert one.sigma_map.flags.f_contiguous


@pytest.mark.parametrize("axis", [0, 1])
def test_the_model_follows_the_slice_axis(mixed, axis):
    model = estimate_noise(mixed[0], slice_axis=2)
    moved = estimate_noise(np.moveaxis(mixed[0], 2, axis), slice_axis=axis)
    np.testing.assert_allclose(np.moveaxis(moved.sigma_map, axis, 2), model.sigma_map, rtol=1e-4)
    expected = list(model.correlation[:2])
    expected.insert(axis, model.correlation[2])
    assert moved.correlation == pytest.approx(expected, abs=1e-4)


def test_signed_and_complex_data_are_gaussian(head):
    noise = np.random.default_rng(0).normal(0, 20, (2, *head.shape))
    phase = np.exp(1j * np.indices(head.shape)[0] / 9)
    real_part = Scan(head + noise[0] + 500, np.eye(4), Kind.REAL)
    for image in (head + noise[0], head * phase + noise[0] + 1j * noise[1], real_part):
        model = estimate_noise(image)
        assert (model.distribution, model.coils) == ("gaussian", 1)
        assert model.sigma == pytest.approx(20, rel=0.05)


def test_missing_voxels_and_padding_are_left_out(head):
    image = rician(head, 20)
    image[np.random.default_rng(1).random(head.shape) < 0.005] = np.nan
    image[:20], image[90, 90, 5], image[95, 95, 5] = np.inf, -np.inf, 3e38
    image[:, :40] = -2000
    model = estimate_noise(Scan(image, np.eye(4), padding=image == -2000))
    assert model.distribution == "rician"
    assert model.sigma == pytest.approx(20, rel=0.05)


BALL = 100.0 * (np.square(np.indices((48, 48, 8))[:2] - 24).sum(axis=0) < 300)
NOISE_FREE = {
    "zero": np.zeros((32, 32)),
    "constant series": np.full((32, 32, 4, 3), 5.0),
    "nan": np.full((32, 32), np.nan),
    "one voxel": np.ones((1, 1)),
    "ball": BALL,
    "shaded ball": BALL * np.linspace(1, 2, 48)[:, None, None],
    "ramp": 1.0 + np.indices((64, 64, 8)).sum(axis=0),
}


@pytest.mark.parametrize("name", NOISE_FREE)
def test_no_noise_is_sigma_zero(name):
    model = estimate_noise(NOISE_FREE[name])
    assert model.sigma == 0
    assert not model.sigma_map.any()


@given(
    shape=st.lists(st.integers(1, 24), min_size=2, max_size=4).map(tuple),
    offset=st.sampled_from([0, 3, 100]),
    zeros=st.sampled_from([0, 0.5]),
    rounded=st.booleans(),
)
def test_any_small_image_gets_a_usable_model(shape, offset, zeros, rounded):
    image = rician(np.full(shape, offset), 1)
    image[: int(zeros * shape[0])] = 0
    with warnings.catch_warnings(action="ignore", category=MriLraWarning):
        model = estimate_noise(np.rint(image) if rounded else image)
    assert model.sigma_map.shape == (*shape, 1)[:3]
    assert 0 <= model.sigma < 4
    assert model.sigma == 0 or model.sigma_map.min() > 0


def test_a_series_shares_one_level_across_contrasts(head):
    volumes = [
        rician(head[:, :, :4] * weight, 15, seed) for seed, weight in enumerate([1, 0.3, 0.4])
    ]
    model = estimate_noise(np.stack(volumes, axis=-1))
    assert model.volume_scales == ()
    assert model.sigma == pytest.approx(15, rel=0.05)


def test_a_noisier_volume_gets_its_own_scale(head):
    sigmas = [10, 10, 20, 10, 0]
    volumes = [rician(head[:, :, :4] * bool(s), s, seed) for seed, s in enumerate(sigmas)]
    model = estimate_noise(np.stack(volumes, axis=-1))
    assert model.sigma * np.array(model.volume_scales) == pytest.approx(
        [10, 10, 20, 10, 10], rel=0.1
    )


def test_repeats_tell_noise_from_texture_that_looks_like_it():
    texture = np.random.default_rng(9).normal(1000, 50, (48, 48, 4))
    series = np.stack([rician(texture, 5, seed) for seed in range(4)], axis=-1)
    assert estimate_noise(series).sigma == pytest.approx(5, rel=0.05)


def test_copies_of_a_volume_do_not_hide_its_noise(head):
    image, sigma, _ = Scanner(5).scan(head[:, :, :4])
    series = np.stack([image, np.rint(image)], axis=-1)
    assert estimate_noise(series).sigma == pytest.approx(sigma.mean(), rel=0.05)
