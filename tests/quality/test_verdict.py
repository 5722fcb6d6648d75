"""The verdict names real harm, clears sound results, and admits when it cannot tell."""

import warnings
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import mri_lra
from mri_lra.api.inputs import Request
from mri_lra.api.reporting import assess
from mri_lra.denoising.family import Denoised
from mri_lra.noise.model import Doubt
from mri_lra.quality.assess import assess_stack
from mri_lra.quality.fidelity.rules import CheckTable, Mark
from mri_lra.quality.snr.inputs import Repeat, SnrInputs
from tests.quality.simulation import SIGMA, acquire, as_scan, by_method, codes, disc, true_model

pytestmark = pytest.mark.filterwarnings("ignore::mri_lra.MriLraWarning")


@pytest.fixture(scope="module")
def truth(sample_data):
    """A head, in units of σ."""
    return nib.load(sample_data / "head_clean.nii.gz").get_fdata()[::2, ::2, 5:8] / 20


def judged(image, **options):
    scan = as_scan(image)
    with warnings.catch_warnings(action="ignore"):
        result, record = mri_lra.denoise(scan, full_output=True, **options)
    return assess(Denoised(scan, result, record), None, Request(options))


def warned(stack):
    """The warnings by code. A check is not met only where the verdict is that something is lost."""
    failed = any(one.mark is Mark.NOT_MET for one in CheckTable(stack.denoising).worst)
    assert failed == stack.denoising.lost_detail
    return {f.code: f.text for f in stack.findings if f.level == "warning"}


@pytest.mark.parametrize("blurred", [[3], [3, 4]])
def test_blur_in_some_weighted_volumes_is_found_and_named(truth, blurred):
    series = truth[..., None] * [1, 0.6, 0.6, 0.4, 0.4]
    noisy = acquire(np.random.default_rng(0), series)
    result = SIGMA * series
    scan = as_scan(noisy, acquisition={"bvals": [0, 995, 1005, 2000, 2000]})
    assert mri_lra.measure_snr(scan, denoised=result).stacks[0].denoising.verdict == "kept"
    result[..., blurred] = ndimage.gaussian_filter(result[..., blurred], (2, 2, 0, 0))
    (stack,) = mri_lra.measure_snr(scan, denoised=result).stacks
    assert stack.denoising.verdict == "lost"
    assert "(b = 2000)" in warned(stack)["anatomy-in-residual"]
    assert [group.label for group in stack.by_group] == ["b = 0", "b = 1000", "b = 2000"]
    snr = np.array([group.snr for group in stack.by_group])
    assert snr / snr[0] == pytest.approx([1, 0.6, 0.4], abs=0.02)


def test_one_spoilt_volume_of_a_long_series_is_found(truth):
    series = np.repeat(truth[..., :1, None], 30, axis=3)
    result = SIGMA * series
    result[..., 17] = ndimage.gaussian_filter(result[..., 17], 2)
    noisy = acquire(np.random.default_rng(0), series)
    (stack,) = mri_lra.measure_snr(noisy, denoised=result).stacks
    assert "volume 17" in warned(stack)["anatomy-in-residual"]
    assert "All 30 volumes were screened" in stack.denoising.sampled


def test_a_false_floor_is_named_with_the_darkening_that_it_caused(truth):
    stripped = acquire(np.random.default_rng(0), 0.5 * truth) * (truth > 8)
    stack = judged(stripped, coils=16)
    assert stack.denoising.verdict != "kept"
    assert any("darkened" in text for text in warned(stack).values())
    assert "coils=" in warned(stack)[Doubt.GIVEN_FLOOR_HIGH]
    darkest = stack.denoising.checked[0].tissues[0]
    assert darkest.floor_percent == pytest.approx(darkest.shift_percent, abs=3)
    assert darkest.floor_percent < -15


def test_a_true_floor_is_cleared_by_the_air(truth):
    stack = judged(acquire(np.random.default_rng(0), 0.5 * truth, coils=8), coils=8)
    assert stack.denoising.verdict == "kept"
    assert stack.denoising.checked[0].tissues[0].floor_percent < -4


@pytest.mark.parametrize("strength", [1, 0.5])
def test_too_high_a_level_is_found_at_any_strength(truth, strength):
    noisy = acquire(np.random.default_rng(0), truth)
    assert judged(noisy, strength=strength).denoising.verdict == "kept"
    assert "anatomy-in-residual" in warned(judged(noisy, sigma=3 * SIGMA, strength=strength))


def test_without_air_or_a_repeat_it_cannot_tell():
    first, second = np.random.default_rng(0).normal(300, SIGMA, (2, 64, 64, 2))
    flat = np.full(first.shape, 300.0)
    assert mri_lra.measure_snr(first, denoised=flat).stacks[0].denoising.verdict == "cannot-tell"
    confirmed = mri_lra.measure_snr(first, repeat=second, denoised=flat)
    assert confirmed.stacks[0].denoising.verdict == "kept"


def test_a_second_reconstruction_convicts_nothing(truth):
    rng = np.random.default_rng(0)
    noisy = acquire(rng, truth)
    copy = noisy + rng.normal(0, 0.1 * SIGMA, noisy.shape)
    result = mri_lra.measure_snr(noisy, repeat=copy, denoised=SIGMA * truth)
    assert "repeat-not-independent" in codes(result, "warning")
    assert result.stacks[0].denoising.verdict == "kept"
    assert result.headline.method == "noise-map"


def test_a_doubted_model_widens_the_interval_and_is_a_finding():
    rng, shape = np.random.default_rng(0), disc().shape
    first, second = (acquire(rng, disc() * 20.0) for _ in range(2))
    sure = SnrInputs(scan=as_scan(first), model=true_model(shape), repeat=Repeat(second[..., None]))
    doubted = replace(
        sure.model,
        sigma=SIGMA / 1.5,
        sigma_map=sure.model.sigma_map / 1.5,
        level_error=0.8,
        doubts=(Doubt.ROUGH_LEVEL,),
    )
    calm, uneasy = (
        mri_lra.SnrResult(stacks=(assess_stack(replace(sure, model=model)),))
        for model in (sure.model, doubted)
    )
    assert not codes(calm, "warning")
    assert codes(uneasy, "warning") == {"rough-level", "map-disagrees"}
    narrow, wide = (by_method(result)["noise-map"] for result in (calm, uneasy))
    assert narrow.ci_high / narrow.snr == pytest.approx(1.1, abs=0.01)
    assert wide.ci_low < 20 < wide.snr


def test_intensity_normalisation_is_not_called_parallel_imaging():
    image = acquire(np.random.default_rng(0), disc() * 20.0)
    result = mri_lra.measure_snr(as_scan(image, acquisition={"ImageType": ["M", "NORM"]}))
    assert codes(result, "warning") == {"intensity-normalisation"}


def test_blurring_the_weighted_volumes_of_a_real_series(real_data):
    (scan,) = mri_lra.read(real_data / "series/dwi_philips_12.nii.gz")
    weighted, result = np.array(scan.acquisition["bvals"]) > 50, scan.data.copy()
    result[..., weighted] = ndimage.gaussian_filter(result[..., weighted], (1, 1, 0, 0))
    (stack,) = mri_lra.measure_snr(scan, denoised=result).stacks
    assert "b = 1000" in warned(stack)["anatomy-in-residual"]


def test_an_unchanged_stack_is_paired_with_itself_among_its_like(tmp_path):
    for folder in ("in", "out"):
        (tmp_path / folder).mkdir()
        for level in (20, 30):
            image = acquire(np.random.default_rng(level), disc(64) * float(level))
            nib.save(nib.Nifti1Image(image, np.eye(4)), tmp_path / folder / f"{level}.nii")
    result = mri_lra.measure_snr(tmp_path / "in", denoised=tmp_path / "out")
    assert [stack.denoising.verdict for stack in result.stacks] == ["unchanged"] * 2
