"""An estimate of how far the reduced load overstates each route's blocking.

Links that share traffic fill together, and one that is full shields the others. The reduced load
sees only the mean of that. Here each pair of links is a normal law cut at the capacities, and the
chance that one has room when the other is just full gives the rest.
"""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float

from jaxq.core.arrays import constant
from jaxq.models.loss_network.exact import Routes
from jaxq.numerics.small import matmul

_CUTS = np.linspace(-20, 12, 257)
_HAZARDS = np.exp(-(_CUTS**2) / 2) / [math.erfc(-z / 2**0.5) * (np.pi / 2) ** 0.5 for z in _CUTS]
"""Cutting a standard normal law at each of `_CUTS` lowers its mean by this much."""


def true_shares(
    routes: Routes,
    capacity: Array,
    carried: Float[Array, "routes services"],
    units: Array,
    classes: int,
) -> Float[Array, " links"]:
    """Each link's true blocking, as a share of that in the reduced load."""
    place: dict[tuple[int, int], int] = {(link, link): link for link in range(len(capacity))}
    entries = [
        (place.setdefault(pair, len(place)), row)
        for row, route in enumerate(routes)
        for pair in itertools.combinations_with_replacement(sorted(route), 2)
    ]
    (pair, route), (first, second) = (
        np.array(entries, np.int32).T,
        np.array(list(place), np.int32).T,
    )
    shared = jnp.zeros((len(place), len(units))).at[pair].add(carried[route])
    links, calls = len(capacity), np.arange(len(units)) < classes
    load = shared[:links]
    both_off = jnp.exp(shared - load[first] - load[second])
    covariance = matmul(jnp.where(calls, shared, -both_off * jnp.expm1(-shared)), units**2)
    mean = matmul(jnp.where(calls, load, -jnp.expm1(-load)), units)
    deviation = jnp.sqrt(covariance[:links] + 1e-9)
    room = jnp.clip((capacity - 0.5 - mean) / deviation, 0, _CUTS[-1])
    cut = jnp.interp(room, constant(_CUTS + _HAZARDS), constant(_CUTS))

    full, other = np.append(first[links:], second[links:]), np.append(second[links:], first[links:])
    correlation = jnp.tile(covariance[links:], 2) / (deviation[full] * deviation[other])
    correlation = jnp.minimum(correlation, 0.999)
    shift, hazard = correlation * room[full], jnp.maximum(room - cut, 0)
    has_room = log_ndtr((cut[other] - shift) / jnp.sqrt(1 - correlation**2))
    unseen = has_room - log_ndtr(cut)[other] + hazard[other] * shift
    return jnp.exp(jnp.minimum(jnp.zeros(links).at[full].add(unseen), 0))
