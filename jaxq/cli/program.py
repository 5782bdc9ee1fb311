"""One run of the command, from its arguments to its exit status."""

import contextlib
import enum
import gc
import logging
import os
import signal
import sys
import threading
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any

from jaxq.cli import messages, output
from jaxq.cli.commands import COMMANDS
from jaxq.cli.parser import parse
from jaxq.core.status import SolveError
from jaxq.runtime import cache

QUIET_SECONDS = 1.0


class Exit(enum.IntEnum):
    """The exit statuses. Those above 128 are a shell's for the matching signal."""

    OK = 0
    NO_ANSWER = 1
    BAD_INPUT = 2
    FAULT = 70
    INTERRUPTED = 130
    CLOSED_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. Without `argv`, it owns the whole process."""
    args = Namespace()
    if argv is None:
        _take_over_process()
    try:
        with contextlib.suppress(SystemExit):  # How argparse ends --help and --version.
            _run(args := parse(sys.argv[1:] if argv is None else argv))
        output.flush()
        return Exit.OK
    except KeyboardInterrupt as interruption:
        messages.say("interrupted")
        if argv is None:
            _die_of(*interruption.args)
        return Exit.INTERRUPTED
    except BrokenPipeError:
        return Exit.CLOSED_PIPE  # The reader has all that it wants, as `head` does.
    except Exception as error:
        if os.environ.get("JAXQ_DEBUG"):
            raise
        return _complain(error, args)
    finally:
        if argv is None:
            _leave_process()


def _run(args: Namespace) -> None:
    output.check_destinations(args)
    with warnings.catch_warnings(record=True) as caught, _readers_notes() as notes:
        # A sweep draws its own bar, from the points done.
        label = None if args.command == "sweep" else f"jaxq {args.command}"
        report = _wait_for(lambda: _compute(args), label)
        _say_warnings(caught, args)  # Before the result, so that they are read first.
        output.deliver(report, args, list(dict.fromkeys(notes)))
        _say_warnings(caught, args)
    if report.failure:
        raise SolveError(report.failure)


def _say_warnings(caught: list[warnings.WarningMessage], args: Namespace) -> None:
    for note in dict.fromkeys(str(warning.message) for warning in caught):
        if not cache.absorb(note):
            messages.say(f"warning: {messages.in_flags(note, args)}")
    caught.clear()


@contextlib.contextmanager
def _readers_notes() -> Iterator[list[str]]:
    """Collect the lines in which the readers log what they took from each file."""
    notes: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        notes.append(messages.printable(record.getMessage()))
        return False

    logger = logging.getLogger("jaxq.io")
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addFilter(keep)
    try:
        yield notes
    finally:
        logger.removeFilter(keep)
        logger.setLevel(level)


def _wait_for(work: Callable[[], output.Report], label: str | None) -> output.Report:
    """Do `work` in a thread, because a thread that is inside XLA takes no signal until it is out.

    After a moment a terminal shows `label` and the time spent, until the work is done.
    """
    outcome: futures.Future[output.Report] = futures.Future()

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


def _compute(args: Namespace) -> output.Report:
    import jax

    # A TPU has no true 64-bit floats.
    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")
    cache.enable_cache()
    return COMMANDS[args.command].run(args)


def _complain(error: Exception, args: Namespace) -> Exit:
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        messages.say("error: out of memory. Make the model or the sweep smaller.")
        return Exit.NO_ANSWER
    if isinstance(error, SolveError | ValueError | OSError | ImportError):
        messages.say(f"error: {messages.describe(error, args)}")
        return Exit.NO_ANSWER if isinstance(error, SolveError) else Exit.BAD_INPUT
    fault = f"{type(error).__name__}: {str(error)[:300]}"
    messages.say(f"internal error: {fault} (JAXQ_DEBUG=1 shows the traceback)")
    return Exit.FAULT


def _take_over_process() -> None:
    def stop(number: int, _: Any) -> None:
        raise KeyboardInterrupt(number)

    signal.signal(signal.SIGTERM, stop)  # So that a file being written is removed.
    # XLA logs to standard error, for instance whenever it loads a cached program.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # Importing and tracing make many objects and little garbage.
    gc.set_threshold(200_000)


def _die_of(number: int = signal.SIGINT) -> None:
    """End at once, though XLA may be busy, and so that a shell stops the script around us."""
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def _leave_process() -> None:
    """Spare Python's exit a last collection, and a second try at output that cannot be written."""
    gc.freeze()
    try:
        output.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
