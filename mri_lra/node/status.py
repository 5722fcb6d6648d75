"""How a node is doing, from its journal alone."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from operator import itemgetter
from typing import Any

from mri_lra._version import __version__
from mri_lra.core.table import Column, Table
from mri_lra.io import StrPath
from mri_lra.node.journal import FINISHED, STUCK, UNFINISHED, Entry, Journal, State
from mri_lra.node.spool import PAGE, Spool, find_spool

HEARTBEAT_SECONDS = 10
SILENT_SECONDS = 120  # chosen: a node that has missed so many heartbeats is taken to hang
LISTED = 2000  # chosen: the most that is read and printed in a small part of a second
_UNFINISHED_LISTED = 100
_RECEIVING_HOURS = 4  # chosen: longer than any session on a scanner
_DAY = 86_400


@dataclass(frozen=True, kw_only=True)
class NodeStatus:
    """The result of `node_status`.

    Attributes
    ----------
    running
        Whether a node has the spool, and shows signs of life.
    problems
        Why someone must act: the node is down, its disk is full, or series are stuck.
    warnings
        What else someone should know: a failed QA, or a caller that was turned away.
    counts
        How many series are in each state.
    series
        JSON values for the unfinished series and then the finished ones, the latest first.
    page
        The path of the status page.
    """

    running: bool
    problems: tuple[str, ...]
    warnings: tuple[str, ...]
    counts: Mapping[str, int]
    series: tuple[Mapping[str, Any], ...] = field(repr=False)
    page: str

    @property
    def ok(self) -> bool:
        return not self.problems

    @property
    def omitted(self) -> int:
        """How many series are counted, but not listed."""
        return sum(self.counts.values()) - len(self.series)

    def summary(self) -> dict[str, Any]:
        """What ``mri-lra node status --json`` prints."""
        return {
            "version": __version__,
            "ok": self.ok,
            "running": self.running,
            "problems": list(self.problems),
            "warnings": list(self.warnings),
            "counts": dict(self.counts),
            "page": self.page,
            "omitted": self.omitted,
            "series": list(self.series),
        }


def node_status(config: StrPath, *, last: int = LISTED) -> NodeStatus:
    """Say whether a node is running, whether anything is stuck, and where each series stands.

    Parameters
    ----------
    config
        The node's configuration file, or the output folder of a node that has none.
    last
        How many finished series to list. As many unfinished ones are, and at least 100.

    Raises
    ------
    InputError
        If no node has run with it.
    """
    spool = find_spool(config)
    with spool.journal() as journal:
        return read_status(spool, journal, spool.is_claimed(), last)


def read_status(spool: Spool, journal: Journal, claimed: bool, last: int) -> NodeStatus:
    facts, last = journal.facts(), min(max(last, 0), 2**62)
    counts = dict(journal.query("SELECT state, count(*) FROM series GROUP BY state"))
    entries = [
        *journal.entries(f"{UNFINISHED} ORDER BY id DESC LIMIT ?", max(last, _UNFINISHED_LISTED)),
        *journal.entries(f"+{FINISHED} ORDER BY id DESC LIMIT ?", last),
    ]
    successors = {entry.replaces: entry.id for entry in entries}
    silence = time.time() - facts.get("alive_at", 0)
    return NodeStatus(
        running=claimed and silence < SILENT_SECONDS,
        problems=tuple(_problems(journal, facts, claimed, silence)),
        warnings=tuple(_warnings(journal, facts)),
        counts={state.value: counts.get(state, 0) for state in State},
        series=tuple(_listed(entry, spool, successors.get(entry.id)) for entry in entries),
        page=str(spool.path / PAGE),
    )


def _problems(
    journal: Journal, facts: Mapping[str, Any], claimed: bool, silence: float
) -> Iterator[str]:
    if not claimed:
        yield "The node is not running. Start it with `mri-lra node run CONFIG`, or `-o FOLDER`."
    elif silence >= SILENT_SECONDS:
        yield f"The node has been silent since {_when(facts.get('alive_at'))}. Restart it."
    elif facts.get("disk_full"):
        yield "The spool's disk is nearly full, so images are refused. Free some room."
    endless = "state = 'receiving' AND changed_at < ?"
    if entry := journal.entry(endless, time.time() - 3600 * _RECEIVING_HOURS):
        yield f"The study of series {entry.id} has not been quiet for hours. Look at its sender."
    remedies = {
        State.HELD: "held. Send what is missing or read the report, and then release or drop",
        State.FAILED: "failed. Mend the cause, and then retry or drop",
        State.SENDING: "not delivered yet. The node keeps trying; check the destination of",
        State.WAITING: "not worked on yet. The node keeps trying; read the reason for",
    }
    # One that is being tried again is no less stuck.
    query = f"SELECT replace(state, 'working', 'waiting'), count(*) FROM series WHERE {STUCK}"
    for state, count in journal.query(f"{query} GROUP BY 1"):
        yield f"{count} series {remedies[state]} {'it' if count == 1 else 'each'}."


def _warnings(journal: Journal, facts: Mapping[str, Any]) -> Iterator[str]:
    latest = journal.entries("state = 'measured' ORDER BY id DESC LIMIT 100")
    for entry in {one.station: one for one in reversed(latest)}.values():
        if entry.verdict not in ("pass", "not judged"):
            scanner = entry.station or "a scanner"
            yield f"The latest QA of {scanner} is series {entry.id}. {entry.reason}"
    if time.time() - facts.get("refused_at", 0) < _DAY:
        yield f"Refused at {_when(facts['refused_at'])}: {facts['refused']}."


def _listed(entry: Entry, spool: Spool, successor: int | None) -> dict[str, Any]:
    has_report = entry.report and (entry.work is None or not entry.cleaned)
    return {
        "id": entry.id,
        "study": entry.study[:12],
        "number": entry.number,
        "description": entry.description,
        "sender": entry.sender,
        "images": entry.images,
        "state": entry.state.value,
        "reason": entry.reason,
        "advice": entry.advice,
        "verdict": entry.verdict,
        "replaces": entry.replaces,
        "replaced_by": successor,
        "report": os.path.join(spool.path, entry.report or "") if has_report else None,  # noqa: PTH118
        "output": entry.output,
        "received_at": _when(entry.received_at),
        "changed_at": _when(entry.changed_at),
        "next_try_at": _when(entry.due_at) if _is_put_off(entry) else None,
    }


def _is_put_off(entry: Entry) -> bool:
    return entry.state in (State.WAITING, State.SENDING) and entry.due_at > 0


def _when(seconds: float | None) -> str:
    return datetime.fromtimestamp(seconds or _DAY).astimezone().isoformat(timespec="seconds")


def _remarks(series: Mapping[str, Any]) -> str:
    links = (("Replaces", series["replaces"]), ("Replaced by", series["replaced_by"]))
    return " ".join(
        [*(f"{word} {id}." for word, id in links if id), series["reason"] or ""]
    ).strip()


def series_table(status: NodeStatus) -> Table:
    columns = {
        "id": Column("Id", itemgetter("id"), "number"),
        "received": Column("Received", lambda one: one["received_at"][:16].replace("T", " ")),
        "study": Column("Study", lambda one: one["study"][:6]),
        "number": Column("Series", itemgetter("number"), "number"),
        "description": Column("Description", itemgetter("description"), "name"),
        "images": Column("Images", itemgetter("images"), "number"),
        "state": Column("State", itemgetter("state")),
        "advice": Column("Advice", itemgetter("advice"), optional=True),
        "reason": Column("Reason", _remarks, optional=True),
    }
    return Table(columns, status.series)


def counts_text(status: NodeStatus) -> str:
    parts = [f"{count} {state}" for state, count in status.counts.items() if count]
    return f"Series: {', '.join(parts)}." if parts else "No series has arrived yet."
