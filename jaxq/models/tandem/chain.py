"""The tandem as a lattice chain: its parameters, its moves, and its metrics from the joint law.

Source: Melikov, Ponomarenko and Rustamov, whose formula numbers are quoted.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxq.markov.lattice.stencil import Moves, confined, onto


class Parameters(NamedTuple):
    """The tandem's rates and sizes. The axes are node 1, node 2 and the orbit.

    `shape` fixes the arrays, and `capacity` is the true size of each axis, which may be traced and
    smaller. `leave` is the chance that a customer leaves after each node, and `transfer` the chance
    that it is sent to the other one.
    """

    shape: tuple[int, int, int]
    capacity: tuple[Any, Any, Any]
    arrival_rate: Float[Array, "2"]
    service_rate: Float[Array, "2"]
    servers: Float[Array, "2"]
    leave: tuple[Array, Array]
    transfer: tuple[Array, Array]
    to_orbit: Float[Array, ""]
    retrial_rate: Float[Array, ""]
    repeat: bool


class Measures(NamedTuple):
    """The metrics of `TandemSolution`."""

    blocking: Float[Array, "2"]
    orbit_blocking: Float[Array, ""]
    mean_number: Float[Array, "2"]
    mean_orbit: Float[Array, ""]
    throughput: Float[Array, "2"]


STEPS = (
    *((1, 0, 0), (0, 1, 0)),
    *((-1, 1, 0), (-1, 0, 0)),
    *((1, -1, 0), (0, -1, 1), (0, -1, 0)),
    *((1, 0, -1), (0, 0, -1)),
)


def moves(net: Parameters) -> Moves:
    """The rates of `STEPS`: arrivals, ends of service at each node, and retrials."""
    n = jnp.indices(net.shape, sparse=True)
    room = [n[axis] < net.capacity[axis] for axis in range(3)]
    served = [net.service_rate[node] * jnp.minimum(n[node], net.servers[node]) for node in (0, 1)]
    forward, feedback = net.transfer
    lost_feedback = 0.0 if net.repeat else feedback * ~room[0]
    # An orbit that is never visited and never empties would leave the law undecided: drain it.
    visited = (net.to_orbit > 0) & (net.arrival_rate[1] + net.arrival_rate[0] * forward > 0)
    unused = (net.retrial_rate == 0) & (~visited | (n[2] > net.capacity[2]))
    retrials = n[2] * jnp.where(unused, net.service_rate[1], net.retrial_rate)
    rates = (
        net.arrival_rate[0] * room[0],
        net.arrival_rate[1] * room[1],
        served[0] * forward * room[1],
        served[0] * (net.leave[0] + forward * ~room[1]),
        served[1] * feedback * room[0],
        served[1] * net.to_orbit * room[2],
        served[1] * (net.leave[1] + net.to_orbit * ~room[2] + lost_feedback),
        retrials * room[0],
        retrials * ~room[0],
    )
    return confined(net.shape, dict(zip(STEPS, rates, strict=True)))


def measures(net: Parameters, joint: Float[Array, "first second orbit"]) -> Measures:
    """Formulas (17) to (19) of the paper."""
    laws = [onto(joint, axis) for axis in range(3)]
    n = [jnp.arange(length) for length in net.shape]
    means = [(n[axis] * laws[axis]).sum() for axis in range(3)]
    busy = [(jnp.minimum(n[node], net.servers[node]) * laws[node]).sum() for node in (0, 1)]
    return Measures(
        blocking=jnp.stack([laws[node][net.capacity[node]] for node in (0, 1)]),
        orbit_blocking=joint[net.capacity[0], :, 1:].sum(),
        mean_number=jnp.stack(means[:2]),
        mean_orbit=means[2],
        throughput=net.service_rate * jnp.stack(busy),
    )
