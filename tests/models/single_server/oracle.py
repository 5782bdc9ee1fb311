"""The queue with phase-type durations as one explicit Markov chain. It shares no code with jaxq."""

from typing import NamedTuple

import mpmath
import numpy as np
from scipy.linalg import expm


class Stages(NamedTuple):
    initial: np.ndarray
    generator: np.ndarray

    @property
    def exits(self):
        return -self.generator.sum(axis=1)


def erlang(stages, mean):
    return Stages(np.eye(stages)[0], (np.eye(stages, k=1) - np.eye(stages)) * stages / mean)


def stationary(rates):
    """Grassmann, Taksar and Heyman's elimination, using the band of the matrix."""
    rates = rates.copy()
    for k in range(len(rates) - 1, 0, -1):
        into, out = np.flatnonzero(rates[:k, k]), np.flatnonzero(rates[k, :k])
        rates[into, k] /= rates[k, out].sum()
        rates[np.ix_(into, out)] += np.outer(rates[into, k], rates[k, out])
    law = np.ones(len(rates))
    for k in range(1, len(rates)):
        law[k] = law[:k] @ rates[:k, k]
        law[: k + 1] /= law[: k + 1].sum()
    return law


class Chain:
    """A state is (number waiting, what the server does, its stage, arrival phase)."""

    def __init__(self, matrices, service, room, vacation=None):
        self.matrices, self.room = np.asarray(matrices, float), room
        self.laws = {"serve": service} | ({"away": vacation} if vacation else {})
        phases = range(self.matrices.shape[1])
        states = [] if vacation else [(0, "idle", 0, phase) for phase in phases]
        for waiting in range(room + 1):
            for mode, law in self.laws.items():
                states += [(waiting, mode, i, p) for i in range(len(law.initial)) for p in phases]
        index = {state: i for i, state in enumerate(states)}
        rates = np.zeros((len(states), len(states)))
        for state in states:
            for target, rate in self.moves(*state):
                rates[index[state], index[target]] += rate
        self.law = dict(zip(states, stationary(rates), strict=True))

    def begin(self, mode, waiting, phase, rate):
        for stage, prob in enumerate(self.laws[mode].initial):
            yield (waiting, mode, stage, phase), rate * prob

    def moves(self, waiting, mode, stage, phase):
        for (size, to), rate in np.ndenumerate(self.matrices[:, phase]):
            if mode == "idle" and size:
                yield from self.begin("serve", min(size - 1, self.room), to, rate)
            elif rate > 0:
                yield (min(waiting + size, self.room), mode, stage, to), rate
        if mode == "idle":
            return
        law = self.laws[mode]
        for to, rate in enumerate(law.generator[stage]):
            if to != stage:
                yield (waiting, mode, to, phase), rate
        if waiting:
            yield from self.begin("serve", waiting - 1, phase, law.exits[stage])
        elif "away" in self.laws:
            yield from self.begin("away", 0, phase, law.exits[stage])
        else:
            yield (0, "idle", 0, phase), law.exits[stage]

    def customers(self):
        """The rate of customers by (mode, stage, number ahead who wait), and of those lost."""
        admitted, lost = {}, 0.0
        for (waiting, mode, stage, phase), prob in self.law.items():
            for size, rate in enumerate(self.matrices[:, phase].sum(axis=1)):
                for ahead in range(waiting, waiting + size):
                    if ahead < self.room + (mode == "idle"):
                        key = mode, stage, ahead
                        admitted[key] = admitted.get(key, 0.0) + prob * rate
                    else:
                        lost += prob * rate
        return admitted, lost

    def pmfs(self):
        number, queue, departure = np.zeros((3, self.room + 2))
        for (waiting, mode, stage, _), prob in self.law.items():
            number[waiting + (mode == "serve")] += prob
            queue[waiting] += prob
            if mode == "serve":
                departure[waiting] += prob * self.laws[mode].exits[stage]
        return {
            "number_pmf": number,
            "queue_pmf": queue,
            "departure_pmf": departure / departure.sum(),
        }

    def means(self):
        admitted, lost = self.customers()
        served, pmfs, counts = sum(admitted.values()), self.pmfs(), np.arange(self.room + 2)
        number, queue = counts @ pmfs["number_pmf"], counts @ pmfs["queue_pmf"]
        return {
            "mean_number": number,
            "mean_queue": queue,
            "mean_wait": queue / served,
            "mean_response": number / served,
            "utilization": sum(p for state, p in self.law.items() if state[1] == "serve"),
            "loss": lost / (lost + served),
            "throughput": served,
        }

    def wait_cdf(self, times, own=0):
        """Follow one customer until its service starts, or with `own=1` ends."""
        states = [
            (mode, stage, ahead)
            for ahead in range(self.room + own)
            for mode, law in self.laws.items()
            for stage in range(len(law.initial))
        ]
        index = {state: i for i, state in enumerate(states)}
        rates, start = np.zeros((len(states), len(states))), np.zeros(len(states))

        def service_of(ahead):
            vector = np.zeros(len(states))
            for stage, prob in enumerate(self.laws["serve"].initial if ahead else ()):
                vector[index["serve", stage, ahead - 1]] = prob
            return vector

        for (mode, stage, ahead), i in index.items():
            rates[i] = self.laws[mode].exits[stage] * service_of(ahead)
            for to, rate in enumerate(self.laws[mode].generator[stage]):
                rates[i, index[mode, to, ahead]] += rate
        admitted, _ = self.customers()
        for state, rate in admitted.items():
            if state[0] == "idle":
                start += rate * service_of(state[2] + own)
            else:
                start[index[*state[:2], state[2] + own]] += rate
        start /= sum(admitted.values())
        return np.array([1 - (start @ expm(rates * time)).sum() for time in times])


def unbounded_mean_number(matrices, service):
    """For batches of up to two, and no vacation: a quasi-birth-death chain in 50 digits.

    A level is two numbers in the system, and its equation is solved by logarithmic reduction.
    """
    phases, stages = matrices.shape[1], len(service.initial)
    size, same = phases * stages, np.eye(phases)
    one, two = (np.kron(m, np.eye(stages)) for m in [*matrices[1:], 0 * same][:2])
    work = np.kron(matrices[0], np.eye(stages))
    # While the system is empty, the next service's first stage is drawn and held.
    done = np.kron(same, np.outer(service.exits, service.initial))
    busy, zero = work + np.kron(same, service.generator), np.zeros((size, size))
    blocks = (
        [[two, zero], [one, two]],
        [[zero, done], [zero, zero]],
        [[busy, one], [done, busy]],
        [[work, one], [done, busy]],
    )
    with mpmath.workdps(50):
        up, down, local, first = (mpmath.matrix(np.block(block).tolist()) for block in blocks)
        eye, ones = mpmath.eye(2 * size), mpmath.ones(2 * size, 1)
        local -= mpmath.diag((up + down + local) * ones)
        first -= mpmath.diag((up + first) * ones)
        rise, fall = -(local**-1) * up, -(local**-1) * down
        passage, path = fall, rise
        while mpmath.norm(path, 1) > 1e-35:
            stay = (eye - rise * fall - fall * rise) ** -1
            rise, fall = stay * rise * rise, stay * fall * fall
            passage, path = passage + path * fall, path * rise
        ratio = -up * (local + up * passage) ** -1
        total, system = (eye - ratio) ** -1, first + ratio * down
        system[:, 0] = total * ones
        odd = mpmath.matrix([0] * size + [1] * size)
        return float(((system**-1)[0, :] * total * (odd + 2 * ratio * total * ones))[0])


def random_stages(rng, stages, mean):
    moves = rng.exponential(size=(stages, stages)) * (1 - np.eye(stages))
    generator = moves - np.diag(moves.sum(axis=1) + rng.exponential(size=stages) + 0.2)
    initial = rng.dirichlet(np.ones(stages))
    return Stages(initial, generator * -(initial @ np.linalg.inv(generator)).sum() / mean)


def balanced(matrices):
    """The matrices with the diagonal of D0 set so that rows sum to zero."""
    matrices = np.array(matrices, float)
    np.fill_diagonal(matrices[0], 0.0)
    np.fill_diagonal(matrices[0], -matrices.sum(axis=(0, 2)))
    return matrices


def customer_rate(matrices):
    return stationary(matrices.sum(axis=0)) @ (np.arange(len(matrices)) @ matrices.sum(axis=2))


def random_matrices(rng, phases, batch, rate):
    matrices = rng.exponential(size=(batch + 1, phases, phases))
    matrices[1:] *= rng.exponential(size=(phases, 1))
    return balanced(matrices) * rate / customer_rate(balanced(matrices))
