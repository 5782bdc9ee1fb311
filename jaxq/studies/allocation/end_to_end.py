"""The cheapest servers when a bound ties the stations together."""

import dataclasses
from collections.abc import Mapping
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
from jaxq.studies.allocation.marginal import MarginalSearch, total_excess
from jaxq.studies.allocation.problem import OWNER
from jaxq.studies.bounds import Bound, InfeasibleError, tie_slack
from jaxq.studies.evaluator import Evaluator
from jaxq.studies.family import explain, unreliable

MAX_ENUMERATED_OPEN, MAX_ENUMERATED_CLOSED = 100_000, 4_000
"""The most allocations that are tried one by one."""
CHUNK = 16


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


class Search(MarginalSearch):
    """One problem. Each array has an entry for each station. Infinite servers stay so."""

    def __init__(
        self,
        network: Any,
        costs: tuple[np.ndarray, np.ndarray],
        most: np.ndarray,
        budget: float,
        bounds: list[Bound],
        method: str | None,
        options: Mapping[str, Any],
    ) -> None:
        self.network, self.bounds, self.budget = network, bounds, budget * (1 + tie_slack())
        self.closed, self.delay = isinstance(network, ClosedNetwork), np.isinf(network.servers)
        self.holding, self.price = costs[0], np.where(self.delay, 0.0, costs[1])
        self.most, self.solve_with = np.where(self.delay, 1, most), (method, options)
        self.recipe, arrays = plan(network, method, options)
        if self.closed and self.recipe.method == "exact" and most.max() <= ONE_SCALE:
            narrow = {"max_servers": int(most.max()), **options}
            self.recipe, arrays = plan(network, method, narrow)
        self.max_enumerated = MAX_ENUMERATED_CLOSED if self.closed else MAX_ENUMERATED_OPEN
        measure = _Measure(self.recipe, tuple(bounds))
        example = self.most.astype(float_dtype())
        self.evaluate = Evaluator(measure, (network, arrays), example, CHUNK, chunk_size=CHUNK)

    def cheapest(self) -> tuple[np.ndarray, bool, Any, Any]:
        """The servers, whether they are proved optimal, their model and its solution."""
        fewest = self._fewest()
        servers = self._exchanged(self._added_to(fewest))
        # More servers elsewhere can only help, unless classes compete or streams interact.
        alike = (
            np.size(self.network.population) == 1 and self.network.open_rate is None
            if self.closed
            else (not np.any(np.array([self.network.service_scv, self.network.arrival_scv]) != 1))
        )
        whole = all(
            b.metric.name.startswith(("mean_response", "mean_sojourn", "throughput"))
            for b in self.bounds
        )
        monotone = alike and (whole or not self.closed)
        rivals = self._rivals(servers, fewest if monotone else np.ones_like(fewest))
        proved = rivals is not None
        if rivals is None:
            rivals = self._rivals(servers, fewest)
        if rivals is not None:
            servers = self._best(np.concatenate([servers[None], rivals]))
        return self._verified(servers, proved)

    def _ranks(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        numbers, values, status = self.evaluate(
            np.where(self.delay, np.inf, rows).astype(float_dtype())
        )
        usable, spend = has_numbers(status) & (status != Status.UNSTABLE), rows @ self.price
        excess = total_excess(self.bounds, values, len(rows))
        cost = np.where(usable[:, None], numbers, 0.0) @ self.holding + spend
        return np.stack(
            [np.where(usable, excess, np.inf), np.maximum(spend - self.budget, 0), cost], 1
        ), status

    def _verified(self, servers: np.ndarray, proved: bool) -> tuple[np.ndarray, bool, Any, Any]:
        def solved(counts: np.ndarray) -> tuple[Any, Any]:
            model = replace(self.network, {"servers": np.where(self.delay, np.inf, counts)})
            return model, model.solve(self.solve_with[0], **self.solve_with[1])

        rows = np.maximum(servers - np.eye(len(servers) + 1, len(servers), -1), 1)
        ranks, status = self._ranks(rows)
        doubtful = (
            (status == Status.UNRELIABLE)
            & ~self.recipe.accepts(status)
            & (ranks[:, 2] <= ranks[0, 2])
        )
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
