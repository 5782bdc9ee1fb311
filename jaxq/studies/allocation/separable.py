"""The best allocation when each node's cost depends on its own servers and speed alone."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxq.core.arrays import float_dtype
from jaxq.core.checks import within_limit
from jaxq.numerics.tolerances import epsilon, half_digits
from jaxq.queues.open_network.isolation import Surroundings
from jaxq.studies.allocation.knapsack import choose
from jaxq.studies.allocation.problem import OWNER, Problem
from jaxq.studies.search import bisect

Table = Float[np.ndarray, "*options nodes"]

FIRST_COUNTS = 16
MAX_OPTIONS = 2_000_000
"""The most pairs of a node and a count that are tabulated."""

GRID = 17
"""Speeds tried at once. Each round keeps the two cells round the best, an eighth of the range."""

TRADE_OFFS = 33
"""Speeds offered to the knapsack for each count, from the best to the cheapest."""


class Plan(NamedTuple):
    """Servers and speeds, and whether they are proved best in the surroundings given."""

    servers: np.ndarray
    speed: np.ndarray
    proved: bool = False


@dataclasses.dataclass(frozen=True)
class Separable:
    """A problem in frozen surroundings."""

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
        states = {"max_states": 1_000} if problem.tunes_speed else {}
        choice, proved = choose(cost, self._spend(servers, speed), problem.allowance, **states)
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
        # Where cost is not convex in speed the bisection can stop short of the plan that it got.
        before, after = self.cost(servers, np.stack([plan.speed, speed])).sum(axis=1)
        return Plan(servers, plan.speed if fits(plan.speed) and before < after else speed)

    def cost(self, servers: Table, speed: Table, thrift: float = 0.0, bought: Any = None) -> Table:
        """Each node's cost, infinite where it is barred. `thrift` discounts the holding cost.

        `bought`, if given, is the number of servers paid for.
        """
        problem = self.problem
        metrics = problem.evaluate(servers, speed, self.around)
        # Tuned speeds end on the edge of a limit, so stay clear of it by more than they wander.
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
