"""Find the fewest servers or places, or the greatest load, within bounds."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from argparse import ArgumentParser, Namespace
from typing import Any

import jaxq
from jaxq.cli import flags
from jaxq.cli.deferred import charts, inputs, np, tables, values, wording
from jaxq.cli.output import Report, Rows

USAGE = "MODEL PATH --at-most METRIC=BOUND"
HELP = """\
examples:
  jaxq dimension queue.toml waiting_room --at-most loss=1e-6
  jaxq dimension queue.toml arrivals.rate --at-most mean_wait=2 --plot edge.png
  jaxq dimension centre.toml servers --at-least 'service_level(0.33)=80%'
  jaxq dimension link.toml capacity --at-most unicast_blocking=1% --save new.toml
"""


def declare(parser: ArgumentParser) -> None:
    flags.model(parser)
    parser.add_argument("path", metavar="PATH", help="the parameter to find, such as servers")
    flags.many(parser, "--at-most", "METRIC=BOUND", "an upper bound, such as loss=1e-6")
    flags.many(
        parser, "--at-least", "METRIC=BOUND", "a lower bound, such as 'service_level(20)=0.8'"
    )
    flags.one(parser, "--between", "LOW:HIGH", "search this range only")
    parser.add_argument(
        "--find", choices=("least", "greatest"), help="which edge, if there are two"
    )
    either = parser.add_mutually_exclusive_group()
    flags.choice(either, "--integer", "integer", True, "a whole answer (the default for a count)")
    flags.choice(either, "--fractional", "integer", False, "allow fractions, as of a server")
    flags.switch(parser, "--exhaustive", "try every smaller count, however many there are")
    flags.output(parser, save="the model at the answer")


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
        between=values.flag(args, "between", values.ends),
        find=args.find,
        exhaustive=args.exhaustive,
        **solver,
    )
    metrics = [reading.metric for reading in result.readings]
    around = args.plot and jaxq.sweep(model, {args.path: _near(model, result)}, metrics, **solver)
    return Edge(result, result.model, around)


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


@dataclasses.dataclass
class Edge(Report):
    result: Any
    saved: jaxq.Model
    around: jaxq.SweepResult
    """The bounded metrics near the answer, if there is to be a plot."""

    def text(self) -> str:
        title, *rows, note = str(self.result).splitlines()
        note = note.replace("exhaustive=True", "--exhaustive")
        return "\n\n".join([title, "\n".join(rows), note])

    def data(self) -> dict[str, Any]:
        return self.result.to_dict()

    def rows(self) -> Rows:
        answer = self.result.path, self.result.value
        return ("path", "value", "metric", "relation", "bound", "reached"), (
            (*answer, name, r.relation, np.broadcast_to(r.limit, r.value.shape)[at], r.value[at])
            for r in self.result.readings
            for name, at in tables.entries(r.metric, r.value)
        )

    def plot(self, path: str) -> None:
        panels = [functools.partial(self._panel, reading) for reading in self.result.readings]
        charts.draw(path, str(self.result).splitlines()[0], panels)

    def _panel(self, reading: Any, ax: Any) -> None:
        name, path, units = reading.metric, self.result.path, self.around.units
        x = self.around.axes[path]
        curves = np.where(self.around.ok[:, None], self.around[name].reshape(len(x), -1), np.nan)
        series = {
            label: curves[:, i] for i, (label, _) in enumerate(tables.entries(name, reading.value))
        }
        if len(series) > 6:
            worst = np.max if reading.relation == "at most" else np.min
            series = {f"worst entry of {name}": worst(curves, axis=1)}
        charts.lines(
            x,
            series,
            (tables.titled(path, units.get(path)), tables.titled(name, units.get(name))),
            ax,
        )
        label = f"{reading.relation} {wording.number(reading.limit, most=4)}"
        for rank, limit in enumerate(np.unique(reading.limit[np.isfinite(reading.limit)])):
            ax.axhline(limit, color="0.4", linestyle="--", label=None if rank else label)
        answer = self.result.value
        ax.axvline(answer, color="black", linestyle=":", label=f"answer: {wording.number(answer)}")
        charts.legend(ax)
