"""The rows of a table, as spreadsheets, R and pandas save it."""

from __future__ import annotations

import csv
import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from mri_lra.errors import InputError
from mri_lra.io.files.text import read_text

_MOST_TITLE_LINES = 100
_LONGEST_HEADER = 100_000  # characters; chosen to stay under the csv module's limit for a cell


@dataclass(frozen=True)
class TextTable:
    """`rows` has the cells of each row that is not blank, by the line that it starts on."""

    header: list[str]
    rows: dict[int, list[str]]
    delimiter: str

    @property
    def surplus(self) -> str:
        """What to say of a row that has more cells than the header."""
        return (
            "has more cells than the header. Put quotes around any cell that holds "
            f"{self.delimiter!r}."
        )


def read_rows(
    path: Path, what: str, key: Callable[[str], str], needed: Sequence[str], optional: Sequence[str]
) -> TextTable:
    """Read the table `what`. `key` turns a cell of its header into the name of a column."""
    lines = io.StringIO(read_text(path), newline=None).readlines()
    missing = list(needed)
    for number, delimiter, header in _possible_headers(lines):
        names = list(map(key, header))
        if absent := [name for name in needed if name not in names]:
            missing = min(missing, absent, key=len)
            continue
        if twice := [name for name in (*needed, *optional) if names.count(name) > 1]:
            raise InputError(f"{path}: the column {twice[0]} appears twice. Remove one.")
        rows = _records(path, lines, number, delimiter)
        # Tables that were joined end to end repeat their header.
        kept = {line: row for line, row in rows if any(row) and list(map(key, row)) != names}
        return TextTable(header, kept, delimiter)
    raise InputError(
        f"{path}: the {what} has no column {', '.join(missing)}. "
        f"Give it the header {','.join(needed)}."
    )


def _possible_headers(lines: Sequence[str]) -> Iterator[tuple[int, str, list[str]]]:
    """Each early line, since titles may stand above the header, split into most cells first."""
    for number, line in enumerate(lines[:_MOST_TITLE_LINES], 1):
        splits = {
            mark: next(csv.reader([line[:_LONGEST_HEADER]], delimiter=mark, skipinitialspace=True))
            for mark in ",;\t|"
        }
        for mark in sorted(splits, key=lambda mark: -len(splits[mark])):
            yield number, mark, _trimmed(splits[mark])


def _records(
    path: Path, lines: Sequence[str], start: int, delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
    first = start
    try:
        for cells in reader:
            end = start + reader.line_num
            # An open quote would swallow the rows after it.
            if end - first > 1 and "".join(lines[first:end]).count('"') % 2:
                raise InputError(f"{path}, line {first + 1}: a quote is never closed. Close it.")
            yield first + 1, _trimmed(cells)
            first = end
    except csv.Error as error:
        raise InputError(f"{path}: not a readable table ({error}). Save it as CSV.") from None


def _trimmed(cells: Sequence[str]) -> list[str]:
    return [cell.strip().strip("\x1a\u200b\ufeff") for cell in cells]
