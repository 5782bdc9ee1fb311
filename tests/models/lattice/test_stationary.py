"""The stationary law of a user's chain, by both algorithms and by merging."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import event, given
from hypothesis import strategies as st

import jaxq
from tests import strategies
from tests.models.lattice import oracle

close = np.testing.assert_allclose
PLANE = [(1, 0), (-1, 0), (0, 1), (0, -1), (-1, 1)]
slow = pytest.mark.slow
CHAINS = [
    pytest.param((9,), [(3,), (-1,), (-2,)], id="long-steps"),
    pytest.param((6, 5), [(2, 0), (-1, 0), (0, 1), (1, -3), (0, -1)], id="plane", marks=slow),
    pytest.param(
        (3, 2, 4, 3),
        [(1, 0, 0, 0), (-1, 1, 0, 0), (0, -1, 1, 0), (0, 0, -1, 1), (0, 0, 0, -1)],
        id="four-axes",
        marks=slow,
    ),
    pytest.param((1, 5), [(0, 1), (0, -1)], id="flat-axis", marks=slow),
]


@pytest.mark.parametrize("algorithm", ["elimination", "iteration"])
@pytest.mark.parametrize(("shape", "steps"), CHAINS)
def test_law_and_derivatives(shape, steps, algorithm):
    rng = np.random.default_rng(0)
    moves, change = (oracle.random_moves(rng, shape, steps) for _ in range(2))

    def law(t):
        moved = {step: moves[step] + t * change[step] for step in steps}
        return jaxq.LatticeChain(shape, moved).solve(algorithm=algorithm).probabilities

    value, slope = jax.jvp(law, (0.0,), (1.0,))
    close(value, oracle.law(shape, moves), 1e-7)
    matrices = (oracle.rate_matrix(shape, rates) for rates in (moves, change))
    close(slope.ravel(), oracle.slope(*matrices, digits=30), 1e-6, 1e-10)


@pytest.mark.parametrize("ratio", [1e-14, 1e14])
def test_rates_fourteen_orders_apart(ratio):
    n = np.arange(20)
    law = jaxq.LatticeChain((20,), {(1,): ratio * (n < 19), (-1,): n > 0}).solve().probabilities
    weights = np.longdouble(ratio) ** n
    close(law, (weights / weights.sum()).astype(float), 1e-10)


def test_marginals_means_and_unreached_states():
    i, j = np.indices((4, 3))
    moves = {(1, 0): 1.0 * (i < 2), (-1, 0): 2.0 * i, (0, 1): j < 2, (0, -1): 0.5 * (j == 2)}
    solution, law = jaxq.LatticeChain((4, 3), moves).solve(), oracle.law((4, 3), moves)
    close(solution.probabilities, law, 1e-12)
    close(solution.marginal(1), [0, 1 / 3, 2 / 3], 1e-12)
    close(solution.mean(0), (i * law).sum(), 1e-12)


@slow
@pytest.mark.parametrize("algorithm", ["elimination", "iteration"])
@given(seed=strategies.seeds, decades=st.floats(0, 12), zeros=st.sampled_from([0, 0.2, 0.5]))
def test_random_chains_are_right_or_refused(algorithm, seed, decades, zeros):
    shape = (5, 6)
    moves = oracle.random_moves(np.random.default_rng(seed), shape, PLANE, decades, zeros)
    matrix = oracle.rate_matrix(shape, moves)
    used = matrix.any(axis=0) | matrix.any(axis=1)
    if len(oracle.closed_classes(matrix[used][:, used])) > 1:
        with pytest.raises(ValueError, match="closed class"):
            jaxq.LatticeChain(shape, moves).solve(algorithm=algorithm)
        return
    law = np.zeros(shape)
    law.flat[used] = oracle.stationary(matrix[used][:, used])
    solution = jaxq.LatticeChain(shape, moves).solve(algorithm=algorithm)
    event(jaxq.Status(int(solution.status)).name)
    if algorithm == "elimination":
        close(solution.probabilities, law, 1e-9)
    elif solution.ok:
        assert (solution.probabilities >= 0).all()
        close(solution.probabilities, law, 1e-4, 1e-6)


@slow
@given(seed=strategies.seeds, decades=st.floats(0, 6), unit=strategies.rates)
def test_merging_is_exact_once_the_time_scales_part(seed, decades, unit):
    moves = oracle.random_moves(np.random.default_rng(seed), (5, 6), PLANE[:4], decades)
    moves = {step: rates * unit * (1e-40 if step[0] else 1) for step, rates in moves.items()}
    solution = jaxq.LatticeChain((5, 6), moves).solve("merge")
    close(solution.probabilities, oracle.law((5, 6), moves), 1e-7)


def test_too_few_sweeps_are_reported():
    moves = oracle.random_moves(np.random.default_rng(0), (9,), [(3,), (-1,), (-2,)])
    solution = jaxq.LatticeChain((9,), moves).solve(algorithm="iteration", max_sweeps=1)
    assert solution.status == jaxq.Status.NOT_CONVERGED
    assert np.isnan(solution.probabilities).all()
    with pytest.raises(jaxq.SolveError, match="max_sweeps"):
        solution.check()


def test_a_move_out_of_the_box_is_named():
    with pytest.raises(ValueError, match=r"\(2,\)"):
        jaxq.LatticeChain((4,), {(2,): [1, 1, 1, 0], (-1,): [0, 1, 1, 1]})


def test_two_closed_classes_have_no_answer():
    def chain(bridge):
        up = jnp.array([1, 0, 1, 0]) + bridge * jnp.array([0, 1, 0, 0])
        return jaxq.LatticeChain((4,), {(1,): up, (-1,): [0, 1, 0, 1]})

    with pytest.raises(ValueError, match="closed class"):
        chain(0.0).solve()
    close(chain(0.0).solve(start=3).probabilities, [0, 0, 0.5, 0.5])
    status = jax.vmap(lambda bridge: chain(bridge).solve().status)(jnp.array([0.0, 1.0]))
    assert status.tolist() == [jaxq.Status.INVALID, jaxq.Status.OK]


@pytest.mark.parametrize("algorithm", ["elimination", pytest.param("iteration", marks=slow)])
def test_states_with_no_way_in_or_out_are_left_out(algorithm):
    """Two jobs circle three equal stations, so all six placings are equally likely."""
    i, j = np.indices((3, 3))
    used = i + j <= 2
    moves = {(1, 0): i + j < 2, (-1, 1): used & (i > 0), (0, -1): used & (j > 0)}
    close(jaxq.LatticeChain((3, 3), moves).solve(algorithm=algorithm).probabilities, used / 6, 1e-9)


@pytest.mark.parametrize("rate", [0.0, 0.3, 0.7, 0.75, 0.78, 0.8, 0.8235, 0.9, 5.0])
def test_a_cut_that_changes_the_answer_says_so(rate):
    """M/M/1 with breakdowns, whose unbounded mean is Avi-Itzhak and Naor's."""
    n, broken = np.indices((200, 2))
    moves = {(1, 0): rate * (n < 199), (-1, 0): (n > 0) * (1 - broken)}
    moves |= {(0, 1): 0.1 * (1 - broken), (0, -1): 0.5 * broken}
    solution = jaxq.LatticeChain((200, 2), moves, truncated=[0]).solve()
    assert solution.ok == (rate <= 0.7)
    if solution.ok:
        close(solution.mean(0), rate * (1 + 1 / 3.6) / (5 / 6 - rate), 1e-6)
    else:
        with pytest.raises(jaxq.SolveError, match="TRUNCATED: the cut of axis 0"):
            solution.check()


def with_breakdowns(fails, repairs, places=6, load=0.5):
    n, broken = np.indices((places, 2))
    moves = {(1, 0): load * (n < places - 1), (-1, 0): 1.0 * (n > 0) * (1 - broken)}
    return moves | {(0, 1): fails * (1 - broken), (0, -1): repairs * broken}


@pytest.mark.parametrize("algorithm", ["elimination", pytest.param("iteration", marks=slow)])
def test_a_zero_rate_has_the_slope_of_the_states_that_it_leads_to(algorithm):
    @jax.jit
    @jax.grad
    def slopes(rates):
        chain = jaxq.LatticeChain((6, 2), with_breakdowns(*rates))
        return chain.solve(start=(0, 0), algorithm=algorithm).mean(0)

    law, nearby = (oracle.law((6, 2), with_breakdowns(x, 0.1)).sum(1) for x in (1e-10, 2e-10))
    expected = np.arange(6) @ (nearby - law) / 1e-10
    close(expected, 35.7326, 1e-5)
    close(slopes(np.array([0.0, 0.1])), [expected, 0], 1e-5, 1e-9)
    # With no repairs, the rarest breakdown changes the law altogether.
    assert slopes(np.zeros(2))[0] > 1e20


@slow
def test_unreached_states_change_no_law_and_merging_has_their_slope():
    def merged(fails):
        chain = jaxq.LatticeChain((6, 2), with_breakdowns(fails, 0.1))
        return chain.solve("merge", start=(0, 0), order=[0, 1]).mean(0)

    close(jax.grad(merged)(0.0), (5 - merged(0.0)) / 0.1, 1e-9)
    n = np.arange(2000)  # From far up, the way back to the first three states takes for ever.
    moves = {(1,): 9.0 * (n != 2) * (n < 1999), (-1,): 1.0 * (n > 0), (-2,): 0.0}
    law = jaxq.LatticeChain((2000,), moves).solve(start=0).check().probabilities
    close(law[:3], np.array([1, 9, 81]) / 91, 1e-12)
