"""Solve a model and show its metrics."""

from __future__ import annotations

import dataclasses
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from typing import Any

import jaxq
from jaxq.cli import flags
from jaxq.cli.deferred import charts, inputs, np, tables, wording
from jaxq.cli.output import Report, Rows
from jaxq.core.status import SolveError, Status, has_numbers

USAGE = "MODEL"
HELP = """\
A VALUE is a number (0.8, 80%, 425/1800), a list (1,2 or [[0,1],[0,0]]), none, a
word, a law such as 'Gamma(mean=1, scv=2)', or a .toml, .json or .csv file.

examples:
  jaxq solve queue.toml
  jaxq solve queue.toml --set waiting_room=none --metric 'wait_quantile(0.99)'
  jaxq solve queue.toml --set 'service=Deterministic(mean=1)' --json
  jaxq solve tandem.toml --compare --plot methods.png
  jaxq solve network.toml --method recursion --option steps=200
  jaxq solve network.toml --method simulation --option seed=1
"""


def declare(parser: ArgumentParser) -> None:
    flags.model(parser)
    flags.metrics(parser, "show only this, such as loss or 'wait_quantile(0.99)'")
    flags.switch(parser, "--compare", "every method side by side, with errors against the default")
    flags.output(parser, save="the model, with the changes of --set")


def run(args: Namespace) -> Report:
    model, names = inputs.model(args), inputs.metrics(args)
    method, options = inputs.solver(args).values()
    if args.compare:
        return _compare(model, method, options, names)
    solution = model.solve(method, **options)
    named = [solution.method] if method not in (None, "auto") else []
    return Solved(model, {solution.method: solution}, names, named)


def _compare(
    model: jaxq.Model, only: str | None, options: dict[str, Any], names: list[str]
) -> Report:
    """Each option goes to the methods that take it. One that refuses leaves the others standing."""
    from jaxq.core.model import option_names, plan

    if only is not None and only not in model.methods:
        raise ValueError(wording.unknown("method", only, model.methods))
    methods = [method for method in model.methods if method != "auto"] or ["auto"]
    if only is not None:
        methods = [plan(model, method, {})[0].method for method in (None, only)]
    taken = {method: option_names(type(model), method) for method in methods}
    valid = dict.fromkeys(name for some in taken.values() for name in some)
    for name in options:
        if name not in valid:
            raise ValueError(wording.unknown("option", name, valid))
    solutions, refusals = {}, {}
    for method, own in taken.items():
        try:
            solutions[method] = model.solve(method, **{n: options[n] for n in own if n in options})
        except ValueError as error:
            refusals[method] = f"{method} is refused: {error}"
    if not solutions:
        raise ValueError(" ".join(refusals.values()))
    if only is None and next(iter(solutions)) != "simulation":
        _drop_failed_simulation(solutions, refusals)
    named = [*list(solutions)[1:], only or ""]
    if "auto" in model.methods and only is None:  # Its exact method covers only some models.
        for method in list(refusals):
            warnings.warn(refusals.pop(method), stacklevel=1)
    return Compared(model, solutions, names, named, tuple(refusals.values()))


def _drop_failed_simulation(solutions: dict[str, Any], refusals: dict[str, str]) -> None:
    """A simulation that nobody asked for is a second opinion: without it the others still stand."""
    if "simulation" in refusals:
        warnings.warn(refusals.pop("simulation"), stacklevel=1)
    elif "simulation" in solutions and not has_numbers(solutions["simulation"].status):
        try:
            solutions.pop("simulation").check()
        except SolveError as error:
            warnings.warn(f"simulation is left out: {error}", stacklevel=1)


@dataclasses.dataclass
class Solved(Report):
    """`found[metric][method]` holds the metrics that were `asked` for, or else all the fields.

    `spread[metric][method]` holds their standard errors, for a method that has them.
    The methods in `named` were asked for, so it is no failure if they are UNRELIABLE.
    """

    saved: jaxq.Model
    solutions: dict[str, jaxq.Solution]
    asked: list[str]
    named: list[str]
    refusals: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        from jaxq.core.metrics import Metric
        from jaxq.core.solution import metric_infos

        self.found: dict[str, dict[str, np.ndarray]] = {name: {} for name in self.asked}
        self.spread: dict[str, dict[str, np.ndarray]] = {}
        self.units: dict[str, str] = {}
        self.sized: list[str] = []
        for method, solution in self.solutions.items():
            errors = getattr(solution, "standard_error", None)
            for name in self._offered(solution):
                metric = Metric(name)
                self.found.setdefault(name, {})[method] = np.asarray(metric(solution))
                if errors is not None:
                    self.spread.setdefault(name, {})[method] = np.asarray(metric(errors))
                self.units[name] = metric.unit(solution)
                info = metric_infos(type(solution)).get(name.partition("(")[0])
                self.sized += [name] if info and info.sized else []
        self.failure = " ".join([*self.refusals, *self._failures()])

    def _offered(self, solution: jaxq.Solution) -> list[str]:
        """A name is left out only if another method has it; else it is looked up, and refused."""

        from jaxq.core.solution import metric_fields

        def has(other: jaxq.Solution, name: str) -> bool:
            return name.partition("[")[0] in metric_fields(other)

        if not self.asked:
            return list(metric_fields(solution))
        others = self.solutions.values()
        return [n for n in self.asked if has(solution, n) or not any(has(o, n) for o in others)]

    def _failures(self) -> Iterator[str]:
        for method, solution in self.solutions.items():
            try:
                solution.check()
            except SolveError as error:
                if solution.status == Status.UNRELIABLE:
                    warnings.warn(f"the numbers of method {method} are {error}", stacklevel=1)
                    if method not in self.named:
                        yield f"the result is UNRELIABLE. --method {method} accepts it."
                    continue
                yield f"{method}: {error}" if len(self.solutions) > 1 else str(error)

    def _shown(self) -> dict[str, dict[str, np.ndarray]]:
        """For reading: whole distributions only if asked for, or there is nothing else."""
        filled = {name: by for name, by in self.found.items() if _first(by).size}
        short = {name: by for name, by in filled.items() if name not in self.sized}
        return filled if self.asked or not set(short) - set(tables.DIAGNOSTICS) else short

    def _title(self) -> str:
        verdicts = (f"{m} ({Status(int(s.status)).name})" for m, s in self.solutions.items())
        return f"{type(self.saved).__name__}, solved by method {', '.join(verdicts)}"

    def text(self) -> str:
        from jaxq.core.metrics import metric_names

        by_shape: dict[tuple[Any, ...], dict[str, np.ndarray]] = {(): {}}
        for name, by in self._shown().items():
            by_shape.setdefault(self._axes(name), {})[name] = _first(by)
        errors = {name: _two_digits(_first(by)) for name, by in self.spread.items()}
        rows = [
            (name, value, *([errors[name]] if errors else []), self.units[name])
            for name, value in by_shape.pop(()).items()
        ]
        header = "metric", "value", *["standard error"] * bool(errors), "unit"
        parts = [self._title()] + [wording.table(header, rows)] * bool(rows)
        for axes, arrays in by_shape.items():
            parts.append(self._arrays(axes, arrays))
            if errors:
                parts += ["Standard errors:", self._arrays(axes, {n: errors[n] for n in arrays})]
        names = metric_names(_first(self.solutions))
        more = [name for name in names if name not in self.found or name in self.sized]
        if not self.asked and (more := [name for name in more if name not in self._shown()]):
            parts.append(f"With --metric: {', '.join(more)}")
        return "\n\n".join(parts)

    def _axes(self, name: str) -> tuple[Any, ...]:
        """The entries along each axis of a metric: their names if they have any, else a range."""
        from jaxq.core.solution import entry_names, metric_infos

        method, array = next(iter(self.found[name].items()))
        solution, bare = self.solutions[method], name.partition("(")[0]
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

        return tables.excerpt(int(np.prod(shape)), columns, self.units)

    def data(self) -> dict[str, Any]:
        values = {name: _first(by) for name, by in self.found.items()}
        errors = {name: _first(by) for name, by in self.spread.items()}
        return values | ({"standard_error": errors} if errors else {})

    def rows(self) -> Rows:
        def row(name: str, label: str, index: tuple[int, ...]) -> tuple[Any, ...]:
            errors = (error[index].item() for error in self.spread.get(name, {}).values())
            return label, _first(self.found[name])[index].item(), self.units[name], *errors

        return ("metric", "value", "unit", *["standard_error"] * bool(self.spread)), (
            row(name, *entry)
            for name, by in self.found.items()
            for entry in tables.entries(name, _first(by))
        )

    def plot(self, path: str) -> None:
        solution, *others = self.solutions.values()
        plain = not (self.asked or others)
        if (
            plain
            and isinstance(solution, jaxq.ClosedNetworkSolution)
            and solution.users is not None
            and len(solution.users)
        ):
            solution.plot(path)
            return
        drawn = {n: by for n, by in self.found.items() if self.asked or n not in tables.DIAGNOSTICS}
        drawn = {name: by for name, by in drawn.items() if _first(by).size}
        laws = [name for name in self.sized if self.units[name] == "probability"]
        charts.draw(path, self._title(), charts.metric_panels(drawn, self.units, laws))


class Compared(Solved):
    """The first method is the default, and the others' errors are relative to it."""

    def _errors(self, name: str) -> dict[str, np.ndarray]:
        reference, by = next(iter(self.solutions)), self.found[name]
        if reference not in by or name in tables.DIAGNOSTICS:
            return {}
        with np.errstate(all="ignore"):
            return {
                method: np.where(a == by[reference], 0.0, (a - by[reference]) / abs(by[reference]))
                for method, a in by.items()
                if method != reference
            }

    def _columns(self) -> list[tuple[str, str, bool]]:
        """The title and the method of each column of numbers, and whether it holds errors."""
        first, *others = self.solutions
        pairs = ([(m, m, False), (f"{m} error", m, True)] for m in others)
        return [(first, first, False), *(column for pair in pairs for column in pair)]

    def _rows(self, names: Any) -> Iterator[list[Any]]:
        for name in names:
            by, errors = self.found[name], self._errors(name)
            arrays = [(errors if error else by).get(m) for _, m, error in self._columns()]
            for label, index in tables.entries(name, _first(by)):
                cells = ("" if array is None else array[index].item() for array in arrays)
                yield [label, *cells, self.units[name]]

    def text(self) -> str:
        shown = {
            n: by for n, by in self._shown().items() if self.asked or n not in tables.DIAGNOSTICS
        }
        header, rows = self.rows()[0], list(self._rows(shown))
        columns = {title: [row[place] for row in rows] for place, title in enumerate(header)}
        for title, _, error in self._columns():
            columns[title] = [_percent(cell) if error else cell for cell in columns[title]]
        note = f"Errors are relative to {next(iter(self.solutions))}."
        if len({*self.saved.methods} - {"auto"}) <= 1:
            note = "This model has no other method."
        for method in {method for by in self.spread.values() for method in by}:
            note += f" The standard errors of {method} are at most {self._widest(method):.2%}."
        return f"{self._title()}\n\n{tables.readable(columns, {})}\n\n{note}"

    def _widest(self, method: str) -> float:
        """The largest standard error of a method, as a share of its metric."""
        pairs = [(by[method], self.found[name][method]) for name, by in self.spread.items()]
        return max(np.max(e / np.where(x > 0, x, np.inf), initial=0) for e, x in pairs)

    def data(self) -> dict[str, Any]:
        errors = {name: {"standard_error": by} for name, by in self.spread.items()}
        return {
            name: {**by, "relative_error": self._errors(name), **errors.get(name, {})}
            for name, by in self.found.items()
        }

    def rows(self) -> Rows:
        titles = (title for title, _, _ in self._columns())
        return ("metric", *titles, "unit"), self._rows(self.found)


def _first(by_method: dict[str, Any]) -> Any:
    return next(iter(by_method.values()))


def _two_digits(errors: np.ndarray) -> np.ndarray:
    return np.vectorize(lambda error: float(f"{error:.2g}"), otypes=[float])(errors)


def _percent(error: Any) -> str:
    if error == "" or not np.isfinite(error):
        return ""
    return f"{100 * error:+.2f}%" if abs(error) < 100 else f"{100 * error:+.2g}%"
