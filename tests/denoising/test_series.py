import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mri_lra import estimate_noise
from mri_lra.denoising import volumes
from mri_lra.denoising.run import denoise_scan
from mri_lra.noise.estimation.noise_volumes import count_noise_volumes
from mri_lra.options import DenoiseOptions
from tests.denoising.scenes import (
    anatomy,
    contrasts,
    denoised,
    gain_db,
    known_noise,
    rms,
    run,
    scan_of,
    with_noise,
)

CLEAN = contrasts(10)
NOISY = with_noise(CLEAN)
MODEL = known_noise(CLEAN.shape[:3], 8)
both_modes = pytest.mark.parametrize("mode", ["slice", "volume"])


def lead_db(noisy, clean, **options):
    """How far the default is ahead of one volume at a time, where `clean` is finite."""
    auto, apart = (denoised(noisy, volumes=way, **options) for way in ("auto", "separate"))
    known = np.isfinite(clean)
    return gain_db(apart[known], auto[known], clean[known])


@both_modes
@pytest.mark.parametrize(("count", "least"), [(2, 0.7), (10, 3)])
def test_a_series_gains_from_being_joint(mode, count, least):
    assert lead_db(NOISY[..., :count], CLEAN[..., :count], mode=mode, noise=MODEL) > least


@pytest.mark.parametrize(
    "options", [{"preset": "fast"}, {"wiener": "dct"}, {"rank_rule": "permutation"}], ids=str
)
def test_every_variant_of_apcas_has_a_joint_form(options):
    assert (
        lead_db(NOISY[:, :, :2, :5], CLEAN[:, :, :2, :5], sigma=8, noise="gaussian", **options) > 1
    )


@both_modes
def test_identical_bits_at_any_thread_count(mode):
    noisy = with_noise(contrasts(7, (44, 70, 14 if mode == "volume" else 2)), coils=1)
    first, record = run(noisy, mode=mode, threads=1)
    assert record.volumes == "joint"
    for threads in (2, 5):
        assert denoised(noisy, mode=mode, threads=threads).tobytes() == first.tobytes()


@pytest.mark.parametrize(
    ("options", "choice", "reason", "warned"),
    [
        ({}, "joint", "share their anatomy", False),
        ({"volumes": "joint"}, "joint", "as requested", False),
        ({"volumes": "separate"}, "separate", "as requested", False),
        ({"method": "plr"}, "separate", "plr has no joint form", False),
        ({"method": "plr", "volumes": "joint"}, "separate", "plr has no joint form", True),
    ],
)
def test_the_record_says_what_was_chosen_and_why(options, choice, reason, warned):
    _, record = run(NOISY[:, :, :1, :4], sigma=8, noise="gaussian", **options)
    assert record.summary()["volumes"] == choice
    assert reason in record.summary()["volumes_reason"]
    assert any(reason in warning for warning in record.warnings) == warned


def test_unrelated_volumes_and_copies_are_taken_one_at_a_time():
    unrelated = with_noise(np.stack([anatomy(seed=seed) for seed in range(4)], axis=-1))
    for series, reason in ((unrelated, "too little detail"), (NOISY[..., [0, 0, 0]], "copies")):
        result, record = run(series, noise=MODEL)
        assert reason in record.volumes_reason
        np.testing.assert_array_equal(result[..., 1], denoised(series[..., 1], noise=MODEL))


@pytest.mark.parametrize("voxels", [1, 3])
def test_motion_does_no_harm(voxels):
    shifts = np.random.default_rng(0).integers(-voxels, voxels + 1, (10, 2))
    moved = np.stack([np.roll(CLEAN[..., t], s, (0, 1)) for t, s in enumerate(shifts)], axis=-1)
    assert lead_db(with_noise(moved), moved, noise=MODEL) > -0.2


@pytest.mark.parametrize("value", [0, np.nan])
@pytest.mark.parametrize("where", [np.s_[..., 4], np.s_[:, :, 3, 4], np.s_[5:25, 8:30, 1:4, ::3]])
def test_missing_voxels_stay_missing_and_harm_no_others(where, value):
    noisy, clean = NOISY.copy(), CLEAN.copy()
    noisy[where], clean[where] = value, np.nan
    np.testing.assert_array_equal(denoised(noisy, noise=MODEL)[where], noisy[where])
    assert lead_db(noisy, clean, noise=MODEL) > 2


def test_a_corrupt_volume_keeps_its_fault_to_itself():
    x, y, _ = np.indices(CLEAN.shape[:3])
    stripes = 60 * np.cos(0.9 * x + 0.5 * y)
    noisy = NOISY.copy()
    noisy[..., 4] += stripes
    error = denoised(noisy, noise=MODEL) - CLEAN
    shares = np.tensordot(stripes, error, 3) / np.square(stripes).sum()
    np.testing.assert_allclose(shares, np.eye(10)[4], atol=0.01)


def test_a_small_bolus_keeps_its_height_and_timing():
    bolus = 60 * np.exp(-((np.arange(10) - 5) ** 2) / 2)
    noisy, vessel = NOISY.copy(), np.s_[20:22, 16:18, :]
    noisy[vessel] += bolus
    found = (denoised(noisy, noise=MODEL) - CLEAN)[vessel].mean(axis=(0, 1, 2))
    assert found[5] == pytest.approx(60, rel=0.05)
    np.testing.assert_allclose(found, bolus, atol=8)  # the noise of one voxel


def test_volumes_with_their_own_levels_are_each_denoised_at_it():
    levels = np.where(np.arange(10) == 3, 24, 8)
    result, record = run(with_noise(CLEAN, levels), noise="gaussian")
    assert record.volumes == "joint"
    assert all(rms((result - CLEAN)[..., t]) < levels[t] / 3 for t in range(10))


def test_the_guard_gives_back_a_spot_with_a_course_of_its_own():
    clean = contrasts(30)
    noisy, spot = with_noise(clean), np.s_[10:13, 20:23, 2:5]
    course = np.random.default_rng(3).choice([-4, 4], 30)
    noisy[spot] += course

    def kept(result):
        return (result - clean)[spot].mean(axis=(0, 1, 2)) @ course / (course @ course)

    result, record = run(noisy, noise=MODEL)
    assert kept(result) > 0.85 > kept(denoised(noisy, noise=MODEL, detail_guard=False))
    assert np.abs(record.detail_places[:, :3] - (11, 21, 3)).max(axis=1).min() <= 1
    assert record.details_restored < 10


def test_a_long_series_is_dealt_into_sets_that_agree(monkeypatch):
    monkeypatch.setattr(volumes, "MOST_CHANNELS", 8)
    monkeypatch.setattr(volumes, "MOST_IN_SET", 8)
    clean = np.repeat(anatomy()[..., None], 22, axis=3)
    result, record = run(with_noise(clean), noise=MODEL)
    assert "in 3 sets of up to 8 volumes" in record.volumes_reason
    # Sets that each kept the noise of their own mean would differ by 8 / √7.
    assert rms(result - result.mean(axis=3, keepdims=True)) < 1.5
    assert rms(result - clean) < 8 / 7**0.5


@given(st.integers(1, 2000), st.sampled_from([1, 2]))
def test_dealing_gives_each_volume_to_one_of_the_fewest_even_sets(count, width):
    sets = volumes.partition_volumes(range(count), width)
    assert sorted(index for members in sets for index in members) == list(range(count))
    most = volumes.MOST_CHANNELS if count * width <= volumes.MOST_CHANNELS else volumes.MOST_IN_SET
    assert len(sets) == np.ceil(count * width / most)
    assert max(map(len, sets)) <= min(min(map(len, sets)) + 1, most / width)


@settings(max_examples=25)
@given(st.lists(st.integers(1, 9), min_size=4, max_size=4), st.sampled_from(["slice", "volume"]))
def test_any_small_series_can_be_joint(shape, mode):
    noisy = with_noise(np.full(shape, 100.0), 5)
    result = denoised(noisy, mode=mode, volumes="joint", sigma=5, noise="gaussian")
    assert result.shape == noisy.shape
    assert rms(result - 100) <= rms(noisy - 100) + 1


def test_mask_strength_and_progress_hold_for_a_series():
    mask, calls = np.indices(CLEAN.shape[:3])[0] < 20, []
    options = DenoiseOptions(noise=MODEL, strength=0.5)
    result, _ = denoise_scan(scan_of(NOISY), options, mask, lambda *call: calls.append(call))
    expected = np.where(mask[..., None], (NOISY + denoised(NOISY, noise=MODEL)) / 2, NOISY)
    np.testing.assert_allclose(result.data, expected, atol=1e-3)
    assert calls == sorted(calls)
    assert np.diff([done / total for done, total in calls]).max() < 0.4


def test_a_floor_that_the_result_refutes_is_doubted_in_a_series_too():
    noisy = with_noise(head(6), coils=1)
    model = known_noise(noisy.shape[:3], 8, distribution="noncentral-chi", coils=16)
    _, record = run(noisy, noise=model, volumes="joint")
    assert "given-floor-high" in record.noise.doubts


def head(count):
    """A series of an object in air."""
    x, y, _ = np.indices((48, 48, 4))
    return contrasts(count, (48, 48, 4)) * (np.hypot(x - 24, y - 24) < 17)[..., None]


@pytest.mark.parametrize("coils", [1, 4])
def test_noise_only_volumes_give_the_level_and_stay_as_they_are(coils):
    clean = head(8)
    clean[..., 6:] = 0
    noisy = with_noise(clean, coils=coils)
    result, record = run(noisy)
    assert (record.noise_volumes, record.volumes) == (2, "joint")
    assert "2 noise-only volumes" in record.noise.notes[0]
    assert (record.noise.sigma, record.noise.coils) == pytest.approx((8, coils), rel=0.06)
    np.testing.assert_array_equal(result[..., 6:], noisy[..., 6:])
    assert gain_db(noisy[..., :6], result[..., :6], clean[..., :6]) > 6


def test_noise_only_volumes_are_found_when_the_last_echo_is_faint():
    clean = head(1) * np.tile([1, 0.4, 0.1], 5)
    clean[..., -3:] = 0
    assert count_noise_volumes(scan_of(with_noise(clean, coils=1)), echoes=3) == 3
    assert count_noise_volumes(scan_of(with_noise(clean[..., :-3], coils=1)), echoes=3) == 0


@pytest.mark.parametrize("factors", [0.5 ** np.arange(8), [1, 1, 1, 0.2]], ids=["decay", "high b"])
def test_faint_last_volumes_are_not_taken_for_noise(factors):
    _, record = run(with_noise(head(len(factors)) * factors, coils=1), sigma=0)
    assert record.noise_volumes == 0


def test_a_dim_last_volume_of_another_contrast_is_not_taken_for_noise():
    first = head(1)[..., 0]
    clean = np.stack([first, (220 - first) * (first > 0), np.roll(first, 20, 0) / 10], axis=-1)
    _, record = run(with_noise(clean, np.array([8, 8, 1]), coils=1), sigma=0)
    assert record.noise_volumes == 0


def test_tissue_that_lies_near_the_floor_at_high_b_is_not_taken_for_air():
    noisy = with_noise(head(9) * np.r_[1, np.full(8, 0.08)], coils=1)
    assert estimate_noise(noisy).sigma == pytest.approx(8, rel=0.05)
