"""The traffic equations of an open network, and whether its routing lets every customer leave.

Source: Jackson (1957).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.arrays import is_traced
from jaxq.core.checks import rounding_slack
from jaxq.markov.gth import fundamental_matrix
from jaxq.numerics.small import matmul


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
    """Solve `rate = arrival_rate + rate @ routing`. A batch of arrival rates shares the work."""
    routing = routing / lax.stop_gradient(jnp.maximum(routing.sum(axis=1, keepdims=True), 1))
    visits = visit_counts(lax.stop_gradient(routing))

    def spread(entering: Array) -> Array:
        return lax.custom_linear_solve(
            lambda rate: rate - matmul(rate, routing),
            entering,
            lambda _, source: matmul(source, visits),
            lambda _, source: matmul(visits, source),
        )

    anywhere = jnp.full(len(routing), 1 / len(routing), routing.dtype)
    return Flows(routing, spread(arrival_rate), spread(anywhere))


def visit_counts(routing: Float[Array, "nodes nodes"]) -> Float[Array, "nodes nodes"]:
    """I + P + P^2 + ..., with no subtraction: small flows keep their digits, absent ones are 0."""
    return fundamental_matrix(routing, jnp.maximum(1 - routing.sum(axis=1), 0))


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
