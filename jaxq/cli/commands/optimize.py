"""Find the cheapest design within ranges and under bounds."""

from __future__ import annotations

import dataclasses
import functools
from argparse import ArgumentParser, Namespace
from typing import Any

import jaxq
from jaxq.cli import flags
from jaxq.cli.commands import _design
from jaxq.cli.deferred import charts, inputs, np, tables, wording
from jaxq.cli.output import Report, Rows

USAGE = "MODEL --vary PATH=LOW:HIGH --cost TERM=PRICE"
HELP = """\
examples:
  jaxq optimize centre.toml --vary servers=1:40 --cost servers=2 --cost mean_queue=5
  jaxq optimize queue.toml --vary service.mean=0.2:2 --vary waiting_room=1:30 \\
      --cost 1/service.mean=10 --cost waiting_room=0.4 --at-most loss=1e-3 --save best.toml

The cost is the sum of each term times its price, over all the entries of a vector.
"""


def declare(parser: ArgumentParser) -> None:
    _design.declare(parser, "BOUND", ", such as loss=1e-6")
    flags.output(parser, save="the best model")


def run(args: Namespace) -> Report:
    (model, cost, ranges), more = _design.problem(args)
    bounds: dict[str, Any] = {name: inputs.bounds(args, name) for name in ("at_most", "at_least")}
    result = jaxq.optimize(model, cost, ranges, **bounds, **more)
    terms = cost.terms(result.model, result.solution, dict(result.values))
    report = Design(result, result.model, {name: float(x) for name, x in terms.items()})
    if not result.converged:
        report.failure, args.save = result.message, None
    return report


@dataclasses.dataclass
class Design(Report):
    result: jaxq.OptimizeResult
    saved: jaxq.Model
    terms: dict[str, float]

    def text(self) -> str:
        title, *rows, note = str(self.result).split("\n")
        terms = wording.table(("term", "cost"), self.terms.items())
        return "\n\n".join([title, "\n".join(rows), terms, note]).rstrip()

    def data(self) -> dict[str, Any]:
        return self.result.to_dict() | {"terms": self.terms}

    def rows(self) -> Rows:
        result = self.result
        found = {**result.values, "cost": result.cost}
        found |= {reading.metric: reading.value for reading in result.readings}
        found |= {f"multiplier of {name}": x for name, x in result.multipliers.items()}
        arrays = {name: np.asarray(value) for name, value in found.items()}
        row = {n: x[at].item() for name, x in arrays.items() for n, at in tables.entries(name, x)}
        return [*row, "converged"], [[*row.values(), result.converged]]

    def plot(self, path: str) -> None:
        history, costs = self.result.history, {"cost": np.array(list(self.terms.values()))}
        steps, labels = np.arange(len(history)), ("step of the search", "cost")
        panels: list[Any] = [
            functools.partial(charts.bars, list(self.terms), costs, "cost"),
            functools.partial(charts.lines, steps, {"cost": history}, labels),
        ]
        chosen = (f"{name} = {wording.number(x)}" for name, x in self.result.values.items())
        charts.draw(path, f"{str(self.result).splitlines()[0]}, at {', '.join(chosen)}", panels)
