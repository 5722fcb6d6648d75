import json

import nibabel as nib
import numpy as np
import pytest
from typer.testing import CliRunner

from mri_lra import estimate_noise
from mri_lra.cli import app


def run(*words):
    return CliRunner().invoke(app, ["noise", *map(str, words)])


@pytest.fixture
def scan(mixed, tmp_path):
    nib.save(nib.Nifti1Image(mixed[0], np.diag([-0.7, 1, 1, 1])), tmp_path / "scan.nii")
    return tmp_path / "scan.nii"


def test_it_says_what_it_found(scan):
    text = run(scan).stdout
    for words in ("varying from", "coils summed in squares", "along x (interpolated about 1.5"):
        assert words in text


def test_dicom_and_nifti_of_the_same_pixels_agree(sample_data):
    results = [
        json.loads(run(sample_data / name, "--json").stdout)
        for name in ("dicom", "head_noisy.nii.gz")
    ]
    assert results[0]["schema_version"] == 1
    (dicom,), (nifti,) = (result["stacks"] for result in results)
    assert dicom["sigma"] == pytest.approx(nifti["sigma"], rel=1e-6)
    assert (dicom["sigma"], dicom["coils"]) == pytest.approx((20, 1), rel=0.03)


def test_the_map_and_the_model_can_be_used_again(scan, tmp_path):
    level_map, saved = tmp_path / "map.nii.gz", tmp_path / "scan.noise"
    first = run(scan, "--map", level_map, "--save", saved, "--json")
    np.testing.assert_array_equal(nib.load(level_map).get_fdata(), estimate_noise(scan).sigma_map)
    np.testing.assert_allclose(nib.load(level_map).affine, nib.load(scan).affine)
    assert run(scan, "--noise", saved, "--json").stdout == first.stdout
    again = json.loads(run(scan, "--sigma", level_map, "--json").stdout)["stacks"][0]
    assert again["sigma_range"] == json.loads(first.stdout)["stacks"][0]["sigma_range"]


def test_files_are_not_overwritten_unasked(scan, tmp_path):
    before, saved = scan.read_bytes(), tmp_path / "model"
    saved.write_text("mine")
    assert run(scan, "--save", saved, "--map", tmp_path / "map.nii").exit_code == 1
    assert run(scan, "--map", scan, "--force").exit_code == 1
    assert (scan.read_bytes(), saved.read_text()) == (before, "mine")
    assert not (tmp_path / "map.nii").exists()
    assert run(scan, "--save", saved, "--force").exit_code == 0


def test_wrong_usage_and_missing_input(scan):
    assert run(scan, "--estimator", "best").exit_code == 2
    result = run("absent.nii")
    assert result.exit_code == 1
    assert "absent.nii" in result.stderr


def test_each_stack_gets_its_own_files_and_phase_is_skipped(real_data, tmp_path):
    result = run(
        real_data / "dicom/siemens_fieldmap_mag_phase", "--map", tmp_path / "s.nii", "--json"
    )
    found = json.loads(result.stdout)
    assert (len(found["stacks"]), len(found["skipped"])) == (2, 1)
    assert {p.name for p in tmp_path.iterdir()} == {f"s_{s['name']}.nii" for s in found["stacks"]}
