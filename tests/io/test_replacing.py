"""An output takes the place of the whole of an earlier one, and a kill leaves no sound part."""

import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby
from pathlib import Path

import pytest

import mri_lra
from mri_lra import InputError, OutputError
from mri_lra.cohort import run_batch
from tests.cohort.scans import files, nifti
from tests.io import builders as make
from tests.notices import warns


def convert(source, output, **options):
    return mri_lra.denoise_file(source, output, **{"sigma": 0, "force": True, **options})


def series(folder, slices):
    return make.save(make.classic(make.noisy((24, 20, slices))), folder)


@pytest.fixture
def dwi(tmp_path):
    path = nifti(tmp_path / "in/dwi.nii", sidecar={"EchoTime": 0.08}, shape=(16, 16, 2, 2))
    path.with_suffix(".bval").write_text("0 1000\n")
    path.with_suffix(".bvec").write_text("0 1\n0 0\n0 0\n")
    return path


@pytest.fixture
def t1(tmp_path):
    return nifti(tmp_path / "in/t1.nii")


@pytest.mark.parametrize("name", ["x.nii.gz", "x.nrrd", "x.mha", "x.mgz"])
def test_the_sidecars_of_the_replaced_scan_go_with_it(dwi, t1, tmp_path, name):
    dwi.with_suffix(".json").unlink()  # so that only the header says whose output it is
    convert(dwi, tmp_path / "out" / name)
    (tmp_path / "out/notes.txt").write_text("mine")
    convert(t1, tmp_path / "out" / name)
    assert files(tmp_path / "out") == ["notes.txt", name]


def test_write_replaces_the_whole_too(dwi, t1, tmp_path):
    convert(dwi, tmp_path / "out/x.nii")
    mri_lra.write(mri_lra.read(t1)[0], tmp_path / "out/x.nii", force=True)
    assert files(tmp_path / "out") == ["x.nii"]


def test_nothing_is_removed_without_force(dwi, t1, tmp_path):
    convert(dwi, tmp_path / "out/x.nii")
    (tmp_path / "out/x.nii").unlink()
    with pytest.raises(OutputError, match="force=True"):
        convert(t1, tmp_path / "out/x.nii", force=False)


def test_another_tools_volume_is_replaced_and_its_sidecars_stay(dwi, t1):
    with warns("foreign-sidecar"):
        convert(t1, dwi)
    assert all(dwi.with_suffix(suffix).exists() for suffix in (".bval", ".bvec", ".json"))


@pytest.mark.parametrize("first", ["t1", "dwi"])
def test_a_users_own_sidecars_beside_our_output_stay(request, t1, tmp_path, first):
    out = tmp_path / "out/x.nii"
    convert(request.getfixturevalue(first), out)
    own = {".bval": "5 995\n", ".bvec": "1 0\n0 1\n0 0\n", ".json": '{"EchoTime": 0.1}'}
    for suffix, text in own.items():
        out.with_suffix(suffix).write_text(text)
    with warns("foreign-sidecar"):
        convert(t1, out)
    assert {suffix: out.with_suffix(suffix).read_text() for suffix in own} == own


@pytest.mark.parametrize("sidecar", [None, {"EchoTime": 0.003}, {"EchoTime": 0.08}])
def test_the_sidecars_of_a_namesake_in_another_format_are_never_touched(dwi, tmp_path, sidecar):
    other = nifti(tmp_path / "other/t1.nii", sidecar=sidecar)
    before = make.snapshot(tmp_path)
    with pytest.raises(OutputError, match=r"belongs to dwi\.nii"):
        convert(other, dwi.with_suffix(".nrrd"))
    assert make.snapshot(tmp_path) == before


def test_a_batch_too_warns_of_a_foreign_sidecar(t1, tmp_path):
    nifti(tmp_path / "out/t1.nii").with_suffix(".bval").write_text("0")
    with warns("foreign-sidecar"):
        run_batch(t1, tmp_path / "out", force=True, sigma=0, reports=False)


def test_one_scan_may_be_written_in_two_formats_under_one_name(dwi, tmp_path):
    for name in ("x.nii", "x.nrrd"):
        convert(dwi, tmp_path / "out" / name)
    assert files(tmp_path / "out") == ["x.bval", "x.bvec", "x.json", "x.nii", "x.nrrd"]


def test_a_run_replaces_the_whole_series_that_another_wrote_while_it_worked(tmp_path):
    out, long = tmp_path / "out", series(tmp_path / "long", 5)

    def meanwhile(*_):
        if not out.exists():
            convert(long, out)

    convert(series(tmp_path / "short", 2), out, progress=meanwhile)
    assert [scan.data.shape for scan in mri_lra.read(out)] == [(24, 20, 2)]


def test_two_forced_writers_move_their_files_in_turn(tmp_path, monkeypatch):
    out, move, movers = tmp_path / "out", Path.replace, []
    sources = [series(tmp_path / str(slices), slices) for slices in (4, 6)]
    out.mkdir()
    ready = threading.Barrier(2)

    def slow(self, target):
        movers.append(threading.get_ident())
        time.sleep(0.02)
        return move(self, target)

    def write(source):
        convert(source, out, progress=lambda done, _: done or ready.wait(30))

    monkeypatch.setattr(Path, "replace", slow)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write, sources))
    assert len(list(groupby(movers))) == 2
    (scan,) = mri_lra.read(out)
    assert len(files(out)) == scan.data.shape[2] in (4, 6)


def test_an_output_beside_its_input_still_shares_its_sidecars(dwi):
    for _ in range(2):
        convert(dwi, dwi.with_suffix(".nrrd"))
    assert mri_lra.read(dwi.with_suffix(".nrrd"))[0].acquisition["bvals"] == [0, 1000]


def test_a_shorter_series_does_not_mix_with_the_one_that_it_replaces(tmp_path):
    out = tmp_path / "out"
    convert(series(tmp_path / "long", 5), out)
    (out / "deep").mkdir()
    (out / "IM004").rename(out / "deep/IM004")
    (out / "notes.txt").write_text("mine")
    convert(series(tmp_path / "short", 2), out)
    assert files(out) == ["IM000", "IM001", "notes.txt"]


def test_part_of_a_scanners_series_is_not_replaced(tmp_path):
    short, theirs = series(tmp_path / "short", 2), series(tmp_path / "theirs", 5)
    before = make.snapshot(tmp_path)
    with pytest.raises(OutputError, match="only a part of its series"):
        convert(short, theirs)
    assert make.snapshot(tmp_path) == before


@pytest.mark.filterwarnings("ignore:.*SNR is not measurable")
def test_a_forced_batch_replaces_the_whole_of_what_it_has_no_record_of(dwi, t1, tmp_path):
    out, source = tmp_path / "out", tmp_path / "new"
    convert(dwi, out / "t1.nii")
    convert(series(tmp_path / "long", 5), out / "p")
    series(source / "p", 2)
    shutil.copy(t1, source)
    assert not run_batch(source, out, sigma=0, force=True, reports=False).failed
    summaries = {"cohort.html", "summary.csv", "summary.json"}
    assert set(files(out)) - summaries == {"p/IM000", "p/IM001", "t1.nii"}


# The command, which sends itself a signal at the given call of a method of Path.
SIGNALLED = """
import os, pathlib, sys
from mri_lra.cli import main
method, count, number = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
del sys.argv[1:4]
real, calls = getattr(pathlib.Path, method), []
def counted(*arguments):
    calls.append(1)
    if len(calls) == count:
        os.kill(os.getpid(), number)
    return real(*arguments)
setattr(pathlib.Path, method, counted)
main()
"""
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def signalled(method, count, name, *arguments):
    words = [method, count, int(getattr(signal, name)), *arguments, "--sigma", 0]
    command = [sys.executable, "-c", SIGNALLED, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True)


@posix_only
@pytest.mark.parametrize(("name", "command"), [("SIGTERM", "denoise"), ("SIGHUP", "batch")])
def test_termination_cleans_up_as_ctrl_c_does(tmp_path, name, command):
    source = series(tmp_path / "in", 5)
    done = signalled("write_bytes", 3, name, command, source, "-o", tmp_path / "out")
    assert done.returncode == 128 + getattr(signal, name)
    assert done.stderr.endswith("Terminated.\n")
    assert not [p for p in tmp_path.rglob("*") if "IM0" in p.name and p.parent != source]
    assert not list(tmp_path.rglob(".mri-lra-*"))


@posix_only
def test_after_a_kill_among_the_moves_the_rest_is_named_as_incomplete(tmp_path):
    source, out = series(tmp_path / "in", 5), tmp_path / "out"
    out.mkdir()
    assert signalled("replace", 4, "SIGKILL", "denoise", source, "-o", out).returncode == -9
    assert len(list(out.glob("IM*"))) == 3
    for path in (out, out / "IM000"):
        with pytest.raises(InputError, match="incomplete output"):
            mri_lra.read(path)
    convert(source, out)
    assert mri_lra.read(out)[0].data.shape == (24, 20, 5)
    assert not (out / ".mri-lra-incomplete").exists()


@pytest.mark.parametrize("stop", range(1, 7))
def test_no_moment_of_a_replacement_passes_for_a_sound_series(tmp_path, monkeypatch, stop):
    out, copy, moves, move = tmp_path / "out", tmp_path / "copy", [], Path.replace
    convert(series(tmp_path / "long", 4), out)
    source = series(tmp_path / "short", 2)
    (source / "b").mkdir()
    (source / "IM001").rename(source / "b/IM001")

    def watched(self, target):
        moves.append(move(self, target))
        if len(moves) == stop:
            shutil.copytree(out, copy)  # what a kill would leave now
        return moves[-1]

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", watched)
        convert(source, out)
    with pytest.raises(InputError, match=r"incomplete output|no DICOM"):
        mri_lra.read(copy)
    convert(source, copy)
    assert [scan.data.shape[2] for scan in mri_lra.read(copy)] == [2]


def test_a_new_folder_appears_in_one_move(tmp_path, monkeypatch):
    source, targets, move = series(tmp_path / "in", 5), [], Path.replace
    monkeypatch.setattr(Path, "replace", lambda self, to: targets.append(move(self, to)))
    convert(source, tmp_path / "out")
    assert targets == [tmp_path / "out"]
