"""What `optimize` and `frontier` share: the ranges, and a cost that is a sum of priced terms."""

from __future__ import annotations

import contextlib
from argparse import ArgumentParser, Namespace
from typing import Any

import jaxq
from jaxq.cli import flags
from jaxq.cli.deferred import inputs, values


def declare(parser: ArgumentParser, bound: str, about: str) -> None:
    flags.model(parser)
    flags.many(parser, "--vary", "PATH=LOW:HIGH", "a parameter to choose, and its range")
    priced = "the price of a unit of a PATH, of 1/PATH or of a METRIC, or one for each entry"
    flags.many(parser, "--cost", "TERM=PRICE", priced)
    flags.many(parser, "--at-most", f"METRIC={bound}", f"an upper bound{about}")
    flags.many(parser, "--at-least", f"METRIC={bound}", "a lower bound")
    flags.many(parser, "--initial", "PATH=VALUE", "a value to start from")
    flags.many(parser, "--integer", "PATH", "a parameter that must be whole, as a count is")
    flags.switch(parser, "--fractional", "allow fractions of a server")
    flags.one(parser, "--starts", "N", "the number of descents (default: 8)", type=int)
    flags.switch(parser, "--exhaustive", "try every combination of the counts")


class LinearCost:
    """The cost that the `--cost` flags give, as `optimize` calls it."""

    def __init__(self, args: Namespace) -> None:
        if not args.cost:
            raise ValueError("give a cost, as in --cost servers=2 --cost mean_number=5")
        self.prices = values.assignments("--cost", args.cost, values.value)

    def __call__(self, model: jaxq.Model, solution: Any, values: dict[str, Any]) -> Any:
        return sum(self.terms(model, solution, values).values())

    def terms(self, model: jaxq.Model, solution: Any, chosen: dict[str, Any]) -> dict[str, Any]:
        import jax.numpy as jnp

        from jaxq.core.fields import Real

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
    from jaxq.core.metrics import Metric
    from jaxq.core.paths import resolve, walk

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
    from jaxq.core.paths import resolve

    model, ranges = inputs.model(args), values.assignments("--vary", args.vary, values.ends)
    if not ranges:
        raise ValueError("give a parameter to choose, as in --vary servers=1:20")
    paths = [resolve(model, name) for name in ranges if not args.fractional]
    counts = [path.text for path in paths if getattr(path.spec, "whole", False) and not path.scale]
    more = {"integer": [*args.integer, *counts], "exhaustive": args.exhaustive}
    more["initial"] = values.assignments("--initial", args.initial, values.value)
    return (model, LinearCost(args), ranges), more | inputs.given(args, "starts") | inputs.solver(
        args
    )
