"""Decisions that an approximation alone gets wrong: `python -m tests.as_users.decisions NAME`.

They need long simulations, and so XLA's optimiser.
"""

import sys

import jax
import numpy as np

import jaxq


def bursts_with_nearly_constant_service():
    """By an independent simulation of 1.2e8 customers, 107 servers lose 0.01011 +- 0.00002."""
    bursts = jaxq.MMPP([[-3, 3], [3, -3]], [6, 114])
    queue = jaxq.Queue(bursts, jaxq.Gamma(1, 0.01), 100, 10)
    result = jaxq.dimension(queue, "servers", {"loss": 0.0095}, between=(65, 128))
    assert (result.value, result.verified) == (108, "simulation")


def short_jobs_behind_long_ones():
    laws = [jaxq.Deterministic(1), jaxq.Deterministic(100)]
    desk = jaxq.PriorityQueue([0.9, 0.081], laws, 10)
    result = jaxq.dimension(desk, "servers", {"mean_response[0]": 4})
    assert (result.value, result.verified) == (12, "simulation")


def servers_of_a_network():
    """The second node is never busy, so the first is the E4/M/c queue, which is solved exactly."""
    line = jaxq.Network([4, 0], [[0, 1], [0, 0]], [0.6, 1e-4], arrival_scv=0.25)
    first = jaxq.Queue(jaxq.Renewal(jaxq.Erlang(4, 0.25)), jaxq.Exponential(0.6), 4)
    wait, rough = first.solve("exact").mean_wait, jaxq.replace(line, {"servers": [4, 1]}).solve()
    assert abs(rough.mean_wait[0] / wait - 1) > 0.08
    limit = np.sqrt(wait * rough.mean_wait[0])
    for bound in ({"mean_wait": limit}, {"mean_sojourn": limit + 0.6001}):
        found = jaxq.allocate_servers(line, 0, 1, 9, at_most=bound)
        unchecked = jaxq.allocate_servers(line, 0, 1, 9, at_most=bound, verify=False)
        assert found.servers.tolist() == [4 if wait < limit else 5, 1] != unchecked.servers.tolist()
        assert (found.verified, unchecked.verified) == ("simulation", None)
        assert "Verified by simulation" in str(found)


def links_that_fill_together():
    """Links in series that carry the same calls block as one, by Erlang's formula."""
    chain = jaxq.LossNetwork([1] * 6, [range(6)], jaxq.Traffic([1], [[10.0]]))
    found = jaxq.allocate_capacity(chain, 1, {"unicast_blocking": 0.01})
    assert found.verified == "simulation"
    assert jaxq.erlang_b(found.capacity.min(), 10) <= 0.01
    assert found.capacity.tolist() == [18] * 6


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    globals()[sys.argv[1]]()
