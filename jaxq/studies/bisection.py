"""Bisection on the host, for tests that JAX cannot trace. `numerics.roots` serves those it can."""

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
    """Entry by entry, the passing end of a bracket that is narrowed until it has no `middle`."""
    for _ in range(max_steps):
        trial = middle(failing, passing)
        if not np.any(inside := (trial != failing) & (trial != passing)):
            break
        passed = np.asarray(passes(trial))
        failing = np.where(inside & ~passed, trial, failing)
        passing = np.where(inside & passed, trial, passing)
    return passing
