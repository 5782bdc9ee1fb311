"""The simulation of a loss network against the exact method and Erlang's formula."""

import numpy as np
import pytest

import jaxq
from jaxq import LossNetwork, Traffic

SHORT = {"customers": 20_000}


def tree(unicast, multicast):
    traffic = Traffic([1, 3], unicast), Traffic([2, 4], multicast)
    return LossNetwork([9, 5, 7], [[0, 1], [0, 2], [2]], *traffic)


@pytest.mark.parametrize("scale", [0.0, 0.02, 1.0, 30.0])
def test_blocking_is_within_its_error_of_the_exact_one(scale):
    loads = np.array([[1.0, 0.3], [0.5, 0.0], [0.2, 0.4]])
    network = tree(scale * loads, min(scale, 1) * loads[::-1])
    exact, found = network.solve("exact"), network.solve("simulation", **SHORT).check()
    for name in ("unicast_blocking", "multicast_blocking", "utilization"):
        error = getattr(found.standard_error, name)
        assert (abs(getattr(found, name) - getattr(exact, name)) <= 4.5 * error + 1e-12).all(), name
        assert (error < 0.02).all()


def test_a_run_that_cannot_forget_its_start_says_so():
    calls, channels = np.ones((3, 2)), np.zeros((3, 2))
    for network in (tree(1000 * calls, channels), tree(calls, channels + 30)):
        with pytest.raises(jaxq.SolveError, match=r"NOT_CONVERGED.*customers"):
            network.solve("simulation", **SHORT).check()


@pytest.mark.slow
def test_a_large_link_is_erlang_b():
    link = LossNetwork([300], [[0]], Traffic([1], [[280.0]]))
    found = link.solve("simulation", replications=3).check()
    error = found.standard_error.unicast_blocking[0, 0]
    assert abs(found.unicast_blocking[0, 0] - jaxq.erlang_b(300, 280)) < 4 * error < 0.004
