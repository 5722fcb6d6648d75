"""In a cohort, the echoes and the phase of one scan lie in several files or series."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

import mri_lra
from mri_lra.cohort import run_batch, run_bids, summarise_bids
from mri_lra.cohort.bids.families import in_families
from mri_lra.cohort.bids.layout import plan_participants
from mri_lra.cohort.store import digest
from mri_lra.cohort.task import checked_settings
from mri_lra.denoising import family
from tests.api import echoes
from tests.cohort.scans import files
from tests.cohort.test_bids import validator_errors

pytestmark = pytest.mark.filterwarnings("ignore::mri_lra.MriLraWarning")
ECHOES = (1, 2, 3)


def written(out, echo, part="mag"):
    return out / f"sub-01/anat/sub-01_echo-{echo}_part-{part}_desc-denoised_MEGRE.nii.gz"


def settings_of(path):
    return json.loads(path.with_suffix("").with_suffix(".json").read_text())["mri_lra"][-1][
        "settings"
    ]


def states(result):
    return ["reused" if s.reused else s.status for s in result.scans if s.status != "skipped"]


@pytest.fixture
def raw(tmp_path):
    return echoes.bids(tmp_path / "raw")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def test_echoes_and_phase_are_denoised_once_and_the_derivatives_validate(raw, out, monkeypatch):
    magnitudes, phases = ([echoes.component(letter, n) for n in ECHOES] for letter in "MP")
    expected = mri_lra.denoise(magnitudes, phase=phases, spacing=(1, 1, 4))
    calls, real = [], family.denoise_scan
    monkeypatch.setattr(family, "denoise_scan", lambda *given: calls.append(1) or real(*given))
    result = run_bids(raw, out, reports=False)
    assert len(calls) == 1
    assert [scan.status for scan in result.scans] == ["denoised", "skipped"] * 3
    np.testing.assert_array_equal([nib.load(written(out, n)).dataobj for n in ECHOES], expected)
    for echo in ECHOES:
        keys = json.loads(next(out.glob(f"*/*/*echo-{echo}*.json")).read_text())
        assert keys["EchoTime"] == 0.005 * echo
        assert keys["Sources"] == [f"bids:raw:sub-01/anat/sub-01_echo-{echo}_part-mag_MEGRE.nii.gz"]
    assert len(files(out / "sub-01")) == 6
    assert summarise_bids(raw, out).counts["denoised"] == 3
    assert validator_errors(out) == []

    written(out, 2).unlink()
    assert states(run_bids(raw, out, reports=False)) == ["reused", "denoised", "reused"]
    np.testing.assert_array_equal(nib.load(written(out, 2)).dataobj, expected[1])


def test_a_broken_relative_fails_alone_and_its_repair_redoes_the_family(raw, out):
    third, phase = (next(raw.glob(f"*/*/*{name}*.gz")) for name in ("3_part-mag", "1_part-phase"))
    sound = {path: path.read_bytes() for path in (third, phase)}
    third.write_bytes(sound[third][:3000])
    phase.write_text("junk")
    result = run_bids(raw, out, reports=False)
    assert states(result) == ["denoised", "denoised", "failed"]
    warnings = " ".join(result.scans[0].warnings)
    assert "echo-1_part-phase_MEGRE could not be read" in warnings
    assert "echo-3_part-mag_MEGRE could not be read" in warnings
    assert settings_of(written(out, 2))["volumes"] == "joint"
    for path, content in sound.items():
        path.write_bytes(content)
    assert states(run_bids(raw, out, reports=False)) == ["denoised"] * 3
    assert settings_of(written(out, 2))["phase"]


def test_real_and_imaginary_files_pair_up_unless_separate_is_asked_for(tmp_path, out):
    raw = echoes.bids(tmp_path / "raw", ("real", "imag"), (1,))
    real, imaginary = (echoes.component(letter, 1) for letter in "RI")
    run_bids(raw, out, reports=False)
    together = mri_lra.denoise(real + 1j * imaginary, spacing=(1, 1, 4))
    np.testing.assert_array_equal(nib.load(written(out, 1, "imag")).dataobj, together.imag)
    run_bids(raw, out, reports=False, volumes="separate")
    alone = mri_lra.denoise(imaginary, spacing=(1, 1, 4))
    np.testing.assert_array_equal(nib.load(written(out, 1, "imag")).dataobj, alone)


def test_only_echo_flip_inv_and_part_may_differ(tmp_path):
    families = [
        ["anat/sub-01_echo-10_MESE.nii", "anat/sub-01_echo-9_MESE.nii"],
        ["anat/sub-01_flip-1_mt-off_MTS.nii", "anat/sub-01_flip-2_mt-off_MTS.nii"],
        ["anat/sub-01_flip-1_mt-on_MTS.nii"],
        ["anat/sub-01_inv-1_MP2RAGE.nii", "anat/sub-01_inv-2_MP2RAGE.nii"],
        ["anat/sub-01_run-2_echo-1_MESE.nii"],
        ["anat/sub-01_run-3_echo-1_MESE.nii"],
        ["anat/sub-01_run-3_echo-1_MESE.nii.gz"],
        ["func/sub-01_task-a_bold.nii", "func/sub-01_task-a_phase.nii"],
        ["func/sub-01_task-a_sbref.nii"],
    ]
    for name in (name for members in families for name in members):
        (tmp_path / "sub-01" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "sub-01" / name).touch()
    leaders = in_families(plan_participants(tmp_path, [tmp_path / "sub-01"], None))
    assert [[one.name[7:] for one in (task, *task.followers)] for task in leaders] == families
    assert leaders[0].parsed.weighting > leaders[0].followers[0].parsed.weighting


def test_a_batch_finds_the_phase_in_the_next_series_folder(tmp_path, out):
    source = tmp_path / "in"
    echoes.dicom(source / "magnitude", echoes=(1,))
    assert states(run_batch(source, out, reports=False)) == ["denoised"]
    echoes.dicom(source / "phase", "P", echoes=(1,), series=6)
    assert states(run_batch(source, out, reports=False)) == ["denoised"]
    assert mri_lra.denoise_file(source, tmp_path / "direct")[0].phase_used
    direct, batched = (mri_lra.read(f / "magnitude")[0].data for f in (tmp_path / "direct", out))
    np.testing.assert_array_equal(batched, direct)
    assert states(run_batch(source, out, reports=False)) == ["reused"]


def test_a_family_from_the_first_release_is_kept_if_whole_and_otherwise_redone(raw, out):
    """Its records know no related files, and its digests none of the later options."""
    settings = checked_settings(out, {"sigma": 20.0}, None, False, False, False, False)
    assert settings.digest == digest(["0.1.0", {"sigma": 20.0}, [], False])
    shutil.move(next(raw.glob("*/*/*3_part-mag*.gz")), raw / "later")
    run_bids(raw, out, sigma=20, reports=False)
    for path in out.glob(".mri-lra/records/*"):
        record = json.loads(path.read_text())
        del record["related_digest"]
        path.write_text(json.dumps(record))
    assert states(run_bids(raw, out, sigma=20, reports=False)) == ["reused"] * 2
    shutil.move(raw / "later", raw / "sub-01/anat/sub-01_echo-3_part-mag_MEGRE.nii.gz")
    assert states(run_bids(raw, out, sigma=20, reports=False)) == ["denoised"] * 3
