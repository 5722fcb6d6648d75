import json

import nibabel as nib
import numpy as np
import pytest
from typer.testing import CliRunner

import mri_lra
from mri_lra.cli import app
from tests.io import builders as make

VOXELS = make.noisy()


def run(*arguments):
    return CliRunner().invoke(app, ["denoise", *map(str, arguments)], catch_exceptions=False)


def test_summary_and_quiet(tmp_path):
    source = make.nifti(VOXELS, tmp_path / "a.nii")
    result = run(source, "-o", tmp_path / "b.nii", "--sigma", 10)
    assert result.exit_code == 0
    assert all(text in result.stdout for text in ("apcas", " mode", "sigma 10", " s\n", "b.nii"))
    result = run(source, "-o", tmp_path / "b.nii", "--sigma", 10, "--force", "--quiet")
    assert (result.exit_code, result.output) == (0, "")


def test_flags_mean_what_the_keywords_mean(tmp_path):
    source = make.nifti(VOXELS, tmp_path / "a.nii")
    level = make.nifti(np.full(VOXELS.shape, 9, np.float32), tmp_path / "sigma.nii")
    mask = make.nifti((VOXELS > 300).astype(np.uint8), tmp_path / "mask.nii")
    flags = "--noise rician --coils 2 --correlation none --mode slice --slice-axis 1 --wiener none"
    flags += (
        " --no-detail-guard --no-bias-correction --preset fast --set patch=4 --threads 1 --json"
    )
    result = run(source, "-o", tmp_path / "b.nii", "--sigma", level, "--mask", mask, *flags.split())
    expected, record = mri_lra.denoise(
        nib.load(source),
        sigma=level,
        mask=mask,
        noise="rician",
        coils=2,
        correlation="none",
        mode="slice",
        slice_axis=1,
        wiener="none",
        detail_guard=False,
        bias_correction=False,
        preset="fast",
        set={"patch": 4},
        full_output=True,
    )
    np.testing.assert_array_equal(nib.load(tmp_path / "b.nii").dataobj, expected.dataobj)
    (stack,) = json.loads(result.stdout)["stacks"]
    assert stack["settings"] == record.summary()["settings"]
    assert (stack["slice_axis"], stack["bias_corrected"], stack["details_restored"]) == (
        1,
        False,
        None,
    )


@pytest.mark.parametrize(
    "name", ["a.nii", "a.nii.gz", "a.hdr", "a.nrrd", "a.mha", "a.dcm", "a.zip"]
)
@pytest.mark.parametrize("content", [None, b"", b"Dear colleague,\n" * 50, b"PK\3\4 cut"])
def test_missing_empty_and_non_image_files_get_one_line(name, content, tmp_path):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    result = run(tmp_path / name, "-o", tmp_path / "out.nii")
    (line,) = result.stderr.splitlines()
    assert line.startswith(f"error: {tmp_path / name}: ")
    assert (result.exit_code, result.stdout, (tmp_path / "out.nii").exists()) == (1, "", False)


@pytest.mark.parametrize(
    "flags",
    [
        "--mode 3d",
        "--sigma -1",
        "--set patch",
        "--set nonsense=1",
        "--method none",
        "--residual r.png",
    ],
)
def test_wrong_usage_exits_with_2(flags, tmp_path):
    result = run(make.nifti(VOXELS, tmp_path / "a.nii"), "-o", tmp_path / "b.nii", *flags.split())
    assert (result.exit_code, (tmp_path / "b.nii").exists()) == (2, False)


def test_json_accounts_for_everything_in_a_mixed_export(tmp_path):
    source = make.save(make.classic(VOXELS), tmp_path / "in")
    make.save(make.classic(VOXELS, series=6, ImageType=["ORIGINAL", "PRIMARY", "P"]), source, "P")
    make.save(make.classic(VOXELS, series=7, Rows=999), source, "BAD")
    (source / "lost\x1b.dcm").touch()
    result = run(source, "-o", tmp_path / "out", "--sigma", 0, "--json")
    found = json.loads(result.stdout)
    names = {key: [row["name"] for row in found[key]] for key in ("stacks", "skipped", "failed")}
    assert names == {"stacks": ["5_t1"], "skipped": ["6_t1"], "failed": ["7_t1"]}
    assert [row["reason"] for row in found["ignored"]] == ["empty"]
    assert result.exit_code == 1 and "error: series 7_t1" in result.stderr
    assert "may lack an image" in result.stderr and "\x1b" not in result.stderr
    assert "Sample" not in result.output
