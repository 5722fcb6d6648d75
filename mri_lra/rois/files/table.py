"""The ROI table: one rectangle or ellipse a row. Rows that share a name form one ROI."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.arrays import Indices
from mri_lra.core.notice import Notice
from mri_lra.core.scan import Scan
from mri_lra.errors import InputError
from mri_lra.io.files.tables import read_rows
from mri_lra.io.files.text import csv_text, plain_text, spreadsheet_text
from mri_lra.rois.region import (
    Roi,
    Role,
    box_mask,
    plane_shape,
    plane_voxels,
    require_index,
    require_inside,
    role_from_name,
    spatial_grid,
)

__all__ = ["read_table", "spreadsheet_text", "table_text"]

COLUMNS = ("name", "role", "shape", "slice", "x", "y", "width", "height")
_OPTIONAL = ("stack", "volume", "axis")
_ROLES: dict[str, Role | None] = {
    "signal": "signal",
    "tissue": "signal",
    "air": "air",
    "background": "air",
    "noise": "air",
    "": None,
}
_IS_ELLIPSE = {
    "rectangle": False,
    "rect": False,
    "square": False,
    "ellipse": True,
    "oval": True,
    "circle": True,
}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,2})?")
_MAYBE_THOUSANDS = re.compile(r"[12][.,](?!000)\d{3}")

Value = TypeVar("Value")
Box = tuple[int, int, int, int]


@dataclass(frozen=True)
class _Row:
    path: Path
    line: int
    cells: dict[str, str]

    @property
    def name(self) -> str:
        typed = plain_text(self.cells.get("name", "")).replace("\N{NO-BREAK SPACE}", " ")
        return typed or f"line-{self.line}"

    @property
    def who(self) -> str:
        return f"{self.path}, line {self.line}: ROI {self.name!r}"

    def word(self, column: str) -> str:
        return unicodedata.normalize("NFKC", self.cells.get(column, "")).casefold()

    def choice(self, column: str, choices: dict[str, Value], advice: str) -> Value:
        if self.word(column) not in choices:
            raise self._wrong(column, advice)
        return choices[self.word(column)]

    def number(self, column: str) -> float:
        text = self.word(column).replace("−", "-").removeprefix("'").removesuffix("px").strip()
        if not _NUMBER.fullmatch(text):
            raise self._wrong(column, "a number")
        if _MAYBE_THOUSANDS.fullmatch(text):
            raise self._wrong(column, "it without a thousands separator, or with fewer decimals")
        return float(text.replace(",", "."))

    def index(self, column: str) -> int | None:
        """A zero-based index, or None for all."""
        if self.word(column) in ("", "all", "*"):
            return None
        if not self.number(column).is_integer():
            raise self._wrong(column, "a whole number, counted from 0")
        return int(self.number(column))

    def _wrong(self, column: str, advice: str) -> InputError:
        cell = self.cells.get(column)
        found = f"{column} {cell!r}" if cell else f"no {column}"
        return InputError(f"{self.who} has {found}. Give {advice}.")


def read_table(path: Path, scans: Sequence[Scan], notices: list[Notice]) -> list[list[Roi]]:
    """The table's ROIs for each of `scans`."""
    rows = list(_rows(path))
    if not rows:
        raise InputError(f"{path}: the table has a header but no ROI. Add one row per ROI.")
    targets = [_stacks_of(row, scans) for row in rows]
    strays = [row for row, stacks in zip(rows, targets, strict=True) if not stacks]
    if strays:
        names = ", ".join(scan.name for scan in scans)
        problem = f"{strays[0].who} is for stack {strays[0].cells['stack']!r}, not one of: {names}."
        if len(strays) == len(rows):
            raise InputError(f"{problem} Correct the stack column, or leave it empty.")
        notices.append(
            Notice.warning("roi-stray", f"{problem} {len(strays)} such row(s) left out.")
        )
    return [
        _merge([row for row, stacks in zip(rows, targets, strict=True) if index in stacks], scan)
        for index, scan in enumerate(scans)
    ]


def _rows(path: Path) -> Iterator[_Row]:
    table = read_rows(path, "ROI table", _column, COLUMNS, _OPTIONAL)
    header = list(map(_column, table.header))
    for line, cells in table.rows.items():
        filled = [cell for cell in cells if cell]
        if len(filled) < len(COLUMNS) - 3 and filled[0].startswith("#"):
            continue
        row = _Row(path, line, dict(zip(header, cells, strict=False)))
        if any(cells[len(header) :]):
            raise InputError(f"{row.who} {table.surplus}")
        yield row


def _column(cell: str) -> str:
    """'Width (px)' is the column 'width'; a width in millimetres is not."""
    return re.sub(r"[(\[](px|pixels?|voxels?)[)\]]|[\W_]", "", cell.casefold())


def _stacks_of(row: _Row, scans: Sequence[Scan]) -> list[int]:
    wanted = plain_text(row.cells.get("stack", "")).casefold()
    if wanted in ("", "all", "*"):
        return list(range(len(scans)))
    named = [index for index, scan in enumerate(scans) if scan.name.casefold() == wanted]
    if named or not _NUMBER.fullmatch(wanted):
        return named
    return [index for index in range(len(scans)) if index == row.index("stack")]


def _merge(rows: list[_Row], scan: Scan) -> list[Roi]:
    parts: dict[tuple[str, int | None], list[Indices]] = {}
    roles: dict[str, Role | None] = {}
    for row in rows:
        role = row.choice("role", _ROLES, "signal or air") or role_from_name(row.name)
        if roles.setdefault(row.name, role) != role:
            raise InputError(f"{row.who} has another role in an earlier row. Rename one of them.")
        if (volume := row.index("volume")) is not None:
            require_index(row.who, scan, "volume", volume, scan.volumes.shape[3])
        parts.setdefault((row.name, volume), []).extend(_voxels(row, scan))
    return [
        Roi(name, roles[name], spatial_grid(scan), np.unique(np.concatenate(voxels)), volume)
        for (name, volume), voxels in parts.items()
    ]


def _voxels(row: _Row, scan: Scan) -> list[Indices]:
    grid = spatial_grid(scan)
    axis = 2 if (given := row.index("axis")) is None else given
    if axis not in (0, 1, 2):
        raise InputError(f"{row.who} has axis {axis}. Give 0, 1 or 2.")
    plane = plane_shape(grid, axis)
    ellipse = row.choice("shape", _IS_ELLIPSE, "rectangle or ellipse")
    x, y, width, height = map(row.number, ("x", "y", "width", "height"))
    require_inside(row.who, scan, plane, x, y, width, height)
    mask = box_mask(plane, x, y, width, height, ellipse)
    if not mask.any():
        raise InputError(f"{row.who} is empty: it covers no pixel's centre. Make it larger.")
    if not row.word("slice") and grid[axis] > 1:
        raise InputError(f"{row.who} has no slice. Give its number, counted from 0, or all.")
    if (index := row.index("slice")) is None:
        return [plane_voxels(grid, axis, each, mask) for each in range(grid[axis])]
    require_index(row.who, scan, "slice", index, grid[axis])
    return [plane_voxels(grid, axis, index, mask)]


def table_text(scans: Sequence[Scan], rois: Sequence[Sequence[Roi]]) -> str:
    """A table that reads back as exactly these voxels."""
    needed = (
        len(scans) > 1,
        any(roi.volume is not None for stack in rois for roi in stack),
        any(scan.slice_axis != 2 for scan in scans),
    )
    rows = []
    for scan, stack in zip(scans, rois, strict=True):
        for roi in stack:
            extra = (scan.name, roi.volume, scan.slice_axis)
            tail = [cell for cell, need in zip(extra, needed, strict=True) if need]
            for index, mask in enumerate(np.moveaxis(roi.mask(), scan.slice_axis, 0)):
                rows += [
                    [roi.name, roi.role, kind, index, *box, *tail] for kind, box in _shapes(mask)
                ]
    optional = [column for column, need in zip(_OPTIONAL, needed, strict=True) if need]
    return csv_text([*COLUMNS, *optional], rows)


def _shapes(mask: NDArray[np.bool_]) -> list[tuple[str, Box]]:
    if not mask.any():
        return []
    x, y = np.nonzero(mask)
    box = (int(x.min()), int(y.min()), int(np.ptp(x)) + 1, int(np.ptp(y)) + 1)
    if x.size < box[2] * box[3] and np.array_equal(mask, box_mask(mask.shape, *box, ellipse=True)):
        return [("ellipse", box)]
    return [("rectangle", rectangle) for rectangle in _rectangles(mask)]


def _rectangles(mask: NDArray[np.bool_]) -> Iterator[Box]:
    """Cover a mask with runs along x, each extended for as many rows as it repeats."""
    first_row: dict[tuple[int, int], int] = {}
    for y, row in enumerate(np.pad(mask, ((1, 1), (0, 1))).T):
        ends = np.flatnonzero(row[1:] != row[:-1]).tolist()
        runs = set(zip(ends[::2], ends[1::2], strict=True))
        for start, stop in sorted(first_row.keys() - runs):
            top = first_row.pop((start, stop))
            yield start, top, stop - start, y - top
        first_row |= dict.fromkeys(runs - first_row.keys(), y)
