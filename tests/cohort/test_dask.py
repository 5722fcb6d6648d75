"""A real scheduler and real workers, all started here and bound to the loopback address."""

import json
import pickle
import socket
import subprocess
import sys
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest

import mri_lra
from mri_lra.cohort import execution, run_batch, run_study
from mri_lra.cohort.planning import list_inputs, plan_batch
from mri_lra.cohort.task import Task
from tests.cohort.scans import cli, dicom, files, nifti, statuses, wait_for

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A client, and the worker processes by name."""
    distributed = pytest.importorskip("distributed")
    folder = tmp_path_factory.mktemp("dask")
    contact = folder / "scheduler.json"
    with ExitStack() as stack:

        def dask(*arguments):
            command = [sys.executable, "-m", "dask", *map(str, arguments), *LOOPBACK]
            process = stack.enter_context(subprocess.Popen(command, cwd=folder))
            stack.callback(process.kill)
            return process

        dask("scheduler", "--port", "0", "--scheduler-file", contact)
        flags = ("--scheduler-file", contact, "--no-nanny", "--local-directory", folder)
        workers = {
            name: dask("worker", "--name", name, "--nthreads", threads, *flags)
            for name, threads in (("doomed", 1), ("survivor", 2))
        }
        wait_for(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        client.wait_for_workers(2, timeout=180)
        yield client, workers


def test_every_scan_survives_the_loss_of_a_worker(cluster, tmp_path):
    client, workers = cluster
    source, local, out = tmp_path / "in", tmp_path / "local", tmp_path / "out"
    dicom(source / "series")
    for index in range(11):
        nifti(source / f"s{index:02}.nii.gz", seed=index)
    run_batch(source, local, reports=False)
    names = client.run(lambda dask_worker: dask_worker.name)
    doomed = next(address for address, name in names.items() if name == "doomed")

    def is_mid_run():
        return any(out.glob("*.gz")) and client.processing()[doomed]

    with ThreadPoolExecutor(1) as pool:
        flags = ("--no-reports", "--scheduler", client.scheduler.address)
        run = pool.submit(cli, "batch", source, "-o", out, *flags)
        wait_for(lambda: is_mid_run() or run.done())
        workers["doomed"].kill()
        assert not run.done()
        assert run.result().exit_code == 0

    assert len(client.nthreads()) == 1
    assert files(out) == files(local)
    for name in ("series", *(path.name for path in source.glob("*.gz"))):
        assert np.array_equal(mri_lra.read(out / name)[0].data, mri_lra.read(local / name)[0].data)
    assert not list((out / ".mri-lra/work").iterdir())


def test_a_client_from_python_stays_open_and_paths_may_be_relative(cluster, tmp_path, monkeypatch):
    client, _ = cluster
    monkeypatch.chdir(tmp_path)
    nifti(tmp_path / "in/a.nii")
    (tmp_path / "in/b.nii").write_text("junk")
    result = run_batch("in", "out", scheduler=client)
    assert statuses(result) == {"a.nii": "denoised", "b.nii": "failed"}
    assert (tmp_path / "out/reports/a_nii.html").is_file()
    assert statuses(run_batch("in", "out", scheduler=client))["a.nii"] == "reused"


def test_a_study_gives_the_same_on_workers(cluster, tmp_path, monkeypatch):
    client, _ = cluster
    monkeypatch.chdir(tmp_path)
    for seed in range(4):
        nifti(tmp_path / f"{seed}.nii", seed)
    (tmp_path / "s.csv").write_text("scan,arm\n0.nii,a\n1.nii,a\nlost.nii,a\n2.nii,b\n3.nii,b\n")
    with pytest.warns(mri_lra.MriLraWarning):
        local = run_study("s.csv", by="arm")
    monkeypatch.setattr(execution, "_here", None)
    run = cli("study", "s.csv", "--by", "arm", "--json", "--scheduler", client.scheduler.address)
    assert json.loads(run.stdout) == local.summary()
    assert (run.exit_code, [row.line for row in local.failed]) == (1, [4])
    assert local.comparisons[0].n == 4


def test_a_scan_that_kills_every_worker_is_one_failure(tmp_path):
    distributed = pytest.importorskip("distributed")
    future = Future()
    future.set_exception(distributed.KilledWorker("key", None, 3))
    task = Task(name="a.nii", identity="a", sources=(tmp_path / "a.nii",), filename="a.nii")
    (row,) = execution._result(future, task, execution._failed)
    assert row.status == "failed"
    assert "more memory" in row.reason


# Loaded by each worker: b.nii ends it, once the other scans have started beside it.
FATAL = """
import os, pathlib, time
from mri_lra.cohort import execution
real = vars(execution).setdefault("real_run_task", execution.run_task)  # Dask loads this twice
died = pathlib.Path({marker!r})
def run_task(task, settings):
    if task.name == "b.nii":
        time.sleep(0.3)
        died.touch()
        os._exit(1)
    if not died.exists():
        time.sleep(60)
    return real(task, settings)
execution.run_task = run_task
"""


def test_scans_that_shared_a_worker_with_a_fatal_one_are_tried_alone(tmp_path):
    distributed = pytest.importorskip("distributed")
    import dask

    scans = [nifti(tmp_path / name) for name in ("a.nii", "a2.nii", "b.nii")]
    preload = [FATAL.format(marker=str(tmp_path / "died"))]
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=3, preload=preload, **local
        ) as one,
        distributed.Client(one, set_as_default=False) as client,
    ):
        result = run_batch(scans, tmp_path / "out", scheduler=client, sigma=0, reports=False)
    assert statuses(result) == {"a.nii": "denoised", "a2.nii": "denoised", "b.nii": "failed"}


def test_a_retry_does_not_wait_for_ever_when_no_worker_is_left(monkeypatch):
    monkeypatch.setattr(execution, "_RESTART_SECONDS", 0)
    assert not execution._ends(Future(), SimpleNamespace(nthreads=dict))


def test_a_scheduler_that_does_not_answer(tmp_path):
    pytest.importorskip("distributed")
    import dask

    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": 0.2}):
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        run = cli("batch", nifti(tmp_path / "a.nii"), "-o", tmp_path / "o", "--scheduler", address)
    assert run.exit_code == 1
    assert "no Dask scheduler answers" in run.stderr
    assert not (tmp_path / "o").exists()


def test_only_a_scheduler_needs_dask(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.setitem(sys.modules, "dask", None)
    arguments = ("batch", nifti(tmp_path / "a.nii"), "-o", tmp_path / "out", "--no-reports")
    assert cli(*arguments).exit_code == 0
    assert 'pip install ".[dask]"' in cli(*arguments, "--scheduler", "unused").stderr


def test_tasks_carry_no_voxels_and_no_header(tmp_path):
    nifti(tmp_path / "in/a.nii", shape=(128, 128, 8))
    dicom(tmp_path / "in")
    tasks, _ = plan_batch(list_inputs([tmp_path / "in"], tmp_path / "out"), tmp_path / "out")
    assert len(tasks) == 2
    assert len(pickle.dumps(tasks)) < 2000
    assert b"Zyxwv" not in pickle.dumps(tasks)


@pytest.mark.parametrize(
    ("requested", "slots", "expected"), [(None, 1, 1), (4, 1, 4), (8, 4, 2), (8, 16, 1)]
)
def test_a_worker_with_8_cores_is_not_oversubscribed(monkeypatch, requested, slots, expected):
    monkeypatch.setattr(execution, "thread_count", lambda: 8)
    assert execution.task_threads(requested, slots) == expected
