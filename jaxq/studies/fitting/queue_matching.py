"""Fitting a Markovian arrival process (MAP) by the queue that it makes, in least squares.

The log is replayed through one exponential server at many loads. Each load responds to the bursts
of its own time scale, and each length of queue stands for a number of servers, so a process that
matches them all also predicts other pools. The process is a Markov-modulated Poisson process
(MMPP), grown by one phase at a time. For gaps more regular than Poisson, only every k-th of its
events is an arrival.

The MAP/M/1 queue has a matrix-geometric law (Neuts 1981). It is solved here in NumPy, and not by
`markov.qbd`, because a fit tries many numbers of phases: compiling the solver and its Jacobian for
just one of them takes as long as the whole fit. NumPy also keeps 64 bits, which slow phases need.

Time is in mean gaps throughout, so that a load is also a mean service time.
"""

import dataclasses
import math
import operator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import least_squares
from scipy.special import chdtri
from threadpoolctl import threadpool_limits

_CUSTOMERS = 200_000
"""A shorter log is replayed again and again up to this many, to average out the random service."""
_DOUBLINGS = 50
_UNACCOUNTED = 1e-12
"""The probability of the paths that logarithmic reduction may leave out."""

LOADS = np.array([0.01, 0.03, 0.06, 0.1, 0.15, 0.22, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9])
_LOAD_WEIGHTS = np.array([0.3, 0.5, 0.8, 1, 1, 1, 1, 1, 1, 1, 1, 0.6, 0.3])[:, None]
_MEAN_WEIGHT, _EXCESS_WEIGHT, _TAIL_WEIGHT, _SCV_WEIGHT = 2.0, 0.6, 0.4, 0.5
_RARE = 0.005
"""Smaller shares of the customers, or of the mean wait, rest on too few bursts to be matched."""
_GAIN, _PRICE = 0.9, 0.15
"""New phases must cut the sum of squares to `_GAIN` times itself, less `_PRICE` for each."""
_FAR = 5.0
"""With a greater sum of squares, every number of phases is tried."""
_RIDGE = 0.01
"""The ridge penalty on the log-rates, which fixes those that do not affect the queue."""
_STEP = 1e-4
"""The step of the finite differences: large, since slow phases leave R few accurate digits."""
_FASTEST = 3e3
"""The highest rate. Arrivals at it are as good as simultaneous at the lightest load."""
_SELDOM = -5.0
"""The log of the relative rate that a start gives to a switch that should be rare."""
_DRAWS, _STARTS_A_FINALIST, _TRIAL_STEPS, _FINAL_STEPS, _PATIENCE = 3, 6, 10, 20, 3
_MOST_MODULATING, _MOST_PHASES = 12, 24
"""More than these only slow the fit down: a step costs the sixth power of the phases."""
_COST = operator.attrgetter("cost")
_SIGNIFICANCE = 1e-4
"""The chance that a Poisson log fails the test at one time scale, on one side."""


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
    """The waits by Lindley's recursion (1952), from each service time less the next gap."""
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
    """Neuts's R at each load: the least solution of load (D1 + R D0) - R + R^2 = 0.

    It is found by logarithmic reduction (Latouche and Ramaswami 1993).
    """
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
    """A sum of squares, and an MMPP's log-rates: of events on the diagonal, else of switches."""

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
        """The residuals: weighted log-ratios of the process's statistics to the replay's."""
        target, count = self.target, self.target.tail.shape[1]
        found = solved(matrices, ratio, count)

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
        return (self.errors(matrices, rate_matrix(matrices, LOADS)) ** 2).sum(axis=-1)

    def descend(self, start: np.ndarray, steps: int) -> _Candidate:
        """The least squares near `start`, by a trust-region method."""
        low, high = math.log(1e-3 / self.size), math.log(_FASTEST)
        origin, eye = start.ravel().clip(low + 0.1, high - 0.1), np.eye(start.size)
        latest: list[np.ndarray] = []

        def residuals(move: np.ndarray) -> np.ndarray:
            matrices = self.matrices((origin + move).reshape(start.shape))
            latest[:] = matrices, rate_matrix(matrices, LOADS)
            return np.r_[self.errors(*latest), _RIDGE * move]

        def slopes(move: np.ndarray) -> np.ndarray:
            """SciPy asks for them only where it has just asked for the residuals."""
            matrices, ratio = latest
            nearby = self.matrices((origin + move + _STEP * eye).reshape(-1, *start.shape))
            ratios = nearby_rate_matrices(matrices, ratio, nearby, LOADS)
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
        return self.descend(min(trials, key=_COST).logs, _FINAL_STEPS)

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
            latest = min((self.best_from(*family) for family in families), key=_COST)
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


def _is_close(candidate: _Candidate) -> bool:
    """Whether the residual is too small to justify another phase."""
    return _GAIN * candidate.cost < _PRICE


def _stage_counts(gaps: np.ndarray, phases: int) -> list[int]:
    """The numbers of Erlang stages worth trying, by how much each gap differs from the next.

    This local variation (Shinomoto, Shima and Tanji 2003) is not inflated by slow changes of rate.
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
