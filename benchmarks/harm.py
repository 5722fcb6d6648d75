"""Look for scans that the default run makes worse.

    python -m benchmarks.harm                    # the project's phantom
    python -m benchmarks.harm --data FOLDER      # and the real anatomy of docs/contributing.md

Each case is one anatomy, prepared in one way, with seeded noise of one SNR and coil count. It is
harmed if its error grows by over 0.3 dB, or if a tissue with an SNR of 5 or more ends over 3%
darker than the truth. The tissues are the darkest, middle and brightest third of the object.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

import mri_lra
from benchmarks.scanner import Scanner

MOST_LOSS_DB, MOST_DARKENING, LEAST_SNR = 0.3, 0.03, 5
SNRS = (3, 5, 8, 12, 20, 35, 60, 100)
COILS = (1, 1, 1, 2, 4, 8, 16, 32)
# The forms that the scanner makes, with its settings for each.
RECONSTRUCTIONS = {
    "zero-filled": {"zero_fill": (1.5, 1.5, 1)},
    "accelerated": {"acceleration": 3},
    "normalised": {"normalised": True},
    "partial Fourier": {"partial_fourier": 0.75, "acceleration": 2},
    "radial filter": {"radial": "tukey"},
}
FORMS = (
    *("whole", "masked", "stripped", "cropped", "offset", "inverted"),
    *("coarse", "coarse stripped", "resampled", *RECONSTRUCTIONS),
)
# The noise estimate was fitted on these seeds, so only others test it.
FITTED_SEEDS = range(14)
COARSE_MM, SLICES = 4.0, 8
IN_PLANE = np.ones((3, 3, 1), bool)


@dataclass(frozen=True)
class Anatomy:
    """A nearly clean image: a file's slices from `first` on, averaged over `volumes`.

    Its own noise would count as lost detail, so the noise that is added is always the stronger:
    `most_snr` is half the image's own SNR or less. A noisy image is first smoothed by a Gaussian
    of `blur` voxels, and loses its own noise `floor`.
    """

    name: str
    path: Path
    first: int
    most_snr: float
    volumes: tuple[int, int] = (0, 1000)
    blur: float = 0
    floor: float = 0


PHANTOM = Anatomy("phantom", Path(__file__).parents[1] / "sample_data/head_clean.nii.gz", 8, 100)


def real_anatomies(folder: Path) -> list[Anatomy]:
    scans, series = folder / "nifti", folder / "series"
    return [
        Anatomy("T1", scans / "gt_colin27_t1_1mm.nii.gz", 70, 60),
        Anatomy("FLASH", scans / "gt_siemens_flash_t1.nii.gz", 12, 35),
        Anatomy("T2", scans / "noisy_t2w_head.nii.gz", 36, 35),
        Anatomy("FLAIR", scans / "gt_ms_flair.nii.gz", 0, 8, blur=1),
        Anatomy("neck T2*", scans / "noisy_neck_t2star.nii.gz", 0, 5, blur=1.2, floor=30),
        Anatomy("b0", scans / "repeat_brain_b0_philips.nii.gz", 50, 20),
        Anatomy("diffusion", series / "dwi_siemens_twice.nii.gz", 2, 20, volumes=(1, 21)),
        Anatomy("BOLD", series / "fmri_philips.nii.gz", 2, 100),
        Anatomy("ASL", series / "asl_siemens.nii.gz", 0, 100),
        Anatomy("echoes", series / "echoes_brain_part-mag.nii.gz", 16, 20),
    ]


@dataclass(frozen=True)
class Recipe:
    anatomy: Anatomy
    form: str
    snr: float
    coils: int
    seed: int

    def __str__(self) -> str:
        return f"{self.anatomy.name}, {self.form}, SNR {self.snr}, {self.coils} coils"


@dataclass(frozen=True)
class Trial:
    noisy: np.ndarray
    truth: np.ndarray
    inside: np.ndarray
    spacing: tuple[float, ...]
    sigma: float
    zero_fill: float


@dataclass(frozen=True)
class Verdict:
    gain_db: float
    darkening: float

    @property
    def harmed(self) -> bool:
        return self.gain_db < -MOST_LOSS_DB or self.darkening > MOST_DARKENING


def recipes(anatomies: Sequence[Anatomy], draws: int, seed: int = 0) -> Iterator[Recipe]:
    rng = np.random.default_rng(seed)
    for anatomy, form, _ in product(anatomies, FORMS, range(draws)):
        averaged = np.prod(_block(anatomy)) if "coarse" in form and not anatomy.blur else 1
        snrs = [snr for snr in SNRS if snr <= anatomy.most_snr * averaged**0.5]
        snr, coils = int(rng.choice(snrs)), int(rng.choice(COILS))
        yield Recipe(anatomy, form, snr, coils, int(rng.integers(1 << 30)))


def prepare(recipe: Recipe) -> Trial:
    form = recipe.form
    truth, spacing = _clean(recipe.anatomy, "coarse" in form)
    inside = _object(truth)
    if form == "inverted":
        truth = np.maximum(1.2 * np.percentile(truth, 99.9) - truth, 0)
    sigma = float(np.median(truth[inside])) / recipe.snr
    percent = 100 * sigma / np.percentile(truth, 99.9)
    scanner = Scanner(percent, recipe.coils, **RECONSTRUCTIONS.get(form, {}))
    factor = scanner.zero_fill[0]
    noisy, truth = scanner.scan(truth, recipe.seed)[0], np.abs(scanner.reconstruct(truth))
    spacing = (spacing[0] / factor, spacing[1] / factor, spacing[2])
    if form == "resampled":
        noisy, truth = (ndimage.rotate(a, 7, reshape=False, order=1) for a in (noisy, truth))
    if form in ("resampled", "zero-filled"):
        inside = _object(truth)
    if "stripped" in form:
        inside = ndimage.binary_erosion(inside, IN_PLANE, max(1, round(8 / spacing[0])))
    if "stripped" in form or form == "masked":
        noisy = noisy * inside
    if form == "cropped":
        half = 0.36 * np.sqrt(inside.sum(axis=(0, 1)).mean())
        box = tuple(slice(int(c - half), int(c + half)) for c in ndimage.center_of_mass(inside)[:2])
        noisy, truth, inside = noisy[box], truth[box], inside[box]
    if form == "offset":
        offset = sigma * np.random.default_rng(recipe.seed).uniform(1, 10)
        noisy, truth = noisy + offset, truth + offset
    return Trial(noisy.astype(np.float32), truth, inside, spacing, sigma, factor)


def judge(trial: Trial, denoised: np.ndarray) -> Verdict:
    truth, result = trial.truth[trial.inside], denoised[trial.inside]
    errors = [np.mean((image - truth) ** 2) for image in (trial.noisy[trial.inside], result)]
    acquired_voxel = (trial.zero_fill, trial.zero_fill, 0)
    order = np.argsort(ndimage.gaussian_filter(trial.truth, acquired_voxel)[trial.inside])
    darkening = [
        1 - result[tissue].mean() / truth[tissue].mean()
        for tissue in np.array_split(order, 3)
        if truth[tissue].mean() >= LEAST_SNR * trial.sigma
    ]
    return Verdict(float(10 * np.log10(errors[0] / errors[1])), float(max(darkening, default=0)))


def run(recipe: Recipe) -> Verdict:
    trial = prepare(recipe)
    with warnings.catch_warnings(action="ignore", category=mri_lra.MriLraWarning):
        return judge(trial, mri_lra.denoise(trial.noisy, spacing=trial.spacing, threads=1))


def _block(anatomy: Anatomy) -> list[int]:
    """How many voxels along each axis make one coarse voxel."""
    image = nib.load(anatomy.path)
    sides = [max(1, round(COARSE_MM / step)) for step in image.header.get_zooms()[:3]]
    most = (image.shape[0] // 24, image.shape[1] // 24, (image.shape[2] - anatomy.first) // 4)
    return [max(1, min(side, limit)) for side, limit in zip(sides, most, strict=True)]


@cache
def _clean(anatomy: Anatomy, coarse: bool) -> tuple[np.ndarray, tuple[float, ...]]:
    image, block = nib.load(anatomy.path), _block(anatomy) if coarse else [1, 1, 1]
    depth = SLICES * block[2] * (2 if coarse else 1)
    clean = np.maximum(image.dataobj[:, :, anatomy.first : anatomy.first + depth], 0)
    clean = clean[..., slice(*anatomy.volumes)].mean(axis=3) if clean.ndim == 4 else clean
    clean = ndimage.gaussian_filter(clean.astype(np.float32), (anatomy.blur, anatomy.blur, 0))
    clean = np.sqrt(np.maximum(clean**2 - anatomy.floor**2, 0))
    counts = [length // side for length, side in zip(clean.shape, block, strict=True)]
    clean = clean[tuple(slice(n * side) for n, side in zip(counts, block, strict=True))]
    clean = clean.reshape(np.ravel([counts, block], order="F")).mean(axis=(1, 3, 5))
    spacing = np.multiply(image.header.get_zooms()[:3], block)
    return clean.astype(np.float32), tuple(spacing.tolist())


def _object(clean: np.ndarray) -> np.ndarray:
    bright = ndimage.gaussian_filter(clean, (1, 1, 0)) > 0.12 * np.percentile(clean, 98)
    return ndimage.binary_fill_holes(bright, IN_PLANE)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--data", type=Path, help="the folder of real scans")
    parser.add_argument("--draws", type=int, default=3, help="cases per anatomy and form")
    parser.add_argument("--seed", type=int, default=FITTED_SEEDS.stop)
    args = parser.parse_args()
    anatomies = [PHANTOM, *(real_anatomies(args.data) if args.data else [])]
    by_form: dict[str, list[Verdict]] = defaultdict(list)
    cases = list(recipes(anatomies, args.draws, args.seed))
    with ProcessPoolExecutor() as pool:
        verdicts = list(pool.map(run, cases))
    for recipe, verdict in zip(cases, verdicts, strict=True):
        by_form[recipe.form].append(verdict)
        if verdict.harmed:
            print(f"HARMED {recipe}: {verdict.gain_db:+.2f} dB, {verdict.darkening:.1%} darker")
    print("| Form | Cases | Mean gain | Least gain | Most darkening | Harmed |")
    for form, found in by_form.items():
        gains = [verdict.gain_db for verdict in found]
        print(
            f"| {form} | {len(found)} | {np.mean(gains):.1f} dB | {min(gains):.2f} dB | "
            f"{max(v.darkening for v in found):.1%} | {sum(v.harmed for v in found)} |"
        )
    return int(any(verdict.harmed for found in by_form.values() for verdict in found))


if __name__ == "__main__":
    sys.exit(main())
