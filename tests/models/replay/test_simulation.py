"""The simulation of a pool, against exact solvers and closed forms."""

import jax
import numpy as np
import pytest

import jaxq
from jaxq.core.metrics import Metric
from jaxq.core.solution import metric_fields
from tests.models.replay.event_list import simulate as event_list

slow = pytest.mark.slow
LAWS = ("wait_cdf(0.5)", "response_cdf(2)", "wait_quantile(0.95)", "response_quantile(0.99)")
EXPONENTIAL = jaxq.Exponential(1.0)
BURSTS = jaxq.MMPP([[-0.1, 0.1], [0.2, -0.2]], [0.3, 1.2])


def simulated(*pool, customers=10_000, **options):
    return jaxq.Queue(*pool).solve("simulation", customers=customers, **options)


def assert_agrees(solution, exact, methods=LAWS):
    solution.check()
    for name in [*metric_fields(solution).keys() & metric_fields(exact).keys(), *methods]:
        found, error, true = map(Metric(name), (solution, solution.standard_error, exact))
        assert abs(found - true) <= 4 * error <= 0.25 * true, name


def test_erlang_c_and_its_statuses():
    def solved(rate, **options):
        return simulated(jaxq.Poisson(rate), EXPONENTIAL, 3, **options)

    assert_agrees(solved(2.0), jaxq.MultiServerQueue(2.0, 1.0, 3).solve(), LAWS[:1])
    with jax.no_tracing():
        other = solved(2.0, seed=2**40)
    assert other.mean_wait != solved(2.0).mean_wait
    overloaded = solved(3.0)
    assert overloaded.status == jaxq.Status.UNSTABLE
    assert (overloaded.mean_wait, overloaded.throughput, overloaded.wait_cdf(0.5)) == (np.inf, 3, 0)
    with pytest.raises(jaxq.SolveError, match=r"too short.*customers to 2.2e\+05"):
        solved(2.97).check()
    assert np.isnan(solved(2.97).standard_error.mean_wait)
    assert solved(0.0).check().mean_response == 1


@slow
@pytest.mark.parametrize("slowdown", [None, [1.0, 1.0]])
def test_room_and_patience(slowdown):
    servers = 2 if slowdown else 4
    pool = (jaxq.Poisson(4.5), EXPONENTIAL, servers, 5, jaxq.Exponential(2.0), slowdown)
    exact = jaxq.MultiServerQueue(4.5, 1.0, 4, 5, 2.0).solve()
    assert_agrees(simulated(*pool), exact, (*LAWS, "service_level(0.3)"))


@slow
def test_bursts_with_one_replication():
    solution = simulated(BURSTS, EXPONENTIAL, customers=200_000, replications=1)
    assert_agrees(solution, jaxq.SingleServerQueue(BURSTS, EXPONENTIAL).solve(), ())


@slow
def test_slowdown_and_any_patience_against_an_event_simulation():
    random, count, slowdown = np.random.default_rng(0), 40_000, [1.0, 1.6]
    times, durations = np.cumsum(random.exponential(0.4, count)), random.uniform(0, 2, count)
    waits, responses = event_list(times, durations, 2, None, slowdown, np.ones(count))
    pool = (jaxq.Poisson(2.5), jaxq.Uniform(0, 2), 2, None, jaxq.Deterministic(1), slowdown)
    solution = simulated(*pool).check()
    np.testing.assert_allclose(solution.abandonment, np.isnan(waits).mean(), 0.08)
    np.testing.assert_allclose(solution.mean_wait, np.nan_to_num(waits, nan=1).mean(), 0.05)
    np.testing.assert_allclose(
        solution.response_quantile(0.9), np.nanquantile(responses, 0.9), 0.01
    )


@slow
def test_standard_errors_cover():
    pool, exact = (jaxq.Poisson(2.0), EXPONENTIAL, 3), jaxq.MultiServerQueue(2, 1, 3).solve()
    runs = [simulated(*pool, seed=seed).check() for seed in range(50)]
    for metric in map(Metric, ("mean_wait", "wait_probability", "wait_cdf(0.5)", LAWS[-1])):
        scores = [(metric(run) - metric(exact)) / metric(run.standard_error) for run in runs]
        assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.4, metric
    with pytest.raises(ValueError, match="fewer than 10 simulated customers"):
        runs[0].wait_quantile(1)


@slow
def test_heavy_tails():
    """With two servers, a tail of power 1.8 gives a finite mean wait only below one Erlang."""

    def solved(rate, shape):
        return simulated(jaxq.Poisson(rate), jaxq.Pareto(1.0, shape), 2)

    assert solved(1.1, 1.8).check().mean_wait == np.inf
    assert solved(1.1, 2.0).check().mean_response == np.inf
    assert 0 < solved(0.5, 1.8).mean_wait < np.inf
    assert solved(1.1, 2.3).status == jaxq.Status.UNRELIABLE
    assert solved(1.1, 4.0).ok


@slow
def test_a_rare_long_burst_needs_a_longer_run():
    rare = jaxq.MMPP([[-1e-7, 1e-7], [1e-3, -1e-3]], [0.3, 2.0])
    solution = simulated(rare, EXPONENTIAL, customers=200_000, replications=1)
    assert solution.status == jaxq.Status.NOT_CONVERGED


def read(build, names):
    def metrics(x):
        solution = build(*x)
        return jax.numpy.stack([Metric(name)(solution) for name in names])

    return metrics


def poisson_pool(*pool):
    return lambda rate, mean, **options: simulated(
        jaxq.Poisson(rate), jaxq.Exponential(mean), *pool, **options
    )


@slow
def test_derivatives_are_unbiased_or_nan():
    x, names = np.array([2.0, 1.0]), ["mean_wait", "utilization", LAWS[-1], "wait_probability"]
    exact = jax.jacfwd(read(lambda *x: jaxq.MultiServerQueue(*x, 3).solve(), names))(x)
    found = jax.jit(jax.jacrev(read(poisson_pool(3), names)))(x)
    np.testing.assert_allclose(found[:3], exact[:3], 0.15)
    assert np.isnan(found[3]).all()
    assert np.isnan(jax.jit(jax.hessian(read(poisson_pool(3), names[:1])))(x)).all()
    bounded = read(poisson_pool(3, 2), [*names[:2], "loss", "throughput"])
    assert np.isnan(jax.jit(jax.jacfwd(bounded))(x)).all()


@slow
def test_a_batch_equals_plain_calls():
    rates, build = np.array([2.0, -1.0, 4.0]), poisson_pool(3)
    batch = jax.vmap(lambda rate, seed: build(rate, 1.0, seed=seed))(rates, np.arange(3))
    plain = build(2.0, 1.0)
    assert batch.status.tolist() == [0, jaxq.Status.INVALID, jaxq.Status.UNSTABLE]
    errors = batch.standard_error.mean_wait
    np.testing.assert_allclose(errors, [plain.standard_error.mean_wait, np.nan, 0])


@slow
@pytest.mark.parametrize("pool", [(3,), (2, 4, EXPONENTIAL, [1, 2])])
def test_lowers_for_accelerators(pool):
    metrics = read(
        lambda a, b: simulated(BURSTS, jaxq.LogNormal(a, b), *pool), ["mean_wait", *LAWS]
    )
    with jax.numpy_rank_promotion("raise"):
        both = jax.jit(jax.value_and_grad(lambda x: metrics(x).sum()))
        program = jax.export.export(both, platforms=("cuda", "tpu"))(np.ones(2)).mlir_module()
    assert "callback" not in program


@pytest.mark.parametrize(
    "options", [{"seed": -1}, {"seed": 0.5}, {"customers": 3}, {"replications": 10**6}]
)
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        simulated(BURSTS, EXPONENTIAL, **options)
