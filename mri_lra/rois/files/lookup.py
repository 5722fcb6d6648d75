"""Tables that name labels: FreeSurfer's, a BIDS ``dseg.tsv``, ITK-SNAP's, or two columns."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, zip_longest
from pathlib import Path

from mri_lra.errors import InputError
from mri_lra.io.files.text import plain_text, read_text

_DELIMITERS = "\t;,|"
# Headings, the least ambiguous first. Nothing decides between two of one rank.
_VALUE_HEADINGS = (
    ("index",),
    ("labelid", "labelvalue", "labelindex", "labelnumber", "roiid"),
    ("id", "value"),
    ("number", "no", "idx"),
    ("label", "roi", "code"),
)
_NAME_HEADINGS = (
    ("name",),
    ("labelname", "roiname", "structname", "structurename", "regionname"),
    ("structure",),
    ("region",),
    ("tissue",),
    ("roi",),
    ("label",),
    ("description",),
)
_COLOUR_HEADINGS = ("r", "g", "b", "a", "red", "green", "blue", "alpha", "opacity")
_COUNTERS = ("index", "idx", "no", "number")
_NO_NAME = ("", "n/a")
_ROW_NAMES = re.compile(r"unnamed\d+|x1?|rows?|rownames?")  # as pandas and R head them on rereading
_SIDE = re.compile(r"[lrb]|[lr]h|left|right|both|bilateral", re.IGNORECASE)
_COLOUR_CELL = re.compile(r"#[0-9a-f]{6,8}", re.IGNORECASE)
_NUMBER = re.compile(r"'?[+-]?[\d.,]+(e[+-]?\d+)?", re.IGNORECASE)
_MISTYPED = re.compile(r"[+-]?\d[\d.,]*[a-z?]?|[a-z]\d+(?<!^[vx]\d)|NA|NaN|\?|#\S+", re.IGNORECASE)
_WHOLE = re.compile(r"'?([+-]?\d{1,10})([.,]00?)?")
_NUMBER_FIRST = re.compile(r"[\d.]+([ ;,|]|$)")  # a second number leaves the first in doubt
_COLOUR = re.compile(r"( [\d.]+){3,}( ?#.*)?$")
# A colour's cell, or a spreadsheet's error such as #N/A, starts no remark.
_REMARK = re.compile(r'[\t"]*#(?!([0-9a-f]{6}|N/A|[A-Z/0]+[!?])"?[\t;,])', re.IGNORECASE)
_COMMENT = re.compile(r"\s+#\s.*")

_Rows = dict[int, list[str]]  # the cells of each line that is not blank, by its number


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
    if _is_quoted_with_spaces(lines) and not _votes(lines, delimiter):
        delimiter = " "
    rows = {n: cells for n, line in enumerate(lines, 1) if any(cells := _cells(line, delimiter))}
    header, rows = _split_header(rows, lines)
    columns = _columns(path, header, list(rows.values()))
    for number, cells in rows.items():
        line = lines[number - 1]
        if columns:
            value, name = (cells[n] if n < len(cells) else "" for n in columns)
        else:
            value, name = _without_heading(line, cells)
        if not (whole := _WHOLE.fullmatch(value)):
            raise InputError(
                f"{path}, line {number}: {line[:60]!r} is not one whole number with a name. "
                "Correct it, or start it with #."
            )
        if (name := plain_text(_COLOUR.sub("", name))) not in _NO_NAME:
            yield number, int(whole[1]), name


def _is_quoted_with_spaces(lines: Sequence[str]) -> bool:
    """As R's ``write.table`` saves a table."""
    return bool(re.fullmatch(r'"[^"]*"( "[^"]*")+', next(filter(None, lines), "")))


def _votes(lines: Sequence[str], delimiter: str) -> int:
    """A comma within a name yields no cell that is a number, so it wins no vote."""
    rows = (_cells(line, delimiter) for line in lines)
    return sum(_is_entry(cells) or _is_header(cells) for cells in rows)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [" ".join(cell.split()) for cell in cells]


def _is_entry(cells: Sequence[str]) -> bool:
    return sum(map(bool, cells)) > 1 and any(map(_WHOLE.fullmatch, cells))


def _word(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell).casefold()


def _is_header(cells: Sequence[str]) -> bool:
    known = set(map(_word, cells)) & {*chain(*_VALUE_HEADINGS, *_NAME_HEADINGS)}
    return len(known) > 1 and not any(map(_WHOLE.fullmatch, cells))


def _split_header(rows: _Rows, lines: Sequence[str]) -> tuple[list[str], _Rows]:
    """The headings, if any, and the rows below them. Titles are left out, but no faulty row."""
    entries = (n for n, cells in rows.items() if _without_heading(lines[n - 1], cells)[0])
    first = next(entries, len(lines) + 1)
    start = next((n for n, cells in rows.items() if _is_header(cells)), 0)
    above = [n for n in rows if n < first]
    if not start and first in rows:
        if rows[first] == ["", *map(str, range(len(rows[first]) - 1))]:  # pandas numbers columns
            return [""] * len(rows[first]), {n: row for n, row in rows.items() if n > first}
        if above and _could_head(rows[above[-1]], rows[first]):
            start = above[-1]
    if not start:
        faulty = (n for n in above if _is_faulty(lines[n - 1], rows[n], rows.get(first, [])))
        first = next(faulty, first)
        return [], {n: row for n, row in rows.items() if n >= first}
    header = rows[start]
    # Tables that were joined end to end repeat their header.
    body = {n: row for n, row in rows.items() if n > start and row != header}
    # R's write.table gives its row names no heading.
    counted = _counts_rows([row[0] for row in body.values()])
    if counted and all(
        len(row) == len(header) + 1 and row[-1] and any(map(_WHOLE.fullmatch, row[1:]))
        for row in body.values()
    ):
        header = ["", *header]
    return header, body


def _could_head(cells: Sequence[str], entry: Sequence[str]) -> bool:
    """Whether a line holds headings, though they are not the usual ones."""
    if not _is_entry(entry) or len(cells) < 2 or any(map(_MISTYPED.fullmatch, cells)):
        return False
    if not cells[0] and _word(cells[1]) in chain(*_NAME_HEADINGS):  # the labels are row names
        return True
    return sum(map(bool, cells)) >= max(2, sum(map(bool, entry)) - 1)


def _is_faulty(line: str, cells: Sequence[str], entry: Sequence[str]) -> bool:
    """Whether a line above the first entry is an entry gone wrong, and not a title."""
    filled = [cell for cell in cells if cell]
    lacks_number = len(cells) == len(entry) > 1 and not cells[0] and bool(entry[0])
    mistyped = len(filled) > 1 and any(map(_MISTYPED.fullmatch, filled))
    first, *rest = line.split()
    return lacks_number or mistyped or bool(rest and _MISTYPED.fullmatch(first))


def _counts_rows(cells: Sequence[str]) -> bool:
    return any(list(cells) == [str(n + start) for n in range(len(cells))] for start in (0, 1))


def _columns(
    path: Path, header: Sequence[str], rows: Sequence[Sequence[str]]
) -> tuple[int, int] | None:
    """The columns of the value and the name: by their headings, or else by what they hold.

    None if the lines are to be read one by one, as FreeSurfer's are.
    """
    if not rows or not (header or (all(map(_is_entry, rows)) and len(set(map(len, rows))) == 1)):
        return None
    cells = [list(column) for column in zip_longest(*rows, fillvalue="")]
    words = [_word(cell) for cell in header] + [""] * (len(cells) - len(header))
    numbers = [n for n, column in enumerate(cells) if _mostly(_NUMBER, column)]
    texts = [n for n, column in enumerate(cells) if n not in numbers and any(column)]
    texts = [n for n in texts if not _mostly(_COLOUR_CELL, cells[n])]
    if not header and any(re.match(r"\d+ ", row[0]) for row in rows):
        return None
    numbers = [n for n in numbers if words[n] not in _COLOUR_HEADINGS]
    if len(numbers) > 1:
        numbers = [n for n in numbers if _mostly(_WHOLE, cells[n])] or numbers
    if not header and len(numbers) > 3:  # a colour follows the value
        numbers = numbers[: 2 if texts[:1] == [2] else 1]
    if header and len(numbers) > 1:
        # R and pandas write row names first, and keep them when rows are dropped or sorted.
        numbers = [n for n in numbers if not _is_row_names(n, words[n], cells[n])] or numbers
    elif len(numbers) > 1 and numbers[:2] == [0, 1] and _counts_rows(cells[0]):
        numbers = numbers[1:] if cells[0][0] == "0" else numbers  # labels may count from 1 too
    elif (
        len(numbers) == 2 and cells[0][0] == "0" != cells[numbers[1]][0] and _counts_rows(cells[0])
    ):
        pass  # pandas' row numbers, or labels from 0 with a figure after their names
    elif numbers and texts and numbers[0] < texts[0]:  # what follows the name describes it
        numbers = [n for n in numbers if n < texts[0]]
    values = _headed(_VALUE_HEADINGS, words, numbers) or numbers
    # A heading such as `index` may stand over row numbers, if another names the labels.
    counts = values == [0] and words[0] in _COUNTERS and _counts_rows(cells[0])
    if counts and (others := _headed(_VALUE_HEADINGS, words, numbers[1:])):
        values = others if others == [1] else [0, *others]
    names = _headed(_NAME_HEADINGS, words, texts)
    if not names and _headed(_NAME_HEADINGS, words, [n for n, c in enumerate(cells) if not any(c)]):
        raise InputError(f"{path}: its column of names is empty. Fill it in, or remove it.")
    names = names or [n for n in texts if not _mostly(_SIDE, cells[n])] or texts
    if not (values and names):
        return None
    for found, what, heading in ((values, "numbers", "index"), (names, "names", "name")):
        if len({tuple(cells[n]) for n in found}) > 1 and (header or found is values):
            titles = [repr(header[n]) if words[n] else str(n + 1) for n in found]
            raise InputError(
                f"{path}: the labels' {what} could be in column {' or '.join(titles)}. "
                "Remove all but the right "
                f"one{f', or head it {heading!r}' * (heading not in words)}."
            )
    return values[0], names[0]


def _mostly(pattern: re.Pattern[str], cells: Sequence[str]) -> bool:
    """A column keeps its role despite a faulty cell, which is then reported by its line."""
    filled = [cell for cell in cells if cell not in _NO_NAME]
    return 2 * sum(bool(pattern.fullmatch(cell)) for cell in filled) >= max(len(filled), 1)


def _is_row_names(column: int, word: str, cells: Sequence[str]) -> bool:
    return bool(_ROW_NAMES.fullmatch(word)) if word else column == 0 or _counts_rows(cells)


def _headed(
    headings: Sequence[Sequence[str]], words: Sequence[str], columns: Sequence[int]
) -> list[int]:
    """Those of `columns` whose headings are the least ambiguous."""
    ranks = ([n for n in columns if words[n] in rank] for rank in headings)
    return next(filter(None, ranks), [])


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
