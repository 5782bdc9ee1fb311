"""How a sweep grows with its grid."""

from collections.abc import Callable
from typing import Any

import numpy as np

import jaxq
from bench.harness import Growth


def grid(points: int) -> Callable[[], Any]:
    queue = jaxq.SingleServerQueue(jaxq.Poisson(0.5), jaxq.Gamma(1.0, 2.0))
    rates, spreads = np.linspace(0, 0.99, points // 1000), np.linspace(0.1, 4, 1000)
    values = {"arrivals.rate": rates, "service.scv": spreads}
    return lambda: jaxq.sweep(queue, values, ["mean_wait"])["mean_wait"]


GROWTH = [Growth("sweep-points", "Sweep of M/G/1: points", (1_000_000, 10_000_000), grid)]
