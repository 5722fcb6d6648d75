"""What a pipeline asks of a run: a settings file, a flat sidecar and the noise map."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import mri_lra
from mri_lra.cohort import run_batch
from tests.cohort.scans import cli, dicom, nifti

pytestmark = pytest.mark.filterwarnings("ignore::mri_lra.MriLraWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nifti(Path("in/a.nii"), sidecar={"EchoTime": 0.01})


def config(text, encoding="utf-8"):
    (path := Path("in/c.toml")).write_text(text, encoding=encoding)
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_flag_overrides_the_file_even_with_its_default_value(encoding):
    text = (
        "[denoise]\r\nstrength = 0.5\r\nbias_correction = false\r\ncheck = true\r\nreports = false"
    )
    words = ("denoise", "in/a.nii", "-o", "b.nii", "--force", "--json", "--config")
    for flags, strength in (((), 0.5), (("--strength", "1"), 1)):
        (stack,) = json.loads(cli(*words, config(text, encoding), *flags).stdout)["stacks"]
        assert (stack["strength"], stack["bias_corrected"]) == (strength, False)
        assert stack["advice"] is not None


def test_python_takes_the_file_and_its_paths_start_there():
    mri_lra.write(np.full(nib.load("in/a.nii").shape, 7.0), "level.nii", spacing=(1, 1, 4))
    path = config('[denoise]\nsigma = "../level.nii"\nstrength = 0.5\nset = {patch = 5}')
    _, record = mri_lra.denoise("in/a.nii", config=path, strength=1, full_output=True)
    assert (record.noise.sigma, record.strength, record.settings["patch"]) == (7, 1, 5)
    assert mri_lra.estimate_noise("in/a.nii", config=path).sigma == 7


def test_a_batch_resumes_whether_a_setting_came_from_a_file_or_a_flag():
    run_batch("in/a.nii", "out", config=config("[denoise]\nstrength = 0.5\nreports = false"))
    assert run_batch("in/a.nii", "out", strength=0.5, reports=False).scans[0].reused


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[denoise]\nstrenght = 0.5", "Did you mean strength?"),
        ("[denoise]\nno-bias-correction = true", "Did you mean bias_correction?"),
        ("strength = 0.5", "under that heading"),
        ("", "no table"),
        ("[denoise]\nstrength = 5", "from 0 to 1"),
        ("[denoise]\nsigma = true", "Give a number"),
        ("[denoise]\nmethod = 3", "text in quotes"),
        ("[denoise]\nstrength = 0,5", "not valid TOML"),
        pytest.param(f"[denoise]\nsigma = {'9' * 5000}", "too large", id="5000 digits"),
    ],
)
def test_a_wrong_file_is_named_with_the_cause(text, words):
    run = cli("denoise", "in/a.nii", "-o", "b.nii", "--config", config(text))
    assert run.exit_code
    assert "c.toml" in run.stderr
    assert words in run.stderr
    assert not Path("b.nii").exists()


def test_both_forms_of_sidecar_are_ours_and_can_follow_each_other():
    def runs(stem):
        return json.loads(Path(f"{stem}.json").read_text())["mri_lra"]

    for force in (False, True):
        mri_lra.denoise_file("in/a.nii", "b.nii", sidecar="flat", force=force)
    assert [line.startswith("Denoised by mri-lra") for line in runs("b")] == [True]
    (again,) = mri_lra.denoise_file("b.nii", "c.nii", sigma=1)
    assert "already-denoised" in {notice.code for notice in again.notices}
    assert [type(run) for run in runs("c")] == [dict, dict]
    mri_lra.denoise_file("c.nii", "d.nii", sigma=1, sidecar="flat")
    mri_lra.write(mri_lra.read("d.nii")[0], "e.nii")
    assert [type(run) for run in runs("e")] == [str] * 4


def test_the_flat_form_is_mentioned_for_diffusion_alone():
    words = ("denoise", "in/a.nii", "-o", "b.nii", "--force")
    assert "--sidecar flat" not in cli(*words).stderr
    Path("in/a.bval").write_text("0\n")
    assert "--sidecar flat" in cli(*words).stderr
    assert "--sidecar flat" not in cli(*words, "--sidecar", "flat").stderr


def test_the_noise_map_is_that_of_the_model_that_was_used():
    (record,) = mri_lra.denoise_file("in/a.nii", "b.nii", noise_map="map.nii")
    np.testing.assert_array_equal(nib.load("map.nii").get_fdata(), record.noise.sigma_map)
    dicom(Path("in/series"))
    run_batch("in", "out", sigma=7, reports=False)
    for reused in (False, True):
        result = run_batch("in", "out", sigma=7, reports=False, noise_maps=True)
        assert [scan.reused for scan in result.scans] == [reused] * 2
    maps = sorted(Path("out/noise_maps").rglob("*.nii.gz"))
    assert [np.unique(nib.load(path).get_fdata()).tolist() for path in maps] == [[7], [7]]
