import json
import os
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest

import mri_lra
from mri_lra.cohort.store import Slot, open_folder, read_receipt
from tests.cohort.scans import cli, dicom, files, nifti, start, statuses, wait_for
from tests.cohort.test_batch import quick
from tests.notices import codes, warns

FIXTURES = Path(__file__).parents[1] / "fixtures" / "cohort"


@pytest.fixture
def done(tmp_path):
    """The input and output folders of a finished batch."""
    nifti(tmp_path / "in/a.nii", sidecar={"EchoTime": 0.01})
    nifti(tmp_path / "in/b.nii", seed=1)
    quick(tmp_path / "in", tmp_path / "out")
    return tmp_path / "in", tmp_path / "out"


def test_complete_scans_are_left_alone_wherever_the_folders_are(done):
    source, out = (path.rename(path.with_suffix(".moved")) for path in done)
    (source / "a.nii").touch()
    before = (out / "a.nii").stat().st_mtime_ns
    run = cli("batch", source, "-o", out, "--sigma", "10", "--no-reports", "--threads", "2")
    assert "2 denoised (2 already complete)" in run.stdout
    assert (out / "a.nii").stat().st_mtime_ns == before


def _other_voxels_at_the_same_time(source, out):
    before = (source / "a.nii").stat()
    os.utime(nifti(source / "a.nii", seed=9), ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize(
    "change",
    [
        _other_voxels_at_the_same_time,
        lambda source, out: (source / "a.json").write_text("{}"),
        lambda source, out: (out / "a.json").unlink(),
        lambda source, out: os.truncate(out / "a.nii", 5000),
        lambda source, out: os.truncate(out / "a.nii", 0),
    ],
)
def test_a_changed_input_or_damaged_output_is_redone_without_force(done, change):
    change(*done)
    assert statuses(quick(*done)) == {"a.nii": "denoised", "b.nii": "reused"}
    assert statuses(quick(*done)) == {"a.nii": "reused", "b.nii": "reused"}


@pytest.mark.parametrize("change", [{"sigma": 11}, {"keep_dtype": True}, {"force": True}])
def test_other_settings_redo_everything(done, change):
    assert set(statuses(quick(*done, **change)).values()) == {"denoised"}


def test_a_noise_map_counts_by_its_content(done, tmp_path):
    for level, expected in ((9, "denoised"), (9, "reused"), (12, "denoised")):
        image = nib.Nifti1Image(np.full((48, 48, 2), level, "f4"), np.diag([1, 1, 4, 1]))
        nib.save(image, tmp_path / "map.nii")
        assert set(statuses(quick(*done, sigma=tmp_path / "map.nii")).values()) == {expected}


def test_files_that_a_scan_no_longer_has_are_removed(done):
    (done[0] / "a.json").unlink()
    quick(*done)
    assert "a.json" not in files(done[1])


def test_a_foreign_file_is_replaced_only_by_force(done):
    source, out = done
    nifti(source / "c.nii")
    (out / "c.nii").write_text("mine")
    put_there = nifti(out / "b.nii", seed=5).read_bytes()
    for _ in range(2):  # a failure must not turn into a claim
        result = quick(source, out)
        assert statuses(result) == {"a.nii": "reused", "b.nii": "failed", "c.nii": "failed"}
        assert "force=True" in result.failed[0].reason
    assert ((out / "b.nii").read_bytes(), (out / "c.nii").read_text()) == (put_there, "mine")
    assert not quick(source, out, force=True).failed


def test_a_foreign_summary_stops_the_batch_before_it_starts(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/summary.csv").write_text("mine")
    with pytest.raises(mri_lra.OutputError, match=r"summary\.csv"):
        quick(nifti(tmp_path / "a.nii"), tmp_path / "out")
    assert files(tmp_path / "out") == ["summary.csv"]


def test_another_batch_does_not_replace_a_result_of_the_same_name(done, tmp_path):
    result = quick(nifti(tmp_path / "site2/a.nii", seed=7), done[1])
    assert "result for another scan" in result.failed[0].reason
    assert set(statuses(quick(*done)).values()) == {"reused"}


def _pixels(folder):
    found = {path.name: path.read_bytes() for path in folder.glob("*.nii")}
    return found | {path.name: pydicom.dcmread(path).PixelData for path in folder.glob("*.dcm")}


def _figures(folder):
    rows = json.loads((folder / "summary.json").read_text())["scans"]
    return [{**row, "seconds": None, "reused": None} for row in rows]


def test_a_killed_batch_resumes_to_the_results_of_an_unbroken_one(tmp_path):
    source, out, unbroken = tmp_path / "in", tmp_path / "out", tmp_path / "unbroken"
    dicom(source)
    for index in range(6):
        nifti(source / f"s{index}.nii", seed=index, sidecar={})
    assert cli("batch", source, "-o", unbroken, "--no-reports").exit_code == 0

    with start("batch", source, "-o", out, "--no-reports", "--quiet") as process:
        wait_for(lambda: (out / "s0.nii").exists() and os.listdir(out / ".mri-lra/work"))  # noqa: PTH208
        process.kill()
    assert process.returncode == (1 if sys.platform == "win32" else -signal.SIGKILL)
    assert not (out / "s5.nii").exists()
    assert _pixels(out).items() <= _pixels(unbroken).items()

    assert "already complete" in cli("batch", source, "-o", out, "--no-reports").stdout
    assert files(out) == files(unbroken)
    assert _pixels(out) == _pixels(unbroken)
    assert _figures(out) == _figures(unbroken)
    assert not list((out / ".mri-lra/work").iterdir())


def test_a_run_that_stops_between_two_moves_is_finished_without_force(tmp_path, monkeypatch):
    source, out = tmp_path / "in", tmp_path / "out"
    dicom(source)

    def move(path, target, real=Path.replace):
        if target == out / "im1.dcm" or path == out / "im0.dcm":  # a kill takes nothing back
            raise KeyboardInterrupt
        return real(path, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", move)
        quick(source, out)
    assert list(out.glob("*.dcm")) == [out / "im0.dcm"]
    with pytest.raises(mri_lra.InputError, match="incomplete output"):
        mri_lra.read(out)
    assert statuses(quick(source, out)) == {"3_t1": "denoised"}
    assert [scan.data.shape[2] for scan in mri_lra.read(out)] == [3]


def test_a_task_that_runs_twice_at_once_is_done_once(tmp_path):
    dicom(tmp_path / "in")
    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(quick, [tmp_path / "in"] * 2, [tmp_path / "out"] * 2))
    assert sorted(statuses(run)["3_t1"] for run in runs) == ["denoised", "reused"]


def test_leftovers_are_cleaned_but_live_work_is_not(tmp_path):
    open_folder(tmp_path)
    dead, live = Slot(tmp_path, "dead"), Slot(tmp_path, "live")
    dead.work.mkdir()
    (dead.work / "half.nii").touch()
    with live.locked():
        open_folder(tmp_path)
        assert (live.work.exists(), dead.work.exists()) == (True, False)


def test_a_version_1_record_keeps_loading():
    receipt = read_receipt(FIXTURES / "record_v1.json")
    assert receipt.complete
    assert set(receipt.files) == {"t1.json", "t1.nii.gz", "reports/t1_nii_gz.html"}
    assert (receipt.scans[0].status, receipt.scans[0].output) == ("denoised", "t1.nii.gz")


def test_results_kept_from_the_first_release_draw_a_warning(done):
    source, out = done
    path = min(out.glob(".mri-lra/records/*"), key=lambda path: b'"a.nii"' not in path.read_bytes())
    record = json.loads(path.read_bytes())
    del record["related_digest"], record["version"]
    path.write_text(json.dumps(record))
    with warns("other-release"):
        old, new = quick(source, out).scans
    assert old.reused and old.notices[-1].code == "other-release"
    assert new.reused and "other-release" not in codes(new.notices)


def test_a_record_is_not_trusted_blindly(tmp_path):
    path = Path(shutil.copy(FIXTURES / "record_v1.json", tmp_path))
    stored = json.loads(path.read_text())
    path.write_text(json.dumps({**stored, "files": {"../a": "", "/b": "", "c": ""}}))
    assert list(read_receipt(path).files) == ["c"]
    path.write_text(json.dumps(stored)[:200])
    assert not read_receipt(path).complete
    path.write_text(json.dumps({**stored, "schema_version": 2}))
    with pytest.raises(mri_lra.OutputError, match="newer mri-lra"):
        read_receipt(path)
