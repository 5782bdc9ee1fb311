"""The law in time, against a matrix exponential in 50 digits and a closed form."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxq
from tests import strategies
from tests.models.lattice import oracle

close = np.testing.assert_allclose


def switch(rate):
    return jaxq.LatticeChain((2,), {(1,): rate * np.array([1, 0]), (-1,): [0, 2e6]})


def test_a_stiff_switch_and_its_derivative():
    close(switch(1e6).transient((0,), 1.0), [2 / 3, 1 / 3], 1e-12)
    slope = jax.grad(lambda rate: switch(rate).transient((0,), 1.0)[1])(1e6)
    close(slope, 2e6 / 3e6**2, 1e-8)


@given(seed=strategies.seeds, decades=st.floats(0, 12), time=strategies.rates_or_zero)
def test_random_chains(seed, decades, time):
    rng, shape = np.random.default_rng(seed), (3, 2)
    moves = oracle.random_moves(rng, shape, [(1, 0), (-2, 0), (0, 1), (-1, -1), (0, -1)], decades)
    start = rng.dirichlet(np.ones(6)).reshape(shape)
    law = jaxq.LatticeChain(shape, moves).transient(start, time)
    close(law.ravel(), oracle.evolved(oracle.rate_matrix(shape, moves), start, time), 1e-8)


@pytest.mark.slow
def test_a_large_chain():
    """Two infinite-server queues that start empty hold Poisson numbers."""
    i, j = np.indices((70, 70))
    moves = {(1, 0): 9.0 * (i < 69), (-1, 0): 1.0 * i, (0, 1): 4.0 * (j < 69), (0, -1): 0.5 * j}
    times = np.array([2.0, 0.0, 0.1])
    laws = jaxq.LatticeChain((70, 70), moves).transient((0, 0), times)
    for time, law in zip(times, laws, strict=True):
        means = -9 * np.expm1(-time), -8 * np.expm1(-time / 2)
        close(law, stats.poisson.pmf(i, means[0]) * stats.poisson.pmf(j, means[1]), 1e-9, 1e-14)


@pytest.mark.parametrize(
    ("initial", "times", "word"),
    [((2,), 1, "initial"), ([0.5, 0.6], 1, "sum"), ((0,), -1, "times")],
)
def test_bad_starts_are_refused(initial, times, word):
    with pytest.raises(ValueError, match=word):
        switch(1.0).transient(initial, times)


def caller(rate):
    waiting = np.array([0, 1.0, 0])
    return jaxq.LatticeChain((3,), {(-1,): 3 * rate * waiting, (1,): rate * waiting})


def test_two_absorbing_states():
    gone = -np.expm1(-2)
    close(caller(1.0).transient((1,), [0.5]), [[0.75 * gone, 1 - gone, 0.25 * gone]], 1e-12)


def test_the_slope_where_all_rates_are_zero():
    close(jax.jacfwd(lambda rate: caller(rate).transient((1,), 2.0))(0.0), [6, -8, 2], 1e-12)


@pytest.mark.slow
def test_a_study_reaches_the_transient_law():
    half_life = jaxq.dimension(
        jaxq.TransientChain(caller(1.0), (1,), 1.0), "times", at_most={"probabilities[1]": 0.5}
    )
    close(half_life.value, np.log(2) / 4, 1e-8)


def test_reaching_a_cut_says_so():
    births = jaxq.LatticeChain((30,), {(1,): np.arange(30) < 29}, truncated=0)
    close(jaxq.TransientChain(births, (0,), 5.0).solve().mean(0), 5, 1e-9)
    assert jaxq.TransientChain(births, (0,), 20.0).solve().status == jaxq.Status.TRUNCATED
    with pytest.raises(jaxq.SolveError, match="Lengthen"):
        births.transient((0,), 20.0)
