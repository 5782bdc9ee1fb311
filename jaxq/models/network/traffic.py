"""The flows that a routing matrix gives, and whether it lets every customer leave."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.arrays import is_traced
from jaxq.core.checks import rounding_slack


class Flows(NamedTuple):
    """The solution of the traffic equations."""

    routing: Float[Array, "nodes nodes"]
    """The routing, with rows that rounding left above 1 scaled back."""
    rate: Float[Array, " nodes"]
    visits: Float[Array, " nodes"]
    """Visits to each node by a customer who enters at a node picked at random."""


def solve_flows(
    arrival_rate: Float[Array, " nodes"], routing: Float[Array, "nodes nodes"]
) -> Flows:
    """Solve `rate = arrival_rate + rate @ routing`.

    The matrix is diagonally dominant by columns, so elimination exchanges no rows and subtracts
    only on the diagonal: small flows keep their digits and absent ones are exactly 0.
    """
    nodes = len(arrival_rate)
    routing = routing / lax.stop_gradient(jnp.maximum(routing.sum(axis=1, keepdims=True), 1))
    # The slight lean towards the diagonal settles ties between pivots, as in a row that sums to 1.
    lean = 1 - 1e-3 * jnp.arange(nodes, dtype=routing.dtype)[:, None] / nodes
    balance = lean * (jnp.eye(nodes, dtype=routing.dtype) - routing.T)
    entries = lean * jnp.stack([arrival_rate, jnp.full_like(arrival_rate, 1 / nodes)], axis=1)
    rate, visits = jnp.linalg.solve(balance, entries).T
    return Flows(routing, rate, visits)


def can_leave(routing: Any) -> Any:
    """For each node, whether some route leads from it out of the network."""
    exits, links = routing.sum(axis=1) < 1 - rounding_slack(), routing > 0
    if not is_traced(routing):
        found = frontier = exits
        while frontier.any():
            frontier = links[:, frontier].any(axis=1) & ~found
            found = found | frontier
        return np.asarray(found)

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        found = state[0] | (links & state[0]).any(axis=1)
        return found, (found != state[0]).any() & ~found.all()

    return lax.while_loop(lambda state: state[1], spread, (exits, ~exits.all()))[0]
