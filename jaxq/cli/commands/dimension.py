"""`jaxq dimension`: find the fewest servers or places, or the greatest load, within bounds."""

import contextlib
import dataclasses
import functools
from argparse import Namespace
from typing import Any

import numpy as np

import jaxq
from jaxq.cli import inputs
from jaxq.cli.output import Report, Rows
from jaxq.core.text import number
from jaxq.studies import display


def run(args: Namespace) -> Report:
    model, solver = inputs.model(args), inputs.solver(args)
    if not args.at_most and not args.at_least:
        raise ValueError("give a bound with --at-most or --at-least, as in --at-most loss=0.01")
    result = jaxq.dimension(
        model,
        args.path,
        inputs.bounds(args, "at_most"),
        inputs.bounds(args, "at_least"),
        args.integer,
        between=inputs.flag(args, "between", inputs.ends),
        find=args.find,
        exhaustive=args.exhaustive,
        **solver,
    )
    metrics = [reading.metric for reading in result.readings]
    around = args.plot and jaxq.sweep(model, {args.path: _near(model, result)}, metrics, **solver)
    return Edge(result, result.model, around=around)


def _near(model: jaxq.Model, result: Any) -> list[float]:
    """Values on both sides of the answer, as far as the model allows."""
    if isinstance(result.value, int):
        reach = max(5, round(2 * abs(result.value) ** 0.5))
        tried = np.unique(result.value + np.linspace(-reach, reach, 41).round().astype(int))
    else:
        tried = result.value + np.linspace(-0.3, 0.3, 61) * (abs(result.value) or 1.0)
    allowed = []
    for value in tried.tolist():
        with contextlib.suppress(ValueError):
            jaxq.replace(model, {result.path: value})
            allowed.append(value)
    return allowed


@dataclasses.dataclass(kw_only=True)
class Edge(Report):
    around: jaxq.SweepResult
    """The bounded metrics near the answer, if there is to be a plot."""

    def text(self) -> str:
        title, *rows, note = str(self.result).splitlines()
        note = note.replace("exhaustive=True", "--exhaustive")
        return "\n\n".join([title, "\n".join(rows), note])

    def rows(self) -> Rows:
        answer = self.result.path, self.result.value
        return ("path", "value", "metric", "relation", "bound", "reached"), (
            (*answer, name, r.relation, np.broadcast_to(r.limit, r.value.shape)[at], r.value[at])
            for r in self.result.readings
            for name, at in display.entries(r.metric, r.value)
        )

    def plot(self, path: str) -> None:
        panels = [functools.partial(self._panel, reading) for reading in self.result.readings]
        display.draw(path, str(self.result).splitlines()[0], panels)

    def _panel(self, reading: Any, ax: Any) -> None:
        name, path, units = reading.metric, self.result.path, self.around.units
        x = self.around.axes[path]
        curves = np.where(self.around.ok[:, None], self.around[name].reshape(len(x), -1), np.nan)
        series = {
            label: curves[:, i] for i, (label, _) in enumerate(display.entries(name, reading.value))
        }
        if len(series) > 6:
            worst = np.max if reading.relation == "at most" else np.min
            series = {f"worst entry of {name}": worst(curves, axis=1)}
        display.lines(
            x,
            series,
            (display.titled(path, units.get(path)), display.titled(name, units.get(name))),
            ax,
        )
        label = f"{reading.relation} {number(reading.limit, most=4)}"
        for rank, limit in enumerate(np.unique(reading.limit[np.isfinite(reading.limit)])):
            ax.axhline(limit, color="0.4", linestyle="--", label=None if rank else label)
        answer = self.result.value
        ax.axvline(answer, color="black", linestyle=":", label=f"answer: {number(answer)}")
        display.legend(ax)
