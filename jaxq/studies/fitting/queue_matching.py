"""Fitting a Markovian arrival process (MAP) by the queue that it makes, in least squares.

The log is replayed through one server at many loads. Each load feels the bursts of its own time
scale, and each length of queue stands for a number of servers, so a process that matches them all
also predicts other pools. The process is a Markov-modulated Poisson process (MMPP), grown by one
phase at a time. For gaps more regular than Poisson, only every k-th of its events is an arrival.

Time is in mean gaps throughout.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtri
from threadpoolctl import threadpool_limits

from jaxq.studies.fitting import queue_lengths
from jaxq.studies.fitting.queue_lengths import Lengths, phase_probs

LOADS = np.array([0.01, 0.03, 0.06, 0.1, 0.15, 0.22, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9])
_LOAD_WEIGHTS = np.array([0.3, 0.5, 0.8, 1, 1, 1, 1, 1, 1, 1, 1, 0.6, 0.3])[:, None]
_MEAN_WEIGHT, _EXCESS_WEIGHT, _TAIL_WEIGHT, _SCV_WEIGHT = 2.0, 0.6, 0.4, 0.5
_RARE = 0.005
"""Smaller shares of the customers, or of the mean wait, rest on too few bursts to be matched."""
_GAIN, _PRICE = 0.9, 0.15
"""New phases are kept if they cut the sum of squares to this share, less a price for each."""
_FAR = 5.0
"""With a greater sum of squares, every number of phases is tried."""
_RIDGE = 0.01
"""Holds back the logarithms of the rates that the queue does not feel."""
_STEP = 1e-4
"""Of the finite differences: large, since slow phases leave R few digits to spare."""
_FASTEST = 3e3
"""The highest rate. Arrivals at it are as good as simultaneous at the lightest load."""
_SELDOM = -5.0
"""The logarithm of the relative rate of a switch that a start all but lacks."""
_DRAWS, _STARTS_A_FINALIST, _TRIAL_STEPS, _FINAL_STEPS, _PATIENCE = 3, 6, 10, 20, 3
_MOST_MODULATING, _MOST_PHASES = 12, 24
"""More than these only slow the fit down: a step costs the sixth power of the phases."""
_SIGNIFICANCE = 1e-4
"""The chance that a Poisson log fails the test at one time scale, on one side."""


def is_poisson(gaps: np.ndarray) -> bool:
    """Whether the counts vary as Poisson's do at every time scale, by Fisher's dispersion test."""
    shares = np.cumsum(gaps)[:-1] / gaps.sum()
    windows = 2 ** min(len(gaps).bit_length() + 1, 22)
    counts = np.bincount(np.minimum(shares * windows, windows - 1).astype(int), minlength=windows)
    while (free := len(counts) - 1) > 2:
        dispersion = counts.var(ddof=1) / counts.mean()
        low, high = chdtri(free, [1 - _SIGNIFICANCE, _SIGNIFICANCE]) / free
        if not min(low, 0.98) <= dispersion <= max(high, 1.02):
            return False
        counts = counts.reshape(-1, 2).sum(axis=1)
    return True


class _Candidate(NamedTuple):
    """An MMPP by the logarithms of its rates: of events on the diagonal, of switches off it."""

    cost: float
    logs: np.ndarray


@dataclasses.dataclass
class _Problem:
    """The log's queue lengths and gaps, and the number of events that make an arrival."""

    target: Lengths
    second_moment: float
    size: int
    stages: int

    def matrices(self, logs: np.ndarray) -> np.ndarray:
        """D0 and D1 at a rate of 1, for one array of `logs` or a batch."""
        eye, stages = np.eye(logs.shape[-1]), self.stages
        switching, events = np.exp(logs) * (1 - eye), np.exp(logs) * eye
        events *= stages / (phase_probs(switching)[..., None] * events).sum((-2, -1), keepdims=True)
        staying = switching - events - eye * switching.sum(axis=-1, keepdims=True)
        hidden = np.kron(staying, np.eye(stages)) + np.kron(events, np.eye(stages, k=1))
        return np.stack([hidden, np.kron(events, np.eye(stages, k=1 - stages))], axis=-3)

    def errors(self, matrices: np.ndarray, ratio: np.ndarray) -> np.ndarray:
        """The weighted logarithms of the process's figures over the log's."""
        target, count = self.target, self.target.tail.shape[1]
        found = queue_lengths.solved(matrices, ratio, count)

        def compare(ours: np.ndarray, theirs: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
            return _LOAD_WEIGHTS * np.log((abs(ours) + floor) / (theirs + floor))

        excess = compare(found.excess, target.excess, _RARE * (1 + target.excess[:, :1]))
        excess *= np.where(np.arange(count), _EXCESS_WEIGHT, _MEAN_WEIGHT)
        tail = _TAIL_WEIGHT * compare(found.tail, target.tail, _RARE)
        remaining = np.linalg.inv(-matrices[..., 0, :, :]).sum(axis=-1)
        second = 2 * (phase_probs(matrices.sum(axis=-3)) * remaining).sum(axis=-1, keepdims=True)
        parts = excess, tail, _SCV_WEIGHT * np.log(abs(second) / self.second_moment)
        errors = np.concatenate([x.reshape(*matrices.shape[:-3], -1) for x in parts], axis=-1)
        return np.nan_to_num(errors, nan=1e3, posinf=1e3, neginf=-1e3)

    def costs(self, logs: np.ndarray) -> np.ndarray:
        matrices = self.matrices(logs)
        return (self.errors(matrices, queue_lengths.rate_matrix(matrices, LOADS)) ** 2).sum(axis=-1)

    def descend(self, start: np.ndarray, steps: int) -> _Candidate:
        """The least squares near `start`, by a trust-region method."""
        low, high = math.log(1e-3 / self.size), math.log(_FASTEST)
        origin, eye = start.ravel().clip(low + 0.1, high - 0.1), np.eye(start.size)
        latest: list[np.ndarray] = []

        def residuals(move: np.ndarray) -> np.ndarray:
            matrices = self.matrices((origin + move).reshape(start.shape))
            latest[:] = matrices, queue_lengths.rate_matrix(matrices, LOADS)
            return np.r_[self.errors(*latest), _RIDGE * move]

        def slopes(move: np.ndarray) -> np.ndarray:
            """SciPy asks for them only where it has just asked for the residuals."""
            matrices, ratio = latest
            nearby = self.matrices((origin + move + _STEP * eye).reshape(-1, *start.shape))
            ratios = queue_lengths.nearby_rate_matrices(matrices, ratio, nearby, LOADS)
            changes = self.errors(nearby, ratios) - self.errors(matrices, ratio)
            return np.r_[changes.T / _STEP, _RIDGE * eye]

        bounds = low - origin, high - origin
        found = least_squares(residuals, 0 * origin, slopes, bounds, ftol=3e-3, max_nfev=steps)
        cost = float((found.fun[: -start.size] ** 2).sum())
        return _Candidate(cost, (origin + found.x).reshape(start.shape))

    def with_new_phase(self, logs: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The process with one more phase, of a random rate, length and share of the time."""
        law, old = phase_probs(np.exp(logs)), len(logs)
        grown = np.pad(logs, (0, 1))
        grown[range(old), range(old)] -= np.log(law @ np.exp(np.diag(logs)))
        rate = random.choice([random.uniform(-3, 0), random.uniform(0, 2), random.uniform(1, 7)])
        leaving = max(rate, 0) - random.uniform(0, math.log(max(self.size / 10, 2)))
        share = random.uniform(-4, 0) - max(rate, 0)
        hosts = law if random.random() < 0.5 else law / 100 + (np.arange(old) == random.choice(old))
        grown[old] = np.r_[leaving + np.log(hosts), rate]
        grown[:old, old] = leaving + share + np.log(hosts / law)
        return grown.clip(math.log(1e-3 / self.size), math.log(_FASTEST))

    def cycle(self, phases: int, random: np.random.Generator) -> np.ndarray:
        """Busy and then quiet phases in a ring, as in a daily cycle or in rounded timestamps."""
        busy = np.arange(phases) < random.integers(1, phases)
        period = random.uniform(0, math.log(self.size)) * random.random()
        contrast = random.uniform(0, 7)
        leaving = np.where(busy, contrast + math.log(busy.sum()), math.log((~busy).sum())) - period
        logs = np.where(np.roll(np.eye(phases), 1, axis=1), 0, _SELDOM) + leaving[:, None]
        logs[range(phases), range(phases)] = np.where(busy, contrast, -random.uniform(0, 4))
        return logs

    def best_from(self, drawn: list[np.ndarray], finalists: int) -> _Candidate:
        """Descend a little from the most promising starts, and further from the best of those."""
        order = np.argsort(self.costs(np.array(drawn)))[:finalists]
        trials = (self.descend(drawn[index], _TRIAL_STEPS) for index in order)
        return self.descend(min(trials, key=_cost).logs, _FINAL_STEPS)

    def grow(self, most: int, starts: int, random: np.random.Generator) -> _Candidate:
        """Add phases until the fit is close, or several in a row bring little."""
        best = latest = _Candidate(float(self.costs(np.zeros((1, 1)))), np.zeros((1, 1)))
        draws, finalists = range(_DRAWS * starts), math.ceil(starts / _STARTS_A_FINALIST)
        while (size := len(latest.logs)) < most and not _is_close(best):
            if size >= len(best.logs) + _PATIENCE and best.cost < _FAR:
                break
            families = (
                ([self.with_new_phase(latest.logs, random) for _ in draws], finalists),
                ([_split(latest.logs, phase) for phase in range(size)], 1),
                ([self.cycle(size + 1, random) for _ in draws], 1),
            )
            latest = min((self.best_from(*family) for family in families), key=_cost)
            if latest.cost < _GAIN * best.cost - _PRICE * (size + 1 - len(best.logs)):
                best = latest
        return best


def _split(logs: np.ndarray, phase: int) -> np.ndarray:
    """The process with one phase as two in a row, so that its length varies less."""
    old = len(logs)
    if old == 1:
        return np.array([[0.1, -2.0], [-2.0, -0.1]])
    source = np.r_[:old, phase]
    grown = logs[source[:, None], source]
    onward = math.log(2 * np.exp(np.delete(logs[phase], phase)).sum())
    grown[old] += math.log(2)
    grown[phase] += _SELDOM
    grown[:, old] += _SELDOM
    grown[phase, old], grown[old, phase] = onward, onward + _SELDOM
    grown[phase, phase] = grown[old, old] = logs[phase, phase]
    return grown


def _cost(candidate: _Candidate) -> float:
    return candidate.cost


def _is_close(candidate: _Candidate) -> bool:
    """Whether no new phase could earn its price."""
    return _GAIN * candidate.cost < _PRICE


def _stage_counts(gaps: np.ndarray, phases: int) -> list[int]:
    """The numbers of Erlang stages worth trying, by how much each gap differs from the next.

    That local variation (Shinomoto, Shima and Tanji 2003) does not see slow changes of rate.
    """
    sums = gaps[1:] + gaps[:-1]
    variation = np.mean((np.diff(gaps)[sums > 0] / sums[sums > 0]) ** 2)
    stages = round((1 / max(variation, 1 / (2 * phases + 1)) - 1) / 2)
    return sorted({max(1, min(stages, phases // share)) for share in (1, 2, 4, phases)})[::-1]


def match_queue(
    gaps: np.ndarray, target: Lengths, phases: int, starts: int, seed: int
) -> np.ndarray:
    """D0 and D1 of a MAP of at most `phases` phases whose queue at `LOADS` is like `target`."""
    phases, random, fits = min(phases, _MOST_PHASES), np.random.default_rng(seed), []
    for stages in _stage_counts(gaps, phases):
        problem = _Problem(target, float(np.mean(gaps**2)), len(gaps), stages)
        # On matrices this small, the threads of BLAS only wait for each other.
        with np.errstate(all="ignore"), threadpool_limits(1, "blas"):
            found = problem.grow(min(phases // stages, _MOST_MODULATING), starts, random)
        fits.append((found.cost, problem.matrices(found.logs)))
        if _is_close(found):
            break
    return min(fits, key=lambda fit: fit[0])[1]
