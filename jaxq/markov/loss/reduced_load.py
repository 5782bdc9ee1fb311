"""The reduced-load (Erlang fixed point) approximation, over the exact solution of one link.

Links are taken to block independently. Each is offered its routes' loads, thinned by the other
links of those routes. Plain iteration oscillates in overload, so steps are damped by the length of
the longest route, and mixed by Anderson acceleration.

Source: Kelly (1986); Chung and Ross (1993); Karvo, Virtamo, Aalto and Martikainen (2001).
"""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float, Int

from jaxq.core.arrays import constant
from jaxq.markov.loss.link import Offer, offer, solve_link
from jaxq.markov.loss.network import Blocking, Routes
from jaxq.numerics.anderson import accelerate, solve_contraction
from jaxq.numerics.dense import matmul
from jaxq.numerics.fixed_point import implicit
from jaxq.numerics.tolerances import epsilon, iteration_tolerance, tiny

MAX_STEPS = 2_000
NUMBERS_AT_ONCE = 2_000_000
"""Links are solved side by side, up to this many units times multicast services."""

ByLink = Float[Array, "links services"]


def solve(
    size: int, capacity: Int[Array, " links"], routes: Routes, unicast: Offer, multicast: Offer
) -> tuple[Blocking, Array]:
    """The blocking, and for each route and service an estimate of its relative error."""
    classes, links, longest = len(unicast.demand), len(capacity), max(map(len, routes))
    # Short routes are filled up with a link that never blocks.
    hops = np.array([route + (links,) * (longest - len(route)) for route in routes], np.int32)
    load = jnp.concatenate([unicast.load, multicast.load], axis=1)

    def along_routes(by_link: ByLink) -> Float[Array, "routes hops services"]:
        return jnp.pad(by_link, ((0, 1), (0, 0)))[hops]

    def end_to_end(losses: ByLink) -> Float[Array, "routes services"]:
        by_hop = along_routes(losses).swapaxes(0, 1)
        # XLA reduces a short axis slowly on a CPU.
        return functools.reduce(jnp.add, by_hop) if longest <= 8 else by_hop.sum(axis=0)

    def by_link(by_hop: Float[Array, "routes hops services"]) -> ByLink:
        return jnp.zeros((links + 1, load.shape[1])).at[hops].add(by_hop)[:-1]

    def one_link(link: tuple[Array, Array]) -> Any:
        units, offered = link
        parts = (multicast.demand, offered[classes:]), (unicast.demand, offered[:classes])
        offers = (offer(*part, 1, size, units) for part in parts)
        answer, too_full = solve_link(size, units, *offers)
        return jnp.append(too_full, answer.multicast_blocking), answer.mean_busy, answer.accurate

    def all_links(load: Array, losses: ByLink) -> tuple[ByLink, Array, Array]:
        """`losses` are minus the logarithms of the chances of passing, which add along a route."""
        thinned = (load * jnp.exp(-end_to_end(losses)))[:, None] * along_routes(jnp.exp(losses))
        offered = by_link(thinned)
        at_once = max(NUMBERS_AT_ONCE // ((size + 1) * (len(multicast.demand) + 1)), 1)
        batch = -(-links // -(-links // at_once))
        in_turns = functools.partial(lax.map, one_link, batch_size=batch)
        each = jax.vmap(one_link) if batch == links else in_turns
        blocking, busy, accurate = each((capacity, offered))
        return -jnp.log1p(-jnp.minimum(blocking, 1 - epsilon())), busy, accurate

    def damped(load: Array, losses: ByLink) -> ByLink:
        return losses + (all_links(load, losses)[0] - losses) * min(1, 2 / (longest + 0.5))

    def update(losses: ByLink) -> tuple[ByLink, ByLink, float]:
        # Rounding in a chance of blocking near 1 is magnified in its loss.
        return damped(lax.stop_gradient(load), losses), jnp.exp(-losses), 0.0

    found = accelerate(
        update,
        jnp.zeros((links, load.shape[1])),
        tolerance=iteration_tolerance(),
        max_steps=MAX_STEPS,
        guard=lambda mixed, plain: jnp.clip(mixed, jnp.maximum(plain - 1, 0), plain + 1),
    )
    losses = implicit(lambda x: x - damped(load, x), found.point, solve_contraction)
    losses, busy, accurate = all_links(load, losses)
    blocking = -jnp.expm1(-end_to_end(losses))
    trusted = found.converged & accurate.all()
    answer = Blocking(blocking[:, :classes], blocking[:, classes:], busy, trusted)
    carried, losses = lax.stop_gradient((load * (1 - blocking), losses))
    units = jnp.append(unicast.units, multicast.units)
    shares = true_shares(routes, capacity, carried, units, classes)
    if len(set(unicast.demand + multicast.demand)) > 1:
        calls = lax.stop_gradient(load)[:, None] * along_routes(jnp.ones_like(losses))
        passing = jnp.exp(along_routes(losses) - end_to_end(losses)[:, None])
        shares *= jnp.exp(-_lumpiness(by_link(calls), by_link(calls * passing), units, classes))
    stated, true = end_to_end(losses), end_to_end(losses * shares[:, None])
    return answer, jnp.expm1(-stated) / jnp.expm1(-jnp.maximum(true, tiny())) - 1


def _lumpiness(whole: ByLink, thinned: ByLink, units: Array, classes: int) -> Array:
    """For each link, the share of its traffic that others refuse, times how coarse its calls are.

    What other links let through is not Poisson. Among a few wide calls, that can decide whether
    the last units are ever taken. The weights were fitted to exact answers.
    """
    calls, powers = np.arange(len(units)) < classes, jnp.stack([units**0, units**2], axis=1)
    whole, thinned = (matmul(jnp.where(calls, x, -jnp.expm1(-x)), powers) for x in (whole, thinned))
    refused = ((whole - thinned) / (whole + 1e-9)).max(axis=1)
    coarseness = jnp.ptp(units) / jnp.sqrt(thinned[:, 1] + 1e-9)
    return refused * jnp.minimum(12 * coarseness**3, 4)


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
    """Estimate each link's true blocking, as a share of that in the reduced load.

    Links that share traffic fill together, and one that is full shields the others. The reduced
    load sees only the mean of that. Here each pair of links is a normal law cut at the capacities,
    and the chance that one has room when the other is just full gives the rest. A link that
    a few calls fill is far from normal: all of them may cross the other link, and fill it too.
    """
    place: dict[tuple[int, int], int] = {(link, link): link for link in range(len(capacity))}
    entries = [
        (place.setdefault(pair, len(place)), row)
        for row, route in enumerate(routes)
        for pair in itertools.combinations_with_replacement(sorted(route), 2)
    ]
    pair, route = np.array(entries, np.int32).T
    first, second = np.array(list(place), np.int32).T
    shared = jnp.zeros((len(place), len(units))).at[pair].add(carried[route])
    links, calls = len(capacity), np.arange(len(units)) < classes
    load = shared[:links]
    both_off = jnp.exp(shared - load[first] - load[second])
    together = jnp.where(calls, shared, -both_off * jnp.expm1(-shared))
    covariance = matmul(together, units**2)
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
    # The widest calls are the likeliest to fill a link, so they weigh most.
    cubes = matmul(together, units**3) + 1e-9
    crossing, width = jnp.tile(cubes[links:], 2) / cubes[full], (cubes / (covariance + 1e-9))[full]
    all_cross = jnp.minimum(crossing, 0.999) ** jnp.maximum(
        (capacity[full] - units.max()) / width, 1
    )
    as_tight = capacity[other] < capacity[full] + units.max()
    unseen += jnp.where(as_tight, jnp.log1p(-all_cross), 0.0)
    return jnp.exp(jnp.minimum(jnp.zeros(links).at[full].add(unseen), 0))
