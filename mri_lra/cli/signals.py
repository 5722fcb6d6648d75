"""Turn a scheduler's SIGTERM and a closed terminal's SIGHUP into an exception, as Ctrl-C is."""

from __future__ import annotations

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mri_lra.core.signals import TERMINATIONS, handling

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

    with handling((n for n in TERMINATIONS if signal.getsignal(n) == signal.SIG_DFL), terminate):
        yield caught
    if caught:  # a finaliser or a callback from C has swallowed the exception
        raise Terminated(caught[0])
