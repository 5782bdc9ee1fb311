"""The queue that arrivals find at one exponential server: in a replay of a log, and for a MAP.

The replay is Lindley's recursion (1952). The MAP/M/1 queue is a quasi-birth-death process, whose
law is matrix-geometric (Neuts 1981), solved by logarithmic reduction (Latouche and Ramaswami 1993).
It is in NumPy because a fit tries many numbers of phases, each of which JAX would compile anew.

Time is in mean gaps throughout, so that a load is also a mean service time.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_CUSTOMERS = 200_000
"""A shorter log is replayed again and again up to this many, to average out the random service."""
_DOUBLINGS = 50
_UNACCOUNTED = 1e-12
"""The probability of the paths that logarithmic reduction may leave out."""


class Lengths(NamedTuple):
    """The law of the number N that an arrival finds, at each load and each k = 1, 2, 4, 8, ...

    Attributes:
        tail: P(N >= k).
        excess: E max(N - k + 1, 0). At k = 1 it is the mean wait, in service times; further on it
            is close to the wait at k servers that share the same capacity.
    """

    tail: Float[np.ndarray, "*batch loads lengths"]
    excess: Float[np.ndarray, "*batch loads lengths"]


def lindley(steps: np.ndarray) -> np.ndarray:
    """The waits, from each service time less the next gap: a walk's height above its lowest."""
    walk = np.cumsum(np.insert(steps, 0, 0.0, axis=-1), axis=-1)
    return walk - np.minimum.accumulate(walk, axis=-1)


def replayed(gaps: np.ndarray, loads: np.ndarray) -> Lengths:
    """What the log's own arrivals find, from an empty queue."""
    size = len(gaps) + 1
    runs = math.ceil(_CUSTOMERS / size)
    work = np.random.default_rng(0).exponential(size=(runs, size))
    work /= work.mean()
    # The runs lie so far apart that one sorted list holds the departures of all.
    times = np.r_[0, np.cumsum(gaps)] + np.arange(runs)[:, None] * (size + work.sum(axis=1).max())
    tails = []
    for load in loads:
        departures = times + lindley(load * work[:, :-1] - gaps) + load * work
        found = np.arange(times.size) - np.searchsorted(departures.ravel(), times.ravel())
        tails.append(np.cumsum(np.bincount(found.clip(0))[::-1])[::-1] / times.size)
    lengths = 2 ** np.arange(max(map(len, tails)).bit_length() + 1)
    tail = np.array([np.pad(each, (0, lengths[-1] + 1 - len(each))) for each in tails])
    return Lengths(tail[:, lengths], np.cumsum(tail[:, ::-1], axis=1)[:, ::-1][:, lengths])


def phase_probs(generator: np.ndarray) -> np.ndarray:
    """The stationary law of each generator, by the elimination of Grassmann, Taksar and Heyman."""
    rates, law = generator.copy(), np.ones(generator.shape[:-1])
    for last in range(generator.shape[-1] - 1, 0, -1):
        rates[..., :last, last] /= rates[..., last, :last].sum(axis=-1, keepdims=True)
        rates[..., :last, :last] += rates[..., :last, last, None] * rates[..., None, last, :last]
    for phase in range(1, generator.shape[-1]):
        law[..., phase] = (law[..., :phase] * rates[..., :phase, phase]).sum(axis=-1)
    return law / law.sum(axis=-1, keepdims=True)


def rate_matrix(matrices: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Neuts's R at each load: the least solution of load (D1 + R D0) - R + R^2 = 0."""
    eye = np.eye(matrices.shape[-1])
    hidden, arriving = (matrices[..., None, k, :, :] * loads[:, None, None] for k in (0, 1))
    down = np.linalg.inv(eye - hidden)
    up = down @ arriving
    passage, remaining = down, up
    for _ in range(_DOUBLINGS):
        staying = np.linalg.inv(eye - up @ down - down @ up)
        up, down = staying @ up @ up, staying @ down @ down
        passage, remaining = passage + remaining @ down, remaining @ up
        if not remaining.max() > _UNACCOUNTED:
            break
    passage /= passage.sum(axis=-1, keepdims=True)
    return arriving @ np.linalg.inv(eye - hidden - arriving @ passage)


def nearby_rate_matrices(
    matrices: np.ndarray, ratio: np.ndarray, nearby: np.ndarray, loads: np.ndarray
) -> np.ndarray:
    """R for each of many processes near one whose R is `ratio`, by a step of Newton's method."""
    eye, scale = np.eye(matrices.shape[-1]), loads[:, None, None]
    right = scale * matrices[0] - eye + ratio
    slope = np.einsum("ik,alj->aijkl", eye, right) + np.einsum("aik,jl->aijkl", ratio, eye)
    change = (nearby - matrices)[:, None]
    defect = scale * (change[:, :, 1] + ratio @ change[:, :, 0])
    columns = defect.reshape(len(nearby), len(loads), -1).transpose(1, 2, 0)
    step = np.linalg.solve(slope.reshape(len(loads), eye.size, eye.size), columns)
    return ratio - step.transpose(2, 0, 1).reshape(defect.shape)


def solved(matrices: np.ndarray, ratio: np.ndarray, count: int) -> Lengths:
    """What a MAP's arrivals find, at `count` lengths. At any time P(N >= k) is pi R^k by phase."""
    law = phase_probs(matrices.sum(axis=-3))[..., None, None, :]
    rates = matrices[..., None, 1, :, :].sum(axis=-1, keepdims=True)
    rates = np.broadcast_to(rates / (law @ rates), (*ratio.shape[:-1], 1))
    summed = np.linalg.solve(np.eye(ratio.shape[-1]) - ratio, rates)
    beyond = []
    for _ in range(count):
        beyond.append(law @ ratio)
        ratio = ratio @ ratio
    found = np.concatenate(beyond, axis=-2) @ np.concatenate([rates, summed], axis=-1)
    return Lengths(found[..., 0], found[..., 1])
