"""The single-server queue against the pure-Python solvers of LINE."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxq
from bench.harness import Baseline, Growth, Row

Call = Callable[[], Any]
RATES = np.linspace(0.9499, 0.9501, 4096)
LINE_POINTS = 4


def bounded(room: int = 99, points: int = len(RATES), gradient: bool = False) -> Call:
    queue = jaxq.SingleServerQueue(jaxq.Poisson(0.95), jaxq.Erlang(2, 1.0), room)
    paths = ["arrivals.rate", "service.mean"] if gradient else []
    grid = {"arrivals.rate": RATES[:points]}
    return lambda: jaxq.sweep(queue, grid, ["loss"], gradients=paths)["loss"]


def line_bounded() -> Call:
    from line_solver.api.qsys.loss import qsys_mg1k_loss

    def density(t: float) -> float:
        return 4 * t * math.exp(-2 * t)

    return lambda: [qsys_mg1k_loss(rate, density, 100)[2] for rate in RATES[:LINE_POINTS]]


def bursty(phases: int, load: float, seed: int = 0) -> np.ndarray:
    """A dense BMAP whose phases differ tenfold in rate and last about five services each."""
    random = np.random.default_rng(seed)
    moves = random.uniform(0.5, 1.5, (phases, phases)) * (1 - np.eye(phases))
    moves *= 0.2 / moves.sum(axis=1, keepdims=True)
    rates = np.diag(np.geomspace(0.1, 1, phases))
    batches = np.array([0.5, 0.3, 0.2])[:, None, None] * rates
    generator = moves - np.diag(moves.sum(axis=1))
    law = np.linalg.lstsq(np.vstack([generator.T, np.ones(phases)]), np.eye(phases + 1)[-1])[0]
    batches *= load / (1.7 * law @ rates.diagonal())
    return np.concatenate([[generator - batches.sum(axis=0)], batches])


def processes(phases: int, points: int = 256) -> np.ndarray:
    """A different process at each point, so that no work can be shared between points."""
    return np.stack([bursty(phases, 0.8, seed) for seed in range(points)])


def unbounded(phases: int, gradient: bool = False) -> Call:
    matrices = processes(phases)
    queue = jaxq.SingleServerQueue(jaxq.BMAP(matrices[0]), jaxq.Exponential(1.0))
    paths = ["arrivals.matrices", "service.mean"] if gradient else []
    grid = {"arrivals.matrices": matrices}
    return lambda: jaxq.sweep(queue, grid, ["mean_number"], gradients=paths)["mean_number"]


def line_unbounded(phases: int) -> Call:
    from line_solver.api.mam.bmap_map_1 import solver_mam_bmap_map_1

    points, service = processes(phases, LINE_POINTS), (-np.ones((1, 1)), np.ones((1, 1)))
    return lambda: [solver_mam_bmap_map_1(list(d), *service).mean_queue_length for d in points]


def heavy() -> Call:
    queue = jaxq.SingleServerQueue(jaxq.BMAP(bursty(32, 0.99)), jaxq.Exponential(1.0))
    return queue.solve


def line_heavy() -> Call:
    from line_solver.lib.thirdparty.smc import mg1_fi

    matrices, identity = bursty(32, 0.99), np.eye(32)
    clock = 1 - matrices[0].diagonal().min()
    blocks = np.hstack([identity, matrices[0] + (clock - 1) * identity, *matrices[1:]]) / clock
    return lambda: mg1_fi(blocks, "ShiftU-Based")


def same_passage(solution: Any, passage: np.ndarray) -> None:
    np.testing.assert_allclose(solution.check()._passage, passage, rtol=1e-9)


def unbounded_row(phases: int, target: float) -> Row:
    line = Baseline(
        "LINE solver_mam_bmap_map_1", target, lambda: line_unbounded(phases), LINE_POINTS
    )
    title = f"BMAP/M/1 mean number: {phases} phases, load 0.8, 256 processes"
    return Row(f"queue-bmap-{phases}", title, lambda: unbounded(phases), [line], 256)


ROWS = [
    Row(
        "queue-bounded",
        "M/E2/1 loss: waiting room 99, load 0.95, 4,096 rates",
        bounded,
        # LINE integrates numerically and then subtracts from 1.
        [Baseline("LINE qsys_mg1k_loss", 1000, line_bounded, LINE_POINTS, rtol=1e-4)],
        len(RATES),
    ),
    unbounded_row(2, 1000),
    unbounded_row(8, 800),
    unbounded_row(32, 200),
    Row(
        "queue-bmap-heavy",
        "BMAP/M/1: 32 phases, load 0.99, one call",
        heavy,
        [Baseline("LINE mg1_fi, shifted (G only)", 1, line_heavy, compare=same_passage)],
    ),
    Row(
        "queue-gradient-bounded",
        "M/E2/1 loss and its gradient in all parameters",
        lambda: bounded(gradient=True),
        [Baseline("the value alone", 1 / 5, bounded, len(RATES))],
        len(RATES),
    ),
    Row(
        "queue-gradient-bmap",
        "BMAP/M/1 mean number and its gradient in all parameters: 8 phases",
        lambda: unbounded(8, gradient=True),
        [Baseline("the value alone", 1 / 2.5, lambda: unbounded(8), 256)],
        256,
    ),
]

GROWTH = [
    Growth("queue-room", "M/E2/1 loss: waiting room", (100, 1000), lambda r: bounded(r, 512), 2),
]
