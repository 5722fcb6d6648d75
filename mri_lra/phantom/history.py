"""The history: readings and their pictures in SQLite, so that old images need not be kept.

Rows are only ever added, one visit to a transaction. A version 1 file is read as it is, and becomes
version 2 in the transaction that first adds to it.
"""

from __future__ import annotations

import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mri_lra.errors import InputError, OutputError
from mri_lra.phantom.measures import Measure
from mri_lra.phantom.reading import Reading
from mri_lra.phantom.records import Unmeasured
from mri_lra.phantom.stored import DamagedRecordError, Stored, restored

HISTORY_VERSION = 2
_APPLICATION_ID = int.from_bytes(b"MRQA")
_WAIT_SECONDS = 120

# `record` holds the whole reading. The other columns repeat a part of it for the user's queries.
_TEXTS = ("date", "time", "station", "serial", "coil", "protocol", "element", "region", "method")
_FIGURES = ("snr", "normalised_snr", "uniformity", "ghosting", "centre_frequency", "transmit_gain")
_COLUMNS = ", ".join([*(f"{name} TEXT" for name in _TEXTS), *(f"{name} REAL" for name in _FIGURES)])
_STABILITY = (Measure.SFNR, Measure.FLUCTUATION, Measure.SIGNAL_DRIFT, Measure.SPIKES)
_VERSION_1 = (
    f"CREATE TABLE readings (key TEXT PRIMARY KEY, {_COLUMNS}, made_by TEXT, record TEXT NOT NULL)",
    "CREATE TABLE pictures (key TEXT PRIMARY KEY REFERENCES readings, png BLOB NOT NULL)",
)
_UNMEASURED = (
    "CREATE TABLE unmeasured (key TEXT PRIMARY KEY, date TEXT, station TEXT, serial TEXT, "
    "coil TEXT, reason TEXT, record TEXT NOT NULL)"
)


class History:
    """A history file. It is created when the first reading is added."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def add(self, entries: Sequence[tuple[Reading, bytes]]) -> set[str]:
        """Store readings with their pictures, all or none, and return the keys that are new."""
        new: set[str] = set()
        if not self._lacks("readings", [reading.key for reading, _ in entries]):
            return new
        with self._adding() as database:
            for reading, picture in entries:
                row = {name: getattr(reading, name) for name in ("key", *_TEXTS, *_FIGURES)}
                row |= {str(measure): reading.value(measure) for measure in _STABILITY}
                row |= {"made_by": reading.made_by, "record": json.dumps(asdict(reading))}
                if self._insert(database, "readings", row):
                    new.add(reading.key)
                    database.execute(
                        "INSERT OR REPLACE INTO pictures (key, png) VALUES (?, ?)",
                        (reading.key, picture),
                    )
        return new

    def add_unmeasured(self, unmeasured: Sequence[Unmeasured]) -> None:
        if not self._lacks("unmeasured", [one.header.fingerprint for one in unmeasured]):
            return
        with self._adding() as database:
            for one in unmeasured:
                row = {name: getattr(one.header, name) for name in ("date", "station", "serial")}
                row |= {"key": one.header.fingerprint, "coil": one.header.coil}
                row |= {"reason": one.reason, "record": json.dumps(asdict(one))}
                self._insert(database, "unmeasured", row)

    def readings(self) -> list[Reading]:
        return self._records("readings", Reading)

    def unmeasured(self) -> list[Unmeasured]:
        return self._records("unmeasured", Unmeasured)

    def picture(self, key: str) -> bytes | None:
        rows = self._select("pictures", "CAST(png AS BLOB)", "WHERE key = ?", key)
        return rows[0][0] if rows else None

    def _records(self, table: str, kind: type[Stored]) -> list[Stored]:
        found = []
        for number, record in self._select(table, "rowid, CAST(record AS BLOB)", "ORDER BY rowid"):
            try:
                found.append(restored(kind, json.loads(record or b"")))
            except (ValueError, RecursionError) as error:
                cause = error if isinstance(error, DamagedRecordError) else "it is not JSON"
                raise InputError(
                    f"{self.path}: the record with rowid {number} in the table {table} is damaged: "
                    f"{cause}. Correct it, or restore the history from a backup."
                ) from None
        return found

    def _lacks(self, table: str, keys: Sequence[str]) -> bool:
        """Nothing is written unless a row is new, so that a read-only history can be used."""
        return not all(self._select(table, "1", "WHERE key = ?", key) for key in keys)

    def _select(self, table: str, columns: str, rest: str, *values: str) -> list[Any]:
        if not self.path.exists():
            return []
        with self._connection(create=False) as database:
            database.execute("BEGIN")
            if not (self._version(database) and _columns(database, table)):
                return []
            return database.execute(f"SELECT {columns} FROM {table} {rest}", values).fetchall()

    def _insert(self, database: sqlite3.Connection, table: str, row: dict[str, Any]) -> bool:
        """Whether the row is new. Columns are named, as a user may have added or dropped some."""
        if database.execute(f"SELECT 1 FROM {table} WHERE key = ?", (row["key"],)).fetchone():
            return False
        names = sorted(_columns(database, table) & set(row))
        places = ", ".join(f":{name}" for name in names)
        try:
            database.execute(f"INSERT INTO {table} ({', '.join(names)}) VALUES ({places})", row)
        except sqlite3.IntegrityError as error:
            raise OutputError(
                f"{self.path}: a rule that was added to the table {table} refuses the new row "
                f"({error}). Remove the rule, or give its column a default."
            ) from None
        return True

    @contextmanager
    def _adding(self) -> Iterator[sqlite3.Connection]:
        """One transaction, which first brings the file to the current version."""
        with self._connection(create=True) as database:
            database.execute("BEGIN IMMEDIATE")
            version = self._version(database)
            for statement in () if version else _VERSION_1:
                database.execute(statement)
            if version < HISTORY_VERSION:
                for name in (x for x in _STABILITY if x not in _columns(database, "readings")):
                    database.execute(f"ALTER TABLE readings ADD COLUMN {name} REAL")
                database.execute(_UNMEASURED)
            database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            database.execute(f"PRAGMA user_version = {HISTORY_VERSION}")
            yield database
            database.execute("COMMIT")

    def _version(self, database: sqlite3.Connection) -> int:
        """0 for an empty file, as a crash before the first commit leaves it.

        An SQL dump loses the file's marks, so the tables tell the version.
        """
        application, version = (
            database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version")
        )
        if application == _APPLICATION_ID and version > HISTORY_VERSION:
            raise InputError(
                f"{self.path}: this history has version {version}, and this release reads "
                f"up to version {HISTORY_VERSION}. Upgrade mri-lra."
            )
        if not (application or database.execute("SELECT 1 FROM sqlite_master").fetchone()):
            return 0
        has_readings = {"key", "record"} <= _columns(database, "readings")
        has_pictures = {"key", "png"} <= _columns(database, "pictures")
        if not (application in (0, _APPLICATION_ID) and has_readings and has_pictures):
            raise self._foreign()
        return HISTORY_VERSION if _columns(database, "unmeasured") else 1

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


def _columns(database: sqlite3.Connection, table: str) -> set[str]:
    """Empty if there is no such table."""
    return {row[1].lower() for row in database.execute(f"PRAGMA table_info({table})")}
