"""Move series from receiving to a result: wait for quiet, apply the rules, and run the jobs."""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from multiprocessing.connection import wait
from pathlib import Path

from pydicom.dataset import Dataset

from mri_lra.io.contents import Series
from mri_lra.io.converted import STEPS_TO_PHASE
from mri_lra.io.dicom.frames import Instance
from mri_lra.io.dicom.write import new_series_numbers
from mri_lra.node.intake import image_name
from mri_lra.node.jobs import Ending, Job, Member
from mri_lra.node.journal import Entry, Journal, State
from mri_lra.node.log import move
from mri_lra.node.sending import after_setback
from mri_lra.node.settings import Action, Rule, Settings
from mri_lra.node.spool import Spool, new_name
from mri_lra.node.workers import Worker

_QUIET = (
    "NOT EXISTS (SELECT 1 FROM series AS other "
    "WHERE other.study = series.study AND other.last_image_at > ?)"
)
_MOST_INTERRUPTIONS = 8  # chosen: by then it is the series that brings the node down
_MOST_AT_ONCE = 200  # chosen: entries that one step looks at, however long the queue


class Dispatcher:
    """`busy_studies` gives those for which something has been on the wire since a time."""

    def __init__(
        self,
        settings: Settings,
        spool: Spool,
        journal: Journal,
        busy_studies: Callable[[float], set[str]],
    ) -> None:
        self._settings, self._spool, self._journal = settings, spool, journal
        self._busy_studies, self._started_at = busy_studies, time.time()
        self._workers = [Worker(settings.work_minutes) for _ in range(settings.workers)]
        self._take_back(interrupted=True)

    def close(self) -> None:
        for worker in self._workers:
            worker.stop()
        self._take_back(interrupted=False)

    def pause(self, seconds: float) -> None:
        """Sleep, but no longer than until a job ends."""
        if connections := [worker.connection for worker in self._workers if worker.job]:
            wait(connections, seconds)
        else:
            time.sleep(seconds)

    def step(self) -> None:
        for worker in self._workers:
            if worker.job:
                self._look_after(worker, worker.job)
        for entry in self._quiet("state = 'receiving'"):
            self._queue(entry)
        for worker in self._workers:
            if worker.job is None and (job := self._next_job()):
                worker.begin(job)

    def _take_back(self, interrupted: bool) -> None:
        for entry in self._journal.entries("state = 'working'"):
            count = entry.interruptions + interrupted
            state, reason = State.WAITING, None
            if count >= _MOST_INTERRUPTIONS:
                state = State.FAILED
                reason = (
                    f"the node died {count} times during its work. Check the memory, and retry."
                )
            move(self._journal, entry, state, reason, work=None, interruptions=count)
        # A restart is how a changed configuration comes into force.
        self._journal.query(
            "UPDATE series SET due_at = 0 WHERE state IN ('waiting', 'sending') AND setbacks > 0"
        )

    def _quiet(self, where: str) -> list[Entry]:
        """The entries that are due, and whose study has had no image for long enough."""
        now = time.time()
        since = now - self._settings.listen.quiet_seconds
        if self._started_at > since:  # a sender that was cut off by a restart gets time to go on
            return []
        query = f"{where} AND due_at <= ? AND {_QUIET} ORDER BY id LIMIT {_MOST_AT_ONCE}"
        busy = self._busy_studies(since)
        return [one for one in self._journal.entries(query, now, since) if one.study not in busy]

    def _queue(self, entry: Entry) -> None:
        rule = self._settings.rule_for(entry)
        if rule.action is Action.SKIP and not entry.chosen:
            reason = f"rule {self._settings.rule.index(rule) + 1} says so"
            move(self._journal, entry, State.SKIPPED, reason)
        else:
            self._journal.update(entry, state=State.WAITING)

    def _next_job(self) -> Job | None:
        query = "state = 'waiting'"
        if not self._quiet(query):
            return None
        with self._journal.transaction():  # so that no image arrives between listing and claiming
            ready = self._quiet(query)
            for entry in ready:
                rule = self._settings.rule_for(entry)
                if rule.action is Action.SKIP and not entry.chosen:  # the rules have changed
                    self._queue(entry)
                elif job := self._claim(entry, rule, ready):
                    return job
        return None

    def _claim(self, first: Entry, rule: Rule, ready: Sequence[Entry]) -> Job | None:
        study = self._journal.entries("study = ? ORDER BY id", first.study)
        if rule.action is Action.QA:
            alike = [one for one in study if self._settings.rule_for(one) == rule]
            entries, number = [one for one in alike if one in ready], None
            others = [one for one in alike if one.state is State.MEASURED]
        else:
            entries, number = [first], _result_number(first, study)
            others = [one for one in study if _may_hold_phase(one, first)]
        members = tuple(map(self._member, entries))
        if obstacle := self._obstacle(first, members):
            state, reason = obstacle
            move(self._journal, first, state, reason, **after_setback(first, self._settings.send))
            return None
        sources = dict.fromkeys(one.source for one in others)
        neighbours = (self._spool.files_of(s) for s in sources.keys() - {e.source for e in entries})
        work = new_name()
        for entry in entries:
            move(self._journal, entry, State.WORKING, work=work, result_number=number)
        return Job(
            members=members,
            neighbours=tuple(sorted(filter(None, neighbours))),
            rule=rule,
            folder=self._spool.work / work,
            result_number=number,
            scheduler=self._settings.scheduler,
            hold_inspect=self._settings.hold_inspect,
        )

    def _member(self, entry: Entry) -> Member:
        files = self._spool.files_of(entry.source)
        known = self._journal.query("SELECT uid FROM images WHERE source = ?", entry.source)
        absent = {image_name(uid) for (uid,) in known} - {file.name for file in files}
        chosen = entry.chosen or self._settings.rule_for(entry).names_its_series
        return Member(
            id=entry.id,
            files=files,
            has_absent=bool(absent),
            chosen=chosen,
            released=entry.released,
        )

    def _obstacle(self, first: Entry, members: Sequence[Member]) -> tuple[State, str] | None:
        if not next(one.files for one in members if one.id == first.id):
            return State.FAILED, "its images are no longer in the spool. Send it again."
        size = sum(file.stat().st_size for member in members for file in member.files)
        if not self._spool.has_room(2 * size, with_reserve=True):
            return State.WAITING, "the spool's disk has no room for its result. Free some."
        return None

    def _look_after(self, worker: Worker, job: Job) -> None:
        entries = self._journal.entries("state = 'working' AND work = ?", job.folder.name)
        if not entries:  # more images have come, or it was dropped
            worker.stop()
        elif (endings := worker.endings()) is not None:
            for entry in entries:
                self._end(entry, endings[entry.id])

    def _end(self, entry: Entry, ending: Ending) -> None:
        changes: dict[str, object] = {
            "advice": ending.advice,
            "verdict": ending.verdict,
            "results": ending.results,
            "incomplete": ending.incomplete,
            "report": ending.report and _from_spool(ending.report, self._spool),
            "work": entry.work if ending.results else None,
            "setbacks": 0,
        }
        if ending.incomplete and entry.incomplete:  # it has had its extra time
            ending = replace(ending, state=State.HELD)
        elif ending.incomplete:
            changes["due_at"] = time.time() + self._settings.listen.seconds_for_missing_images
        elif ending.state is State.WAITING:
            changes |= after_setback(entry, self._settings.send)
        if ending.results:
            changes["note"] = " ".join(filter(None, (entry.note, ending.reason))) or None
        move(self._journal, entry, ending.state, self._without_paths(ending.reason), **changes)

    def _without_paths(self, reason: str | None) -> str | None:
        """The spool's names say nothing to the operator."""
        path = re.escape(str(self._spool.images)) + r"[\w/\\.-]*: "
        return reason and re.sub(path, "", reason)


def _from_spool(path: Path, spool: Spool) -> str:
    """Relative if it lies in the spool, which may be moved."""
    return str(path.relative_to(spool.path) if path.is_relative_to(spool.path) else path)


def _may_hold_phase(other: Entry, entry: Entry) -> bool:
    numbered = other.number is not None and entry.number is not None
    return numbered and (other.number or 0) - (entry.number or 0) in STEPS_TO_PHASE


def _result_number(entry: Entry, study: Sequence[Entry]) -> int:
    """A series number that neither the study nor any earlier result for it has."""
    taken = [(entry.number, entry.is_run)]
    for other in (one for one in study if one.id != entry.id):
        taken.append((other.number, other.is_run))
        if other.results or other.state is State.WORKING:
            taken.append((other.result_number, other.is_run))
    blank = Instance(origin=Dataset())
    instances = [
        replace(blank, series_number=number, splittable=is_run, description=str(place))
        for place, (number, is_run) in enumerate(taken)
    ]
    outlines = [Series(name="", format=None, paths=(), instances=(one,)) for one in instances]
    return new_series_numbers(outlines)[instances[0]]
