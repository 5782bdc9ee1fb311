"""The BMAP/PH/c queue by brute force: every state is listed, and no code is shared with jaxq."""

import dataclasses

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import expm_multiply, spsolve


def explore(starts, moves):
    """The states that can be reached, and the generator among them."""
    states, entries = list(starts), [(0.0, 0, 0)]
    index = {state: place for place, state in enumerate(states)}
    for row, state in enumerate(states):
        for target, rate in moves(state):
            if rate > 0:
                if target not in index:
                    index[target] = len(states)
                    states.append(target)
                entries += [(rate, row, index[target]), (-rate, row, row)]
    rates, rows, columns = zip(*entries, strict=True)
    return states, sparse.csr_array((rates, (rows, columns)), shape=(len(states),) * 2)


@dataclasses.dataclass
class BruteForce:
    """A state is the arrival phase, the sorted stages in service, and the number waiting."""

    matrices: np.ndarray
    initial: np.ndarray
    generator: np.ndarray
    places: int
    room: int
    impatience: float = 0.0
    slowdown: tuple = ()

    def speed(self, busy):
        return 1 / self.slowdown[busy - 1] if self.slowdown else 1.0

    def join(self, stages, queue, count, held=0):
        """The outcomes when `count` arrive; `held` places to serve and wait in are not listed."""
        if count == 0:
            yield stages, queue, 1.0
        elif len(stages) + held >= self.places:
            yield stages, min(queue + count, self.room), 1.0
        else:
            for stage, prob in enumerate(self.initial):
                for *rest, more in self.join(
                    tuple(sorted((*stages, stage))), queue, count - 1, held
                ):
                    yield *rest, prob * more

    def arrivals(self, phase):
        for count, target in np.ndindex(self.matrices.shape[:2]):
            if (count or target != phase) and self.matrices[count, phase, target] > 0:
                yield count, target, self.matrices[count, phase, target]

    def services(self, stages):
        """The stages after each move, whether a service ended, and the rate."""
        for place, stage in enumerate(stages):
            rest = stages[:place] + stages[place + 1 :]
            yield rest, True, -self.generator[stage].sum()
            for target, rate in enumerate(self.generator[stage]):
                yield tuple(sorted((*rest, target))), False, rate

    def moves(self, state, held=0):
        phase, stages, queue = state
        for count, target, rate in self.arrivals(phase):
            for *rest, prob in self.join(stages, queue, count, held):
                yield (target, *rest), rate * prob
        for rest, ended, rate in self.services(stages):
            starts = int(ended and queue > 0)
            for *after, prob in self.join(rest, queue - starts, starts, held):
                yield (phase, *after), rate * prob * self.speed(len(stages) + held)
        yield (phase, stages, queue - 1), queue * self.impatience

    def tagged_moves(self, state, response):
        """A customer is ("waits", state, ahead), ("served", others' state, stage) or gone."""
        if state[0] == "waits":
            _, (phase, stages, queue), ahead = state
            for count, target, rate in self.arrivals(phase):
                yield ("waits", (target, stages, min(queue + count, self.room)), ahead), rate
            for rest, ended, rate in self.services(stages):
                rate *= self.speed(self.places)
                if ended and ahead == 0:
                    for target, prob in self.start((phase, rest, queue - 1), response):
                        yield target, rate * prob
                    continue
                for *after, prob in self.join(rest, queue - ended, int(ended)):
                    yield ("waits", (phase, *after), ahead - ended), rate * prob
            yield ("waits", (phase, stages, queue - 1), ahead - 1), ahead * self.impatience
            yield (
                ("waits", (phase, stages, queue - 1), ahead),
                (queue - 1 - ahead) * self.impatience,
            )
            yield ("left",), self.impatience
        elif state[0] == "served":
            _, others, stage = state
            for target, rate in self.moves(others, held=1):
                yield ("served", target, stage), rate
            for rest, ended, rate in self.services((stage,)):
                target = ("done",) if ended else ("served", others, rest[0])
                yield target, rate * self.speed(len(others[1]) + 1)

    def start(self, others, response):
        if not response:
            return [(("done",), 1.0)]
        return [(("served", others, stage), prob) for stage, prob in enumerate(self.initial)]

    def admissions(self, response):
        """The rate of admitted customers into each tagged state."""
        flows = {}
        for (phase, stages, queue), mass in zip(self.states, self.law, strict=True):
            for count, target, rate in self.arrivals(phase):
                for before in range(count):
                    for met, ahead, prob in self.join(stages, queue, before):
                        for state, share in self.admit(
                            target, met, ahead, count - before, response
                        ):
                            flows[state] = flows.get(state, 0.0) + mass * rate * prob * share
        return flows

    def admit(self, phase, stages, ahead, count, response):
        if len(stages) < self.places:
            for *others, prob in self.join(stages, 0, count - 1, held=1):
                yield from ((s, prob * p) for s, p in self.start((phase, *others), response))
        elif ahead < self.room:
            yield ("waits", (phase, stages, min(ahead + count, self.room)), ahead), 1.0

    def metrics(self, times):
        self.states, rates = explore([(0, (), 0)], self.moves)
        self.law = np.append(1.0, spsolve(rates[1:, 1:].T.tocsc(), -rates[[0], 1:].toarray()[0]))
        self.law /= self.law.sum()
        offered = np.einsum("k,kij->i", np.arange(len(self.matrices)), self.matrices)
        table = np.array([(offered[phase], len(busy), queue) for phase, busy, queue in self.states])
        rate, busy, queue = self.law @ table
        flows = self.admissions(response=False)
        admitted = sum(flows.values())
        found = {
            "mean_number": busy + queue,
            "mean_queue": queue,
            "mean_wait": queue / admitted,
            "mean_response": (busy + queue) / admitted,
            "utilization": busy / self.places,
            "loss": 1 - admitted / rate,
            "abandonment": queue * self.impatience / rate,
            "throughput": admitted - queue * self.impatience,
            "wait_probability": 1 - flows[("done",)] / admitted,
        }
        for name, response in (("wait_cdf", False), ("response_cdf", True)) if times else ():
            flows = {("done",): 0.0} | self.admissions(response)
            states, rates = explore(flows, lambda s, r=response: self.tagged_moves(s, r))
            start = np.array([flows.get(state, 0.0) for state in states]) / found["throughput"]
            found |= {f"{name}({t})": expm_multiply(rates.T * t, start)[0] for t in times}
        served = found["throughput"] / rate
        return found | {f"service_level({t})": found[f"wait_cdf({t})"] * served for t in times}
