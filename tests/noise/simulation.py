"""A plain NumPy scanner, and the scenarios whose estimates the docs list.

``python -m tests.noise.simulation [CLEAN.nii]`` prints that table.
"""

import sys
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from mri_lra import estimate_noise

HEAD = Path(__file__).parents[2] / "sample_data/head_clean.nii.gz"
WINDOWS = {
    None: np.ones_like,
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "tukey": lambda f: 0.5 + 0.5 * np.cos(np.pi * np.clip(np.abs(f) - 0.6, 0, 1) / 0.4),
}


@dataclass(frozen=True)
class Scanner:
    """`percent` is sigma as a share of the brightest tissue; `step` is in sigmas."""

    percent: float = 4
    coils: int = 1
    centre_boost: float = 1
    zero_fill: tuple = (1, 1, 1)
    window: str | None = None
    partial_fourier: float = 1
    mask_air: bool = False
    step: float = 0

    def gains(self, length, axis):
        f = 2 * np.fft.fftfreq(length)
        window = WINDOWS[self.window if axis < 2 else None](f)
        return window * (f >= 1 - 2 * self.partial_fourier if axis == 1 else 1)

    def correlation(self, axis):
        power = self.gains(1000, axis) ** 2
        lag = np.cos(2 * np.pi * np.fft.fftfreq(1000) / self.zero_fill[axis])
        return np.average(lag, weights=power)

    def reconstruct(self, volume):
        for axis, factor in enumerate(self.zero_fill):
            length = volume.shape[axis]
            gains = self.gains(length, axis)
            if factor != 1 or gains.min() < 1:
                lines = np.fft.fft(np.moveaxis(volume, axis, -1), norm="forward") * gains
                padded = np.zeros((*lines.shape[:2], round(length * factor)), np.complex64)
                padded[..., np.rint(np.fft.fftfreq(length) * length).astype(int)] = lines
                volume = np.moveaxis(np.fft.ifft(padded, norm="forward"), -1, axis)
        return volume

    def levels(self, shape):
        x, y = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape[:2]), indexing="ij")
        bump = 1 + (self.centre_boost - 1) * np.exp(-3 * (x**2 + y**2))
        return np.broadcast_to(bump[..., None], shape) * self.percent / 100

    def scan(self, clean, seed=0):
        """The magnitude image, its true sigma at each voxel, and where its tissue is."""
        rng, peak = np.random.default_rng(seed), np.percentile(clean, 99.9)
        acquired, power = peak * self.levels(clean.shape), 0
        for _ in range(self.coils):
            noise = rng.standard_normal((*clean.shape, 2), np.float32).view(np.complex64)[..., 0]
            power += np.abs(self.reconstruct(clean / self.coils**0.5 + acquired * noise)) ** 2
        image, tissue = np.sqrt(power), np.abs(self.reconstruct(clean)) > 0.05 * peak
        passed = np.prod([np.mean(self.gains(n, a) ** 2) for a, n in enumerate(clean.shape)])
        sigma = peak * self.levels(image.shape) * passed**0.5
        if self.mask_air:
            image *= ndimage.binary_fill_holes(
                ndimage.binary_dilation(tissue), [[[0, 1, 0]] * 3] * 3
            )
        if self.step:
            step = self.step * sigma.mean()
            image = np.rint(image / step) * step
        return image.astype(np.float32), sigma, tissue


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
}


def middle_slices(path, count=12):
    clean = nib.load(path).get_fdata(dtype=np.float32)
    return clean[:, :, max(0, (clean.shape[2] - count) // 2) :][:, :, :count]


def table_rows(clean):
    for name, scanner in SCENARIOS.items():
        image, sigma, tissue = scanner.scan(clean)
        model = estimate_noise(image)
        level = model.sigma_map[tissue].mean() / sigma[tissue].mean() - 1
        worst = np.percentile(np.abs(model.sigma_map / sigma - 1)[tissue], 95)
        axis = max(range(3), key=scanner.correlation)
        correlation = f"{max(model.correlation):.2f} ({abs(scanner.correlation(axis)):.2f})"
        yield f"| {name} | {level:+.1%} | {worst:.0%} | {model.coils:g} | {correlation} |\n"


if __name__ == "__main__":
    sys.stdout.writelines(table_rows(middle_slices(sys.argv[1] if sys.argv[1:] else HEAD)))
