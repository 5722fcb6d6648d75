"""A plain NumPy scanner: it adds the noise of coils, unfolding and filters to a clean image."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

WINDOWS = {
    None: np.ones_like,
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "tukey": lambda f: 0.5 + 0.5 * np.cos(np.pi * np.clip(np.abs(f) - 0.6, 0, 1) / 0.4),
}
ELEMENTS = 12  # of the receive array that unfolding and normalisation assume
TISSUE, BODY = 0.05, 0.12  # of the brightest tissue: where each begins


@dataclass(frozen=True)
class Scanner:
    """One way to acquire and reconstruct. Frequencies run from -1 to 1, at Nyquist.

    Attributes
    ----------
    percent
        Sigma, in percent of the brightest tissue.
    coils
        How many channels are summed in squares.
    centre_boost
        The factor on sigma in the centre of the slice.
    window, radial
        A filter along each axis of the slice, and one over the distance from the centre of k-space.
    partial_fourier
        The fraction of k-space along y that is acquired. The rest is filled with zeros.
    acceleration
        The undersampling along y. Regularised SENSE unfolds it (Pruessmann et al., 1999), which
        raises sigma where voxels fold over one another, and dims the air.
    normalised
        Whether the array's shading is divided out, which raises sigma with depth. As on a scanner,
        the correction stops at the object's border.
    step
        What the image is rounded to, in sigmas.
    """

    percent: float = 4
    coils: int = 1
    centre_boost: float = 1
    zero_fill: tuple[float, ...] = (1, 1, 1)
    window: str | None = None
    partial_fourier: float = 1
    mask_air: bool = False
    step: float = 0
    radial: str | None = None
    acceleration: int = 1
    normalised: bool = False

    def gains(self, length: int, axis: int) -> np.ndarray:
        f = 2 * np.fft.fftfreq(length)
        window = WINDOWS[self.window if axis < 2 else None](f)
        return window * (f >= 1 - 2 * self.partial_fourier if axis == 1 else 1)

    def plane_gains(self, shape: tuple[int, ...]) -> np.ndarray:
        """All filters of a slice's k-space together."""
        radius = np.hypot.outer(*(2 * np.fft.fftfreq(length) for length in shape[:2]))
        by_axis = np.outer(self.gains(shape[0], 0), self.gains(shape[1], 1))
        return by_axis * WINDOWS[self.radial](np.minimum(radius, 1))

    def correlation(self, axis: int) -> float:
        power = (self.plane_gains((400, 400)) ** 2).sum(axis=1 - axis) if axis < 2 else None
        lag = np.cos(2 * np.pi * np.fft.fftfreq(400) / self.zero_fill[axis])
        return np.average(lag, weights=power)

    def reconstruct(self, volume: np.ndarray) -> np.ndarray:
        if (gains := self.plane_gains(volume.shape)).min() < 1:
            filtered = np.fft.fft2(volume, axes=(0, 1)) * gains[..., None]
            volume = np.fft.ifft2(filtered, axes=(0, 1)).astype(np.complex64)
        for axis, factor in enumerate(self.zero_fill):
            if factor != 1:
                length = volume.shape[axis]
                lines = np.fft.fft(np.moveaxis(volume, axis, -1), norm="forward")
                padded = np.zeros((*lines.shape[:2], round(length * factor)), np.complex64)
                padded[..., np.rint(np.fft.fftfreq(length) * length).astype(int)] = lines
                volume = np.moveaxis(np.fft.ifft(padded, norm="forward"), -1, axis)
        return volume

    def scan(self, clean: np.ndarray, seed: int = 0) -> tuple[np.ndarray, ...]:
        """The magnitude image, its true sigma at each voxel, and where its tissue is."""
        rng, peak = np.random.default_rng(seed), np.percentile(clean, 99.9)
        body = ndimage.binary_fill_holes(clean.mean(axis=2) > BODY * peak)
        unfolding = _Unfolding(body, self.acceleration)
        shading = _normalisation(body) if self.normalised else 1
        level = peak * self.percent / 100 * shading * self._boost(body.shape)
        power = 0
        for _ in range(self.coils):
            noise = rng.standard_normal((*clean.shape, 2), np.float32).view(np.complex64)[..., 0]
            noise = level[..., None] * unfolding.colour(noise)
            power += np.abs(self.reconstruct(clean / self.coils**0.5 + noise)) ** 2
        image, tissue = np.sqrt(power), np.abs(self.reconstruct(clean)) > TISSUE * peak
        passed = np.mean(self.plane_gains(clean.shape) ** 2)
        zoom = np.divide(image.shape[:2], body.shape)
        sigma = ndimage.zoom(level * unfolding.g_factor * passed**0.5, zoom, order=1)
        sigma = np.broadcast_to(sigma[..., None], image.shape)
        if self.mask_air:
            image *= ndimage.binary_fill_holes(
                ndimage.binary_dilation(tissue), [[[0, 1, 0]] * 3] * 3
            )
        if self.step:
            step = self.step * sigma.mean()
            image = np.rint(image / step) * step
        return image.astype(np.float32), sigma, tissue

    def _boost(self, shape: tuple[int, ...]) -> np.ndarray:
        x, y = _coordinates(shape)
        return 1 + (self.centre_boost - 1) * np.exp(-3 * (x**2 + y**2))


class _Unfolding:
    """The noise that regularised SENSE leaves, scaled to a mean SD of 1 in the `body`.

    For the sensitivities S of the voxels that fold over one another, and a penalty P that is high
    in air, the unfolding is U = (SᴴS + P)⁻¹Sᴴ. Their noise has the covariance UUᴴ.
    """

    def __init__(self, body: np.ndarray, acceleration: int) -> None:
        self._acceleration, self.g_factor = acceleration, np.ones(body.shape)
        if acceleration == 1:
            return
        coils = _sensitivities(body.shape)
        coils = self._fold(coils / np.linalg.norm(coils, axis=2, keepdims=True))
        gram = coils.conj() @ coils.swapaxes(2, 3)
        penalty = self._fold(0.002 + 4 * (1 - _near(body, 2))[..., None] ** 2)
        inverse = np.linalg.inv(gram + penalty * np.eye(acceleration))
        values, vectors = np.linalg.eigh(inverse @ gram @ inverse)
        root = vectors * np.sqrt(np.maximum(values, 0))[:, :, None]
        g_factor = self._unfold(np.linalg.norm(root, axis=3, keepdims=True))[..., 0]
        usual = g_factor[body].mean()
        self._root, self.g_factor = root / usual, g_factor / usual

    def colour(self, white: np.ndarray) -> np.ndarray:
        return white if self._acceleration == 1 else self._unfold(self._root @ self._fold(white))

    def _fold(self, planes: np.ndarray) -> np.ndarray:
        """``(x, y, n)`` as ``(x, folded y, partner, n)``."""
        spare = -self.g_factor.shape[1] % self._acceleration
        planes = np.pad(planes, ((0, 0), (0, spare), (0, 0)), "symmetric")
        return np.stack(np.split(planes, self._acceleration, axis=1), axis=2)

    def _unfold(self, folded: np.ndarray) -> np.ndarray:
        return np.hstack(list(np.moveaxis(folded, 2, 0)))[:, : self.g_factor.shape[1]]


def _coordinates(shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    return np.meshgrid(*(np.linspace(-1, 1, n) for n in shape[:2]), indexing="ij")


def _sensitivities(shape: tuple[int, ...]) -> np.ndarray:
    """Elements around the slice, ``(x, y, element)``, each with a phase ramp towards itself."""
    x, y = (axis[..., None] for axis in _coordinates(shape))
    angles = 2 * np.pi * (np.arange(ELEMENTS) + 0.5) / ELEMENTS
    towards = x * np.cos(angles) + y * np.sin(angles)
    squared_distance = x**2 + y**2 + 1.6**2 - 2 * 1.6 * towards
    return np.exp(1.5j * towards) / (0.3 + squared_distance) ** 1.5


def _near(body: np.ndarray, voxels: int) -> np.ndarray:
    """1 in the body, falling to 0 a few `voxels` outside it."""
    return ndimage.gaussian_filter(
        ndimage.binary_dilation(body, iterations=voxels) * 1.0, voxels / 2
    )


def _normalisation(body: np.ndarray) -> np.ndarray:
    """The gain that evens out the array's shading, with a mean of 1 in the body."""
    gain = 1 / np.linalg.norm(_sensitivities(body.shape), axis=2)
    near = _near(body, 4)
    return (near * gain + (1 - near) * gain.min()) / gain[body].mean()
