"""Simulated traces, and a likelihood that shares no code with the fit."""

from pathlib import Path

import numpy as np
from scipy.linalg import expm, null_space
from scipy.stats import ortho_group

AZURE = Path(__file__).parents[4] / "shared" / "data" / "azure_llm_requests.csv"
SIZE = 4000
"""Most tests use this many gaps, so that they share compiled programs."""


def mmpp_times(rates, leaving, size=SIZE, seed=0):
    """Poisson arrivals at two rates that take turns, each for an exponential time."""
    random = np.random.default_rng(seed)
    spells, now, count = [], 0.0, 0
    while count <= size:
        phase = len(spells) % 2
        length = random.exponential(1 / leaving[phase])
        spells.append(now + length * np.sort(random.random(random.poisson(rates[phase] * length))))
        now, count = now + length, count + len(spells[-1])
    return np.concatenate(spells)[: size + 1]


def from_gaps(gaps):
    return np.r_[0, np.cumsum(gaps)]


def log_likelihood(matrices, gaps, sizes=None, resolution=0.0):
    """The product of exp(D0 gap) Dk from the stationary phase, integrated over a short gap."""
    matrices = np.asarray(matrices)
    phase = null_space(matrices.sum(axis=0).T)[:, 0] @ matrices[1:].sum(axis=0)
    phase, total = phase / phase.sum(), 0.0
    short = np.linalg.solve(matrices[0], expm(matrices[0] * resolution) - np.eye(len(phase)))
    # SciPy's shortcut for triangular matrices cancels where two rates differ only by rounding.
    turn = ortho_group.rvs(len(phase), random_state=0)
    exponentials = turn @ expm(turn.T @ matrices[0] @ turn * gaps[:, None, None]) @ turn.T
    sizes = np.ones(len(gaps), int) if sizes is None else sizes
    for gap, size, exact in zip(gaps, sizes, exponentials, strict=True):
        phase = phase @ (short if gap < resolution else exact) @ matrices[size]
        phase, total = phase / phase.sum(), total + np.log(phase.sum())
    return total
