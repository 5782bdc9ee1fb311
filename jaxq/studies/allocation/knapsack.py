"""One option a node, at the least total cost within a budget: the multiple-choice knapsack.

Dynamic programming over the nodes keeps every partial choice that no other beats in both spending
and cost, so prices may be any real numbers and costs need not be convex. Pricing the budget at
its Lagrange multiplier bounds what a partial choice can still reach, which discards nearly all.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxq.studies.search import bisect

Table = Float[np.ndarray, "options nodes"]
Choice = Int[np.ndarray, " nodes"]

MAX_STATES = 50_000
"""Partial choices kept at a node. Past it they are thinned, and the answer is not proved best."""


def choose(
    cost: Table, spend: Table, budget: float, max_states: int = MAX_STATES
) -> tuple[Choice, bool]:
    """The option of each node, and whether it is proved best. An infinite cost bars an option.

    If nothing fits the budget, the choice is the one that spends least.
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
    better = found is not None and cost[found, nodes].sum() <= cost[start, nodes].sum()
    return found if found is not None and better else start, proved


def _relax(cost: Table, spend: Table, budget: float, thrifty: Choice) -> tuple[float, Choice]:
    """The least price of spending at which the nodes' own choices fit, and those choices."""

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
    priced = cost + multiplier * spend
    regret = priced - priced.min(axis=0)
    # A whole choice costs at least the Lagrangian bound plus its regrets.
    bound = priced.min(axis=0).sum() - multiplier * budget
    slack = to_beat - bound + 1e-12 * (abs(to_beat) + multiplier * budget)
    allowed = regret <= slack
    cheapest = np.where(allowed, spend, np.inf).min(axis=0)
    still_to_spend = cheapest[::-1].cumsum()[::-1] - cheapest
    states, history, proved = np.zeros((3, 1)), [], True
    for node, options in enumerate(map(np.flatnonzero, allowed.T)):
        steps = np.stack([table[options, node] for table in (spend, cost, regret)])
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
    """Those of `alive` that cost less than all that spend no more, in order of spending."""
    order = alive[np.lexsort((cost[alive], spend[alive]))]
    best_before = np.minimum.accumulate(np.append(np.inf, cost[order]))[:-1]
    return order[cost[order] < best_before]


def _thin(kept: np.ndarray, regret: np.ndarray, most: int) -> np.ndarray:
    """The most promising of each run of neighbours."""
    run = -(-len(kept) // most)
    runs = np.append(kept, np.full(-len(kept) % run, kept[-1])).reshape(-1, run)
    return runs[np.arange(len(runs)), regret[runs].argmin(axis=1)]
