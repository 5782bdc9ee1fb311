"""Means over a law: Gauss-Legendre rules for a density, and weights on Chebyshev's points."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxq.core.arrays import constant
from jaxq.numerics.dense import matmul

Atoms = tuple[Float[Array, " atoms"], Float[Array, " atoms"]]
"""Points and their weights."""

ORDER = 16

# Panel edges in log time, in standard deviations of the lognormal law with the same two moments.
# A power law at zero needs the long left side, and a heavy tail the long right one.
_LANDMARKS = np.r_[
    -np.array([100, 70, 50, 36, 26, 19, 14, 10.5, 8, 6, 4.5, 3.3, 2.3, 1.5, 0.75]),
    np.arange(11) * 0.6,
    [6.8, 7.8, 9, 10.5, 12.5, 15, 18, 22, 27, 33, 40],
]
_POWER_TAIL = np.array([1.0, 2.5, 5, 10, 20, 45])
"""Further edges in log time, past the last landmark, for a tail that falls only as a power."""


def panel_rule(edges: Float[Array, " edges"], order: int = ORDER) -> Atoms:
    """Nodes and weights for an integral from the first of the sorted edges to the last."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = jnp.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes[None])).ravel(), (half * weights[None]).ravel()


def discretize(
    log_pdf: Callable[[Array], Array],
    scv: Float[Array, ""],
    cuts: Float[Array, " cuts"],
    support: tuple[Array | float, Array | float] = (0.0, np.inf),
    *,
    power_tail: bool = False,
) -> Atoms:
    """Atoms for a density of mean 1, exact for functions that are smooth between the `cuts`.

    With `power_tail`, the rule reaches further out, and one last atom holds the mass and the mean
    of the rest. The weights are NaN unless the rule finds a mass of 1 and a mean of 1.
    """
    info = jnp.finfo(scv.dtype)
    spread = lax.stop_gradient(jnp.where(scv == jnp.inf, 2.0, jnp.sqrt(jnp.log1p(scv))))
    reach = 0.4 * np.log(info.max)
    marks = jnp.clip(spread * constant(_LANDMARKS) - spread**2 / 2, -reach, reach)
    if power_tail:
        marks = jnp.minimum(marks, -1.25 * np.log(info.eps))
        heavy = (support[1] == jnp.inf) & (log_pdf(jnp.exp(marks[-1])) > 6 * np.log(info.eps))
        further = marks[-1] + heavy * constant(_POWER_TAIL)
        marks = jnp.append(marks, jnp.minimum(further, -1.25 * np.log(info.eps)))
    low, high = (jnp.log(jnp.clip(end, jnp.exp(marks[0]), jnp.exp(marks[-1]))) for end in support)
    edges = jnp.sort(jnp.concatenate([marks, jnp.log(lax.stop_gradient(cuts))]))
    # Empty panels outside the support must not move with its ends, or evaluate the density there.
    edges = jnp.where(edges <= low, low, jnp.where(edges >= high, high, edges))
    logs, weights = panel_rule(edges)
    times = jnp.exp(jnp.where(weights > 0, logs, 0.0))
    probs = jnp.where(weights > 0, weights * jnp.exp(logs + log_pdf(times)), 0.0)
    first = jnp.exp(marks[0])
    from_zero = _mass_below(log_pdf, jnp.where(support[0] > 0, 1, first))
    below = jnp.where(support[0] > 0, 0.0, from_zero)
    times, probs = jnp.append(times, first / 2), jnp.append(probs, below)
    if power_tail:
        place, rest = _rest_above(log_pdf, jnp.where(heavy, jnp.exp(marks[-1]), 1.0), heavy)
        times, probs = jnp.append(times, place), jnp.append(probs, rest)
    mass, mean = probs.sum(), (probs * times).sum()
    sound = jnp.maximum(abs(mass - 1), abs(mean - 1)) < max(1e-8, 2000 * float(info.eps))
    # Solvers combine these atoms with exact moments, and would amplify a mismatch.
    return times * (mass / mean), probs * jnp.where(sound, 1 / mass, jnp.nan)


def _rest_above(
    log_pdf: Callable[[Array], Array], time: Array, heavy: Array
) -> tuple[Array, Array]:
    """The mean and the mass, past `time`, of the power law that matches the density there."""
    here, nearer = log_pdf(time * jnp.array([1.0, 0.5]))
    present = heavy & (here > -jnp.inf) & (nearer - here > 2 * np.log(2)) & (nearer < jnp.inf)
    here, nearer = jnp.where(present, here, 0.0), jnp.where(present, nearer, 3.0)
    index = (nearer - here) / np.log(2) - 1
    return time * index / (index - 1), jnp.where(present, jnp.exp(here + jnp.log(time)) / index, 0)


def _mass_below(log_pdf: Callable[[Array], Array], time: Array) -> Array:
    """The integral up to `time` of the power law that matches the density there."""
    here, nearer = log_pdf(time * jnp.array([1.0, 0.5]))
    present = nearer > -jnp.inf
    here, nearer = jnp.where(present, here, 0.0), jnp.where(present, nearer, 0.0)
    power = 1 + (here - nearer) / np.log(2)
    return jnp.where(present, jnp.exp(here + jnp.log(time)) / jnp.where(power > 0, power, 1), 0.0)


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
