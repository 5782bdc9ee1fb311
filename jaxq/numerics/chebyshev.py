"""The mean of a function over a discrete law, from its values at Chebyshev's points."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxq.core.arrays import constant
from jaxq.numerics.small import matmul

NODES = 24

_ANGLES = np.pi * (np.arange(NODES) + 0.5) / NODES
_TO_NODES = np.cos(np.arange(NODES)[:, None] * _ANGLES) * np.r_[1, [2] * (NODES - 1)][:, None]

PLACES = np.cos(_ANGLES)
"""The nodes, between -1 and 1."""


def node_weights(
    places: Float[Array, " atoms"],
    probs: Float[Array, " atoms"],
    panel: Int[Array, " atoms"],
    panels: int,
) -> Float[Array, "panels 2 nodes"]:
    """Weights on the nodes of each panel, for atoms at `places` from -1 to 1 in their `panel`.

    A second set of weights gives the last terms of the interpolation, which estimate its error.
    """

    def degree(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * places * pair[1] - pair[0]), jnp.zeros(panels).at[panel].add(pair[0])

    moments = lax.scan(degree, (probs, probs * places), length=NODES)[1].T / NODES
    to_nodes = constant(_TO_NODES)
    return jnp.stack([matmul(moments, to_nodes), matmul(moments[:, -2:], to_nodes[-2:])], axis=1)
