"""No arrivals, almost none, and too many: values and slopes against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxq

close = np.testing.assert_allclose
pytestmark = pytest.mark.slow
SERVICE = jaxq.Exponential(1.0)


@pytest.mark.parametrize("room", [1, None])
def test_no_arrivals_and_a_heavy_tail(room):
    """A customer waits for the rest of a vacation, which is of the long kind half the time."""
    vacation = jaxq.Hyperexponential([1 - 1e-9, 1e-9], [1, 1e9])

    def solve(rate):
        return jaxq.SingleServerQueue(jaxq.Poisson(rate), SERVICE, room, vacation).solve()

    close(solve(0.0).wait_cdf(100), 1 - np.exp(-1e-7) / (2 - 1e-9), 1e-8)
    close(jax.jit(jax.grad(lambda rate: solve(rate).mean_queue))(0.0), 5e8, 1e-6)


@pytest.mark.parametrize("room", [2, None])
def test_slopes_at_any_low_rate(room):
    """Pairs of customers. In a room of 2, a pair that meets another loses one if both are there."""

    def metrics(rate):
        solution = jaxq.SingleServerQueue(jaxq.BatchPoisson(rate, [0, 1]), SERVICE, room).solve()
        return jnp.stack([solution.mean_number, solution.wait_probability, solution.loss])

    slopes = jax.jit(jax.jacfwd(metrics))
    for rate in (0.0, 1e-160, 1e-20, 1e-9):
        close(slopes(rate), [3, 0.75, 0.5] if room else [3, 1, 0], 1e-5)


def test_the_slope_from_zero_depends_on_which_phases_get_the_arrivals():
    def metrics(x):
        arrivals = jaxq.MMPP([[-1, 1], [1, -1]], x * jnp.array([1.0, 3.0]))
        solution = jaxq.SingleServerQueue(arrivals, SERVICE).solve()
        return solution.mean_wait, solution.mean_number

    forward, reverse = jax.jit(jax.jacfwd(metrics)), jax.jit(jax.jacrev(metrics))
    close([forward(0.0), forward(1e-160), reverse(1e-160)], [[13 / 6, 2]] * 3, 1e-6)
    close(reverse(0.0), [np.nan, 2], 1e-6)


def test_finite_metrics_of_an_unstable_queue_have_their_derivatives():
    def throughput(mean):
        one = jaxq.SingleServerQueue(jaxq.Poisson(3.0), jaxq.Exponential(mean)).solve()
        many = jaxq.MultiServerQueue(9.0, mean, 3).solve()
        return jnp.stack([one.throughput, many.throughput, one.utilization, many.utilization])

    close(jax.jit(jax.jacrev(throughput))(2.0), [-0.25, -0.75, 0, 0])
