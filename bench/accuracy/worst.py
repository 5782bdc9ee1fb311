"""One row of a table of errors: on ordinary cases, and the worst that a search finds."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bench.accuracy.hunt import LONG_RUN, Finding, Measure, Point, hunt

ORDINARY = 200


def report(
    name: str, build: Callable[..., Any], measure: Measure, seed: int, starts: int, steps: int
) -> None:
    """Print the row. `build(point, ordinary=True)` draws from the ranges that are common."""
    rng = np.random.default_rng(seed)
    cases = (build(Point(rng), ordinary=True) for _ in range(ORDINARY))
    found = [Finding(case, error) for case in cases if (error := measure(case, 1, rng))]
    usual = measure(max(found, key=lambda one: one.error.at_least).case, LONG_RUN, rng)
    worst = hunt(build, measure, seed, starts, steps)[0][0].error
    noise = f" ± {100 * worst.noise:.0f}" * bool(worst.noise)
    print(
        f"| {name} | {len(found) / ORDINARY:.0%} OK | {usual.size:.0%} "
        f"| {starts + steps:,} | {worst.size:.0%}{noise} |",
        flush=True,
    )
