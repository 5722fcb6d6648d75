"""Each frame's b-value and gradient direction, in patient (LPS) axes."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mri_lra.io.dicom import vendors
from mri_lra.io.dicom.attributes import Attributes, Private

Vector = tuple[float, ...]
_NO_DIRECTION = (0.0, 0.0, 0.0)
# MRtrix3 counts b-values up to this as unweighted.
UNWEIGHTED_B = 10
# Siemens marks a trace image with the direction (-1.0001, -1.0001, -1.0001).
_LONGEST_DIRECTION = 1.5
# Chosen: a b-matrix with less of its trace on one axis is planar or spherical encoding.
_LINEAR_FRACTION = 0.75
_B_MATRIX = [f"DiffusionBValue{axes}" for axes in ("XX", "XY", "XZ", "YY", "YZ", "ZZ")]
_CANON = re.compile(r"canon|toshiba", re.IGNORECASE)
_CANON_COMMENT = re.compile(r"b=[\d.]+ ?\(" + ",".join([r" *(-?\d+(?:\.\d*)?) *"] * 3) + r"\)")
# GE may add a multiple of this to the b-value.
_GE_B_OFFSET = 1_000_000
# The signs that turn GE's axes into row, column and normal, for sagittal, coronal and axial
# slices, by phase-encoding direction. They give the tables that dcm2niix gives.
_GE_SIGNS = {
    "COL": ((1, 1, -1), (-1, 1, 1), (-1, -1, 1)),
    "ROW": ((1, -1, -1), (1, 1, 1), (-1, 1, 1)),
}


class Gradient(NamedTuple):
    b_value: float
    direction: Vector
    # A b-matrix gives a direction's axis, but not which way along it the gradient points.
    signed: bool = True

    @property
    def directed(self) -> bool:
        return any(self.direction)


def read_gradient(attributes: Attributes, orientation: Vector | None) -> Gradient | None:
    """None if the frame says nothing about diffusion."""
    if ge := _ge_gradient(attributes, orientation):
        return ge
    b_value = attributes.number(
        vendors.UIH_B_VALUE, "DiffusionBValue", vendors.SIEMENS_B_VALUE, vendors.PHILIPS_B_VALUE
    )
    if b_value is None and "DIFFUSION" in attributes.values("ImageType"):
        b_value = next(iter(vendors.csa_numbers(attributes, "B_value")), None)
    if b_value is None and (matrix := _b_matrix(attributes)) is not None:
        b_value = float(np.trace(matrix))
    if b_value is None:
        return None
    if b_value == 0 or attributes.text("DiffusionDirectionality") == "ISOTROPIC":
        return Gradient(b_value, _NO_DIRECTION)
    for direction in _directions(attributes, orientation):
        if any(unit := _unit(direction)):
            return Gradient(b_value, unit)
    if (matrix := _b_matrix(attributes)) is not None:
        weights, axes = np.linalg.eigh(matrix)
        if weights[-1] > _LINEAR_FRACTION * np.abs(weights).sum():
            axis = axes[:, -1] * np.sign(axes[np.abs(axes[:, -1]).argmax(), -1])
            return Gradient(b_value, _unit(tuple(axis)), signed=False)
    return Gradient(b_value, _NO_DIRECTION)


def nearest_plane(orientation: Vector) -> int:
    """0 for sagittal, 1 for coronal and 2 for axial."""
    return int(np.abs(np.cross(orientation[:3], orientation[3:])).argmax())


def _directions(attributes: Attributes, orientation: Vector | None) -> Iterator[Vector]:
    """What each place that may hold the direction says. Unused ones are empty or zero."""
    if orientation and (along_image := attributes.numbers(vendors.UIH_DIRECTION, 3)):
        yield _to_patient(along_image, orientation)
        return
    yield attributes.numbers("DiffusionGradientOrientation", 3) or ()
    yield _unless_trace(attributes.numbers(vendors.SIEMENS_DIRECTION, 3) or ())
    yield _components(attributes, vendors.PHILIPS_DIRECTION)
    yield _unless_trace(vendors.csa_numbers(attributes, "DiffusionGradientDirection"))
    comment = _CANON_COMMENT.search(attributes.text("ImageComments"))
    if orientation and comment and _CANON.search(attributes.text("Manufacturer")):
        phase, frequency, through = map(float, comment.groups())
        yield _from_encoding_axes((frequency, phase, through), attributes, orientation)


def _unless_trace(vector: Vector) -> Vector:
    return () if np.linalg.norm(vector) > _LONGEST_DIRECTION else vector


def _b_matrix(attributes: Attributes) -> NDArray[np.float64] | None:
    if attributes.values(_B_MATRIX[0]):
        upper = _components(attributes, _B_MATRIX)
    else:
        upper = attributes.numbers(vendors.SIEMENS_B_MATRIX, 6) or ()
    if not upper and "DIFFUSION" in attributes.values("ImageType"):
        upper = vendors.csa_numbers(attributes, "B_matrix")
    usable = len(upper) == len(_B_MATRIX) and np.isfinite(upper).all()
    return np.array(upper)[[[0, 1, 2], [1, 3, 4], [2, 4, 5]]] if usable else None


def _ge_gradient(attributes: Attributes, orientation: Vector | None) -> Gradient | None:
    """GE's vectors follow the frequency, phase and slice axes, and their length scales b."""
    stored = attributes.number(vendors.GE_B_VALUE)
    if stored is None or orientation is None or attributes.values("DiffusionGradientOrientation"):
        return None
    b_value = stored % _GE_B_OFFSET
    x, y, z = _components(attributes, vendors.GE_DIRECTION) or _NO_DIRECTION
    length = float(np.linalg.norm((x, y, z)))
    if b_value == 0 or length == 0:
        return Gradient(b_value, _NO_DIRECTION)
    if 0.03 < length < 0.97:
        b_value = max(5.0, 5.0 * round(b_value * length**2 / 5))
    return Gradient(b_value, _unit(_from_encoding_axes((x, y, z), attributes, orientation)))


def _from_encoding_axes(vector: Vector, attributes: Attributes, orientation: Vector) -> Vector:
    """From the frequency, phase and slice axes to the patient's."""
    x, y, z = vector
    phase = "ROW" if attributes.text("InPlanePhaseEncodingDirection") == "ROW" else "COL"
    signs = _GE_SIGNS[phase][nearest_plane(orientation)]
    along_image = np.multiply((y, x, z) if phase == "ROW" else (x, y, z), signs)
    return _to_patient(tuple(along_image), orientation)


def _components(attributes: Attributes, keys: Sequence[str | Private]) -> Vector:
    found = tuple(number for key in keys if (number := attributes.number(key)) is not None)
    return found if len(found) == len(keys) else ()


def _to_patient(along_image: Vector, orientation: Vector) -> Vector:
    row, column = np.reshape(orientation, (2, 3))
    return tuple(np.array(along_image) @ np.array([row, column, np.cross(row, column)]))


def _unit(vector: Vector) -> Vector:
    length = float(np.linalg.norm(vector)) if len(vector) == 3 else 0.0
    return tuple(float(c) / length for c in vector) if length > 1e-3 else _NO_DIRECTION
