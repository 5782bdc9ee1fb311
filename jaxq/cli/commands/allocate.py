"""Choose the servers at each node, or the capacity of each link, at least cost."""

from __future__ import annotations

import dataclasses
import functools
from argparse import ArgumentParser, Namespace
from typing import Any

import jaxq
from jaxq.cli import flags
from jaxq.cli.deferred import charts, inputs, np, tables, values, wording
from jaxq.cli.output import Report, Rows

USAGE = "MODEL (--holding-cost COST --server-cost COST --max-servers N | --cost COST)"
HELP = """\
A cost or limit is one number, or a list with one for each node or link.

examples:
  jaxq allocate network.toml --holding-cost 5 --server-cost 2,3,4 --max-servers 20
  jaxq allocate network.toml --holding-cost 5 --server-cost 2 --max-servers 20 \\
      --budget 24 --at-most utilization=0.7
  jaxq allocate loss_network.toml --cost 3,1,1 --at-most unicast_blocking=0.01
"""

_NEEDED = ("holding_cost", "server_cost", "max_servers")
_SHOWN = ("utilization", "mean_number", "average_number", "mean_wait")


def declare(parser: ArgumentParser) -> None:
    flags.model(parser)
    flags.one(parser, "--holding-cost", "COST", "of a customer at a node, per time")
    flags.one(parser, "--server-cost", "COST", "of a server, per time")
    flags.one(parser, "--max-servers", "N", "the most that a node may have")
    flags.one(parser, "--cost", "COST", "for a LossNetwork: of a unit on each link (default 1)")
    flags.one(parser, "--budget", "COST", "a cap on the total spent on servers")
    flags.many(parser, "--at-most", "METRIC=BOUND", "such as mean_wait=0.1 or mean_sojourn=2")
    flags.many(parser, "--at-least", "METRIC=BOUND", "such as throughput=40")
    flags.one(parser, "--speed", "LOW:HIGH", "also tune a factor that divides each service time")
    flags.one(
        parser, "--cost-exponent", "E", "with --speed, a server costs COST * speed^E (default 1)"
    )
    flags.output(parser, save="the network with its servers or capacities")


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
    if missing := [_flag(name) for name in _NEEDED if getattr(args, name) is None]:
        raise ValueError(f"the following arguments are required: {', '.join(missing)}")
    limits = inputs.bounds(args, "at_most")
    result = jaxq.allocate_servers(
        model,
        values.flag(args, "holding_cost"),
        _server_cost(args, len(model.servers)),
        values.flag(args, "max_servers"),
        values.flag(args, "budget"),
        at_most=limits,
        at_least=inputs.bounds(args, "at_least"),
        speed=values.flag(args, "speed", values.ends),
        **inputs.solver(args),
    )
    limited = [name.partition("[")[0] for name in limits]
    return Allocated(result, result.model, [*_SHOWN, *limited], args.speed is not None)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _capacities(args: Namespace, model: Any) -> Report:
    for name in (*_NEEDED, "budget", "at_least", "speed", "cost_exponent"):
        if getattr(args, name):
            raise ValueError(f"{_flag(name)} is for servers. For links, give --cost and --at-most")
    cost = 1.0 if args.cost is None else values.flag(args, "cost")
    method = inputs.solver(args).get("method")
    result = jaxq.allocate_capacity(model, cost, inputs.bounds(args, "at_most"), method=method)
    return Sized(result, result.model)


def _server_cost(args: Namespace, nodes: int) -> Any:
    from jaxq.core.fields import Real

    cost = values.flag(args, "server_cost")
    exponent = values.flag(args, "cost_exponent", values.number)
    if args.speed is None:
        if exponent is not None:
            raise ValueError("--cost-exponent prices a server's speed, so it needs --speed")
        return cost
    prices = np.asarray(Real().convert("--server-cost", cost))
    if prices.shape not in ((), (nodes,)):
        raise ValueError(f"--server-cost must be one number, or one for each of the {nodes} nodes")
    return lambda speed: prices * speed ** (1 if exponent is None else exponent)


@dataclasses.dataclass
class Allocated(Report):
    result: Any
    saved: Any
    metrics: list[str]
    tuned: bool

    def _columns(self) -> dict[str, np.ndarray]:
        from jaxq.core.solution import metric_fields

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
        from jaxq.core.metrics import Metric

        units = {name: Metric(name).unit(self.result.solution) for name in self.metrics}
        return units | {"speed": "factor", "cost": "per time"}

    def _title(self) -> str:
        result = self.result
        verdict = "optimal" if result.optimal else "the best found"
        return (
            f"{result.total:,} servers at a cost of {wording.number(result.cost)}, of "
            f"which {wording.number(result.spent)} is for servers ({verdict})"
        )

    def text(self) -> str:
        return f"{self._title()}\n\n{tables.readable(self._columns(), self._units())}"

    def data(self) -> dict[str, Any]:
        from jaxq.core.solution import metric_fields

        names = ("servers", "speed", "cost", "spent", "node_cost", "optimal")
        found = {name: getattr(self.result, name) for name in names}
        return found | {"metrics": metric_fields(self.result.solution, sized=False)}

    def rows(self) -> Rows:
        return tables.as_rows(self._columns())

    def plot(self, path: str) -> None:
        second = "mean_wait" if "mean_wait" in self._columns() else "mean_number"
        names = ["servers", "speed" if self.tuned else second, "utilization", "cost"]
        charts.draw(path, self._title(), [functools.partial(self._panel, name) for name in names])

    def _panel(self, name: str, ax: Any) -> None:
        columns = self._columns()
        ax.bar(columns["node"], np.where(np.isinf(columns[name]), 0, columns[name]))
        ax.set(xlabel="node", ylabel=tables.titled(name, self._units().get(name)))
        if not self.result.model.stations:
            ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        ax.yaxis.get_major_locator().set_params(integer=name == "servers")


@dataclasses.dataclass
class Sized(Report):
    result: Any
    saved: Any

    def text(self) -> str:
        return str(self.result)

    def data(self) -> dict[str, Any]:
        from jaxq.core.solution import metric_fields

        found = {name: getattr(self.result, name) for name in ("capacity", "cost", "optimal")}
        return found | {"metrics": metric_fields(self.result.solution)}

    def rows(self) -> Rows:
        return tables.as_rows(self.result.columns())

    def plot(self, path: str) -> None:
        columns = self.result.columns()
        series = {name: columns[name] for name in ("capacity", "mean_busy")}
        panel = functools.partial(charts.bars, list(map(str, columns["link"])), series, "units")
        charts.draw(path, f"Capacities at a cost of {wording.number(self.result.cost)}", [panel])
