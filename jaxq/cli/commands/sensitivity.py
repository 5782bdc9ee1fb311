"""`jaxq sensitivity`: rank the parameters by their effect on a metric."""

import dataclasses
import functools
from argparse import Namespace

import jax
import numpy as np

import jaxq
from jaxq.cli import inputs
from jaxq.cli.output import Report, Rows
from jaxq.core.checks import whole_number
from jaxq.core.metrics import metric_names
from jaxq.core.text import number, table
from jaxq.studies import display

SHOWN = 20
_HEADER = ("metric", "parameter", "value", "derivative", "elasticity")


def run(args: Namespace) -> Report:
    model, solver = inputs.model(args), inputs.solver(args)
    names = [args.named] * (args.named is not None) + inputs.metrics(args)
    if len(names) != 1:
        blank = jax.eval_shape(lambda: model.solve(solver["method"], **solver["options"]))
        raise ValueError(f"name one metric. Valid: {', '.join(metric_names(blank))}.")
    top = None if args.top is None else whole_number("--top", args.top, 1)
    return Ranked(jaxq.sensitivity(model, names[0], **solver), top=top)


@dataclasses.dataclass(kw_only=True)
class Ranked(Report):
    top: int | None

    def _title(self) -> str:
        return f"Sensitivity of {self.result.metric} = {number(self.result.value)}"

    def text(self) -> str:
        effects, skip = self.result.ranked(self.top or SHOWN), 0 if self.result.value.ndim else 1
        notes = ["An elasticity is the % by which the metric moves for 1% of the parameter."]
        if np.any(self.result.value == 0):
            notes.append("Where the metric is 0 it has none.")
        if hidden := sum(map(np.size, self.result.derivative.values())) - len(effects):
            notes.append(f"{hidden:,} smaller effects are not shown; --top N or --csv lists more.")
        listed = table(_HEADER[skip:], (effect[skip : len(_HEADER)] for effect in effects))
        return "\n\n".join([self._title(), listed, "\n".join(notes)])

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
        display.draw(
            path, self._title(), [functools.partial(display.bars, names, {"": sizes}, label)]
        )
