"""Print the simulated figures of docs/qa.md: ``python -m benchmarks.phantom_qa``."""

from __future__ import annotations

import numpy as np

import mri_lra
from mri_lra.phantom.judge import judge
from mri_lra.phantom.limits import Limits
from tests.phantom.simulation import Flood, as_pair, as_scan, noisy, ringing_scan, weekly

PHANTOMS, YEARS, WEEKS = 40, 500, 52


def random_flood(rng: np.random.Generator) -> Flood:
    return Flood(
        side=256,
        centre=tuple(rng.uniform(-12, 12, 2)),
        slope=rng.uniform(0, 0.2),
        dome=rng.uniform(-0.1, 0.2),
        ghost=rng.uniform(0, 4),
        turn=rng.uniform(-20, 20),
        tilt=rng.uniform(0, 12),
        air_gap=rng.choice([0, 8, 15]),
        bubble=(*rng.uniform(-40, 40, 2), rng.uniform(3, 9)) if rng.random() < 0.5 else None,
    )


def accuracy(rng: np.random.Generator, lowest: float, highest: float) -> None:
    print(f"SNR from {lowest} to {highest}")
    errors = []
    for _ in range(PHANTOMS):
        flood, snr = random_flood(rng), rng.uniform(lowest, highest)
        image, sigma = flood.image(), flood.mean() / snr
        (pair,) = mri_lra.phantom_qa(as_pair(image, sigma, rng)).scans
        (lone,) = mri_lra.phantom_qa(as_scan(noisy(image, sigma, rng))).scans
        (ringing,) = mri_lra.phantom_qa(as_scan(ringing_scan(flood, snr, rng))).scans
        errors.append(
            {
                "uniformity (points)": pair.uniformity - flood.uniformity(),
                "ghosting (points)": pair.ghosting - flood.ghosting(snr),
                "ghost amplitude (points)": pair.ghost_amplitude - flood.ghost,
                "SNR by subtraction (%)": 100 * (pair.snr / snr - 1),
                "SNR by single scan (%)": 100 * (lone.snr / snr - 1),
                "SNR by single scan, with ringing (%)": 100 * (ringing.snr / snr - 1),
            }
        )
    for name in errors[0]:
        values = np.array([error[name] for error in errors])
        print(f"{name}: mean {values.mean():+.2f}, worst {max(abs(values)):.2f}")


def flagged(snrs: np.ndarray) -> np.ndarray:
    return np.array([scan.verdict != "pass" for scan in judge(weekly(snrs), [], Limits()).scans])


def alarms(rng: np.random.Generator) -> None:
    weeks = np.arange(WEEKS)
    for scatter in (0.01, 0.015, 0.02, 0.03):
        false, steps, drifts = [], [], []
        for _ in range(YEARS):
            stable, start = 100 * rng.normal(1, scatter, WEEKS), int(rng.integers(1, 30))
            false.append(flagged(stable).sum())
            steps.append(flagged((stable * np.where(weeks < start, 1, 0.9))[: start + 1])[start])
            loss = 0.005 * (weeks - start).clip(0)
            caught = flagged(stable * (1 - loss)) & (loss > 0)
            drifts.append(100 * loss[caught.argmax()] if caught.any() else np.inf)
        print(
            f"scatter {scatter:.1%}: {np.mean(false):.2f} false alarms a year; step flagged at "
            f"once in {np.mean(steps):.1%}; drift flagged at {np.median(drifts):.1f}%, and "
            f"before 10% in {np.mean(np.array(drifts) < 10):.1%}"
        )


if __name__ == "__main__":
    accuracy(np.random.default_rng(0), 100, 400)
    accuracy(np.random.default_rng(1), 40, 100)
    alarms(np.random.default_rng(0))
