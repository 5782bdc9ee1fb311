"""`jaxq allocate`: choose the servers at each node, or the capacity of each link, at least cost."""

import dataclasses
import functools
from argparse import Namespace
from typing import Any

import numpy as np

import jaxq
from jaxq.cli import inputs
from jaxq.cli.messages import as_flag
from jaxq.cli.output import Report, Rows, as_rows
from jaxq.core.fields import Real
from jaxq.core.metrics import Metric
from jaxq.core.solution import metric_fields
from jaxq.core.text import number
from jaxq.studies import display

_NEEDED = ("holding_cost", "server_cost", "max_servers")
_SHOWN = ("utilization", "mean_number", "average_number", "mean_wait")


def run(args: Namespace) -> Report:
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
    if missing := [as_flag(name) for name in _NEEDED if getattr(args, name) is None]:
        raise ValueError(f"the following arguments are required: {', '.join(missing)}")
    limits = inputs.bounds(args, "at_most")
    result = jaxq.allocate_servers(
        model,
        inputs.flag(args, "holding_cost"),
        _server_cost(args, len(model.servers)),
        inputs.flag(args, "max_servers"),
        inputs.flag(args, "budget"),
        at_most=limits,
        at_least=inputs.bounds(args, "at_least"),
        speed=inputs.flag(args, "speed", inputs.ends),
        **inputs.solver(args),
    )
    limited = [name.partition("[")[0] for name in limits]
    return Allocated(result, result.model, metrics=[*_SHOWN, *limited], tuned=bool(args.speed))


def _capacities(args: Namespace, model: Any) -> Report:
    for name in (*_NEEDED, "budget", "at_least", "speed", "cost_exponent"):
        if getattr(args, name):
            flag = as_flag(name)
            raise ValueError(f"{flag} is for servers. For links, give --cost and --at-most")
    cost = 1.0 if args.cost is None else inputs.flag(args, "cost")
    method = inputs.solver(args).get("method")
    result = jaxq.allocate_capacity(model, cost, inputs.bounds(args, "at_most"), method=method)
    return Sized(result, result.model)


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
        result, found = self.result, metric_fields(self.result.solution)
        own, nodes = result.columns(), result.servers.shape
        found = {
            name: value
            for name, value in found.items()
            if "mean_wait" in own and value.shape == nodes
        } | own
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
        return f"{self._title()}\n\n{display.readable(self._columns(), self._units())}"

    def data(self) -> dict[str, Any]:
        names = ("servers", "speed", "cost", "spent", "node_cost", "optimal")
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


class Sized(Report):
    def data(self) -> dict[str, Any]:
        found = {name: getattr(self.result, name) for name in ("capacity", "cost", "optimal")}
        return found | {"metrics": metric_fields(self.result.solution)}

    def plot(self, path: str) -> None:
        columns = self.result.columns()
        series = {name: columns[name] for name in ("capacity", "mean_busy")}
        panel = functools.partial(display.bars, list(map(str, columns["link"])), series, "units")
        display.draw(path, f"Capacities at a cost of {number(self.result.cost)}", [panel])
