"""Solve a model over a grid of values."""

from __future__ import annotations

import dataclasses
import warnings
from argparse import ArgumentParser, Namespace
from typing import Any

import jaxq
from jaxq.cli import flags
from jaxq.cli.deferred import inputs, np, tables, values
from jaxq.cli.output import Report, Rows
from jaxq.core.status import ADVICE, SolveError, Status

USAGE = "MODEL --vary PATH=VALUES"
HELP = """\
VALUES include both ends:
  0.1:0.9:50      50 values, evenly spaced
  0:100:+10       in steps of 10
  1:20            every whole number
  1e-3:1:30:log   30 values, evenly spaced on a log scale
  1,2,5,none      a list
PATH:scale multiplies a whole field, as in unicast.load:scale=0.5:2:16.

examples:
  jaxq sweep queue.toml --vary arrivals.rate=0.1:0.9:50 --metric loss
  jaxq sweep queue.toml --vary waiting_room=1:30 -m loss --plot loss.png
  jaxq sweep queue.toml --vary waiting_room=5,10 --vary service.mean=1,2 -o grid.csv
"""

_CELLS_AT_ONCE = 2**18


def declare(parser: ArgumentParser) -> None:
    flags.model(parser)
    flags.many(parser, "--vary", "PATH=VALUES", "an axis of the grid", required=True)
    flags.metrics(parser, "a column; by default all but whole distributions")
    flags.switch(parser, "--paired", "take the values point by point, not every combination")
    flags.many(parser, "--gradient", "PATH", "add the derivative of each metric in this parameter")
    flags.one(parser, "--checkpoint", "FOLDER", "keep finished work here, and resume from it")
    flags.switch(parser, "--allow-failed", "exit with 0 even if some points are not OK")
    flags.output(parser)


def run(args: Namespace) -> Report:
    from jaxq.io.source import naming

    model = inputs.model(args)
    grid = {}
    for path, text in values.assignments("--vary", args.vary, str).items():
        with naming(f"--vary {path}"):
            grid[path] = values.axis(text, whole=_is_count(model, path))
    result = jaxq.sweep(
        model,
        grid,
        inputs.metrics(args) or None,
        args.paired,
        gradients=args.gradient or None,
        checkpoint=args.checkpoint,
        **inputs.solver(args),
    )
    report = Swept(result, type(model).__name__)
    unreliable = result.status == Status.UNRELIABLE
    if unreliable.any():
        share = f"{unreliable.sum():,} of {unreliable.size:,} points"
        warnings.warn(f"{share} are UNRELIABLE: {ADVICE[Status.UNRELIABLE]}", stacklevel=1)
    if args.method not in (None, "auto") and (result.ok | unreliable).all():
        return report
    try:
        result.check()
    except SolveError as error:
        report.failure = "" if args.allow_failed else f"{error} (--allow-failed accepts this.)"
    return report


def _is_count(model: jaxq.Model, text: str) -> bool:
    from jaxq.core.fields import Count
    from jaxq.core.paths import resolve

    try:
        path = resolve(model, text)
    except ValueError:
        return False  # It may lead into a law that another axis brings. If not, sweep refuses it.
    return not path.scale and (isinstance(path.spec, Count) or getattr(path.spec, "whole", False))


@dataclasses.dataclass
class Swept(Report):
    result: jaxq.SweepResult
    kind: str

    def text(self) -> str:
        result = self.result
        split = len(result.columns(np.arange(1))) <= tables.MOST_COLUMNS

        def columns(points: np.ndarray) -> dict[str, Any]:
            found = result.columns(points, split=split)
            return {name: column for name, column in found.items() if column.size}

        size, failed = result.status.size, np.count_nonzero(result.status)
        verdict = f"{failed:,} not OK" if failed else "all OK"
        title = f"{self.kind} at {size:,} point{'s' * (size > 1)}, {verdict}"
        return f"{title}\n\n{tables.excerpt(size, columns, result.units)}"

    def data(self) -> dict[str, Any]:
        result = self.result
        return {
            "axes": {path: list(map(_plain, axis.tolist())) for path, axis in result.axes.items()},
            "paired": result.paired,
            "metrics": result.metrics,
            "gradients": result.gradients,
            "status": np.array([status.name for status in Status])[result.status],
            "units": result.units,
        }

    def rows(self) -> Rows:
        header, size = list(self.result.columns(np.arange(1))), self.result.status.size
        parts = np.array_split(np.arange(size), min(size, 1 + size * len(header) // _CELLS_AT_ONCE))
        return header, (row for at in parts for row in tables.as_rows(self.result.columns(at))[1])

    def plot(self, path: str) -> None:
        filled = {name: array for name, array in self.result.metrics.items() if array.size}
        drawn = {name: array for name, array in filled.items() if name not in tables.DIAGNOSTICS}
        if not filled:
            raise ValueError("there is nothing to plot: these metrics have no entries")
        dataclasses.replace(self.result, metrics=drawn or filled).plot(path=path)


def _plain(value: Any) -> Any:
    """A swept value for JSON, in which a law is spelt as it would be typed."""
    if isinstance(value, list):
        return list(map(_plain, value))
    return value if value is None or isinstance(value, int | float | str) else repr(value)
