"""Estimates against the truth of simulations, and against subtraction on real scans."""

import numpy as np
import pytest
from scipy import ndimage

import mri_lra
from mri_lra import estimate_noise
from tests.noise.simulation import SCENARIOS, STEEP_SCENARIOS, Scanner, middle_slices


def check(scanner, clean):
    image, sigma, tissue = scanner.scan(clean)
    model = estimate_noise(image)
    assert model.sigma == pytest.approx(sigma[tissue].mean(), rel=0.1)
    assert np.percentile(np.abs(model.sigma_map / sigma - 1)[tissue], 90) < 0.15
    assert model.coils == pytest.approx(scanner.coils, rel=0.25 if scanner.mask_air else 0.1)
    for axis, power in enumerate(model.spectra):
        expected = scanner.correlation(axis)
        assert model.correlation[axis] == pytest.approx(expected, abs=0.07)
        assert (power is None) == (abs(expected) < 0.01)
        if scanner.zero_fill[axis] > 1:
            assert np.mean(power > 0.04) == pytest.approx(1 / scanner.zero_fill[axis], abs=0.02)


@pytest.mark.parametrize("name", STEEP_SCENARIOS)
def test_the_map_follows_a_steep_g_factor(name, head):
    image, sigma, tissue = STEEP_SCENARIOS[name].scan(head)
    found, sigma = estimate_noise(image).sigma_map[tissue], sigma[tissue]
    assert np.median(found / sigma) == pytest.approx(1, abs=0.15)
    assert np.percentile(found / sigma, 90) < 1.2
    low, high = np.percentile(sigma, (25, 85))
    assert found[sigma >= high].mean() > 1.15 * found[sigma <= low].mean()


@pytest.mark.parametrize("name", SCENARIOS)
def test_scenarios_on_the_sample_head(name, head):
    check(SCENARIOS[name], head)


@pytest.mark.parametrize("name", ["Rician, 2%", "8 coils", "Zero-filled 1.3 times, varying"])
def test_scenarios_on_real_anatomy(name, real_data):
    check(SCENARIOS[name], middle_slices(real_data / "nifti/gt_colin27_t1_1mm.nii.gz"))


def test_one_slice(head):
    image, sigma, _ = Scanner(5).scan(head[:, :, 6:7])
    model = estimate_noise(image[:, :, 0])
    assert model.sigma == pytest.approx(sigma.mean(), rel=0.06)
    assert model.sigma_map.shape == image.shape
    assert (model.distribution, model.correlation) == ("rician", (0, 0, 0))


@pytest.mark.parametrize("signal", [2, 5, 12, 10_000])
def test_even_tissue_is_not_taken_for_the_air_of_many_coils(signal):
    noise = np.random.default_rng(0).standard_normal((2, 96, 96, 8))
    model = estimate_noise(np.hypot(signal + noise[0], noise[1]))
    assert model.coils == 1
    assert model.sigma == pytest.approx(1, rel=0.05)


def test_dark_tissue_inside_a_mask_is_not_taken_for_the_air_of_several_coils(real_data):
    clean = mri_lra.read(real_data / "nifti/noisy_t2w_head.nii.gz")[0].data[:, :, 24:25]
    scanner = Scanner(4, centre_boost=2.5, mask_air=True)
    assert [estimate_noise(scanner.scan(clean, seed)[0]).coils for seed in range(6)] == [1] * 6


@pytest.mark.parametrize("coils", [1, 8])
def test_a_noise_only_scan(coils):
    channels = 3 * np.random.default_rng(0).standard_normal((2 * coils, 64, 64, 8))
    model = estimate_noise(np.linalg.norm(channels, axis=0))
    assert (model.sigma, model.coils) == pytest.approx((3, coils), rel=0.05)


def test_a_noise_free_scan_gets_almost_no_noise(head):
    assert estimate_noise(head).sigma < 0.005 * np.percentile(head, 90)


def test_smooth_anatomy_over_weak_noise_is_not_taken_for_zero_filling(head):
    assert estimate_noise(Scanner(0.2).scan(head)[0]).correlation == (0, 0, 0)


@pytest.mark.parametrize("vendor", ["ge", "philips", "siemens"])
def test_phantom_pairs_agree_with_subtraction(vendor, real_data):
    files = sorted((real_data / f"dicom/snr_pair_{vendor}").iterdir())
    first, second = (mri_lra.read(file)[0] for file in files)
    difference = (first.data - second.data).squeeze() / np.sqrt(2)
    inside = ndimage.binary_erosion(first.data.squeeze() > first.data.mean(), iterations=6)
    model = estimate_noise(first)
    assert model.sigma == pytest.approx(difference[inside].std(), rel=0.15)
    difference -= ndimage.uniform_filter(difference, 31)
    for axis in (0, 1):
        neighbours = np.corrcoef(difference[inside], np.roll(difference, 1, axis)[inside])[0, 1]
        assert model.correlation[axis] == pytest.approx(neighbours, abs=0.08)


@pytest.mark.parametrize("name", ["baboon", "barbara"])
def test_the_texture_of_a_photograph_is_not_correlated_noise(name, real_data):
    from PIL import Image

    with Image.open(real_data / f"classic/{name}.png") as picture:
        clean = np.asarray(picture.convert("L"), float)
    noisy = clean + np.random.default_rng(0).normal(0, 10, clean.shape)
    assert estimate_noise(noisy, noise="gaussian", sigma=10).spectra == (None, None, None)
