"""Text as editors and spreadsheets save it, and as spreadsheets may safely open it."""

from __future__ import annotations

import csv
import io
import tomllib
from collections.abc import Iterable, Sequence
from math import inf
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from mri_lra.errors import InputError
from mri_lra.io.files import limits

_ENCODINGS = ["utf_8", "utf_16", "cp1252", "latin_1"]
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def read_bounded(path: Path) -> bytes:
    """The content of a file that describes a scan, and so cannot be large."""
    limits.require_header(path, path.stat().st_size)
    return path.read_bytes()


def read_text(path: Path) -> str:
    return decoded(read_bounded(path))


def decoded(raw: bytes) -> str:
    """Decode what editors and spreadsheets save. With more code pages, short texts are misread.

    Latin-1 takes any bytes. NULs are no text, and are all that marks UTF-16 without its BOM.
    """
    return str(from_bytes(raw, cp_isolation=_ENCODINGS, threshold=inf).best()).replace("\0", "")


def spreadsheet_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if _is_formula(text.lstrip("'")) else text


def plain_text(cell: str) -> str:
    """Undo `spreadsheet_text`."""
    return cell[1:] if cell.startswith("'") and _is_formula(cell.lstrip("'")) else cell


def _is_formula(text: str) -> bool:
    return text.lstrip(" ").startswith(_FORMULA_STARTS)


def csv_text(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A CSV table in which text stays text. None is an empty cell."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    # Some spreadsheets split at semicolons, which could bare a formula in mid-cell.
    quoting = csv.writer(buffer, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    for row in (columns, *rows):
        cells = [spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row]
        splits = any(isinstance(cell, str) and set(cell) & set(";\t\r") for cell in cells)
        (quoting if splits else writer).writerow(cells)
    return buffer.getvalue()


def write_csv(path: Path, text: str) -> None:
    """Excel needs a byte-order mark to see UTF-8; plain ASCII goes without, for scripts."""
    path.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace"))


def read_toml(path: Path) -> dict[str, Any]:
    """It forgives the line ends and the blanks that editors and web pages leave."""
    try:
        text = read_text(path)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}). Give the path of a TOML file."
        ) from None
    text = text.rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path}: this is not valid TOML: {error}. Write numbers as 87.5, dates as "
            '2026-03-02, and text in "straight quotes".'
        ) from None
    except ValueError:  # Python refuses to convert thousands of digits
        raise InputError(f"{path}: a number in it is too large. Give one such as 87.5.") from None
