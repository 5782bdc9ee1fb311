"""The searches that the studies share, against trying every value."""

import itertools
import math

import numpy as np
import pytest

from jaxq.studies.search import LocalSearch, fewest


@pytest.mark.parametrize("guess", [-3, 1, 2, 17, 40, 99])
@pytest.mark.parametrize("most", [40, np.inf])
def test_fewest_finds_every_edge_and_tests_few_values_once_each(guess, most):
    for edge in range(1, 60):
        tried = []

        def suffices(count, edge=edge, tried=tried):
            tried.append(count)
            return count >= edge

        assert fewest(suffices, guess, most=most) == (edge if edge <= most else np.inf)
        assert len(set(tried)) == len(tried) <= 2 * math.log2(abs(edge - tried[0]) + 1) + 2
        assert all(1 <= count <= most and count % 1 == 0 for count in tried)


def test_fewest_searches_each_entry_of_an_array_on_its_own():
    edges, too_few, most = np.array([[5, 1000, 31, 77], [4, 10, 0, 20], [9, np.inf, 30, 77]])

    def suffices(counts):
        assert ((too_few < counts) & (counts <= most)).all()
        return counts >= edges

    found = fewest(suffices, too_few + 3, too_few=too_few, most=most, step=6)
    assert found.tolist() == [5, 1000, np.inf, 77]


class Budgeted(LocalSearch):
    """A separable convex cost under a cap on the total, where a local minimum is the global one."""

    low, high = np.ones(4), np.full(4, 9.0)

    def __init__(self, weights, cap):
        self.weights, self.cap = weights, cap

    def measure(self, rows):
        assert ((rows >= self.low) & (rows <= self.high)).all()
        excess = rows.sum(axis=1, keepdims=True) - self.cap
        return np.c_[excess.clip(0), (self.weights / rows + rows).sum(axis=1)], excess


@pytest.mark.parametrize("cap", [4, 13, 36])
@pytest.mark.parametrize("start", [[1, 1, 1, 1], [9, 9, 9, 9], [1, 9, 2, 1]])
def test_local_search_equals_enumeration(cap, start):
    weights = np.array([100, 0.5, 31, 14])
    every = np.array([row for row in itertools.product(range(1, 10), repeat=4) if sum(row) <= cap])
    search = Budgeted(weights, cap)
    found = search.descend(np.array(start, float), search.single_moves, search.paired_moves)
    assert found.tolist() == every[(weights / every + every).sum(axis=1).argmin()].tolist()
