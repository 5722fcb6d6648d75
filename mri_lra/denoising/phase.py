"""Find how a stored phase is scaled, and whether it belongs to the magnitude and can help it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from math import log, pi
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.arrays import Complexes, Floats, robust_sd
from mri_lra.core.notice import Notice
from mri_lra.core.scan import Scan, as_volumes
from mri_lra.core.storage import PHASE_PERIODS
from mri_lra.denoising.rotation import misfit, smooth_phase
from mri_lra.errors import InputError
from mri_lra.noise.estimation.sampling import is_foreground
from mri_lra.noise.model import NoiseModel

# The imaginary part's SD over the noise's, in bright tissue, within which the phase is believed.
_BELIEVABLE = (0.4, 1.8)
_CLEAR_SIGNAL = 8  # Measured: from here on, a true phase's fine structure can look like a mismatch.
# Chosen, in noise SDs: tissue whose mean magnitude lies in this range is near the floor.
_DIM = (1.55, 4.0)
_DIM_WINDOW = (1, 9, 9)  # Derived: the mean of so much air stays four SDs under that range.
_FEWEST_DIM = 150  # Chosen: fewer voxels prove nothing.
_LEAST_DIM = 0.08  # Measured, of the object: less is mostly air that chance made brighter.
# Noise that shortens a voxel also turns it. In dim tissue that correlates the magnitude with the
# cosine of the angle by 0.15 to 0.3. Chosen: a phase with less than this has other noise.
_LEAST_COUPLING = 0.1
_LEAST_IMAGINARY_NOISE = 0.85  # Chosen, of the real part's SD: with less, the floor would stay.
_LEAST_TRUSTED = 0.7  # Chosen: the magnitude must not take over more of the dim tissue.
_MOST_DARKENING = 0.017  # Chosen: the fraction of the tissue's signal that rotation may lose.
_SAMPLED_SLICES = 6  # Chosen: enough for a steady SD.
_MOST_COILS = 1.5  # beyond this, no one phase goes with the magnitude
_MOST_GAPS = 0.01  # Chosen: the fraction of voxels that may stay noisy for want of a phase.
_MOST_ALIKE = 0.06  # Chosen: even an 8-bit phase has no value in so many of the dim voxels.
_LIKE_MAGNITUDE = 0.9  # Chosen: a correlation with the magnitude that no true phase reaches.
_MISMATCH = "its noise does not match the magnitude's, so it may be filtered or from another scan"
_MISMATCH_OR_DETAIL = (
    "its noise does not match the magnitude's. It may be filtered, from another scan, or only rich "
    "in fine detail. At this SNR a phase adds little"
)


@dataclass(frozen=True, eq=False)
class StoredPhase:
    """A phase as it was stored, ``(x, y, slice, volume)``, and its value for a whole turn."""

    values: NDArray[Any]
    period: float


def require_phase(scan: Scan, phase: NDArray[Any]) -> NDArray[Any]:
    """`phase` with four axes. Raises InputError unless it has a real value for each voxel."""
    if np.iscomplexobj(scan.data):
        raise InputError(f"{scan.name} is complex, so it has a phase already. Give no other.")
    if np.iscomplexobj(phase) or phase.ndim > 4 or as_volumes(phase).shape != scan.volumes.shape:
        kind = "complex values" if np.iscomplexobj(phase) else f"shape {phase.shape}"
        raise InputError(
            f"{scan.name} has shape {scan.data.shape}, but its phase has {kind}. "
            "Give an angle for each voxel of each volume."
        )
    return as_volumes(phase)


def fit_phase(
    scan: Scan, phase: NDArray[Any], model: NoiseModel, volumes: int
) -> StoredPhase | str:
    """The phase with its scaling, or what is wrong with it. The first `volumes` hold images."""
    if model.coils > _MOST_COILS:
        return f"the magnitude is a sum of squares of about {model.coils:.3g} coils"
    sigma = np.moveaxis(model.sigma_map, scan.slice_axis, 0)
    scales = model.volume_scales or [1] * volumes
    # Slices from the middle half, each from another volume.
    places = [
        (int(len(sigma) * (0.25 + fraction / 2)), int(volumes * fraction))
        for fraction in (np.arange(_SAMPLED_SLICES) + 0.5) / _SAMPLED_SLICES
    ]
    sizes, angles = (np.moveaxis(array, scan.slice_axis, 0) for array in (scan.volumes, phase))
    magnitudes = np.stack([sizes[z, ..., t] / (sigma[z] * scales[t]) for z, t in places])
    if model.distribution == "gaussian" and (magnitudes < 0).any():
        return "the image has negative values, so it is no magnitude"
    sample = np.stack([angles[z, ..., t] for z, t in places]).astype(np.float64)
    if _fraction_of_gaps(scan.volumes[..., :volumes], phase) > _MOST_GAPS:
        return "it has NaN where the magnitude has values, which would stay noisy"
    if _is_masked(magnitudes, sample):
        return "it is masked where the magnitude is not"
    if _is_component(np.stack([sizes[z, ..., t] for z, t in places]), sample):
        return "it seems to be a real or an imaginary part"
    if _follows(magnitudes, sample):
        return "it rises and falls with the magnitude, so it seems to be a magnitude image"
    period = _find_period(magnitudes, sample)
    if period is not None:
        return _fault_near_floor(combine(magnitudes, sample, period)) or StoredPhase(phase, period)
    sizes = magnitudes[np.isfinite(magnitudes)]
    snr = np.median(sizes[is_foreground(sizes)]) if sizes.size else 0
    return _MISMATCH if snr < _CLEAR_SIGNAL else _MISMATCH_OR_DETAIL


def phase_not_used(cause: str) -> Notice:
    title = "The phase was not used"
    return Notice.warning("phase-not-used", f"{title}: {cause}.", headline=title)


def combine(magnitude: NDArray[Any], phase: NDArray[Any], period: float) -> Complexes:
    """The complex image, given the stored phase of a whole `period`."""
    with np.errstate(all="ignore"):
        angles = (phase * (2 * pi / period)).astype(np.float32)
        return (magnitude * (np.cos(angles) + 1j * np.sin(angles))).astype(np.complex64)


def _fraction_of_gaps(magnitudes: NDArray[Any], phases: NDArray[Any]) -> float:
    """The largest fraction, in any volume, of the measured voxels that have no phase."""
    fractions = []
    for size, angle in zip(magnitudes.T, phases.T, strict=False):
        measured = np.isfinite(size) & (size != 0)
        gaps = np.count_nonzero(measured & ~np.isfinite(angle))
        fractions.append(gaps / max(int(np.count_nonzero(measured)), 1))
    return float(max(fractions))


def _is_masked(magnitudes: Floats, phases: NDArray[Any]) -> bool:
    """Whether one stored value is common in dim voxels, where noise scatters a true phase."""
    dim = phases[(magnitudes > 0) & (magnitudes < _DIM[1]) & np.isfinite(phases)]
    if dim.size < _FEWEST_DIM:
        return False
    return bool(np.unique(dim, return_counts=True)[1].max() > _MOST_ALIKE * dim.size)


def _is_component(magnitudes: NDArray[Any], values: NDArray[Any]) -> bool:
    """Whether the values are the magnitude times a cosine: never larger, and often nearly so."""
    measured = np.isfinite(values) & (magnitudes > 0)
    cosines = np.abs(values[measured] / magnitudes[measured])
    return bool(cosines.size and np.mean(cosines > 1.05) < 0.02 and np.mean(cosines > 0.5) > 0.1)


def _follows(magnitudes: Floats, phases: NDArray[Any]) -> bool:
    """Whether the phase shows the magnitude's anatomy. Some scaling would make its noise fit."""
    measured = np.isfinite(magnitudes) & np.isfinite(phases) & (magnitudes != 0) & (phases != 0)
    if not measured.any():
        return False
    size, angle = (one[measured] - one[measured].mean() for one in (magnitudes, phases))
    return bool(size @ angle > _LIKE_MAGNITUDE * np.linalg.norm(size) * np.linalg.norm(angle))


def _find_period(magnitudes: Floats, phases: NDArray[Any]) -> float | None:
    """The stored value of a whole turn, or None if no scaling makes this the magnitude's phase.

    The arrays are a few ``(slice, y, x)`` slices, the magnitudes in noise SDs. The right scaling
    leaves as much noise in the imaginary part as the magnitude has.
    """
    misfits = {}
    for period in _possible_periods(phases):
        spread = _imaginary_spread(combine(magnitudes, phases, period))
        if _BELIEVABLE[0] < spread < _BELIEVABLE[1]:
            misfits[period] = abs(log(spread))
    return min(misfits, key=misfits.__getitem__, default=None)


def _fault_near_floor(slices: Complexes) -> str:
    """Why the phase would bias dim tissue in these slices, whose noise has SD 1; or ""."""
    from scipy.ndimage import maximum_filter, uniform_filter

    slices = np.where(np.isfinite(slices), slices, 0)
    rotated = np.stack([image * smooth_phase(image).conj() for image in slices])
    size = np.abs(slices)
    brightness = uniform_filter(size, _DIM_WINDOW)
    dim = (_DIM[0] < brightness) & (brightness < _DIM[1]) & (size > 0)
    # Air beside a bright edge has such a mean too, but no signal to judge the phase by.
    dim &= maximum_filter(size, _DIM_WINDOW) < 2 * _DIM[1]
    if dim.sum() < max(_FEWEST_DIM, _LEAST_DIM * np.count_nonzero(brightness > _DIM[0])):
        return ""
    capped = np.minimum(size, _DIM[1])  # so that a bright edge does not drown the noise
    change = (capped - uniform_filter(capped, (1, 5, 5)))[dim]
    cosine = np.cos(np.angle(rotated[dim]))
    cosine -= cosine.mean()
    if change @ cosine <= _LEAST_COUPLING * np.linalg.norm(change) * np.linalg.norm(cosine):
        return _MISMATCH
    detail = (rotated - uniform_filter(rotated, (1, 3, 3)))[dim]
    if robust_sd(detail.imag) < _LEAST_IMAGINARY_NOISE * min(robust_sd(detail.real), 1):
        return _MISMATCH
    # The magnitude is the witness: signal that rotation missed is left in the imaginary part.
    trusted = 1 - np.stack([misfit(one) for one in rotated])[dim].mean()
    missed = trusted * (np.mean(np.square(rotated.imag[dim])) - 1)
    if trusted < _LEAST_TRUSTED or missed > 2 * _MOST_DARKENING * (
        np.mean(np.square(size[dim])) - 2
    ):
        return "it changes too fast from voxel to voxel to be followed at this SNR"
    return ""


def _possible_periods(phases: NDArray[Any]) -> Iterator[float]:
    finite = phases[np.isfinite(phases)]
    span = float(np.ptp(finite)) if finite.size else 0
    if span == 0:
        return
    with np.errstate(invalid="ignore"):
        wraps = any((np.abs(np.diff(phases, axis=axis)) > 0.9 * span).any() for axis in (1, 2))
    if wraps:
        yield next(
            (period for period in PHASE_PERIODS if 0.98 * period < span <= 1.001 * period), span
        )
    else:  # unwrapped, or too even to wrap
        yield from (*PHASE_PERIODS, span)


def _imaginary_spread(slices: Complexes) -> float:
    """The SD of the imaginary part's fine detail, in the brighter voxels."""
    from scipy.ndimage import uniform_filter

    slices = np.where(np.isfinite(slices), slices, 0)
    imaginary = np.stack([(image * smooth_phase(image).conj()).imag for image in slices])
    # Where the signal is very strong, the least bend of the phase outweighs the noise.
    detail = imaginary - uniform_filter(imaginary, (1, 3, 3))
    brightness, measured = uniform_filter(np.abs(slices), (1, 3, 3)), slices != 0
    if not measured.any():
        return 0.0
    return robust_sd(detail[measured & (brightness >= np.median(brightness[measured]))])
