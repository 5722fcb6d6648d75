"""Slices packed side by side in one frame: Siemens mosaics and UIH grids."""

from __future__ import annotations

from math import ceil, sqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mri_lra.errors import InputError
from mri_lra.io.dicom import siemens_protocol, vendors
from mri_lra.io.dicom.attributes import Attributes
from mri_lra.io.dicom.diffusion import Vector
from mri_lra.io.files.faults import unusable

_DIRECTION_DOUBT = (
    "this mosaic has lost its CSA header and protocol, so the direction of its slices is a guess, "
    "and the volume may be upside down or mirrored; export it again with its private elements"
)


class Tile(NamedTuple):
    """Where a slice lies in its frame, in pixels, and where its first pixel lies in the patient."""

    top: int
    left: int
    rows: int
    columns: int
    position: Vector | None
    number: int = 0
    doubt: str = ""
    mirrored_axis: int | None = None

    def view(self, frame: NDArray[Any]) -> NDArray[Any]:
        """The slice's pixels within those of its frame, indexed ``(x, y)``, to read or to set."""
        pixels = frame[self.top : self.top + self.rows, self.left : self.left + self.columns].T
        return pixels if self.mirrored_axis is None else np.flip(pixels, self.mirrored_axis)


def read_tiles(
    name: str, attributes: Attributes, whole: Tile, orientation: Vector | None, spacing: Vector
) -> list[Tile]:
    """The slices in the frame `whole`: just that frame, unless it is a mosaic or a grid."""
    if "MOSAIC" in attributes.values("ImageType") and (
        count := _tile_count(name, attributes, whole)
    ):
        return _mosaic(name, attributes, whole, count, orientation, spacing)
    count = int(attributes.number(vendors.UIH_TILE_COUNT) or 0)
    if count > 1:
        items = attributes.values(vendors.UIH_TILES)
        positions = [Attributes([item]).numbers("ImagePositionPatient", 3) for item in items]
        if len(positions) != count:
            raise _unpackable(name, "UIH grid", "the positions of its slices")
        across = ceil(sqrt(count))
        return _cut(name, whole, ceil(count / across), across, positions)
    return [whole]


def _tile_count(name: str, attributes: Attributes, whole: Tile) -> int:
    """How many slices a mosaic holds, or 0 for a single slice that has only kept the word."""
    counts = vendors.csa_numbers(attributes, "NumberOfImagesInMosaic")
    count = int(counts[0] if counts else attributes.number(vendors.SIEMENS_TILE_COUNT) or 0)
    if not count:
        acquired = max(attributes.numbers("AcquisitionMatrix") or (0,))
        size = max(whole.rows, whole.columns)
        # Only a frame that is one slice has a place in a stack, or no more pixels than were read.
        if attributes.number("InStackPositionNumber") or acquired >= size:
            return 0
        times = attributes.numbers(vendors.SIEMENS_TILE_TIMES) or ()
        count = len(times) or siemens_protocol.slice_count(
            siemens_protocol.read_protocol(attributes)
        )
        side = ceil(sqrt(max(count, 1)))
        if whole.rows % side or whole.columns % side or size // side < acquired:
            count = 0
    if not 0 < count <= min(whole.rows, whole.columns) ** 2 // 4:
        raise _unpackable(name, "Siemens mosaic", "the number of its slices")
    return count


def _mosaic(
    name: str,
    attributes: Attributes,
    whole: Tile,
    count: int,
    orientation: Vector | None,
    spacing: Vector,
) -> list[Tile]:
    side = ceil(sqrt(count))
    if orientation is None or whole.position is None:
        return _cut(name, whole, side, side, [None] * count)
    row, column = np.reshape(orientation, (2, 3))
    # The header places the whole mosaic as if it were one large slice with the same centre.
    across, down = ((size - size // side) / 2 for size in (whole.columns, whole.rows))
    origin = whole.position + across * spacing[0] * row + down * spacing[1] * column
    normal, doubt = _slice_direction(attributes, np.cross(row, column))
    step = abs(attributes.number("SpacingBetweenSlices", "SliceThickness") or 1.0) * normal
    tiles = _cut(name, whole, side, side, [tuple(origin + n * step) for n in range(count)])
    return [tile._replace(doubt=doubt) for tile in tiles] if doubt and count > 1 else tiles


def _slice_direction(
    attributes: Attributes, normal: NDArray[np.float64]
) -> tuple[NDArray[np.float64], str]:
    """`normal` or its opposite, whichever leads from one tile to the next, and any doubt."""
    declared = vendors.csa_numbers(attributes, "SliceNormalVector")
    if len(declared) == 3 and any(declared):
        return -normal if np.dot(declared, normal) < 0 else normal, ""
    protocol = siemens_protocol.read_protocol(attributes)
    doubt = "" if siemens_protocol.slice_count(protocol) else _DIRECTION_DOUBT
    return siemens_protocol.slice_direction(protocol, normal), doubt


def _cut(
    name: str, whole: Tile, down: int, across: int, positions: list[Vector | None]
) -> list[Tile]:
    rows, columns = whole.rows // down, whole.columns // across
    if not (rows and columns):
        raise _unpackable(name, "mosaic", "a slice count that fits its size")
    return [
        Tile(n // across * rows, n % across * columns, rows, columns, position, n)
        for n, position in enumerate(positions)
    ]


def _unpackable(name: str, what: str, missing: str) -> InputError:
    return unusable(
        name,
        f"it is a {what}, but its header lacks {missing}.",
        "Export it again with its private elements.",
    )
