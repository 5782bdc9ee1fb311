"""What the tandem's algorithms take and give."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float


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
