"""Methods from a separately installed package."""

import json
import os
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from typer.testing import CliRunner

import mri_lra
from mri_lra.cli import app
from tests.methods.plugin_package import BROKEN, LOADABLE, MODULES, install, install_tiny_methods

KNOWN = {"sigma": 2, "noise": "gaussian", "correlation": "none"}
NOISY = np.random.default_rng(0).normal(50, 2, (24, 20)).astype(np.float32)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return install_tiny_methods(tmp_path_factory.mktemp("plugins"))


@pytest.fixture(autouse=True)
def installed(site, monkeypatch):
    monkeypatch.syspath_prepend(site)
    yield
    for name in MODULES:
        sys.modules.pop(name, None)


@pytest.fixture
def scan(tmp_path):
    nib.save(nib.Nifti1Image(NOISY[..., None], np.eye(4)), tmp_path / "scan.nii")
    return tmp_path / "scan.nii"


def run(*words):
    return CliRunner().invoke(app, list(map(str, words)))


def test_runs_through_the_command_line(site, scan, tmp_path):
    output, report = tmp_path / "out.nii", tmp_path / "report.html"
    flags = "--method add --set amount=1.5 --sigma 2 --noise gaussian --correlation none"
    command = [sys.executable, "-m", "mri_lra", "denoise", scan, "-o", output, "--report", report]
    environment = os.environ | {"PYTHONPATH": str(site)}
    subprocess.run([*command, *flags.split(), "--no-detail-guard"], check=True, env=environment)
    # The method sees noise of SD 1, so what it adds comes back times sigma.
    np.testing.assert_allclose(nib.load(output).get_fdata()[..., 0], NOISY + 3, atol=1e-4)
    assert "amount" in report.read_text(encoding="utf-8").lower()


def test_the_list_names_each_broken_plugin_and_shows_the_rest():
    result = run("methods", "--json")
    assert result.exit_code == 0
    listing = json.loads(result.stdout)
    ours = {m["name"]: m for m in listing["methods"] if m["package"] == "tiny_methods"}
    assert ours.keys() == LOADABLE.keys()
    assert ours["add"]["citation"] == "None needed."
    assert ours["add"]["settings"][0]["range"] == [0, 5]
    problems = {
        b["name"]: b["problem"] for b in listing["broken"] if b["package"] == "tiny_methods"
    }
    assert problems.keys() == BROKEN.keys()
    for name, (_, cause) in BROKEN.items():
        assert problems[name].startswith(f"Method {name} from the package tiny_methods")
        assert cause in problems[name]
        assert problems[name] in result.stderr


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        *((name, cause) for name, (_, cause) in BROKEN.items() if name != "plr"),
        ("crash", "ZeroDivisionError: no patches"),
        ("crop", "same shape"),
        ("words", "ValueError"),
    ],
)
def test_choosing_a_broken_plugin_is_one_error_and_no_output(scan, tmp_path, name, cause):
    result = run("denoise", scan, "-o", tmp_path / "out.nii", "--method", name, "--sigma", 2)
    assert result.exit_code == 1
    assert result.stderr.count("error:") == 1
    assert f"ethod {name} " in result.stderr
    assert cause in result.stderr
    assert list(tmp_path.iterdir()) == [scan]


def test_a_built_in_keeps_its_name_and_imports_no_plugin():
    result = mri_lra.denoise(NOISY, method="plr", **KNOWN)
    assert result.std() < NOISY.std() / 2
    assert not MODULES.keys() & sys.modules.keys()


def test_an_unknown_name_lists_plugins_without_importing_them():
    with pytest.raises(mri_lra.OptionError, match="apcas, lra-svd, plr, svd2d, add"):
        mri_lra.denoise(NOISY, method="ad")
    assert not MODULES.keys() & sys.modules.keys()


def test_two_packages_cannot_share_a_name(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(install(tmp_path, "rival", {}, {"add": "tiny_methods:CRASH"}))
    with pytest.raises(mri_lra.MriLraError, match=r"rival is ignored: tiny_methods has"):
        mri_lra.denoise(NOISY, method="add")


def test_a_plugin_that_writes_to_its_input_changes_nothing_else():
    expected = mri_lra.denoise(NOISY, method="add", **KNOWN)
    result, record = mri_lra.denoise(NOISY, method="overwrite", full_output=True, **KNOWN)
    np.testing.assert_array_equal(result, expected)
    assert record.method == "overwrite"


@pytest.mark.parametrize("name", ["add", "swallow"])
def test_the_callers_exception_cancels_the_run_as_itself(name):
    def cancel(done, total):
        if 0 < done < total:
            raise TimeoutError

    with pytest.raises(TimeoutError):
        mri_lra.denoise(NOISY, method=name, progress=cancel, **KNOWN)
