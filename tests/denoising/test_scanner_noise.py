"""Noise as scanners make it: dimmed air, emptied frequencies, and faint anatomy under it."""

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.scanner import Scanner
from mri_lra import denoise, estimate_noise
from mri_lra.denoising.texture import restore_texture
from tests.denoising.scenes import gain_db, rms
from tests.noise.simulation import HEAD, middle_slices


@pytest.mark.parametrize("dimming", [2.5, 5])
def test_dimmed_air_does_not_lower_sigma_in_tissue(dimming):
    clean = middle_slices(HEAD, 8)
    body = ndimage.binary_fill_holes(clean.max(axis=2) > 0.1 * clean.max())[..., None]
    sigma = 0.04 * clean.max()
    noise = np.random.default_rng(0).normal(0, sigma, (2, *clean.shape))
    noise *= np.where(body, 1, 1 / dimming)
    model = estimate_noise(np.hypot(clean + noise[0], noise[1]))
    in_tissue = model.sigma_map[clean > 0.3 * clean.max()] / sigma
    assert np.percentile(in_tissue, (5, 95)) == pytest.approx((1, 1), abs=0.12)


@pytest.mark.filterwarnings("ignore::mri_lra.MriLraWarning")
@pytest.mark.parametrize(
    "scanner",
    [Scanner(25, partial_fourier=0.625, window="hamming"), Scanner(25, radial="hamming")],
    ids=["partial Fourier", "radial filter"],
)
def test_frequencies_that_the_scanner_emptied_do_not_come_back_as_a_checkerboard(scanner):
    image, _, tissue = scanner.scan(middle_slices(HEAD, 6))

    def finest(volume):
        return rms(ndimage.correlate(volume, np.outer(*[[1, -2, 1]] * 2)[..., None])[tissue])

    assert finest(denoise(image, bias_correction=False)) < 0.5 * finest(image)


def flattened(contrast):
    """A disc with faint texture, its noisy image, and a result that kept a third of the texture."""
    rng = np.random.default_rng(0)
    _, y, x = np.indices((3, 128, 128)) - 64
    disc = np.hypot(y, x) < 56
    texture = ndimage.gaussian_filter(rng.normal(size=disc.shape), (0, 1.2, 1.2))
    texture *= contrast / texture.std()
    noise = rng.normal(size=disc.shape)
    kept = (texture + ndimage.gaussian_filter(noise, (0, 1.2, 1.2)) * (contrast > 0)) / 3
    clean = disc * (20 + texture)
    return clean, np.float32(clean + noise), np.float32(disc * (20 + kept))


def test_faint_broad_anatomy_is_given_back():
    clean, noisy, denoised = flattened(0.8)
    before = denoised.copy()
    restore_texture(noisy, denoised, 1)
    assert gain_db(before, denoised, clean) > 1


def test_a_flat_object_gets_no_noise_back():
    clean, noisy, denoised = flattened(0)
    restore_texture(noisy, denoised, 1)
    np.testing.assert_array_equal(denoised, clean)
