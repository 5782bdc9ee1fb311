"""The link against its definition in 60 digits."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxq
from jaxq import Link, Traffic
from tests.models.link import oracle

LOADS = st.one_of(st.just(0.0), st.floats(-6, 6).map(lambda power: 10**power), st.floats(0.1, 30))
SHAPES = {
    "multicast": (17, [1, 2, 2, 2, 3, 5, 5, 11, 20], []),
    "unicast": (40, [], [1, 3, 3, 7, 41]),
    "both": (22, [2, 4, 4, 10], [2, 6]),
}


def build(capacity, multicast, unicast, loads):
    split = len(multicast)
    return Link(
        capacity,
        Traffic(multicast, loads[:split]) if multicast else None,
        Traffic(unicast, loads[split:]) if unicast else None,
    )


def assert_right(link, rtol=1e-9, atol=1e-280):
    solution = link.solve().check()
    for name, expected in oracle.solve(link).items():
        np.testing.assert_allclose(getattr(solution, name), expected, rtol, atol, err_msg=name)


def test_the_oracle_counts_every_state():
    demand, load = np.array([1, 2, 3]), np.array([0.4, 1.1, 2.0])
    states = np.array([s for s in itertools.product((0, 1), repeat=3) if s @ demand <= 4])
    weights = (np.expm1(load) ** states).prod(axis=1)
    blocked = (states == 0) & ((states @ demand)[:, None] + demand > 4)
    expected = oracle.solve(Link(4, Traffic(demand, load)))["multicast_blocking"]
    np.testing.assert_allclose(weights @ blocked / weights.sum(), expected)


@pytest.mark.parametrize("shape", SHAPES)
@given(loads=st.lists(LOADS, min_size=9, max_size=9))
def test_any_loads_give_the_right_answer(shape, loads):
    capacity, multicast, unicast = SHAPES[shape]
    link = build(capacity, multicast, unicast, loads[: len(multicast + unicast)])
    assert_right(link, rtol=1e-7)
    solution = link.solve()
    carried = sum(
        demand * load * (1 - blocking)
        for (demand, load), blocking in zip(
            oracle.pairs(link.unicast), solution.unicast_blocking, strict=True
        )
    )
    if not multicast:
        np.testing.assert_allclose(solution.utilization * capacity, carried, 1e-7, 1e-8)


@jax.jit
@jax.grad
def slopes(loads):
    solution = build(*SHAPES["both"], loads).solve()
    return solution.multicast_blocking[1] + solution.unicast_blocking[0] + solution.utilization


@pytest.mark.slow
@given(loads=st.lists(LOADS, min_size=6, max_size=6))
def test_gradients_are_right_at_any_loads_and_at_zero(loads):
    def value(loads):
        exact = oracle.solve(build(*SHAPES["both"], loads))
        return exact["multicast_blocking"][1] + exact["unicast_blocking"][0] + exact["utilization"]

    found, loads = np.asarray(slopes(jnp.array(loads))), np.array(loads)
    assert np.isfinite(found).all()
    if loads.max() < 5:
        steps = 1e-6 * np.eye(6)
        ahead = [4 * value(loads + step) - value(loads + 2 * step) for step in steps]
        np.testing.assert_allclose(found, (ahead - 3 * value(loads)) / 2e-6, 1e-4, 1e-7)


CASES = {
    "tiny probabilities": Link(60, Traffic([4] * 20, 1e-4), Traffic([1], [0.01])),
    "always on, with a gap that no tilt closes": Link(10, Traffic([7, 7, 6], [900, 2000, 1500])),
    "heavy unicast overload": Link(300, unicast=Traffic([1, 7], [1e9, 1e7])),
    "many demands": Link(90, unicast=Traffic(range(1, 41), np.linspace(2, 0.01, 40))),
    "wide demands": Link(700, Traffic([37, 100, 255, 256, 301, 13], [2, 1, 0.5, 3, 1, 9])),
    "no capacity": Link(0, Traffic([1], [1.0]), Traffic([2], [1.0])),
}


@pytest.mark.parametrize("case", CASES)
def test_hard_cases(case):
    assert_right(CASES[case])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxq.PrecisionWarning")
@given(loads=st.lists(LOADS, min_size=6, max_size=6))
def test_float32_is_right_or_says_so(loads):
    with jax.enable_x64(False):
        link = build(*SHAPES["both"], loads)
        if link.solve().ok:
            assert_right(link, rtol=5e-3, atol=1e-6)
        else:
            assert max(loads[:4]) > 100
            assert np.isnan(link.solve().multicast_blocking).all()


@pytest.mark.slow
def test_loads_that_rounding_would_decide_are_not_ok():
    solution = Link(10, Traffic([7, 7, 6], [1e15, 1e15 + 1, 1e15])).solve()
    with pytest.raises(jaxq.SolveError, match=r"NOT_CONVERGED.*always on"):
        solution.check()


@pytest.mark.slow
def test_a_sweep_of_capacities_equals_single_links():
    link, capacities = build(*SHAPES["both"], [1, 2, 0.5, 3, 4, 1]), range(1, 33)
    result = jaxq.sweep(link, {"capacity": capacities})
    for index, capacity in enumerate(capacities):
        exact = oracle.solve(jaxq.replace(link, {"capacity": capacity}))
        for name in result:
            np.testing.assert_allclose(result[name][index], exact[name], 1e-10)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Link(10), "give multicast or unicast"),
        (lambda: Link(-1, Traffic([1], [1])), "capacity must be a whole number, at least 0"),
        (lambda: Link(2.5, Traffic([1], [1])), "capacity must be a whole number"),
        (lambda: Traffic([0], [1]), "demand must be a whole number, at least 1"),
        (lambda: Traffic([1, 2], [1, -2]), r"load must be finite and non-negative.*-2 at index"),
        (lambda: Traffic([1, 2], [1, 2, 3]), "demand has 2 services"),
        (lambda: Link(5, [1, 2]), "multicast must be a Traffic"),
        (lambda: Link(10**12, Traffic([1], [1])), r"1,000,000,000,000.*10,000,000.*larger unit"),
        (lambda: Link(10**7, Traffic([1] * 50, 1)), r"capacity times services.*200,000,000"),
    ],
)
def test_bad_input_is_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("capacity", "calls"),
    [
        (50, jaxq.Traffic([1, 1], [0.111, 8.024], [333, 47], [7, 2], [4.6, 116])),
        (50, jaxq.Traffic([1, 1], [25.0, 8.0], [np.inf] * 2, [9, 3], [1, 100])),
    ],
)
def test_roberts_is_not_ok_where_every_class_has_a_reserve_and_it_is_far_off(capacity, calls):
    ours, exact = (jaxq.Link(capacity, unicast=calls).solve(m) for m in ("approximate", "exact"))
    assert abs(ours.unicast_blocking / exact.check().unicast_blocking - 1).max() > 0.25
    assert ours.status == jaxq.Status.UNRELIABLE
