"""APCAS against a plain NumPy version, against theory, and against its paper."""

import numpy as np
import pytest
from scipy import fft, ndimage
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import mri_lra
from mri_lra.kernels.algebra import centre
from mri_lra.kernels.patches import Grouping
from mri_lra.kernels.transforms import haar_pair
from mri_lra.methods import Context, apcas
from mri_lra.methods.parallel_analysis import above_noise, above_permutations, noise_ceiling
from tests.denoising.scenes import blobs, denoised, gain_db, rms, with_noise
from tests.kernels.test_grouping import plain_filter_groups

PAPER_FORM = {"rank_rule": "permutation", "wiener": "dct"}


def plain_low_rank(noisy, _):
    size, voxels = noisy.shape
    u, s, vt = np.linalg.svd(noisy - noisy.mean(0), full_matrices=False)
    keep = s**2 > noise_ceiling(size, voxels)
    shrunk = np.sqrt(np.maximum((s**2 - size - voxels) ** 2 - 4 * size * voxels, 0)) / s
    return (u * np.sqrt(shrunk * s) * keep) @ vt + noisy.mean(0), max(
        voxels - keep.sum(), 1
    ) / voxels


def plain_pca_wiener(noisy, pilot):
    values, vectors = np.linalg.eigh(np.cov(pilot.T, bias=True))
    gains = values / (values + 0.8)
    mean, pilot_mean = (group.mean(0, dtype=float).reshape(-1, 4, 4) for group in (noisy, pilot))
    power = fft.dctn(pilot_mean, norm="ortho") ** 2
    mean = fft.idctn(fft.dctn(mean) * power / (power + 0.8 / len(noisy))).ravel()
    return (noisy - noisy.mean(0)) @ (vectors * gains) @ vectors.T + mean, 1 / (gains.sum() + 2)


def plain_dct_wiener(noisy, pilot):
    haar = np.ones((1, 1))
    while len(haar) < len(noisy):
        haar = np.vstack([np.kron(haar, [1, 1]), np.kron(np.eye(len(haar)), [1, -1])]) / np.sqrt(2)

    def blocks(transform, group):
        return transform(group.reshape(32, -1, 4, 4), axes=(1, 2, 3), norm="ortho").reshape(32, -1)

    power = (haar @ blocks(fft.dctn, pilot)) ** 2
    gains = power / (power + 1)
    return blocks(fft.idctn, haar.T @ (gains * (haar @ blocks(fft.dctn, noisy)))), 1 / np.sum(
        gains**2
    )


@pytest.mark.parametrize("depth", [1, 2])
@pytest.mark.parametrize("wiener", ["none", "pca", "dct"])
def test_matches_the_plain_version(depth, wiener):
    image = with_noise(blobs((4, 22, 26)) / 4, 1)
    sizes = {"patch": 4, "patch_depth": depth, "step": 3, "group": 32, "radius": 4}
    second = {f"wiener_{name}": value for name, value in sizes.items()}
    settings = apcas.ApcasSettings(
        **sizes, **second, radius_depth=depth - 1, wiener=wiener, wiener_noise=0.8, shortcuts=False
    )
    grouping = Grouping((depth, 4, 4), (3, 3, 3), (depth - 1, 4, 4), 32, taper=2)
    context = Context(volume=depth > 1)
    pilot = apcas.denoise(image, settings.updated({"wiener": "none"}), context)
    plain = {"none": plain_low_rank, "pca": plain_pca_wiener, "dct": plain_dct_wiener}[wiener]
    expected = plain_filter_groups(image, grouping, plain, image if wiener == "none" else pilot)
    assert rms(apcas.denoise(image, settings, context) - expected) < 0.002


@pytest.mark.parametrize(("size", "voxels"), [(96, 48), (80, 49), (32, 64)])
def test_noise_ceiling_is_the_tracy_widom_percentile(size, voxels):
    a, b = np.sqrt(size - 1.5), np.sqrt(voxels - 0.5)  # Johnstone 2001, with Ma's half-offsets
    expected = (a + b) ** 2 + 0.9793 * (a + b) * (1 / a + 1 / b) ** (1 / 3)
    assert noise_ceiling(size, voxels) == pytest.approx(expected, rel=0.025)


@pytest.mark.parametrize("rule", [above_noise, above_permutations])
@pytest.mark.parametrize("rank", [0, 1, 4])
def test_both_rules_find_a_planted_rank(rule, rank):
    rng = np.random.default_rng(rank)
    planted = rng.normal(size=(64, 96, rank)) @ rng.normal(size=(64, rank, 48))
    groups = np.float32(0.6 * planted + rng.normal(size=planted.shape))
    centre(groups)
    assert np.mean(rule(groups, 48)[2] == rank) > 0.75


@pytest.mark.parametrize("size", [1, 5, 32, 96])
def test_haar_is_orthonormal_at_any_size(size):
    haar = haar_pair(size)[0][0, :, :size]
    np.testing.assert_allclose(haar @ haar.T, np.eye(size), atol=1e-6)


@pytest.mark.parametrize("mode", ["slice", "volume"])
@pytest.mark.parametrize("sigma", [8, 20, 60])
def test_the_wiener_stage_adds_quality_on_a_head(sample_data, mode, sigma):
    clean = mri_lra.read(sample_data / "head_clean.nii.gz")[0].data[20:110, 40:150, :8]
    noisy = with_noise(clean, sigma)
    options = {"sigma": sigma, "noise": "gaussian", "mode": mode}
    one_stage = gain_db(noisy, denoised(noisy, wiener="none", **options), clean)
    assert gain_db(noisy, denoised(noisy, **options), clean) >= one_stage


@pytest.mark.parametrize("mode", ["slice", "volume"])
def test_the_shortcuts_cost_next_to_nothing_in_tissue_or_air(sample_data, mode):
    clean = mri_lra.read(sample_data / "head_clean.nii.gz")[0].data[..., :8]
    noisy = with_noise(clean, 20)
    options = {"sigma": 20, "noise": "gaussian", "mode": mode}
    quick, slow = (denoised(noisy, set={"shortcuts": on}, **options) for on in (True, False))
    tissue = clean > 0
    assert not np.array_equal(quick, slow)
    assert rms((quick - clean)[tissue]) < 1.012 * rms((slow - clean)[tissue])  # 0.1 dB
    assert rms(quick[~tissue]) < 0.1 * 20


def rician(clean):
    noise = np.random.default_rng(1).normal(size=(2, *clean.shape))
    return np.float32(np.hypot(clean + noise[0], noise[1]))


@pytest.mark.parametrize(("mode", "depth"), [("slice", 8), ("volume", 24)])
def test_the_air_beside_a_bright_curved_object_gets_no_speck(mode, depth):
    x, y, z = np.indices((96, 96, depth))
    inside = ((x - 48) / 24) ** 2 + ((y - 48) / 28) ** 2 + ((z - 12) / 30) ** 2 < 1
    noisy = rician(ndimage.gaussian_filter(300.0 * inside, 0.6))
    air = denoised(noisy, sigma=1, noise="rician", mode=mode)[
        ndimage.distance_transform_edt(~inside) > 4
    ]
    assert np.abs(air - np.median(air)).max() < 0.8


def test_the_shortcuts_draw_no_patches_in_a_real_phantoms_dark_plate(real_data):
    (scan,) = mri_lra.read(real_data / "phantom/acr_ge")
    plate = scan.data[..., 4]
    noise = mri_lra.estimate_noise(plate)
    quick, slow = (denoised(plate, noise=noise, set={"shortcuts": on}) for on in (True, False))
    patches = ndimage.uniform_filter(quick - slow, 4)[slow < 2 * noise.sigma]
    assert np.abs(patches).max() < 0.2 * noise.sigma


def test_a_faint_membrane_in_air_stays_whole():
    clean = np.zeros((96, 96, 12))
    clean[4:30, 8:-8], clean[63, 8:88] = 15, 2
    membrane = denoised(rician(clean), sigma=1, noise="rician", mode="volume")[63, 12:84]
    assert membrane.mean() > 1.8
    assert membrane.mean(axis=1).min() > 1.2


def test_no_voxel_of_an_even_volume_is_left_noisy():
    noisy = with_noise(np.full((96, 96, 32), 10.0), 1)
    result = denoised(noisy, sigma=1, noise="gaussian", mode="volume", detail_guard=False)
    assert np.abs(result - 10).max() < 0.7


@pytest.mark.parametrize("options", [{}, PAPER_FORM], ids=["default", "paper"])
@pytest.mark.parametrize(("name", "sigma", "psnr"), [("lena", 30, 31.33), ("barbara", 50, 27.54)])
def test_published_psnr(papers, real_data, name, sigma, psnr, options):
    clean = papers.read_photograph(real_data / f"classic/{name}.png")
    result = papers.denoised(clean, sigma, seed=0, **options)
    assert peak_signal_noise_ratio(clean, result, data_range=255) >= psnr - 0.15


@pytest.mark.parametrize("sigma", [10, 20, 30, 50])
def test_published_ssim(papers, real_data, sigma):
    window = {"data_range": 255, "gaussian_weights": True, "use_sample_covariance": False}
    sigmas, published = papers.PUBLISHED["apcas"]["ssim"]
    margins = []
    for name, row in published.items():
        clean = papers.read_photograph(real_data / f"classic/{name}.png")
        result = papers.denoised(clean, sigma, seed=0)
        margins.append(structural_similarity(clean, result, **window) - row[sigmas.index(sigma)])
    assert np.mean(margins) >= -0.005
