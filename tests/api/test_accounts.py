"""Every account of a run tells the same, and a run leaves its host program as it was."""

import copy
import json
import pickle
import signal
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

import mri_lra
from mri_lra import OPTIONS, OptionError
from mri_lra.cli import app
from mri_lra.core.notice import Notice, Severity, spelled, spelling_flags
from mri_lra.core.threads import single_threaded_libraries
from mri_lra.denoising.stages import CHANNEL_STAGES, SCAN_STAGES
from mri_lra.quality.fidelity.rules import CheckTable, Mark
from tests.denoising.scenes import blobs, contrasts, with_noise
from tests.io import builders as make

NOISY = with_noise(blobs((40, 36, 3)))
# Each of these shows in what it decided: the method's settings, the model, the mode and so on.
RESOLVED = {
    *("method", "preset", "mode", "volumes", "phase", "slice_axis", "rank_rule", "wiener", "set"),
    *("noise", "sigma", "coils", "estimator", "bias_correction", "kind", "sidecar"),
    "related_stacks",
}


def test_every_option_that_changes_voxels_is_accounted_for():
    deciding = {name for name, option in OPTIONS.items() if option.affects_voxels}
    recorded = {name for name, option in OPTIONS.items() if option.recorded}
    assert deciding - RESOLVED == recorded
    assert {stage.switch for stage in (*CHANNEL_STAGES, *SCAN_STAGES)} - {None} <= recorded


def test_a_recorded_option_shows_in_every_account(tmp_path):
    source, out, page = (
        make.nifti(NOISY, tmp_path / "a.nii"),
        tmp_path / "b.nii",
        tmp_path / "r.html",
    )
    words = ["denoise", source, "-o", out, "--report", page, "--sigma", 8, "--correlation", "none"]
    assert "correlation none" in CliRunner().invoke(app, list(map(str, words))).stdout
    assert "correlation=none" in mri_lra.read(out)[0].source.history
    assert "<dt>Correlation</dt><dd>none</dd>" in page.read_text("utf-8")
    _, record = mri_lra.denoise(NOISY, sigma=8, correlation="none", full_output=True)
    assert record.summary()["options"]["correlation"] == "none"
    assert OPTIONS["correlation"].sentence in record.methods_paragraph
    assert "Correlation" in record._repr_html_()


def test_a_sigma_that_is_given_beside_a_model_is_not_called_estimated():
    model = mri_lra.estimate_noise(NOISY)
    paragraphs = [
        mri_lra.denoise(NOISY, noise=model, sigma=sigma, full_output=True)[1].methods_paragraph
        for sigma in (None, 8)
    ]
    assert ["SD was estimated" in text for text in paragraphs] == [True, False]


def test_a_model_as_sigma_is_a_clear_error():
    with pytest.raises(OptionError, match="noise="):
        mri_lra.denoise(NOISY, sigma=mri_lra.estimate_noise(NOISY))


@pytest.mark.filterwarnings("ignore::mri_lra.MriLraWarning")
@pytest.mark.parametrize(("factor", "lost"), [(1, False), (0.975, True), (0.9, True)])
def test_the_verdict_is_lost_just_if_a_check_is_not_met(sample_data, factor, lost):
    (clean,) = mri_lra.read(sample_data / "head_clean.nii.gz")
    denoised = replace(clean, data=clean.data * factor)
    (stack,) = mri_lra.measure_snr(sample_data / "head_noisy.nii.gz", denoised=denoised).stacks
    marks = [reading.mark for reading in CheckTable(stack.denoising).worst]
    assert stack.denoising.lost_detail == (Mark.NOT_MET in marks) == lost


@pytest.mark.filterwarnings("ignore::mri_lra.MriLraWarning")
def test_a_sidecars_list_of_echo_times_labels_the_volumes(tmp_path):
    path = make.nifti(with_noise(contrasts(3) * [1, 0.7, 0.5]), tmp_path / "a.nii")
    path.with_suffix(".json").write_text(json.dumps({"EchoTime": [0.005, 0.01, "0.015"]}))
    (stack,) = mri_lra.measure_snr(path, report=tmp_path / "r.html").stacks
    assert [group.label for group in stack.by_group] == ["TE 5 ms", "TE 10 ms", "TE 15 ms"]
    assert "5, 10, 15 ms" in (tmp_path / "r.html").read_text("utf-8")
    assert mri_lra.write(path, tmp_path / "b.mgz")


def test_a_notice_is_still_a_string_and_keeps_its_parts():
    notice = Notice.warning("code", "It is so.", "Do this.").about("scan")
    assert (notice, json.dumps(notice)) == ("scan: It is so. Do this.", f'"{notice}"')
    for same in (pickle.loads(pickle.dumps(notice)), copy.deepcopy(notice)):
        assert (same, vars(same)) == (notice, vars(notice))
    assert Notice.of("plain").severity is Severity.WARNING


def test_released_fields_hold_plain_strings_and_the_notices_outlast_a_copy():
    with pytest.warns(mri_lra.MriLraWarning):
        _, record = mri_lra.denoise(np.ones((16, 16)), full_output=True)
    copied = replace(record, name="other")
    assert {type(text) for text in copied.warnings} == {str}
    assert [notice.code for notice in copied.notices] == ["no-noise"]
    assert replace(record, warnings=()).notices == ()


def test_python_hears_of_keywords_and_the_command_of_flags():
    def spellings():
        return spelled("rois"), spelled("bias_correction", False), spelled("mode", "slice")

    assert spellings() == ("rois=", "bias_correction=False", "mode='slice'")
    with spelling_flags():
        assert spellings() == ("--roi", "--no-bias-correction", "--mode slice")


def test_a_warning_points_at_the_callers_own_line(tmp_path):
    (tmp_path / "b.bval").write_text("0")
    with pytest.warns(mri_lra.MriLraWarning) as caught:
        mri_lra.denoise_file(make.nifti(NOISY, tmp_path / "a.nii"), tmp_path / "b.nii", sigma=0)
    assert {one.filename for one in caught} == {__file__}


def test_a_handler_that_was_set_in_c_is_never_swapped(monkeypatch, tmp_path):
    """Python reports such a handler as the default, and could not put it back."""
    swapped = []
    monkeypatch.setattr(signal, "signal", lambda number, _: swapped.append(number))
    mri_lra.denoise(NOISY, preset="fast")
    assert not swapped
    mri_lra.write(NOISY, tmp_path / "a.nii")
    assert signal.SIGTERM not in swapped


def test_overlapping_runs_pile_up_no_limits():
    with single_threaded_libraries():
        before = len(single_threaded_libraries._limits._exit_callbacks)
        for _ in range(20):
            with single_threaded_libraries():
                pass
        assert len(single_threaded_libraries._limits._exit_callbacks) == before
