"""The simulated scans whose estimates the docs list.

``python -m tests.noise.simulation [CLEAN.nii]`` prints that table.
"""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.scanner import Scanner
from mri_lra import estimate_noise

HEAD = Path(__file__).parents[2] / "sample_data/head_clean.nii.gz"

SCENARIOS = {
    "Rician, 2%": Scanner(2),
    "Rician, 15%": Scanner(15),
    "Three times higher in the centre": Scanner(3, centre_boost=3),
    "Masked air": Scanner(mask_air=True),
    "Rounded to steps of one sigma": Scanner(step=1),
    "2 coils": Scanner(coils=2),
    "8 coils": Scanner(coils=8),
    "32 coils": Scanner(3, coils=32),
    "8 coils, varying": Scanner(2, coils=8, centre_boost=2),
    "8 coils, masked air": Scanner(coils=8, mask_air=True),
    "Zero-filled 1.3 times, varying": Scanner(3, centre_boost=2, zero_fill=(1.3, 1.3, 1)),
    "Zero-filled 1.5 times, varying": Scanner(3, centre_boost=2, zero_fill=(1.5, 1.5, 1)),
    "Zero-filled 2 times, varying": Scanner(3, centre_boost=2, zero_fill=(2, 2, 1)),
    "Zero-filled 2 times, masked air": Scanner(zero_fill=(2, 2, 1), mask_air=True),
    "Zero-filled 1.5 times, 4 coils": Scanner(coils=4, zero_fill=(1.5, 1.5, 1)),
    "Zero-filled 2 times across slices": Scanner(zero_fill=(1, 1, 2)),
    "Hamming filter": Scanner(8, window="hamming"),
    "Tukey filter, masked air": Scanner(5, window="tukey", mask_air=True),
    "6/8 partial Fourier": Scanner(5, partial_fourier=0.75),
    "Radial Tukey filter": Scanner(5, radial="tukey"),
}
# Sigma changes faster here than a map from one volume can follow in full.
STEEP_SCENARIOS = {
    "SENSE 3": Scanner(2, acceleration=3),
    "Intensity normalised": Scanner(2, normalised=True),
}


def middle_slices(path, count=12):
    clean = nib.load(path).get_fdata(dtype=np.float32)
    return clean[:, :, max(0, (clean.shape[2] - count) // 2) :][:, :, :count]


def table_rows(clean):
    for name, scanner in (SCENARIOS | STEEP_SCENARIOS).items():
        image, sigma, tissue = scanner.scan(clean)
        model = estimate_noise(image)
        level = model.sigma_map[tissue].mean() / sigma[tissue].mean() - 1
        worst = np.percentile(np.abs(model.sigma_map / sigma - 1)[tissue], 95)
        axis = max(range(3), key=scanner.correlation)
        correlation = f"{max(model.correlation):.2f} ({abs(scanner.correlation(axis)):.2f})"
        yield f"| {name} | {level:+.1%} | {worst:.0%} | {model.coils:g} | {correlation} |\n"


if __name__ == "__main__":
    sys.stdout.writelines(table_rows(middle_slices(sys.argv[1] if sys.argv[1:] else HEAD)))
