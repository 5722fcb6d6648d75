import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mri_lra.core.scan import Kind
from mri_lra.denoising.run import denoise_scan
from mri_lra.errors import InputError, OptionError
from mri_lra.options import DenoiseOptions
from tests.denoising.scenes import blobs, denoised, gain_db, known_noise, rms, scan_of, with_noise
from tests.notices import codes

CLEAN = blobs()
NOISY = with_noise(CLEAN)
GAUSSIAN = {"sigma": 8.0, "noise": "gaussian"}
both_modes = pytest.mark.parametrize("mode", ["slice", "volume"])


@both_modes
def test_identical_bits_at_any_thread_count_and_on_a_rerun(mode):
    noisy = with_noise(blobs((40, 140, 26)), coils=1)
    first = denoised(noisy, mode=mode, threads=1)
    for threads in (1, 2, 5):
        assert denoised(noisy, mode=mode, threads=threads).tobytes() == first.tobytes()


@both_modes
@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("whole_numbers", [False, True])
def test_scaling_the_input_scales_the_result(mode, factor, whole_numbers):
    noisy = np.round(NOISY) if whole_numbers else NOISY
    scaled = denoised(noisy * np.float32(factor), mode=mode) / factor
    assert rms(scaled - denoised(noisy, mode=mode)) < 0.01 * 8


def test_volume_mode_gains_on_thin_slices():
    in_slices = gain_db(NOISY, denoised(NOISY, mode="slice"), CLEAN)
    assert in_slices > 8
    assert gain_db(NOISY, denoised(NOISY, mode="volume"), CLEAN) > in_slices + 1.5


@pytest.mark.parametrize(
    ("fields", "mode", "reason"),
    [
        ({}, "volume", "contiguous"),
        ({"spacing": (1, 1, 5)}, "slice", "5 mm apart"),
        ({"spacing": (1, 1, 3), "slice_thickness": 2}, "slice", "gaps"),
        ({"regular": False}, "slice", "unevenly"),
        ({"spacing": (4, 1, 1), "slice_axis": 0}, "slice", "4 mm apart"),
    ],
)
def test_auto_mode_follows_the_geometry(fields, mode, reason):
    _, record = denoise_scan(scan_of(NOISY, **fields), DenoiseOptions(sigma=0))
    assert record.mode == mode
    assert reason in record.mode_reason


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_slice_mode_never_mixes_slices(axis):
    options = {"noise": known_noise(NOISY.shape, 8), "mode": "slice", "detail_guard": False}
    changed = NOISY.copy()
    np.moveaxis(changed, axis, 0)[3] = with_noise(np.moveaxis(CLEAN, axis, 0)[3], seed=9)
    before, after = (denoised(data, slice_axis=axis, **options) for data in (NOISY, changed))
    assert np.flatnonzero(np.moveaxis(before != after, axis, 0).any(axis=(1, 2))).tolist() == [3]


def test_separate_volumes_are_never_mixed():
    series = np.stack([NOISY, with_noise(blobs(seed=5))], axis=-1)
    model = known_noise(NOISY.shape, 8)
    result = denoised(series, noise=model, volumes="separate")
    for t in range(2):
        np.testing.assert_array_equal(result[..., t], denoised(series[..., t], noise=model))


@both_modes
def test_non_finite_voxels_stay_and_do_not_spread(mode):
    holed = NOISY.copy()
    holed[10:20, 10:20, 2:5], holed[30, 30, 5], holed[0, 0, 0] = np.nan, np.inf, -np.inf
    holed[..., 9] = np.nan
    result, finite = denoised(holed, mode=mode), np.isfinite(holed)
    np.testing.assert_array_equal(result[~finite], holed[~finite])
    assert gain_db(holed[finite], result[finite], CLEAN[finite]) > 8


def test_a_huge_outlier_harms_nothing_around_it():
    spiked = NOISY.copy()
    spiked[20, 20, 5] = 3e38
    result = denoised(spiked, **GAUSSIAN)
    assert result[20, 20, 5] == spiked[20, 20, 5]
    assert np.abs(result - CLEAN)[spiked < 1e3].max() < 24


def test_masked_padded_and_zero_filled_voxels_keep_their_values():
    data = NOISY.copy()
    data[:8], data[-6:] = 0, -2000
    mask = np.ones(data.shape, bool)
    mask[:, :12] = False
    scan = scan_of(data, padding=data == -2000)
    result = denoise_scan(scan, DenoiseOptions(), mask)[0].data
    kept = (data <= 0) | ~mask
    np.testing.assert_array_equal(result[kept], data[kept])
    assert gain_db(data[~kept], result[~kept], CLEAN[~kept]) > 9


@given(
    st.lists(st.integers(1, 9), min_size=2, max_size=4),
    st.sampled_from([np.float32, np.float64]),
    st.sampled_from(["slice", "volume"]),
    st.sampled_from([None, 5.0]),
)
def test_any_small_image_keeps_its_shape_type_and_range(shape, dtype, mode, sigma):
    data = with_noise(np.full(shape, 100.0), 5).astype(dtype)
    original = data.copy()
    result = denoised(data, mode=mode, sigma=sigma)
    assert (result.shape, result.dtype) == (data.shape, data.dtype)
    assert np.abs(result - 100).max() < 30
    np.testing.assert_array_equal(data, original)


@pytest.mark.parametrize("value", [0, 7, -3])
def test_a_constant_image_is_unchanged(value):
    constant = np.full((20, 20, 5), value, np.float32)
    np.testing.assert_array_equal(denoised(constant), constant)
    np.testing.assert_allclose(denoised(constant, **GAUSSIAN), constant, rtol=1e-6)


def test_sigma_zero_returns_the_input():
    np.testing.assert_array_equal(denoised(NOISY, sigma=0), NOISY)


def test_clean_and_already_denoised_scans_come_back_nearly_unchanged():
    assert rms(denoised(CLEAN) - CLEAN) < 0.25
    once, _ = denoise_scan(scan_of(NOISY), DenoiseOptions())
    twice, record = denoise_scan(once, DenoiseOptions())
    assert rms(twice.data - once.data) < 0.15 * rms(once.data - NOISY)
    assert "already-denoised" in codes(record.notices)


def test_signed_and_complex_data_keep_their_sign():
    signed = CLEAN - 80
    noisy = with_noise(signed)
    assert gain_db(noisy, denoised(noisy), signed) > 10
    truth = signed + 1j * signed[::-1]
    noisy = noisy + 1j * with_noise(signed[::-1], seed=2)
    result, _ = denoise_scan(scan_of(noisy, kind=Kind.COMPLEX), DenoiseOptions())
    assert gain_db(noisy, result.data, truth) > 10


@pytest.mark.parametrize("noise", ["auto", "gaussian"])
def test_magnitude_output_is_never_negative(noise):
    noisy = with_noise(np.where(CLEAN > 80, 2000.0, 0), coils=1)
    assert denoised(noisy, noise=noise, sigma=8).min() >= 0


def test_progress_rises_to_the_total_and_can_cancel():
    calls = []
    denoise_scan(scan_of(NOISY), DenoiseOptions(), progress=lambda *call: calls.append(call))
    assert calls == sorted(calls)
    assert len(calls) > 3
    assert calls[-1][0] == calls[-1][1]

    def cancel(done, total):
        if done:
            raise TimeoutError

    with pytest.raises(TimeoutError):
        denoise_scan(scan_of(NOISY), DenoiseOptions(threads=2), progress=cancel)


@pytest.mark.parametrize(
    "options",
    [
        {"sigma": -1},
        {"sigma": float("nan")},
        {"mode": "3d"},
        {"threads": 0},
        {"slice_axis": 3},
        {"coils": 4, "noise": "gaussian"},
        {"set": {"patch": 2}},
        {"set": {"pach": 5}},
    ],
)
def test_wrong_options_are_refused(options):
    with pytest.raises(OptionError):
        denoised(NOISY, **options)


def test_a_phase_image_is_refused():
    with pytest.raises(InputError, match="phase"):
        denoise_scan(scan_of(NOISY, kind=Kind.PHASE, skip_reason="phase"), DenoiseOptions())
