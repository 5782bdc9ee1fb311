"""The batch queue against a simulation, against M/D/1, and against identities of its own laws."""

import collections

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxq
from tests import strategies
from tests.simulation import assert_within_interval

close = np.testing.assert_allclose
slow = pytest.mark.slow
TIMES = [1.0, 1.3, 1.1, 1.7, 1.5]
BURSTS = [[[-1.3, 0.1], [0.2, -3.2]], [[0.9, 0], [0, 1.8]], [[0.3, 0], [0.4, 0.8]]]


def arrival_groups(matrices, random, count):
    """Times and sizes of the arrivals of a BMAP, one event at a time."""
    rates = np.array(matrices).swapaxes(0, 1).reshape(len(matrices[0]), -1)
    edges, now, phase = np.cumsum(np.maximum(rates, 0), axis=1), 0.0, 0
    for gap, pick in zip(random.exponential(size=count), random.random(count), strict=True):
        now += gap / edges[phase, -1]
        size, phase = divmod(edges[phase].searchsorted(pick * edges[phase, -1]), len(edges))
        yield now, size


def simulate(matrices, least, room, seed, points):
    queue, free_at, waits, sizes, offered = collections.deque(), 0.0, [], [], 0

    def start(now):
        size = min(len(queue), len(TIMES))
        waits.extend(now - queue.popleft() for _ in range(size))
        sizes.extend([size] * size)
        return now + TIMES[size - 1]

    for now, size in arrival_groups(matrices, np.random.default_rng(seed), 30_000):
        while free_at <= now and len(queue) >= least:
            free_at = start(free_at)
        idle, offered = free_at <= now, offered + size
        queue.extend([now] * int(min(size, room + idle * len(TIMES) - len(queue))))
        if idle and len(queue) >= least:
            free_at = start(now)
    waits = np.array(waits)
    responses = waits + np.array(TIMES)[np.array(sizes) - 1]
    tails = [(x > t).mean() for x in (waits, responses - 0.7) for t in points]
    means = waits.mean(), responses.mean(), 1 / np.mean(1 / np.array(sizes))
    return *means, len(waits) / offered, (waits > 0).mean(), *tails


CASES = [(BURSTS, 1, None), (BURSTS, 4, None), (BURSTS, 4, 6), ([[[-2.0]], [[2.0]]], 3, 2)]


@slow
@pytest.mark.parametrize(("matrices", "least", "room"), CASES)
def test_against_a_simulation(matrices, least, room):
    solution = jaxq.BatchQueue(jaxq.BMAP(matrices), TIMES, least, room).solve().check()
    points = np.array([0.35, 1.25, 1.9])
    rows = [
        simulate(matrices, least, np.inf if room is None else room, seed, points)
        for seed in range(8)
    ]
    tails = 1 - np.r_[solution.wait_cdf(points), solution.response_cdf(points + 0.7)]
    means = solution.mean_wait, solution.mean_response, solution.mean_batch
    expected = np.r_[*means, 1 - solution.loss, solution.wait_probability, tails]
    rows = np.array(rows)
    varied = rows.std(axis=0) > 0
    close(expected[~varied], rows[0, ~varied], 1e-9)
    assert_within_interval(expected[varied], rows[:, varied], widest=0.25)


def gauss(edges, order):
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


@slow
@pytest.mark.parametrize(("matrices", "least", "room"), CASES[2:])
def test_the_tails_integrate_to_the_means(matrices, least, room):
    """The means come from Little's law, by a route that shares nothing with the tails."""
    solution = jaxq.BatchQueue(jaxq.BMAP(matrices), TIMES, least, room).solve()
    # The tails have kinks at multiples of 0.1. Such short panels need few nodes.
    rules = gauss(np.linspace(0, 5, 51), 3), gauss(np.array([5, 7, 10, 14, 20, 30]), 6)
    times, widths = np.concatenate(rules, axis=1)
    close((1 - solution.wait_cdf(times)) @ widths, solution.mean_wait, 1e-7)
    close((1 - solution.response_cdf(times)) @ widths, solution.mean_response, 1e-7)


@given(load=st.sampled_from([0, 1e-9, 0.3, 0.9, 0.9999]), unit=strategies.rates)
def test_batches_of_one_are_pollaczek_khinchine(load, unit):
    solution = jaxq.BatchQueue(jaxq.Poisson(load / unit), [unit]).solve().check()
    close(solution.mean_wait, unit * load / (1 - load) / 2, 1e-9)
    close([solution.utilization, solution.wait_probability], load, 1e-9)


@slow
def test_percentiles_slopes_and_a_tiny_loss_equal_those_of_the_single_server():
    def both(rate, room=None):
        arrivals = jaxq.Poisson(rate)
        single = jaxq.SingleServerQueue(arrivals, jaxq.Deterministic(2.0), room)
        return jaxq.BatchQueue(arrivals, [2.0], 1, room).solve(), single.solve()

    def quantiles(rate):
        return [solution.response_quantile(np.array([0.1, 0.99])) for solution in both(rate)]

    values, slopes = jax.jvp(quantiles, (0.4,), (1.0,))
    close(*values, 1e-7)
    close(*slopes, 1e-6, 1e-12)
    close(*(solution.loss for solution in both(0.05, 30)), 1e-8)


def test_overload_and_too_short_a_count():
    overloaded = jaxq.BatchQueue(jaxq.Poisson(1e6), [2.0]).solve()
    assert (overloaded.status, overloaded.throughput) == (jaxq.Status.UNSTABLE, 0.5)
    with pytest.raises(jaxq.SolveError, match=r"TRUNCATED.*max_arrivals"):
        jaxq.BatchQueue(jaxq.Poisson(0.4), [2.0]).solve(max_arrivals=4).check()


@pytest.mark.parametrize(
    ("fields", "words"),
    [(([1, 2], 3), "min_batch.*at most 2"), (([1, 2, 3], 3, 1), "gather"), (([0, 1],), "positive")],
)
def test_bad_input_is_named(fields, words):
    with pytest.raises(ValueError, match=words):
        jaxq.BatchQueue(jaxq.Poisson(1.0), *fields)


@slow
@pytest.mark.filterwarnings("ignore::jaxq.PrecisionWarning")
@pytest.mark.parametrize("wide", [True, False])
def test_long_bursts_are_a_fluid_queue_or_refused(wide):
    """The queue grows at rate 1 in a burst and falls at rate 2 between them."""
    solved = 0
    for switching in np.geomspace(1e-4, 1e-20, 49):
        with jax.enable_x64(wide):
            bursts = jaxq.MMPP(switching * np.array([[-1, 1], [1, -1]]), [0.0, 3.0])
            solution = jaxq.BatchQueue(bursts, [1.0, 1.0]).solve()
        if solution.ok:
            close(solution.mean_queue, 1.5 / switching, 3e-3)
            solved += 1
    assert solved >= 20 * wide
