"""The simulation of a priority queue against closed forms and an event list in plain Python."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxq
from jaxq.core.metrics import Metric
from jaxq.simulation.priority import _starts
from jaxq.simulation.replay import Log

close = np.testing.assert_allclose
slow = pytest.mark.slow
SHORT = {"customers": 20_000}


def waits_by_event_list(gaps, ranks, durations, servers, preemptive):
    """At every event, the servers go afresh to the first customers by class and arrival."""
    arrivals, left, waits = np.cumsum(gaps), durations.copy(), np.zeros(len(gaps))
    now, present, serving, arrived = 0.0, [], [], 0
    while arrived < len(gaps) or present:
        kept = [] if preemptive else [i for i in serving if i in present]
        others = sorted(set(present) - set(kept), key=lambda i: (ranks[i], i))
        serving = (kept + others)[:servers]
        until = arrivals[arrived] - now if arrived < len(gaps) else np.inf
        step = min([until, *left[serving]])
        left[serving] -= step
        waits[list(set(present) - set(serving))] += step
        now, present = now + step, [i for i in present if left[i] > 0]
        if step == until:
            present, arrived = [*present, arrived], arrived + 1
    return waits


@pytest.mark.parametrize("preemptive", [False, True])
def test_each_wait_is_that_of_an_event_list(preemptive):
    loop = jax.jit(lambda *given: _starts(4, 5, preemptive, *given))
    for servers in (1, 2, 5):
        random = np.random.default_rng(servers)
        gaps, ranks = random.exponential(1 / servers, 400), random.integers(4, size=400, dtype="i")
        durations = random.gamma(0.5, 2.0, 400)
        customers, waited, _ = loop(Log(gaps, durations), ranks, np.int32(servers))
        found = np.bincount(customers, np.where(customers < 400, waited, 0))[:400]
        close(found, waits_by_event_list(gaps, ranks, durations, servers, preemptive), atol=1e-9)


@slow
@pytest.mark.parametrize("preemptive", [False, True])
def test_every_metric_is_within_its_error_of_the_exact_one(preemptive):
    desk = jaxq.PriorityQueue(
        [0.25, 0.2], [jaxq.Erlang(2, 0.7), jaxq.Exponential(2.0)], 1, preemptive
    )
    exact, found = desk.solve(), desk.solve("simulation", **SHORT).check()
    names = "mean_wait mean_number wait_probability service_level(1) response_quantile(0.9)"
    for name in [*names.split(), "utilization", "number_pmf(3)" if preemptive else "queue_pmf(3)"]:
        read = Metric(name)
        error = read(found.standard_error)
        assert (abs(read(found) - read(exact)) <= 4 * error).all(), name
        assert (error <= 0.05 * read(exact)).all(), name


@slow
def test_statuses():
    desk = jaxq.PriorityQueue([0.25, 0.2], [jaxq.Erlang(2, 0.7), jaxq.Exponential(2.0)], 1, True)

    def solved(rates):
        return dataclasses.replace(desk, arrival_rate=rates).solve("simulation", **SHORT)

    overloaded = solved([0.25, 0.6])
    assert overloaded.status == jaxq.Status.UNSTABLE
    close(overloaded.mean_wait, [0.25 * 0.49 * 1.5 / 2 / 0.825, np.inf], 0.05)
    for rates, cause in ([0.25, 0.41], "customers"), ([0.25, 1e-5], "customers"), ([1, 0], "class"):
        with pytest.raises(jaxq.SolveError, match=f"NOT_CONVERGED.*{cause}"):
            solved(rates).check()
    with pytest.raises(ValueError, match="classes to simulate"):
        jaxq.PriorityQueue(np.full(65, 0.01), jaxq.Exponential(1.0)).solve("simulation")


@slow
def test_32_bits_keep_their_digits_in_a_long_run():
    with jax.enable_x64(False):
        desk = jaxq.PriorityQueue([3e5, 3e5], jaxq.Exponential(1e-6))
        found = desk.solve("simulation", replications=2).check()
        close(found.mean_wait, np.array([0.6 / 0.7, 0.6 / 0.7 / 0.4]) * 1e-6, 0.04)
