"""MMPP2/H2/c at load 0.9 against most-queue, LINE, and the same levels in NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np

import jaxq
from bench.harness import Baseline, Row

Call = Callable[[], Any]
POINTS, PEER_POINTS = 256, 8
TIMES = np.array([0.5, 2.0, 8.0])
GENERATOR = np.array([[-0.1, 0.1], [0.1, -0.1]])
LINE_GENERATOR = 5 * GENERATOR
"""At the slower rates LINE's logarithmic reduction overflows."""
PROBS = (1 + np.array([1, -1]) * 0.6**0.5) / 2
MEANS = 0.5 / PROBS
"""Balanced means, with an scv of 4."""
SCALES = np.linspace(1, 0.99, POINTS)


def rates(servers: int) -> np.ndarray:
    return 0.9 * servers * np.array([1.2, 0.8])


def pool(servers: int) -> jaxq.Queue:
    service = jaxq.Hyperexponential(PROBS, MEANS)
    return jaxq.Queue(jaxq.MMPP(GENERATOR, rates(servers)), service, servers)


def matrices(servers: int, scale: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    arrivals = np.diag(scale * rates(servers))
    return GENERATOR - arrivals, arrivals


def swept(gradient: bool = False) -> Call:
    queue, grid = pool(8), {"arrivals.rates": SCALES[:, None] * rates(8)}
    paths = ["arrivals.rates", "arrivals.generator", "service.probs", "service.means"] * gradient
    return lambda: jaxq.sweep(queue, grid, ["mean_wait"], gradients=paths)["mean_wait"]


def one_call(servers: int) -> Call:
    queue = pool(servers)
    return lambda: queue.solve("exact").mean_wait[None]


def wait_law() -> Call:
    queue = jaxq.replace(pool(8), {"arrivals.generator": LINE_GENERATOR})
    return lambda: queue.solve().wait_cdf(TIMES)[None]


def most_queue(servers: int, points: int) -> Call:
    from most_queue.random.map_ph import MAPParams, PHParams
    from most_queue.theory.matrix.map_phc import MapPhCCalc

    def mean_wait(scale: float) -> float:
        solver = MapPhCCalc(servers)
        solver.set_sources(MAPParams(*matrices(servers, scale)))
        solver.set_servers(PHParams(PROBS, -np.diag(1 / MEANS)))
        return solver.get_w()[0]

    return lambda: [mean_wait(scale) for scale in SCALES[:points]]


def line() -> Call:
    from line_solver.api.qsys.mapphc import qsys_mapphc

    arrivals = np.diag(rates(8))
    model = LINE_GENERATOR - arrivals, arrivals, PROBS, -np.diag(1 / MEANS), 8
    return lambda: [1 - np.ravel(qsys_mapphc(*model, w_points=TIMES).waitingTimeCCDF)]


def levels_in_numpy(servers: int) -> float:
    """Cyclic reduction for the full pool, then an inverse for each level, at its own size."""
    (silent, arrivals), two = matrices(servers), np.eye(2)

    def start(busy: int) -> np.ndarray:
        return PROBS[0] * np.eye(busy + 1, busy + 2) + PROBS[1] * np.eye(busy + 1, busy + 2, 1)

    def ends(busy: int) -> np.ndarray:
        slow = np.arange(busy + 1)[:, None]
        fast_ends = (busy - slow) / MEANS[0] * np.eye(busy + 1, busy)
        return fast_ends + slow / MEANS[1] * np.eye(busy + 1, busy, -1)

    def local(busy: int) -> np.ndarray:
        return np.kron(silent, np.eye(busy + 1)) - np.diag(np.tile(ends(busy).sum(axis=1), 2))

    rise = np.kron(arrivals, np.eye(servers + 1))
    down, middle, up = np.kron(two, ends(servers) @ start(servers - 1)), local(servers), rise
    lowest = middle
    while up.sum(axis=1).max() > 1e-13:
        times = np.linalg.inv(-middle)
        falls, rises = times @ down, times @ up
        back = up @ falls
        down, middle, up, lowest = (
            down @ falls,
            middle + back + down @ rises,
            up @ rises,
            lowest + back,
        )
    rate = rise @ np.linalg.inv(-lowest)
    total = np.linalg.inv(np.eye(len(rate)) - rate)
    sums = np.c_[total.sum(axis=1), rate @ (total @ total.sum(axis=1))]
    for busy in range(servers - 1, -1, -1):
        rate = np.kron(arrivals, start(busy)) @ np.linalg.inv(-lowest)
        lowest = local(busy) + rate @ np.kron(two, ends(busy + 1))
        sums = rate @ sums + [1, 0]
    mass, queue = np.array([lowest[1, 0], lowest[0, 1]]) @ sums
    return queue / mass / rates(servers).mean()


ROWS = [
    Row(
        "pool-8",
        "MMPP2/H2/8 mean wait, 256 points",
        swept,
        [Baseline("most-queue MapPhCCalc", 20, lambda: most_queue(8, PEER_POINTS), PEER_POINTS)],
        POINTS,
    ),
    Row(
        "pool-32",
        "MMPP2/H2/32 mean wait, one call",
        lambda: one_call(32),
        [Baseline("most-queue MapPhCCalc", 15, lambda: most_queue(32, 1))],
    ),
    Row(
        "pool-128",
        "MMPP2/H2/128 mean wait, one call",
        lambda: one_call(128),
        [Baseline("the same levels in NumPy", 1.5, lambda: lambda: [levels_in_numpy(128)])],
    ),
    Row(
        "pool-wait-law",
        "MMPP2/H2/8, three points of the law of the wait",
        wait_law,
        [Baseline("LINE qsys_mapphc", 50, line, rtol=1e-6)],
    ),
    Row(
        "pool-gradient",
        "MMPP2/H2/8 mean wait and its gradient in all parameters",
        lambda: swept(gradient=True),
        [Baseline("the value alone", 1 / 5, swept, POINTS)],
        POINTS,
    ),
]
