"""Trace the least cost against a bound on the service."""

from __future__ import annotations

import dataclasses
from argparse import ArgumentParser, Namespace
from typing import Any

import jaxq
from jaxq.cli import flags
from jaxq.cli.commands import _design
from jaxq.cli.deferred import tables, values
from jaxq.cli.output import Report, Rows

USAGE = "MODEL --vary PATH=LOW:HIGH --cost TERM=PRICE --at-most METRIC=VALUES"
HELP = """\
examples:
  jaxq frontier centre.toml --vary servers=1:40 --cost servers=2 --at-most mean_wait=0.1,0.5,1
  jaxq frontier queue.toml --vary service.mean=0.2:2 --cost 1/service.mean=10 \\
      --at-most loss=1e-6:1e-2:20:log --at-most mean_wait=3 --plot curve.png

VALUES is a list, or a range as for jaxq sweep. A bound with one value holds at every point.
A multiplier is the cost saved for a unit of slack in its bound.
"""


def declare(parser: ArgumentParser) -> None:
    _design.declare(parser, "VALUES", ", such as mean_wait=0.1:2:20")
    flags.output(parser)


def run(args: Namespace) -> Report:
    (model, cost, ranges), more = _design.problem(args)
    at_most = values.assignments("--at-most", args.at_most, _bound)
    at_least = values.assignments("--at-least", args.at_least, _bound)
    if not any(hasattr(x, "__len__") for x in (*at_most.values(), *at_least.values())):
        raise ValueError("give a bound with several values, as in --at-most mean_wait=0.1:2:20")
    bounds: dict[str, Any] = {"at_most": at_most, "at_least": at_least}
    report = Curve(result := jaxq.frontier(model, cost, ranges, **bounds, **more))
    if not result.feasible.any() or (result.feasible & ~result.converged).any():
        report.failure = result.message
    return report


def _bound(text: str) -> Any:
    found = values.axis(text)
    return found[0] if len(found) == 1 else found


@dataclasses.dataclass
class Curve(Report):
    result: jaxq.Frontier

    def text(self) -> str:
        title = str(self.result).splitlines()[0]
        shown = tables.readable(self.result.columns(), {})
        return f"{title}\n\n{shown}\n\n{self.result.message}".rstrip()

    def data(self) -> dict[str, Any]:
        return self.result.to_dict()

    def rows(self) -> Rows:
        return tables.as_rows(self.result.columns())

    def plot(self, path: str) -> None:
        self.result.plot(path)
