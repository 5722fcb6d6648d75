"""Print the quality tables of docs/benchmarks.md, for the project's phantom or a scan of yours.

    python benchmarks/quality.py noise                     # every kind of simulated noise
    python benchmarks/quality.py noise --scan clean.nii.gz --slices 70 94 --only default dipy
    python benchmarks/quality.py noise --scan clean.nii.gz --percent 4
    python benchmarks/quality.py repeat --scan first.nii.gz second.nii.gz
    python benchmarks/quality.py series --scan dwi.nii.gz --snr 3.5
    python benchmarks/quality.py structures --scan clean_t1.nii.gz --slices 96 120

`noise`, `series` and `structures` add noise to the scan, so give them the cleanest that you have.
`repeat` adds none: it scores one acquisition against another. A gain is the fall in mean squared
error in tissue, in dB, and the lead is the default's margin over the best peer that ran.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from contenders import CONTENDERS, PEERS, Task, installed_peers
from scanner import Scanner
from structures import (
    LOST_BELOW,
    SHAPES,
    SHAPES_AT_ONCE,
    fates,
    specks_per_million,
    white_matter_sites,
)
from truth import Truth, object_mask

import mri_lra
from mri_lra.core.threads import thread_count

sys.path.append(str(Path(__file__).parent.parent / "sample_data"))
from phantom import head_phantom
from series import Tissues, diffusion, gradient_table

SLAB, THICK_SLICES, THICKENING = 24, 16, 5
PHANTOM_PLANE, SERIES_SHAPE, SERIES_VOLUMES = (192, 224), (96, 112, 10), 21
STRUCTURE_PERCENT, PAIR_PERCENT = 8, 5

Spacing = tuple[float, ...]
Trial = tuple[str, Task, Truth]


class Anatomy:
    """The slices of the user's scan, or of the phantom, which is computed only where needed."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.volume, self.spacing, self.count = None, (1.0, 1.0, 1.0), 180
        if args.scan:
            scan = mri_lra.read(args.scan[0])[0]
            self.volume, self.spacing = scan.volumes[..., 0], scan.spacing
            self.count = self.volume.shape[2]
        whole = range(self.count)
        self.slab = whole[slice(*args.slices)] if args.slices else middle(whole, SLAB)

    def slices(self, which: range) -> np.ndarray:
        if self.volume is not None:
            return self.volume[:, :, which.start : which.stop]
        height = (which.start + which.stop - self.count) / 2
        return head_phantom((*PHANTOM_PLANE, len(which)), self.spacing, centre=(0, 0, height))


def middle(slices: range, count: int) -> range:
    first = max(len(slices) // 2 - count // 2, 0)
    return slices[first : first + count]


def simulate(
    clean: np.ndarray, spacing: Spacing, scanner: Scanner, args: argparse.Namespace
) -> tuple[Task, Truth]:
    noisy, sigma, tissue = scanner.scan(clean, args.seed)
    finer = tuple(np.divide(spacing, scanner.zero_fill))
    task = Task(noisy, finer, float(sigma[tissue].mean()), scanner.coils, args.threads)
    return task, Truth(np.abs(scanner.reconstruct(clean)), tissue)


def noise_trials(args: argparse.Namespace) -> Iterator[Trial]:
    anatomy = Anatomy(args)
    slab = anatomy.slab
    cases = {
        f"rician_{level:g}": (slab, 1, Scanner(level)) for level in args.percent or (2, 5, 9, 15)
    }
    if not args.percent:
        deep = middle(range(anatomy.count), THICK_SLICES * THICKENING)
        cases |= {
            "varying": (slab, 1, Scanner(3, centre_boost=3)),
            "zero_filled": (middle(slab, SLAB // 2), 1, Scanner(5, zero_fill=(2, 2, 1))),
            "coils_8": (slab, 1, Scanner(4, coils=8)),
            "masked_air": (slab, 1, Scanner(5, mask_air=True)),
            "thick_slices": (deep[: len(deep) // THICKENING * THICKENING], THICKENING, Scanner(5)),
            "single_slice": (middle(slab, 1), 1, Scanner(5)),
        }
    if unknown := set(args.cases or ()) - set(cases):
        sys.exit(f"There is no case {min(unknown)}. --cases takes: {', '.join(cases)}")
    if not slab:
        sys.exit(f"--slices chooses none of the {anatomy.count} slices.")
    for name in args.cases or cases:
        which, averaged, scanner = cases[name]
        if which:
            thin = anatomy.slices(which)
            clean = thin.reshape(*thin.shape[:2], -1, averaged).mean(axis=3)
            spacing = tuple(np.multiply(anatomy.spacing, (1, 1, averaged)))
            yield name, *simulate(clean, spacing, scanner, args)


def read_volumes(args: argparse.Namespace) -> tuple[np.ndarray, Spacing]:
    """Every volume of every stack in the scans, along the fourth axis."""
    scans = [scan for path in args.scan for scan in mri_lra.read(path)]
    if len({scan.volumes.shape[:3] for scan in scans}) > 1:
        sys.exit("The stacks differ in size. Name scans that were acquired alike.")
    volumes = np.concatenate([scan.volumes for scan in scans], axis=3)
    return volumes[:, :, slice(*args.slices or (None,))], scans[0].spacing


def repeat_trials(args: argparse.Namespace) -> Iterator[Trial]:
    if args.scan:
        volumes, spacing = read_volumes(args)
    else:
        anatomy = Anatomy(args)
        clean, spacing = anatomy.slices(anatomy.slab), anatomy.spacing
        pair = [Scanner(PAIR_PERCENT).scan(clean, args.seed + n)[0] for n in range(2)]
        volumes = np.stack(pair, axis=3)
    if max(args.volumes) >= volumes.shape[3] or len(set(args.volumes)) < 2:
        sys.exit(f"A repeat takes two different --volumes, and the scan has {volumes.shape[3]}.")
    first, second = (volumes[..., index] for index in args.volumes)
    truth = Truth.from_repeat(first, second)
    yield "repeat", Task(first, spacing, truth.variance**0.5, 1, args.threads), truth


def series_trials(args: argparse.Namespace) -> Iterator[Trial]:
    if args.scan:
        clean, spacing = read_volumes(args)
        clean = np.maximum(clean, 0)
    else:
        spacing = (2.0, 2.0, 2.0)
        clean = diffusion(Tissues(SERIES_SHAPE, spacing), gradient_table(SERIES_VOLUMES))
    inside, flat = object_mask(clean), clean.reshape(*clean.shape[:2], -1)
    typical = np.median(np.median(clean[inside], axis=0))
    for snr in args.snr:
        scanner = Scanner(100 * typical / snr / np.percentile(clean, 99.9))
        noisy = scanner.scan(flat, args.seed)[0].reshape(clean.shape)
        task = Task(noisy, spacing, typical / snr, 1, args.threads)
        yield f"snr_{snr:g}", task, Truth(clean, inside)


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_heading(*titles: str) -> None:
    print_row(*titles)
    print("|---" * len(titles) + "|")


def print_gains(trials: Iterable[Trial], names: list[str]) -> None:
    peers = [name for name in names if name in PEERS] if "default" in names else []
    print_heading("Case", *names, *["Lead"] * bool(peers))
    for case, task, truth in trials:
        gains = {name: truth.gain_db(task.noisy, CONTENDERS[name](task)[0]) for name in names}
        lead = [f"{gains['default'] - max(gains[peer] for peer in peers):+.2f}"] if peers else []
        print_row(case, *(f"{gain:.2f}" for gain in gains.values()), *lead)


def print_structures(args: argparse.Namespace, names: list[str]) -> None:
    anatomy = Anatomy(args)
    clean = anatomy.slices(anatomy.slab)
    sites = np.random.default_rng(args.seed).permutation(white_matter_sites(clean))
    if len(sites) < 2 * SHAPES_AT_ONCE:
        sys.exit("These slices hold too little white matter. Use a clean T1 scan of about 1 mm.")
    task, _ = simulate(clean, anatomy.spacing, Scanner(STRUCTURE_PERCENT), args)

    def denoiser(name: str, sigma: float) -> Callable[[np.ndarray], np.ndarray]:
        return lambda noisy: CONTENDERS[name](replace(task, noisy=noisy, sigma=sigma))[0]

    columns = [dict(fates(denoiser(n, task.sigma), task.noisy, task.sigma, sites)) for n in names]
    print(f"Mean contrast kept; the copies that kept under {LOST_BELOW:.0%}; stray voxels each.\n")
    print_heading("Shape", "Count", *names)
    for shape in SHAPES:
        row = [column[shape] for column in columns]
        cells = (
            f"{f.kept.mean():.0%}, {np.mean(f.kept < LOST_BELOW):.0%}, {f.stray:.2f}" for f in row
        )
        print_row(shape, len(row[0].kept), *cells)
    specks = (f"{specks_per_million(denoiser(name, 1), args.seed):.1f}" for name in names)
    print_row("False specks per million voxels", "", *specks)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("table", choices=("noise", "repeat", "series", "structures"))
    add("--scan", type=Path, nargs="+", help="a scan, or two repeats; default: the phantom")
    add("--slices", type=int, nargs=2, metavar=("FIRST", "END"), help="END is not included")
    add("--only", nargs="+", choices=CONTENDERS, metavar="NAME", help=", ".join(CONTENDERS))
    add("--cases", nargs="+", metavar="CASE", help="noise: only these rows")
    add("--percent", type=float, nargs="+", help="noise: only Rician noise of these levels")
    add("--volumes", type=int, nargs=2, default=(0, 1), help="repeat: the two to compare")
    add("--snr", type=float, nargs="+", default=(3, 6, 15), help="series: of the median volume")
    add("--seed", type=int, default=0, help="of the added noise")
    add("--threads", type=int, default=thread_count())
    return parser.parse_args()


def main() -> None:
    args = parse_arguments()
    if args.table == "structures":
        print_structures(args, args.only or ["default", "slice", "no-guard"])
    elif args.table == "series":
        print_gains(series_trials(args), args.only or ["separate", "default"])
    else:
        trials = noise_trials if args.table == "noise" else repeat_trials
        print_gains(trials(args), args.only or [*installed_peers(), "slice", "default"])


if __name__ == "__main__":
    try:
        main()
    except mri_lra.MriLraError as error:
        sys.exit(str(error))
