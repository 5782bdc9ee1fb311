"""The cheapest whole units at each place, under bounds that tie the places together.

Each place starts from the fewest units that meet the bounds while all others have their most. Units
are added where they remove the most excess for their price, and a local search then trades them
between places. If few allocations could still be cheaper, all of them are tried.

Source: Fox (1966), for marginal allocation.
"""

import abc
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxq.core.arrays import float_dtype
from jaxq.core.model import Recipe, plan
from jaxq.core.padding import run_masked
from jaxq.core.paths import replace
from jaxq.core.status import Status, has_numbers
from jaxq.core.text import number
from jaxq.models.closed_network import ClosedNetwork
from jaxq.queues.closed_network.exact import ONE_SCALE
from jaxq.studies.allocation.problem import OWNER, and_one_fewer
from jaxq.studies.bounds import Bound, InfeasibleError, refuse_underflow, tie_slack
from jaxq.studies.evaluator import Evaluator
from jaxq.studies.family import explain, unreliable
from jaxq.studies.search import LocalSearch, bisect

MAX_EXCHANGING = 40
"""Past this many places, units are only added or taken away, not moved."""

MAX_ENUMERATED_OPEN, MAX_ENUMERATED_CLOSED = 100_000, 4_000
"""The most allocations that are tried one by one."""
CHUNK = 16


def total_excess(bounds: Sequence[Bound], values: Sequence[np.ndarray], count: int) -> np.ndarray:
    """For each of `count` allocations, the sum of the relative gaps by which it breaks bounds."""
    excess = np.zeros(count)
    for bound, value in zip(bounds, values, strict=True):
        limit = np.asarray(bound.limit, float)
        refuse_underflow(bound.metric.name, limit, bound.sign, value)
        with np.errstate(invalid="ignore", divide="ignore"):
            gap = bound.sign * (value - limit) / np.maximum(abs(value), abs(limit))
        excess += np.where(gap > tie_slack(), gap, 0.0).reshape(count, -1).sum(axis=1)
    return excess


class MarginalSearch(LocalSearch):
    """The steps of the search. An allocation is a row, from 1 to `high` at each place."""

    price: np.ndarray
    low = 1
    max_enumerated: int
    budget: float = math.inf
    steps: tuple[int, ...] = (1,)

    @abc.abstractmethod
    def ranks(self, rows: np.ndarray) -> np.ndarray:
        """Each allocation's excess over the bounds, overspending and cost."""

    def measure(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (ranks := self.ranks(rows)), ranks[:, :2]

    def fewest(self) -> np.ndarray:
        """The fewest units that each place needs while all the others have their most."""
        allowed, own = self.ranks(self.high[None])[0, 0], np.eye(len(self.high), dtype=bool)

        def suffice(units: np.ndarray) -> np.ndarray:
            excess = self.ranks(np.where(own, units, self.high))[:, 0]
            return (excess <= allowed) & (excess < np.inf)

        return bisect(suffice, 0 * self.high, self.high, lambda a, b: np.ceil((a + b) / 2))

    def allocate(self, units: np.ndarray) -> np.ndarray:
        """Add units, each where it removes most excess for its price, and then search locally."""
        while (free := units < self.high).any():
            steps = np.eye(len(units))[free]
            now, *after = self.ranks(np.concatenate([units[None], units + steps]))[:, 0]
            if now == 0:
                break
            with np.errstate(invalid="ignore", divide="ignore"):
                gain = np.nan_to_num((now - np.array(after)) / self.price[free], nan=-np.inf)
            units = units + (steps[gain.argmax()] if gain.max() > 0 else free)
        return self.descend(units, self._exchanges)

    def _exchanges(self, units: np.ndarray) -> np.ndarray:
        """The moves of the local search: a step at one place, or units traded between two."""
        unit = np.eye(len(units))
        moves = [step * sign * unit for step in self.steps for sign in (1, -1)]
        if len(units) <= MAX_EXCHANGING:
            trades = (1, 1), (1, 2), (2, 1), (1, -1)
            moves += [(up * unit[:, None] - down * unit)[unit == 0] for up, down in trades]
        return np.concatenate(moves)

    def _rivals(self, units: np.ndarray, fewest: np.ndarray) -> np.ndarray | None:
        """Every allocation from `fewest` up that could beat `units`, unless they are many."""
        *faults, cost = self.ranks(units[None])[0]
        cap = self.budget if any(faults) else min(self.budget, cost * (1 + tie_slack()))
        rows = fewest[None]
        for place, price in enumerate(self.price):
            spare = (cap - rows @ self.price) / price if price else np.full(len(rows), math.inf)
            counts = np.clip(np.floor(spare) + 1, 0, self.high[place] - fewest[place] + 1)
            if counts.sum() > self.max_enumerated:
                return None
            extra = np.concatenate([np.zeros(0), *map(np.arange, counts)])
            rows = np.repeat(rows, counts.astype(int), axis=0)
            rows[:, place] += extra
        return rows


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


class EndToEnd(MarginalSearch):
    """The servers of each station, under bounds on the whole network. Infinite servers stay."""

    def __init__(
        self,
        network: Any,
        holding: np.ndarray,
        price: np.ndarray,
        most: np.ndarray,
        budget: float,
        bounds: list[Bound],
        method: str | None,
        options: Mapping[str, Any],
    ) -> None:
        self.network, self.bounds, self.budget = network, bounds, budget * (1 + tie_slack())
        self.closed, self.delay = isinstance(network, ClosedNetwork), np.isinf(network.servers)
        self.holding, self.price = holding, np.where(self.delay, 0.0, price)
        self.high, self.solve_with = np.where(self.delay, 1, most), (method, options)
        self.recipe, arrays = plan(network, method, options)
        if self.closed and self.recipe.method == "exact" and most.max() <= ONE_SCALE:
            narrow = {"max_servers": int(most.max()), **options}
            self.recipe, arrays = plan(network, method, narrow)
        self.max_enumerated = MAX_ENUMERATED_CLOSED if self.closed else MAX_ENUMERATED_OPEN
        measure = _Measure(self.recipe, tuple(bounds))
        example = self.high.astype(float_dtype())
        self.evaluate = Evaluator(measure, (network, arrays), example, CHUNK, chunk_size=CHUNK)

    def cheapest(self) -> tuple[np.ndarray, bool, Any, Any]:
        """The servers, whether they are proved optimal, their model and its solution."""
        fewest = self.fewest()
        servers = self.allocate(fewest)
        rivals = self._rivals(servers, fewest if self._is_monotone() else np.ones_like(fewest))
        proved = rivals is not None
        if rivals is None:
            rivals = self._rivals(servers, fewest)
        if rivals is not None:
            servers = self.best_of(np.concatenate([servers[None], rivals]))[0]
        return self._verified(servers, proved)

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

    def _verified(self, servers: np.ndarray, proved: bool) -> tuple[np.ndarray, bool, Any, Any]:
        def solved(counts: np.ndarray) -> tuple[Any, Any]:
            model = replace(self.network, {"servers": np.where(self.delay, np.inf, counts)})
            return model, model.solve(self.solve_with[0], **self.solve_with[1])

        rows = and_one_fewer(servers)
        ranks, status = self.ranks(rows), self._solve(rows)[2]
        doubtful = (status == Status.UNRELIABLE) & ~self.recipe.accepts(status)
        doubtful &= ranks[:, 2] <= ranks[0, 2]
        if doubtful.any():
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
        return servers, proved, model, solution
