"""The paper's hierarchical merging: its (9) to (14) with node 1 fast, (15) to (16) with node 2.

The paper solves one plane of the orbit and takes the others to be the same. The fast node then has
two laws only, as the slow one has room or is full, and the metrics need no joint array.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxq.models.tandem.parameters import Measures, Parameters
from jaxq.models.tandem.station import Station, Summary, independent_measures, node, orbit


class Plane(NamedTuple):
    """The two nodes, merged with one of them fast."""

    with_room: Station
    without_room: Station
    slow: Station

    def law(self) -> Float[Array, "fast slow"]:
        room = jnp.arange(self.slow.length) < self.slow.capacity
        fast = jnp.where(room, self.with_room.law()[:, None], self.without_room.law()[:, None])
        return fast * self.slow.law()


class Merged(NamedTuple):
    """The planes by fast node, which of them holds, and the orbit."""

    planes: dict[int, Plane]
    first_is_fast: Array
    orbit: Station

    def joint(self) -> Float[Array, "first second orbit"]:
        laws = [plane.law().T if fast else plane.law() for fast, plane in self.planes.items()]
        return jnp.where(self.first_is_fast, laws[0], laws[-1])[..., None] * self.orbit.law()


def merge(net: Parameters, fast_node: int | None) -> tuple[Measures, Merged]:
    """Merge with the given fast node, or with the one whose rates add up to more."""
    speed = net.arrival_rate + net.service_rate * net.servers
    first_is_fast = speed[0] >= speed[1]
    options = {fast: _plane(net, fast) for fast in ((0, 1) if fast_node is None else (fast_node,))}
    summaries = [nodes for _, nodes in options.values()]
    first, second = jax.tree.map(
        lambda one, other: jnp.where(first_is_fast, one, other), summaries[0], summaries[-1]
    )
    waiting = orbit(net, second.busy)
    retrying = waiting.summary()
    measures = independent_measures(net, first, second, retrying)
    planes = {fast: plane for fast, (plane, _) in options.items()}
    return measures, Merged(planes, first_is_fast, waiting)


def _plane(net: Parameters, fast: int) -> tuple[Plane, tuple[Summary, Summary]]:
    slow = 1 - fast
    blocked_leave = (True, not net.repeat)
    with_room = node(net, fast, net.arrival_rate[fast], net.leave[fast])
    inner = blocked = with_room.summary()
    without_room = with_room
    if blocked_leave[fast]:
        leaving = net.leave[fast] + net.transfer[fast]
        without_room = node(net, fast, net.arrival_rate[fast], leaving)
        blocked = without_room.summary()
    arrival = net.arrival_rate[slow] + net.service_rate[fast] * net.transfer[fast] * inner.busy
    if fast == 1:
        # Formula (16) as printed: it counts a customer sent forward only if node 2 refuses it.
        transferred = inner.full, blocked.full
    else:
        transferred = (inner.room, blocked.room) if net.repeat else (jnp.ones(()),) * 2
    shares = (net.leave[slow] + net.transfer[slow] * share for share in transferred)
    outer = node(net, slow, arrival, *shares)
    merged = outer.summary()
    mixed = jax.tree.map(lambda a, b: a * merged.room + b * merged.full, inner, blocked)
    return Plane(with_room, without_room, outer), (merged, mixed) if fast else (mixed, merged)
