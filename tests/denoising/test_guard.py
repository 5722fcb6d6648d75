from functools import partial

import numpy as np
import pytest
from scipy import ndimage

from mri_lra import read
from mri_lra.denoising.guard import restore_details
from mri_lra.denoising.run import denoise_scan
from mri_lra.kernels.matched_filters import find_peaks
from mri_lra.options import DenoiseOptions
from tests.denoising.scenes import denoised, known_noise, rms, scan_of, with_noise

# None of these is in the guard's bank.
STEPS = np.arange(8)
SHAPES = {
    "corner": [(0, 0, 0), (1, 0, 0), (2, 0, 0), (3, 0, 0), (0, 1, 0), (0, 2, 0), (0, 3, 0)],
    "brick": list(np.ndindex(4, 2, 1)),
    "ring": [(x, y, 0) for x, y in np.ndindex(4, 4) if {x, y} & {0, 3}],
    "oblique vessel": np.stack([STEPS, STEPS // 3, 0 * STEPS], axis=1),
    "winding vessel": np.stack([STEPS, STEPS // 4, STEPS // 5], axis=1),
}
CROWDED = [(x, y, 3) for x in range(8, 90, 18) for y in range(8, 90, 18)]
# No two within one search window, or the denoiser would learn the shape and need no guard.
RARE = [(x, y, 3) for x in range(8, 150, 45) for y in range(8, 150, 45)]


def contrast_kept(shape, strength, noise, /, sites=CROWDED, blur=0.0, **options):
    change = np.zeros(noise.shape)
    for n, site in enumerate(sites):
        change[tuple(np.add(shape, site).T)] = strength * (-1) ** n
    change = ndimage.gaussian_filter(change, (blur, blur, 0))
    with_lesions = denoised((100 + noise + change).astype(np.float32), **options)
    difference = with_lesions - denoised((100 + noise).astype(np.float32), **options)
    return np.sum(difference * change) / np.sum(change**2)


@pytest.mark.parametrize("mode", ["slice", "volume"])
@pytest.mark.parametrize("name", SHAPES)
def test_shapes_outside_the_bank_keep_their_contrast(name, mode):
    noise = with_noise(np.zeros((160, 160, 8)), 1)
    options = {"noise": known_noise(noise.shape, 1), "mode": mode}
    kept = partial(contrast_kept, SHAPES[name], 3.5, noise, **options)
    assert kept(sites=CROWDED) > 0.65
    guarded = kept(sites=RARE)
    assert guarded > 0.65
    assert guarded > kept(sites=RARE, detail_guard=False) + 0.1


def test_a_lesion_that_the_denoiser_half_kept_is_made_whole():
    noise = with_noise(np.zeros((2, 160, 160)), 1)
    lesions = np.zeros(noise.shape, np.float32)
    for x, y, _ in RARE:
        lesions[:, y : y + 3, x : x + 3] = 3
    result = 0.55 * lesions  # the residual alone scores about 4, which noise often reaches
    restore_details(lesions + noise, result, False, 1)
    assert result[lesions > 0].mean() > 0.85 * 3


def test_the_bright_side_of_an_edge_is_no_lesion():
    stripes = np.float32(20 * (np.arange(400) // 10 % 2) * np.ones((2, 400, 1)))
    assert len(restore_details(with_noise(stripes, 1), stripes.copy(), False, 1)) <= 5


def test_guard_allows_for_correlated_noise():
    white = with_noise(np.zeros((96, 96, 8)), 1)
    noise = ndimage.gaussian_filter(white, (0.6, 0.6, 0))
    assert contrast_kept(SHAPES["brick"], 3.5, noise, blur=0.6, noise="gaussian") > 0.65
    scan = scan_of(100 + noise)
    for correlation in ("auto", "none"):
        options = DenoiseOptions(noise="gaussian", correlation=correlation)
        assert denoise_scan(scan, options)[1].details_restored <= 1


@pytest.mark.parametrize("mode", ["slice", "volume"])
@pytest.mark.parametrize("coils", [0, 1])
def test_pure_noise_gives_back_at_most_ten_spots_per_million(mode, coils):
    noise = with_noise(np.zeros((200, 200, 25)), 1, coils)
    options = DenoiseOptions(sigma=1, noise="rician" if coils else "gaussian", mode=mode)
    assert denoise_scan(scan_of(noise), options)[1].details_restored <= 10


def test_filter_kernels_match_numpy():
    residual = np.random.default_rng(0).normal(size=1200).astype(np.float32)
    shapes = [np.array(shape) for shape in ([0], [-1, 0, 1], [-30, 0, 7, 30])]
    bank = np.concatenate(shapes), np.array([0, 1, 4, 8]), np.float32([1, 3, 4]) ** -0.5
    places = np.arange(100, 1003)
    plain = np.array([residual[places[:, None] + s].sum(1) / np.sqrt(len(s)) for s in shapes])
    np.testing.assert_allclose(responses(residual, np.array([100]), bank), plain[:, :16], atol=1e-5)
    best = np.abs(plain).max(axis=0)
    peaks, scores = find_peaks(residual, 100, 1003, bank, 2.5)
    np.testing.assert_array_equal(peaks, places[best > 2.5])
    np.testing.assert_allclose(scores, best[best > 2.5], atol=1e-5)


def test_heavy_tailed_noise_raises_few_false_alarms_and_clear_lesions_stay(monkeypatch):
    rng = np.random.default_rng(0)
    # A filter that sharpens what it takes for edges makes the level vary from place to place.
    level = np.exp(2.2 * ndimage.gaussian_filter(rng.normal(size=(2, 400, 400)), (0, 2, 2)))
    noise = np.float32(rng.normal(size=level.shape) * level / rms(level))
    alarms = len(restore_details(noise, np.zeros_like(noise), False, 1))
    lesions, result = np.zeros_like(noise), np.zeros_like(noise)
    for x, y, _ in RARE:
        lesions[:, y : y + 3, x : x + 3] = 4
    restore_details(lesions + noise, result, False, 1)
    assert result[lesions > 0].mean() > 0.85 * 4
    monkeypatch.setattr("mri_lra.denoising.guard._allowance_for_tails", lambda *_: 0.0)
    assert 5 * alarms < len(restore_details(noise, np.zeros_like(noise), False, 1))


def test_a_vendors_filter_draws_no_scratches(real_data):
    (scan,) = read(real_data / "dicom/philips_shoulder_j2k")
    assert denoise_scan(scan, DenoiseOptions())[1].details_restored <= 12
