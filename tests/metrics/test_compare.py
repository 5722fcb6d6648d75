import json

import nibabel as nib
import numpy as np
import pydicom
import pytest
from skimage import metrics
from typer.testing import CliRunner

from mri_lra.cli import app
from tests.metrics.images import degraded_pair

AFFINE = np.diag([1.0, 1.0, 4.0, 1.0])
NAMES = ("psnr", "ssim", "fsim", "figure_of_merit", "mae")


def compare(*arguments):
    return CliRunner().invoke(app, ["compare", *map(str, arguments)])


def scores(*arguments):
    result = compare(*arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def save(path, data, affine=AFFINE):
    nib.save(nib.Nifti1Image(data.astype(np.float32), affine), path)
    return path


@pytest.fixture
def arrays():
    return degraded_pair((32, 36, 3), 10, 0)


@pytest.fixture
def files(tmp_path, arrays):
    return save(tmp_path / "image.nii", arrays[0]), save(tmp_path / "truth.nii", arrays[1])


def test_the_dicom_sample_scores_as_scikit_image_scores_its_nifti_twin(sample_data):
    paths = [sample_data / f"head_{name}.nii.gz" for name in ("clean", "noisy")]
    clean, noisy = (nib.load(path).get_fdata() for path in paths)
    found = scores(sample_data / "dicom", paths[0])
    expected = metrics.peak_signal_noise_ratio(clean, noisy, data_range=clean.max())
    assert found["psnr"] == pytest.approx(expected)
    assert found["mae"] == pytest.approx(np.abs(noisy - clean).mean())


def test_image_and_mask_are_matched_through_their_geometry(files, arrays, tmp_path):
    inside = np.zeros(arrays[0].shape)
    inside[6:20, 8:30, 1:] = 1
    mask = save(tmp_path / "mask.nii", inside)
    expected = scores(*files, "--mask", mask, "--per-slice")
    assert [row["slice"] for row in expected["slices"]] == [1, 2]
    assert expected["voxels"] == inside.sum()
    for path in (files[0], mask):
        turned = nib.load(path).as_reoriented([[2, -1], [0, 1], [1, -1]])
        nib.save(turned, tmp_path / f"turned_{path.name}")
    image, mask = tmp_path / "turned_image.nii", tmp_path / "turned_mask.nii"
    assert scores(image, files[1], "--mask", mask, "--per-slice") == expected


def test_the_data_range_and_slice_axis_can_be_set(files):
    low, high = (scores(*files, "--data-range", span)["psnr"] for span in (100, 1000))
    assert high - low == pytest.approx(20)
    assert len(scores(*files, "--slice-axis", 0, "--per-slice")["slices"]) == 32
    assert compare(*files, "--data-range", "nan").exit_code == 2


def test_identical_images_give_valid_json_and_a_table(files):
    found = scores(files[1], files[1])
    assert [found[name] for name in NAMES] == [None, pytest.approx(1), 1, 1, 0]
    last_row = compare(files[1], files[1]).stdout.splitlines()[-2]
    assert last_row.split() == ["all", "all", "inf", "1.0000", "1.0000", "1.0000", "0"]


def test_voxels_that_are_left_out_are_counted(files, arrays):
    arrays[0][3, 4] = np.nan
    result = compare(save(files[0], arrays[0]), files[1])
    assert result.exit_code == 0
    assert "3 voxels are NaN" in result.stderr


@pytest.mark.parametrize(
    ("shape", "shift", "cause"),
    [
        ((32, 36, 3), 0.5, "position"),
        ((32, 30, 3), 0, "size"),
        ((32, 36, 3, 2), 0, "1 and 2 volumes"),
        ((32, 36, 3), 0, "constant"),
    ],
)
def test_an_unfit_reference_gets_one_message(files, shape, shift, cause):
    affine = AFFINE.copy()
    affine[0, 3] = shift
    result = compare(files[0], save(files[1], np.ones(shape), affine))
    assert (result.exit_code, result.stdout) == (1, "")
    (message,) = result.stderr.splitlines()
    assert cause in message and "image.nii" in message and "truth.nii" in message


def test_json_keeps_the_keys_and_values_of_version_1(files, request):
    stored = json.loads(
        (request.config.rootpath / "tests/fixtures/metrics/compare_v1.json").read_text()
    )
    found = scores(*files, "--per-slice")
    for row, stored_row in zip([found, *found["slices"]], [stored, *stored["slices"]], strict=True):
        for key in stored_row.keys() - {"version", "slices"}:
            assert row[key] == pytest.approx(stored_row[key], rel=1e-4)


def test_each_side_can_choose_its_series_from_one_folder(sample_data, tmp_path):
    dataset = pydicom.dcmread(sample_data / "dicom/slice_07.dcm")
    dataset.save_as(tmp_path / "first.dcm")
    dataset.PixelData = (dataset.pixel_array + 3).tobytes()
    dataset.SeriesInstanceUID, dataset.SOPInstanceUID, dataset.SeriesNumber = "2.25.1", "2.25.2", 2
    dataset.save_as(tmp_path / "second.dcm")
    assert "2 stacks" in compare(tmp_path, tmp_path).stderr
    assert scores(tmp_path, tmp_path, "--series", 2, "--reference-series", 1)["mae"] == 3
