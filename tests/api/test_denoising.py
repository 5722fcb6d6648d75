import copy

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

import mri_lra
from mri_lra import InputError, OptionError
from tests.io import builders as make
from tests.notices import warns

VOXELS = make.noisy()


def denoise(image, **options):
    return mri_lra.denoise(image, **make.KNOWN_NOISE | options)


@pytest.fixture(scope="module")
def expected():
    return denoise(VOXELS, spacing=make.SPACING)


@pytest.mark.parametrize(
    ("given", "returned"),
    [
        ("i2", "f4"),
        (">u2", "f4"),
        ("i8", "f4"),
        ("f2", "f4"),
        ("f4", "f4"),
        ("f8", "f8"),
        ("c8", "c8"),
    ],
)
def test_arrays_come_back_as_floats_on_their_scale(given, returned):
    array = VOXELS.astype(given)
    array.flags.writeable = False
    result = denoise(array)
    assert result.dtype == returned and not np.shares_memory(result, array)
    assert np.std(result.real - make.clean()) < make.SIGMA / 2


@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (3, 4, 2), (9, 9, 1, 2)])
@pytest.mark.filterwarnings("ignore:.*No noise was found")
def test_tiny_and_constant_images(shape):
    np.testing.assert_allclose(
        mri_lra.denoise(np.full(shape, 7.0)), np.full(shape, 7.0), strict=True
    )


def test_masked_voxels_of_a_masked_array_are_kept():
    array = np.ma.masked_greater(VOXELS, 420)
    result = denoise(array)
    np.testing.assert_array_equal(result.mask, array.mask)
    np.testing.assert_array_equal(result.data[array.mask], VOXELS[array.mask])


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image, nib.MGHImage])
def test_nibabel_in_and_out(kind, expected, tmp_path):
    image = kind(VOXELS.copy(), make.RAS)
    header = image.header.binaryblock
    result = denoise(image)
    assert type(result) is kind and image.header.binaryblock == header
    assert not getattr(image.header, "extensions", None)
    path = tmp_path / f"a{kind.valid_exts[0]}"
    result.to_filename(path)
    np.testing.assert_allclose(nib.load(path).get_fdata(), expected, atol=1e-3)
    np.testing.assert_allclose(nib.load(path).affine, make.RAS, atol=1e-4)
    np.testing.assert_array_equal(image.dataobj, VOXELS)


def test_nibabel_scaling_and_codes(tmp_path):
    image = nib.Nifti1Image(VOXELS, None)
    image.header.set_qform(make.RAS, "scanner")
    image.header.set_slope_inter(2, 1)
    image.to_filename(tmp_path / "a.nii")
    loaded = nib.load(tmp_path / "a.nii")
    result = denoise(loaded, sigma=0)
    assert (result.header["qform_code"], result.header["sform_code"]) == (1, 0)
    assert result.get_data_dtype() == np.float32 and not loaded.in_memory
    np.testing.assert_array_equal(result.get_fdata(), 2 * VOXELS + 1)


def test_simpleitk_in_and_out(expected):
    image = make.itk_image(VOXELS)
    image.SetMetaData("Coil", "head")
    result = denoise(image)
    np.testing.assert_allclose(sitk.GetArrayFromImage(result).T, expected, atol=1e-3)
    assert result.IsSameImageGeometryAs(image) and result.GetMetaData("Coil") == "head"
    assert image.GetMetaDataKeys() == ("Coil",)


@pytest.mark.parametrize(
    ("shape", "vector"),
    [((6, 5), False), ((6, 5, 2), True), ((6, 5, 4, 2), True), ((6, 5, 4, 2), False)],
)
def test_simpleitk_dimensions_and_components(shape, vector):
    array = np.arange(np.prod(shape), dtype=np.float32).reshape(shape)
    image = sitk.GetImageFromArray(array, isVector=vector)
    assert sitk.Hash(denoise(image, sigma=0)) == sitk.Hash(image)


def test_pydicom_in_and_out(expected, tmp_path):
    datasets = make.classic(VOXELS)[::-1]
    before = copy.deepcopy(datasets)
    results = denoise(datasets)
    assert datasets == before
    assert (
        len({result.SeriesInstanceUID for result in results} - {before[0].SeriesInstanceUID}) == 1
    )
    np.testing.assert_allclose(
        np.dstack([r.pixel_array.T for r in results[::-1]]), expected, atol=0.501
    )
    single = denoise(make.enhanced(VOXELS))
    single.save_as(tmp_path / "a.dcm")
    assert mri_lra.read(tmp_path / "a.dcm")[0].already_denoised


def test_a_dataset_whose_pixels_were_looked_at_shows_the_new_ones():
    (dataset,) = make.classic(VOXELS[..., :1])
    assert dataset.pixel_array.std() > denoise(dataset).pixel_array.std()


def test_scan_in_and_out(expected):
    scan = mri_lra.Scan(VOXELS, make.RAS, name="mine")
    result, record = denoise(scan, full_output=True)
    assert (result.name, record.name, record.noise.sigma) == ("mine", "mine", make.SIGMA)
    np.testing.assert_allclose(result.data, expected, atol=1e-3)


def test_mask_and_sigma_map_are_matched_through_geometry():
    image = nib.Nifti1Image(VOXELS, make.RAS)
    inside = np.indices(VOXELS.shape)[0] < 10
    level = np.where(inside, 10, 20).astype(np.float32)
    flip = [[0, -1], [1, 1], [2, 1]]
    mask, sigma = (
        nib.Nifti1Image(a, make.RAS).as_reoriented(flip) for a in (inside.astype("u1"), level)
    )
    result, record = denoise(image, mask=mask, sigma=sigma, full_output=True)
    np.testing.assert_array_equal(record.noise.sigma_map, level)
    changed = result.get_fdata() != VOXELS
    assert changed[inside].mean() > 0.9 and not changed[~inside].any()


def test_a_mask_with_the_right_shape_in_the_wrong_place_warns():
    mask = nib.Nifti1Image(np.ones(VOXELS.shape, "u1"), make.RAS @ np.diag([0.5, 1, 1, 1]))
    with warns("mask-moved"):
        denoise(nib.Nifti1Image(VOXELS, make.RAS), mask=mask, sigma=0)


@pytest.mark.parametrize(
    ("image", "options", "error", "cause"),
    [
        ("scan.nii", {}, InputError, "no such file"),
        (np.zeros(5), {}, InputError, "not that of an image"),
        (np.zeros((0, 5)), {}, InputError, "not that of an image"),
        (np.array([["a", "b"]]), {}, InputError, "not numbers"),
        (make.classic(VOXELS, ImageType=["ORIGINAL", "PRIMARY", "P"]), {}, InputError, "phase"),
        (VOXELS, {"mask": np.ones((3, 3))}, InputError, "shape"),
        (VOXELS, {"mask": np.zeros(VOXELS.shape)}, InputError, "empty"),
        (VOXELS, {"sigma": -np.ones(VOXELS.shape)}, InputError, "negative"),
        (VOXELS, {"sigma": "1,5"}, OptionError, "such as 12.5"),
        (VOXELS, {"noise": "ricean"}, OptionError, "rician"),
        (VOXELS, {"spacing": (1, 0, 1)}, OptionError, "spacing"),
        (VOXELS, {"sigmas": 1}, TypeError, "sigmas"),
    ],
)
def test_bad_arguments(image, options, error, cause):
    with pytest.raises(error, match=cause):
        denoise(image, **options)
