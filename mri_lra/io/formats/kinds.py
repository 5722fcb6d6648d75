"""What a volume holds: by a standard's names and codes, or by a hint that its voxels confirm."""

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

Voxels = Callable[[], NDArray[Any]]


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
        return values.size < 2 or bool(np.mean(values[1:] == values[:-1]) > _LEAST_FLAT)
    if hint is Reason.PHASE:
        is_even = np.histogram(values, _PHASE_BINS)[0].min() > _LEAST_IN_BIN * values.size
        return bool(is_even and np.isclose(np.ptp(values), PHASE_PERIODS, rtol=0.03).any())
    return hint is Reason.MAP and bool(values.max() < _MOST_DIFFUSIVITY)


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
