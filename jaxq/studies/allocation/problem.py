"""The arguments of `allocate_servers`, checked, and the metrics of many allocations at once."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxq.core.arrays import float_dtype
from jaxq.core.checks import Requirement
from jaxq.core.fields import Real
from jaxq.core.model import Recipe, plan
from jaxq.core.padding import run_masked
from jaxq.core.paths import NAME, resolve
from jaxq.core.solution import metric_fields
from jaxq.core.status import Status
from jaxq.core.text import brief, unknown
from jaxq.models.network import Network
from jaxq.numerics.tolerances import epsilon
from jaxq.queues.open_network.isolation import Surroundings, equipped, isolated_metrics
from jaxq.studies.bounds import checked_limit
from jaxq.studies.evaluator import Evaluator
from jaxq.studies.family import check_options

OWNER = "allocate_servers"
NODE_METRICS = ("mean_number", "mean_queue", "mean_wait", "mean_response", "utilization")

CHUNK_ENTRIES = 4096
"""Nodes times allocations in one compiled call. One shape serves a whole search."""
LONG_RECURSION = 2_000
"""Past this many steps, filling a chunk costs more than compiling, so threads share the rows."""

Metrics = dict[str, np.ndarray]


class Problem:
    """The checked arguments, with an entry for each node. A speed divides its `mean_service`."""

    def __init__(
        self,
        network: Network,
        holding_cost: Any,
        server_cost: Any,
        max_servers: Any,
        budget: Any,
        at_most: Any,
        speed: Any,
        method: str | None,
        options: Any,
    ) -> None:
        if not isinstance(network, Network):
            raise ValueError(
                f"{OWNER}: network must be a jaxq.Network or ClosedNetwork; got {brief(network)}"
            )
        self.network, nodes = network, len(network.routing)
        self.recipe, self.arrays = plan(network, method, check_options(options))
        # The metric that `holding_cost` multiplies.
        self.held = "average_number" if self.recipe.method == "recursion" else "mean_number"
        self.server_cost = server_cost
        if not callable(server_cost):
            prices = per_node("server_cost", server_cost, nodes, Real())
            self.server_cost = lambda _: prices
        self.slowest, self.fastest = _speeds(speed, nodes)
        self.tunes_speed = bool((self.slowest < self.fastest).any())
        self.holding_cost = per_node("holding_cost", holding_cost, nodes, Real())
        self.most, self.budget = most_servers(max_servers, nodes), checked_budget(budget)
        self.allowance = self.budget * (1 + 1e-12)  # So that three servers at 0.1 fit in 0.3.
        self.limits = _limits(at_most, tuple(dict.fromkeys((*NODE_METRICS, self.held))), network)

    def price(self, speed: np.ndarray) -> np.ndarray:
        """The cost of one server at each node, at these speeds."""
        price = np.asarray(self.server_cost(speed), float)
        if price.ndim and price.shape != speed.shape[-price.ndim :]:
            raise ValueError(
                f"{OWNER}: server_cost must return one price for each speed; got shape "
                f"{price.shape} for speeds of shape {speed.shape}"
            )
        if not (valid := np.isfinite(price) & (price >= 0)).all():
            raise ValueError(
                f"{OWNER}: server_cost must be finite and non-negative over the range of speeds; "
                f"got {price[~valid].flat[0]}"
            )
        return np.broadcast_to(price, speed.shape)

    def excess(self, metrics: Mapping[str, np.ndarray], margin: Any = 0.0) -> np.ndarray:
        """How far each node is past its worst limit, relatively; 0 or less where all are met."""
        worst = np.full(metrics[self.held].shape, -1.0)
        for name, bound in self.limits.items():
            value = metrics[name] * (1 + margin)
            with np.errstate(invalid="ignore", divide="ignore"):
                gap = (value - bound) / np.maximum(value, bound)
            worst = np.maximum(worst, np.where(np.isnan(gap), np.where(value > bound, 1, -1), gap))
        return worst

    def evaluate(self, servers: Any, speed: Any, around: Surroundings | None = None) -> Metrics:
        """The metrics and `holding` costs of allocations; with `around`, of nodes in isolation."""
        servers, speed = (x.astype(float_dtype()) for x in np.broadcast_arrays(servers, speed))
        *leading, nodes = servers.shape
        rows = servers.reshape(-1, nodes), speed.reshape(-1, nodes)
        size = max(CHUNK_ENTRIES // nodes, 16)
        if dict(self.recipe.options).get("steps", 0) > LONG_RECURSION:
            size = min(size, -(-len(rows[0]) // 2))
        shared, example = (self.network, self.arrays, around), (rows[0][0], rows[1][0])
        found = Evaluator(_Metrics(self.recipe), shared, example, size, chunk_size=size)(rows)
        found = {name: value.reshape(*leading, *value.shape[1:]) for name, value in found.items()}
        holding = self.holding_cost * np.where(found["usable"], found[self.held], 0)
        holding = holding + found.get("downstream", 0)
        return found | {"holding": np.where(found["usable"], holding, np.inf)}


@dataclasses.dataclass(frozen=True)
class _Metrics:
    recipe: Recipe

    def __call__(self, shared: Any, point: Any) -> dict[str, Array]:
        network, arrays, around = shared
        if around is not None:
            return isolated_metrics(network, self.recipe, arrays, around, *point)
        solution = run_masked(equipped(network, *point), self.recipe, arrays, {})
        # The search compares unreliable numbers too, so that its answer can be refused for them.
        unreliable = solution.status[None] == Status.UNRELIABLE
        flags = {"usable": solution.ok | unreliable, "unreliable": unreliable}
        return metric_fields(solution, sized=False) | flags


def most_servers(max_servers: Any, nodes: int) -> np.ndarray:
    most = per_node("max_servers", max_servers, nodes, Real(low=1))
    Requirement("max_servers", "be whole numbers", most == np.floor(most), most).enforce(OWNER)
    return np.minimum(most, 1 / epsilon())  # Past this, floats cannot tell one count from the next.


def and_one_fewer(servers: np.ndarray) -> np.ndarray:
    """An allocation, and then for each node the same with one server fewer there."""
    return np.maximum(servers - np.eye(len(servers) + 1, len(servers), -1), 1)


def checked_budget(budget: Any) -> float:
    return np.inf if budget is None else float(_bounds("budget", budget, ()))


def _numbers(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    Real().convert(f"{OWNER}: {name}", value)
    array = np.asarray(value, float)
    if array.shape not in ((), shape):
        each = f", or one for each of the {shape[0]} nodes" if shape else ""
        raise ValueError(f"{OWNER}: {name} must be one number{each}; got shape {array.shape}")
    return array


def per_node(name: str, value: Any, nodes: int, spec: Real) -> np.ndarray:
    array = _numbers(name, value, (nodes,))
    for requirement in spec.requirements(name, array):
        requirement.enforce(OWNER)
    return np.broadcast_to(array, nodes)


def _bounds(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = _numbers(name, value, shape)
    rule = "be non-negative (>= 0), or inf for no limit"
    Requirement(name, rule, array >= 0, array).enforce(OWNER)
    return array


def _speeds(speed: Any, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    if speed is None:
        return np.ones(nodes), np.ones(nodes)
    if not isinstance(speed, tuple | list) or len(speed) != 2:
        raise ValueError(f"{OWNER}: speed must be a pair (slowest, fastest); got {brief(speed)}")
    slowest, fastest = (per_node("speed", end, nodes, Real(strict=True)) for end in speed)
    Requirement("speed", "be (slowest, fastest), in that order", slowest <= fastest).enforce(OWNER)
    return slowest, fastest


def _limits(at_most: Any, metrics: tuple[str, ...], network: Network) -> dict[str, np.ndarray]:
    if not isinstance(at_most := {} if at_most is None else at_most, Mapping):
        raise ValueError(f"{OWNER}: at_most must be a dict of metric: bound; got {brief(at_most)}")
    limits: dict[str, np.ndarray] = {}
    nodes = len(network.routing)
    for text, bound in at_most.items():
        match = re.fullmatch(rf"({NAME})(\[.*\])?", str(text).strip(), re.ASCII)
        if not match or match[1] not in metrics:
            raise ValueError(f"{OWNER}: at_most: {unknown('per-node metric', text, metrics)}")
        try:
            index = resolve(network, f"servers{match[2] or ''}").index
        except ValueError as error:
            cause = str(error).replace("'servers", f"'{match[1]}")
            raise ValueError(f"{OWNER}: at_most: {cause}") from None
        limit = limits.setdefault(match[1], np.full(nodes, np.inf))
        given = _bounds(f"at_most[{text!r}]", bound, () if index else (nodes,))
        checked_limit(match[1], given)
        limit[index] = np.minimum(limit[index], given)
    return limits
