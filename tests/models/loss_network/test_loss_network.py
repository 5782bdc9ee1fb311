import itertools

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxq
from jaxq import Link, LossNetwork, Status, Traffic
from tests import strategies
from tests.models.loss_network import oracle

TREE, RING = [[0, 1], [0, 2]], [[0, 1], [1, 2], [2, 0]]


def network(capacity, routes, demand, load, classes):
    parts = (demand[:classes], load[:, :classes]), (demand[classes:], load[:, classes:])
    return LossNetwork(capacity, routes, *(Traffic(*part) if part[0] else None for part in parts))


def blocking(solution):
    return np.hstack([solution.unicast_blocking, solution.multicast_blocking])


@pytest.mark.quick
@given(st.lists(strategies.rates_or_zero.map(lambda x: min(x, 80)), min_size=6, max_size=6))
def test_exact_matches_enumeration_at_any_load(loads):
    case = [4, 3, 3], TREE, [1, 2, 1], np.reshape(loads, (2, 3)), 1
    solution, (blocked, busy) = network(*case).solve().check(), oracle.enumerated(*case)
    np.testing.assert_allclose(blocking(solution), blocked, rtol=1e-9, atol=1e-250)
    np.testing.assert_allclose(solution.utilization, busy, rtol=1e-9, atol=1e-250)


def test_exact_matches_enumeration_on_a_ring_with_a_service_that_never_fits():
    case = [7, 4, 6], RING, [2, 2, 4, 6], np.random.default_rng(0).random((3, 4)), 1
    np.testing.assert_allclose(blocking(network(*case).solve()), oracle.enumerated(*case)[0])


def erlang_b(load, servers):
    loss = 1.0
    for n in range(1, servers + 1):
        loss = load * loss / (n + load * loss)
    return loss


@pytest.mark.parametrize("load", [0.0, 1e-3, 60.0, 100.0, 150.0, 1e4])
def test_the_fixed_point_converges_in_overload(load):
    model = LossNetwork([100] * 6, [range(6)], Traffic([1], [[load]]))
    solution = model.solve("approximate")
    each = -np.expm1(np.log1p(-solution.unicast_blocking[0, 0]) / 6)
    assert each == pytest.approx(erlang_b(load * (1 - each) ** 5, 100), rel=1e-7)
    assert solution.status == (Status.OK if load < 100 else Status.UNRELIABLE)


def test_the_reduced_load_of_separate_links_is_exact():
    case = [4, 3], [[0], [1]], [1, 2, 1], np.array([[1.0, 0.5, 2.0], [0.3, 0.0, 1.0]]), 1
    solution = network(*case).solve("approximate").check()
    np.testing.assert_allclose(blocking(solution), oracle.enumerated(*case)[0])


@pytest.mark.slow
def test_a_thousand_links_with_five_hundred_channels():
    routes = [[0, 1 + leaf // 37, 28 + leaf] for leaf in range(972)]
    popularity = 1 / np.arange(1, 501) / 6.79
    channels = Traffic([1, 2] * 250, np.tile(20 * popularity, (972, 1)))
    solution = LossNetwork([750] + [750] * 27 + [35] * 972, routes, multicast=channels).solve()
    alone = Link(35, Traffic(channels.demand, 20 * popularity)).solve().multicast_blocking
    np.testing.assert_allclose(solution.check().multicast_blocking[-1], alone, rtol=1e-8)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: LossNetwork([3, 3], [[0, 2]], Traffic([1], [[1.0]])), r"routes\[0\] has link 2"),
        (lambda: LossNetwork([3, 3], [[1, 1]], Traffic([1], [[1.0]])), "twice"),
        (lambda: LossNetwork([3] * 3, TREE, Traffic([1], [[1.0, 2.0]])), "load"),
        (lambda: LossNetwork([3] * 3, TREE, Traffic([1], [[1.0]])), r"unicast.load .* \(2, 1\)"),
        (lambda: Traffic([1.5], [1.0]), "smaller unit"),
        (lambda: Link(5, Traffic([1], 1.0, reserve=1)), "unicast"),
    ],
)
def test_bad_input_is_refused_by_name(build, words):
    with pytest.raises(ValueError, match=words):
        build()


def test_engset_with_a_hundred_thousand_sources():
    weights = [mpmath.binomial(99_999, n) * mpmath.mpf("0.01") ** n for n in range(1001)]
    solution = Link(1000, unicast=Traffic([1], 0.01, sources=100_000)).solve().check()
    assert solution.unicast_blocking[0] == pytest.approx(float(weights[-1] / sum(weights)), 1e-9)


@pytest.mark.parametrize("reserve", [None, [2, 0]])
@pytest.mark.parametrize("sources", [[np.inf, np.inf], [9, 2]])
def test_sources_and_reserves_match_the_chain(sources, reserve):
    link = Link(12, unicast=Traffic([1, 3], [1.5, 0.8], sources, reserve, [1.0, 4.0]))
    truth = oracle.reserved(12, [1, 3], [1.5, 0.8], reserve or [0, 0], [1.0, 4.0], sources)
    np.testing.assert_allclose(link.solve().check().unicast_blocking, truth, rtol=1e-8)


def test_roberts_is_exact_for_alike_classes():
    link = Link(30, unicast=Traffic([1, 1], [15.0, 12.0], reserve=[3, 0]))
    truth = oracle.reserved(30, [1, 1], [15.0, 12.0], [3, 0], [1, 1], [np.inf] * 2)
    np.testing.assert_allclose(link.solve("approximate").unicast_blocking, truth, rtol=1e-9)


def test_dimension_finds_a_reserve():
    link = Link(30, unicast=Traffic([1, 1], [15.0, 12.0], reserve=[0, 0]))
    answer = jaxq.dimension(link, "unicast.reserve[0]", at_most={"unicast_blocking[1]": 0.01})
    guarded = [
        oracle.reserved(30, [1, 1], [15, 12], [r, 0], [1, 1], [np.inf] * 2)[1] for r in range(6)
    ]
    assert answer.value == np.argmax(np.array(guarded) <= 0.01) > 0


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))])
def test_allocation_matches_enumeration(seed):
    random = np.random.default_rng(seed)
    model = network([1, 1, 1], TREE, [1, 2, 1], random.uniform(0.1, 0.8, (2, 3)), 1)
    cost, limits = random.uniform(1, 4, 3), {"unicast_blocking": 0.05, "multicast_blocking": 0.1}
    answer = jaxq.allocate_capacity(model, cost, limits)
    rows = np.array(list(itertools.product(range(1, 13), repeat=3)))
    every = jaxq.sweep(model, {"capacity": rows}, list(limits), method="exact")
    met = np.all([(every[name] <= most).all(axis=(1, 2)) for name, most in limits.items()], axis=0)
    assert answer.optimal
    assert answer.cost == pytest.approx((rows[met] @ cost).min())


def test_a_blocking_of_zero_is_out_of_reach_for_calls():
    with pytest.raises(jaxq.InfeasibleError):
        jaxq.allocate_capacity(
            LossNetwork([1], [[0]], Traffic([1], [[2.0]])), 1, {"unicast_blocking": 0}
        )


@pytest.mark.slow
def test_second_derivatives_when_links_are_solved_in_turns(monkeypatch):
    """Two links that share no route are exact: each of one unit blocks load / (1 + load)."""
    monkeypatch.setattr("jaxq.markov.loss.reduced_load.NUMBERS_AT_ONCE", 1)

    def blocking(load):
        network = jaxq.LossNetwork([1, 1], [[0], [1]], jaxq.Traffic([1], [[load], [2 * load]]))
        return network.solve("approximate").unicast_blocking.sum()

    np.testing.assert_allclose(jax.jit(jax.hessian(blocking))(0.5), -2 / 1.5**3 - 1, 1e-9)


@pytest.mark.slow
def test_calls_that_another_link_has_capped_are_not_ok_among_wide_ones():
    calls = Traffic([1, 8], [[0.04, 1.693], [6.824, 0.005]])
    model = LossNetwork([41, 8], [[0], [0, 1]], calls)
    ours, exact = model.solve("approximate"), model.solve("exact").check()
    assert ours.unicast_blocking[0, 0] > 5 * exact.unicast_blocking[0, 0]
    assert ours.status == Status.UNRELIABLE


@pytest.mark.slow
def test_one_wide_call_that_fills_two_links_is_not_counted_twice_as_ok():
    model = LossNetwork(
        [4, 4], [[0, 1], [0], [1]], Traffic([1, 4], [[0, 0.003], *[[0, 0.001]] * 2])
    )
    ours, exact = model.solve("approximate"), model.solve("exact").check()
    assert ours.unicast_blocking[0, 0] > 1.5 * exact.unicast_blocking[0, 0]
    assert ours.status == Status.UNRELIABLE
