"""The cheapest whole units at each place under shared bounds: marginal allocation, then exchange.

Each place starts from the fewest units that meet the bounds while all others have their most. Units
are added where they remove the most excess for their price, and then moved while that pays. If few
allocations could still be cheaper, all of them are tried.

Source: Fox (1966), for marginal allocation.
"""

import abc
import math
from collections.abc import Sequence

import numpy as np

from jaxq.studies.bounds import Bound, refuse_underflow, tie_slack

MAX_EXCHANGING = 40
"""Past this many places, units are only added or taken away, not moved."""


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


class MarginalSearch(abc.ABC):
    """The steps of the search. An allocation is a row, from 1 to `most` at each place."""

    price: np.ndarray
    most: np.ndarray
    max_enumerated: int
    budget: float = math.inf
    steps: tuple[int, ...] = (1,)

    @abc.abstractmethod
    def _ranks(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each allocation's excess over the bounds, overspending and cost; and its status."""

    def _best(self, rows: np.ndarray) -> np.ndarray:
        return rows[np.lexsort(self._ranks(rows)[0].T[::-1])[0]]

    def _fewest(self) -> np.ndarray:
        """By bisection, at every place at once, up to the excess that the most units leave."""
        low, high = np.zeros_like(self.most), self.most.copy()
        allowed, own = self._ranks(self.most[None])[0][0, 0], np.eye(len(high), dtype=bool)
        while (high - low > 1).any():
            middle = np.ceil((low + high) / 2)
            excess = self._ranks(np.where(own, middle, self.most))[0][:, 0]
            enough = (excess <= allowed) & (excess < np.inf)
            low, high = (
                np.where(enough | (middle == high), low, middle),
                np.where(enough, middle, high),
            )
        return high

    def _added_to(self, units: np.ndarray) -> np.ndarray:
        while (free := units < self.most).any():
            steps = np.eye(len(units))[free]
            now, *after = self._ranks(np.concatenate([units[None], units + steps]))[0][:, 0]
            if now == 0:
                break
            with np.errstate(invalid="ignore", divide="ignore"):
                gain = np.nan_to_num((now - np.array(after)) / self.price[free], nan=-np.inf)
            units = units + (steps[gain.argmax()] if gain.max() > 0 else free)
        return units

    def _exchanged(self, units: np.ndarray) -> np.ndarray:
        unit = np.eye(len(units))
        moves = [0 * unit[:1], *(step * sign * unit for step in self.steps for sign in (1, -1))]
        if len(units) <= MAX_EXCHANGING:
            pairs = (
                up * unit[:, None] - down * unit for up, down in ((1, 1), (1, 2), (2, 1), (1, -1))
            )
            moves += [pair[unit == 0] for pair in pairs]
        while True:
            rows = units + np.concatenate(moves)
            better = self._best(rows[((rows >= 1) & (rows <= self.most)).all(axis=1)])
            if (better == units).all():
                return units
            units = better

    def _rivals(self, units: np.ndarray, fewest: np.ndarray) -> np.ndarray | None:
        """Every allocation from `fewest` up that could beat `units`, unless they are many."""
        *faults, cost = self._ranks(units[None])[0][0]
        cap = self.budget if any(faults) else min(self.budget, cost * (1 + tie_slack()))
        limit, rows = self.max_enumerated, fewest[None]
        for place, price in enumerate(self.price):
            spare = (
                np.full(len(rows), math.inf) if price == 0 else (cap - rows @ self.price) / price
            )
            counts = np.clip(np.floor(spare) + 1, 0, self.most[place] - fewest[place] + 1)
            if counts.sum() > limit:
                return None
            extra = np.concatenate([np.zeros(0), *map(np.arange, counts)])
            rows = np.repeat(rows, counts.astype(int), axis=0)
            rows[:, place] += extra
        return rows
