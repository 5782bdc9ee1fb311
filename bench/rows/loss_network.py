"""The reduced load against a damped iteration in NumPy, and against LINE."""

from collections.abc import Callable
from typing import Any

import numpy as np

import jaxq
from bench.harness import Baseline, Row

Call = Callable[[], Any]
LINKS, POINTS, NUMPY_POINTS = 50, 256, 16
_RANDOM = np.random.default_rng(0)
ROUTES = [sorted(_RANDOM.choice(LINKS, _RANDOM.integers(1, 5), False).tolist()) for _ in range(500)]
USES = np.array([[link in route for route in ROUTES] for link in range(LINKS)], float)
_LOAD = _RANDOM.uniform(1, 5, len(ROUTES))
CAPACITY = np.ceil(1.1 * USES @ _LOAD).astype(int)
LOADS = _RANDOM.uniform(0.8, 1.2, (POINTS, 1)) * _LOAD


def swept() -> Call:
    network = jaxq.LossNetwork(CAPACITY, ROUTES, jaxq.Traffic([1], _LOAD[:, None]))
    points, name = {"unicast.load": LOADS[..., None]}, "unicast_blocking"
    return lambda: jaxq.sweep(network, points, [name], method="approximate")[name][..., 0]


def damped(load: np.ndarray) -> np.ndarray:
    """Half steps, with Erlang's formula as a ratio of Poisson probabilities."""
    from scipy.special import gammaln, pdtr

    blocking = np.zeros(LINKS)
    while True:
        passing = np.exp(np.log1p(-blocking) @ USES)
        offered = USES @ (load * passing) / (1 - blocking)
        new = np.exp(CAPACITY * np.log(offered) - offered - gammaln(CAPACITY + 1))
        new /= pdtr(CAPACITY, offered)
        if abs(new - blocking).max() < 1e-10:
            return 1 - passing
        blocking = (blocking + new) / 2


def line() -> Call:
    from line_solver.api.lossn.erlang import lossn_erlangfp

    return lambda: lossn_erlangfp(LOADS[0], USES, CAPACITY)[1][None]


ROWS = [
    Row(
        "reduced-load",
        "Reduced load: 50 links, 500 routes, 256 points",
        swept,
        [
            Baseline(
                "damped NumPy",
                2,
                lambda: lambda: np.array([damped(load) for load in LOADS[:NUMPY_POINTS]]),
                NUMPY_POINTS,
                rtol=1e-5,
            ),
            Baseline("LINE", 2000, line, rtol=1e-4),
        ],
        POINTS,
    )
]
