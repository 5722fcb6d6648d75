"""Set the advice on each result beside the truth about it.

    python -m benchmarks.advice [--data FOLDER] [--seed N]

The cases are those of `benchmarks.harm`. Each is denoised by default, and spoilt in one of three
ways: by three times its sigma, by four times its coils, or by a Gaussian blur of 1.5 voxels.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import cycle
from pathlib import Path

from scipy import ndimage

import mri_lra
from benchmarks import harm

SPOILERS = ("sigma", "coils", "blur")
ADVICE = ("use", "inspect", "discard")
HARMLESS, SLIGHT, WORSE = "no harm", "slight harm", "over 1 dB worse"
LEAST_USED = 0.85


def outcome(verdict: harm.Verdict) -> str:
    return WORSE if verdict.gain_db < -1 else SLIGHT if verdict.harmed else HARMLESS


def run(recipe: harm.Recipe, spoiler: str) -> list[tuple[str, str, str]]:
    """How each result was made, what it did, and the advice on it."""
    trial = harm.prepare(recipe)
    common = {"spacing": trial.spacing, "threads": 1}
    with warnings.catch_warnings(action="ignore", category=mri_lra.MriLraWarning):
        result, record = mri_lra.denoise(trial.noisy, check=True, full_output=True, **common)
        if spoiler == "blur":
            spoilt = ndimage.gaussian_filter(trial.noisy, (1.5, 1.5, 0))
            found = mri_lra.measure_snr(trial.noisy, denoised=spoilt, **common).stacks[0].denoising
        else:
            wrong = {"sigma": 3 * record.noise.sigma, "coils": max(8, 4 * record.noise.coils)}
            options = common | {spoiler: wrong[spoiler]}
            spoilt, found = mri_lra.denoise(trial.noisy, check=True, full_output=True, **options)
    return [
        ("default", outcome(harm.judge(trial, result)), record.advice),
        (spoiler, outcome(harm.judge(trial, spoilt)), str(found.advice)),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--data", type=Path, help="the folder of real scans")
    parser.add_argument("--draws", type=int, default=3, help="cases per anatomy and form")
    parser.add_argument("--seed", type=int, default=harm.FITTED_SEEDS.stop)
    args = parser.parse_args()
    anatomies = [harm.PHANTOM, *(harm.real_anatomies(args.data) if args.data else [])]
    with ProcessPoolExecutor() as pool:
        found = pool.map(run, harm.recipes(anatomies, args.draws, args.seed), cycle(SPOILERS))
        counts = Counter(row for rows in found for row in rows)
    print("| Made by | Outcome | Use | Inspect | Discard |")
    for way in ("default", *SPOILERS):
        for did in (HARMLESS, SLIGHT, WORSE):
            if any(row := [counts[way, did, advice] for advice in ADVICE]):
                print(f"| {way} | {did} | {' | '.join(map(str, row))} |")
    used, inspected, discarded = (counts["default", HARMLESS, advice] for advice in ADVICE)
    passed = sum(counts[way, WORSE, "use"] for way in ("default", *SPOILERS))
    return int(bool(passed or discarded or used < LEAST_USED * (used + inspected)))


if __name__ == "__main__":
    sys.exit(main())
