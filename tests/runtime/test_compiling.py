"""A shape is compiled once, and a call answers as it would under `jax.jit`."""

import numpy as np

import jaxq

close = np.testing.assert_allclose


def test_a_sweep_takes_a_rare_branch_where_one_point_needs_it():
    """With huge loads that leave a gap, no tilt serves. The three states weigh 1, w and w."""
    link = jaxq.Link(5, multicast=jaxq.Traffic([3, 4], 1.0))
    loads = np.array([0.5, 400.0])
    found = jaxq.sweep(link, {"multicast.load:scale": loads}, ["multicast_blocking[0]"])
    close(found["multicast_blocking[0]"], 1 / (2 + 1 / np.expm1(loads)), 1e-9)
