"""Fit the noise estimate's table of values, or see what each of its corrections earns.

    python -m benchmarks.fit_noise fit --data FOLDER [NAME ...]   # prints better values
    python -m benchmarks.fit_noise ablate --data FOLDER           # switches each correction off

The table is mri_lra/noise/estimation/fitted.py. The cases are those of benchmarks/harm.py. `fit`
draws them from a fitted seed and `ablate` from another. Each case's model is judged by the fast
preset's result on three slices. The score is the mean gain in dB, less a heavy price for harm.
Check new values on real repeats too: no simulation has all that a vendor does.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from pathlib import Path
from unittest import mock

import numpy as np

import mri_lra
from benchmarks import harm
from mri_lra.noise.estimation import fitted, weights

Values = Mapping[str, float]

PRICE_OF_LOSS = 25  # A decibel lost costs as much as this many gained.
PRICE_OF_DARKENING = 100  # in dB, for all the signal: each percent over the limit costs 1 dB
STEP = 1.15  # the factor by which `fit` moves a value
LEAST_PROGRESS = 0.003  # in dB: a smaller rise of the score is chance

# Each correction, and the values that switch it off.
CORRECTIONS: dict[str, Values] = {
    "even-air": {"EVEN_AIR": inf},
    "rough-air": {"AIR_OVER_QUIET_TISSUE": inf},
    "outer-air": {"AIR_OUTSIDE": 0},
    "ghosts": {"GHOSTS_PER_TEXTURE": 0},
    "object-over-air": {"OBJECT_OVER_AIR": 0},
    "radial-filter": {"ROLLED_OFF": 0},
    "ringing": {"RINGING_WEIGHT": 1},
    "shading": {"AXIS_WEIGHT": 1},
    "narrow-neighbourhood": {"NARROW_WEIGHT": 0},
    "low-frequencies-first": {"LOW_FREQUENCY_RATE": 0},
    "lowest-order": {"LOWEST_ORDER_WEIGHT": 1},
    "long-lines": {"LINE_TRUST": 0},
    "tail": {"LEAST_TAIL": inf},
    "texture-in-orders": {"TEXTURE_IN_ORDER": 0},
    "quiet-background": {"BACKGROUND_IN_MAP": inf},
    "dimmed-air": {"DIMMED_AIR": inf},
    "g-factor": {"STEEP_MAP_POWER": 1},
    "uneven-map": {"MOST_RELIEF": 1},
    "loose-skewness": {"LOOSE_SKEWNESS": inf},
    "floor-outliers": {"FLOOR_OUTLIER": inf},
    "texture-in-bright": {"TEXTURE_IN_BRIGHT": 0},
    "little-contrast": {"LITTLE_CONTRAST": 0},
    "safe-fraction": {"FRACTION_BASE": inf},
}

_trials: Sequence[harm.Trial] = ()


@dataclass(frozen=True)
class Score:
    mean_gain: float
    least_gain: float
    harmed: int
    value: float

    def __str__(self) -> str:
        return f"{self.value:.3f} | {self.mean_gain:.3f} | {self.least_gain:.2f} | {self.harmed}"


class Judge:
    """Scores changes to the table. A case is denoised again only if its model has changed."""

    def __init__(self, pool: ProcessPoolExecutor, count: int) -> None:
        self._pool = pool
        self._known: list[dict[bytes, harm.Verdict]] = [{} for _ in range(count)]

    def __call__(self, changes: Values) -> Score:
        cases = range(len(self._known))
        results = list(self._pool.map(partial(_judge, changes), cases, self._known, chunksize=4))
        for known, (model, verdict) in zip(self._known, results, strict=True):
            known[model] = verdict
        verdicts = [verdict for _, verdict in results]
        gains, darkening = np.transpose([(v.gain_db, v.darkening) for v in verdicts])
        price = PRICE_OF_LOSS * np.maximum(-gains, 0)
        price += PRICE_OF_DARKENING * np.maximum(darkening - harm.MOST_DARKENING, 0)
        harmed = sum(verdict.harmed for verdict in verdicts)
        return Score(gains.mean(), gains.min(), harmed, np.mean(gains - price))


def _keep(trials: Sequence[harm.Trial]) -> None:
    global _trials
    _trials = trials
    warnings.simplefilter("ignore", mri_lra.MriLraWarning)


def _judge(
    changes: Values, index: int, known: Mapping[bytes, harm.Verdict]
) -> tuple[bytes, harm.Verdict]:
    trial = _trials[index]
    weights.neighbourhoods.cache_clear()
    with mock.patch.dict(vars(fitted), changes):
        model = mri_lra.estimate_noise(trial.noisy, spacing=trial.spacing, threads=1)
    spread = np.percentile(model.sigma_map[trial.inside], (5, 50, 95))
    figures = [*np.log([model.sigma, *spread]), np.log(model.coils), *model.correlation]
    key = np.rint(np.nan_to_num(figures, neginf=-99) * 100).astype(int).tobytes()
    if key in known:
        return key, known[key]
    first = max(trial.noisy.shape[2] // 2 - 2, 0)
    few = np.s_[:, :, first : first + 3]
    trial = replace(trial, noisy=trial.noisy[few], truth=trial.truth[few], inside=trial.inside[few])
    model = replace(model, sigma_map=model.sigma_map[few])
    result = mri_lra.denoise(
        trial.noisy, spacing=trial.spacing, noise=model, preset="fast", threads=1
    )
    return key, harm.judge(trial, result)


def table() -> dict[str, float]:
    return {name: value for name, value in vars(fitted).items() if name.isupper()}


def fit(judge: Judge, start: Values) -> Iterator[tuple[str, float, Score]]:
    """One round of coordinate search. Yields each move that raised the score."""
    values = dict(start)
    best = judge(values)
    for name in start:
        for factor in (STEP, 1 / STEP):
            while True:
                moved = values | {name: float(f"{values[name] * factor:.3g}")}
                if (score := judge(moved)).value < best.value + LEAST_PROGRESS:
                    break
                values, best = moved, score
                yield name, values[name], best
            if values[name] != start[name]:
                break


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("task", choices=("fit", "ablate"))
    parser.add_argument("names", nargs="*", help="the values or corrections to try; default: all")
    parser.add_argument("--data", type=Path, help="the folder of real scans")
    parser.add_argument("--draws", type=int, default=2, help="cases per anatomy and form")
    args = parser.parse_intermixed_args()
    choices = table() if args.task == "fit" else CORRECTIONS
    if unknown := set(args.names) - set(choices):
        sys.exit(f"There is no {min(unknown)!r}. Choose from: {', '.join(choices)}")
    names = args.names or list(choices)
    seed = harm.FITTED_SEEDS.start if args.task == "fit" else harm.FITTED_SEEDS.stop
    anatomies = [harm.PHANTOM, *(harm.real_anatomies(args.data) if args.data else [])]
    trials = [harm.prepare(recipe) for recipe in harm.recipes(anatomies, args.draws, seed)]
    with ProcessPoolExecutor(initializer=_keep, initargs=(trials,)) as pool:
        judge = Judge(pool, len(trials))
        print(f"| Change | Score | Mean gain | Least gain | Harmed of {len(trials)} |")
        print(f"| None | {judge({})} |", flush=True)
        if args.task == "fit":
            for name, value, score in fit(judge, {name: table()[name] for name in names}):
                print(f"| {name} = {value} | {score} |", flush=True)
        else:
            for name in names:
                print(f"| Without {name} | {judge(CORRECTIONS[name])} |", flush=True)


if __name__ == "__main__":
    main()
