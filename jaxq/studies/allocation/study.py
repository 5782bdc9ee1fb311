"""`allocate_servers`: the choice of search, the search under end-to-end bounds, and the result."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxq.core.arrays import float_dtype, is_traced
from jaxq.core.fields import Numbers, Real
from jaxq.core.metrics import Metric
from jaxq.core.model import Recipe, plan
from jaxq.core.padding import run_masked
from jaxq.core.paths import replace
from jaxq.core.solution import metric_fields
from jaxq.core.status import Status, has_numbers
from jaxq.core.text import number, table
from jaxq.models.closed_network import ClosedNetwork
from jaxq.models.network import Network, NetworkSolution, name_nodes
from jaxq.numerics.tolerances import rounding_tolerance
from jaxq.queues.closed_network.exact import ONE_SCALE
from jaxq.queues.open_network.decomposition import is_coupled, poisson_surroundings
from jaxq.runtime.devices import on_chosen_devices
from jaxq.studies.allocation.problem import (
    OWNER,
    Coupled,
    Plan,
    Problem,
    Separable,
    and_one_fewer,
    checked_terms,
    per_node,
)
from jaxq.studies.bounds import (
    Bound,
    InfeasibleError,
    parse_bounds,
    refuse_underflow,
    tie_slack,
    total_excess,
)
from jaxq.studies.evaluator import Evaluator
from jaxq.studies.family import Family, check_options, explain, unreliable
from jaxq.studies.search import MarginalSearch
from jaxq.studies.verification.check import Check, noted, why_skipped, with_verdict

MAX_ENUMERATED_OPEN, MAX_ENUMERATED_CLOSED = 100_000, 4_000
"""The most allocations that are tried one by one."""
CHUNK = 16


@dataclasses.dataclass(frozen=True, repr=False)
class Allocation:
    """What `allocate_servers` returns. It prints as a table.

    Attributes:
        servers: The servers of each node: whole numbers, or floats if some are infinite.
        speed: What each node's `mean_service` was divided by: 1 unless speeds were tuned.
        cost: The holding cost and `spent` together.
        spent: The total cost of the servers, which `budget` caps.
        node_cost: Each node's part of `cost`.
        optimal: Whether no allocation can cost less. If not, it is the best that a search found.
        model: The network with these servers and speeds.
        solution: Its solution.
        verified: The method that checked an approximation's answer, or `None`. The costs and the
            solution are then that method's.
        note: That in words.

    Examples:
        >>> import jaxq
        >>> line = jaxq.Network([4, 0], routing=[[0, 1], [0, 0]], mean_service=[0.6, 0.2])
        >>> jaxq.allocate_servers(line, 5, server_cost=[2, 3], max_servers=10).spent
        14.0
    """

    servers: Int[np.ndarray, " nodes"]
    speed: Float[np.ndarray, " nodes"]
    cost: float
    spent: float
    node_cost: Float[np.ndarray, " nodes"]
    optimal: bool
    model: Any
    solution: Any
    verified: str | None = None
    note: str = ""

    @property
    def total(self) -> int:
        """The number of servers, without those of pure delays."""
        return int(self.servers[self.servers < np.inf].sum())

    def columns(self) -> dict[str, np.ndarray]:
        """The printed table, by column."""
        nodes, solution = self.model.stations or range(len(self.servers)), self.solution
        columns = {"node": np.array(nodes), "servers": self.servers}
        if (self.speed != 1).any():
            columns["speed"] = self.speed
        for name in ("utilization", "mean_number", "average_number", "mean_wait"):
            if (value := getattr(solution, name, None)) is not None:
                columns[name] = np.asarray(value)
        if isinstance(self.model, ClosedNetwork):
            columns["mean_number"] = np.asarray(held(solution))
        return columns | {"cost": self.node_cost}

    def __str__(self) -> str:
        columns = self.columns()
        return (
            f"Allocation: {self.total} servers, cost {number(self.cost)}, of which "
            f"{number(self.spent)} on servers ({'optimal' if self.optimal else 'best found'})\n"
            f"{table(list(columns), zip(*columns.values(), strict=True))}\n{self.note}"
        ).removesuffix("\n")

    def __repr__(self) -> str:
        return f"Allocation(servers={number(self.servers)}, cost={number(self.cost)})"


@on_chosen_devices
def allocate_servers(
    network: Network | ClosedNetwork,
    holding_cost: Numbers,
    server_cost: Numbers | Callable[[np.ndarray], Numbers],
    max_servers: Numbers,
    budget: float | None = None,
    *,
    at_most: Mapping[Any, Any] | None = None,
    speed: tuple[Numbers, Numbers] | None = None,
    method: str | None = None,
    options: Mapping[str, Any] | None = None,
    at_least: Mapping[Any, Any] | None = None,
    verify: bool = True,
) -> Allocation:
    """The servers at each node that minimise the sum of `holding_cost * N + server_cost * servers`.

    N is `mean_number`, or with `method="recursion"` `average_number`. The network's own `servers`
    are ignored. Every cost, limit and bound is one number, or one for each node.

    Args:
        network: An open or a closed network. A closed one's infinite servers stay, at no cost.
        holding_cost: The cost of one customer at a node, for a unit of time.
        server_cost: The cost of one server, for a unit of time.
        max_servers: The most that a node may have. It has at least one, and enough to be stable.
        budget: A cap on the sum of `server_cost * servers`.
        at_most: Limits on per-node metrics, as `{"mean_wait": 0.1, "utilization[3]": 0.7}`, or
            end to end: `mean_sojourn`, or a closed network's `mean_response`.
        speed: `(slowest, fastest)`, to tune too a factor that divides each `mean_service`.
            `server_cost` is then a function from speeds to the prices of one server, entry by
            entry, on NumPy arrays whose last axis is the nodes.
        method: The method of `solve`.
        options: The options of `solve`.
        at_least: Lower limits, such as on a closed network's `throughput`.
        verify: If the default method is an approximation, check its answer exactly or by
            simulation, and move it until it holds. A named `method` skips this.

    Returns:
        The servers, their cost, and the network that they make.

    Raises:
        InfeasibleError: No allocation is stable, within the limits and within the budget.
        SolveError: The answer rests on an `UNRELIABLE` solution that could not be verified.
        ValueError: An argument is not valid.

    Examples:
        >>> import jaxq
        >>> line = jaxq.Network([4, 0], routing=[[0, 1], [0, 0]], mean_service=[0.6, 0.2])
        >>> jaxq.allocate_servers(line, holding_cost=5, server_cost=[2, 3], max_servers=10)
        Allocation(servers=[4, 2], cost=32.9147)
    """
    if is_traced((network, holding_cost, server_cost, max_servers, budget, options)):
        raise ValueError(f"{OWNER} searches over whole numbers, so it cannot be traced by JAX")
    skipped = why_skipped(verify, method)
    whole = at_least or (isinstance(at_most, Mapping) and "mean_sojourn" in at_most)
    if isinstance(network, ClosedNetwork) or (isinstance(network, Network) and whole):
        if speed is not None or callable(server_cost):
            raise ValueError(
                f"{OWNER}: speed needs an open network with per-node limits. Use optimize"
            )
        if getattr(network, "speedup", None) is not None:
            raise ValueError(f"{OWNER}: this network has speedup in place of servers")
        if isinstance(network, ClosedNetwork) and isinstance(at_most, Mapping):
            at_most = {"mean_response" if k == "mean_sojourn" else k: v for k, v in at_most.items()}
        costs, bounds = (holding_cost, server_cost), parse_bounds(at_most, at_least)
        ends = EndToEnd(network, *costs, max_servers, bounds, method, options, budget)
        return with_verdict(ends.cheapest, ends.checked, method, skipped)
    problem = Problem(
        network, holding_cost, server_cost, max_servers, budget, at_most, speed, method, options
    )
    start = Separable(problem, poisson_surroundings(network))
    if (short := np.flatnonzero(start.fewest > problem.most)).size:
        node = short[0]
        raise InfeasibleError(
            f"{OWNER}: max_servers is too few for a stable queue at {name_nodes(short)}: node "
            f"{node} is offered {number(start.load[node] / problem.fastest[node])} Erlangs, so it "
            f"needs at least {start.fewest[node]:.0f} servers; got {problem.most[node]:.0f}"
        )
    search = Coupled(start) if is_coupled(network, problem.recipe.method) else start
    options, best = dict(options or {}), search.best()

    def decide(bounds: list[Bound]) -> np.ndarray:
        problem.limits = {bound.metric.name: np.asarray(bound.limit, float) for bound in bounds}
        return np.concatenate(search.best()[:2])

    def check(result: Allocation) -> Allocation:
        bounds = [Bound(Metric(name), limit, 1, False) for name, limit in problem.limits.items()]
        ranges = np.r_[start.fewest, problem.slowest], np.r_[problem.most, problem.fastest]
        costs = problem.holding_cost, problem.price, problem.allowance
        return _checked(result, Family(network, None, options), bounds, decide, ranges, *costs)

    finish = functools.partial(_allocation, problem, best, method, options)
    return with_verdict(finish, check, method, skipped)


def _checked(
    result: Allocation,
    family: Family,
    bounds: list[Bound],
    decide: Callable[[list[Bound]], np.ndarray],
    ranges: tuple[np.ndarray, np.ndarray],
    holding: np.ndarray,
    price: Callable[[np.ndarray], np.ndarray],
    budget: float,
) -> Allocation:
    """The allocation after its check. A design is the servers and then the speeds."""
    network, delay = cast(Network, family.source), np.isinf(result.servers)

    def values(design: np.ndarray) -> dict[str, np.ndarray]:
        servers, speed = np.split(design, 2)
        found = {"servers": np.where(delay, np.inf, servers)}
        tuned = (ranges[0] != 1)[len(delay) :].any() or (speed != 1).any()
        return found | ({"mean_service": np.asarray(network.mean_service) / speed} if tuned else {})

    def costs(design: np.ndarray, solution: Any) -> tuple[np.ndarray, np.ndarray]:
        servers, speed = np.split(design, 2)
        return servers * price(speed), holding * np.where(holding > 0, held(solution), 0.0)

    def cost(design: np.ndarray, _: Any, solution: Any) -> float:
        spend, waiting = costs(design, solution)
        return spend.sum() + waiting.sum() if spend.sum() <= budget else np.inf

    counts = np.repeat([True, False], len(delay))
    check = Check(family, values, cost, *ranges, counts, held=~counts)
    first = np.r_[np.where(delay, 1, result.servers), result.speed]
    if not (verdict := check.settle(first, bounds, decide)).measured:
        return noted(result, verdict.note)
    found, solution = values(verdict.design), verdict.solution()
    if not verdict.holds:
        raise InfeasibleError(
            f"{OWNER}: no allocation was found within max_servers and the budget that truly meets "
            f"the bounds. At {number(found['servers'])}, {check.reading(verdict.design)}"
        )
    spend, waiting = costs(verdict.design, solution)
    return Allocation(
        servers=found["servers"].astype(result.servers.dtype),
        speed=verdict.design[~counts],
        cost=float(spend.sum() + waiting.sum()),
        spent=float(spend.sum()),
        node_cost=spend + waiting,
        optimal=bool(result.optimal and (verdict.design == first).all()),
        model=family.build(found),
        solution=solution,
        verified=verdict.method,
        note=verdict.note,
    )


def _allocation(
    problem: Problem, best: Plan, method: str | None, options: Mapping[str, Any], lenient: bool
) -> Allocation:
    """The plan's allocation, if it is feasible. `lenient` allows `UNRELIABLE` numbers."""

    def solved(servers: np.ndarray) -> tuple[Network, NetworkSolution]:
        service = np.asarray(problem.network.mean_service) / best.speed
        model = replace(problem.network, {"servers": servers, "mean_service": service})
        return model, model.solve(method, **options)

    model, solution = solved(best.servers)
    servers = _unreliable_rival(problem, best, int(solution.status))
    if servers is not None and not lenient:
        raise unreliable(f"servers = {number(servers)}", solved(servers)[1])
    if solution.status not in (Status.OK, Status.UNRELIABLE):
        raise InfeasibleError(f"{OWNER}: max_servers is too few. {explain(solution)}")
    metrics = {k: np.asarray(v, float) for k, v in metric_fields(solution, sized=False).items()}
    _check_limits(problem, best, metrics)
    spend = best.servers * problem.price(best.speed)
    if spend.sum() > problem.allowance:
        raise InfeasibleError(
            f"{OWNER}: the budget of {problem.budget:.12g} is too small: keeping every node stable"
            f"{' and within at_most' * bool(problem.limits)} takes {spend.sum():.12g}"
        )
    node_cost = problem.holding_cost * metrics[problem.held] + spend
    counts, cost, spent = best.servers.astype(int), float(node_cost.sum()), float(spend.sum())
    return Allocation(counts, best.speed, cost, spent, node_cost, best.proved, model, solution)


def _unreliable_rival(problem: Problem, best: Plan, status: int) -> np.ndarray | None:
    """The plan's servers, or a cheaper choice with one fewer, if its solution is `UNRELIABLE`."""
    wary = not problem.recipe.accepts(Status.UNRELIABLE)
    if wary and status == Status.UNRELIABLE:
        return best.servers
    wary &= is_coupled(problem.network, problem.recipe.method)
    if not problem.limits or not (wary or any(0 in bound for bound in problem.limits.values())):
        return None
    rivals = and_one_fewer(best.servers)
    found = problem.evaluate(rivals, best.speed)
    for name, bound in problem.limits.items():
        refuse_underflow(name, bound, 1, found[name])
    cost = found["holding"].sum(axis=1) + rivals @ problem.price(best.speed)
    return next(iter(rivals[wary & found["unreliable"][:, 0] & (cost < cost[0])]), None)


def _check_limits(problem: Problem, best: Plan, metrics: Mapping[str, np.ndarray]) -> None:
    # The search and the final solve are compiled apart, so their last digits may differ.
    slack = 1 + rounding_tolerance()
    for name, bound in problem.limits.items():
        if (broken := np.flatnonzero(metrics[name] > bound * slack)).size:
            node = broken[0]
            raise InfeasibleError(
                f"{OWNER}: at_most cannot be met within max_servers at {name_nodes(broken)}: with "
                f"{best.servers[node]:.0f} servers, {name}[{node}] is "
                f"{number(metrics[name][node])}, above {number(bound[node])}"
            )


@dataclasses.dataclass(frozen=True)
class _Measure:
    """From an allocation: the customers at each station, the bounded metrics, and the status."""

    recipe: Recipe
    bounds: tuple[Bound, ...]

    def __call__(self, shared: Any, servers: Array) -> Any:
        network, arrays = shared
        model = replace(network, {"servers": servers})
        solution = run_masked(model, self.recipe, arrays, {})
        return held(solution), [b.read(model, solution) for b in self.bounds], solution.status


def held(solution: Any) -> Array:
    """The customers of all classes at each station."""
    numbers = (getattr(solution, name, None) for name in ("mean_number", "open_number"))
    if getattr(solution, "average_number", None) is not None:
        return solution.average_number
    return jnp.hstack([x.reshape(len(x), -1) for x in numbers if x is not None]).sum(axis=1)


@dataclasses.dataclass(eq=False)
class EndToEnd(MarginalSearch):
    """The servers of each station, under bounds on the whole network. Infinite servers stay."""

    network: Any
    holding: Any
    price: Any
    most: Any
    bounds: list[Bound]
    method: str | None
    options: Any
    budget: Any

    def __post_init__(self) -> None:
        network, nodes, method = self.network, len(self.network.servers), self.method
        self.closed, self.delay = isinstance(network, ClosedNetwork), np.isinf(network.servers)
        self.holding, most, budget = checked_terms(nodes, self.holding, self.most, self.budget)
        self.price = np.where(self.delay, 0.0, per_node("server_cost", self.price, nodes, Real()))
        self.high, self.budget = np.where(self.delay, 1, most), budget * (1 + tie_slack())
        self.options = options = check_options(self.options)
        self.recipe, arrays = plan(network, method, options)
        if self.closed and self.recipe.method == "exact" and most.max() <= ONE_SCALE:
            narrow = {"max_servers": int(most.max()), **options}
            self.recipe, arrays = plan(network, method, narrow)
        self.max_enumerated = MAX_ENUMERATED_CLOSED if self.closed else MAX_ENUMERATED_OPEN
        measure = _Measure(self.recipe, tuple(self.bounds))
        example = self.high.astype(float_dtype())
        self.evaluate = Evaluator(measure, (network, arrays), example, CHUNK, chunk_size=CHUNK)

    def cheapest(self, lenient: bool) -> Allocation:
        return self._allocation(*self._best(), lenient=lenient)

    def checked(self, result: Allocation) -> Allocation:
        """The allocation after its check. This leaves the search with other bounds."""
        ones, family = np.ones(len(self.high)), Family(self.network, None, self.options)

        def decide(bounds: list[Bound]) -> np.ndarray:
            self.bounds = bounds
            return np.r_[self._best()[0], ones]

        ranges = np.r_[ones, ones], np.r_[self.high, ones]
        costs = self.holding, lambda _: self.price, self.budget
        return _checked(result, family, self.bounds, decide, ranges, *costs)

    def _best(self) -> tuple[np.ndarray, bool]:
        """The servers, and whether they are proved best."""
        fewest = self.fewest()
        servers = self.allocate(fewest)
        rivals = self._rivals(servers, fewest if self._is_monotone() else np.ones_like(fewest))
        proved = rivals is not None
        if rivals is None:
            rivals = self._rivals(servers, fewest)
        if rivals is not None:
            servers = self.best_of(np.concatenate([servers[None], rivals]))[0]
        return servers, proved

    def _is_monotone(self) -> bool:
        """Whether more servers can only help: not if classes compete or streams interact."""
        network, overall = self.network, ("mean_response", "mean_sojourn", "throughput")
        if not self.closed:
            return not np.any(np.array([network.service_scv, network.arrival_scv]) != 1)
        one_class = np.size(network.population) == 1 and network.open_rate is None
        return one_class and all(bound.metric.name.startswith(overall) for bound in self.bounds)

    def _solve(self, rows: np.ndarray) -> Any:
        return self.evaluate(np.where(self.delay, np.inf, rows).astype(float_dtype()))

    def ranks(self, rows: np.ndarray) -> np.ndarray:
        numbers, values, status = self._solve(rows)
        usable, spend = has_numbers(status) & (status != Status.UNSTABLE), rows @ self.price
        excess = np.where(usable, total_excess(self.bounds, values, len(rows)), np.inf)
        cost = np.where(usable[:, None], numbers, 0.0) @ self.holding + spend
        return np.c_[excess, np.maximum(spend - self.budget, 0), cost]

    def _allocation(self, servers: np.ndarray, proved: bool, *, lenient: bool) -> Allocation:
        def solved(counts: np.ndarray) -> tuple[Any, Any]:
            model = replace(self.network, {"servers": np.where(self.delay, np.inf, counts)})
            return model, model.solve(self.method, **self.options)

        rows = and_one_fewer(servers)
        ranks, status = self.ranks(rows), self._solve(rows)[2]
        doubtful = (status == Status.UNRELIABLE) & ~self.recipe.accepts(status)
        doubtful &= ranks[:, 2] <= ranks[0, 2]
        if doubtful.any() and not lenient:
            raise unreliable(f"servers = {number(rows[doubtful][0])}", solved(rows[doubtful][0])[1])
        model, solution = solved(servers)
        if ranks[0, 0] == np.inf:
            raise InfeasibleError(f"{OWNER}: max_servers is too few. {explain(solution)}")
        if ranks[0, 0] > 0:
            found = ", ".join(
                f"{b.metric.name} = {number(b.read(model, solution))}" for b in self.bounds
            )
            raise InfeasibleError(
                f"{OWNER}: the bounds cannot be met within max_servers. The nearest found is "
                f"{found}, with servers = {number(model.servers)}"
            )
        if ranks[0, 1] > 0:
            raise InfeasibleError(
                f"{OWNER}: the budget of {self.budget:.9g} is too small: meeting the bounds takes "
                f"{servers @ self.price:.9g}"
            )
        spend, speed = servers * self.price, np.ones(len(servers))
        node_cost = self.holding * np.asarray(held(solution)) + spend
        counts = np.where(self.delay, np.inf, servers) if self.delay.any() else servers.astype(int)
        cost, spent = float(node_cost.sum()), float(spend.sum())
        return Allocation(counts, speed, cost, spent, node_cost, proved, model, solution)
