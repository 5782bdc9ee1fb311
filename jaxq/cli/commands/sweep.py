"""`jaxq sweep`: metrics over a grid of values."""

import dataclasses
from argparse import Namespace
from typing import Any

import numpy as np

from jaxq.cli import inputs, values
from jaxq.cli.output import Report, Rows
from jaxq.cli.tables import DIAGNOSTICS, MOST_COLUMNS, excerpt
from jaxq.core.fields import Count
from jaxq.core.model import Model
from jaxq.core.paths import resolve
from jaxq.core.status import SolveError
from jaxq.io.source import naming
from jaxq.studies.sweeps import SweepResult, sweep, tables


def run(args: Namespace) -> Report:
    model = inputs.model(args)
    grid = {}
    for path, text in values.assignments("--vary", args.vary, str).items():
        with naming(f"--vary {path}"):
            grid[path] = values.axis(text, whole=_is_count(model, path))
    result = sweep(
        model,
        grid,
        inputs.metrics(args) or None,
        args.paired,
        gradients=args.gradient or None,
        checkpoint=args.checkpoint,
        **inputs.solver(args),
    )
    report = Swept(result, type(model).__name__)
    try:
        result.check()
    except SolveError as error:
        report.failure = "" if args.allow_failed else f"{error} (--allow-failed accepts this.)"
    return report


def _is_count(model: Model, text: str) -> bool:
    try:
        path = resolve(model, text)
    except ValueError:
        return False  # It may lead into a law that another axis brings. If not, sweep refuses it.
    return not path.scale and (isinstance(path.spec, Count) or getattr(path.spec, "whole", False))


@dataclasses.dataclass
class Swept(Report):
    result: SweepResult
    kind: str

    def text(self) -> str:
        result = self.result
        split = len(tables.header(result)) <= MOST_COLUMNS

        def columns(points: np.ndarray) -> dict[str, Any]:
            found = tables.columns(result, points, split=split)
            return {name: column for name, column in found.items() if column.size}

        size, failed = result.status.size, np.count_nonzero(result.status)
        verdict = f"{failed:,} not OK" if failed else "all OK"
        title = f"{self.kind} at {size:,} point{'s' * (size > 1)}, {verdict}"
        return f"{title}\n\n{excerpt(size, columns, result.units)}"

    def data(self) -> dict[str, Any]:
        result = self.result
        return {
            "axes": {path: list(map(_plain, axis.tolist())) for path, axis in result.axes.items()},
            "paired": result.paired,
            "metrics": result.metrics,
            "gradients": result.gradients,
            "status": tables.STATUS_NAMES[result.status],
            "units": result.units,
        }

    def rows(self) -> Rows:
        return tables.header(self.result), tables.rows(self.result)

    def plot(self, path: str) -> None:
        filled = {name: array for name, array in self.result.metrics.items() if array.size}
        drawn = {name: array for name, array in filled.items() if name not in DIAGNOSTICS}
        if not filled:
            raise ValueError("there is nothing to plot: these metrics have no entries")
        dataclasses.replace(self.result, metrics=drawn or filled).plot(path=path)


def _plain(value: Any) -> Any:
    """A swept value for JSON, in which a law is spelt as it would be typed."""
    if isinstance(value, list):
        return list(map(_plain, value))
    return value if value is None or isinstance(value, int | float | str) else repr(value)
