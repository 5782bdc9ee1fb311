"""The time-varying queue against matrix exponentials, a simulation and closed forms."""

import collections

import jax
import numpy as np
import pytest
from scipy import linalg

import jaxq

close = np.testing.assert_allclose
RATES, SERVICES, SERVERS = [3.0, 9.0, 0.0, 4.0], [1.0, 1.5, 0.7, 1.0], [4, 9, 0, 2]


class Dense:
    """The same day by dense matrices, with a customer followed forwards from its arrival."""

    def __init__(self, rates, length, services, servers, room, abandon, initial, size):
        self.length, self.abandon, self.n = length, abandon, np.arange(size)
        self.servers, self.room, self.starts, self.chains = (
            servers,
            room,
            [np.eye(size)[initial]],
            [],
        )
        self.deaths = []
        for rate, service, c in zip(rates, services, servers, strict=True):
            queue = np.maximum(self.n - c, 0)
            self.deaths.append((self.n - queue) / service + queue * abandon)
            moves = np.diag(rate * (self.n < c + room)[:-1], 1) + np.diag(self.deaths[-1][1:], -1)
            self.chains.append(moves - np.diag(moves.sum(1)))
            self.starts.append(self.starts[-1] @ linalg.expm(self.chains[-1] * length))

    def follow(self, ahead, index, since, within):
        """The chance of starting `within`, and the mean wait until then."""
        started = waited = 0
        while within > 0:
            waits, last = self.n >= self.servers[index], index == len(self.servers) - 1
            started, ahead = started + ahead @ ~waits, ahead * waits
            moves = np.diag((self.deaths[index] * waits)[1:], -1)
            moves -= np.diag(waits * (self.deaths[index] + self.abandon))
            time = within if last else min(within, self.length - since)
            timed = np.block([[moves, 1.0 * waits[:, None]], [np.zeros(len(waits) + 1)]])
            *ahead, spent = np.r_[ahead, 0] @ linalg.expm(timed * time)
            ahead = np.array(ahead)
            started, ahead, waited = started + ahead @ ~waits, ahead * waits, waited + spent
            index, since, within = index + 1, 0, within - time
        return started, waited

    def mean(self, index, of, bend=0.0):
        """The mean of a function of an arrival's time and the law that it finds."""
        places, weights = np.polynomial.legendre.leggauss(64)
        edges = np.unique([0, self.length - bend % self.length, self.length])
        half = np.diff(edges)[:, None] / 2
        times, weights = (edges[:-1, None] + half * (1 + places)).ravel(), (half * weights).ravel()
        found = [of(t, self.starts[index] @ linalg.expm(self.chains[index] * t)) for t in times]
        return weights @ np.array(found) / self.length

    def waits(self, index, within):
        admitted = self.n < self.servers[index] + self.room
        return self.mean(
            index, lambda t, law: self.follow(law * admitted, index, t, within), within
        )

    def metrics(self, index, within):
        mean, c = self.mean(index, lambda _, law: law), self.servers[index]
        admitted, (served, wait) = self.n < c + self.room, self.waits(index, 200.0)
        share, level = mean @ admitted, self.waits(index, within)[0]
        lengths = mean @ self.n, mean @ np.maximum(self.n - c, 0), self.starts[index + 1] @ self.n
        delayed = mean @ (admitted & (self.n >= c)) / share
        return (
            *lengths,
            level,
            level / served,
            self.abandon * wait,
            wait / share,
            delayed,
            1 - share,
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("length", "rates", "servers"),
    [(0.3, RATES, SERVERS), (5.0, RATES, SERVERS), (40.0, [3.0, 6.0, 8.0, 4.0], [4, 9, 6, 5])],
    ids=["waits span intervals", "an interval is closed", "waits are brief"],
)
def test_equals_dense_matrices(length, rates, servers):
    """Servers leave while more are present than the room holds."""
    found = jaxq.TimeVaryingQueue(rates, length, SERVICES, servers, 5, 2.0, 12).solve().check()
    dense = Dense(rates, length, SERVICES, servers, 5, 0.5, 12, 15)
    ours = [found.mean_number, found.mean_queue, found.final_number, found.service_level(0.4)]
    ours += [found.wait_cdf(0.4), found.abandonment, found.mean_wait, found.wait_probability]
    exact = [dense.metrics(index, 0.4) for index in range(4)]
    close(np.transpose([*ours, found.loss]), exact, 1e-7, 1e-11)
    for index, time in enumerate(np.asarray(found.wait_quantile(0.95))):
        close(dense.waits(index, time)[0] / dense.waits(index, 200.0)[0], 0.95, 1e-7)


def simulated_waits(rates, length, service, servers, patience, random):
    """Each call's interval, its wait and whether it is served, from a list of those present."""
    present, calls, now = collections.deque(), [], 0.0
    while (index := int(now // length)) < len(rates) or present:
        c, rate = servers[min(index, len(rates) - 1)], rates[index] if index < len(rates) else 0
        for place in range(min(c, len(present))):
            if present[place][1] is None:
                present[place][1:] = now, True
        busy = min(c, len(present))
        total = rate + busy / service + (len(present) - busy) / patience
        now = min(now + random.exponential(1 / total), end := (index + 1) * length)
        if now == end:
            continue
        if (pick := random.random() * total - rate) < 0:
            present.append([now, None, False])
            calls.append(present[-1])
            continue
        place = (
            int(pick * service) if pick < busy / service else random.integers(busy, len(present))
        )
        if present[place][1] is None:
            present[place][1] = now
        del present[place]
    return [(came // length, left - came, served) for came, left, served in calls]


@pytest.mark.slow
def test_waits_equal_those_of_a_simulation():
    rates, servers, random = [6.0, 9.0, 5.0, 4.0], [4, 2, 9, 3], np.random.default_rng(0)
    found = jaxq.TimeVaryingQueue(rates, 2.0, [1.0] * 4, servers, 50, 3.0).solve().check()
    days = [simulated_waits(rates, 2.0, 1.0, servers, 3.0, random) for _ in range(3000)]
    index, wait, served = np.concatenate(days).T
    times = np.asarray(found.wait_quantile(0.9))
    for k in range(4):
        own, answered = wait[index == k], served[index == k] > 0
        close(found.mean_wait[k], own.mean(), 0.04)
        close(found.abandonment[k], 1 - answered.mean(), atol=0.008)
        close(found.service_level(0.7)[k], (answered & (own <= 0.7)).mean(), atol=0.015)
        close((own[answered] <= times[k]).mean(), 0.9, atol=0.012)


@pytest.mark.slow
def test_a_backlog_waits_only_until_the_servers_come():
    """In the fluid limit 1,360 are ahead of the mean arrival, 30 s before 43 servers take over."""
    day = jaxq.TimeVaryingQueue([10] * 5 + [30] * 5, 60, 1, [15] * 7 + [43] * 3).solve().check()
    close(day.mean_wait[6], 30 + (1360 - 15 * 30 - 43) / 43, 0.005)


def test_a_million_intervals_are_refused_at_once(monkeypatch):
    steps, expm1 = [], np.expm1
    monkeypatch.setattr(np, "expm1", lambda x: steps.append(1) or expm1(x))
    with pytest.raises(ValueError, match="50,000,000"):
        jaxq.TimeVaryingQueue(np.ones(10**6), 1, 1, 2).solve()
    assert len(steps) < 10**4


def test_a_long_day_ends_in_the_steady_state_with_its_tiny_probabilities():
    day = jaxq.TimeVaryingQueue([2.0] * 4, 50.0, 1.0, 40).solve().check()
    steady = jaxq.MultiServerQueue(2.0, 1.0, 40).solve()
    assert steady.wait_probability < 1e-35
    close(day.wait_probability[-1], steady.wait_probability, 1e-9)
    close(day.mean_wait[-1], steady.mean_wait, 1e-9)


def test_with_no_servers_everyone_waits_for_ever():
    day = jaxq.TimeVaryingQueue([2.0] * 4, 5.0, 1.0, 0, initial=2.5).solve().check()
    close(day.final_number, [12.5, 22.5, 32.5, 42.5], 1e-10)
    assert np.isinf(day.mean_wait).all()
    assert not day.service_level(3.0).any()


@pytest.mark.slow
def test_before_opening_and_after_closing():
    """Fifty servers open at time 4 and leave at 6. Waits before that are uniform."""
    day = jaxq.TimeVaryingQueue([1.0] * 4, 2.0, [1.0] * 4, [0, 0, 50, 0], 50, 1e12).solve().check()
    close(day.mean_wait[:2], [3, 1], 1e-9)
    close(day.wait_quantile(0.25), [2.5, 0.5, 0, np.inf], 1e-7)
    close(day.wait_quantile(1)[:2], [4, 2])
    close(day.service_level(1e9), [1, 1, 1, 0], 1e-9)


@pytest.mark.slow
def test_thousands_of_servers_with_patience_equal_to_service_are_infinitely_many():
    day = jaxq.TimeVaryingQueue([21.0, 15.0], 900, 240, [5000, 3000], None, 240).solve().check()
    decay = np.exp(-900 / 240)
    first = 5040 * (1 - decay)
    close(day.final_number, [first, 3600 + (first - 3600) * decay], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("option", ["max_number", "max_steps"])
def test_a_cut_that_matters_names_its_option(option):
    solution = jaxq.TimeVaryingQueue(RATES, 10.0, 1.0, SERVERS).solve(**{option: 30})
    assert np.isnan(solution.mean_queue).all()
    with pytest.raises(jaxq.SolveError, match=f"TRUNCATED.*{option}"):
        solution.check()


@pytest.mark.slow
def test_slopes_at_zeros_and_whole_numbers_are_those_from_above():
    def total(x):
        day = jaxq.TimeVaryingQueue(x[:4], 2.0, 1.0, x[4:8], 5, 2.0, x[8]).solve(max_number=31)
        return (day.mean_queue + day.mean_wait + day.service_level(0.4)).sum()

    point = np.r_[RATES, SERVERS, 0.0]
    expected = [(total(point + move) - total(point)) / 1e-7 for move in 1e-7 * np.eye(9)]
    close(jax.jit(jax.grad(total))(point), expected, 1e-4, 1e-6)
