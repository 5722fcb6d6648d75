"""Delete the files that no series needs any more. What has not been delivered always stays."""

from __future__ import annotations

import shutil
import time
from contextlib import suppress

from mri_lra.node.journal import FINISHED, UNFINISHED, Journal
from mri_lra.node.spool import Spool, new_name

_DAY = 86_400
# A skipped series may be the phase of one that is still to be done.
_SPARE = (
    f"NOT cleaned AND +{FINISHED} AND max(changed_at, last_image_at) < ? AND NOT (state = "
    "'skipped' "
    "AND EXISTS (SELECT 1 FROM series AS other WHERE other.study = series.study AND "
    f"+{UNFINISHED}))"
)
_OLDEST_AT_ONCE = 10
_EARLY_ROOM_BYTES = 10**8  # chosen: cleaning starts before the next images would be refused


def clean_up(spool: Spool, journal: Journal, keep_days: float, quiet_seconds: float) -> None:
    """Give up what is older than `keep_days`, and on a full disk the oldest of the rest too."""
    now = time.time()
    # A study that is still coming in may need the earlier images of a series again.
    arriving = "last_image_at > ?"
    spare = f"SELECT id FROM series WHERE {_SPARE} AND NOT {arriving} ORDER BY changed_at LIMIT ?"

    def give_up(before: float, most: int) -> int:
        with journal.transaction():
            ids = journal.query(spare, before, now - quiet_seconds, most)
            for (number,) in ids:
                journal.query("UPDATE series SET cleaned = 1 WHERE id = ?", number)
        sweep(spool, journal)
        return len(ids)

    give_up(now - keep_days * _DAY, -1)
    while spool.shortfall() > -_EARLY_ROOM_BYTES and give_up(now, _OLDEST_AT_ONCE):
        pass


def sweep(spool: Spool, journal: Journal) -> None:
    """Delete each folder that no entry refers to, such as a killed job's."""
    doomed = []
    with journal.transaction():
        rows = journal.query("SELECT source, work FROM series WHERE NOT cleaned")
        needed = {name for row in rows for name in row}
        for folder in (*spool.images.iterdir(), *spool.work.iterdir()):
            if folder.name not in needed:
                with suppress(OSError):  # the next sweep will find it again
                    doomed.append(folder.rename(spool.scratch / new_name()))
    for folder in doomed:
        shutil.rmtree(folder, ignore_errors=True)
