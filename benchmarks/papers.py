"""Print our result beside each figure that the methods' papers publish.

    python benchmarks/papers.py FOLDER [--method NAME] [--rank-rule RULE] [--wiener BASIS]

FOLDER holds the 8-bit grey test photographs as lena.png, barbara.png and so on; docs/methods.md
says where to get them. Exits 1 if a photograph is missing, or if a method's PSNR is more than
0.1 dB under its paper's on average or 0.3 dB under on any entry.
"""

from __future__ import annotations

import argparse
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray
from PIL import Image

import mri_lra
from mri_lra import quality
from mri_lra.options import RankRule, Wiener

MEAN_SHORTFALL_DB, WORST_SHORTFALL_DB = 0.1, 0.3

# For each method and metric: the noise SDs, and each photograph's figures (None if unpublished).
PUBLISHED: dict[str, dict[str, tuple[tuple[int, ...], dict[str, tuple[float | None, ...]]]]] = {
    # Zhang et al. 2014: the figure captions, Table 1 and Table 2.
    "apcas": {
        "psnr": (
            (30, 50),
            {"lena": (31.33, None), "baboon": (None, 23.46), "barbara": (None, 27.54)},
        ),
        "ssim": (
            (10, 20, 30, 50),
            {
                "lena": (0.9162, 0.8664, 0.8424, 0.7884),
                "baboon": (0.8770, 0.7909, 0.7049, 0.5762),
                "barbara": (0.9421, 0.8990, 0.8717, 0.8014),
                "boat": (0.8920, 0.8261, 0.7774, 0.6962),
                "bridge": (0.8926, 0.7930, 0.7065, 0.5905),
                "monarch": (0.9533, 0.9120, 0.8802, 0.8118),
                "house": (0.9201, 0.8640, 0.8391, 0.7996),
            },
        ),
        "figure_of_merit": (
            (10, 20, 30, 50),
            {
                "lena": (0.9195, 0.8619, 0.8133, 0.7128),
                "baboon": (0.9368, 0.8767, 0.8071, 0.6949),
                "barbara": (0.9406, 0.8758, 0.8291, 0.7407),
                "boat": (0.9313, 0.8499, 0.7854, 0.6718),
                "bridge": (0.9300, 0.8510, 0.7607, 0.5724),
                "monarch": (0.9711, 0.9220, 0.8937, 0.8245),
                "house": (0.9403, 0.9093, 0.9347, 0.8434),
            },
        ),
    },
    # Barbara: Guo et al. 2016, Table II. The rest: Sreekanth 2019, Table I, without its entries
    # for an SD of 10, which contradict Guo's.
    "lra-svd": {
        "psnr": (
            (10, 20, 30, 40, 50),
            {
                "barbara": (35.43, 32.23, 30.21, 28.74, 27.50),
                "lena": (None, 33.18, 31.35, 30.07, 28.96),
                "man": (None, 30.57, 28.73, 27.55, 26.64),
                "couple": (None, 30.60, 28.68, 27.31, 26.17),
            },
        )
    },
    # Hu et al. 2015, Table I. Its Barbara is another version of the photograph.
    "plr": {
        "psnr": (
            (10, 20),
            {
                "lena": (35.90, 33.03),
                "peppers": (34.28, 30.90),
                "boat": (33.76, 30.64),
                "house": (36.57, 33.36),
                "cameraman": (33.73, 30.12),
            },
        )
    },
    # Liu et al. 2015, Table 1, second stage.
    "svd2d": {
        "psnr": (
            (10, 20, 30, 40),
            {
                "lena": (35.87, 33.00, 31.27, 29.82),
                "barbara": (35.25, 31.94, 29.98, 28.32),
                "monarch": (34.33, 30.51, 28.41, 26.90),
            },
        )
    },
}


def entries(method: str) -> dict[tuple[str, int], dict[str, float]]:
    """The published figures by metric, for each photograph and noise SD."""
    found: dict[tuple[str, int], dict[str, float]] = defaultdict(dict)
    for metric, (sigmas, photographs) in PUBLISHED[method].items():
        for name, figures in photographs.items():
            for sigma, figure in zip(sigmas, figures, strict=True):
                if figure is not None:
                    found[name, sigma][metric] = figure
    return dict(sorted(found.items()))


def denoised(clean: NDArray[Any], sigma: int, seed: int, **options: Any) -> NDArray[Any]:
    """The result on `clean` plus unclipped Gaussian noise, whose SD the method is told."""
    noisy = clean + np.random.default_rng(seed).normal(0, sigma, clean.shape)
    return mri_lra.denoise(noisy, sigma=sigma, noise="gaussian", **options)


def score(metric: str, image: NDArray[Any], clean: NDArray[Any]) -> float:
    scale = {} if metric == "figure_of_merit" else {"data_range": 255}
    return getattr(quality, metric)(image, clean, **scale)


def read_photograph(path: Path) -> NDArray[np.float64]:
    with Image.open(path) as image:
        return np.asarray(image.convert("L"), np.float64)


def compare(method: str, folder: Path, seed: int, options: dict[str, Any]) -> Iterator[str]:
    """Print a method's rows and its summary, and yield each way in which it falls short."""
    differences = defaultdict(list)
    for (name, sigma), published in entries(method).items():
        path = folder / f"{name}.png"
        if not path.is_file():
            yield f"{method}: {path} is missing"
            continue
        clean = read_photograph(path)
        result = denoised(clean, sigma, seed, method=method, **options)
        for metric, figure in published.items():
            ours, digits = score(metric, result, clean), 2 if metric == "psnr" else 4
            differences[metric].append(ours - figure)
            figures = f"{figure:9.{digits}f} {ours:9.{digits}f} {ours - figure:+11.{digits}f}"
            print(f"{method:8} {name:10} {sigma:5} {metric:16} {figures}", flush=True)
    for metric, values in sorted(differences.items()):
        mean, worst = np.mean(values), min(values)
        print(f"{method} {metric}: {len(values)} entries, mean {mean:+.3f}, worst {worst:+.3f}")
        if metric == "psnr" and not (mean >= -MEAN_SHORTFALL_DB and worst >= -WORST_SHORTFALL_DB):
            yield f"{method}: PSNR is too far under the paper's"


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="the folder of test photographs")
    parser.add_argument(
        "--method", action="append", choices=PUBLISHED, help="may be repeated (default: all)"
    )
    parser.add_argument("--rank-rule", choices=get_args(RankRule), help="for apcas")
    parser.add_argument("--wiener", choices=get_args(Wiener), help="for apcas")
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="change a method's setting"
    )
    parser.add_argument("--no-detail-guard", action="store_true", help="run the bare methods")
    parser.add_argument("--seed", type=int, default=0, help="of the noise (default: 0)")
    args = parser.parse_args(arguments)
    if not args.folder.is_dir():
        parser.error(f"{args.folder} is not a folder")
    changes = dict(text.partition("=")[::2] for text in args.set)

    print(f"{'method':8} {'image':10} sigma {'metric':16} published      ours  difference")
    failures: list[str] = []
    for method in args.method or PUBLISHED:
        options: dict[str, Any] = {"detail_guard": not args.no_detail_guard, "set": changes}
        if method == "apcas":
            options |= {"rank_rule": args.rank_rule, "wiener": args.wiener}
        try:
            failures += compare(method, args.folder, args.seed, options)
        except mri_lra.OptionError as error:
            parser.error(f"{method}: {error}")
    for failure in dict.fromkeys(failures):
        print(failure, file=sys.stderr)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
