"""What a volume holds: by a standard's names and codes, or by its voxels."""

from __future__ import annotations

import re
from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.outcome import Reason
from mri_lra.core.scan import Kind
from mri_lra.core.storage import PHASE_PERIODS

_PARTS = {"phase": Kind.PHASE, "real": Kind.REAL, "imag": Kind.IMAGINARY}
_BIDS_PHASE = re.compile(r"^sub-.*_phase(diff|1|2)?$")
_BIDS = r"^sub-[^_]+(_[a-z]+-[^_]+)*"
# The suffixes by which BIDS declares what a file holds.
_DECLARED = {
    Reason.MAP: re.compile(
        r"_([A-Z][A-Za-z0-9]*map|fieldmap|ADC|FA|colFA|expADC|MTsat|T1rho|cbf)$"
        rf"|{_BIDS}_((dwi|bold|mi|stat)map|cbv|trace|UNIT1)$"
    ),
    Reason.DIFFERENCE: re.compile(rf"{_BIDS}_deltam$"),
    Reason.LABELS: re.compile(rf"{_BIDS}_(dseg|probseg)$"),
    Reason.NOISE_ONLY: re.compile(rf"{_BIDS}_noRF$"),
}
# The names that dcm2niix, FSL's dtifit and ANTs give. Scanners and users give them to images too.
_HINTS = {
    Reason.PHASE: re.compile(r"_ph(_t\d+)?$"),
    Reason.MAP: re.compile(
        r"_((dwi|bold|mi|stat)map|fieldmaphz|cbv|trace|UNIT1)$|(^|_)dti(fit)?_(L[123]|MD|MO|S0)$"
    ),
    Reason.DIFFERENCE: re.compile(r"_deltam$"),
    Reason.LABELS: re.compile(r"_(dseg|probseg|mask|defacemask)$"),
    Reason.VECTORS: re.compile(r"_(xfm|tensor)$|(^|_)dti(fit)?_V[123]$|\d(Inverse)?Warp$"),
    Reason.NOISE_ONLY: re.compile(r"_noRF$"),
}
_COMPUTED_ASL = re.compile(r"\b(deltam|cbf)\b", re.IGNORECASE)

_VECTOR_INTENT = 1007
_INTENTS = {
    **dict.fromkeys(range(2, 25), Reason.MAP),  # statistics
    2005: Reason.MAP,  # a shape measure
    **dict.fromkeys((1002, 1003, 2002), Reason.LABELS),
    # Matrices, displacements, points, triangles, quaternions and colours; FSL's warps.
    **dict.fromkeys((1004, 1005, 1006, 1008, 1009, 1010, 2003, 2004), Reason.VECTORS),
    **dict.fromkeys((2006, 2007, 2008, 2009, 2016, 2017), Reason.VECTORS),
    2018: Reason.FIELD_MAP,
}
_VAGUE_INTENTS = (1001, 1011)  # an estimate and a ratio, which programs also leave on images
_GEOMETRIC_COMPONENTS = (2, 3, 6, 9)  # of a vector in 2-D or 3-D, a symmetric tensor, a matrix
# Chosen: a field has about half its energy below 0, and an image with Gaussian noise next to none.
_NEGATIVE_FRACTION = 0.1
_MOST_DIFFUSIVITY = 0.05  # Chosen, in mm²/s: over ten times that of free water.
# Chosen: more of a label image's voxels equal their neighbour. Noise seldom does.
_LEAST_FLAT = 0.75
# Chosen: a phase fills each of so many equal parts of its range with at least this fraction.
_PHASE_BINS = 8
_LEAST_IN_BIN = 0.02
# Chosen: the voxels other than 0 that a first look needs.
_LEAST_SAMPLE = 4096
# Chosen: the thin tips of labels, which a first look sees, are less flat than the whole.
_LEAST_FLAT_SAMPLE = 0.4
_MOST_LABELS = 1200  # Chosen: the finest atlases in common use have about 1000 parcels.
# Chosen: label numbers start below this or follow each other. A phantom's intensities do neither.
_FIRST_LABEL_BELOW = 10
# Chosen: more values than this, mostly one apart from their neighbours, are a rounded gradient.
_MOST_NESTED_LABELS = 16
_PATCH = 8  # Chosen: the side, in voxels, of the squares in which air is sought.
# Chosen, in periods: neighbours differ by 1/3 in uniform noise, and by under 1/6 in Gaussian noise.
_LEAST_AIR_STEP = 0.24
_MOST_OBJECT_STEP = 0.12  # Chosen, in periods: the phase of an object is smooth.
_LEAST_AIR = 0.05  # Chosen: the fraction of the squares that must be air.

Voxels = Callable[[], NDArray[Any]]
# Reads the first volume's first so many slices, as (x, y, slice).
Slices = Callable[[int], NDArray[Any]]


def reason_from_name(stem: str) -> Reason | None:
    """Why a file of this name may not be denoised, if it is a standard's."""
    if component_from_name(stem) is Kind.PHASE or _BIDS_PHASE.search(stem):
        return Reason.PHASE
    return next((reason for reason, names in _DECLARED.items() if names.search(stem)), None)


def component_from_name(stem: str) -> Kind:
    part = re.search(r"_part-(phase|real|imag)(_|$)", stem)
    return _PARTS[part[1]] if part else Kind.MAGNITUDE


def hint_from_name(stem: str) -> Reason | None:
    return next((reason for reason, names in _HINTS.items() if names.search(stem)), None)


def hint_from_intent(code: int) -> Reason | None:
    return Reason.MAP if code in _VAGUE_INTENTS else None


def voxels_agree(hint: Reason, voxels: NDArray[Any]) -> bool:
    """Whether the voxels are unlike a magnitude image's in the way that `hint` would have them."""
    volumes = voxels.reshape(prod(voxels.shape[:3]), -1, order="F").T
    if hint not in (Reason.NOISE_ONLY, Reason.LABELS) and any(map(_points_both_ways, volumes)):
        return True
    values = volumes[0][np.isfinite(volumes[0]) & (volumes[0] != 0)].real
    if not values.size:
        return True
    if hint is Reason.LABELS:
        return _flatness(values) > _LEAST_FLAT
    if hint is Reason.PHASE:
        return _fills_a_period(values)
    return hint is Reason.MAP and bool(values.max() < _MOST_DIFFUSIVITY)


def reason_from_voxels(slices: Slices, shape: tuple[int, ...]) -> Reason | None:
    """Labels or a phase that nothing hints at, which takes more evidence than `voxels_agree`.

    The first slices that hold anything clear most images. Only a suspect's first volume is read.
    """
    depth, count = (*shape, 1, 1)[2], 1
    while np.count_nonzero(sample := slices(count)) < _LEAST_SAMPLE and count < depth:
        count = min(4 * count, depth)
    values = _content_of(sample)
    if not values.size:
        return None
    if prod(shape[3:]) == 1 and _are_counts(values) and _flatness(values) > _LEAST_FLAT_SAMPLE:
        return Reason.LABELS if _is_labels(slices(depth)) else None
    if _has_phase_noise(sample) and _is_phase(slices(depth)):
        return Reason.PHASE
    return None


def _content_of(volume: NDArray[Any]) -> NDArray[Any]:
    """The finite values other than 0, in the file's order."""
    values = volume.ravel(order="F")
    return np.asarray(values[np.isfinite(values) & (values != 0)], np.float64)


def _are_counts(values: NDArray[Any]) -> bool:
    return bool(values.min() > 0 and (values == np.rint(values)).all())


def _flatness(values: NDArray[Any]) -> float:
    return float(np.mean(values[1:] == values[:-1])) if values.size > 1 else 1.0


def _fills_a_period(values: NDArray[Any]) -> bool:
    if not np.isclose(np.ptp(values), PHASE_PERIODS, rtol=0.03).any():
        return False
    return bool(np.histogram(values, _PHASE_BINS)[0].min() > _LEAST_IN_BIN * values.size)


def _is_labels(volume: NDArray[Any]) -> bool:
    """A noise-free phantom is flat too, so the values must also be numbered as labels are."""
    values = _content_of(volume)
    if not (_are_counts(values) and _flatness(values) > _LEAST_FLAT):
        return False
    labels, steps = np.unique(values), np.abs(np.diff(values))
    if labels.size > _MOST_LABELS or (labels.size == 1 and values.size == volume.size):
        return False
    if labels.size > _MOST_NESTED_LABELS:
        # An image that was enlarged by repeating its voxels is flat only through those repeats.
        distinct = volume[np.append(True, (volume[1:] != volume[:-1]).any(axis=(1, 2)))]
        if (
            np.median(steps[steps > 0]) == 1
            or _flatness(_content_of(distinct)) < _LEAST_FLAT_SAMPLE
        ):
            return False
    return bool(labels[0] < _FIRST_LABEL_BELOW or (np.diff(labels) == 1).any())


def _patches(volume: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Squares in the slices, (n, side, side), and their mean step as a fraction of the range."""
    x, y = (length // _PATCH for length in volume.shape[:2])
    whole = np.nan_to_num(volume[: x * _PATCH, : y * _PATCH].astype(np.float32), posinf=0, neginf=0)
    if not whole.size or not (span := float(whole.max()) - float(whole.min())):
        return np.empty((0, _PATCH, _PATCH)), np.empty(0)
    squares = whole.reshape(x, _PATCH, y, _PATCH, -1).transpose(0, 2, 4, 1, 3)
    squares = squares.reshape(-1, _PATCH, _PATCH)
    steps = [np.abs(np.diff(squares / span, axis=axis)).mean(axis=(1, 2)) for axis in (1, 2)]
    return squares, np.minimum(*steps)


def _has_phase_noise(volume: NDArray[Any]) -> bool:
    """Whether there is air whose noise evenly fills a whole period, as only a phase's does."""
    squares, steps = _patches(volume)
    air = steps > _LEAST_AIR_STEP
    return bool(air.sum() > _LEAST_AIR * air.size and _fills_a_period(squares[air].ravel()))


def _is_phase(volume: NDArray[Any]) -> bool:
    """Random numbers that start at 0 or end at 1 are a phase only if there is an object in them."""
    if not _has_phase_noise(volume):
        return False
    values = _content_of(volume)
    is_centred = values.min() < -2 and values.max() > 2
    return bool(is_centred or (_patches(volume)[1] < _MOST_OBJECT_STEP).mean() > _LEAST_AIR)


def lists_computed_volumes(asl_context: str) -> bool:
    """Whether a BIDS ``aslcontext.tsv`` names difference images or perfusion maps."""
    return bool(_COMPUTED_ASL.search(asl_context))


def reason_from_intent(code: int, volumes: int, voxels: Voxels) -> Reason | None:
    """What a NIfTI intent code forbids."""
    return reason_from_vector(volumes, voxels) if code == _VECTOR_INTENT else _INTENTS.get(code)


def reason_from_vector(components: int, voxels: Voxels) -> Reason | None:
    """ITK calls any image of several components a vector, echoes too, so the values must tell.

    Only a displacement or a tensor has a component that is much below 0. The components are the
    last axes of the `voxels`.
    """
    if components not in _GEOMETRIC_COMPONENTS:
        return None
    each = voxels().reshape(-1, components, order="F").T
    return Reason.VECTORS if any(map(_points_both_ways, each)) else None


def _points_both_ways(component: NDArray[Any]) -> bool:
    values = component[np.isfinite(component)].real.astype(np.float64)
    return bool(np.square(values[values < 0]).sum() > _NEGATIVE_FRACTION * np.square(values).sum())
