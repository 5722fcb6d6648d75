# ruff: noqa: T201
"""The figures of docs/snr.md: ``python -m tests.quality.figures accuracy`` or ``report``."""

import sys
import time
import warnings
from collections import defaultdict
from dataclasses import replace

import numpy as np

import mri_lra
from mri_lra.api.inputs import Request
from mri_lra.api.reporting import Report, assess
from sample_data.phantom import head_phantom
from tests.quality.simulation import acquire, as_scan, by_method, disc

SNR, RUNS = 15, 200


def accuracy():
    """Each method's mean error, and the share of its intervals that hold the truth."""
    rng, truth = np.random.default_rng(0), disc() * float(SNR)
    for coils, correlated in [(1, False), (8, False), (1, True), (8, True)]:
        found = defaultdict(list)
        for _ in range(RUNS):
            data = acquire(rng, np.stack([truth] * 3 + [0 * truth], axis=3), coils, correlated)
            result = mri_lra.measure_snr(data[..., :3], noise_scan=data[..., 3], threads=1)
            for method, item in by_method(result).items():
                found[method].append((item.snr / SNR - 1, item.ci_low <= SNR <= item.ci_high))
        print(f"{coils} channel(s), {'correlated' if correlated else 'white'} noise")
        for method, runs in found.items():
            error, covered = np.mean(runs, axis=0)
            print(f"  {method:14}{error:+7.1%}{covered:6.0%}", flush=True)


def report():
    """What the report adds to a denoising run on a whole head, imports included."""
    clean = head_phantom((256, 256, 176), (1, 1, 1))
    scan = as_scan(acquire(np.random.default_rng(0), clean / 20))
    _, record = mri_lra.denoise(scan.data[..., 88], full_output=True)
    record = replace(record, noise=mri_lra.estimate_noise(scan))
    start = time.process_time()
    page = Report("report.html")
    assess(scan, as_scan(clean / 2), record, page, Request({}))
    size = len((html := page.html()).encode())
    print(
        f"{time.process_time() - start:.1f} s of CPU, {size / 1e6:.1f} MB, "
        f"{'some' if 'keep this file small' in html else 'all'} slices"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", mri_lra.MriLraWarning)
    {"accuracy": accuracy, "report": report}[sys.argv[1]]()
