"""Waiting for a computation, with Ctrl-C alive and a sign of life in a terminal."""

import sys
import threading
import time
from collections.abc import Callable
from concurrent import futures
from typing import TypeVar

T = TypeVar("T")

QUIET_SECONDS = 1.0


def wait_for(work: Callable[[], T], label: str | None) -> T:
    """Do `work` in a thread, because a thread that is inside XLA takes no signal until it is out.

    After a moment a terminal shows `label` and the time spent, until the work is done.
    """
    outcome: futures.Future[T] = futures.Future()

    def attempt() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    watched = label is not None and sys.stderr is not None and sys.stderr.isatty()
    start, line = time.monotonic(), ""
    threading.Thread(target=attempt, daemon=True).start()
    try:
        while not futures.wait([outcome], timeout=0.25).done:
            if watched and (spent := time.monotonic() - start) >= QUIET_SECONDS:
                line = f"{label}: working, {spent:.0f} s"
                print(f"\r{line}", end="", file=sys.stderr, flush=True)
    finally:
        if line:
            print(f"\r{' ' * (len(line) + 2)}\r", end="", file=sys.stderr, flush=True)
    return outcome.result()
