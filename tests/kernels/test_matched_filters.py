"""The detail guard's kernels, against plain NumPy versions."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mri_lra.kernels.matched_filters import (
    RIVAL_REACH,
    Bank,
    Trace,
    energies,
    find_peaks,
    find_traces,
    mean_squares,
    pursue,
)
from mri_lra.kernels.simd import LANES

ATOMS = [
    ([0], [1.0]),
    ([-1, 0, 1], [0.48, 0.7343, 0.48]),
    ([-30, 0, 7, 30], [0.5, 0.5, 0.5, 0.5]),
]
BANK = Bank(
    taps=np.concatenate([taps for taps, _ in ATOMS]),
    weights=np.concatenate([weights for _, weights in ATOMS], dtype=np.float32),
    bounds=np.array([0, 1, 4, 8]),
    bases=np.float32([-3, -2, -2.5]),
    slopes=np.float32([0.4, 0.3, 0.35]),
)
channel_counts, seeds = st.integers(1, 4), st.integers(0, 1000)


def noise(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def z_scores(residuals, places):
    """``(atom, channel, place)``"""
    return np.array([residuals[:, np.add.outer(places, taps)] @ w for taps, w in ATOMS])


def log_odds(energy):
    return BANK.bases[:, None] + BANK.slopes[:, None] * energy


@given(channel_counts, seeds)
def test_energies(channels, seed):
    residuals = noise(seed, channels, 300)
    expected = np.square(z_scores(residuals, 100 + np.arange(LANES))).sum(axis=1)
    np.testing.assert_allclose(energies(residuals, np.array([100]), BANK), expected, atol=1e-4)


@given(channel_counts, seeds, st.integers(1, 300))
def test_peaks(channels, seed, count):
    residuals, traces = noise(seed, channels, 600), noise(seed + 1, 600) / 4
    places = 100 + np.arange(count)
    best = log_odds(np.square(z_scores(residuals, places) + traces[places]).sum(axis=1)).max(axis=0)
    peaks, scores = find_peaks(residuals, traces, 100, 100 + count, BANK, -1.0)
    assert set(places[best > -0.999]) <= set(peaks) <= set(places[best > -1.001])
    np.testing.assert_allclose(scores, best[peaks - 100], atol=1e-4)


@given(channel_counts, seeds)
def test_mean_squares_leave_out_zeros_and_cap_the_rest(channels, seed):
    residuals = noise(seed, channels, 300)
    residuals[:, 98:101] = 0
    rows = np.array([0, -40, 40])
    power = np.square(residuals[:, 100 + np.add.outer(rows, np.arange(-3, 4))]).mean(axis=0)
    found = mean_squares(residuals, np.array([100]), rows, 7, 2.0)
    np.testing.assert_allclose(found, np.minimum(power, 2)[power > 0].mean(), rtol=1e-4)


@given(seeds, st.booleans())
def test_traces(seed, spots_only):
    image, steps, places = noise(seed, 300), np.array([2, 40]), 100 + np.arange(2 * LANES)
    ahead, behind = (image[places] - image[np.add.outer(s * steps, places)] for s in (1, -1))
    heights = np.where(ahead * behind > 0, np.sign(ahead) * np.minimum(abs(ahead), abs(behind)), 0)
    least = np.maximum(heights.min(axis=0), -heights.max(axis=0))
    height = least if spots_only else abs(heights.mean(axis=0))
    expected = np.copysign(np.clip((height - 0.1) * 3, 0, 2), heights.sum(axis=0))
    traces = np.zeros_like(image)
    find_traces(image, traces, 100, 100 + places.size, steps, Trace(0.1, 3.0, 2.0, spots_only))
    np.testing.assert_allclose(traces[places], expected, atol=1e-5)


@given(channel_counts, seeds)
def test_pursuit_takes_out_the_posterior_mean(channels, seed):
    residuals = noise(seed, channels, 300) / 3
    residuals[0, 99:102] += 2.5
    places = 100 + np.arange(-RIVAL_REACH, RIVAL_REACH + 1)
    z = z_scores(residuals, places)
    energy = np.square(z).sum(axis=1) / 1.2
    odds = np.exp(log_odds(energy))
    amplitudes = z * (energy**2 / (energy**2 + 70) * odds / (1 + odds.sum()))[:, None]
    expected = residuals.astype(float)
    for (taps, weights), by_place in zip(ATOMS, amplitudes, strict=True):
        for place, amplitude in zip(places, by_place.T, strict=True):
            expected[:, np.add(taps, place)] -= np.outer(amplitude, weights)
    peak, variance, rows = np.array([100]), np.float32([1.2]), np.array([0])
    found = pursue(residuals, np.zeros(300, np.float32), peak, variance, BANK, rows, 70.0)
    # The kernel skips rivals with under a hundredth of the best one's odds.
    np.testing.assert_allclose(found, np.log(odds.sum()), atol=0.05)
    np.testing.assert_allclose(residuals, expected, atol=0.1)
