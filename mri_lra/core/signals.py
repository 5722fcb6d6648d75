"""Requests to stop: Ctrl-C, a scheduler's SIGTERM and a closed terminal's SIGHUP."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

_TERMINATIONS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
# `timeout` signals the process and then its group, and that is still one request.
_SAME_REQUEST_SECONDS = 2.0


class Terminated(KeyboardInterrupt):
    """Signal `number` asked the process to end. Whatever cleans up after Ctrl-C sees this too."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


@contextmanager
def raising_on_termination() -> Iterator[list[int]]:
    """Turn the signals that would end the process at once into `Terminated`, and list them.

    A signal that is ignored, as under ``nohup``, or that the program handles, is left alone.
    """
    caught: list[int] = []
    latest = -_SAME_REQUEST_SECONDS

    def terminate(number: int, _: object) -> None:
        nonlocal latest
        caught.append(number)
        if time.monotonic() - latest >= _SAME_REQUEST_SECONDS:
            latest = time.monotonic()
            raise Terminated(number)

    with _handling((n for n in _TERMINATIONS if signal.getsignal(n) == signal.SIG_DFL), terminate):
        yield caught
    if caught:  # a finaliser or a callback from C has swallowed the exception
        raise Terminated(caught[0])


@contextmanager
def cleaning_up_first() -> Iterator[None]:
    """Let the block unwind before a termination ends the process, as it otherwise would at once."""
    caught: list[int] = []
    try:
        with raising_on_termination() as caught:
            yield
    finally:
        if caught:
            signal.raise_signal(caught[0])


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and termination back until the block has ended."""
    caught: list[int] = []
    numbers = (n for n in (signal.SIGINT, *_TERMINATIONS) if signal.getsignal(n) is not None)
    try:
        with _handling(numbers, lambda number, _: caught.append(number)):
            yield
    finally:
        for number in dict.fromkeys(caught):
            signal.raise_signal(number)


@contextmanager
def _handling(numbers: Iterable[int], handler: Callable[[int, object], None]) -> Iterator[None]:
    """Only the main thread may set handlers, and only it is interrupted by them."""
    in_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handler) for number in numbers if in_main}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)
