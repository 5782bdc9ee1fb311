"""The search for the edge between values that pass a test and values that fail it.

It runs on the host, for tests that JAX cannot trace; `numerics.roots` serves those that it can.
The values may be arrays. Each entry is then a search of its own, and one call tests them all.
"""

from collections.abc import Callable
from typing import Any

import numpy as np


def bisect(
    passes: Callable[[Any], Any],
    failing: Any,
    passing: Any,
    middle: Callable[[Any, Any], Any] = lambda a, b: (a + b) / 2,
    max_steps: int = 200,
) -> Any:
    """Narrow a bracket until its `middle` is one of its ends, and return the end that passes."""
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
    bisection then finds it. An edge at a distance d takes about 2 log2(d) tests.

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
