"""`jaxq optimize`: find the cheapest design within ranges and under bounds."""

import contextlib
import dataclasses
import functools
from argparse import Namespace
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxq
from jaxq.cli import inputs
from jaxq.cli.output import Report, Rows
from jaxq.core.fields import Real
from jaxq.core.metrics import Metric
from jaxq.core.paths import resolve, walk
from jaxq.core.text import number, table
from jaxq.studies import display


def run(args: Namespace) -> Report:
    (model, cost, ranges), more = problem(args)
    bounds: dict[str, Any] = {name: inputs.bounds(args, name) for name in ("at_most", "at_least")}
    result = jaxq.optimize(model, cost, ranges, **bounds, **more)
    terms = cost.terms(result.model, result.solution, dict(result.values))
    report = Design(result, result.model, terms={name: float(x) for name, x in terms.items()})
    if not result.converged:
        report.failure, args.save = result.message, None
    return report


class LinearCost:
    """The cost that the `--cost` flags give, as `optimize` calls it."""

    def __init__(self, args: Namespace) -> None:
        if not args.cost:
            raise ValueError("give a cost, as in --cost servers=2 --cost mean_number=5")
        self.prices = inputs.assignments("--cost", args.cost, inputs.value)

    def __call__(self, model: jaxq.Model, solution: Any, values: dict[str, Any]) -> Any:
        return sum(self.terms(model, solution, values).values())

    def terms(self, model: jaxq.Model, solution: Any, chosen: dict[str, Any]) -> dict[str, Any]:
        found = {}
        for term, given in self.prices.items():
            name = term.removeprefix("1/").strip()
            amount = jnp.asarray(
                chosen[name] if name in chosen else _read(name, model, solution), float
            )
            price = Real().convert(f"--cost {term}", given)
            if price.shape not in ((), amount.shape):
                raise ValueError(
                    f"--cost {term} takes one price or has shape {amount.shape}; got {price.shape}"
                )
            found[term] = (price * (1 / amount if term.startswith("1/") else amount)).sum()
        return found


def _read(name: str, model: jaxq.Model, solution: Any) -> Any:
    with contextlib.suppress(ValueError):
        if (value := resolve(model, name).read(model)) is not None and not name.endswith(":scale"):
            return value
    try:
        return Metric(name)(solution)
    except ValueError as error:
        paths = ", ".join(path for path, _, value in walk(model) if value is not None)
        raise ValueError(f"--cost: {error} Or price a path: {paths}.") from None


def problem(args: Namespace) -> tuple[tuple[Any, LinearCost, Any], dict[str, Any]]:
    """The model, cost and ranges, and the keyword arguments other than the bounds."""
    model, ranges = inputs.model(args), inputs.assignments("--vary", args.vary, inputs.ends)
    if not ranges:
        raise ValueError("give a parameter to choose, as in --vary servers=1:20")
    paths = [resolve(model, name) for name in ranges if not args.fractional]
    counts = [path.text for path in paths if getattr(path.spec, "whole", False) and not path.scale]
    more = {"integer": [*args.integer, *counts], "exhaustive": args.exhaustive}
    more["initial"] = inputs.assignments("--initial", args.initial, inputs.value)
    more |= inputs.given(args, "starts") | inputs.solver(args)
    return (model, LinearCost(args), ranges), more


@dataclasses.dataclass(kw_only=True)
class Design(Report):
    terms: dict[str, float]

    def text(self) -> str:
        title, *rows, note = str(self.result).split("\n")
        terms = table(("term", "cost"), self.terms.items())
        return "\n\n".join([title, "\n".join(rows), terms, note]).rstrip()

    def data(self) -> dict[str, Any]:
        return self.result.to_dict() | {"terms": self.terms}

    def rows(self) -> Rows:
        result = self.result
        found = {**result.values, "cost": result.cost}
        found |= {reading.metric: reading.value for reading in result.readings}
        found |= {f"multiplier of {name}": x for name, x in result.multipliers.items()}
        arrays = {name: np.asarray(value) for name, value in found.items()}
        row = {n: x[at].item() for name, x in arrays.items() for n, at in display.entries(name, x)}
        return [*row, "converged"], [[*row.values(), result.converged]]

    def plot(self, path: str) -> None:
        history, costs = self.result.history, {"cost": np.array(list(self.terms.values()))}
        steps, labels = np.arange(len(history)), ("step of the search", "cost")
        panels: list[Any] = [
            functools.partial(display.bars, list(self.terms), costs, "cost"),
            functools.partial(display.lines, steps, {"cost": history}, labels),
        ]
        chosen = (f"{name} = {number(x)}" for name, x in self.result.values.items())
        display.draw(path, f"{str(self.result).splitlines()[0]}, at {', '.join(chosen)}", panels)
