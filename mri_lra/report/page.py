"""Render a page in the shared style. Every value is escaped."""

from __future__ import annotations

from datetime import UTC, datetime
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from mri_lra._version import __version__
from mri_lra.core.formatting import figure, interval, percent, ratio
from mri_lra.core.table import Table
from mri_lra.quality import tables


def render(template: str, **context: Any) -> str:
    created = datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")
    page = (
        _environment()
        .get_template(template)
        .render(version=__version__, created=created, **context)
    )
    # A file name that is not valid in its encoding leaves surrogates, which UTF-8 cannot hold.
    return page.encode(errors="replace").decode()


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("mri_lra.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        figure=figure, ratio=ratio, interval=interval, percent=percent, css_text=_css_text
    )
    environment.globals.update(Table=Table, columns=tables)
    return environment


def _css_text(text: str) -> str:
    """The inside of a CSS string, in which nothing can end the string or the style sheet."""
    return "".join(c if c.isalnum() or c == " " else f"\\{ord(c):06x} " for c in text)
