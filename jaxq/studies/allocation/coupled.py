"""The search when nodes affect each other through the variability of their departures.

The surroundings are frozen, with a price on each node's effect on the others, and the separable
problem is solved, until the answer repeats. True costs then decide: among every allocation that
could still win if there are few, and else among neighbours until none is better.
"""

import math

import numpy as np

from jaxq.numerics.tolerances import epsilon
from jaxq.queues.open_network.isolation import surroundings
from jaxq.studies.allocation.problem import Problem
from jaxq.studies.allocation.separable import Plan, Separable

MAX_ROUNDS = 8
MAX_TUNINGS = 30
MAX_ENUMERATED = 2_000_000
"""Allocations times nodes up to which all are tried."""

MAX_PAIRED_NODES = 1_000
PAIRS = 2_000
"""Changes to two nodes at once that are tried in a round: the most promising."""


def search(start: Separable) -> Plan:
    """The best plan found, which may break a limit or the budget if all do."""
    problem, plans = start.problem, [start.best()]
    for _ in range(MAX_ROUNDS):
        plans.append(_around(problem, plans[-1]).best())
        if any((plans[-1].servers == earlier.servers).all() for earlier in plans[:-1]):
            break
    if problem.tunes_speed:
        distinct = {plan.servers.tobytes(): plan for plan in plans[1:]}
        plans = [_settle_speeds(problem, plan) for plan in distinct.values()]
    servers, speed = (np.array([plan[field] for plan in plans]) for field in range(2))
    best = _best(_appraise(problem, servers, speed)[0])
    plan = Plan(servers[best], speed[best])
    if problem.tunes_speed:
        return plan
    plan = _descend(problem, plan, start.fewest)
    return _enumerate(start, plan) or plan


def _around(problem: Problem, plan: Plan) -> Separable:
    return Separable(problem, surroundings(problem.network, problem.holding_cost, *plan[:2]))


def _settle_speeds(problem: Problem, plan: Plan) -> Plan:
    """Tune the speeds again in the surroundings that they make, until they stop moving."""
    tolerance = epsilon() ** (1 / 3)
    for _ in range(MAX_TUNINGS):
        before, plan = plan, _around(problem, plan).tune(plan)
        still = np.allclose(plan.speed, before.speed, rtol=tolerance, atol=0)
        if still and _appraise(problem, plan.servers[None], plan.speed)[0][0, 0] == 0:
            break
    return plan


def _appraise(
    problem: Problem, servers: np.ndarray, speed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each allocation's rank (limits broken, overspending, cost), and its nodes' excess."""
    metrics = problem.evaluate(servers, speed)
    spend = (servers * problem.price(speed)).sum(axis=1)
    excess = np.where(metrics["usable"], problem.excess(metrics), np.inf)
    broken, overspent = np.maximum(excess, 0).sum(axis=1), np.maximum(spend - problem.allowance, 0)
    return np.stack([broken, overspent, metrics["holding"].sum(axis=1) + spend], axis=1), excess


def _best(ranks: np.ndarray) -> int:
    return int(np.lexsort(ranks.T[::-1])[0])


def _descend(problem: Problem, plan: Plan, fewest: np.ndarray) -> Plan:
    """Move by one server at one node, at two, or at all where it pays, while that is better."""
    servers, unit = plan.servers, np.eye(len(fewest), dtype=np.int8)
    visited = set()
    while servers.tobytes() not in visited:
        visited.add(servers.tobytes())
        moves = np.concatenate(
            [0 * unit[:1], unit[servers < problem.most], -unit[servers > fewest]]
        )
        ranks, excess = _appraise(problem, servers + moves, plan.speed)
        paying = moves[(ranks[:, :2] <= ranks[0, :2]).all(axis=1) & (ranks[:, 2] < ranks[0, 2])]
        more = paying.sum(axis=0, keepdims=True)
        if len(fewest) <= MAX_PAIRED_NODES:
            left = problem.allowance - servers @ problem.price(plan.speed)
            first, second = _pairs(ranks, excess, moves @ problem.price(plan.speed), left)
            more = np.concatenate([more, moves[first] + moves[second]])
        ranks = np.concatenate([ranks, _appraise(problem, servers + more, plan.speed)[0]])
        servers = servers + np.concatenate([moves, more])[_best(ranks)]
    return Plan(servers, plan.speed)


def _pairs(
    ranks: np.ndarray, excess: np.ndarray, spend: np.ndarray, left: float
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of moves that look best if their effects add. Move 0 changes nothing."""
    usable = np.flatnonzero(np.isfinite(ranks[:, 2]))
    cost, excess, spend = ranks[usable, 2], excess[usable], spend[usable]
    # Judge a pair's limits at the two nodes that its moves leave worst off.
    worst = excess.argmax(axis=1)
    repaired = excess.max(axis=1)[:, None] + (excess - excess[:1])[:, worst].T <= 0
    first, second = np.nonzero(np.triu(repaired & repaired.T & (spend[:, None] + spend <= left), 1))
    order = np.argsort(cost[first] + cost[second])[:PAIRS]
    return usable[first[order]], usable[second[order]]


def _enumerate(start: Separable, plan: Plan) -> Plan | None:
    """The best of all allocations that could beat `plan`, unless there are too many."""
    problem, fewest, price = start.problem, start.fewest, start.problem.price(plan.speed)
    *faults, cost = _appraise(problem, plan.servers[None], plan.speed)[0][0]
    # Customers in service cost the same in any allocation, which caps what a better one spends.
    in_service = problem.holding_cost @ (start.load / plan.speed)
    cap = np.inf if any(faults) else min(problem.allowance, (cost - in_service) * (1 + 1e-6))
    with np.errstate(divide="ignore", invalid="ignore"):
        extra = np.where(price > 0, (cap - price @ fewest) / price, np.inf)
    sizes = np.clip(np.floor(extra), 0, problem.most - fewest).astype(np.int64) + 1
    if math.prod(sizes.tolist()) * len(sizes) > MAX_ENUMERATED:
        return None
    places = np.cumprod(sizes) // sizes
    servers = fewest + np.arange(sizes.prod())[:, None] // places % sizes
    servers = np.concatenate([plan.servers[None], servers[servers @ price <= cap]])
    return Plan(servers[_best(_appraise(problem, servers, plan.speed)[0])], plan.speed, True)
