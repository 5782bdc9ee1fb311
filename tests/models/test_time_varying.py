"""The time-varying queue against SciPy's ODE solver, closed forms and the steady state."""

import jax
import numpy as np
import pytest
from scipy import integrate, linalg

import jaxq

close = np.testing.assert_allclose
RATES, SERVICES, SERVERS = [3.0, 9.0, 0.0, 4.0], [1.0, 1.5, 0.7, 1.0], [4, 9, 0, 2]


def fate(ahead, capacity, abandon, within):
    """Of an arrival behind `ahead` others: served in time, abandoned, and the mean wait."""
    forward = capacity + abandon * np.arange(ahead + 1)
    moves = np.diag(np.r_[0, -forward - abandon]) + np.diag(forward, -1)
    wait = np.linalg.solve(-moves[1:, 1:], np.ones(ahead + 1))[-1]
    return linalg.expm(moves * within)[-1, 0], abandon * wait, wait


def kolmogorov(length, room, abandon, initial, within, size=20):
    law, n = np.eye(size)[initial], np.arange(size)
    for rate, service, c in zip(RATES, SERVICES, SERVERS, strict=True):
        queue, admitted = np.maximum(n - c, 0), n < c + room
        moves = np.diag(rate * admitted[:-1], 1)
        moves += np.diag(((n - queue) / service + queue * abandon)[1:], -1)
        moves -= np.diag(moves.sum(1))
        both = np.block([[moves, np.eye(size) / length], [np.zeros((size, 2 * size))]])
        path = integrate.solve_ivp(
            lambda _, y, a=both: y @ a, (0, length), np.r_[law, 0 * law], rtol=1e-11, atol=1e-14
        )
        law, mean = path.y[:, -1].reshape(2, size)
        fates = [fate(k - c, c / service, abandon, within) if k >= c else (1, 0, 0) for k in n]
        level, abandoned, wait = (mean * admitted) @ np.array(fates)
        share = mean @ admitted
        delayed = mean @ (admitted & (n >= c)) / share
        yield mean @ n, mean @ queue, law @ n, level, abandoned, wait / share, delayed, 1 - share


@pytest.mark.slow
@pytest.mark.parametrize("length", [0.3, 12.0])
def test_equals_the_forward_equations(length):
    """Servers leave while more are present than the room holds."""
    found = jaxq.TimeVaryingQueue(RATES, length, SERVICES, SERVERS, 5, 2.0, 12).solve().check()
    ours = [found.mean_number, found.mean_queue, found.final_number, found.service_level(0.4)]
    ours += [found.abandonment, found.mean_wait, found.wait_probability, found.loss]
    close(np.transpose(ours), list(kolmogorov(length, 5, 0.5, 12, 0.4)), 1e-7, 1e-11)


def test_a_long_day_ends_in_the_steady_state_with_its_tiny_probabilities():
    day = jaxq.TimeVaryingQueue([2.0] * 4, 50.0, 1.0, 40).solve().check()
    steady = jaxq.MultiServerQueue(2.0, 1.0, 40).solve()
    assert steady.wait_probability < 1e-35
    close(day.wait_probability[-1], steady.wait_probability, 1e-9)
    close(day.mean_wait[-1], steady.mean_wait, 1e-9)


def test_with_no_servers_everyone_waits_for_ever():
    day = jaxq.TimeVaryingQueue([2.0] * 4, 5.0, 1.0, 0, initial=2.5).solve().check()
    close(day.final_number, [12.5, 22.5, 32.5, 42.5], 1e-10)
    assert np.isinf(day.mean_wait).all()
    assert not day.service_level(3.0).any()


@pytest.mark.slow
def test_thousands_of_servers_with_patience_equal_to_service_are_infinitely_many():
    day = jaxq.TimeVaryingQueue([21.0, 15.0], 900, 240, [5000, 3000], None, 240).solve().check()
    decay = np.exp(-900 / 240)
    first = 5040 * (1 - decay)
    close(day.final_number, [first, 3600 + (first - 3600) * decay], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("option", ["max_number", "max_steps"])
def test_a_cut_that_matters_names_its_option(option):
    solution = jaxq.TimeVaryingQueue(RATES, 10.0, 1.0, SERVERS).solve(**{option: 30})
    assert np.isnan(solution.mean_queue).all()
    with pytest.raises(jaxq.SolveError, match=f"TRUNCATED.*{option}"):
        solution.check()


@pytest.mark.slow
def test_slopes_at_zeros_and_whole_numbers_are_those_from_above():
    def total(x):
        day = jaxq.TimeVaryingQueue(x[:4], 2.0, 1.0, x[4:8], 5, 2.0, x[8]).solve(max_number=31)
        return (day.mean_queue + day.service_level(0.4)).sum()

    point = np.r_[RATES, SERVERS, 0.0]
    expected = [(total(point + move) - total(point)) / 1e-7 for move in 1e-7 * np.eye(9)]
    close(jax.jit(jax.grad(total))(point), expected, 1e-4, 1e-6)
