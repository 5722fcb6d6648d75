"""The study table: a scan a row, with the files that go with it and the user's own columns."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from unicodedata import normalize

from mri_lra.core.notice import Notice, spelled
from mri_lra.errors import InputError, OptionError
from mri_lra.io.files.faults import parsing
from mri_lra.io.files.tables import TextTable, read_rows
from mri_lra.io.files.text import plain_text

# The columns that name files, and what each is called in the result, whose `roi` is a ROI's name.
_FILES = {
    "scan": "scan",
    "roi": "roi_file",
    "repeat": "repeat",
    "noisescan": "noise_scan",
    "denoised": "denoised",
}
_MISSING = {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan"}


@dataclass(frozen=True)
class Entry:
    """One row. `cells` are as typed and `files` are absolute, both by their result columns."""

    line: int
    cells: dict[str, str]
    files: dict[str, Path]
    problem: str | None = None

    def value(self, column: str) -> str | None:
        """Accents are composed, since macOS and Windows store them in different ways."""
        return None if self.cells[column] in _MISSING else normalize("NFC", self.cells[column])


@dataclass(frozen=True)
class StudyTable:
    """`own` gives each of the user's own columns its name in the result."""

    path: Path
    entries: list[Entry]
    own: dict[str, str]
    notices: list[Notice]

    def column(self, option: str, name: str) -> str:
        """The result's name for the column that an option asks for."""
        alike = [column for typed, column in self.own.items() if _key(typed) == _key(name)]
        if name in self.own or len(alike) == 1:
            return self.own.get(name) or alike[0]
        advice = f"Give one of: {', '.join(self.own)}." if self.own else "Add that column."
        raise OptionError(f"{self.path}: {spelled(option, name)} is no column of yours. {advice}")

    def levels(self, column: str) -> list[str]:
        """In the table's order, so that a row that fails cannot turn a ratio over."""
        real = {entry.value(column) for entry in self.entries if not entry.problem}
        typed = dict.fromkeys(entry.value(column) for entry in self.entries)
        return [level for level in typed if level and level in real]


def read_study(path: Path, reserved: Collection[str]) -> StudyTable:
    """A column of the user's that has a `reserved` name gets another."""
    with parsing(path, "the table"):
        table = _with_row_names(read_rows(path, "study table", _key, ["scan"], list(_FILES)))
    rows = {line: cells for line, cells in table.rows.items() if not _is_comment(cells)}
    if not rows:
        raise InputError(f"{path}: the table has a header but no scan. Add one row per scan.")
    width = len(table.header)
    rows = {line: [*map(plain_text, cells), *[""] * width] for line, cells in rows.items()}
    taken = {name.casefold() for name in (*reserved, *_FILES.values())}
    names: dict[int, str] = {}
    own: dict[str, str] = {}
    notices = []
    for index, typed in _columns(table.header, list(rows.values())):
        if _key(typed) in _FILES:
            names[index] = _FILES[_key(typed)]
            continue
        name = typed
        while name.casefold() in taken:
            name = f"table_{name}"
        if name != typed:
            text = f"The column {typed!r} is {name!r} in the result, where its name is taken."
            notices.append(Notice.warning("column-renamed", text).about(path))
        taken.add(name.casefold())
        names[index] = own[name if typed in own else typed] = name
    entries = []
    for line, cells in rows.items():
        entry = _entry(line, {name: cells[index] for index, name in names.items()}, path.parent)
        surplus = any(cells[width:])
        entries.append(replace(entry, problem=f"The row {table.surplus}") if surplus else entry)
    return StudyTable(path, entries, own, notices)


def lookalikes(levels: Sequence[str]) -> Iterator[Notice]:
    """A slip in typing a level would split its group in two."""
    first: dict[str, str] = {}
    for level in levels:
        other = first.setdefault(normalize("NFKC", level).casefold().rstrip("."), level)
        if other != level:
            text = f"{other!r} and {level!r} are taken as two levels."
            yield Notice.warning("levels-alike", text, "If they are one, spell them alike.")


def _key(cell: str) -> str:
    """'Noise scan', and R's 'noise.scan', are the column 'noise_scan'."""
    return re.sub(r"[\s._-]", "", cell.casefold())


def _is_comment(cells: Sequence[str]) -> bool:
    return cells[0].startswith("#") and not any(cells[1:])


def _with_row_names(table: TextTable) -> TextTable:
    """R's write.table numbers the rows, and gives that column no cell in the header."""
    width = len(table.header) + 1
    if all(len(row) == width and row[0].isdecimal() and row[-1] for row in table.rows.values()):
        return replace(table, header=["", *table.header])
    return table


def _columns(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[tuple[int, str]]:
    """An unnamed column is dropped only if it is empty, or just counts the rows."""
    counts = [[str(number + first) for number in range(len(rows))] for first in (0, 1)]
    for index, typed in enumerate(header):
        cells = [row[index] for row in rows]
        if typed or (any(cells) and cells not in counts):
            yield index, plain_text(typed) or f"column_{index + 1}"


def _entry(line: int, cells: dict[str, str], folder: Path) -> Entry:
    named = [name for name in _FILES.values() if cells.get(name, "") not in _MISSING]
    files = {name: _located(cells[name], folder.absolute()) for name in named}
    problem = None if "scan" in files else "The row names no scan. Give its path, or remove it."
    return Entry(line, cells, files, problem)


def _located(cell: str, folder: Path) -> Path:
    """A backslash is Windows' separator, unless a file has it in its name."""
    return folder / (cell if os.path.lexists(folder / cell) else cell.replace("\\", "/"))
