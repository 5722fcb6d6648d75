import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import mri_lra
from mri_lra.core.threads import ordered_map, thread_count


def test_ctrl_c_does_not_wait_for_a_running_job():
    started, release, finished = threading.Event(), threading.Event(), threading.Event()

    def work(job):
        if job == 0:
            started.wait(30)
            raise KeyboardInterrupt
        started.set()
        release.wait(30)
        finished.set()

    with pytest.raises(KeyboardInterrupt):
        list(ordered_map(work, range(2), threads=2))
    assert not finished.is_set()
    release.set()


@pytest.mark.parametrize(("allocation", "expected"), [("3", 3), ("64", 8), ("", 8), ("2(x4)", 8)])
def test_the_default_count_respects_affinity_and_slurm(monkeypatch, allocation, expected):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.delenv("SLURM_CPUS_ON_NODE", raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", allocation)
    assert thread_count() == expected
    assert thread_count(5) == 5


@pytest.mark.parametrize(
    ("function", "inner"),
    [
        ("estimate_noise", "mri_lra.noise.estimation.estimate.measure"),
        ("measure_snr", "mri_lra.quality.assess.Sources"),
    ],
)
def test_blas_is_held_to_one_thread_outside_denoising_too(monkeypatch, function, inner):
    def stop_with_counts(*_):
        raise InterruptedError({pool["num_threads"] for pool in threadpool_info()})

    call = getattr(mri_lra, function)
    monkeypatch.setattr(inner, stop_with_counts)
    with threadpool_limits(2), pytest.raises(InterruptedError) as stopped:
        call(np.random.default_rng(0).normal(100, 5, (32, 32)), threads=1)
    assert stopped.value.args[0] <= {1}
