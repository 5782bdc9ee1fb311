"""The simulation of a network, against Jackson networks, closed forms and Ciw."""

import ciw
import jax
import numpy as np
import pytest
from scipy import stats

import jaxq
from jaxq.core.solution import metric_fields
from jaxq.simulation.network import gamma_quantiles
from tests.simulation import replicate

slow = pytest.mark.slow
ROUTING = [[0.1, 0.5, 0.3], [0.1, 0, 0.4], [0.2, 0, 0]]
JACKSON = jaxq.Network([1, 0.2, 0], ROUTING, [0.9, 0.6, 0.7], [2, 1, 1])


def simulated(network, **options):
    return network.solve("simulation", customers=20_000, **options)


def assert_agrees(solution, exact):
    for name, true in metric_fields(exact).items():
        found, error = getattr(solution, name), getattr(solution.standard_error, name)
        np.testing.assert_array_equal(np.isinf(found), np.isinf(true))
        within = (abs(found - true) <= 4 * error) & (error <= 0.05 * true)
        assert (within | np.isinf(true)).all(), name


def test_jackson_network_and_statuses():
    assert_agrees(simulated(JACKSON).check(), JACKSON.solve())
    overloaded = jaxq.replace(JACKSON, {"mean_service[1]": 5})
    assert simulated(overloaded).status == jaxq.Status.UNSTABLE
    assert_agrees(simulated(overloaded), overloaded.solve())
    full = jaxq.replace(JACKSON, {"mean_service[2]": 0.99 / JACKSON.solve().throughput[2]})
    with pytest.raises(jaxq.SolveError, match="too short for node 2"):
        simulated(full).check()
    empty = jaxq.replace(JACKSON, {"arrival_rate": 0})
    assert_agrees(simulated(empty).check(), empty.solve())
    with pytest.raises(ValueError, match="servers must be whole numbers for a simulation"):
        simulated(jaxq.replace(JACKSON, {"servers[0]": 2.5}))
    assert not hasattr(JACKSON.solve(), "standard_error")


@slow
@pytest.mark.parametrize("scv", [1e-4, 0.3, 1, 120])
def test_the_table_is_of_the_gamma_law(scv):
    scores = np.linspace(-6, 6, 2049)
    expected = stats.gamma.isf(stats.norm.sf(scores), 1 / scv, scale=scv)
    np.testing.assert_allclose(gamma_quantiles(float(scv)), expected, 1e-3, 1e-5)


@slow
def test_standard_errors_cover():
    runs = [simulated(JACKSON, seed=seed).check() for seed in range(12)]
    true = JACKSON.solve().mean_wait
    scores = [(run.mean_wait - true) / run.standard_error.mean_wait for run in runs]
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.4


@slow
def test_bursts_and_constant_service_against_ciw():
    changes = {"arrival_scv": [6, 0.25, 1], "service_scv": [3, 0, 0.5]}
    solution = simulated(jaxq.replace(JACKSON, changes)).check()
    gamma, constant = ciw.dists.Gamma, ciw.dists.Deterministic

    def describe():
        return ciw.create_network(
            arrival_distributions=[gamma(1 / 6, 6), gamma(4, 5 / 4), None],
            service_distributions=[gamma(1 / 3, 2.7), constant(0.6), gamma(2, 0.35)],
            number_of_servers=[2, 1, 1],
            routing=[[float(p) for p in row] for row in ROUTING],
        )

    def waits(records, _):
        return [np.mean([r.waiting_time for r in records if r.node == n]) for n in (1, 2, 3)]

    rows = replicate(describe, waits, 4000)
    error = np.hypot(stats.sem(rows), solution.standard_error.mean_wait)
    assert (abs(solution.mean_wait - rows.mean(axis=0)) < 3.5 * error).all()
    assert (error < 0.08 * solution.mean_wait).all()


@slow
def test_derivatives_are_unbiased_or_nan_and_lower():
    slope = jax.jit(jax.grad(lambda network: simulated(network).mean_sojourn))
    assert np.isnan(slope(JACKSON).arrival_rate).all()
    single = jaxq.replace(JACKSON, {"arrival_rate[1]": 0})
    found, exact = slope(single), jax.grad(lambda network: network.solve().mean_sojourn)(single)
    np.testing.assert_allclose(found.mean_service, exact.mean_service, 0.1)
    np.testing.assert_allclose(found.arrival_rate[0], exact.arrival_rate[0], 0.1)
    assert (found.service_scv > 0).all()
    assert np.isnan(np.r_[found.routing.ravel(), found.servers, found.arrival_rate[2]]).all()
    leaves, structure = jax.tree.flatten(JACKSON)
    flat = jax.jit(lambda *x: jax.tree.leaves(slope(jax.tree.unflatten(structure, x))))
    with jax.numpy_rank_promotion("raise"):
        program = jax.export.export(flat, platforms=("cuda", "tpu"))(*leaves).mlir_module()
    assert "callback" not in program
