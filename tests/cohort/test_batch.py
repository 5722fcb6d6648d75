import csv
import json
import shutil
import zipfile
from pathlib import PureWindowsPath

import nibabel as nib
import numpy as np
import pydicom
import pytest

import mri_lra
from mri_lra.cohort import run_batch
from mri_lra.io.files.mirroring import common_anchors
from tests.cohort.scans import PATIENT, cli, dicom, files, nifti, statuses, voxels

SUMMARIES = ["cohort.html", "summary.csv", "summary.json"]


def quick(inputs, output, **options):
    return run_batch(inputs, output, **{"reports": False, "sigma": 10, "threads": 1, **options})


@pytest.fixture
def source(tmp_path):
    return tmp_path / "in"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def test_a_mixed_tree_is_mirrored_and_a_corrupt_file_is_named(source, out):
    nifti(source / "a/t1.nii.gz", sigma=5, sidecar={"EchoTime": 0.01, **PATIENT})
    nifti(source / "b/t1.nii.gz", sigma=20)
    nifti(source / "b/sub-b_part-phase_T1w.nii")
    dicom(source / "c")
    (source / "a/cut.nii.gz").write_bytes((source / "a/t1.nii.gz").read_bytes()[:3000])
    (source / "notes.txt").write_text("not a scan")

    run = cli("batch", source, "-o", out, "--json")

    assert run.exit_code == 1
    assert f"error: {source / 'a/cut.nii.gz'}: " in run.stderr
    reports = ["reports/a/t1_nii_gz.html", "reports/b/t1_nii_gz.html", "reports/c/3_t1.html"]
    scans = ["a/t1.json", "a/t1.nii.gz", "b/t1.nii.gz", "c/im0.dcm", "c/im1.dcm", "c/im2.dcm"]
    assert files(out) == sorted([*scans, *reports, *SUMMARIES])
    summary = json.loads((out / "summary.json").read_text())
    assert summary == json.loads(run.stdout)
    assert summary["counts"] == {"denoised": 3, "skipped": 1, "failed": 1, "pending": 0}
    assert summary["ignored"] == [{"file": str(source / "notes.txt"), "reason": "not DICOM"}]
    with (out / "summary.csv").open(encoding="utf-8") as stream:
        rows = {row["name"]: row for row in csv.DictReader(stream)}
    assert rows["b/sub-b_part-phase_T1w.nii"]["reason"] == "phase image"
    for name, sigma in (("a/t1.nii.gz", 5), ("b/t1.nii.gz", 20)):
        assert float(rows[name]["sigma"]) == pytest.approx(sigma, rel=0.15)
        assert float(rows[name]["snr"]) == pytest.approx(300 / sigma, rel=0.15)
    alone = mri_lra.denoise(nib.load(source / "b/t1.nii.gz"))
    assert np.array_equal(nib.load(out / "b/t1.nii.gz").dataobj, alone.dataobj)
    for path in (*(out / name for name in SUMMARIES), *out.glob(".mri-lra/records/*")):
        assert "Zyxwv" not in path.read_text("utf-8")
        assert PATIENT["PatientID"] not in path.read_text("utf-8")


def test_a_dry_run_lists_the_work_and_writes_nothing(source, out):
    nifti(source / "a.nii")
    nifti(source / "sub-1_T1map.nii")
    run = cli("batch", source, "-o", out, "--dry-run")
    assert run.exit_code == 0
    lines = [line.split() for line in run.stdout.splitlines()]
    assert ["a.nii", "denoise", "a.nii"] in lines
    assert ["sub-1_T1map.nii", "skip", "quantitative", "map"] in lines
    assert not out.exists()


def test_results_inside_the_input_are_never_taken_as_input(source):
    nifti(source / "a.nii")
    quick(source, source / "first", sigma=0)  # unchanged voxels carry no mark of denoising
    assert statuses(quick(source, source / "first", sigma=0)) == {"a.nii": "reused"}
    assert statuses(quick(sorted(source.iterdir()), source / "first")) == {"a.nii": "denoised"}
    mri_lra.denoise_file(source / "a.nii", source / "a_clean.nii", sigma=10)
    expected = {"a.nii": "denoised", "a_clean.nii": "skipped"}
    result = quick(source, source / "second")
    assert statuses(result) == expected
    assert result.ignored == ((str(source / "first"), "output of another batch"),)


def test_an_input_is_never_replaced(source, out):
    before = nifti(source / "p/a.nii").read_bytes()
    for output in (source, source.parent):
        with pytest.raises(mri_lra.OutputError, match="holds no input"):
            quick(source, output, force=True)
    out.mkdir()
    (out / "p").symlink_to(source / "p")
    assert "this is an input" in quick(source, out, force=True).failed[0].reason
    assert (source / "p/a.nii").read_bytes() == before


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (["x/p", "y/q/b.nii"], ["b.nii", "p/a.nii"]),
        (["x/p", "y/p"], ["x/p/a.nii", "y/p/a.nii"]),
        (["x/p/a.nii", "y/p/a.nii"], ["x/p/a.nii", "y/p/a.nii"]),
        (["x", "x/p", "x/p/../p/a.nii"], ["x/p/a.nii"]),
    ],
)
def test_several_inputs_get_a_place_each(source, out, given, expected):
    for name in ("x/p/a.nii", "y/p/a.nii", "y/q/b.nii"):
        nifti(source / name)
    result = quick([source / name for name in given], out, dry_run=True)
    assert [scan.output for scan in result.scans] == expected


def test_volumes_that_share_a_sidecar_and_pairs_of_files(source, out):
    nifti(source / "a.nii", sidecar={})
    nifti(source / "a.nii.gz")
    nib.save(nib.Nifti1Pair(voxels(), np.eye(4)), source / "pair.hdr")
    assert quick(source, out).counts["denoised"] == 3
    made = ["a.json", "a.nii", "a_2.json", "a_2.nii.gz", "pair.hdr", "pair.img"]
    assert files(out) == sorted([*made, *SUMMARIES])


def test_a_damaged_copy_of_a_series_does_not_fail_the_whole_one(source, out):
    dicom(source / "good")
    damaged = dicom(source / "bad")[1]
    damaged.write_bytes(damaged.read_bytes()[:-2000])
    result = quick(source, out)
    assert statuses(result) == {"bad/3_t1": "failed", "good/3_t1": "denoised"}
    assert str(damaged) in result.failed[0].reason
    assert not (out / "bad").exists()


def test_series_are_joined_across_folders_and_numbered_within_their_study(source, out):
    last = dicom(source / "p/part1")[2]
    (source / "p/part2").mkdir()
    last.rename(source / "p/part2" / last.name)
    dicom(source / "q", seed=1, SeriesNumber=1003)
    dicom(source / "q", seed=2, prefix="phase", SeriesNumber=4, ImageType=["ORIGINAL", "M", "P"])
    expected = {"p/3_t1": "denoised", "q/1003_t1": "denoised", "q/4_t1": "skipped"}
    assert statuses(quick(source, out)) == expected
    headers = [pydicom.dcmread(path) for path in sorted(out.rglob("*.dcm"))]
    assert [header.SeriesNumber for header in headers] == [2003] * 3 + [3003] * 3
    assert len({header.SeriesInstanceUID for header in headers}) == 2


def test_series_with_one_name_in_one_folder_stay_apart(source, out):
    dicom(source, seed=1, prefix="a")
    dicom(source, seed=2, prefix="b")
    assert list(statuses(quick(source, out)).values()) == ["denoised"] * 2
    assert list(statuses(quick(source, out)).values()) == ["reused"] * 2


def test_a_zip_gives_a_zip(tmp_path, source, out):
    dicom(tmp_path / "export")
    shutil.make_archive(source / "p1", "zip", tmp_path / "export")
    assert statuses(quick(source, out)) == {"p1.zip": "denoised"}
    with zipfile.ZipFile(out / "p1.zip") as archive:
        assert archive.namelist() == ["im0.dcm", "im1.dcm", "im2.dcm"]


def test_whatever_is_named_like_a_scan_but_unreadable_is_a_failure(source, out):
    nifti(source / "a.nii")
    for name, content in {"junk.dcm": b"junk" * 99, "empty.nii": b"", "._a.nii": b"x"}.items():
        (source / name).write_bytes(content)
    (source / "link.nii.gz").symlink_to("nowhere")
    result = quick([source, source.parent / "missing"], out)
    failed = ["in/empty.nii", "in/junk.dcm", "in/link.nii.gz", "missing"]
    assert statuses(result) == {"in/a.nii": "denoised", **dict.fromkeys(failed, "failed")}


def test_an_unexpected_error_fails_one_scan_and_quotes_nothing(source, out, monkeypatch):
    from mri_lra.denoising import family

    def denoise_scan(scan, *arguments, real=family.denoise_scan):
        if scan.name == "a":
            raise KeyError(PATIENT["PatientName"])
        return real(scan, *arguments)

    monkeypatch.setattr(family, "denoise_scan", denoise_scan)
    result = quick([nifti(source / "a.nii"), nifti(source / "b.nii")], out)
    assert statuses(result) == {"a.nii": "failed", "b.nii": "denoised"}
    assert "KeyError" in result.failed[0].reason
    assert "Zyxwv" not in result.failed[0].reason


def test_series_chooses_among_all_scans_and_keeps_earlier_work(source, out):
    nifti(source / "t2.nii")
    dicom(source / "p")
    assert statuses(quick(source, out, series="t1")) == {"p/3_t1": "denoised", "t2.nii": "skipped"}
    assert statuses(quick(source, out, series="t2")) == {"p/3_t1": "skipped", "t2.nii": "denoised"}
    assert set(statuses(quick(source, out, series="3,t2")).values()) == {"reused"}


def test_progress_counts_scans_and_can_cancel(source, out):
    seen = []

    def progress(done, total):
        seen.append((done, total))
        if done == 1:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        quick([nifti(source / "a.nii"), nifti(source / "b.nii")], out, progress=progress)
    assert seen == [(0, 2), (1, 2)]
    assert files(out) == ["a.nii"]


@pytest.mark.parametrize("flags", [["--method", "none"], ["--set", "x=1"], ["--sigma", "-1"]])
def test_a_wrong_option_stops_the_batch_before_it_starts(source, out, flags):
    run = cli("batch", nifti(source / "a.nii"), "-o", out, *flags)
    assert (run.exit_code, run.stderr.count("error:")) == (2, 1)
    assert not out.exists()


def test_voxels_cannot_be_an_option(source, out):
    with pytest.raises(mri_lra.OptionError, match="Give its file"):
        quick(nifti(source / "a.nii"), out, sigma=np.ones((48, 48, 2)))


def test_no_scan_is_an_error(source, out):
    assert "no such file" in cli("batch", source, "-o", out).stderr
    source.mkdir()
    assert "no scan was found" in cli("batch", source, "-o", out).stderr
    assert not out.exists()


def test_a_scan_named_summary_keeps_clear_of_the_summary(source, out):
    nifti(source / "summary.nii", sidecar={"EchoTime": 0.01})
    nifti(source / "p/summary.nii", sidecar={})
    dicom(source / "summary.csv")
    for status in ("denoised", "reused"):
        result = quick(source, out)
        expected = {"summary.nii": status, "p/summary.nii": status, "summary.csv/3_t1": "failed"}
        assert statuses(result) == expected
    assert [scan.output for scan in result.scans] == ["p/summary.nii", None, "summary_2.nii"]
    assert json.loads((out / "summary_2.json").read_text())["EchoTime"] == 0.01
    assert json.loads((out / "summary.json").read_text())["counts"]["denoised"] == 2


def test_inputs_on_two_windows_drives_get_a_folder_each():
    def places(*names):
        paths = list(map(PureWindowsPath, names))
        return [a.place(p).as_posix() for a, p in zip(common_anchors(paths), paths, strict=True)]

    assert places("C:/data/a/t1.nii", "c:/Data/b/t1.nii") == ["a/t1.nii", "b/t1.nii"]
    found = places("C:/data/t1.nii", "D:/data/t1.nii", "//nas/mr/x/t1.nii")
    assert found == ["C/t1.nii", "D/t1.nii", "nas_mr/t1.nii"]


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        ("IM000{}", "IM001{}"),
        ("MR.1.2.840.77.{}", "MR.1.3.12.2.1107.5.{}"),
        ("ann_{}", "bob_{}"),
        ("A3F09B1{}", "0BEEF7C{}"),
    ],
)
def test_a_subject_with_only_empty_or_garbage_files_is_a_failure(source, out, good, bad):
    for index, path in enumerate(dicom(source / "ann")):
        path.rename(path.with_name(good.format(index)))
    strays = [f"ann/{good.format(7)}", "bob/notes.txt", "docs/1.txt", "docs/README"]
    for index, name in enumerate([*strays, *(f"bob/{bad.format(n)}" for n in range(3))]):
        (source / name).parent.mkdir(exist_ok=True)
        (source / name).write_bytes(b"junk" * 99 * (index % 2))
    result = quick(source, out, sigma=0)
    assert statuses(result) == {"ann/3_t1": "denoised", "bob": "failed"}
    assert "none of the 3 such files is DICOM" in result.failed[0].reason
    assert [name for name, _ in result.ignored] == [str(source / name) for name in strays]
