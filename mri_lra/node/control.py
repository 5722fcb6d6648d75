"""What an operator can do to a series. It works whether or not the node is running."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager

from mri_lra.errors import InputError
from mri_lra.io import StrPath
from mri_lra.node.cleaning import sweep
from mri_lra.node.journal import AFRESH, AT_ONCE, Entry, Journal, State
from mri_lra.node.spool import Spool, find_spool


def release_series(config: StrPath, id: int) -> str:
    """Let a held series go on, or have a skipped one worked on after all. Returns its new state.

    A held result is sent as it is. A series that was held as incomplete is denoised as it is, and
    its result is still checked.

    Parameters
    ----------
    config
        The node's configuration file, or the output folder of a node that has none.
    id
        The series' id in `node_status`.
    """
    with _series(config, id, "released", (State.HELD, State.SKIPPED)) as (_, journal, entry):
        _require_images(config, entry)
        if entry.results:
            return _sent_again(journal, entry)
        waivers: dict[str, object] = {"chosen": True}
        if entry.state is State.HELD:
            waivers |= {"released": True, "note": f"It was released, although {entry.reason}."}
        journal.update(entry, **AFRESH | waivers | {"state": State.WAITING})
        return State.WAITING.value


def retry_series(config: StrPath, id: int) -> str:
    """Try a series again now, with the parameters of `release_series`. Returns its new state.

    A result that has been offered to the destination is sent again under the same UIDs. Any other
    series is worked on afresh, under the rules that the node was started with.
    """
    states = [state for state in State if state not in (State.RECEIVING, State.WORKING)]
    with _series(config, id, "retried", states) as (spool, journal, entry):
        _require_images(config, entry)
        is_due = entry.offered or entry.state is State.SENDING
        if is_due and len(spool.results_of(entry.work or "")) == entry.results:
            return _sent_again(journal, entry)
        if entry.state is State.SENT:
            raise InputError(
                f"{config}: series {id} was sent, and its result has left the spool. Doing it "
                "again would make a second series. Use `mri-lra denoise` for that."
            )
        waivers = {"chosen": entry.chosen, "released": entry.released}
        journal.update(entry, **AFRESH | waivers | {"state": State.WAITING})
        return State.WAITING.value


def drop_series(config: StrPath, id: int) -> str:
    """Give up an unfinished series and delete its files. The parameters are `release_series`'s.

    It stays listed as skipped. If it is sent again, it is treated as new.
    """
    states = [state for state in State if state not in (State.SENT, State.MEASURED, State.SKIPPED)]
    with _series(config, id, "dropped", states) as (spool, journal, entry):
        partly = "; the destination may hold a part of its result" if entry.offered else ""
        changes = {"state": State.SKIPPED, "reason": f"dropped by the operator{partly}"}
        if journal.latest(entry.source) == entry:
            statement = "DELETE FROM images WHERE source = ? AND (entry = ? OR entry IS NULL)"
            journal.query(statement, entry.source, id)
        journal.update(entry, **AFRESH | changes | {"cleaned": True, "offered": entry.offered})
    with spool.journal() as journal:
        sweep(spool, journal)
    return State.SKIPPED.value


@contextmanager
def _series(
    config: StrPath, id: int, done: str, states: Collection[State]
) -> Iterator[tuple[Spool, Journal, Entry]]:
    spool = find_spool(config)
    with spool.journal() as journal, journal.transaction():
        entry = journal.entry("id = ?", id) if abs(id) < 2**63 else None
        if entry is None:
            raise InputError(f"{config}: no series has the id {id}. See `mri-lra node status`.")
        if entry.state not in states:
            raise InputError(
                f"{config}: series {id} is {entry.state}, and only one that is "
                f"{' or '.join(states)} can be {done}. See `mri-lra node status`."
            )
        yield spool, journal, entry


def _require_images(config: StrPath, entry: Entry) -> None:
    if entry.cleaned:
        raise InputError(
            f"{config}: the images of series {entry.id} are not in the spool. Send them again "
            "first."
        )


def _sent_again(journal: Journal, entry: Entry) -> str:
    journal.update(entry, **AT_ONCE, state=State.SENDING)
    return State.SENDING.value
