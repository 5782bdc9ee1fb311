"""The approximation of `Queue`, against exact answers and Ciw."""

import ciw
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxq
from jaxq.core.padding import solve_masked
from jaxq.processes.phase_type import fit_two_stages, unit_atoms
from tests import strategies
from tests.simulation import assert_within_interval, replicate

close = np.testing.assert_allclose
slow = pytest.mark.slow


def bursts(rate):
    return jaxq.MMPP([[-0.5, 0.5], [0.25, -0.25]], rate * np.array([1.5, 0.75]))


def padded(rate, scv, servers, mean=1.0):
    """One compiled program serves every test that calls this."""
    queue = jaxq.Queue(bursts(rate), jaxq.LogNormal(mean, scv), 64)
    return solve_masked(queue, "approximate", {}, {"servers": servers})


def test_the_fit_has_three_moments_at_small_rates():
    fit = jax.jit(lambda law: fit_two_stages(unit_atoms(law), 1e-7, 1e-6).stages(2.0))
    initial, _, _, (fast, long) = fit(jaxq.Gamma(2.0, 9.0))
    mean, square = fast + initial[1] * long, fast**2 + initial[1] * long * (fast + long)
    cube = fast**3 + initial[1] * long * (fast**2 + fast * long + long**2)
    close([mean, 2 * square, 6 * cube], [2, 4 * 10, 8 * 10 * 19], 1e-3)


@slow
def test_is_close_to_the_exact_answer_past_the_size_of_its_smaller_pool():
    queue = jaxq.Queue(bursts(50.0), jaxq.Hyperexponential([0.9, 0.1], [0.5, 5.5]), 60)
    ours, exact = queue.solve("approximate").check(), queue.solve("exact")
    close(ours.mean_response, exact.mean_response, 0.02)
    close(ours.wait_probability, exact.wait_probability, 0.05)
    close(ours.response_quantile(0.99), exact.response_quantile(0.99), 0.02)


@slow
def test_agrees_with_ciw():
    def describe():
        service = ciw.dists.Lognormal(-np.log(3) / 2, np.log(3) ** 0.5)
        return ciw.create_network(
            arrival_distributions=[ciw.dists.Exponential(2.8)],
            service_distributions=[service],
            number_of_servers=[4],
        )

    def measure(records, _):
        responses = [record.exit_date - record.arrival_date for record in records]
        return np.mean(responses), np.quantile(responses, 0.9)

    queue = jaxq.Queue(jaxq.MMPP([[-1, 1], [1, -1]], [2.8, 2.8]), jaxq.LogNormal(1.0, 2.0), 64)
    solution = solve_masked(queue, "approximate", {}, {"servers": 4}).check()
    ours = solution.mean_response, solution.response_quantile(0.9)
    assert_within_interval(ours, replicate(describe, measure, 3000))


@slow
@settings(max_examples=20)
@given(strategies.loads, strategies.decades(-2, 1.2), st.integers(1, 64), strategies.rates)
def test_is_sound_at_any_load_and_scale(load, scv, servers, mean):
    solution = padded(load * servers / mean, scv, servers, mean)
    if load >= 1:
        assert solution.status == jaxq.Status.UNSTABLE
    elif solution.ok:
        assert solution.mean_wait >= 0
        assert 0 <= solution.wait_probability <= 1
        close(
            [solution.utilization, solution.mean_response - solution.mean_wait], [load, mean], 1e-5
        )
        shares = solution.response_cdf(mean * np.array([0, 0.5, 2, 1e15]))
        assert (np.diff(shares) >= 0).all()
        close(shares[::3], [0, 1], atol=1e-9)
    else:
        assert load > 0.999 or solution.status == jaxq.Status.UNRELIABLE


@slow
def test_with_no_arrivals_the_response_is_the_service():
    close(
        padded(0.0, 4.0, 5).response_quantile(0.99), jaxq.LogNormal(1.0, 4.0).quantile(0.99), 1e-9
    )


@slow
def test_outside_its_measured_range_it_names_simulation():
    solution = padded(5.0, 100.0, 8)
    assert solution.mean_response > 1
    with pytest.raises(jaxq.SolveError, match=r"UNRELIABLE.*simulation"):
        solution.check()
