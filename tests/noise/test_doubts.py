"""The estimate keeps to its safe end, and says so when that matters."""

import json

import numpy as np
import pytest
from scipy import ndimage

from benchmarks import harm
from mri_lra import MriLraWarning, denoise, estimate_noise, read
from mri_lra.noise.model import Doubt
from mri_lra.noise.storage import load_model, save_model
from tests.noise.simulation import Scanner
from tests.notices import codes, warns


def fine_anatomy(snr=100):
    """Detail at every scale down to the voxel, as coarse voxels give, with sigma 1 and no air."""
    rng = np.random.default_rng(0)
    detail = sum(ndimage.gaussian_filter(rng.normal(size=(48, 48, 16)), w) * w**2 for w in (0.6, 2))
    clean = snr * np.exp(0.3 * detail / detail.std())
    return clean, np.hypot(clean + rng.normal(size=clean.shape), rng.normal(size=clean.shape))


UNFITTED = list(harm.recipes([harm.PHANTOM], draws=1, seed=harm.FITTED_SEEDS.stop))


@pytest.mark.filterwarnings("ignore::mri_lra.MriLraWarning")
@pytest.mark.parametrize("recipe", UNFITTED, ids=str)
def test_no_form_of_the_phantom_is_harmed(recipe):
    assert not harm.run(recipe).harmed


def test_the_sweep_sees_harm():
    trial = harm.prepare(harm.Recipe(harm.PHANTOM, "stripped", snr=20, coils=1, seed=0))
    assert harm.judge(trial, 0.96 * trial.truth).harmed
    assert harm.judge(trial, ndimage.gaussian_filter(trial.noisy, 2)).harmed
    assert not harm.judge(trial, trial.noisy).harmed


@pytest.mark.parametrize("coils", [1, 8])
def test_a_sound_scan_draws_no_doubt_and_its_interval_holds_the_truth(head, coils):
    image, sigma, _ = Scanner(4, coils).scan(head[:, :, :8])
    _, record = denoise(image, full_output=True, preset="fast")
    model = record.noise
    assert not record.warnings
    assert model.coils == pytest.approx(coils, rel=0.1)
    assert abs(model.sigma / sigma.mean() - 1) < model.level_error < 0.15


@pytest.mark.filterwarnings("ignore:.*floor is uncertain")
@pytest.mark.parametrize("sigmas", [2, 5, 8])
def test_an_added_constant_is_no_floor(head, sigmas):
    image, sigma, _ = Scanner(4).scan(head[:, :, :8])
    assert estimate_noise(image + sigmas * sigma).coils < 1.5


def test_even_dark_tissue_in_a_stripped_scan_is_no_floor():
    x, y, _ = np.indices((96, 96, 8)) - 48
    radius = np.hypot(x, y)
    clean = np.where(radius < 32, 7.0, 16.0)
    noise = np.random.default_rng(0).normal(size=(2, *clean.shape))
    assert estimate_noise(np.hypot(clean + noise[0], noise[1]) * (radius < 44)).coils == 1


def test_fine_anatomy_makes_the_level_rough_and_is_kept(tmp_path):
    clean, image = fine_anatomy()
    with warns("rough-level"):
        result, record = denoise(image, full_output=True)
    assert np.std(result - clean) < 10 ** (harm.MOST_LOSS_DB / 20) * np.std(image - clean)
    assert record.noise.level_error > 0.5
    assert "rough-level" in json.dumps(record.summary())
    save_model(record.noise, tmp_path / "model")
    loaded = load_model(tmp_path / "model")
    assert (loaded.doubts, loaded.level_error) == ((Doubt.ROUGH_LEVEL,), record.noise.level_error)


@pytest.mark.filterwarnings("ignore:The noise level is rough")
def test_a_noise_only_volume_replaces_a_rough_estimate_whole():
    _, image = fine_anatomy()
    noise = np.hypot(*np.random.default_rng(1).normal(size=(2, *image.shape)))
    assert estimate_noise(image).doubts == (Doubt.ROUGH_LEVEL,)
    model = estimate_noise(np.stack([image, noise], axis=-1))
    assert model.sigma == pytest.approx(1, rel=0.02)
    assert (model.doubts, len(model.notes)) == ((), 1)
    assert model.level_error < 0.1


def test_a_given_sigma_replaces_a_saved_estimate_whole():
    _, image = fine_anatomy()
    with pytest.warns(MriLraWarning):
        rough = estimate_noise(image)
    model = denoise(image, noise=rough, sigma=1, preset="fast", full_output=True)[1].noise
    assert (model.sigma, model.level_error, model.doubts) == (1, 0, ())
    assert codes(model.notices) == ["sigma-source", "coils-source"]
    assert codes(estimate_noise(image, noise=model, coils=2).notices) == ["sigma-source"]


def test_the_flag_settles_a_rough_level():
    assert estimate_noise(fine_anatomy()[1], sigma=1).doubts == ()


@pytest.mark.parametrize(
    ("wrong", "doubt"), [("sigma", Doubt.GIVEN_LEVEL_HIGH), ("coils", Doubt.GIVEN_FLOOR_HIGH)]
)
def test_a_harmful_value_from_the_user_is_obeyed_with_a_warning(head, wrong, doubt):
    image, sigma, _ = Scanner(6).scan(head[:, :, :8])
    value = {"sigma": 3 * float(sigma.mean()), "coils": 16}[wrong]
    with warns(doubt):
        _, record = denoise(image, full_output=True, preset="fast", **{wrong: value})
    assert getattr(record.noise, wrong) == value
    assert record.noise.doubts == (doubt,)


def test_slices_full_of_edges_do_not_spoil_the_level_of_a_phantom(real_data):
    for name in ("acr_philips_a", "acr_philips_b"):
        (scan,) = read(real_data / "phantom" / name)
        uniform_slice = estimate_noise(scan.data[:, :, 6])
        assert estimate_noise(scan).sigma == pytest.approx(uniform_slice.sigma, rel=0.05)


@pytest.mark.filterwarnings("ignore::mri_lra.MriLraWarning")
def test_without_air_a_bright_volumes_anatomy_is_no_higher_level():
    clean = fine_anatomy(snr=5)[0][..., None] * [8, 1, 1, 1, 1]
    noisy = clean + np.random.default_rng(1).normal(size=clean.shape)
    noisy[..., 4] *= 2
    scales = estimate_noise(noisy, noise="gaussian").volume_scales
    assert scales == pytest.approx((1, 1, 1, 1, 2), rel=0.1)
