"""The advice on results whose error is known, and where it is told."""

import json

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import mri_lra
from mri_lra.cohort import run_batch
from tests.cohort.scans import cli
from tests.quality.simulation import SIGMA, acquire, codes

pytestmark = pytest.mark.filterwarnings("ignore::mri_lra.MriLraWarning")


@pytest.fixture(scope="module")
def truth(sample_data):
    """A head, in units of σ."""
    return nib.load(sample_data / "head_clean.nii.gz").get_fdata()[::2, ::2, 5:8] / 20


def scanned(snr, coils=1):
    return acquire(np.random.default_rng(0), snr, coils)


def checked(image, **options):
    return mri_lra.denoise(image, check=True, full_output=True, **options)


def gain_db(snr, noisy, result):
    errors = [np.mean((one - SIGMA * snr)[snr > 1] ** 2) for one in (noisy, result)]
    return 10 * np.log10(errors[0] / errors[1])


def test_masked_air_is_no_reason_to_withhold_use(truth):
    _, record = checked(scanned(truth) * ndimage.binary_fill_holes(truth > 1, np.ones((3, 3, 1))))
    assert (record.verdict, record.advice) == ("cannot-tell", "use")


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(("scale", "wrong"), [(1, {"sigma": 6 * SIGMA}), (0.3, {"coils": 16})])
def test_a_result_that_is_worse_is_not_to_be_used(truth, masked, scale, wrong):
    snr = truth * scale
    noisy = scanned(snr) * (truth > 1 if masked else 1)
    result, record = checked(noisy, **wrong)
    assert gain_db(snr, noisy, result) < -1
    assert record.advice in ("inspect", "discard")
    assert mri_lra.measure_snr(noisy, denoised=result).stacks[0].denoising.advice != "use"


def test_heavy_blur_is_to_be_discarded(truth):
    noisy = scanned(truth)
    result = mri_lra.measure_snr(noisy, denoised=ndimage.gaussian_filter(noisy, (2, 2, 0)))
    assert result.summary()["stacks"][0]["advice"] == "discard"


def test_an_offset_does_not_vouch_for_a_given_floor(truth):
    noisy = scanned(0.15 * truth, coils=4) + 5 * SIGMA
    _, record = checked(noisy, coils=32)
    assert record.advice != "use"


def test_a_large_removal_of_the_floor_names_the_option_that_keeps_it(truth):
    noisy = scanned(0.3 * truth, coils=8)
    found = mri_lra.measure_snr(noisy, denoised=mri_lra.denoise(noisy)).stacks[0]
    (floor,) = (finding for finding in found.findings if finding.code == "floor-removed")
    assert (found.denoising.advice, floor.about) == ("use", "denoising")
    assert "bias_correction=False" in floor.text


def test_removing_almost_nothing_is_said(truth):
    noisy = scanned(truth)
    result = mri_lra.measure_snr(noisy, denoised=mri_lra.denoise(noisy, strength=0.1))
    assert "little-removed" in codes(result)
    assert result.stacks[0].denoising.advice_reason.startswith("Almost nothing")


def test_the_command_advises_first_and_keeps_its_exit_status(truth, tmp_path):
    mri_lra.write(scanned(truth), scan := tmp_path / "in/a.nii")
    words = ("denoise", scan, "-o", tmp_path / "b.nii", "--force")
    assert json.loads(cli(*words, "--json").stdout)["stacks"][0]["advice"] is None
    assert cli(*words, "--check").stdout.splitlines()[1].split() == ["advice", "use"]
    run = cli(*words, "--check", "--coils", "64", "--json")
    (stack,) = json.loads(run.stdout)["stacks"]
    assert (run.exit_code, stack["verdict"], stack["advice"]) == (0, "lost", "discard")
    assert not list(tmp_path.glob("*.html"))


def test_a_cohort_keeps_the_advice_when_it_resumes(truth, tmp_path):
    mri_lra.write(scanned(truth), tmp_path / "in/a.nii")
    for reused in (False, True):
        result = run_batch(tmp_path / "in", tmp_path / "out", coils=64, reports=False)
        (row,) = result.scans
        assert (row.advice, row.reused) == ("discard", reused)
    assert row.advice_action in result.page.read_text(encoding="utf-8")


def test_a_result_that_is_noisier_is_not_to_be_used(truth):
    noisy = scanned(truth)
    rougher = noisy + np.random.default_rng(1).normal(0, 0.6 * SIGMA, noisy.shape)
    result = mri_lra.measure_snr(noisy, denoised=rougher)
    assert "noise-added" in codes(result, "warning")
    assert result.stacks[0].denoising.advice == "inspect"


@pytest.mark.parametrize("spoilt", [0, np.nan])
@pytest.mark.parametrize("index", [28, 29, 30])
def test_one_ruined_slice_among_many_is_found(truth, index, spoilt):
    snr = np.repeat(truth[::2, ::2], 20, axis=2)
    result = SIGMA * snr
    result[:, :, index] = spoilt
    found = mri_lra.measure_snr(scanned(snr), denoised=result).stacks[0].denoising
    assert (found.advice != "use", found.look_at[2]) == (True, index)


def test_the_remedy_for_a_wrong_setting_is_to_drop_it(truth):
    _, record = checked(scanned(truth), sigma=4 * SIGMA)
    assert "without sigma=" in record.advice_action
