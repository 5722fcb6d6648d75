"""Stabilisation, bias removal and whitening, given the true noise model."""

import numpy as np
import pytest
from scipy import ndimage, signal, stats

from mri_lra.kernels.pointwise import look_up, zero_fill
from mri_lra.noise.stabilise import stabiliser
from mri_lra.noise.whiten import Whitener
from tests.denoising.scenes import blobs, denoised, gain_db, known_noise, rms, with_noise


@pytest.mark.parametrize("coils", [1, 1.5, 8, 32, 128])
@pytest.mark.parametrize("snr", [0, 1, 2, 4, 10, 50, 3000])
def test_stabilised_noise_has_unit_sd_and_its_mean_inverts_to_the_signal(coils, snr):
    quantiles = (np.arange(4000) + 0.5) / 4000
    if snr > 100:
        magnitudes = stats.norm.ppf(quantiles, np.sqrt(snr**2 + 2 * coils - 1))
    else:
        magnitudes = np.sqrt(stats.ncx2.ppf(quantiles, 2 * coils, snr**2))
    values, maps = magnitudes.astype(np.float32), stabiliser(coils)
    maps.forward(values)
    assert values.std() == pytest.approx(1, abs=0.1)
    corrected, plain = np.full((2, 1), values.mean(dtype=float), np.float32)
    maps.inverse(corrected, bias_correction=True)
    maps.inverse(plain, bias_correction=False)
    assert plain[0] == pytest.approx(magnitudes.mean(), rel=0.005)
    if snr**4 >= coils:
        assert corrected[0] == pytest.approx(snr, rel=0.01, abs=0.02)
    else:  # The magnitude can hardly tell such a signal from none, and it must not be darkened.
        assert snr < corrected[0] < snr + 0.5 * coils**0.25


@pytest.mark.parametrize("coils", [1, 2.5, 8, 32])
def test_bias_correction_is_positive_and_has_no_kink_at_the_floor(coils):
    maps = stabiliser(coils)
    values = np.arange(0, maps.floor + 4, 1 / 32, dtype=np.float32)
    near = np.abs(values[1:] - maps.floor) < 0.5
    maps.inverse(values, bias_correction=True)
    slopes = np.diff(values)
    assert values.min() > 0
    assert slopes.min() >= 0
    assert np.abs(np.diff(np.log(slopes[near]))).max() < 0.25


@pytest.mark.parametrize("coils", [1, 8])
def test_bias_correction_recovers_dark_tissue(coils):
    noisy = with_noise(np.full((48, 48, 8), 16.0), 8, coils)
    assert denoised(noisy, sigma=8, coils=coils).mean() == pytest.approx(16, rel=0.03)
    kept = denoised(noisy, sigma=8, coils=coils, bias_correction=False)
    assert kept.mean() == pytest.approx(noisy.mean(), rel=0.01)


def test_a_varying_level_is_followed():
    clean = blobs()
    sigma = np.broadcast_to(np.linspace(3, 12, 56)[:, None, None], clean.shape)
    noisy = with_noise(clean, sigma)
    with_map = gain_db(noisy, denoised(noisy, noise=known_noise(clean.shape, sigma)), clean)
    flat = gain_db(noisy, denoised(noisy, noise=known_noise(clean.shape, sigma.mean())), clean)
    assert with_map > flat + 1


def interpolated(image, factor):
    for axis in (0, 1):
        image = signal.resample(image, round(image.shape[axis] * factor), axis=axis)
    return image


@pytest.mark.parametrize("factor", [1.3, 1.5, 2])
def test_zero_filled_scans_gain_as_much_as_the_acquired_ones(factor):
    clean = blobs()
    noisy = with_noise(clean)
    acquired = gain_db(noisy, denoised(noisy, noise=known_noise(clean.shape, 8)), clean)
    large, truth = interpolated(noisy, factor).astype(np.float32), interpolated(clean, factor)
    spectra = [(np.arange(n) < m) * n / m for n, m in zip(large.shape, (56, 48), strict=False)]
    model = known_noise(large.shape, 8, spectra=(*spectra, None))
    assert gain_db(large, denoised(large, noise=model), truth) > acquired - 1


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_whitening_makes_filtered_noise_white_and_can_be_undone(axis):
    taps = np.array([0.1, 1, 0.1]) / np.sqrt(1.02)
    noise = ndimage.convolve1d(with_noise(np.zeros((40, 40, 40)), 1), taps, axis)
    spectra = [None] * 3
    spectra[axis] = (taps[1] + 2 * taps[0] * np.cos(np.pi * (np.arange(64) + 0.5) / 64)) ** 2
    noise = noise[np.newaxis]
    whitener = Whitener(noise.shape, spectra, threads=2)
    white = whitener.whiten(noise)
    assert white.std() == pytest.approx(1, abs=0.02)
    assert abs(np.mean(white * np.roll(white, 1, axis + 1))) < 0.02
    np.testing.assert_allclose(whitener.restore(white, white, noise), noise, atol=1e-4)


def test_whitening_does_not_amplify_what_the_filter_should_have_emptied():
    noise = with_noise(np.zeros((1, 8, 64, 64)), 1)
    falling = np.geomspace(1, 0.05, 64)
    white = Whitener(noise.shape, [None, None, falling / falling.mean()], threads=1).whiten(noise)
    assert rms(np.diff(white)) < np.sqrt(2) * rms(np.diff(noise))


def test_a_sharp_edge_survives_the_dropped_frequencies():
    image = np.zeros((1, 1, 32, 32), np.float32)
    image[..., 13:] = 100
    whitener = Whitener(image.shape, [None, None, (np.arange(32) < 16) * 2.0], threads=1)
    white = whitener.whiten(image)
    assert white.shape == (1, 1, 32, 16)
    assert rms(whitener.restore(white, white, image) - image) < 0.5


def test_pointwise_kernels_match_numpy():
    rng = np.random.default_rng(0)
    table, values = np.float32(rng.normal(size=42)), np.float32(rng.uniform(-2, 20, 500))
    plain = np.interp(values, 1 + np.arange(41) / 4, table[:41]) + np.maximum(values - 11, 0)
    look_up(values, table, 1.0, 4.0)
    np.testing.assert_allclose(values, plain, atol=1e-4)
    zero = rng.random((20, 17)) < 0.3
    neighbours = ndimage.convolve(zero * 1, np.ones((3, 3), int), mode="nearest")
    np.testing.assert_array_equal(zero_fill(zero), zero & (neighbours >= 3))
