"""`jaxq sweep`: solve a model over a grid of values."""

import dataclasses
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

import jaxq
from jaxq.cli import inputs
from jaxq.cli.output import Report, Rows, as_rows
from jaxq.core.fields import Count
from jaxq.core.paths import resolve
from jaxq.core.status import ADVICE, SolveError, Status
from jaxq.core.text import naming
from jaxq.studies import display

MOST_COLUMNS = 16
_CELLS_AT_ONCE = 2**18


def run(args: Namespace) -> Report:
    model = inputs.model(args)
    grid = {}
    for path, text in inputs.assignments("--vary", args.vary, str).items():
        with naming(f"--vary {path}"):
            grid[path] = inputs.axis(text, whole=_is_count(model, path))
    result = jaxq.sweep(
        model,
        grid,
        inputs.metrics(args) or None,
        args.paired,
        gradients=args.gradient or None,
        checkpoint=args.checkpoint,
        **inputs.solver(args),
    )
    report = Swept(result, kind=type(model).__name__)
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
    try:
        path = resolve(model, text)
    except ValueError:
        return False  # It may lead into a law that another axis brings. If not, sweep refuses it.
    return not path.scale and (isinstance(path.spec, Count) or getattr(path.spec, "whole", False))


@dataclasses.dataclass(kw_only=True)
class Swept(Report):
    kind: str

    def text(self) -> str:
        result = self.result
        split = len(result.columns(np.arange(1))) <= MOST_COLUMNS

        def columns(points: np.ndarray) -> dict[str, Any]:
            found = result.columns(points, split=split)
            return {name: column for name, column in found.items() if column.size}

        size, failed = result.status.size, np.count_nonzero(result.status)
        verdict = f"{failed:,} not OK" if failed else "all OK"
        title = f"{self.kind} at {size:,} point{'s' * (size > 1)}, {verdict}"
        return f"{title}\n\n{display.excerpt(size, columns, result.units)}"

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
        return header, (row for at in parts for row in as_rows(self.result.columns(at))[1])

    def plot(self, path: str) -> None:
        filled = {name: array for name, array in self.result.metrics.items() if array.size}
        drawn = {name: array for name, array in filled.items() if name not in display.DIAGNOSTICS}
        if not filled:
            raise ValueError("there is nothing to plot: these metrics have no entries")
        dataclasses.replace(self.result, metrics=drawn or filled).plot(path=path)


def _plain(value: Any) -> Any:
    """A swept value for JSON, in which a law is spelt as it would be typed."""
    if isinstance(value, list):
        return list(map(_plain, value))
    return value if value is None or isinstance(value, int | float | str) else repr(value)
