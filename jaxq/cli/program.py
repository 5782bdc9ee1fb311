"""One run of the command, from its arguments to its exit status."""

import contextlib
import enum
import gc
import importlib
import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from jaxq.cli import cache, messages, output
from jaxq.cli.parser import parse
from jaxq.cli.waiting import wait_for
from jaxq.core.status import SolveError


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
    with warnings.catch_warnings(record=True) as caught:
        # A sweep draws its own bar, from the points done.
        label = None if args.command == "sweep" else f"jaxq {args.command}"
        report = wait_for(lambda: _compute(args), label)
        output.deliver(report, args)
    for note in dict.fromkeys(str(warning.message) for warning in caught):
        if not cache.absorb(note):
            messages.say(f"warning: {messages.in_flags(note, args)}")
    if report.failure:
        raise SolveError(report.failure)


def _compute(args: Namespace) -> output.Report:
    import jax

    jax.config.update("jax_enable_x64", True)
    cache.switch_on()
    return importlib.import_module(f"jaxq.cli.commands.{args.command}").run(args)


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
