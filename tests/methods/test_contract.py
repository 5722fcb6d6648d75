"""What LRA-SVD, PLR and SVD2D owe a caller of `mri_lra.denoise`."""

import nibabel as nib
import numpy as np
import pytest

import mri_lra
from mri_lra.methods import Context
from mri_lra.methods.registry import find_method

pytestmark = pytest.mark.parametrize("method", ["lra-svd", "plr", "svd2d"])

KNOWN = {"noise": "gaussian", "correlation": "none"}


def disc(peak=10):
    y, x = np.mgrid[:48, :44]
    clean = peak * (np.hypot(x - 22, y - 24) < 15) * (1 + x / 100)
    return clean, clean + np.random.default_rng(0).normal(size=clean.shape)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(
    ("peak", "offset", "left"),
    [(3, 0, 0.5), (10, 20_000, 0.5), (3000, 0, 0.65)],  # noise stays on a very steep edge
)
@pytest.mark.parametrize("preset", ["default", "fast"])
def test_removes_most_noise_at_any_brightness(method, peak, offset, left, preset):
    clean, noisy = disc(peak)
    result = mri_lra.denoise(noisy + offset, sigma=1, method=method, preset=preset, **KNOWN)
    assert rms(result - offset - clean) < left


@pytest.mark.parametrize("scale", [2.0**-20, 2.0**12])
def test_scaling_the_scan_scales_the_result(method, scale):
    noisy = disc()[1]
    expected = mri_lra.denoise(noisy, sigma=1, method=method, **KNOWN)
    result = mri_lra.denoise(noisy * scale, sigma=scale, method=method, **KNOWN)
    np.testing.assert_allclose(result / scale, expected, atol=1e-4)


def test_threads_do_not_change_a_bit(method):
    noisy = np.tile(disc()[1], (1, 3))
    one, two = (mri_lra.denoise(noisy, sigma=1, method=method, threads=n, **KNOWN) for n in (1, 2))
    np.testing.assert_array_equal(one, two)


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 1, 30), (2, 3, 5), (1, 12, 11)])
def test_an_image_near_the_size_of_a_patch_comes_to_no_harm(method, shape):
    image = np.random.default_rng(0).normal(20, 1, shape).astype(np.float32)
    image.flags.writeable = False
    found = find_method(method)
    result = found.denoise(image, found.defaults(Context()), Context())
    assert result.shape == shape
    assert rms(result - 20) < 1.05 * rms(image - 20)


@pytest.mark.parametrize("contrast", [0, 1e6])
def test_has_defaults_for_any_contrast(method, contrast):
    assert find_method(method).defaults(Context(contrast=contrast)).patch in (7, 9, 11)


def test_refuses_volume_mode(method):
    with pytest.raises(mri_lra.OptionError, match=f"{method} has no volume form"):
        mri_lra.denoise(np.ones((8, 8, 8)), method=method, mode="volume")


def test_denoises_rician_slices_at_an_estimated_level(method, sample_data):
    clean, noisy = (
        nib.load(sample_data / f"head_{name}.nii.gz").get_fdata()[..., 5:7]
        for name in ("clean", "noisy")
    )
    steps = []
    result, record = mri_lra.denoise(
        noisy, method=method, full_output=True, progress=lambda *step: steps.append(step)
    )
    assert (record.method, record.mode) == (method, "slice")
    assert rms((result - clean)[clean > 0]) < 0.7 * rms((noisy - clean)[clean > 0])
    assert result[clean == 0].mean() < 0.5 * noisy[clean == 0].mean()
    assert steps == sorted(steps)
    assert len(set(steps)) > 4
