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
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxq.core.arrays import float_dtype
from jaxq.core.checks import within_limit
from jaxq.numerics.tolerances import epsilon, half_digits
from jaxq.queues.open_network.isolation import Surroundings, surroundings
from jaxq.studies.allocation.problem import OWNER, Problem
from jaxq.studies.search import LocalSearch, bisect

Table = Float[np.ndarray, "*options nodes"]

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

Choice = Int[np.ndarray, " nodes"]

MAX_STATES = 50_000
"""Partial choices kept at a node. Past it they are thinned, and the answer is not proved best."""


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
            between = np.clip(
                speed * (cheapest / speed) ** blend,
                np.minimum(speed, cheapest),
                np.maximum(speed, cheapest),
            )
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
            low, best, high = (
                np.take_along_axis(grid, np.clip(index + side, 0, GRID - 1), axis=0)[0]
                for side in (-1, 0, 1)
            )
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
        return Separable(self.problem, surroundings(network, holding_cost, *plan[:2]))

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


def knapsack(cost: Table, spend: Table, budget: float, max_states: int) -> tuple[Choice, bool]:
    """One option for each node, at least cost within a budget, and whether it is proved best.

    This is the multiple-choice knapsack problem. Dynamic programming over the nodes keeps every
    partial choice that no other beats in both spending and cost, so prices may be any real numbers
    and costs need not be convex. The Lagrangian bound discards nearly all partial choices.

    An infinite cost bars an option. If nothing fits the budget, the choice spends least.
    """
    nodes = np.arange(cost.shape[1])
    spend = np.where(np.isfinite(cost), spend, np.inf)
    free, thrifty = np.lexsort((spend, cost), axis=0)[0], np.lexsort((cost, spend), axis=0)[0]
    if spend[free, nodes].sum() <= budget:
        return free, True
    if spend[thrifty, nodes].sum() > budget:
        return thrifty, True
    multiplier, start = _relax(cost, spend, budget, thrifty)
    start = _fill(cost, spend, budget, start)
    found, proved = _search(cost, spend, budget, multiplier, cost[start, nodes].sum(), max_states)
    if found is None or cost[found, nodes].sum() > cost[start, nodes].sum():
        return start, proved
    return found, proved


def _relax(cost: Table, spend: Table, budget: float, thrifty: Choice) -> tuple[float, Choice]:
    """The Lagrangian relaxation: the least multiplier whose choices fit the budget, and those."""

    def choices(log_price: float) -> Choice:
        return (cost + np.exp(log_price) * spend).argmin(axis=0)

    def fits(log_price: float) -> bool:
        return spend[choices(log_price), np.arange(cost.shape[1])].sum() <= budget

    found = bisect(fits, -200.0, 200.0, max_steps=50)
    return float(np.exp(found)), choices(found) if fits(found) else thrifty


def _fill(cost: Table, spend: Table, budget: float, choice: Choice) -> Choice:
    """Spend what is left on the best single changes that fit."""
    nodes, choice = np.arange(cost.shape[1]), choice.copy()
    for _ in nodes:
        spent = spend[choice, nodes]
        gain = np.where(spend - spent <= budget - spent.sum(), cost[choice, nodes] - cost, 0)
        option, node = np.unravel_index(gain.argmax(), gain.shape)
        if gain[option, node] <= 0:
            break
        choice[node] = option
    return choice


def _search(
    cost: Table, spend: Table, budget: float, multiplier: float, to_beat: float, max_states: int
) -> tuple[Choice | None, bool]:
    """The dynamic programme. A state is a partial choice's spending, cost and reduced cost."""
    priced = cost + multiplier * spend
    reduced = priced - priced.min(axis=0)
    # A whole choice costs at least the Lagrangian bound plus its reduced costs.
    bound = priced.min(axis=0).sum() - multiplier * budget
    slack = to_beat - bound + 1e-12 * (abs(to_beat) + multiplier * budget)
    allowed = reduced <= slack
    cheapest = np.where(allowed, spend, np.inf).min(axis=0)
    still_to_spend = cheapest[::-1].cumsum()[::-1] - cheapest
    states, history, proved = np.zeros((3, 1)), [], True
    for node, options in enumerate(map(np.flatnonzero, allowed.T)):
        steps = np.stack([table[options, node] for table in (spend, cost, reduced)])
        states = (states[:, :, None] + steps[:, None, :]).reshape(3, -1)
        alive = (states[0] + still_to_spend[node] <= budget) & (states[2] <= slack)
        kept = _frontier(states[0], states[1], np.flatnonzero(alive))
        if not len(kept):
            return None, proved
        if len(kept) > max_states:
            kept, proved = _thin(kept, states[2], max_states), False
        states = states[:, kept]
        history.append(((kept // len(options)).astype(np.int32), options[kept % len(options)]))
    state, choice = states[1].argmin(), []
    for parents, options in reversed(history):
        choice.append(options[state])
        state = parents[state]
    return np.array(choice[::-1]), proved


def _frontier(spend: np.ndarray, cost: np.ndarray, alive: np.ndarray) -> np.ndarray:
    """The Pareto frontier of the `alive` states, in order of spending."""
    order = alive[np.lexsort((cost[alive], spend[alive]))]
    best_before = np.minimum.accumulate(np.append(np.inf, cost[order]))[:-1]
    return order[cost[order] < best_before]


def _thin(kept: np.ndarray, reduced: np.ndarray, most: int) -> np.ndarray:
    """Cut `kept` into `most` runs, and keep the state of least reduced cost in each."""
    run = -(-len(kept) // most)
    runs = np.append(kept, np.full(-len(kept) % run, kept[-1])).reshape(-1, run)
    return runs[np.arange(len(runs)), reduced[runs].argmin(axis=1)]
