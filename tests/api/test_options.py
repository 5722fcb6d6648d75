"""Options are declared once, and mean the same wherever they are given."""

import subprocess
import sys

import numpy as np
import pytest
from typer.main import get_command
from typer.testing import CliRunner

import mri_lra
from mri_lra import OPTIONS, OptionError
from mri_lra.cli import app
from mri_lra.cohort.task import checked_settings
from mri_lra.options import Keywords
from tests.cohort.scans import cli, nifti

NOISY = np.random.default_rng(0).normal(100, 5, (32, 32))


def other_value(option):
    if option.choices:
        return next(choice for choice in option.choices if choice != option.default)
    if option.limits:
        return next(value for value in (1, option.limits[0]) if value != option.default)
    return {bool: not option.default, dict: {"wiener": "dct"}, str: "plr"}[option.kind]


def test_the_typed_keywords_are_the_declared_options():
    assert set(Keywords.__annotations__) == set(OPTIONS)


@pytest.mark.parametrize("command", ["denoise", "batch", "bids"])
def test_every_option_is_a_flag(command):
    assert set(OPTIONS) <= {flag.name for flag in get_command(app).commands[command].params}


@pytest.mark.parametrize("name", OPTIONS)
def test_a_batch_is_redone_for_just_the_options_that_affect_voxels(name, tmp_path):
    def digest(**options):
        return checked_settings(tmp_path, options, None, False, True, False, False).digest

    assert digest(**{name: OPTIONS[name].default}) == digest()
    changed = digest(**{name: other_value(OPTIONS[name])}) != digest()
    assert changed == OPTIONS[name].affects_voxels


@pytest.mark.parametrize(("given", "on"), [("false", False), ("True", True), (np.False_, False)])
def test_a_switch_given_as_text_means_what_it_says(given, on):
    _, record = mri_lra.denoise(NOISY, sigma=5, detail_guard=given, full_output=True)
    assert (record.details_restored is not None) == on


def test_a_switch_refuses_other_words():
    with pytest.raises(OptionError, match="True or False"):
        mri_lra.denoise(NOISY, detail_guard="maybe")


@pytest.mark.parametrize("command", ["denoise", "batch"])
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--wiener", "dct", "--set", "wiener=none"), "Drop one"),
        (("--rank-rule", "noise", "--set", "rank-rule=permutation"), "Drop one"),
        (("--method", "plr", "--mode", "volume"), "no volume form"),
    ],
)
def test_options_that_contradict_fail_once_at_the_start(command, flags, cause, tmp_path):
    source = nifti(tmp_path / "in/a.nii")
    nifti(tmp_path / "in/b.nii")
    run = cli(
        command, source.parent if command == "batch" else source, "-o", tmp_path / "out", *flags
    )
    assert (run.exit_code, run.stderr.count(cause)) == (2, 1)
    assert not (tmp_path / "out").exists()


def test_a_flag_may_agree_with_a_setting():
    _, record = mri_lra.denoise(NOISY, wiener="dct", set={"wiener": "dct"}, full_output=True)
    assert record.settings["wiener"] == "dct"


def test_a_report_must_be_named_html(tmp_path):
    run = cli(
        "denoise",
        nifti(tmp_path / "a.nii"),
        "-o",
        tmp_path / "b.nii",
        "--report",
        tmp_path / "r.pdf",
    )
    assert (run.exit_code, ".html" in run.stderr) == (2, True)
    assert [path.name for path in tmp_path.iterdir()] == ["a.nii"]


def test_compare_gives_the_same_on_any_number_of_threads(tmp_path):
    files = [str(nifti(tmp_path / f"{seed}.nii", seed=seed)) for seed in (0, 1)]
    one, three = (
        CliRunner().invoke(app, ["compare", *files, "--json", "--threads", count]) for count in "13"
    )
    assert (one.exit_code, one.stdout) == (0, three.stdout)


def test_the_command_starts_without_numpy():
    code = "import sys, mri_lra.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
