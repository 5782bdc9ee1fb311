"""The search over whole numbers: every combination if they are few, else from the relaxation."""

import dataclasses
import itertools
import math
from collections.abc import Iterable

import numpy as np

from jaxq.core.checks import within_limit
from jaxq.numerics.tolerances import epsilon
from jaxq.studies.bounds import tie_slack
from jaxq.studies.optimization.landscape import Landscape, Outcome, Start, best_of, tune

MAX_COMBINATIONS = 1_000_000
ENUMERATED = 4096
"""The most combinations that are all tried; or `ENUMERATED_MIXED`, if each needs a descent."""
ENUMERATED_MIXED = 256
FINALISTS = 3
"""The best combinations, which get all the starts. The others get two."""
PAIRS = 64
"""The most promising moves of two counts at once that are tried."""
GRID = 32
"""The combinations of static counts tried first, because those cannot be relaxed."""


@dataclasses.dataclass(eq=False)
class Search:
    """`tried` holds the best outcome of each combination of counts, in the order of trying."""

    landscape: Landscape
    exhaustive: bool
    limits: tuple[np.ndarray, ...]

    def __post_init__(self) -> None:
        self.space = space = self.landscape.space
        self.low, self.high = space.low[space.whole], space.high[space.whole]
        self.combinations = math.prod(int(width) + 1 for width in self.high - self.low)
        if self.exhaustive:
            instead = "Leave exhaustive off, to search from the relaxation."
            within_limit("the number of combinations", self.combinations, MAX_COMBINATIONS, instead)
        self.tried: dict[tuple[float, ...], Outcome] = {}

    @property
    def complete(self) -> bool:
        return len(self.tried) == self.combinations

    def best(self) -> Outcome:
        return min(self.tried.values(), key=lambda outcome: outcome.rank)

    def find(self) -> Outcome:
        mixed, starts = self.space.continuous.any(), self.landscape.starts
        if self.combinations == 1:
            self.tried[tuple(self.low)] = tune(self.landscape, [self._pinned(self.low)], starts)[0]
            return self.best()
        if self.exhaustive or self.combinations <= (ENUMERATED_MIXED if mixed else ENUMERATED):
            pairs = zip(self.low, self.high, strict=True)
            self._try(itertools.product(*(np.arange(low, high + 1) for low, high in pairs)))
        else:
            self._round_relaxation()
            initial = self.space.initial[self.space.whole].round()
            self._try([] if np.isnan(initial).any() else [initial])
            self.improve()
        if mixed:
            for counts in sorted(self.tried, key=lambda key: self.tried[key].rank)[:FINALISTS]:
                old = self.tried[counts]
                new = tune(self.landscape, [old.start], starts, warm=old)[0]
                self.tried[counts] = old if _same(old, new) else best_of([old, new])
        return self.best()

    def _pinned(self, counts: Iterable[float]) -> Start:
        pinned = np.where(self.space.continuous, np.nan, self.space.low)
        pinned[self.space.whole] = tuple(counts)
        return Start(pinned, self.space.samples[0], self.limits)

    def _counts(self, outcome: Outcome) -> np.ndarray:
        return self.landscape.entries(outcome.start.pinned, outcome.position)[self.space.whole]

    def _try(
        self, candidates: Iterable[Iterable[float]], warm: Outcome | None = None
    ) -> list[Outcome]:
        keys = [tuple(np.clip(tuple(counts), self.low, self.high)) for counts in candidates]
        if new := list(dict.fromkeys(key for key in keys if key not in self.tried)):
            pins = [self._pinned(key) for key in new]
            starts = 2 if warm is None else 1
            outcomes = tune(self.landscape, pins, starts, warm=warm, screened=48 * starts)
            self.tried.update(zip(new, outcomes, strict=True))
        return [self.tried[key] for key in keys]

    def _round_relaxation(self) -> None:
        """Let the counts that are floating-point leaves be fractional, then round them."""
        space = self.space
        loose = (~space.static & (space.low < space.high))[space.whole]
        sampled = np.round([space.at(position)[space.whole] for position in space.samples[:GRID]])
        grid = dict.fromkeys(map(tuple, np.where(loose, -1.0, sampled)))
        pins = [self._pinned(np.where(loose, np.nan, counts)) for counts in grid]
        starts = self.landscape.starts if len(pins) == 1 else 2
        relaxed = best_of(tune(self.landscape, pins, starts))
        counts = self._counts(relaxed)
        self._try((np.floor(counts + lift) for lift in (0.5, 0.999, 0.75, 0.25, 0.001)), relaxed)
        if self.best().rank[0] > 0:
            self._try([*sampled, self.high, self.low])

    def improve(self, *, thorough: bool = True) -> None:
        """Move to better neighbours until there is none, trying the cheaper kinds of move first."""
        kinds, kind = (self._single_moves, self._paired_moves, self._wider_moves), 0
        while kind < len(kinds) - (not thorough):
            best = self.best()
            kinds[kind](best, self._counts(best))
            kind = 0 if _is_better(self.best(), best) else kind + 1
            self._press_on(self._counts(self.best()) - self._counts(best))

    def _press_on(self, move: np.ndarray) -> None:
        """Repeat a move that helped, at twice the length each time."""
        while move.any():
            best = self.best()
            self._try([self._counts(best) + move], best)
            move = 2 * move * _is_better(self.best(), best)

    def _neighbours(self, best: Outcome, counts: np.ndarray) -> list[tuple[np.ndarray, Outcome]]:
        moves = [sign * row for row in np.eye(len(counts)) for sign in (1, -1)]
        moves = [m for m in moves if ((self.low <= counts + m) & (counts + m <= self.high)).all()]
        return list(zip(moves, self._try((counts + move for move in moves), best), strict=True))

    def _single_moves(self, best: Outcome, counts: np.ndarray) -> None:
        """One count by one. Then the moves that helped, together: most are nearly independent."""
        ranked = sorted(self._neighbours(best, counts), key=lambda pair: pair[1].rank)
        helpful = [move for move, outcome in ranked if _is_better(outcome, best)]
        halvings = range(len(helpful).bit_length())
        self._try((counts + sum(helpful[: len(helpful) >> half]) for half in halvings), best)

    def _paired_moves(self, best: Outcome, counts: np.ndarray) -> None:
        """Two counts by one, as under a budget. The single moves predict which pairs will help."""
        singles = [
            (move, outcome)
            for move, outcome in self._neighbours(best, counts)
            if outcome.solved and outcome.margins.shape == best.margins.shape
        ]
        guesses = []
        for (first, a), (second, b) in itertools.combinations(singles, 2):
            margins = np.nan_to_num(a.margins + b.margins - best.margins)
            if (move := first + second).any():
                guesses.append(((margins > 1e-2 + tie_slack()).any(), a.cost + b.cost, move))
        guesses.sort(key=lambda guess: guess[:2])
        self._try((counts + guess[-1] for guess in guesses[:PAIRS]), best)

    def _wider_moves(self, best: Outcome, counts: np.ndarray) -> None:
        """With few counts, the whole block around the best, and long steps along each axis."""
        budget = (ENUMERATED_MIXED if self.space.continuous.any() else ENUMERATED) // 3
        reach = min(int((budget ** (1 / len(counts)) - 1) / 2), 8)
        steps = range(-reach, reach + 1)
        self._try((counts + move for move in itertools.product(steps, repeat=len(counts))), best)
        if reach:
            lengths = 2.0 ** np.arange(int((self.high - self.low).max()).bit_length())
            axes = np.concatenate([np.eye(len(counts)), -np.eye(len(counts))])
            self._try((counts + length * axis for axis in axes for length in lengths), best)


def _is_better(new: Outcome, old: Outcome) -> bool:
    return new.rank < old.rank and not _same(old, new)


def _same(old: Outcome, new: Outcome) -> bool:
    """Whether two outcomes differ by no more than two descents to one minimum would."""
    rounding = 100 * epsilon() if not np.isnan(old.start.pinned).any() else epsilon() ** 0.5
    return old.end == new.end and bool(np.isclose(new.rank, old.rank, rounding, 0).all())
