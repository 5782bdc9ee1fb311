"""`jaxq solve`: solve a model and show its metrics."""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxq
from jaxq.cli import inputs
from jaxq.cli.output import Report, Rows
from jaxq.core.metrics import metric_names
from jaxq.core.solution import entry_names, metric_infos
from jaxq.core.status import SolveError, Status
from jaxq.core.text import table
from jaxq.studies import display
from jaxq.studies.comparison import Comparison, first


def run(args: Namespace) -> Report:
    model, names = inputs.model(args), inputs.metrics(args)
    method, options = inputs.solver(args).values()
    if args.compare:
        result = jaxq.compare(model, names, method=method, options=options)
        accepted = [*list(result.solutions)[1:], method]
        failures = [*result.refusals, *_failures(result.solutions, accepted)]
        result.refusals = ()  # They go to standard error, not under the table.
        return Report(result, model, " ".join(failures))
    solution = model.solve(method, **options)
    result = Comparison(model, {solution.method: solution}, names)
    accepted = [solution.method] if method not in (None, "auto") else []
    return Solved(result, model, " ".join(_failures(result.solutions, accepted)))


def _failures(solutions: dict[str, jaxq.Solution], accepted: list[Any]) -> Iterator[str]:
    """Why each solution is not OK. The `accepted` methods may be UNRELIABLE, after a warning."""
    for method, solution in solutions.items():
        try:
            solution.check()
        except SolveError as error:
            if solution.status != Status.UNRELIABLE:
                yield f"{method}: {error}" if len(solutions) > 1 else str(error)
                continue
            warnings.warn(f"the numbers of method {method} are {error}", stacklevel=1)
            if method not in accepted:
                yield f"the result is UNRELIABLE. --method {method} accepts it."


class Solved(Report):
    """One solution, whose metrics are held by a `Comparison` of that method alone."""

    def __init__(self, result: Comparison, model: jaxq.Model, failure: str) -> None:
        super().__init__(result, model, failure)
        self.solution, self.units = first(result.solutions), result.units
        self.values = {name: first(by) for name, by in result.values.items()}
        self.errors = {name: first(by) for name, by in result.standard_errors.items()}

    def text(self) -> str:
        shown = self.result.shown()
        by_shape: dict[tuple[Any, ...], dict[str, np.ndarray]] = {(): {}}
        for name in shown:
            by_shape.setdefault(self._axes(name), {})[name] = self.values[name]
        errors = {name: _two_digits(error) for name, error in self.errors.items()}
        rows = [
            (name, value, *([errors[name]] if errors else []), self.units[name])
            for name, value in by_shape.pop(()).items()
        ]
        header = "metric", "value", *["standard error"] * bool(errors), "unit"
        parts = [self.result.title()] + [table(header, rows)] * bool(rows)
        for axes, arrays in by_shape.items():
            parts.append(self._arrays(axes, arrays))
            if errors:
                parts += ["Standard errors:", self._arrays(axes, {n: errors[n] for n in arrays})]
        more = [name for name in metric_names(self.solution) if name not in shown]
        more = [name for name in more if name not in self.values or name in self.result.sized]
        if more and not self.result.metrics:
            parts.append(f"With --metric: {', '.join(more)}")
        return "\n\n".join(parts)

    def _axes(self, name: str) -> tuple[Any, ...]:
        """The entries along each axis of a metric: their names if they have any, else a range."""
        solution: jaxq.Solution = self.solution
        array, bare = self.values[name], name.partition("(")[0]
        whole = "[" not in name and bare in metric_infos(type(solution))
        named = dict(enumerate(entry_names(solution, bare, array.shape) if whole else ()))
        pairs = ((named.get(axis) or (), size) for axis, size in enumerate(array.shape))
        return tuple(names if len(names) == size else range(size) for names, size in pairs)

    def _arrays(self, axes: tuple[Any, ...], arrays: dict[str, np.ndarray]) -> str:
        shape = tuple(map(len, axes))

        def columns(at: np.ndarray) -> dict[str, Any]:
            index = np.unravel_index(at, shape)
            labels = [
                ",".join(str(axes[n][i]) for n, i in enumerate(one))
                for one in zip(*index, strict=True)
            ]
            return {"index": labels} | {name: array[index] for name, array in arrays.items()}

        return display.excerpt(int(np.prod(shape)), columns, self.units)

    def data(self) -> dict[str, Any]:
        return self.values | ({"standard_error": self.errors} if self.errors else {})

    def rows(self) -> Rows:
        def row(name: str, label: str, index: tuple[int, ...]) -> tuple[Any, ...]:
            error = [self.errors[name][index].item()] if self.errors else []
            return label, self.values[name][index].item(), self.units[name], *error

        return ("metric", "value", "unit", *["standard_error"] * bool(self.errors)), (
            row(name, *entry)
            for name, array in self.values.items()
            for entry in display.entries(name, array)
        )

    def plot(self, path: str) -> None:
        closed = isinstance(self.solution, jaxq.ClosedNetworkSolution)
        has_curves = closed and self.solution.users is not None and len(self.solution.users)
        (self.solution if has_curves and not self.result.metrics else self.result).plot(path)


def _two_digits(errors: np.ndarray) -> np.ndarray:
    return np.vectorize(lambda error: float(f"{error:.2g}"), otypes=[float])(errors)
