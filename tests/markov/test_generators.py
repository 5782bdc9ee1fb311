"""The public functions of a generator, against many-digit arithmetic and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxq import markov
from tests.models.lattice import oracle

close = np.testing.assert_allclose


def generator(rates):
    return rates - jnp.diag(rates.sum(axis=1))


def stiff(size):
    return 10.0 ** np.random.default_rng(size).uniform(-6, 6, (size, size)) * (1 - np.eye(size))


def gambler(up):
    inner = jnp.array([0, 1, 1, 1.0])
    return generator(jnp.diag(up * inner, 1) + jnp.diag(inner[::-1], -1))


@pytest.mark.parametrize("size", [5, 130])
def test_stationary(size):
    close(markov.stationary(generator(stiff(size))), oracle.stationary(stiff(size)), 1e-12)


def test_transient():
    laws = markov.transient(generator(stiff(5)), 2, [1e-7, 3.0])
    close(laws, [oracle.evolved(stiff(5), np.eye(5)[2], time) for time in (1e-7, 3.0)], 1e-9)


@pytest.mark.parametrize("rate", [0.0, 1e-160])
def test_the_slope_of_transient_where_nothing_moves(rate):
    def moved(x):
        return markov.transient(x * jnp.array([[-1, 1], [0, 0.0]]), 0, 2.0)[1]

    close(jax.grad(moved)(rate), 2.0, 1e-12)


def test_gamblers_ruin():
    stake = np.arange(5)
    wins = (1 - 0.5**stake) / (1 - 0.5**4)
    close(markov.absorption_probs(gambler(2.0), [4, 0]), np.c_[wins, 1 - wins], 1e-12)
    close(markov.hitting_times(gambler(2.0), [0, 4]), 4 * wins - stake, 1e-12, 1e-15)
    assert markov.hitting_times(gambler(2.0), 4).tolist() == [np.inf] * 4 + [0]
    slope = jax.grad(lambda up: markov.absorption_probs(gambler(up), [4, 0])[2, 0])(2.0)
    close(slope, 4 / 25, 1e-12)


def test_traced_bad_input_is_nan_and_stays_put():
    laws = jax.vmap(lambda x: markov.stationary(generator(jnp.array([[0, x], [3, 0]]))))(
        jnp.array([1.0, -1.0])
    )
    close(laws, [[0.75, 0.25], [np.nan, np.nan]])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: markov.stationary([[0.5, 0.5], [0.5, 0.5]]), "P - I"),
        (lambda: markov.stationary([[1, -1], [1, -1]]), "non-negative"),
        (lambda: markov.stationary(np.zeros((2, 2))), "one closed class"),
        (lambda: markov.stationary([[0, 0]]), "square"),
        (lambda: markov.transient(gambler(1.0), 5, 1.0), "from 0 to 4"),
        (lambda: markov.transient(gambler(1.0), 0, -1.0), "times"),
        (lambda: markov.hitting_times(gambler(1.0), [5]), "from 0 to 4"),
        (lambda: markov.absorption_probs(gambler(1.0), [0, 0]), "different"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_zero_rate_out_of_the_states_that_miss_the_targets_has_its_slope():
    def chain(x):
        return generator(jnp.array([[0, 0, 0], [x[0], 0, 2.0], [x[1], 0, 0]]))

    slopes = jax.grad(lambda x: markov.absorption_probs(chain(x), [0])[1, 0])(jnp.zeros(2))
    close(slopes[0], 1 / 2)
    assert slopes[1] > 1e20  # The chance jumps from 0 to 1.
