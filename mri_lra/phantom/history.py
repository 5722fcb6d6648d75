"""The history: readings and their pictures in SQLite, so that old images need not be kept.

Rows are only ever added, one visit to a transaction. SQLite's default journal is kept, since
its write-ahead log does not work on network drives.
"""

from __future__ import annotations

import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict
from pathlib import Path

from mri_lra.errors import InputError, OutputError
from mri_lra.phantom.records import Reading

HISTORY_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"MRQA")
_WAIT_SECONDS = 120

# `record` holds the whole reading. The other columns repeat a part of it for the user's queries.
_TEXTS = ("date", "time", "station", "serial", "coil", "protocol", "element", "region", "method")
_FIGURES = ("snr", "normalised_snr", "uniformity", "ghosting", "centre_frequency", "transmit_gain")
_COLUMNS = ", ".join([*(f"{name} TEXT" for name in _TEXTS), *(f"{name} REAL" for name in _FIGURES)])
_SCHEMA = (
    f"CREATE TABLE readings (key TEXT PRIMARY KEY, {_COLUMNS}, made_by TEXT, record TEXT NOT NULL)",
    "CREATE TABLE pictures (key TEXT PRIMARY KEY REFERENCES readings, png BLOB NOT NULL)",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {HISTORY_VERSION}",
)
_INSERT = f"INSERT OR IGNORE INTO readings VALUES ({', '.join('?' * (len(_TEXTS + _FIGURES) + 3))})"


class History:
    """A history file. It is created when the first reading is added."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def add(self, entries: Sequence[tuple[Reading, bytes]]) -> set[str]:
        """Store readings with their pictures, all or none, and return the keys that are new."""
        new: set[str] = set()
        if not entries:
            return new
        with self._connection(create=True) as database:
            database.execute("BEGIN IMMEDIATE")
            if not self._has_schema(database):
                for statement in _SCHEMA:
                    database.execute(statement)
            for reading, picture in entries:
                columns = (getattr(reading, name) for name in (*_TEXTS, *_FIGURES))
                row = (reading.key, *columns, reading.made_by, json.dumps(asdict(reading)))
                if database.execute(_INSERT, row).rowcount:
                    new.add(reading.key)
                    database.execute(
                        "INSERT OR REPLACE INTO pictures VALUES (?, ?)", (reading.key, picture)
                    )
            database.execute("COMMIT")
        return new

    def readings(self) -> list[Reading]:
        rows = self._select("SELECT record FROM readings ORDER BY rowid")
        try:
            return [_reading(json.loads(record)) for (record,) in rows]
        except (ValueError, TypeError, AttributeError):
            raise InputError(
                f"{self.path}: a record in it is damaged. Restore the history from a backup."
            ) from None

    def picture(self, key: str) -> bytes | None:
        rows = self._select("SELECT png FROM pictures WHERE key = ?", key)
        return bytes(rows[0][0]) if rows else None

    def _select(self, query: str, *values: str) -> list[tuple[bytes]]:
        if not self.path.exists():
            return []
        with self._connection(create=False) as database:
            database.execute("BEGIN")
            return database.execute(query, values).fetchall() if self._has_schema(database) else []

    def _has_schema(self, database: sqlite3.Connection) -> bool:
        """False for an empty file, as a crash before the first commit leaves it."""
        application, version = (
            database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version")
        )
        if application != _APPLICATION_ID:
            if application or database.execute("SELECT 1 FROM sqlite_master").fetchone():
                raise self._foreign()
            return False
        if version != HISTORY_VERSION:
            raise InputError(
                f"{self.path}: this history has version {version}, and this release reads "
                f"version {HISTORY_VERSION}. Upgrade mri-lra."
            )
        return True

    def _foreign(self) -> InputError:
        return InputError(
            f"{self.path}: this is not a QA history, or it is damaged. It was left as it is. "
            "Give another name, or restore it from a backup."
        )

    @contextmanager
    def _connection(self, create: bool) -> Iterator[sqlite3.Connection]:
        """Closing a connection undoes whatever it has not committed."""
        try:
            if create:
                self.path.parent.mkdir(parents=True, exist_ok=True)
            # An absolute path, because some names mean a database in memory.
            opened = sqlite3.connect(self.path.absolute(), _WAIT_SECONDS, isolation_level=None)
            with closing(opened) as database:
                yield database
        except (sqlite3.OperationalError, OSError) as error:
            raise OutputError(
                f"{self.path}: the history cannot be used ({error}). Check its permissions and "
                "the free space, and close any program that is editing it."
            ) from None
        except sqlite3.DatabaseError:
            raise self._foreign() from None


def _reading(record: dict[str, object]) -> Reading:
    """Fields that a later release has added are passed over."""
    known = {key: value for key, value in record.items() if key in Reading.__dataclass_fields__}
    return Reading(**{**known, "notes": tuple(known.get("notes", ()))})  # type: ignore[arg-type]
