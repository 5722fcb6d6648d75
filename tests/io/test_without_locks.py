"""A file system without ``flock`` gives a result or one message."""

import errno
import os

import pytest
from typer.testing import CliRunner

from mri_lra.cli import app
from tests.io import builders as make

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def answer(request, monkeypatch):
    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", flock)
    return request.param


@pytest.fixture
def scan(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a.json").write_text("{}")
    return make.nifti(make.noisy(), tmp_path / "in/a.nii")


def run(*words):
    return CliRunner().invoke(app, [*map(str, words), "--sigma", "0"], catch_exceptions=False)


def test_a_scan_is_written_and_no_lock_is_left(tmp_path, scan, answer):
    assert run("denoise", scan, "-o", tmp_path / "b.nii").exit_code == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["b.json", "b.nii", "in"]


def test_a_batch_runs_or_names_the_cause(tmp_path, scan, answer):
    done = run("batch", scan.parent, "-o", tmp_path / "out", "--no-reports")
    if answer == errno.ENOSYS:  # filelock falls back to marker files
        assert done.exit_code == 0
    else:
        assert done.exit_code == 1
        assert "cannot lock files" in done.stderr
