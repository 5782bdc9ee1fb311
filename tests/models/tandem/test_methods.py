"""Each method against its own definition, written out without jaxq."""

import jax
import numpy as np
import pytest
from hypothesis import assume, event, given
from hypothesis import strategies as st

import jaxq
from tests import strategies
from tests.models.tandem import oracle

close = np.testing.assert_allclose
RULES = ["repeat", pytest.param("lost", marks=pytest.mark.slow)]


@st.composite
def networks(draw, rule):
    back, share = draw(strategies.shares), draw(strategies.shares)
    return oracle.SMALL | {
        "arrival_rate": [draw(strategies.rates_or_zero) for _ in "12"],
        "service_rate": [draw(strategies.rates) for _ in "12"],
        "servers": [draw(st.integers(1, 5)) for _ in "12"],
        "forward": draw(strategies.shares),
        "feedback": back * share,
        "to_orbit": back * (1 - share),
        "retrial_rate": draw(strategies.rates_or_zero),
        "blocked_feedback": rule,
    }


def assert_same(solution, fields, joint, rtol=1e-8, atol=1e-200):
    close(solution.joint_pmf(), joint, rtol, atol)
    for name, value in oracle.metrics(fields, joint).items():
        close(getattr(solution, name), value, rtol, atol * max(fields["service_rate"]), True, name)


def ambiguous(fields):
    """Whether rounding decides if anybody leaves after node 2."""
    return 0 < abs(1 - fields["feedback"] - fields["to_orbit"]) < 1e-6


@pytest.mark.parametrize("rule", RULES)
@given(data=st.data())
def test_exact(rule, data):
    fields = data.draw(networks(rule))
    assume(not ambiguous(fields))
    assert_same(jaxq.Tandem(**fields).solve().check(), fields, oracle.exact(fields))


@pytest.mark.slow
@given(fields=networks("repeat"))
def test_iteration_is_right_or_says_so(fields):
    solution = jaxq.Tandem(**fields).solve(algorithm="iteration")
    event(jaxq.Status(int(solution.status)).name)
    if solution.ok:
        assert_same(solution, fields, oracle.exact(fields), 1e-4, 1e-6)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("fast_node", [0, 1])
@given(data=st.data())
def test_merging(fast_node, rule, data):
    fields = data.draw(networks(rule))
    assume(not ambiguous(fields))
    solution = jaxq.Tandem(**fields).solve("merge", fast_node=fast_node)
    assert_same(solution.check(), fields, oracle.merged(fields, fast_node))


@pytest.mark.parametrize("rule", RULES)
@given(data=st.data())
def test_decomposition_is_a_fixed_point(rule, data):
    fields = data.draw(networks(rule))
    assume(not ambiguous(fields))
    solution = jaxq.Tandem(**fields).solve("decomposition")
    event(jaxq.Status(int(solution.status)).name)
    if solution.ok:
        joint = oracle.decomposed(fields, np.asarray(solution.joint_pmf()))
        assert_same(solution, fields, joint, 1e-6)


@jax.jit
def all_slopes(tandem):
    def total(tandem, method):
        solution = tandem.solve(method)
        return solution.blocking.sum() + solution.mean_number.sum() + solution.mean_orbit

    return {method: jax.grad(total)(tandem, method) for method in tandem.methods}


@pytest.mark.slow
@given(fields=networks("repeat"))
def test_gradients_are_finite(fields):
    for method, slopes in all_slopes(jaxq.Tandem(**fields)).items():
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes)), method


@pytest.mark.slow
def test_both_exact_algorithms_agree_on_the_papers_network():
    tandem = jaxq.Tandem(**oracle.PAPER)
    direct, iterated = (tandem.solve(algorithm=name) for name in ("elimination", "iteration"))
    assert iterated.residual <= 1e-10
    for name in oracle.METRICS:
        close(getattr(iterated, name), getattr(direct, name), 1e-6)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"feedback": 0.95}, r"feedback \+ to_orbit"),
        ({"forward": 1.2}, "forward"),
        ({"service_rate": [1, 0]}, "service_rate"),
        ({"capacity": [3, 4, 5]}, "capacity"),
        ({"blocked_feedback": "drop"}, "repeat"),
    ],
)
def test_bad_fields_are_named(change, words):
    with pytest.raises(ValueError, match=words):
        jaxq.Tandem(**oracle.SMALL | change)
