"""Tables that name labels: FreeSurfer's, a BIDS ``dseg.tsv``, ITK-SNAP's, or two columns."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from mri_lra.errors import InputError
from mri_lra.io.files.text import plain_text, read_text

_DELIMITERS = "\t;,|"
# Headings, the least ambiguous first.
_VALUE_HEADINGS = ("index", "id", "labelid", "labelvalue", "value", "number", "no", "idx", "label")
_NAME_HEADINGS = ("name", "labelname", "structure", "region", "tissue", "roi", "label")
_WHOLE = re.compile(r"'?([+-]?\d{1,10})([.,]00?)?")
_NUMBER = re.compile(r"[+-]?[\d.,]+(e[+-]?\d+)?", re.IGNORECASE)
_NUMBER_FIRST = re.compile(r"[\d.]+([ ;,|]|$)")  # a second number leaves the first in doubt
_COLOUR = re.compile(r"( [\d.]+){3,}( ?#.*)?$")
_REMARK = re.compile(r'[\t"]*#(?![0-9a-f]{6}[\t;,])', re.IGNORECASE)  # but not a colour's cell
_COMMENT = re.compile(r"\s+#\s.*")


class Lookup:
    """The name of each label value. Values that share a name are one ROI."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._names: dict[int, dict[str, int]] = defaultdict(dict)
        for line, value, name in _entries(path):
            self._names[value].setdefault(name, line)
        if not self._names:
            raise InputError(
                f"{path}: it names no label. Give a text table with a label's number and its name "
                "on each line."
            )

    def name_of(self, value: int) -> str | None:
        """A clash matters only for a label in use, so that a large table's flaws stop nothing."""
        names = self._names.get(value, {})
        if len(names) > 1:
            (first, line), (second, later) = list(names.items())[:2]
            raise InputError(
                f"{self.path}, lines {line} and {later}: label {value} is named both {first!r} "
                f"and {second!r}. Keep one."
            )
        return next(iter(names), None)


def _entries(path: Path) -> Iterator[tuple[int, int, str]]:
    text = unicodedata.normalize("NFC", read_text(path)).replace("\0", "")
    lines = [line.strip(" \x1a\u200b\ufeff\xa0") for line in re.split(r"\r\n?|\n", text)]
    lines = ["" if _REMARK.match(line) else line for line in lines]
    delimiter = max(_DELIMITERS, key=lambda one: _votes(lines, one))
    heading = _heading(lines, delimiter)
    started = False
    for number, line in enumerate(lines, 1):
        cells = _cells(line, delimiter)
        if heading and number <= heading[0]:
            continue
        if not any(cells) or (heading and _columns(cells)):
            continue
        if heading:
            value, name = (cells[n] if n < len(cells) else "" for n in heading[1])
        else:
            value, name = _without_heading(line, cells)
        if whole := _WHOLE.fullmatch(value):
            started = True
            if (name := plain_text(_COLOUR.sub("", name))) not in ("", "n/a"):
                yield number, int(whole[1]), name
        elif started or heading:  # what comes before the first entry is a title
            raise InputError(
                f"{path}, line {number}: {line[:60]!r} is not one whole number with a name. "
                "Correct it, or start it with #."
            )


def _votes(lines: Sequence[str], delimiter: str) -> int:
    """A comma within a name yields no cell that is a number, so it wins no vote."""
    rows = (_cells(line, delimiter) for line in lines)
    return sum(_is_entry(cells) or bool(_columns(cells)) for cells in rows)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [" ".join(cell.split()) for cell in cells]


def _is_entry(cells: Sequence[str]) -> bool:
    return sum(map(bool, cells)) > 1 and any(map(_WHOLE.fullmatch, cells))


def _heading(lines: Sequence[str], delimiter: str) -> tuple[int, tuple[int, int]] | None:
    """The number of the line of headings, and the columns of the value and the name."""
    for number, line in enumerate(lines, 1):
        if columns := _columns(_cells(line, delimiter)):
            return number, columns
    return None


def _columns(cells: Sequence[str]) -> tuple[int, int] | None:
    if any(map(_WHOLE.fullmatch, cells)):
        return None
    words = [re.sub(r"[\W_]", "", cell).casefold() for cell in cells]
    value = next((words.index(word) for word in _VALUE_HEADINGS if word in words), None)
    names = (words.index(word) for word in _NAME_HEADINGS if word in words)
    name = next((column for column in names if column != value), None)
    return None if value is None or name is None else (value, name)


def _without_heading(line: str, cells: Sequence[str]) -> tuple[str, str]:
    """The value and the name, in either order. The value is empty if the line has none."""
    words = [cell for cell in cells if cell and not _NUMBER.fullmatch(cell)]
    numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
    # FreeSurfer's table mixes tabs and spaces, so a name may share a cell with its value.
    spaced = re.fullmatch(r"(\d+) (.+)", " ".join(_COMMENT.sub("", line).split()))
    if _is_entry(cells) and not (spaced and words and cells[0] == words[0]):
        return numbers[0], _COMMENT.sub("", words[0]) if words else ""
    if spaced is None:
        return (numbers[0], "") if numbers and not words else ("", "")
    if quoted := re.search(r'"(.*)"', spaced[2]):  # as ITK-SNAP writes it, after the colour
        return spaced[1], quoted[1]
    return ("", "") if _NUMBER_FIRST.match(spaced[2]) else (spaced[1], spaced[2])
