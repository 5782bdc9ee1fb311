"""Shift scheduling against enumeration."""

import itertools

import numpy as np
import pytest

import jaxq


@pytest.mark.parametrize("seed", range(6))
def test_equals_enumeration(seed):
    random = np.random.default_rng(seed)
    shifts = random.choice([0, 0, 1, 1, 0.5][: 4 + seed % 2], (5, 7))
    need = random.integers(0, 4, 7) * shifts.any(0)
    cost = random.uniform(1, 3, 5) if seed > 1 else None
    rosters = np.array(list(itertools.product(range(7), repeat=5)))
    costs = rosters[(rosters @ shifts >= need).all(1)] @ (shifts.sum(1) if cost is None else cost)
    found = jaxq.schedule(need, shifts, cost)
    assert found.cost == pytest.approx(costs.min())
    assert found.optimal
    assert (found.coverage == found.counts @ shifts).all()
    assert (found.coverage >= need).all()


def test_separate_days_masks_and_no_need():
    shifts = np.kron(np.eye(2), [[1, 1, 0], [0, 1, 1]]) > 0
    assert jaxq.schedule([1, 3, 2, 0.5, 0, 0], shifts).counts.tolist() == [1, 2, 1, 0]
    assert jaxq.schedule([0] * 6, shifts).cost == 0


def test_out_of_time_it_gives_a_roster_and_its_gap():
    random = np.random.default_rng(0)
    shifts, need = random.random((120, 60)) < 0.3, random.integers(5, 30, 60)
    found = jaxq.schedule(need, shifts, time_limit=1e-9)
    assert (found.coverage >= need).all()
    assert 0 < found.gap < 1 - need.sum() / found.cost + 1e-9


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([1, 1, 0, 2], [[1, 0, 0, 0]]), "need people: 1, 3"),
        (([1, 1], [[1, 1, 1]]), "shape"),
        (([1, 1], [[1, 1], [1]]), "shifts must be a rectangular"),
        (([1, -1], [[1, 1]]), "required"),
        (([1, 1], [[1, 1]], [-1]), "cost"),
        (([1, 1], [[1, 1]], [1, 2]), "cost"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises(ValueError, match=words):
        jaxq.schedule(*arguments)


@pytest.mark.parametrize("dear", [1e8, 1e15, 1e300])
def test_a_dear_shift_does_not_hide_the_cheap_ones(dear):
    found = jaxq.schedule([3, 3], [[1, 1], [1, 0], [0, 1], [1, 1]], [dear, 2, 2, 3])
    assert (found.cost, found.optimal) == (9, True)
    shifts = [[0, 0, 1], [1, 0, 0], [0, 1, 0], [1, 1, 0], [0, 1, 1]]
    needed = jaxq.schedule([3, 3, 1], shifts, [dear, 2, 2, 3, 2 * dear])
    assert needed.counts.tolist() == [1, 0, 0, 3, 0]


def test_costs_of_any_spread_equal_enumeration():
    rosters = np.array(list(itertools.product(range(7), repeat=5)))
    for seed in range(60):
        random = np.random.default_rng(seed)
        shifts = random.choice([0, 0, 1, 1, 0.5][: 4 + seed % 2], (5, 4))
        need = random.integers(0, 4, 4) * shifts.any(0)
        sizes = 10.0 ** (random.uniform(0, 15) * random.integers(-1, 2, 5))
        cost = sizes * (random.integers(0, 4, 5) + 1e-8 * random.integers(0, 3, 5))
        found = jaxq.schedule(need, shifts, cost)
        assert found.optimal
        assert (found.coverage >= need).all()
        assert found.cost <= (rosters[(rosters @ shifts >= need).all(1)] @ cost).min() * (1 + 1e-9)
