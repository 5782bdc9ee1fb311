"""The QBD against most-queue's logarithmic reduction."""

from collections.abc import Callable
from typing import Any

import numpy as np

import jaxq
from bench.harness import Baseline, Row

POINTS, PEER_POINTS = 256, 8


def blocks(phases: int, seed: int) -> np.ndarray:
    """Dense `down`, `local` and `up` at a load of 0.9."""
    down, local, up = np.random.default_rng(seed).uniform(size=(3, phases, phases))
    total = down + local + up
    balance = np.vstack([(total - np.diag(total.sum(axis=1))).T, np.ones(phases)])
    law = np.linalg.lstsq(balance, np.eye(phases + 1)[-1])[0]
    up *= 0.9 * (law @ down).sum() / (law @ up).sum()
    return np.stack([down, local - np.diag((down + local + up).sum(axis=1)), up])


def swept(phases: int) -> Callable[[], Any]:
    """A different process at each point, so that no work can be shared between points."""
    down, local, up = np.stack([blocks(phases, seed) for seed in range(POINTS)], axis=1)
    model, grid = jaxq.QBD(down[0], local[0], up[0]), {"down": down, "local": local, "up": up}
    return lambda: jaxq.sweep(model, grid, ["mean_level"], paired=True)["mean_level"]


def most_queue(phases: int) -> Callable[[], Any]:
    from most_queue.theory.matrix.qbd import QBDSolver

    def mean_level(down: np.ndarray, local: np.ndarray, up: np.ndarray) -> float:
        solver = QBDSolver(up, local, down, local + down, up, down)
        solver.solve()
        total = np.linalg.inv(np.eye(phases) - solver.r)
        return (solver.pi1 @ total @ total).sum()

    points = [blocks(phases, seed) for seed in range(PEER_POINTS)]
    return lambda: [mean_level(*point) for point in points]


ROWS = [
    Row(
        f"qbd-{phases}",
        f"QBD: {phases} phases, load 0.9, 256 processes",
        lambda phases=phases: swept(phases),
        [Baseline("most-queue QBDSolver", target, lambda n=phases: most_queue(n), PEER_POINTS)],
        POINTS,
    )
    for phases, target in ((16, 5), (64, 2))
]
