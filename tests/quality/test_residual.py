import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, special

from mri_lra import denoise, measure_snr
from tests.quality.simulation import SIGMA, acquire, box, by_method, codes, disc

pytestmark = pytest.mark.filterwarnings("ignore::mri_lra.MriLraWarning")


@pytest.fixture(scope="module")
def head(sample_data):
    names = ("clean", "noisy", "repeat")
    return {n: nib.load(sample_data / f"head_{n}.nii.gz").get_fdata()[:, :, 4:8] for n in names}


@pytest.mark.parametrize("width", [0.5, 1, 3, (0, 0, 1.5)])
def test_blur_is_flagged_although_its_apparent_snr_is_higher(head, width):
    result = measure_snr(head["noisy"], denoised=ndimage.gaussian_filter(head["noisy"], width))
    found, air = result.stacks[0].denoising, by_method(result)["air-sd"]
    assert found.lost_detail
    assert "anatomy-in-residual" in codes(result, "warning")
    assert found.rois[0].apparent_snr_after > 1.2 * found.rois[0].apparent_snr_before
    assert air.apparent_snr > 1.2 * air.snr


def test_the_default_denoiser_is_not_flagged_and_its_error_is_estimated(head):
    result = denoise(head["noisy"])
    measured = measure_snr(head["noisy"], repeat=head["repeat"], denoised=result)
    found, tissue = measured.stacks[0].denoising, head["clean"] > 150
    assert not found.lost_detail
    assert not codes(measured, "warning")
    assert found.error_before == pytest.approx(20, rel=0.03)
    true_error = np.sqrt(np.mean((result - head["clean"])[tissue] ** 2))
    assert found.error_after == pytest.approx(true_error, rel=0.1)


def test_removing_the_noise_floor_is_no_loss_of_detail():
    truth = disc(slices=3) * 12.0 - box((128, 128, 3), (40, 70), (40, 70)) * 7
    result = measure_snr(acquire(np.random.default_rng(0), truth, coils=8), denoised=truth * SIGMA)
    found = result.stacks[0].denoising
    assert found.floor_removed
    assert not found.lost_detail
    assert found.residual_sd_over_sigma == pytest.approx(1, abs=0.1)
    assert found.rois[0].shift_percent < -4
    assert abs(found.rois[0].unexplained_shift_percent) < 1


def test_edge_width_matches_a_gaussian_edge():
    distance = 40 - np.hypot(*(np.mgrid[:128, :128] - 63.5))
    sharp, soft = (special.ndtr(distance / width) * 200 + 100 for width in (1.2, 2))
    noisy = sharp + np.random.default_rng(0).normal(0, 1, sharp.shape)
    found = measure_snr(noisy, denoised=soft, spacing=(0.5, 0.5)).stacks[0].denoising
    # Height over slope is the SD times sqrt(2 pi); interpolation adds a little.
    widths = [found.edge_width_before, found.edge_width_after]
    assert widths == pytest.approx(0.5 * np.sqrt(2 * np.pi) * np.array([1.2, 2]), rel=0.12)


def test_a_shifted_mean_and_an_unchanged_scan_are_named(head):
    assert "mean-shift" in codes(measure_snr(head["noisy"], denoised=0.95 * head["clean"]))
    assert "unchanged" in codes(measure_snr(head["noisy"], denoised=head["noisy"]))
