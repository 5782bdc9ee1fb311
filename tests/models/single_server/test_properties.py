"""Random queues over twelve orders of magnitude: each answer is right, or is not OK."""

import jax
import numpy as np
import pytest
from hypothesis import event, given
from hypothesis import strategies as st

import jaxq
from tests import strategies
from tests.models.single_server import oracle

pytestmark = pytest.mark.slow
close = np.testing.assert_allclose
slopes = jax.jit(jax.grad(lambda queue: queue.solve().mean_wait))
LAWS = {
    "stages": lambda mean: jaxq.Erlang(2, mean),
    "density": lambda mean: jaxq.Gamma(mean, 0.5),
}


@st.composite
def arrival_matrices(draw, phases):
    """At a rate of one customer; the phases switch at any speed, and one may be silent."""
    matrices = oracle.random_matrices(np.random.default_rng(draw(strategies.seeds)), phases, 2, 1.0)
    matrices[1:] *= np.eye(phases)
    matrices[1:, 1:] *= draw(strategies.shares)
    matrices[0] *= draw(strategies.decades(-6, 3))
    return oracle.balanced(matrices) / oracle.customer_rate(oracle.balanced(matrices))


def assert_consistent(queue, solution, size):
    pmf = np.asarray(solution.number_pmf(size))
    assert (pmf >= 0).all()
    assert pmf.sum() <= 1 + 1e-9
    assert 0 <= solution.loss <= 1
    assert 0 <= solution.utilization <= 1
    close(solution.mean_number, solution.throughput * solution.mean_response, 1e-9)
    # At no arrivals the wait has no gradient in the matrices: it depends on how they start.
    found = slopes(queue) if solution.throughput else slopes(queue).service
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))


@pytest.mark.parametrize("phases", [1, 2])
@pytest.mark.parametrize("law", LAWS)
@given(data=st.data(), load=strategies.loads, unit=strategies.rates, away=strategies.decades(-4, 3))
def test_finite_room(law, phases, data, load, unit, away):
    matrices = data.draw(arrival_matrices(phases))
    matrices = oracle.balanced([matrices[0], *load * matrices[1:]])
    queue = jaxq.SingleServerQueue(
        jaxq.BMAP(matrices / unit), LAWS[law](unit), 5, LAWS[law](away * unit)
    )
    solution = queue.solve()
    event(jaxq.Status(int(solution.status)).name)
    assert solution.ok
    assert_consistent(queue, solution, 7)
    if load == 0:
        close([solution.mean_number, solution.loss, solution.throughput], 0)
        return
    chain = oracle.Chain(matrices, oracle.erlang(2, 1.0), 5, oracle.erlang(2, away))
    units = {"mean_wait": unit, "mean_response": unit, "throughput": 1 / unit}
    for name, value in chain.means().items():
        close(getattr(solution, name), value * units.get(name, 1), 1e-7, err_msg=name)
    close(solution.number_pmf(7), chain.pmfs()["number_pmf"], 1e-7)


@pytest.mark.parametrize("phases", [1, 2])
@pytest.mark.parametrize("law", LAWS)
@given(data=st.data(), load=strategies.loads, unit=strategies.rates)
def test_unbounded_room(law, phases, data, load, unit):
    matrices = data.draw(arrival_matrices(phases))
    matrices = oracle.balanced([matrices[0], *load * matrices[1:]])
    queue = jaxq.SingleServerQueue(jaxq.BMAP(matrices / unit), LAWS[law](unit))
    solution = queue.solve()
    event(jaxq.Status(int(solution.status)).name)
    if load > 1 - 1e-13:
        assert load < 1 + 1e-13 or solution.status == jaxq.Status.UNSTABLE
        assert not solution.mean_wait < 1e12 * unit
    elif solution.ok:
        assert_consistent(queue, solution, 7)
        close(solution.utilization, load, 1e-9)
        if load:
            expected = oracle.unbounded_mean_number(matrices, oracle.erlang(2, 1.0))
            close(solution.mean_number, expected, 1e-5)
    else:
        assert load > 0.999
