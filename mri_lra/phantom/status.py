"""The verdicts, and the one word that every output shows for a check, a scan and a run."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum


class Verdict(StrEnum):
    """In rising order of concern."""

    PASS = "pass"
    WARN = "warn"
    FAIL = "fail"

    @classmethod
    def worst(cls, verdicts: Iterable[Verdict]) -> Verdict:
        return max(verdicts, key=list(cls).index, default=cls.PASS)


class Status(StrEnum):
    """A verdict as it is shown. It is a pass only if something was measured and compared."""

    PASS = "pass"
    NOT_JUDGED = "not judged"
    WARN = "warn"
    NOT_MEASURED = "not measured"
    FAIL = "fail"


def status_of(verdict: Verdict, judged: bool = True, measured: bool = True) -> Status:
    if verdict is Verdict.FAIL:
        return Status.FAIL
    if not measured:
        return Status.NOT_MEASURED
    return Status.NOT_JUDGED if verdict is Verdict.PASS and not judged else Status(verdict)


@dataclass(frozen=True, kw_only=True)
class Tally:
    """How many measurements of a run have each status.

    Attributes
    ----------
    failed, not_measured, warned, not_judged, passed
        Those that decide the run's verdict: the new, the undated, and each coil's latest.
    old_failed, old_not_measured, old_other
        Those that a later measurement has followed.
    failed_since
        Failures that the history holds for these lines' latest day, and that the run was not given.
    """

    failed: int = 0
    not_measured: int = 0
    warned: int = 0
    not_judged: int = 0
    passed: int = 0
    old_failed: int = 0
    old_not_measured: int = 0
    old_other: int = 0
    failed_since: int = 0

    def __str__(self) -> str:
        now = {
            "not measured": self.not_measured,
            "warned": self.warned,
            "not judged": self.not_judged,
            "passed": self.passed,
        }
        old = {
            "failed": self.old_failed,
            "not measured": self.old_not_measured,
            "without a failure": self.old_other,
        }
        text = ", ".join([f"{self.failed} failed", *_counted(now)]) + "."
        if any(old.values()):
            text += f" Older, and not in the verdict: {', '.join(_counted(old))}."
        if self.failed_since:
            text += f" Later in the history: {self.failed_since} failed."
        return text


def _counted(counts: dict[str, int]) -> list[str]:
    return [f"{count} {words}" for words, count in counts.items() if count]
