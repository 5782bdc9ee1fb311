"""The studies' searches: for an edge, for the best whole counts, and for a knapsack's contents.

They run on the host, for tests and costs that JAX cannot trace. `numerics.roots` serves those that
it can.
"""

import abc
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxq.studies.bounds import tie_slack

Table = Float[np.ndarray, "*options nodes"]
Choice = Int[np.ndarray, " nodes"]

PAIRS = 64
"""The paired moves that are tried in any case. Any more must be predicted to break no bound."""
MAX_EXCHANGING = 40
"""Past this many places, units are only added or taken away, not moved."""


def bisect(
    passes: Callable[[Any], Any],
    failing: Any,
    passing: Any,
    middle: Callable[[Any, Any], Any] = lambda a, b: (a + b) / 2,
    max_steps: int = 200,
) -> Any:
    """Narrow a bracket until its `middle` is one of its ends, and return the end that passes.

    The ends may be arrays. Each entry is then a search of its own, and one call tests them all.
    """
    for _ in range(max_steps):
        trial = middle(failing, passing)
        if not np.any(inside := (trial != failing) & (trial != passing)):
            break
        passed = np.asarray(passes(trial))
        failing = np.where(inside & ~passed, trial, failing)
        passing = np.where(inside & passed, trial, passing)
    return passing


def fewest(
    suffices: Callable[[Any], Any],
    guess: Any,
    *,
    too_few: Any = 0,
    most: Any = np.inf,
    step: Any = 1,
) -> Any:
    """The least whole number that suffices, given that all larger ones do too.

    This is exponential search: steps away from the guess double until they pass the edge, and
    bisection then finds it. An edge at a distance d takes about 2 log2(d) tests. As in `bisect`,
    the arguments may be arrays.

    Args:
        suffices: The test. It is given whole numbers as floats, above `too_few` and up to `most`.
        guess: The first number to test.
        too_few: A number that is known not to suffice.
        most: The largest number to test.
        step: The first step away from the guess.

    Returns:
        The number, as a float. It is infinite if not even `most` suffices.
    """
    guess = np.clip(guess, too_few + 1, most)

    def next_trial(low: Any, high: Any) -> Any:
        middle = np.minimum(np.ceil((low + high) / 2), most)
        up = np.minimum(2 * low - guess + step, middle)
        down = np.maximum(2 * high - guess - step, middle)
        return np.select([guess <= low, high <= guess], [up, down], guess)[()]

    return bisect(suffices, too_few, np.inf, next_trial)


class LocalSearch(abc.ABC):
    """Variable neighbourhood descent over vectors of whole counts, from `low` to `high`.

    A candidate is a row of counts. Its rank is a row of numbers that are compared in order, less
    being better: how far it breaks the constraints, and last its cost. A neighbourhood is a
    function from the present counts to the moves that are worth trying.
    """

    low: Any
    high: np.ndarray
    max_pairs = PAIRS
    noise = 0.0
    """Ranks within this share of each other count as equal."""

    @abc.abstractmethod
    def measure(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each candidate's rank, and its margins: positive for each constraint that it breaks."""

    def best_of(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first of the best candidates, and its rank."""
        ranks = self.measure(rows)[0]
        index = np.lexsort(ranks.T[::-1])[0]
        return rows[index], ranks[index]

    def descend(self, counts: np.ndarray, *neighbourhoods: Callable[..., Any]) -> np.ndarray:
        """Take the best move of the first neighbourhood that has a better one, until none has."""
        rank, kind = self.best_of(counts[None])[1], 0
        while kind < len(neighbourhoods):
            moves, kind = neighbourhoods[kind](counts), kind + 1
            while len(rows := self._reached(counts, moves)):
                found, new_rank = self.best_of(rows)
                if not self._is_better(new_rank, rank):
                    break
                # A move that helped is repeated, at twice the length each time after the first.
                moves = (found - counts)[None] * (1 if kind else 2)
                counts, rank, kind = found, new_rank, 0
        return counts

    def single_moves(self, counts: np.ndarray) -> np.ndarray:
        """The moves of one count by one that help: the best alone, and the best few together."""
        moves, ranks, _ = self._unit_moves(counts)
        helpful = [i for i in np.lexsort(ranks.T[::-1]) if self._is_better(ranks[i], ranks[0])]
        sizes = [len(helpful) >> halvings for halvings in range(len(helpful).bit_length())]
        return moves[helpful].cumsum(axis=0)[np.array(sizes[::-1], int) - 1]

    def paired_moves(self, counts: np.ndarray) -> np.ndarray:
        """The moves of two counts by one, as under a budget, that look best if effects add."""
        moves, ranks, margins = self._unit_moves(counts)
        usable = np.flatnonzero(np.isfinite(ranks[1:, -1])) + 1
        with np.errstate(invalid="ignore"):
            changes = margins[usable] - margins[0]
            near = margins[0] + 2 * np.fmax.reduce(changes, initial=-np.inf) > 0
            changes = changes[:, near]
            broken = np.array([(each + changes > 0).any(1) for each in margins[usable][:, near]])
        moves, costs = moves[usable], ranks[usable, -1]
        first, second = np.nonzero(np.triu(abs(moves) @ abs(moves).T == 0))
        broken = broken.reshape(len(moves), len(moves))[first, second]
        count = np.clip(np.sum(broken == 0), PAIRS, self.max_pairs)
        order = np.lexsort((costs[first] + costs[second], broken))[:count]
        return moves[first[order]] + moves[second[order]]

    def _unit_moves(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """No move, and then each count up or down by one; with their ranks and margins."""
        unit = np.eye(len(counts))
        moves = np.concatenate([0 * unit[:1], unit[counts < self.high], -unit[counts > self.low]])
        return moves, *self.measure(counts + moves)

    def _reached(self, counts: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The other candidates that the moves lead to, clipped to the ranges, each once."""
        rows = np.clip(counts + moves, self.low, self.high)
        distinct = {row.tobytes(): row for row in rows if (row != counts).any()}
        return np.array(list(distinct.values()))

    def _is_better(self, new: np.ndarray, old: np.ndarray) -> bool:
        return tuple(new) < tuple(old) and not np.allclose(new, old, self.noise, 0)


class MarginalSearch(LocalSearch):
    """The cheapest units, from 1 to `high` at each place, by marginal allocation (Fox 1966).

    Each place starts from the fewest units that meet the bounds while all others have their most.
    Units are added where they remove the most excess for their price, and a local search then
    trades them between places. If few allocations could still be cheaper, all of them are tried.
    """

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
    to_beat = cost[start, nodes].sum()
    found, proved = _programme(cost, spend, budget, multiplier, to_beat, max_states)
    if found is None or cost[found, nodes].sum() > to_beat:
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


def _programme(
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
