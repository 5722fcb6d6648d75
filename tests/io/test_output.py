import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from mri_lra import OutputError
from mri_lra.io.output.transaction import Output
from tests.io import builders as make


@pytest.mark.parametrize("link", [Path.symlink_to, Path.hardlink_to])
def test_an_input_is_protected_under_any_name(link, tmp_path):
    (tmp_path / "scan").write_text("voxels")
    link(tmp_path / "alias", tmp_path / "scan")
    with pytest.raises(OutputError, match="never overwritten"):
        Output([tmp_path / "scan"], force=True).check([tmp_path / "alias"])


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["folder"], "a folder"),
        (["file/x"], "not a folder"),
        (["a", "folder/../a"], "two results"),
        (["x" * 300], "cannot be written"),
    ],
)
def test_impossible_outputs_are_refused_in_advance(names, cause, tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "file").touch()
    with pytest.raises(OutputError, match=cause):
        Output(force=True).check([tmp_path / name for name in names])


def write_three(folder, then=lambda: None):
    with Output(force=True).transaction() as staging:
        for name in ("a", "b", "new/deep/c"):
            staging.path(folder / name).write_text("new")
        then()


def test_force_replaces_only_what_is_written(tmp_path):
    for name in ("a", "other"):
        (tmp_path / name).write_text("old")
    write_three(tmp_path)
    files = {path.name: content for path, content in make.snapshot(tmp_path).items() if content}
    assert files == {"a": b"new", "b": b"new", "c": b"new", "other": b"old"}


def test_ctrl_c_while_writing_leaves_things_as_they_were(tmp_path):
    (tmp_path / "a").write_text("old")
    before = make.snapshot(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        write_three(tmp_path, lambda: signal.raise_signal(signal.SIGINT))
    assert make.snapshot(tmp_path) == before


def test_ctrl_c_while_publishing_waits_for_the_last_file(tmp_path, monkeypatch):
    def interrupted(self, target):
        signal.raise_signal(signal.SIGINT)
        os.replace(self, target)  # noqa: PTH105
        return target

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write_three(tmp_path)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a", "b", "c", "deep", "new"]


def test_a_failed_move_restores_the_replaced_files(tmp_path, monkeypatch):
    (tmp_path / "a").write_text("old")
    before, move = make.snapshot(tmp_path), Path.replace

    def failing(self, target):
        if target.name == "new":
            raise OSError(28, "No space left on device")
        return move(self, target)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises(OutputError, match="No space"):
        write_three(tmp_path)
    assert make.snapshot(tmp_path) == before


FULL_DISK = """
import resource, sys, mri_lra
resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
for name in ("a.nii", "a.nii.gz", "a.hdr", "a.nrrd", "a.mha", "a.mhd", "a.zip", "a"):
    try:
        mri_lra.denoise_file(sys.argv[1], f"{sys.argv[2]}/{name}", sigma=0)
    except mri_lra.OutputError:
        print(name)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file size")
def test_a_full_disk_leaves_nothing_in_any_format(tmp_path):
    source = make.save(make.classic(make.noisy((64, 64, 2))), tmp_path / "in")
    command = [sys.executable, "-B", "-c", FULL_DISK, source, tmp_path / "out"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert len(done.stdout.split()) == 8, done.stderr
    assert not (tmp_path / "out").exists()
