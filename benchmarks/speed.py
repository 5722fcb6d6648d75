"""Time mri-lra beside whichever of DIPY, ANTs, BM3D, BM4D and dwidenoise are installed.

    python benchmarks/speed.py                                 # the project's phantom
    python benchmarks/speed.py --shape 256 256 176 --only default fast dipy
    python benchmarks/speed.py --scan head.nii.gz              # a noisy scan: no quality figure
    python benchmarks/speed.py --scan clean.nii.gz --noise 5   # add 5% Rician noise to it
    python benchmarks/speed.py --series 21 75                  # diffusion series of 100×100×60

Each contender runs in a process of its own, on the same voxels and threads, noise estimation
included. It is warmed up on a corner of the volume, and the best of a few runs counts. Memory is
that process's peak. Gain is the fall in mean squared error in tissue. Needs Linux or macOS.
A series is timed once, as the whole command from file to file, beside dwidenoise.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from contenders import CONTENDERS, PEERS, Stages, Task, installed_peers
from truth import Truth
from whole_command import SERIES_CONTENDERS, compare

import mri_lra
from mri_lra.core.threads import thread_count

MOST_RUNS, PATIENCE_SECONDS = 5, 12
VOLUME_SHAPE, SERIES_SHAPE = (192, 224, 24), (100, 100, 60)
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)


@dataclass(frozen=True)
class Measurement:
    seconds: float
    peak_megabytes: float
    result: np.ndarray
    stages: Stages


def measure(name: str, task: Task) -> Measurement:
    denoise = CONTENDERS[name]
    denoise(replace(task, noisy=task.noisy[:64, :64, :12].copy()))
    runs: list[tuple[float, Stages]] = []
    while len(runs) < MOST_RUNS and sum(seconds for seconds, _ in runs) < PATIENCE_SECONDS:
        result = None  # the last run's result must not count towards this one's memory
        started = time.perf_counter()
        result, stages = denoise(task)
        runs.append((time.perf_counter() - started, stages))
    seconds, stages = min(runs, key=lambda run: run[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Measurement(seconds, peak / (1e6 if sys.platform == "darwin" else 1e3), result, stages)


def load_volume(args: argparse.Namespace) -> tuple[np.ndarray, tuple[float, ...]]:
    if args.scan:
        scan = mri_lra.read(args.scan)[0]
        return scan.volumes[:, :, slice(*args.slices), 0], scan.spacing
    sys.path.append(str(Path(__file__).parent.parent / "sample_data"))
    from phantom import head_phantom

    return head_phantom(tuple(args.shape), (1.0, 1.0, 1.0)), (1.0, 1.0, 1.0)


def make_task(args: argparse.Namespace) -> tuple[Task, np.ndarray | None]:
    """The task, and the clean volume if there is one."""
    volume, spacing = load_volume(args)
    if args.scan and args.noise is None:
        model = mri_lra.estimate_noise(volume, spacing=spacing)
        return Task(volume, spacing, model.sigma, model.coils, args.threads), None
    sigma = float((args.noise or 5) / 100 * np.percentile(volume, 99.9))
    rng, power = np.random.default_rng(0), np.zeros_like(volume, np.float32)
    for channel in range(2 * args.coils):
        noise = sigma * rng.standard_normal(volume.shape, np.float32)
        power += (noise if channel else volume + noise) ** 2
    return Task(np.asfortranarray(np.sqrt(power)), spacing, sigma, args.coils, args.threads), volume


def gain_db(noisy: np.ndarray, result: np.ndarray, clean: np.ndarray) -> float:
    return Truth(clean, clean > 0.05 * np.percentile(clean, 99.9)).gain_db(noisy, result)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--scan", type=Path, help="a scan to use instead of the phantom")
    add("--slices", type=int, nargs=2, default=(0, None), metavar=("FIRST", "END"))
    add("--shape", type=int, nargs=3, help="the phantom's shape")
    add("--series", type=int, nargs="+", metavar="VOLUMES", help="time series of these lengths")
    add("--noise", type=float, help="noise SD to add, in percent of the 99.9th percentile")
    add("--coils", type=int, default=1, help="channels in the added noise")
    add("--threads", type=int, default=thread_count())
    add("--only", nargs="+", metavar="NAME", help="the contenders; default: ours and all peers")
    args = parser.parse_args()
    known = SERIES_CONTENDERS if args.series else CONTENDERS
    if not set(args.only or ()) <= set(known):
        parser.error(f"--only takes: {', '.join(known)}")
    args.shape = args.shape or (SERIES_SHAPE if args.series else VOLUME_SHAPE)
    return args


def main() -> None:
    args = parse_arguments()
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(args.threads)))
    if args.series:
        compare(tuple(args.shape), args.series, args.only, args.threads)
        return
    # Linux hands a parent's peak memory down to its children, so their parent starts first.
    context = multiprocessing.get_context("forkserver")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        pool.submit(int).result()
        task, clean = make_task(args)
        names = args.only or ["default", "fast", "slice", *installed_peers()]
        measured = {name: pool.submit(measure, name, task).result() for name in names}
    peers = [name for name in names if name in PEERS]
    print(f"{'×'.join(map(str, task.noisy.shape))} voxels, {args.threads} threads")
    ratios = "".join(f"{'÷ ' + peer:>9}" for peer in peers)
    print(f"{'':8}{'seconds':>9}{ratios}{'peak MB':>9}{'gain dB':>9}  stages (s)")
    for name, run in measured.items():
        ratios = "".join(f"{run.seconds / measured[peer].seconds:9.3g}" for peer in peers)
        gain = "" if clean is None else f"{gain_db(task.noisy, run.result, clean):.2f}"
        stages = ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in run.stages.items())
        print(f"{name:8}{run.seconds:9.2f}{ratios}{run.peak_megabytes:9.0f}{gain:>9}  {stages}")


if __name__ == "__main__":
    main()
