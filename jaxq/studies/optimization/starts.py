"""The best continuous values for given counts: screen the box, then descend from several starts."""

from collections.abc import Sequence

import numpy as np

from jaxq.studies._bounds import epsilon
from jaxq.studies.optimization.lagrangian import End
from jaxq.studies.optimization.landscape import Landscape, Outcome, Start

SCREENED = 8
"""The positions screened for each start wanted. More follow only if none can be solved."""


def best_of(outcomes: Sequence[Outcome]) -> Outcome:
    """The best; or one that converged, if the two differ only as much as the test allows."""
    best = min(outcomes, key=lambda outcome: outcome.rank)
    near = best.cost + 100 * epsilon() ** 0.5 * min(abs(best.cost), best.start.spread)
    proven = [o for o in outcomes if o.end == End.CONVERGED and o.rank <= (best.rank[0], near)]
    return min(proven, key=lambda outcome: outcome.rank, default=best)


def tune(
    landscape: Landscape,
    pins: Sequence[np.ndarray],
    starts: int,
    *,
    warm: Outcome | None = None,
    screened: int | None = None,
) -> list[Outcome]:
    """For each vector of pinned entries, the best that `starts` descents find in the others.

    One begins where `warm` ended. Up to `screened` positions are tried for one that can be solved.
    """
    samples = landscape.space.samples[:screened]
    if not np.isnan(pins[0]).any():
        return landscape.run([Start(pinned, samples[0]) for pinned in pins], descend=False)
    if warm is not None:
        samples = np.concatenate([[warm.position], samples])
    screens = _screen(landscape, pins, samples, SCREENED * starts)
    chosen = [_choose(landscape, screen, starts) for screen in screens]
    descents = iter(landscape.run([start for some in chosen for start in some], descend=True))
    return [
        best_of([*(next(descents) for _ in some), *screen])
        for some, screen in zip(chosen, screens, strict=True)
    ]


def _screen(
    landscape: Landscape, pins: Sequence[np.ndarray], samples: np.ndarray, count: int
) -> list[list[Outcome]]:
    screens: list[list[Outcome]] = [[] for _ in pins]
    first = 0
    while first < len(samples):
        waiting = [i for i, screen in enumerate(screens) if not any(o.solved for o in screen)]
        some, first = samples[first : first + count], first + count
        starts = [Start(pins[index], position) for index in waiting for position in some]
        for order, outcome in enumerate(landscape.run(starts, descend=False)):
            screens[waiting[order // len(some)]].append(outcome)
        count *= 2
    return screens


def _choose(landscape: Landscape, screen: list[Outcome], starts: int) -> list[Start]:
    """The best points, the first one given, and others as they come, for the sake of variety."""
    solved = [outcome for outcome in screen if outcome.solved]
    if solved and len(solved) < starts:
        solved += _pulled_in(landscape, screen, starts - len(solved))
    if not solved:
        return []
    costs = np.array([outcome.cost for outcome in solved])
    spreads = (np.median(costs) - costs.min(), np.ptp(costs), abs(costs).max(), 1.0)
    spread = next(s for s in spreads if s > 1e3 * epsilon() * abs(costs.min()))
    usable = [outcome for outcome in solved if outcome.end != End.UNSOLVED] or solved
    ranked = sorted(usable, key=lambda outcome: outcome.rank)
    order = [*ranked[: (starts + 1) // 2], usable[0], *usable[::-1]]
    unique = {outcome.position.tobytes(): outcome for outcome in order}
    return [Start(o.start.pinned, o.position, spread) for o in list(unique.values())[:starts]]


def _pulled_in(landscape: Landscape, screen: list[Outcome], wanted: int) -> list[Outcome]:
    """More starts where few can be solved: the others, drawn towards the best until they can."""
    best, found = best_of(screen), []
    strays = [outcome.position for outcome in screen if not outcome.solved][-wanted:]
    for _ in range(4):
        starts = [Start(best.start.pinned, (best.position + stray) / 2) for stray in strays]
        outcomes = landscape.run(starts, descend=False)
        found += [outcome for outcome in outcomes if outcome.solved]
        strays = [outcome.position for outcome in outcomes if not outcome.solved]
    return found
