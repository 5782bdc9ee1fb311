"""The searches that the studies share, against trying every value."""

import math

import numpy as np
import pytest

from jaxq.studies.search import fewest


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
