"""What compiling once is worth: a second `optimize`, and a whole curve beside one point of it."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxq
from bench.harness import Baseline, Row
from jaxq.runtime.compiling import release

Call = Callable[[], Any]
LOSSES = np.geomspace(1e-3, 1e-1, 50)


def problem(rate: float = 0.4) -> tuple[Any, ...]:
    """The speed and the waiting room of a server that gets jobs in batches."""
    queue = jaxq.SingleServerQueue(
        jaxq.BatchPoisson(rate, [0.5, 0.3, 0.2]), jaxq.Erlang(2, 1.0), 10
    )
    ranges = {"service.mean": (0.3, 1.2), "waiting_room": (8, 16)}
    return queue, lambda model, _: 10 / model.service.mean + 0.4 * model.waiting_room, ranges


def cold(call: Call) -> Call:
    """The call with nothing compiled beforehand."""

    def from_scratch() -> Any:
        release()
        jax.clear_caches()
        return call()

    return from_scratch


def optimum(rate: float = 0.4) -> np.ndarray:
    return np.array([jaxq.optimize(*problem(rate), at_most={"loss": LOSSES[0]}).cost])


def again() -> Call:
    """A model with other numbers at each call."""
    rates = itertools.cycle([0.4, 0.39, 0.41])
    return lambda: optimum(next(rates))


def curve() -> np.ndarray:
    return jaxq.frontier(*problem(), at_most={"loss": LOSSES}).cost


ROWS = [
    Row(
        "optimize-again",
        "A second optimize of one structure: speed and waiting room under a bound on loss",
        again,
        [Baseline("the first, compiling included", 20, lambda: cold(optimum), rtol=1e-6)],
    ),
    Row(
        "optimize-frontier",
        "A frontier of 50 points of that problem, compiling included",
        lambda: cold(curve),
        [Baseline("one optimize, compiling included", 0.5, lambda: cold(optimum), rtol=1e-6)],
    ),
]
