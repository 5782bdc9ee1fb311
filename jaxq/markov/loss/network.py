"""Exact blocking in a loss network, by convolution of the links' joint occupancy.

The law has a product form, cut at every link's capacity. A unicast class on a route contributes
Poisson weights along that route's direction. A multicast service contributes one weight for each
set of links that its watching routes can cover. Every weight has a scale of its own, so any load is
in range, and only positive numbers are added.

Source: Kelly (1991); Nyberg, Virtamo and Aalto (2003), for multicast.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxq.markov.loss.link import Offer
from jaxq.numerics.dense import matmul
from jaxq.numerics.tolerances import is_ill_conditioned
from jaxq.numerics.wide import Wide

MAX_COVERS = 256
Routes = tuple[tuple[int, ...], ...]


class Blocking(NamedTuple):
    """Blocking by route and service, the mean busy units by link, and whether it is accurate."""

    unicast: Float[Array, "routes classes"]
    multicast: Float[Array, "routes services"]
    mean_busy: Float[Array, " links"]
    accurate: Bool[Array, ""]


def incidence(routes: Routes, links: int) -> np.ndarray:
    """1 where a route (row) uses a link."""
    uses = np.zeros((len(routes), links), np.int32)
    for row, route in zip(uses, routes, strict=True):
        row[list(route)] = 1
    return uses


@functools.lru_cache(maxsize=32)
def covers(routes: Routes) -> Routes:
    """The unions of the links of some routes, from the empty one. It stops if too many."""
    found: dict[tuple[int, ...], None] = {(): None}
    for route in routes:
        found |= dict.fromkeys(tuple(sorted({*cover, *route})) for cover in found)
        if len(found) > MAX_COVERS:
            break
    return tuple(found)


def work(sizes: tuple[int, ...], routes: Routes, unicast: tuple[int, ...], services: int) -> int:
    """About the number of weights that are computed."""
    passes = len(routes) * len(unicast) * (1 + _most_calls(sizes, routes, unicast))
    if services:
        count = len(covers(routes))
        passes += 3 * services * math.isqrt(services) * (count if count <= MAX_COVERS else 2**60)
    return math.prod(size + 1 for size in sizes) * passes


def _most_calls(sizes: tuple[int, ...], routes: Routes, demand: tuple[int, ...]) -> int:
    return max(min(sizes[link] for link in route) for route in routes) // min(demand, default=1)


def solve(
    sizes: tuple[int, ...],
    capacity: Int[Array, " links"],
    routes: Routes,
    unicast: Offer,
    multicast: Offer,
) -> Blocking:
    """Solve at a `capacity` of at most `sizes`. Each load has a row for each route."""
    box, uses = _Box(sizes), incidence(routes, len(sizes))
    weights = Wide.of(jnp.ones(box.size)).where(jnp.arange(box.size) == 0)
    if unicast.demand:
        steps = (uses[:, None] * np.array(unicast.demand)[:, None]).reshape(-1, len(sizes))
        add = functools.partial(box.with_calls, _most_calls(sizes, routes, unicast.demand))
        add_class = jax.checkpoint(lambda w, item: (add(w, *item), None))
        weights = lax.scan(add_class, weights, (steps, unicast.load.ravel()))[0]
    free, without = capacity[:, None] - box.busy, weights
    channels = _Channels(box, routes, multicast)
    if multicast.demand:
        weights = channels.added(weights, jnp.arange(len(multicast.demand)), -1)
    weights = weights.where((free >= 0).all(axis=0))
    total = weights.sum()
    law = weights.over(total)
    too_full = [matmul(_any_link(uses, free < units), law) for units in unicast.demand]
    none = jnp.zeros((len(routes), 0))
    blocked = channels.blocking(without, total, free, uses) if multicast.demand else none
    refused = jnp.stack(too_full, axis=1) if too_full else none
    mean_busy = matmul(box.busy.astype(law.dtype), law)
    return Blocking(refused, blocked, mean_busy, ~is_ill_conditioned(16 * abs(total.scale)))


def _any_link(sets: Any, holds: Bool[Array, "links states"]) -> Float[Array, "sets states"]:
    """1 in the states where a condition holds at some link of a set."""
    return 1.0 * (matmul(jnp.asarray(sets, float), holds.astype(float)) > 0)


class _Box:
    """The joint occupancies of the links, laid out flat."""

    def __init__(self, sizes: tuple[int, ...]) -> None:
        shape = tuple(size + 1 for size in sizes)
        self.size, self.busy = math.prod(shape), jnp.indices(shape).reshape(len(shape), -1)
        self.strides = np.array([math.prod(shape[link + 1 :]) for link in range(len(shape))])

    def moved(self, weights: Wide, step: Int[Array, " links"]) -> Wide:
        """The weights with `step` more units busy on each link."""
        offset = (step * self.strides).sum() % self.size
        fits = (self.busy >= step[:, None]).all(axis=0)
        return weights.map(lambda x: jnp.roll(x, offset)).where(fits)

    def with_calls(self, most: int, weights: Wide, step: Array, load: Array) -> Wide:
        """Add a Poisson number of calls, by Horner's rule."""

        def nest(total: Wide, calls: Array) -> tuple[Wide, None]:
            return weights.plus(self.moved(total, step).times(Wide.of(load / calls))), None

        return lax.scan(nest, weights, jnp.arange(most, 0.0, -1))[0]


class _Channels:
    """The multicast services, each as weights on the sets of links that it can cover."""

    def __init__(self, box: _Box, routes: Routes, multicast: Offer) -> None:
        self.box, self.demand = box, jnp.array(multicast.demand, int)
        if not multicast.demand:
            return
        sets = covers(routes)
        self.covers = incidence(sets, len(box.strides))
        place = {cover: index for index, cover in enumerate(sets)}
        grown = [[place[tuple(sorted({*cover, *route}))] for cover in sets] for route in routes]

        def watch(weights: Wide, route: tuple[Array, Array]) -> tuple[Wide, None]:
            into, load = route[0][:, None] == jnp.arange(len(sets)), route[1]
            odds = Wide.exp(load).times(Wide.of(-jnp.expm1(-load)))
            watched = weights.map(lambda x: x[:, None]).where(into[..., None]).sum().times(odds)
            return weights.plus(watched), None

        is_empty = jnp.arange(len(sets))[:, None] == 0
        unwatched = Wide.of(jnp.ones((len(sets), len(self.demand)))).where(is_empty)
        self.weights = lax.scan(watch, unwatched, (jnp.asarray(grown), multicast.load))[0]

    def added(self, weights: Wide, services: Array, skipped: Any) -> Wide:
        """Convolve with these services, but for the one `skipped` and any past the last."""

        @jax.checkpoint
        def add(weights: Wide, service: Array) -> Wide:
            moved = jax.vmap(self.box.moved, (None, 0))(weights, self.demand[service] * self.covers)
            return moved.times(self.weights.map(lambda x: x[:, service, None])).sum()

        def step(weights: Wide, service: Array) -> tuple[Wide, None]:
            wanted = (service != skipped) & (service < len(self.demand))
            return lax.cond(wanted, add, lambda same, _: same, weights, service), None

        return lax.scan(step, weights, services)[0]

    def blocking(self, unicast: Wide, total: Wide, free: Array, uses: np.ndarray) -> Array:
        """The chance that a service is off at a link of a route on which it does not fit.

        That needs the weights of all the other services. Those of all other groups serve a whole
        group, so the work grows as the services to the power 1.5.
        """
        count = len(self.demand)
        width = math.isqrt(count)

        def of_group(members: Array) -> Array:
            everyone = jnp.arange(count)
            the_rest = jnp.where(everyone // width == members[0] // width, count, everyone)
            outside = self.added(unicast, the_rest, -1)
            return lax.map(jax.checkpoint(functools.partial(of_service, outside, members)), members)

        def of_service(outside: Wide, members: Array, service: Array) -> Array:
            others = self.added(outside, members, service).where((free >= 0).all(axis=0))
            service = jnp.minimum(service, count - 1)
            tight = free < self.demand[service]
            has_room = _any_link(self.covers, tight) == 0
            own = self.weights.map(lambda x: x[:, service, None]).where(has_room)
            return matmul(_any_link(uses, tight), others.times(own.sum()).over(total))

        groups = jnp.arange(-(-count // width) * width).reshape(-1, width)
        return lax.map(jax.checkpoint(of_group), groups).reshape(-1, len(uses))[:count].T
