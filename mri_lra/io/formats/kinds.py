"""What a volume holds, from its name and from the codes of its format."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.outcome import Reason
from mri_lra.core.scan import Kind

_PARTS = {"phase": Kind.PHASE, "real": Kind.REAL, "imag": Kind.IMAGINARY}
_BIDS_PHASE = re.compile(r"^sub-.*_phase(diff|1|2)?$")
_DCM2NIIX_PHASE = re.compile(r"_ph(_t\d+)?$")
# BIDS' suffixes, raw and derived, and the names that dcm2niix, FSL's dtifit and ANTs give.
_NAMES = {
    Reason.MAP: re.compile(
        r"_([A-Z][A-Za-z0-9]*map|(field|dwi|bold|mi|stat)map|fieldmaphz|ADC|FA|colFA|expADC|MTsat"
        r"|T1rho|cbf|cbv|trace|UNIT1)$|(^|_)dti(fit)?_(L[123]|MD|MO|S0)$"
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
    **dict.fromkeys((1001, 1011, 2005), Reason.MAP),  # an estimate, a ratio, a shape measure
    **dict.fromkeys((1002, 1003, 2002), Reason.LABELS),
    # Matrices, displacements, points, triangles, quaternions and colours; FSL's warps.
    **dict.fromkeys((1004, 1005, 1006, 1008, 1009, 1010, 2003, 2004), Reason.VECTORS),
    **dict.fromkeys((2006, 2007, 2008, 2009, 2016, 2017), Reason.VECTORS),
    2018: Reason.FIELD_MAP,
}
_GEOMETRIC_COMPONENTS = (2, 3, 6, 9)  # of a vector in 2-D or 3-D, a symmetric tensor, a matrix
# Chosen: a field has about half its energy below 0, and an image with Gaussian noise next to none.
_NEGATIVE_SHARE = 0.1

Voxels = Callable[[], NDArray[Any]]


def reason_from_name(stem: str) -> Reason | None:
    """Why a file of this name may not be denoised, if the name tells."""
    if component_from_name(stem) is Kind.PHASE or _BIDS_PHASE.search(stem):
        return Reason.PHASE
    return next((reason for reason, names in _NAMES.items() if names.search(stem)), None)


def component_from_name(stem: str) -> Kind:
    part = re.search(r"_part-(phase|real|imag)(_|$)", stem)
    return _PARTS[part[1]] if part else Kind.MAGNITUDE


def hints_at_phase(stem: str) -> bool:
    """dcm2niix's mark, which is too short to overrule a sidecar."""
    return bool(_DCM2NIIX_PHASE.search(stem))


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
    return bool(np.square(values[values < 0]).sum() > _NEGATIVE_SHARE * np.square(values).sum())
