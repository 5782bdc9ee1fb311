"""The commands that choose parameters: `dimension`, `optimize`, `frontier` and `allocate`."""

import contextlib
import dataclasses
import functools
from argparse import Namespace
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxq
from jaxq.cli import inputs
from jaxq.cli.flags import as_flag
from jaxq.cli.output import Report, Rows, as_rows
from jaxq.core.fields import Real
from jaxq.core.metrics import Metric
from jaxq.core.paths import resolve, walk
from jaxq.core.solution import metric_fields
from jaxq.core.text import number, table
from jaxq.studies import display

_SERVER_FLAGS = ("holding_cost", "server_cost", "max_servers")
_NODE_METRICS = ("utilization", "mean_number", "average_number", "mean_wait")


def dimension(args: Namespace) -> Report:
    model, solver = inputs.model(args), inputs.solver(args)
    if not args.at_most and not args.at_least:
        raise ValueError("give a bound with --at-most or --at-least, as in --at-most loss=0.01")
    search = inputs.bounds(args) | inputs.given(args, "integer", "find", "exhaustive")
    between = inputs.flag(args, "between", inputs.ends)
    result = jaxq.dimension(
        model, args.path, between=between, verify=args.verify, **search, **solver
    )
    metrics = [reading.metric for reading in result.readings]
    solver = {"method": result.verified} if result.verified else solver
    around = args.plot and jaxq.sweep(model, {args.path: _near(model, result)}, metrics, **solver)
    return Edge(result, result.model, around=around)


def _near(model: jaxq.Model, result: Any) -> list[float]:
    """Values on both sides of the answer, as far as the model allows."""
    count = 11 if result.verified else 41 if isinstance(result.value, int) else 61
    if isinstance(result.value, int):
        reach = max(5, round(2 * abs(result.value) ** 0.5))
        tried = np.unique(result.value + np.linspace(-reach, reach, count).round().astype(int))
    else:
        tried = result.value + np.linspace(-0.3, 0.3, count) * (abs(result.value) or 1.0)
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
        entries = (label for label, _ in display.entries(name, reading.value))
        series = dict(zip(entries, curves.T, strict=False))
        if len(series) > 6:
            worst = np.max if reading.relation == "at most" else np.min
            series = {f"worst entry of {name}": worst(curves, axis=1)}
        labels = display.titled(path, units.get(path)), display.titled(name, units.get(name))
        display.lines(x, series, labels, ax)
        label = f"{reading.relation} {number(reading.limit, most=4)}"
        for rank, limit in enumerate(np.unique(reading.limit[np.isfinite(reading.limit)])):
            ax.axhline(limit, color="0.4", linestyle="--", label=None if rank else label)
        answer = self.result.value
        ax.axvline(answer, color="black", linestyle=":", label=f"answer: {number(answer)}")
        display.legend(ax)


def optimize(args: Namespace) -> Report:
    model, cost, ranges, settings = _problem(args)
    result = jaxq.optimize(model, cost, ranges, **inputs.bounds(args), **settings)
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
            amount = chosen[name] if name in chosen else _read(name, model, solution)
            amount = jnp.asarray(amount, float)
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


def _problem(args: Namespace) -> tuple[jaxq.Model, LinearCost, Any, dict[str, Any]]:
    """The model, cost and ranges, and the keyword arguments other than the bounds."""
    model, ranges = inputs.model(args), inputs.assignments("--vary", args.vary, inputs.ends)
    if not ranges:
        raise ValueError("give a parameter to choose, as in --vary servers=1:20")
    paths = [resolve(model, name) for name in ranges if not args.fractional]
    counts = [path.text for path in paths if getattr(path.spec, "whole", False) and not path.scale]
    more = {"integer": [*args.integer, *counts], "exhaustive": args.exhaustive}
    more["verify"] = args.verify
    more["initial"] = inputs.assignments("--initial", args.initial, inputs.value)
    more |= inputs.given(args, "starts") | inputs.solver(args)
    return model, LinearCost(args), ranges, more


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


def frontier(args: Namespace) -> Report:
    model, cost, ranges, settings = _problem(args)
    bounds = inputs.bounds(args, _one_or_several)
    if not any(hasattr(x, "__len__") for side in bounds.values() for x in side.values()):
        raise ValueError("give a bound with several values, as in --at-most mean_wait=0.1:2:20")
    result = jaxq.frontier(model, cost, ranges, **bounds, **settings)
    failed = not result.feasible.any() or (result.feasible & ~result.converged).any()
    return Curve(result, failure=result.message if failed else "")


def _one_or_several(text: str) -> Any:
    found = inputs.axis(text)
    return found[0] if len(found) == 1 else found


class Curve(Report):
    def text(self) -> str:
        title = str(self.result).splitlines()[0]
        shown = display.readable(self.result.columns())
        return f"{title}\n\n{shown}\n\n{self.result.message}".rstrip()


def allocate(args: Namespace) -> Report:
    model: Any = inputs.model(args)
    if isinstance(model, jaxq.LossNetwork):
        return _capacities(args, model)
    if not isinstance(model, jaxq.Network | jaxq.ClosedNetwork):
        raise ValueError(
            f"{args.file} holds a {type(model).__name__}, and allocate needs a Network, a "
            "ClosedNetwork or a LossNetwork. To size another model, use jaxq dimension."
        )
    if args.cost is not None:
        raise ValueError("--cost is for a LossNetwork. For servers, give --server-cost")
    if missing := [as_flag(name) for name in _SERVER_FLAGS if getattr(args, name) is None]:
        raise ValueError(f"the following arguments are required: {', '.join(missing)}")
    bounds = inputs.bounds(args)
    result = jaxq.allocate_servers(
        model,
        inputs.flag(args, "holding_cost"),
        _server_cost(args, len(model.servers)),
        inputs.flag(args, "max_servers"),
        inputs.flag(args, "budget"),
        speed=inputs.flag(args, "speed", inputs.ends),
        verify=args.verify,
        **bounds,
        **inputs.solver(args),
    )
    metrics = [*_NODE_METRICS, *(name.partition("[")[0] for name in bounds["at_most"])]
    return Allocated(result, result.model, metrics=metrics, tuned=bool(args.speed))


def _capacities(args: Namespace, model: Any) -> Report:
    for name in (*_SERVER_FLAGS, "budget", "at_least", "speed", "cost_exponent"):
        if getattr(args, name):
            flag = as_flag(name)
            raise ValueError(f"{flag} is for servers. For links, give --cost and --at-most")
    cost = 1.0 if args.cost is None else inputs.flag(args, "cost")
    how = {"method": inputs.solver(args)["method"], "verify": args.verify}
    result = jaxq.allocate_capacity(model, cost, inputs.bounds(args)["at_most"], **how)
    return Capacities(result, result.model)


def _server_cost(args: Namespace, nodes: int) -> Any:
    cost = inputs.flag(args, "server_cost")
    exponent = inputs.flag(args, "cost_exponent", inputs.number)
    if args.speed is None:
        if exponent is not None:
            raise ValueError("--cost-exponent prices a server's speed, so it needs --speed")
        return cost
    prices = np.asarray(Real().convert("--server-cost", cost))
    if prices.shape not in ((), (nodes,)):
        raise ValueError(f"--server-cost must be one number, or one for each of the {nodes} nodes")
    return lambda speed: prices * speed ** (1 if exponent is None else exponent)


@dataclasses.dataclass(kw_only=True)
class Allocated(Report):
    metrics: list[str]
    tuned: bool

    def _columns(self) -> dict[str, np.ndarray]:
        result, own = self.result, self.result.columns()
        fields = metric_fields(result.solution) if "mean_wait" in own else {}
        found = {name: x for name, x in fields.items() if x.shape == result.servers.shape} | own
        return {
            "node": own["node"],
            "servers": result.servers,
            **({"speed": result.speed} if self.tuned else {}),
            **{name: np.asarray(found[name]) for name in self.metrics if name in found},
            "cost": result.node_cost,
        }

    def _units(self) -> dict[str, str]:
        units = {name: Metric(name).unit(self.result.solution) for name in self.metrics}
        return units | {"speed": "factor", "cost": "per time"}

    def _title(self) -> str:
        result = self.result
        verdict = "optimal" if result.optimal else "the best found"
        return (
            f"{result.total:,} servers at a cost of {number(result.cost)}, of "
            f"which {number(result.spent)} is for servers ({verdict})"
        )

    def text(self) -> str:
        shown = display.readable(self._columns(), self._units())
        return "\n\n".join(filter(None, [self._title(), shown, self.result.note]))

    def data(self) -> dict[str, Any]:
        names = ("servers", "speed", "cost", "spent", "node_cost", "optimal", "verified")
        found = {name: getattr(self.result, name) for name in names}
        return found | {"metrics": metric_fields(self.result.solution, sized=False)}

    def rows(self) -> Rows:
        return as_rows(self._columns())

    def plot(self, path: str) -> None:
        second = "mean_wait" if "mean_wait" in self._columns() else "mean_number"
        names = ["servers", "speed" if self.tuned else second, "utilization", "cost"]
        display.draw(path, self._title(), [functools.partial(self._panel, name) for name in names])

    def _panel(self, name: str, ax: Any) -> None:
        columns = self._columns()
        ax.bar(columns["node"], np.where(np.isinf(columns[name]), 0, columns[name]))
        ax.set(xlabel="node", ylabel=display.titled(name, self._units().get(name)))
        if not self.result.model.stations:
            ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        ax.yaxis.get_major_locator().set_params(integer=name == "servers")


class Capacities(Report):
    def data(self) -> dict[str, Any]:
        found = {n: getattr(self.result, n) for n in ("capacity", "cost", "optimal", "verified")}
        return found | {"metrics": metric_fields(self.result.solution)}

    def plot(self, path: str) -> None:
        columns = self.result.columns()
        series = {name: columns[name] for name in ("capacity", "mean_busy")}
        panel = functools.partial(display.bars, list(map(str, columns["link"])), series, "units")
        display.draw(path, f"Capacities at a cost of {number(self.result.cost)}", [panel])
