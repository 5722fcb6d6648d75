import json

import nibabel as nib
import numpy as np
import pytest
from typer.testing import CliRunner

import mri_lra
from mri_lra.cli import app

CITED = {"apcas": "Zhang Y", "lra-svd": "Guo Q", "plr": "Hu H", "svd2d": "Liu H"}


def run(*words):
    return CliRunner().invoke(app, list(map(str, words)))


@pytest.fixture(scope="module")
def listed():
    listing = json.loads(run("methods", "--json").stdout)
    assert listing.keys() == {"schema_version", "methods", "broken"}
    return {m["name"]: m for m in listing["methods"] if m["package"] == "mri-lra"}


def test_json_cites_each_method_and_gives_its_modes_and_settings(listed):
    assert {name: m["citation"].split(",")[0] for name, m in listed.items()} == CITED
    assert listed["apcas"]["modes"] == ["slice", "volume"]
    assert listed["plr"]["modes"] == ["slice"]
    assert listed["plr"]["settings"][-1] == {
        "name": "threshold", "type": "float", "default": 1.5, "range": [0, 10], "choices": None,
    }  # fmt: skip


def test_text_shows_citations_and_allowed_values():
    result = run("methods")
    words = " ".join(result.stdout.split())
    assert result.exit_code == 0
    assert all(f"Cite: {author}" in words for author in CITED.values())
    assert "rank_rule=noise noise, permutation" in words
    assert "threshold=1.5 0 to 10" in words


@pytest.mark.parametrize("method", ["lra-svd", "plr", "svd2d"])
def test_both_ends_of_every_listed_range_run(listed, method):
    noisy = np.random.default_rng(0).normal(30, 1, (22, 20))
    for setting in listed[method]["settings"]:
        for value in setting["range"]:
            changes = {setting["name"]: str(value)}
            result = mri_lra.denoise(noisy, sigma=1, noise="gaussian", method=method, set=changes)
            assert abs(result.mean() - 30) < 0.5, changes


def test_set_reaches_the_method(tmp_path):
    noisy = np.random.default_rng(0).normal(30, 1, (32, 32, 1)).astype(np.float32)
    nib.save(nib.Nifti1Image(noisy, np.eye(4)), tmp_path / "in.nii")
    command = ["denoise", tmp_path / "in.nii", "-o", tmp_path / "out.nii", "--method", "plr"]
    refused = run(*command, "--set", "threshold=11")
    assert refused.exit_code == 2
    assert "from 0 to 10" in refused.stderr
    assert run(*command, "--set", "threshold=0", "--sigma", 1, "--noise", "gaussian").exit_code == 0
    np.testing.assert_allclose(nib.load(tmp_path / "out.nii").get_fdata(), noisy, atol=0.01)
