"""Three birth-death chains, each fed at the mean rate that the others produce.

The rate offered to node 1 decides node 2, which decides the orbit, and those two decide what comes
back. So the fixed point is one equation in one unknown, solved by Newton's method in a bracket.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxq.models.tandem.parameters import Measures, Parameters
from jaxq.models.tandem.station import Station, Summary, independent_measures, node, orbit
from jaxq.numerics.fixed_point import implicit, iterate

MAX_STEPS = 200


class Decomposed(NamedTuple):
    """The three stations, taken to be independent."""

    first: Station
    second: Station
    orbit: Station

    def joint(self) -> Float[Array, "first second orbit"]:
        return self.first.law()[:, None, None] * self.second.law()[:, None] * self.orbit.law()


def decompose(net: Parameters) -> tuple[Measures, Decomposed, Bool[Array, ""]]:
    """The metrics, the stations, and whether the fixed point was found."""
    root, converged = _find_offered(net)
    offered = implicit(lambda offered: _excess(net, offered), root)
    stations, summaries = _around(net, offered)
    return independent_measures(net, *summaries), stations, converged


def _around(net: Parameters, offered: Array) -> tuple[Decomposed, tuple[Summary, Summary, Summary]]:
    """Follow the flow once around the network, from the rate offered to node 1."""
    forward, feedback = net.transfer
    first_node = node(net, 0, offered, 1.0)
    first = first_node.summary()
    arrival = net.arrival_rate[1] + net.service_rate[0] * first.busy * forward
    leaving = net.leave[1] + net.to_orbit + feedback * first.room if net.repeat else 1.0
    second_node = node(net, 1, arrival, leaving)
    second = second_node.summary()
    waiting = orbit(net, second.busy)
    return Decomposed(first_node, second_node, waiting), (first, second, waiting.summary())


def _excess(net: Parameters, offered: Array) -> Array:
    """How much more is offered to node 1 than arrives from outside, node 2 and the orbit."""
    _, (_, second, retrying) = _around(net, offered)
    fed_back = net.service_rate[1] * second.busy * net.transfer[1]
    return offered - net.arrival_rate[0] - fed_back - net.retrial_rate * retrying.number


def _find_offered(net: Parameters) -> tuple[Array, Array]:
    net = jax.tree.map(lambda x: lax.stop_gradient(x) if isinstance(x, jax.Array) else x, net)
    outside, returning = net.arrival_rate[0], net.transfer[1] + net.to_orbit
    # Node 2 returns at most what it can serve; start from the flows with no loss, if they are less.
    most = outside + returning * net.service_rate[1] * net.servers[1]
    escape = net.leave[0] + net.transfer[0] * net.leave[1]
    lossless = (outside + returning * net.arrival_rate[1]) / jnp.where(escape > 0, escape, 1.0)

    def step(state: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array, Array], Array]:
        offered, low, high = state
        excess, slope = jax.jvp(lambda x: _excess(net, x), (offered,), (jnp.ones_like(offered),))
        low, high = jnp.where(excess < 0, offered, low), jnp.where(excess > 0, offered, high)
        newton = offered - excess / slope
        inside = (newton >= low) & (newton <= high)
        middle = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / 2)
        error = abs(excess) / jnp.where(offered > 0, offered, 1.0)
        following = jnp.where(inside, newton, jnp.where(error <= tolerance, offered, middle))
        return (following, low, high), error

    tolerance = 64 * float(jnp.finfo(outside.dtype).eps)
    start = jnp.minimum(lossless, most), outside, most
    found = iterate(step, start, tolerance=tolerance, max_steps=MAX_STEPS)
    return found.state[0], found.converged
