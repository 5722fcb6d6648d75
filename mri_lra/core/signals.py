"""Hold back requests to stop while files are moved into place."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

TERMINATIONS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and termination back until the block has ended.

    Only Python's own handlers are swapped. One that was set in C could not be put back.
    """
    caught: list[int] = []
    numbers = (n for n in (signal.SIGINT, *TERMINATIONS) if callable(signal.getsignal(n)))
    try:
        with handling(numbers, lambda number, _: caught.append(number)):
            yield
    finally:
        for number in dict.fromkeys(caught):
            signal.raise_signal(number)


@contextmanager
def handling(numbers: Iterable[int], handler: Callable[[int, object], None]) -> Iterator[None]:
    """Only the main thread may set handlers, and only it is interrupted by them."""
    in_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handler) for number in numbers if in_main}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)
