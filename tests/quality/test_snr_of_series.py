"""SNR where volumes or stacks belong together: runs, echoes, and a denoised scan's report."""

import nibabel as nib
import numpy as np
import pytest

import mri_lra
from mri_lra.cohort import run_batch
from tests.cohort.scans import echoes, nifti
from tests.quality.simulation import acquire, as_scan, by_method, codes, disc

pytestmark = pytest.mark.filterwarnings("ignore::mri_lra.MriLraWarning")
DISC = disc(64, 3)


def run(levels, seed=0):
    return acquire(np.random.default_rng(seed), DISC[..., None] * np.asarray(levels, float))


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("change", [0.01, 0.04])
def test_equally_bright_echoes_are_not_subtracted(count, change):
    x, y, _ = np.indices(DISC.shape)
    tissue = np.sin(x / 3) * np.sin(y / 4)
    snr = np.stack([300 * DISC * (1 + echo * change * tissue) for echo in range(count)], axis=3)
    result = mri_lra.measure_snr(acquire(np.random.default_rng(0), snr))
    assert result.headline.method == "noise-map"
    assert "mixed-contrast" in codes(result)


@pytest.mark.parametrize("correlated", [False, True])
def test_two_repeats_in_one_file_still_are(correlated):
    series = acquire(np.random.default_rng(0), DISC[..., None] * np.full(2, 50.0), 1, correlated)
    assert mri_lra.measure_snr(series).headline.method == "subtraction"


def test_echo_times_in_the_header_tell_volumes_apart():
    scan = as_scan(run([50, 50]), acquisition={"EchoTime": [0.002, 0.004]})
    assert mri_lra.measure_snr(scan).headline.method == "noise-map"


def test_a_run_is_measured_whole_once_it_is_steady():
    series = run([115, 102, *[100] * 38])
    series[..., :2] += (
        np.random.default_rng(1).normal(0, 30, series[..., :2].shape) * DISC[..., None]
    )
    series[..., 20] += np.random.default_rng(2).normal(0, 90, DISC.shape) * DISC
    result = mri_lra.measure_snr(series)
    headline = result.headline
    assert (headline.method, headline.volumes) == ("subtraction", tuple(range(2, 40)))
    assert headline.noise_samples == 18 * headline.voxels
    assert headline.snr == pytest.approx(100, rel=0.01)
    assert headline.ci_high - headline.ci_low < 2
    assert codes(result) & {"not-steady", "mixed-contrast"} == {"not-steady"}
    assert not result.stacks[0].by_group


def test_the_interval_shows_noise_that_varies_through_a_run():
    sds = np.linspace(9, 11, 40)
    noise = np.random.default_rng(0).normal(0, sds, (*DISC.shape, 40))
    headline = mri_lra.measure_snr(np.abs(1000 * DISC[..., None] + noise)).headline
    assert 80 < headline.ci_low < 1000 / sds[-1]
    assert 1000 / sds[0] < headline.ci_high + 1 < 120


def test_the_tsnr_map_is_each_voxels_mean_over_its_sd(tmp_path):
    series = run([60, *[50] * 20])
    series[:4] = 0
    mri_lra.measure_snr(as_scan(series), tsnr_map=tmp_path / "t.nii")
    found, steady = nib.load(tmp_path / "t.nii").get_fdata(), series[4:, ..., 1:].astype(float)
    np.testing.assert_allclose(found[4:], steady.mean(3) / steady.std(3, ddof=1), rtol=1e-5)
    assert not found[:4].any()


def test_one_volume_has_no_tsnr_map_and_nothing_is_written(tmp_path):
    with pytest.raises(mri_lra.InputError, match="3 volumes"):
        mri_lra.measure_snr(as_scan(run([50])), tsnr_map=tmp_path / "t.nii", csv=tmp_path / "a.csv")
    assert not list(tmp_path.iterdir())


def test_a_typed_sigma_is_not_shown_as_a_measured_snr(tmp_path):
    measured = mri_lra.measure_snr(nifti(tmp_path / "in/a.nii")).headline
    (row,) = run_batch(tmp_path / "in", tmp_path / "out", sigma=2, reports=False).scans
    assert (row.snr, row.ci_low) == pytest.approx((measured.snr, measured.ci_low))


def test_echoes_share_their_rois_and_have_one_snr_in_both_reports(tmp_path):
    echoes(tmp_path / "in")
    stacks = mri_lra.measure_snr(tmp_path / "in").stacks
    rows = run_batch(tmp_path / "in", tmp_path / "out", reports=False).scans
    assert len(stacks) == 2
    assert [row.snr for row in rows] == pytest.approx([stack.headline.snr for stack in stacks])
    first, second = ([(roi.name, roi.voxels) for roi in stack.rois] for stack in stacks)
    assert first == second


def test_a_doubt_about_the_air_stays_beside_the_air_methods(recwarn):
    result = mri_lra.measure_snr(acquire(np.random.default_rng(0), 20.0 * disc(), coils=8))
    (doubt,) = (one for one in result.stacks[0].findings if one.code == "air-distribution")
    assert (doubt.about, doubt.beside[0], doubt.notice.remedy) == ("snr", "air-sd", "")
    assert "air-distribution" in by_method(result)["air-sd"].warnings
    assert not result.stacks[0].warnings
    assert not recwarn
