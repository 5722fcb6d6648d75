"""``--like`` gives every frame its own pixels back, or refuses."""

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import mri_lra
from mri_lra import InputError, Scan
from mri_lra.io.dicom.alignment import aligned
from tests.io import builders as make
from tests.notices import warns

SHAPE = (32, 32, 4)


def texture(seed):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=SHAPE), 2)
    return field / field.std()


def series(levels, change=40):
    """A head in air whose volumes differ by `change`: the truth, and its noisy magnitude."""
    x, y, _ = np.indices(SHAPE)
    head = np.hypot(x - 15, y - 17) < 13
    volumes = [
        level * (1 + 0.15 * texture(0)) + change * texture(n) for n, level in enumerate(levels, 1)
    ]
    truth = np.stack(volumes, axis=3).clip(0) * head[..., None]
    real, imaginary = np.random.default_rng(9).normal(0, 20, (2, *truth.shape))
    return truth, np.rint(np.hypot(truth + real, imaginary))


TRUTH, NOISY = series([1000, 400, 400, 400])


def put_back(values, tmp_path, b_values=None, **elements):
    datasets = make.classic(NOISY.astype(np.int16), **elements)
    if b_values:
        for number, dataset in enumerate(datasets):
            dataset.DiffusionBValue = 1000.0 * (number >= SHAPE[2])
            dataset.DiffusionGradientOrientation = [*np.eye(4, 3, -1)[number // SHAPE[2]]]
        (tmp_path / "a.bval").write_text(b_values)
    like = make.save(datasets, tmp_path / "dicom")
    nib.save(nib.Nifti1Image(values, make.RAS), tmp_path / "a.nii")
    mri_lra.denoise_file(tmp_path / "a.nii", tmp_path / "out", like=like, sigma=0)
    return mri_lra.read(tmp_path / "out")[0].data


@pytest.mark.parametrize("values", [NOISY, np.rint(TRUTH)], ids=["converted", "denoised"])
@pytest.mark.parametrize("b_values", [None, "1000 1000 1000 0"])
def test_volumes_in_another_order_go_back_to_their_own_frames(values, b_values, tmp_path):
    with warns("like-reordered"):
        result = put_back(values[..., [2, 1, 3, 0]], tmp_path, b_values)
    np.testing.assert_array_equal(result, values)


@pytest.mark.parametrize("b_values", ["1000 0 1000 1000", "0 2000 2000 2000"])
def test_a_bval_that_contradicts_the_series_is_refused(b_values, tmp_path):
    with pytest.raises(InputError, match="bval"):
        put_back(NOISY, tmp_path, b_values)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "turn", [lambda v: v[::-1], lambda v: v[:, ::-1, ::-1], lambda v: np.rot90(v)]
)
def test_pixels_mirrored_against_their_header_are_put_back(turn, tmp_path):
    with warns("like-mirrored"):
        np.testing.assert_array_equal(put_back(turn(np.rint(TRUTH)), tmp_path), np.rint(TRUTH))


def test_the_sidecars_series_number_picks_among_repeats(tmp_path):
    for number in (5, 6):
        datasets = make.classic(NOISY.astype(np.int16) + number, series=number)
        make.save(datasets, tmp_path / "dicom", prefix=f"S{number}")
    (tmp_path / "a.json").write_text('{"SeriesNumber": 6}')
    source = make.nifti(NOISY + 6, tmp_path / "a.nii")
    mri_lra.denoise_file(source, tmp_path / "out", like=tmp_path / "dicom", sigma=0)
    assert {path.name[:2] for path in (tmp_path / "out").iterdir()} == {"S6"}


def test_the_pixels_tell_which_stack_of_a_series_it_is(tmp_path):
    for echo in (1, 2):
        datasets = make.classic(
            NOISY[..., echo].astype(np.int16), EchoTime=10 * echo, EchoNumbers=echo
        )
        make.save(datasets, like := tmp_path / "dicom", prefix=f"E{echo}")
    source = make.nifti(np.rint(TRUTH[..., 2]), tmp_path / "a.nii")
    (record,) = mri_lra.denoise_file(source, tmp_path / "out", like=like, sigma=0)
    assert record.name.endswith("e2")
    with pytest.raises(InputError, match=r"pixels are those of .*e2"):
        mri_lra.denoise_file(source, tmp_path / "wrong", like=like, series="*e1", sigma=0)


def test_one_mirrored_volume_is_refused(tmp_path):
    values = NOISY.copy()
    values[..., 2] = NOISY[:, ::-1, :, 2]
    with pytest.raises(InputError, match=r"mirrored.*volume 2"):
        put_back(values, tmp_path)


@pytest.mark.parametrize("factor", [1 / 5.88, 1.1, np.array([1, 1, 1.2, 1])])
def test_a_converters_own_scale_is_undone(factor, tmp_path):
    with warns("like-rescaled"):
        np.testing.assert_array_equal(put_back(NOISY * factor, tmp_path), NOISY)


def test_denoised_stored_values_get_the_series_rescale(tmp_path):
    with warns("like-rescaled"):
        result = put_back(np.rint(TRUTH), tmp_path, RescaleSlope=2.5)
    np.testing.assert_array_equal(result, np.rint(TRUTH) * 2.5)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (TRUTH / 5.88, "another scale"),
        (TRUTH * 1.15, "another scale"),
        (np.random.default_rng(0).uniform(1, 900, TRUTH.shape), "do not resemble"),
    ],
)
def test_what_the_pixels_cannot_settle_is_refused(values, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        put_back(values, tmp_path)


def check(values, source):
    return aligned(values, Scan(values, make.RAS), Scan(source, make.RAS))


@settings(max_examples=10, deadline=None)
@given(st.permutations(range(12)))
def test_time_points_that_differ_only_in_their_noise_are_told_apart(order):
    truth, noisy = series([800] * 12, change=0)
    denoised = truth + 0.3 * (noisy - truth)
    np.testing.assert_array_equal(check(denoised[..., order], noisy)[0], denoised)


@pytest.mark.parametrize("levels", [[800] * 12, [1000, 300, 60, 40, 0], [60]])
@pytest.mark.parametrize(
    "process",
    [
        lambda truth, noisy: truth,
        lambda truth, noisy: ndimage.gaussian_filter(noisy, (0.7, 0.7, 0, 0)),
        lambda truth, noisy: np.where(np.indices(noisy.shape)[0] < 12, noisy, np.nan),
    ],
    ids=["denoised", "smoothed", "masked"],
)
def test_ordinary_processing_passes_unchanged(levels, process):
    truth, noisy = series(levels, change=0)
    result, notes = check(values := process(truth, noisy), noisy)
    np.testing.assert_array_equal(result, values)
    assert not notes
