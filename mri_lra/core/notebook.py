"""What results show in a notebook: small HTML tables, thumbnails and DataFrames.

All text is escaped here. Callers pass no paths, since folders often name patients.
"""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.extras import MissingExtraError
from mri_lra.core.formatting import without_controls
from mri_lra.core.table import Table

_MOST_ROWS = 24
_THUMBNAIL_SIDE = 200
_WHITE_PERCENTILE = 99.5
# Jupyter would take the text between two dollar signs for a formula, unless told by these classes.
_OPEN = '<div class="tex2jax_ignore mathjax_ignore">'
_LEFT = 'style="text-align:left"'


def _text(value: object) -> str:
    return escape(without_controls(value))


def card(title: str, *parts: str, remarks: Iterable[str] = ()) -> str:
    """A heading, the HTML `parts` side by side, and a line for each remark."""
    body = "".join(f"<div>{part}</div>" for part in parts)
    lines = "".join(f"<li>{_text(remark)}</li>" for remark in _shortened(list(remarks)))
    return (
        f"{_OPEN}<b>{_text(title)}</b>"
        f'<div style="display:flex;flex-wrap:wrap;gap:1.5em;margin-top:.4em">{body}</div>'
        f"{lines and f'<ul>{lines}</ul>'}</div>"
    )


def _shortened(remarks: list[str]) -> list[str]:
    more = len(remarks) - _MOST_ROWS
    return [*remarks[:_MOST_ROWS], f"And {more} more."] if more > 0 else remarks


def facts_table(facts: Mapping[str, object]) -> str:
    """One row for each fact that is not empty."""
    rows = (
        f"<tr><th {_LEFT}>{_text(name)}</th><td {_LEFT}>{_text(value)}</td></tr>"
        for name, value in facts.items()
        if value not in (None, "")
    )
    return f"<table>{''.join(rows)}</table>"


def rows_table(table: Table) -> str:
    """The first rows."""

    def line(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag} {_LEFT}>{_text(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(line("td", table.cells(item)) for item in table.items[:_MOST_ROWS])
    more = max(len(table.items) - _MOST_ROWS, 0)
    rest = f"<p>And {more} more rows, which to_dataframe() gives.</p>" if more else ""
    return f"<table><thead>{line('th', table.titles)}</thead><tbody>{body}</tbody></table>{rest}"


def grey_window(image: NDArray[Any]) -> tuple[float, float]:
    """The values at black and at white. A few bright voxels do not darken the rest."""
    values = image[np.isfinite(image)].astype(np.float64)
    if not values.size:
        return 0.0, 1.0
    low, high = np.percentile(values, (100 - _WHITE_PERCENTILE, _WHITE_PERCENTILE)).tolist()
    low = min(low, 0.0)
    high = high if high > low else float(values.max())
    return low, high if high > low else low + 1


def thumbnail(image: NDArray[Any], aspect: float, description: str) -> str:
    """An image indexed (row, column), whose true width over its height is `aspect`."""
    from PIL import Image

    low, high = grey_window(image)
    greys = np.interp(np.nan_to_num(image.astype(np.float64), nan=low), (low, high), (0, 255))
    size = [max(1, round(_THUMBNAIL_SIDE * min(fraction, 1))) for fraction in (aspect, 1 / aspect)]
    buffer = io.BytesIO()
    Image.fromarray(greys.round().astype(np.uint8)).resize((size[0], size[1])).save(buffer, "PNG")
    content = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{_text(description)}" src="data:image/png;base64,{content}">'


def dataframe(rows: Iterable[Mapping[str, Any]], columns: Sequence[str] | None = None) -> Any:
    """A pandas DataFrame, in which a number that is missing is NaN."""
    try:
        pandas = import_module("pandas")
    except ModuleNotFoundError as error:
        message = "A DataFrame needs pandas. Run: pip install pandas. summary() works without it."
        raise MissingExtraError(message, name="pandas") from error
    filled = [{key: np.nan if v is None else v for key, v in row.items()} for row in rows]
    return pandas.DataFrame(filled, columns=columns)
