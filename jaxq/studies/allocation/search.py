"""The line-count search: choose the way to search, and verify the answer on the real model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxq.core.arrays import float_dtype
from jaxq.core.paths import replace
from jaxq.core.solution import metric_fields
from jaxq.core.status import SolveError
from jaxq.core.text import number
from jaxq.models.network.model import Network, name_nodes
from jaxq.studies.allocation import coupled
from jaxq.studies.allocation.evaluation import surroundings
from jaxq.studies.allocation.problem import OWNER, Problem, pose
from jaxq.studies.allocation.result import Allocation
from jaxq.studies.allocation.separable import Plan, Separable


class InfeasibleError(SolveError, ValueError):
    """No allocation meets the demands: the search fails, and the arguments are why."""


def allocate_servers(
    network: Network,
    holding_cost: Any,
    server_cost: Any,
    max_servers: Any,
    budget: float | None = None,
    *,
    at_most: Mapping[str, Any] | None = None,
    speed: tuple[Any, Any] | None = None,
    method: str | None = None,
    options: Mapping[str, Any] | None = None,
) -> Allocation:
    """The servers at each node that minimise the sum of `holding_cost * N + server_cost * servers`.

    N is `mean_number`, or with `method="recursion"` `average_number`. The network's own `servers`
    are ignored. Every cost, limit and bound is one number, or one for each node.

    Args:
        max_servers: the most that a node may have. It has at least one, and enough to be stable.
        budget: a cap on the sum of `server_cost * servers`.
        at_most: limits on per-node metrics, as `{"mean_wait": 0.1, "utilization[3]": 0.7}`.
        speed: `(slowest, fastest)`, to tune too a factor that divides each `mean_service`.
            `server_cost` is then a function from speeds to the prices of one server, entry by
            entry, on NumPy arrays whose last axis is the nodes.
        method: the method of `solve`, and `options` its options.

    Raises:
        ValueError: for a bad argument. Also, naming the node or the sum needed, if no allocation
            is stable, within the limits and within the budget; that one is a `SolveError` too.

    >>> import jaxq
    >>> line = jaxq.Network([4, 0], routing=[[0, 1], [0, 0]], mean_service=[0.6, 0.2])
    >>> jaxq.allocate_servers(line, holding_cost=5, server_cost=[2, 3], max_servers=10)
    Allocation(servers=[4, 2], cost=32.9147)
    """
    problem = pose(
        network, holding_cost, server_cost, max_servers, budget, at_most, speed, method, options
    )
    start = Separable(problem, surroundings(problem))
    if (short := np.flatnonzero(start.fewest > problem.most)).size:
        node = short[0]
        raise InfeasibleError(
            f"{OWNER}: max_servers is too few for a stable queue at {name_nodes(short)}: node "
            f"{node} is offered {number(start.load[node] / problem.fastest[node])} Erlangs, so it "
            f"needs at least {start.fewest[node]:.0f} servers; got {problem.most[node]:.0f}"
        )
    plan = coupled.search(start) if problem.coupled else start.best()
    return _verified(problem, plan, method, options or {})


def _verified(
    problem: Problem, plan: Plan, method: str | None, options: Mapping[str, Any]
) -> Allocation:
    service = np.asarray(problem.network.mean_service) / plan.speed
    model = replace(problem.network, {"servers": plan.servers, "mean_service": service})
    solution = model.solve(method, **options)
    if np.asarray(solution.status):
        raise InfeasibleError(f"{OWNER}: max_servers is too few. {solution._explain()}")
    metrics = {k: np.asarray(v, float) for k, v in metric_fields(solution, sized=False).items()}
    _check_limits(problem, plan, metrics)
    spend = plan.servers * problem.price(plan.speed)
    if spend.sum() > problem.allowance:
        raise InfeasibleError(
            f"{OWNER}: the budget of {problem.budget:.12g} is too small: keeping every node stable"
            f"{' and within at_most' * bool(problem.limits)} takes {spend.sum():.12g}"
        )
    node_cost = problem.holding_cost * metrics[problem.held] + spend
    return Allocation(
        servers=plan.servers.astype(int),
        speed=plan.speed,
        cost=float(node_cost.sum()),
        spent=float(spend.sum()),
        node_cost=node_cost,
        optimal=plan.proved,
        model=model,
        solution=solution,
    )


def _check_limits(problem: Problem, plan: Plan, metrics: Mapping[str, np.ndarray]) -> None:
    # The search and the final solve are compiled apart, so their last digits may differ.
    slack = 1 + 64 * float(np.finfo(float_dtype()).eps)
    for name, bound in problem.limits.items():
        if (broken := np.flatnonzero(metrics[name] > bound * slack)).size:
            node = broken[0]
            raise InfeasibleError(
                f"{OWNER}: at_most cannot be met within max_servers at {name_nodes(broken)}: with "
                f"{plan.servers[node]:.0f} servers, {name}[{node}] is "
                f"{number(metrics[name][node])}, above {number(bound[node])}"
            )
