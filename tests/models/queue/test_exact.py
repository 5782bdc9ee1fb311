"""The exact solvers of `Queue`, against brute-force chains, closed forms and the other queues."""

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from scipy import stats

import jaxq
from jaxq.core.metrics import Metric
from jaxq.core.padding import solve_masked
from tests import strategies
from tests.models.queue.chain import BruteForce

close = np.testing.assert_allclose
slow = pytest.mark.slow
BATCHES = np.array([[[-2.3, 0.3], [0.4, -1.0]], [[1.2, 0.2], [0, 0.4]], [[0.5, 0.1], [0.1, 0.1]]])
INITIAL, GENERATOR = np.array([0.7, 0.3]), np.array([[-3.0, 1.0], [0.4, -1.2]])
SERVICE = jaxq.PhaseType(INITIAL, GENERATOR)
MEANS = ("mean_number", "mean_wait", "mean_response", "utilization", "wait_probability", "loss")


def assert_metrics(solution, expected, rtol=1e-9, atol=1e-12):
    for name, value in expected.items():
        close(Metric(name)(solution.check()), value, rtol, atol, err_msg=name)


@slow
@pytest.mark.parametrize(
    ("scale", "servers", "room", "patience", "slowdown"),
    [
        (1.5, 3, 4, 1.5, ()),
        (1.0, 2, 0, None, ()),
        (1.0, 1, 4, 1.5, (1.0, 1.3, 2.2)),
        (0.2, 1, None, None, (0.9, 1.5)),
    ],
)
def test_equals_the_full_chain(scale, servers, room, patience, slowdown):
    places, cut = servers * (len(slowdown) or 1), 30 if room is None else room
    impatience = 1 / patience if patience else 0
    chain = BruteForce(scale * BATCHES, INITIAL, GENERATOR, places, cut, impatience, slowdown)
    patience = patience and jaxq.Exponential(patience)
    queue = jaxq.Queue(
        jaxq.BMAP(scale * BATCHES), SERVICE, servers, room, patience, slowdown or None
    )
    assert_metrics(queue.solve("exact"), chain.metrics([0.3, 4.0]), 1e-7, 1e-9)


@slow
@pytest.mark.parametrize("room", [None, 3])
def test_padding_changes_nothing(room):
    def pool(servers, room):
        return jaxq.Queue(jaxq.BMAP(BATCHES / 2), SERVICE, servers, room)

    for servers in (1, 3):
        sizes = {"servers": servers} | ({"waiting_room": room} if room else {})
        padded = solve_masked(pool(30, room and 8), "exact", {}, sizes)
        chain = BruteForce(BATCHES / 2, INITIAL, GENERATOR, servers, room or 150)
        assert_metrics(padded, chain.metrics([1.0] if room else []), 1e-7, 1e-9)


@slow
def test_padding_leaves_a_busy_pool_stable():
    queue = jaxq.Queue(jaxq.BMAP(4 * BATCHES), jaxq.Hyperexponential([0.3, 0.7], [1.0, 1.0]), 30)
    padded = solve_masked(queue, "exact", {}, {"servers": 9})
    plain = jaxq.Queue(queue.arrivals, jaxq.Exponential(1.0), 9).solve()
    assert_metrics(padded, {name: getattr(plain, name) for name in MEANS})


def as_two_stages(rate, mean, servers=3):
    """An M/M/c queue that the general solver has to take."""
    return jaxq.Queue(jaxq.Poisson(rate), jaxq.Hyperexponential([0.3, 0.7], [mean, mean]), servers)


@settings(max_examples=25)
@given(strategies.loads, strategies.rates)
def test_equals_erlangs_formula_at_any_load_and_scale(load, mean):
    ours = as_two_stages(3 * load / mean, mean).solve()
    erlang = jaxq.MultiServerQueue(3 * load / mean, mean, 3).solve()
    assert ours.status == erlang.status
    for name in MEANS:
        close(getattr(ours, name), getattr(erlang, name), 1e-8, err_msg=name)


@slow
def test_laws_keep_their_digits_at_load_9999_and_far_out():
    for load, time in ((0.9999, 3e4), (0.01, 60.0)):
        ours, erlang = (
            as_two_stages(3 * load, 1.0).solve(),
            jaxq.MultiServerQueue(3 * load, 1.0, 3).solve(),
        )
        names = f"wait_cdf({time})", "response_cdf(1e-9)", "wait_cdf(1e300)", "wait_quantile(0)"
        names += "response_quantile(0.999999)", "wait_quantile(0.9999999999)"
        assert_metrics(ours, {name: Metric(name)(erlang) for name in names}, 1e-7, 0)


@slow
def test_slopes_at_no_arrivals_and_instant_service():
    def wait(rate, mean):
        solution = jaxq.Queue(jaxq.Poisson(rate), jaxq.Erlang(2, mean), slowdown=[1.0]).solve()
        return solution.mean_response, solution

    slopes = jax.jit(jax.grad(wait, (0, 1), has_aux=True))
    for rate in (0.0, 1e-200):
        found, solution = slopes(rate, 2.0)
        close([*found, solution.mean_response, solution.status], [3, 1, 2, 0], 1e-9)
    found, solution = slopes(0.5, 0.0)
    close(found, [0, 1], 1e-5, 1e-8)
    assert solution.ok
    assert solution.mean_response == solution.wait_probability == 0


@slow
def test_128_servers():
    arrivals = jaxq.MMPP([[-1, 1], [1, -1]], [115.2, 115.2])
    solution = jaxq.Queue(arrivals, jaxq.Hyperexponential([0.3, 0.7], [1, 1]), 128).solve()
    erlang = jaxq.MultiServerQueue(115.2, 1.0, 128).solve()
    assert solution.method == "exact"
    assert_metrics(solution, {name: getattr(erlang, name) for name in MEANS})


@slow
def test_the_other_queues_are_special_cases():
    law, patience = jaxq.LogNormal(1.0, 2.0), jaxq.Exponential(2.0)
    others = (
        jaxq.SingleServerQueue(jaxq.Poisson(0.5), law),
        jaxq.MultiServerQueue(9.0, 1.0, 5, 7, 2.0),
    )
    pools = (
        jaxq.Queue(jaxq.Poisson(0.5), law),
        jaxq.Queue(jaxq.Poisson(9.0), jaxq.Exponential(1.0), 5, 7, patience),
    )
    for pool, other in zip(pools, others, strict=True):
        solution, expected = pool.solve(), other.solve()
        assert solution.method == "exact"
        assert_metrics(solution, {name: Metric(name)(expected) for name in (*MEANS, "wait_cdf(1)")})
    close(solution.service_level(0.4), expected.service_level(0.4))


def crommelin(servers, load, size=1500):
    """The mean wait and a point of its law, from the chain seen once in each service time."""
    index = np.arange(size)
    steps = stats.poisson.pmf(index - np.maximum(index - servers, 0)[:, None], load)
    law = np.append(1.0, np.linalg.solve((np.eye(size) - steps)[1:, 1:].T, steps[0, 1:]))
    law /= law.sum()
    below = np.cumsum(law)[servers:][2 * servers - 1 :: -1]
    within = below @ stats.poisson.pmf(np.arange(2 * servers), 0.7 * load)
    return {"mean_wait": law @ np.maximum(index - servers, 0) / load, "wait_cdf(1.3)": within}


@slow
def test_constant_service():
    def solve(servers, load):
        queue = jaxq.Queue(jaxq.Poisson(load), jaxq.Deterministic(1.0), 64)
        return solve_masked(queue, "exact", {}, {"servers": servers})

    for servers, load in ((2, 0.6), (7, 6.8), (20, 19.7)):
        assert_metrics(solve(servers, load), crommelin(servers, load), 1e-6)
    close(solve(1, 0.9999).mean_wait, 0.9999 / 2e-4, 1e-8)
    close(solve(1, 0.9999).wait_quantile(0.99), np.log(100) / 2e-4, 1e-3)
    close(solve(30, 1.0).wait_probability, stats.poisson.sf(29, 1.0), 1e-9)
    assert solve(3, 0.0).response_quantile(0.5) == 1
    assert solve(3, 3.0).status == jaxq.Status.UNSTABLE


@slow
@pytest.mark.parametrize("room", [None, 12])
def test_any_patience_equals_erlang_a(room):
    for rate, servers in ((0.0, 4), (3.0, 1), (20.0, 50), (5000.0, 3000)):
        queue = jaxq.Queue(
            jaxq.Poisson(rate), jaxq.Exponential(1.0), 4096, room, jaxq.Weibull(2.0, 1.0)
        )
        erlang = jaxq.MultiServerQueue(rate, 1.0, servers, room, 2.0).solve()
        names = (*MEANS, "abandonment", "service_level(0.1)", "response_cdf(1.5)")
        solution = solve_masked(queue, "exact", {}, {"servers": servers})
        assert_metrics(solution, {name: Metric(name)(erlang) for name in names}, 1e-7, 1e-200)


@slow
def test_constant_patience_and_its_slope():
    def expected(patience):
        """Barrer (1957), for one server of rate 1 and arrivals at the rate 1.5."""
        growth = mpmath.exp(0.5 * patience)
        return 1.5 * growth / (1 + 3 * (growth - 1) + 1.5 * growth)

    def abandonment(patience):
        law = jaxq.Deterministic(patience)
        return (
            jaxq.Queue(jaxq.Poisson(1.5), jaxq.Exponential(1.0), patience=law).solve().abandonment
        )

    found = jax.value_and_grad(abandonment)(2.0)
    close(found, [float(expected(2.0)), float(mpmath.diff(expected, 2.0))], 1e-9)


@slow
def test_a_cut_that_matters_is_reported():
    queue = jaxq.Queue(jaxq.Poisson(30.0), jaxq.Erlang(2, 1.0), 2, patience=jaxq.Exponential(50.0))
    with pytest.raises(jaxq.SolveError, match=r"TRUNCATED.*max_queue"):
        queue.solve().check()
    close(queue.solve(max_queue=2000).check().abandonment, 28 / 30, 1e-9)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"service": jaxq.LogNormal(1.0, 2.0)}, "LogNormal service is not phase-type"),
        ({"arrivals": jaxq.Renewal(jaxq.Deterministic(1.0))}, "gaps between arrivals"),
        ({"patience": jaxq.Uniform(0.0, 1.0)}, "patience that is not exponential"),
        ({"slowdown": [1, 2]}, "one server"),
        ({"service": jaxq.Erlang(20, 1.0), "servers": 50}, "state space is too large"),
    ],
)
def test_exact_is_refused_with_the_reason_and_auto_approximates(fields, words):
    queue = jaxq.Queue(**{"arrivals": jaxq.Poisson(1.0), "service": SERVICE, "servers": 3} | fields)
    with pytest.raises(ValueError, match=f"{words}.*approximate.*simulation"):
        queue.solve("exact")
    assert queue._choose_method() == "approximate"


@pytest.mark.parametrize(
    "fields",
    [
        {"servers": 0},
        {"servers": 1.5},
        {"waiting_room": -1},
        {"slowdown": [1, 0]},
        {"patience": 2.0},
    ],
)
def test_bad_fields_are_refused_by_name(fields):
    with pytest.raises(ValueError, match=next(iter(fields))):
        jaxq.Queue(jaxq.Poisson(1.0), SERVICE, **fields)
