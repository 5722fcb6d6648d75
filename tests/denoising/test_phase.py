import numpy as np
import pytest
from scipy import ndimage

from mri_lra.errors import InputError
from tests.denoising.scenes import blobs, contrasts, gain_db, known_noise, rms, run, with_noise
from tests.notices import codes

SHAPE = (40, 36, 3)
MODEL = known_noise(SHAPE, 8, distribution="rician")
# Half of it lies near the noise floor.
CLEAN = contrasts(5, SHAPE) * np.where(blobs(SHAPE, 3) > 80, 0.6, 0.06)[..., None]


def acquired(clean, extra_phase=0):
    """Complex voxels, with a smooth phase of its own in each slice of each volume."""
    field = np.random.default_rng(2).normal(size=clean.shape)
    field = ndimage.gaussian_filter(field, (10, 10, 0, 0), mode="wrap")
    truth = clean * np.exp(1j * (field / field.std() + 2 + extra_phase))
    return with_noise(truth.real) + 1j * with_noise(truth.imag, seed=5), truth


VOXELS, TRUTH = acquired(CLEAN)
MAGNITUDE, ANGLES = np.abs(VOXELS), np.angle(VOXELS)


@pytest.fixture(scope="module")
def in_radians():
    return run(MAGNITUDE, ANGLES, noise=MODEL)


def test_the_phase_improves_on_the_magnitude_alone(in_radians):
    result, record = in_radians
    assert (record.phase_used, record.volumes) == (True, "joint")
    assert gain_db(run(MAGNITUDE, noise=MODEL)[0], result, CLEAN) > 0.3
    assert abs(np.mean((result - CLEAN)[CLEAN < 10])) < 1
    assert result.min() >= 0


@pytest.mark.parametrize(
    "stored",
    [
        np.round(1000 * ANGLES),
        np.degrees(ANGLES),
        np.round(ANGLES / np.pi * 4096).astype(np.int16),
        np.floor((ANGLES / np.pi + 1) * 2048).astype(np.uint16),
        ANGLES % (2 * np.pi),
        -0.0037 * ANGLES + 5,
    ],
    ids=["milliradians", "degrees", "signed", "12 bits", "from zero", "arbitrary"],
)
def test_any_scaling_of_the_phase_gives_the_same_result(stored, in_radians):
    result, record = run(MAGNITUDE, stored, noise=MODEL)
    assert record.phase_used
    assert rms(result - in_radians[0]) < 0.4


@pytest.mark.parametrize("slope", [0.3, 0.8, 1.5])
@pytest.mark.parametrize("snr", [2, 5])
def test_a_steep_phase_neither_costs_nor_darkens(slope, snr):
    clean = contrasts(3, SHAPE) * 8 * snr / 100
    x, y = np.indices(clean.shape)[:2]
    voxels, _ = acquired(clean, slope * (0.8 * x + 0.6 * y))
    result, record = run(np.abs(voxels), np.angle(voxels), noise=MODEL)
    assert record.phase_used
    assert gain_db(run(np.abs(voxels), noise=MODEL)[0], result, clean) > -0.3
    assert result.mean() == pytest.approx(clean.mean(), rel=0.02)


def test_the_air_around_a_bright_object_does_not_refute_its_phase():
    x, y, _ = np.indices((96, 96, 3)) - 48
    voxels, _ = acquired(100.0 * (np.hypot(x, y) < 30)[..., None] * [1, 0.8])
    model = known_noise(x.shape, 8, distribution="rician")
    assert run(np.abs(voxels), np.angle(voxels), noise=model)[1].phase_used


def test_sharp_phase_punches_no_hole():
    clean, vein = contrasts(5, SHAPE), np.s_[20, :]
    extra = np.zeros(clean.shape)
    extra[vein] = 2.5
    voxels, _ = acquired(clean, extra)
    result, record = run(np.abs(voxels), np.angle(voxels), noise=MODEL)
    assert record.phase_used
    assert result[vein].mean() == pytest.approx(clean[vein].mean(), rel=0.03)


@pytest.mark.parametrize(
    "phase",
    [
        np.zeros(CLEAN.shape),
        np.full(CLEAN.shape, np.nan),
        np.random.default_rng(0).uniform(-np.pi, np.pi, CLEAN.shape),
        MAGNITUDE,
        VOXELS.real,
        np.angle(acquired(CLEAN[::-1])[0][::-1]),
        np.where(np.arange(5) == 3, np.nan, ANGLES),
        np.where(CLEAN > 10, ANGLES, np.nan),
        ANGLES * (CLEAN > 10),
        ANGLES * (MAGNITUDE > 10) + 2048,
    ],
    ids=[
        *("constant", "NaN", "random", "magnitude", "real part", "other scan", "gap"),
        *("masked with NaN", "masked with 0", "thresholded"),
    ],
)
def test_a_phase_that_does_not_belong_is_left_out_with_a_warning(phase):
    result, record = run(MAGNITUDE, phase, noise=MODEL)
    assert not record.phase_used
    assert "phase-not-used" in codes(record.notices)
    np.testing.assert_array_equal(result, run(MAGNITUDE, noise=MODEL)[0])


def test_a_rough_phase_under_a_strong_signal_is_left_out_and_said_to_add_little():
    clean = 12 * contrasts(2, SHAPE)
    voxels, _ = acquired(clean, np.random.default_rng(0).normal(0, 0.05, clean.shape))
    _, record = run(np.abs(voxels), np.angle(voxels), noise=MODEL)
    assert not record.phase_used
    assert any("adds little" in warning for warning in record.warnings)


def test_a_real_part_is_no_phase_at_any_snr():
    voxels, _ = acquired(3 * contrasts(2, SHAPE))
    assert not run(np.abs(voxels), voxels.real, noise=MODEL)[1].phase_used


def test_smooth_echoes_still_go_joint_with_their_phase():
    clean = blobs(SHAPE)[..., None] * [0.5, 0.4, 0.3]
    voxels, _ = acquired(clean)
    assert run(np.abs(voxels), np.angle(voxels), noise=MODEL)[1].volumes == "joint"


def test_without_bias_correction_the_floor_stays():
    result, _ = run(MAGNITUDE, ANGLES, noise=MODEL, bias_correction=False)
    dark = CLEAN < 10
    assert result[dark].mean() == pytest.approx(MAGNITUDE[dark].mean(), rel=0.05)


def test_a_complex_series_keeps_its_phase_and_gains_from_being_joint():
    joint, apart = (run(VOXELS, sigma=8, volumes=way)[0] for way in ("auto", "separate"))
    assert gain_db(apart, joint, TRUTH) > 0.5


@pytest.mark.parametrize(
    ("voxels", "phase", "cause"),
    [
        (MAGNITUDE, ANGLES[..., :2], "shape"),
        (MAGNITUDE, VOXELS, "complex"),
        (VOXELS, ANGLES, "already"),
    ],
)
def test_a_phase_that_cannot_fit_is_refused(voxels, phase, cause):
    with pytest.raises(InputError, match=cause):
        run(voxels, phase)
