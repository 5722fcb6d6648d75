import numpy as np
import pytest
from scipy import ndimage

from benchmarks import structures
from mri_lra import read
from mri_lra.denoising.guard import restore_details
from mri_lra.denoising.residuals import Residuals
from mri_lra.denoising.run import denoise_scan
from mri_lra.options import DenoiseOptions
from tests.denoising.scenes import denoised, known_noise, rms, scan_of, with_noise

# No two within one search window, or the denoiser would learn the shape and need no guard.
RARE = [(x, y, 3) for x in range(8, 150, 45) for y in range(8, 150, 45)]


def planted(shape, strength, size):
    rng, change = np.random.default_rng(0), np.zeros(size)
    for n, site in enumerate(RARE):
        box = tuple(slice(at - structures.REACH, at + structures.REACH + 1) for at in site)
        change[box] = strength * (-1) ** n * structures.SHAPES[shape](rng)
    return change


def response(change, noise, /, **options):
    with_lesions = denoised((100 + noise + change).astype(np.float32), **options)
    return with_lesions - denoised((100 + noise).astype(np.float32), **options)


def kept(found, change):
    return np.sum(found * change) / np.sum(change**2)


@pytest.mark.parametrize("mode", ["slice", "volume"])
@pytest.mark.parametrize(
    "shape", ["Ball, 3 voxels wide", "Oval, 4.4 × 2.4 × 2", "Vessel, 2 voxels wide"]
)
def test_shapes_off_the_grid_keep_their_contrast_and_their_outline(shape, mode):
    noise = with_noise(np.zeros((160, 160, 8)), 1)
    change = planted(shape, 3.5, noise.shape)
    options = {"noise": known_noise(noise.shape, 1), "mode": mode}
    guarded = response(change, noise, **options)
    unguarded = response(change, noise, **options, detail_guard=False)
    assert kept(guarded, change) > max(0.45, kept(unguarded, change) + 0.1)
    assert rms(guarded - change) < 0.7 * rms(change)
    stray = (np.abs(guarded) > 1) & (np.abs(change) < 0.2)
    assert stray.sum() < 0.06 * np.count_nonzero(np.abs(change) > 1)


def test_a_lesion_that_the_denoiser_half_kept_gets_most_of_the_rest():
    noise = with_noise(np.zeros((2, 160, 160)), 1)
    lesions = np.zeros(noise.shape, np.float32)
    for x, y, _ in RARE:
        lesions[:, y : y + 3, x : x + 3] = 3
    result = 0.55 * lesions  # the residual alone scores about 4, which noise often reaches
    restore_details(lesions + noise, result, False, 1)
    assert result[lesions > 0].mean() > 0.7 * 3


def test_a_doubtful_structure_comes_back_faint_and_a_clear_one_whole():
    blob = np.exp(-np.square(np.indices((41, 41)) - 20).sum(axis=0) / (2 * 1.3**2))[None]
    blob = np.float32(blob / np.linalg.norm(blob))
    fractions = []
    for z_score in (2, 4.2, 5, 8):
        result = np.zeros_like(blob)
        restore_details(z_score * blob, result, False, 1)
        fractions.append(np.sum(result * blob) / z_score)
    assert fractions == sorted(fractions)
    assert (fractions[0], fractions[-1]) == pytest.approx((0, 1), abs=0.05)
    assert 0.01 < fractions[1] < 0.6


def test_the_bright_side_of_an_edge_is_no_lesion():
    stripes = np.float32(20 * (np.arange(400) // 10 % 2) * np.ones((2, 400, 1)))
    assert len(restore_details(with_noise(stripes, 1), stripes.copy(), False, 1)) <= 5


def test_guard_allows_for_correlated_noise():
    white = with_noise(np.zeros((160, 160, 8)), 1)
    noise = ndimage.gaussian_filter(white, (0.6, 0.6, 0))
    change = ndimage.gaussian_filter(planted("Ball, 3 voxels wide", 4, noise.shape), (0.6, 0.6, 0))
    assert kept(response(change, noise, noise="gaussian"), change) > 0.65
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
    monkeypatch.setattr(Residuals, "tail_variance", lambda *_: 1.0)
    assert 5 * alarms < len(restore_details(noise, np.zeros_like(noise), False, 1))


def test_a_vendors_filter_draws_no_scratches(real_data):
    (scan,) = read(real_data / "dicom/philips_shoulder_j2k")
    assert denoise_scan(scan, DenoiseOptions())[1].details_restored <= 12
