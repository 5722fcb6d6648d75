"""Share one count of progress among the parts of a run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise

Progress = Callable[[int, int], object]  # called with the steps done, and their total
Span = tuple[float, float]  # where a piece of work starts and ends, if the whole runs from 0 to 1
STEPS = 1000


def divide(span: Span, sizes: Sequence[float]) -> list[Span]:
    """Consecutive parts of `span`, in proportion to `sizes`."""
    (start, end), total = span, sum(sizes) or 1
    return list(pairwise(start + (end - start) * done / total for done in accumulate([0, *sizes])))


def progress_parts(progress: Progress | None, sizes: Sequence[float]) -> list[Progress | None]:
    """A callback for each of several consecutive pieces of work."""

    def part(report: Progress, start: float, end: float) -> Progress:
        def advance(done: int, total: int) -> object:
            return report(round(STEPS * (start + (end - start) * done / max(total, 1))), STEPS)

        return advance

    return [progress and part(progress, *span) for span in divide((0, 1), sizes)]
