"""Print the figures of docs/stability.md: ``python -m benchmarks.stability [SEED]``."""

from __future__ import annotations

import sys

import numpy as np

import mri_lra
from mri_lra.phantom.stability.spikes import spoilt_volumes
from tests.phantom.simulation import LEVEL, Flood, Run, as_scan

RUNS, CLEAN_RUNS, SPIKES = 40, 100, 5


def random_run(rng: np.random.Generator, volumes: int = 200) -> Run:
    """Half have a bubble, which may lie in the ROI."""
    flood = Flood(
        side=64,
        radius=rng.uniform(75, 92),
        centre=tuple(rng.uniform(-20, 20, 2)),
        slope=rng.uniform(0, 0.15),
        ghost=rng.uniform(0, 3),
        bubble=(*rng.uniform(-40, 40, 2), rng.uniform(4, 10)) if rng.random() < 0.5 else None,
    )
    sigma, drift, wave = LEVEL / rng.uniform(80, 400), rng.uniform(0, 5), rng.uniform(0.1, 1.5)
    return Run(flood, volumes, sigma=sigma, drift=drift, wave=wave)


def accuracy(rng: np.random.Generator) -> None:
    errors, missed, extra = [], 0, 0
    for _ in range(RUNS):
        run = random_run(rng)
        spikes = {(int(rng.integers(2, 200)), int(rng.integers(3))) for _ in range(SPIKES)}
        (scan,) = mri_lra.phantom_qa(as_scan(run.data(rng, spikes)), threads=1).scans
        got, (sfnr, fluctuation, drift) = scan.stability, run.truth()
        errors.append(
            (
                100 * (got.sfnr / sfnr - 1),
                100 * (got.fluctuation / fluctuation - 1),
                got.drift - drift,
            )
        )
        found = {(spike.volume, spike.slice) for spike in got.spikes}
        missed, extra = missed + len(spikes - found), extra + len(found - spikes)
    worst = np.abs(errors).max(axis=0)
    print("Worst of {} runs: SFNR {:.2f}%, fluctuation {:.2f}%, drift {:.3f}".format(RUNS, *worst))
    print(f"Of {SPIKES} spikes of 3 SDs a run, {missed} were missed; {extra} others were reported")


def false_spikes(rng: np.random.Generator, volumes: int) -> None:
    false = 0
    for _ in range(CLEAN_RUNS):
        slices = random_run(rng, volumes).data(rng).transpose(2, 3, 0, 1)
        false += sum(len(spoilt_volumes(one, LEVEL, len(slices))) for one in slices)
    print(f"{false} false spikes in {CLEAN_RUNS} clean runs of {volumes} volumes")


if __name__ == "__main__":
    seed = int(sys.argv[1]) if sys.argv[1:] else 0
    accuracy(np.random.default_rng(seed))
    for length in (200, 30):
        false_spikes(np.random.default_rng([seed, length]), length)
