import numpy as np
import pytest
from scipy import stats

from mri_lra.noise import chi


@pytest.mark.parametrize("coils", [1, 2, 7.5, 32, 128])
def test_air_matches_the_chi_distribution(coils):
    mean, variance, skewness = stats.chi.stats(2 * coils, moments="mvs")
    found = chi.chi_mean(coils), chi.chi_sd(coils), chi.chi_skewness(coils)
    assert found == pytest.approx((mean, variance**0.5, skewness), rel=1e-5)
    assert chi.coils_for_ratio(mean / variance**0.5) == pytest.approx(coils, rel=1e-5)


@pytest.mark.parametrize("coils", [1, 8, 98.8])
@pytest.mark.parametrize("signal", [0.1, 2, 30])
def test_signal_matches_numerical_integration(signal, coils):
    squared = stats.ncx2(2 * coils, signal**2)
    values = np.linspace(1e-9, signal + 25, 20_001)
    density = squared.pdf(values**2) * values
    mean = np.average(values, weights=density)
    sd = np.average((values - mean) ** 2, weights=density) ** 0.5
    assert chi.noncentral_mean(signal, coils) == pytest.approx(mean, rel=1e-6)
    assert chi.noncentral_sd(signal, coils) == pytest.approx(sd, rel=1e-5)


def test_strong_signal_has_unit_sd():
    np.testing.assert_allclose(chi.noncentral_sd([1e3, 1e9], 32), 1, atol=1e-3)
