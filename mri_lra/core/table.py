"""One model of a table, which the terminal, notebooks, reports and napari each draw."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal


@dataclass(frozen=True)
class Column:
    """`short` is the title where room is scarce. An `optional` column is dropped if it is empty."""

    title: str
    cell: Callable[[Any], object]
    kind: Literal["text", "name", "number"] = "text"
    short: str = ""
    optional: bool = False


@dataclass(frozen=True)
class Table:
    """A row for each of `items`, and the columns by key."""

    columns: Mapping[str, Column]
    items: Sequence[Any]

    def only(self, *keys: str) -> Table:
        return replace(self, columns={key: self.columns[key] for key in keys})

    @cached_property
    def shown(self) -> list[Column]:
        return [
            column
            for column in self.columns.values()
            if not column.optional or any(column.cell(one) not in (None, "") for one in self.items)
        ]

    @property
    def titles(self) -> list[str]:
        return [column.short or column.title for column in self.shown]

    def cells(self, item: Any) -> list[str]:
        values = (column.cell(item) for column in self.shown)
        return ["–" if value is None else str(value) for value in values]

    @property
    def rows(self) -> list[list[str]]:
        return list(map(self.cells, self.items))
