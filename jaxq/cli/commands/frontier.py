"""`jaxq frontier`: trace the least cost against a bound on the service."""

from argparse import Namespace
from typing import Any

import jaxq
from jaxq.cli import inputs
from jaxq.cli.commands.optimize import problem
from jaxq.cli.output import Report
from jaxq.studies import display


def run(args: Namespace) -> Report:
    (model, cost, ranges), more = problem(args)
    at_most = inputs.assignments("--at-most", args.at_most, _bound)
    at_least = inputs.assignments("--at-least", args.at_least, _bound)
    if not any(hasattr(x, "__len__") for x in (*at_most.values(), *at_least.values())):
        raise ValueError("give a bound with several values, as in --at-most mean_wait=0.1:2:20")
    bounds: dict[str, Any] = {"at_most": at_most, "at_least": at_least}
    report = Curve(result := jaxq.frontier(model, cost, ranges, **bounds, **more))
    if not result.feasible.any() or (result.feasible & ~result.converged).any():
        report.failure = result.message
    return report


def _bound(text: str) -> Any:
    found = inputs.axis(text)
    return found[0] if len(found) == 1 else found


class Curve(Report):
    def text(self) -> str:
        title = str(self.result).splitlines()[0]
        shown = display.readable(self.result.columns())
        return f"{title}\n\n{shown}\n\n{self.result.message}".rstrip()
