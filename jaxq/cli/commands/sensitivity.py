"""Rank the parameters by their effect on a metric."""

from __future__ import annotations

import dataclasses
import functools
from argparse import ArgumentParser, Namespace
from typing import Any

import jaxq
from jaxq.cli import flags
from jaxq.cli.deferred import charts, inputs, np, wording
from jaxq.cli.output import Report, Rows

USAGE = "MODEL METRIC"
HELP = """\
An elasticity is the percentage by which the metric moves for 1% of the parameter.

examples:
  jaxq sensitivity queue.toml loss
  jaxq sensitivity tandem.toml 'blocking[1]' --plot effects.png
"""

SHOWN = 20
_HEADER = ("metric", "parameter", "value", "derivative", "elasticity")


def declare(parser: ArgumentParser) -> None:
    flags.model(parser)
    parser.add_argument("named", nargs="?", metavar="METRIC", help="such as loss or 'blocking[1]'")
    flags.metrics(parser, "another way to give METRIC")
    flags.one(parser, "--top", "N", "list the N largest effects (table: 20; CSV: all)", type=int)
    flags.output(parser)


def run(args: Namespace) -> Report:
    import jax

    from jaxq.core.checks import whole_number
    from jaxq.core.metrics import metric_names

    model, solver = inputs.model(args), inputs.solver(args)
    names = [args.named] * (args.named is not None) + inputs.metrics(args)
    if len(names) != 1:
        blank = jax.eval_shape(lambda: model.solve(solver["method"], **solver["options"]))
        raise ValueError(f"name one metric. Valid: {', '.join(metric_names(blank))}.")
    top = None if args.top is None else whole_number("--top", args.top, 1)
    return Ranked(jaxq.sensitivity(model, names[0], **solver), top)


@dataclasses.dataclass
class Ranked(Report):
    result: Any
    top: int | None

    def _title(self) -> str:
        return f"Sensitivity of {self.result.metric} = {wording.number(self.result.value)}"

    def text(self) -> str:
        effects, skip = self.result.ranked(self.top or SHOWN), 0 if self.result.value.ndim else 1
        notes = ["An elasticity is the % by which the metric moves for 1% of the parameter."]
        if np.any(self.result.value == 0):
            notes.append("Where the metric is 0 it has none.")
        if hidden := sum(map(np.size, self.result.derivative.values())) - len(effects):
            notes.append(f"{hidden:,} smaller effects are not shown; --top N or --csv lists more.")
        listed = wording.table(_HEADER[skip:], (effect[skip : len(_HEADER)] for effect in effects))
        return "\n\n".join([self._title(), listed, "\n".join(notes)])

    def data(self) -> dict[str, Any]:
        return self.result.to_dict()

    def rows(self) -> Rows:
        return _HEADER, (effect[: len(_HEADER)] for effect in self.result.ranked(self.top))

    def plot(self, path: str) -> None:
        effects = self.result.ranked(min(self.top or SHOWN, SHOWN))
        names = [f"{e.path} on {e.metric}" if self.result.value.ndim else e.path for e in effects]
        sizes = np.array([effect.elasticity for effect in effects])
        label = "elasticity (% of the metric for 1% of the parameter)"
        if np.isnan(sizes).all():
            sizes = np.array([effect.derivative for effect in effects])
            label = "derivative (the metric's unit per unit of the parameter)"
        charts.draw(
            path, self._title(), [functools.partial(charts.bars, names, {"": sizes}, label)]
        )
