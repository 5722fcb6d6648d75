"""The journal: what the node has received, and what became of it. Every commit is flushed."""

from __future__ import annotations

import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from enum import StrEnum
from pathlib import Path
from typing import Any

from mri_lra.errors import InputError, OutputError

JOURNAL_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"MRND")
_WAIT_SECONDS = 60


class State(StrEnum):
    RECEIVING = "receiving"
    WAITING = "waiting"
    WORKING = "working"
    SENDING = "sending"
    SENT = "sent"
    MEASURED = "measured"
    HELD = "held"
    SKIPPED = "skipped"
    FAILED = "failed"


FINISHED = "state IN ('sent', 'measured', 'skipped')"
UNFINISHED = "state IN ('receiving', 'waiting', 'working', 'sending', 'held', 'failed')"
STUCK = f"{UNFINISHED} AND (state IN ('held', 'failed') OR setbacks > 0)"


@dataclass(frozen=True, kw_only=True, slots=True)
class Entry:
    """One passage of a series through the node. Times are seconds since 1970.

    Attributes
    ----------
    source, study
        Digests of the series' and the study's UIDs. A run that comes as many series is one source.
    replaces
        The earlier entry of this source, which went out before more images came.
    note
        What else there is to know, such as the archive's warning.
    verdict
        The status that phantom QA gave it.
    work
        The name of the folder that holds its result, or in which that is being made.
    results
        How many files the result has, once it is whole on disk.
    result_number, output, report
        The result's series number, its folder if it went to one, and the report's path.
    offered
        Whether the destination may hold a part of the result, which must then never be made anew.
    incomplete
        Whether it seems to lack images, and has been given more time.
    chosen, released
        Whether the operator wants it done although it would be skipped, or seems to lack images.
    interruptions, setbacks, refusals
        How often the node died during its work; how often in a row something outside the node
        stopped it; and how often the archive answered with an error.
    cleaned
        Whether it has given up its files.
    """

    id: int = 0
    source: str
    study: str
    number: int | None = None
    is_run: bool = False
    description: str = ""
    protocol: str = ""
    station: str = ""
    body_part: str = ""
    sender: str = ""
    images: int = 0
    replaces: int | None = None
    state: State = State.RECEIVING
    reason: str | None = None
    note: str | None = None
    advice: str | None = None
    verdict: str | None = None
    work: str | None = None
    results: int = 0
    result_number: int | None = None
    output: str | None = None
    report: str | None = None
    offered: bool = False
    incomplete: bool = False
    chosen: bool = False
    released: bool = False
    interruptions: int = 0
    setbacks: int = 0
    refusals: int = 0
    cleaned: bool = False
    received_at: float = 0
    last_image_at: float = 0
    changed_at: float = 0
    due_at: float = 0


_COLUMNS = [item.name for item in fields(Entry)]
# What an entry forgets when its series is to be worked on afresh.
AFRESH: dict[str, Any] = {
    **dict.fromkeys(("reason", "note", "advice", "verdict", "work", "report", "output")),
    **dict.fromkeys(("results", "interruptions", "setbacks", "refusals", "due_at"), 0),
    **dict.fromkeys(("offered", "incomplete", "chosen", "released", "cleaned"), False),
}
AT_ONCE: dict[str, Any] = {"reason": None, "due_at": 0, "setbacks": 0, "refusals": 0}
_SCHEMA = (
    f"CREATE TABLE series (id INTEGER PRIMARY KEY AUTOINCREMENT, {', '.join(_COLUMNS[1:])})",
    "CREATE INDEX by_source ON series (source)",
    "CREATE INDEX by_study ON series (study, last_image_at)",
    "CREATE INDEX by_state ON series (state)",
    "CREATE INDEX with_files ON series (changed_at) WHERE NOT cleaned",
    # `entry` first brought the image. It is NULL for one that was announced, but never came whole.
    "CREATE TABLE images (source, uid, entry, PRIMARY KEY (source, uid)) WITHOUT ROWID",
    "CREATE TABLE facts (name PRIMARY KEY, value)",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {JOURNAL_VERSION}",
)


class Journal:
    """One connection, which the node's threads take turns on."""

    def __init__(self, path: Path) -> None:
        self._path, self._turn = path, threading.RLock()
        with self._guarded():
            self._database = sqlite3.connect(
                path, _WAIT_SECONDS, isolation_level=None, check_same_thread=False
            )
        try:
            self._prepare()
        except BaseException:
            self.close()
            raise

    def _prepare(self) -> None:
        ((application, version, tables),) = self.query(
            "SELECT *, (SELECT count(*) FROM sqlite_master) "
            "FROM pragma_application_id, pragma_user_version"
        )
        if tables and application != _APPLICATION_ID:
            raise InputError(f"{self._path}: this is not a node's journal. Choose another spool.")
        if tables and version != JOURNAL_VERSION:
            raise InputError(
                f"{self._path}: this journal has version {version}, and this release reads "
                f"version {JOURNAL_VERSION}. Upgrade mri-lra."
            )
        self.query("PRAGMA synchronous = FULL")
        if not tables:
            self.query("PRAGMA journal_mode = WAL")
            with self.transaction():
                for statement in () if self.query("SELECT 1 FROM sqlite_master") else _SCHEMA:
                    self.query(statement)

    def close(self) -> None:
        with self._turn:
            self._database.close()

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            with self._turn:
                yield
        except sqlite3.OperationalError as error:
            raise OutputError(
                f"{self._path}: the journal cannot be used ({error}). Check the free space, and "
                "that this user owns the spool."
            ) from None
        except sqlite3.DatabaseError:
            raise InputError(
                f"{self._path}: the journal is damaged. Move the spool away, and send its "
                "unfinished studies again."
            ) from None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All or nothing, and alone. The spool's folders change only within one, too."""
        with self._guarded():
            self._database.execute("BEGIN IMMEDIATE")
            with self._database:
                yield

    def query(self, statement: str, *values: object) -> list[Any]:
        with self._guarded():
            return self._database.execute(statement, values).fetchall()

    @property
    def revision(self) -> object:
        """It differs after any process has written."""
        with self._turn:
            return self._database.total_changes, self.query("PRAGMA data_version")

    def entries(self, where: str, *values: object) -> list[Entry]:
        rows = self.query(f"SELECT {', '.join(_COLUMNS)} FROM series WHERE {where}", *values)
        records: list[dict[str, Any]] = [dict(zip(_COLUMNS, row, strict=True)) for row in rows]
        for record in records:
            record["state"] = State(record["state"])
        return [Entry(**record) for record in records]

    def entry(self, where: str, *values: object) -> Entry | None:
        return next(iter(self.entries(f"{where} LIMIT 1", *values)), None)

    def latest(self, source: str) -> Entry | None:
        return self.entry("source = ? ORDER BY id DESC", source)

    def add(self, entry: Entry) -> int:
        names, values = _COLUMNS[1:], (getattr(entry, name) for name in _COLUMNS[1:])
        statement = (
            f"INSERT INTO series ({', '.join(names)}) VALUES ({', '.join('?' * len(names))})"
        )
        with self._turn:
            self.query(statement, *values)
            return int(self.query("SELECT last_insert_rowid()")[0][0])

    def update(self, entry: Entry, **changes: object) -> bool:
        """Change an entry, unless its state or its work has changed since it was read."""
        if "state" in changes:
            changes["changed_at"] = time.time()
        settings = ", ".join(f"{name} = ?" for name in changes)
        statement = f"UPDATE series SET {settings} WHERE id = ? AND state = ? AND work IS ?"
        with self._guarded():
            values = (*changes.values(), entry.id, entry.state, entry.work)
            return self._database.execute(statement, values).rowcount > 0

    def facts(self) -> dict[str, Any]:
        """What the running node has said of itself."""
        return dict(self.query("SELECT name, value FROM facts"))

    def set_facts(self, **facts: object) -> None:
        with self.transaction():
            for name, value in facts.items():
                self.query("INSERT OR REPLACE INTO facts VALUES (?, ?)", name, value)
