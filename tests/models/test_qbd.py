"""The QBD against closed forms and a long finite chain."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxq
from tests import strategies
from tests.models.lattice import oracle

close = np.testing.assert_allclose


def build(down, moves, up, boundary=None):
    def balanced(rates, others):
        return rates - np.diag((rates + others).sum(axis=1))

    down, moves, up = (np.asarray(block, float) for block in (down, moves, up))
    return jaxq.QBD(
        down, balanced(moves, down + up), up, None if boundary is None else balanced(boundary, up)
    )


def breakdowns(rate, fails=0.1, repairs=0.5):
    return build(np.diag([1, 0]), [[0, fails], [repairs, 0]], rate * np.eye(2))


def mean_with_breakdowns(rate, fails=0.1, repairs=0.5):
    """Avi-Itzhak and Naor's formula."""
    working = repairs / (fails + repairs)
    return (rate + rate * (1 - working) / (fails + repairs)) / (working - rate)


@pytest.mark.parametrize("load", [0.0, 1e-12, 0.5, 0.9999, 1 - 1e-8])
def test_breakdowns_at_any_load_with_the_slope(load):
    rate, base = load * 5 / 6, breakdowns(1.0)
    mean, slope = _mean_and_slope(base, rate)
    close(mean, mean_with_breakdowns(rate), 1e-13 / (1 - load))
    close(slope, jax.grad(mean_with_breakdowns)(rate), 1e-12 / (1 - load) ** 1.2)


@jax.jit
def _mean_and_slope(base, rate):
    return jax.value_and_grad(lambda x: jaxq.replace(base, {"up:scale": x}).solve().mean_level)(
        rate
    )


@given(seed=strategies.seeds, decades=st.floats(0, 2), zeros=st.sampled_from([0, 0.4]))
def test_random_processes_with_a_boundary_of_their_own(seed, decades, zeros):
    rng, ring = np.random.default_rng(seed), np.roll(np.eye(3), 1, 1)
    blocks = 10 ** rng.uniform(-decades, 0, (4, 3, 3)) * (rng.random((4, 3, 3)) >= zeros)
    down, moves, up, lowest = (
        blocks[0] + np.eye(3),
        blocks[1] + ring,
        blocks[2] / 6,
        blocks[3] + ring,
    )
    solution, levels = build(down, moves, up, lowest).solve().check(), 80
    chain = sum(np.kron(np.eye(levels, k=k), b) for k, b in ((-1, down), (0, moves), (1, up)))
    chain[:3, :3] = lowest
    law = oracle.stationary(chain * (1 - np.eye(3 * levels))).reshape(levels, 3)
    close(solution.level_pmf(30), law.sum(axis=1)[:30], 1e-9)
    close(solution.phase_probs, law.sum(axis=0), 1e-10)
    close(solution.mean_level, np.arange(levels) @ law.sum(axis=1), 1e-10)
    close(solution.decay_rate, abs(np.linalg.eigvals(solution.R)).max(), 1e-7, 1e-12)
    close(solution.G.sum(axis=1), 1, 1e-12)


def test_a_phase_that_only_level_0_can_change():
    """The server picks a speed whenever it is idle: M/M/1 at one of two loads."""
    lowest = np.array([[0, 1.0], [1.0, 0]])
    close(build(np.diag([2, 4]), 0 * lowest, np.eye(2), lowest).solve().mean_level, 11 / 15, 1e-12)
    slow = build(np.diag([0.9, 40]), 0 * lowest, np.eye(2), lowest)
    assert slow.solve().status == jaxq.Status.UNSTABLE


@pytest.mark.parametrize("load", [1.0, 1.0001, 50.0])
def test_drifting_up_is_unstable(load):
    solution = breakdowns(load * 5 / 6).solve()
    assert (solution.status, solution.mean_level) == (jaxq.Status.UNSTABLE, np.inf)
    close(solution.phase_probs, [5 / 6, 1 / 6], 1e-12)


@pytest.mark.slow
def test_dimension_finds_a_stable_load_and_decay_has_its_slope():
    edge = jaxq.dimension(breakdowns(0.1), "up:scale", at_most={"mean_level": 100}).value
    close(mean_with_breakdowns(0.1 * edge), 100, 1e-8)

    def decay(x):
        return jaxq.replace(breakdowns(0.5), {"up:scale": x}).solve().decay_rate

    close(jax.grad(decay)(1.0), (decay(1 + 1e-5) - decay(1 - 1e-5)) / 2e-5, 1e-7)


@pytest.mark.parametrize(
    ("blocks", "words"),
    [
        (([[1]], [[-1]], [[1]]), "local must have rows that sum to zero"),
        (([[2]], [[-3]], [[1]], [[-3]]), "boundary must have rows that sum to zero"),
        (([[-1]], [[0]], [[1]]), "down must be finite and non-negative"),
        ((2 * np.eye(2), -3 * np.eye(2), np.eye(2)), "all others can reach"),
        ((np.eye(2), [[-1]], [[0]]), "down has 2 phases"),
    ],
)
def test_bad_blocks_are_named(blocks, words):
    with pytest.raises(ValueError, match=words):
        jaxq.QBD(*blocks)


@pytest.mark.filterwarnings("ignore::jaxq.PrecisionWarning")
@pytest.mark.parametrize("wide", [True, False])
def test_phases_that_all_but_never_change_are_right_or_refused(wide):
    solved = 0
    for repairs in np.geomspace(1e-2, 1e-20, 55):
        for fails in (repairs, repairs / 1e3, repairs**2):
            with jax.enable_x64(wide):
                solution = breakdowns(0.4, fails, repairs).solve()
            if solution.ok:
                down = fails / (fails + repairs)
                mean = 0.4 * (1 + down / (fails + repairs)) / (0.6 - down)
                close(solution.mean_level, mean, 2e-3, err_msg=str((fails, repairs)))
                solved += 1
    assert solved >= (80 if wide else 10)
