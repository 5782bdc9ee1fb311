"""The best servers and speeds of an open network whose limits are each on one node.

A node's surroundings are the rate and variability of its arrivals, and a price on its effect on
the other nodes. With those held fixed the problem is separable: each node is tabulated alone, and a
budget makes it a knapsack problem.

Where the nodes are coupled, the surroundings are updated and the separable problem is solved again,
until the answer repeats. A local search on the true costs follows. If few allocations could still
be cheaper, all of them are tried.
"""

import dataclasses
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from jaxq.core.arrays import float_dtype
from jaxq.core.checks import Requirement, within_limit
from jaxq.core.fields import Real
from jaxq.core.model import Recipe, plan
from jaxq.core.padding import run_masked
from jaxq.core.paths import NAME, resolve
from jaxq.core.solution import metric_fields
from jaxq.core.status import Status
from jaxq.core.text import brief, unknown
from jaxq.models.network import Network
from jaxq.numerics.tolerances import epsilon, half_digits
from jaxq.queues.open_network import decomposition
from jaxq.queues.open_network.decomposition import Surroundings
from jaxq.studies.bounds import as_dict, checked_limit
from jaxq.studies.evaluator import Evaluator
from jaxq.studies.family import check_options
from jaxq.studies.search import LocalSearch, Table, bisect, knapsack

OWNER = "allocate_servers"
NODE_METRICS = ("mean_number", "mean_queue", "mean_wait", "mean_response", "utilization")

CHUNK_ENTRIES = 4096
"""Nodes times allocations in one compiled call. One shape serves a whole search."""
LONG_RECURSION = 2_000
"""Past this many steps, filling a chunk costs more than compiling, so threads share the rows."""

FIRST_COUNTS = 16
MAX_OPTIONS = 2_000_000
"""The most pairs of a node and a count that are tabulated."""

GRID = 17
"""Speeds tried at once. Each round keeps the two cells round the best, an eighth of the range."""

TRADE_OFFS = 33
"""Speeds offered to the knapsack for each count, from the best to the cheapest."""

MAX_ROUNDS = 8
MAX_TUNINGS = 30
MAX_ENUMERATED = 2_000_000
"""Allocations times nodes up to which all are tried."""

MAX_PAIRED_NODES = 1_000
"""Past this many nodes, the local search changes no two at once."""

MAX_STATES = 50_000
"""Partial choices kept at a node. Past it they are thinned, and the answer is not proved best."""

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
        terms = checked_terms(nodes, holding_cost, max_servers, budget)
        self.holding_cost, self.most, self.budget = terms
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
            return decomposition.isolated_metrics(network, self.recipe, arrays, around, *point)
        solution = run_masked(decomposition.equipped(network, *point), self.recipe, arrays, {})
        # The search compares unreliable numbers too, so that its answer can be refused for them.
        unreliable = solution.status[None] == Status.UNRELIABLE
        flags = {"usable": solution.ok | unreliable, "unreliable": unreliable}
        return metric_fields(solution, sized=False) | flags


class Plan(NamedTuple):
    """Servers and speeds, and whether they are proved best in the surroundings given."""

    servers: np.ndarray
    speed: np.ndarray
    proved: bool = False


@dataclasses.dataclass(frozen=True)
class Separable:
    """The search when each node's cost depends only on its own servers and speed."""

    problem: Problem
    around: Surroundings

    @property
    def load(self) -> np.ndarray:
        """The Erlangs offered to each node at speed 1."""
        service = np.asarray(self.problem.network.mean_service, float)
        return np.asarray(self.around.flows.rate, float) * service

    @property
    def fewest(self) -> np.ndarray:
        """The fewest servers that exceed the load at the top speed."""
        return np.floor(self.load / self.problem.fastest) + 1

    def best(self) -> Plan:
        """The best plan. A node that cannot meet its limits gets the most that it may have."""
        problem, nodes = self.problem, np.arange(len(self.load))
        servers, speed, cost = self._options()
        if (
            problem.tunes_speed
            and self._spend(servers, speed)[cost.argmin(0), nodes].sum() > problem.allowance
        ):
            cheapest = self.best_speeds(servers, 1.0)
            blend = np.linspace(0, 1, TRADE_OFFS)[:, None, None]
            slower, faster = np.minimum(speed, cheapest), np.maximum(speed, cheapest)
            between = np.clip(speed * (cheapest / speed) ** blend, slower, faster)
            speed, servers = between.reshape(-1, len(nodes)), np.tile(servers, (TRADE_OFFS, 1))
            cost = self.cost(servers, speed)
        hopeless = np.isinf(cost).all(axis=0)
        servers[0, hopeless], speed[0, hopeless] = problem.most[hopeless], problem.fastest[hopeless]
        cost[0, hopeless] = 0.0
        # Speeds are tuned afterwards, so their knapsack need only be close.
        states = 1_000 if problem.tunes_speed else MAX_STATES
        choice, proved = knapsack(cost, self._spend(servers, speed), problem.allowance, states)
        plan = Plan(servers[choice, nodes], speed[choice, nodes], proved)
        return self.tune(plan) if problem.tunes_speed else plan

    def tune(self, plan: Plan) -> Plan:
        """The best speeds for a plan's counts: bisect on the weight of spending until it fits."""
        servers = plan.servers

        def fits(speed: np.ndarray) -> bool:
            return bool(self._spend(servers, speed).sum() <= self.problem.allowance)

        if fits(speed := self.best_speeds(servers, 0.0)):
            return Plan(servers, speed)

        def speeds(log_odds: float) -> np.ndarray:
            return self.best_speeds(servers, 1 / (1 + np.exp(-log_odds)))

        speed = speeds(bisect(lambda log_odds: fits(speeds(log_odds)), -40.0, 40.0, max_steps=32))
        # Where cost is not convex in speed, the bisection can end worse than the plan given.
        before, after = self.cost(servers, np.stack([plan.speed, speed])).sum(axis=1)
        return Plan(servers, plan.speed if fits(plan.speed) and before < after else speed)

    def cost(self, servers: Table, speed: Table, thrift: float = 0.0, bought: Any = None) -> Table:
        """Each node's cost, infinite where it is barred.

        The holding cost counts for `1 - thrift`, which prices a budget. `bought`, if given, is the
        number of servers paid for.
        """
        problem = self.problem
        metrics = problem.evaluate(servers, speed, self.around)
        # Tuned speeds end on the edge of a limit, so stay clear of it by more than their error.
        margin = np.where(speed < problem.fastest, 10 * half_digits(), 0)
        allowed = metrics["usable"] & (problem.excess(metrics, margin) <= 0)
        spend = self._spend(servers if bought is None else bought, speed)
        holding = np.where(allowed, metrics["holding"], 0.0)
        return np.where(allowed, (1 - thrift) * holding + spend, np.inf)

    def best_speeds(self, servers: Table, thrift: float, bought: Any = None) -> Table:
        """The speed of least `cost` for each count: a grid in its logarithm, zoomed in on."""
        problem = self.problem
        high = np.broadcast_to(problem.fastest, servers.shape)
        if not problem.tunes_speed:
            return high.copy()
        low, best = np.clip(self.load / servers, problem.slowest, high), high
        fractions = np.linspace(0, 1, GRID).reshape(-1, *[1] * servers.ndim)
        for _ in range(np.finfo(float_dtype()).nmant // 5):
            grid = np.clip(low * (high / low) ** fractions, low, high)
            grid[-1] = high
            cost = self.cost(servers, grid, thrift, bought)
            # Of equals take the fastest, so that a node with no feasible speed gets the top one.
            index = GRID - 1 - cost[::-1].argmin(axis=0)[None]
            around = (np.clip(index + side, 0, GRID - 1) for side in (-1, 0, 1))
            low, best, high = (np.take_along_axis(grid, at, axis=0)[0] for at in around)
        return best

    def _spend(self, servers: Table, speed: Table) -> Table:
        return servers * self.problem.price(speed)

    def _options(self) -> tuple[Table, Table, Table]:
        """Counts from the fewest up, each at its best speed, until no more can pay at any node."""
        most, fewest = self.problem.most, self.fewest
        size = int(min(FIRST_COUNTS, (most - fewest).max() + 1))
        blocks: list[np.ndarray] = []
        while True:
            done = sum(block.shape[1] for block in blocks)
            instead = "Lower max_servers, or count servers in groups."
            within_limit(
                f"{OWNER}: counts times nodes", (done + size) * len(most), MAX_OPTIONS, instead
            )
            servers = np.minimum(fewest + np.arange(done, done + size)[:, None], most)
            speed = self.best_speeds(servers, 0.0)
            blocks.append(np.stack([servers, speed, self.cost(servers, speed)]))
            table = np.concatenate(blocks, axis=1)
            if (servers[-1] >= most).all() or ((servers[-1] >= most) | self._enough(*table)).all():
                return table[0], table[1], table[2]
            size = int(min(done + size, (most - servers[-1]).max()))

    def _enough(self, servers: Table, speed: Table, cost: Table) -> np.ndarray:
        """Whether no count past the table can matter, even if it left no queue at all."""
        problem, best = self.problem, (cost.argmin(axis=0), np.arange(cost.shape[1]))
        unlimited, next_count = 1e6 * servers[-1], servers[-1] + 1
        ideal = self.best_speeds(unlimited, 0.0, next_count)
        floor = self.cost(unlimited, ideal, 0.0, next_count)
        enough = cost[best] <= floor + 4 * epsilon() * abs(floor)
        if problem.tunes_speed and problem.budget < np.inf:
            # More servers that are slower may cost more in all and still ease the budget.
            least = self._spend(next_count, self.best_speeds(unlimited, 1.0, next_count))
            enough &= least >= np.minimum(self._spend(servers, speed)[best], problem.budget)
        return enough | np.isinf(floor)


class Coupled(LocalSearch):
    """The search when nodes affect each other through the variability of their departures."""

    max_pairs = 2_000

    def __init__(self, start: Separable) -> None:
        self.start, self.problem = start, start.problem
        self.low, self.high, self.speed = start.fewest, start.problem.most, start.problem.fastest

    def best(self) -> Plan:
        """The best plan found, which may break a limit or the budget if all do."""
        plans = [self.start.best()]
        for _ in range(MAX_ROUNDS):
            plans.append(self._around(plans[-1]).best())
            if any((plans[-1].servers == earlier.servers).all() for earlier in plans[:-1]):
                break
        if self.problem.tunes_speed:
            distinct = {plan.servers.tobytes(): plan for plan in plans[1:]}
            return min(map(self._settle_speeds, distinct.values()), key=self._rank)
        kinds = [self.single_moves, self.paired_moves][: 1 + (len(self.low) <= MAX_PAIRED_NODES)]
        servers = self.best_of(np.array([plan.servers for plan in plans]))[0]
        return self._enumerate(Plan(self.descend(servers, *kinds), self.speed))

    def measure(self, rows: np.ndarray, speed: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The rank is the excess over the limits, the overspending and the cost."""
        problem, speed = self.problem, self.speed if speed is None else speed
        metrics, spend = problem.evaluate(rows, speed), (rows * problem.price(speed)).sum(axis=1)
        excess = np.where(metrics["usable"], problem.excess(metrics), np.inf)
        overspent, cost = spend - problem.allowance, metrics["holding"].sum(axis=1) + spend
        ranks = np.c_[np.maximum(excess, 0).sum(axis=1), np.maximum(overspent, 0), cost]
        return ranks, np.c_[excess, overspent]

    def _rank(self, plan: Plan) -> tuple[float, ...]:
        return tuple(self.measure(plan.servers[None], plan.speed)[0][0])

    def _around(self, plan: Plan) -> Separable:
        network, holding_cost = self.problem.network, self.problem.holding_cost
        return Separable(self.problem, decomposition.surroundings(network, holding_cost, *plan[:2]))

    def _settle_speeds(self, plan: Plan) -> Plan:
        """Tune the speeds again in the surroundings that they make, until they stop moving."""
        for _ in range(MAX_TUNINGS):
            before, plan = plan, self._around(plan).tune(plan)
            still = np.allclose(plan.speed, before.speed, rtol=epsilon() ** (1 / 3), atol=0)
            if still and self._rank(plan)[0] == 0:
                break
        return plan

    def _enumerate(self, plan: Plan) -> Plan:
        """The best of all allocations that could beat `plan`; or `plan`, if they are too many."""
        problem, price = self.problem, self.problem.price(self.speed)
        *faults, cost = self._rank(plan)
        # Customers in service cost the same in any allocation, which caps what a better one spends.
        in_service = problem.holding_cost @ (self.start.load / self.speed)
        cap = np.inf if any(faults) else min(problem.allowance, (cost - in_service) * (1 + 1e-6))
        with np.errstate(divide="ignore", invalid="ignore"):
            extra = np.where(price > 0, (cap - price @ self.low) / price, np.inf)
        sizes = np.clip(np.floor(extra), 0, self.high - self.low).astype(np.int64) + 1
        if math.prod(sizes.tolist()) * len(sizes) > MAX_ENUMERATED:
            return plan
        rows = self.low + np.arange(sizes.prod())[:, None] // (np.cumprod(sizes) // sizes) % sizes
        rows = np.concatenate([plan.servers[None], rows[rows @ price <= cap]])
        return Plan(self.best_of(rows)[0], self.speed, True)


def checked_terms(nodes: int, holding_cost: Any, max_servers: Any, budget: Any) -> tuple[Any, ...]:
    """The holding cost and the most servers of each node, and the budget."""
    holding = per_node("holding_cost", holding_cost, nodes, Real())
    most = per_node("max_servers", max_servers, nodes, Real(low=1))
    Requirement("max_servers", "be whole numbers", most == np.floor(most), most).enforce(OWNER)
    most = np.minimum(most, 1 / epsilon())  # Past this, floats cannot tell one count from the next.
    return holding, most, np.inf if budget is None else float(_bounds("budget", budget, ()))


def and_one_fewer(servers: np.ndarray) -> np.ndarray:
    """An allocation, and then for each node the same with one server fewer there."""
    return np.maximum(servers - np.eye(len(servers) + 1, len(servers), -1), 1)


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
    limits: dict[str, np.ndarray] = {}
    nodes = len(network.routing)
    for text, bound in as_dict(f"{OWNER}: at_most", at_most, "metric: bound").items():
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
