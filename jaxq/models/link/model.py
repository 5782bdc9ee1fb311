"""The link: its fields, checks and solution."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.checks import within_limit
from jaxq.core.component import Component
from jaxq.core.fields import Counts, Reals, count, part, real
from jaxq.core.model import Model, Sizes
from jaxq.core.solution import Solution, metric
from jaxq.core.status import Status
from jaxq.models.link.convolution import form_teams
from jaxq.models.link.offer import Answer, Offer
from jaxq.models.link.tilted import solve_tilted
from jaxq.models.link.wide_range import solve_wide
from jaxq.numerics.xla import any_in_batch

MAX_CAPACITY = 10_000_000
MAX_WORK = 200_000_000
"""The largest product of capacity and services: the passes keep that many numbers."""

_COARSER = "Count capacity and demands in a larger unit."
_EXAMPLE = "jaxq.Traffic(demand=[1, 4], load=[10.0, 2.0])"


class Traffic(Component):
    """Services that each hold `demand` units of a link and are offered `load` Erlangs."""

    demand: Counts = count("services", low=1, broadcast=True, unit="units")
    load: Reals = real("services", broadcast=True, unit="Erlangs")


class LinkSolution(Solution):
    """Blocking of each service, and the law of the number of busy units."""

    multicast_blocking: Float[Array, " multicast"] = metric("probability")
    unicast_blocking: Float[Array, " unicast"] = metric("probability")
    occupancy: Float[Array, " units"] = metric("probability", sized=True)
    utilization: Float[Array, ""] = metric("fraction")

    def _advice(self, status: Status) -> str:
        return (
            "the multicast loads are so large that rounding would decide which services are on. "
            "Use 64-bit floats, or take the services that are always on off the link."
        )


class Link(Model[LinkSolution]):
    """A link of `capacity` units with no queue: a request that does not fit is lost.

    Each unicast call holds its own `demand`. A multicast service holds its `demand` once, however
    many watch (Plaksina and Samouylov). Holding times may have any law.

    >>> import jaxq
    >>> channels = jaxq.Traffic(demand=[1, 2, 3], load=1 / 3)
    >>> print(f"{jaxq.Link(3, multicast=channels).solve().multicast_blocking[0]:.4f}")
    0.1688
    """

    capacity: int = count(unit="units")
    multicast: Traffic | None = part(Traffic, _EXAMPLE, default=None)
    unicast: Traffic | None = part(Traffic, _EXAMPLE, default=None)

    paddable: ClassVar[tuple[str, ...]] = ("capacity",)

    def _check_structure(self) -> None:
        services = sum(len(traffic.demand) for traffic in (self.multicast, self.unicast) if traffic)
        if not services:
            raise ValueError(f"give multicast or unicast traffic, or both, such as {_EXAMPLE}")
        within_limit("capacity", self.capacity, MAX_CAPACITY, _COARSER)
        within_limit("capacity times services", self.capacity * services, MAX_WORK, _COARSER)

    def _footprint(self, method: str) -> int:
        size = self.capacity // self._grain + 1
        teams = len(form_teams(self.multicast.demand).demand) if self.multicast else 0
        return 8 * size * (1 + teams) + super()._footprint(method)

    @property
    def _grain(self) -> int:
        """Only multiples of this many units are ever busy, so the algorithms count in those."""
        return math.gcd(*(d for t in (self.multicast, self.unicast) if t for d in t.demand))

    def _solve_exact(self, sizes: Sizes) -> LinkSolution:
        grain = self._grain
        size, capacity = self.capacity // grain, jnp.asarray(sizes["capacity"] // grain, jnp.int32)
        multicast, unicast = (
            _offer(traffic, grain, size, capacity) for traffic in (self.multicast, self.unicast)
        )
        (blocking, occupancy, mean, accurate), too_full = _solve(size, capacity, multicast, unicast)
        spaced = lax.pad(occupancy, 0.0, [(0, self.capacity % grain, grain - 1)])
        return LinkSolution(
            multicast_blocking=_at_most_one(blocking),
            unicast_blocking=_at_most_one(too_full),
            occupancy=spaced,
            utilization=_at_most_one(grain * mean / jnp.maximum(sizes["capacity"], 1)),
            status=jnp.where(accurate, Status.OK, Status.NOT_CONVERGED),
        )


def _offer(traffic: Traffic | None, grain: int, size: int, capacity: Array) -> Offer:
    """Demands in grains. One that can never fit is cut to just too large, and offers no load."""
    if traffic is None:
        return Offer((), jnp.zeros(0))
    demand = tuple(min(units // grain, size + 1) for units in traffic.demand)
    return Offer(demand, jnp.where(np.array(demand, np.int32) <= capacity, traffic.load, 0.0))


def _solve(size: int, capacity: Array, multicast: Offer, unicast: Offer) -> tuple[Answer, Array]:
    """The quick answer, or the wide one where that fails; and the unicast blocking."""

    def finished(answer: Answer) -> tuple[Answer, Array]:
        # Inside the branches, so that a sweep which wants no occupancy never forms it.
        return answer, _too_full(answer.occupancy, capacity, unicast.demand)

    @jax.checkpoint  # Or reverse mode would set memory aside for it even when it is not taken.
    def rescue(quick: tuple[Answer, Array], *loads: Array) -> tuple[Answer, Array]:
        offers = multicast._replace(load=loads[0]), unicast._replace(load=loads[1])
        wide = finished(solve_wide(size, capacity, *offers))
        return jax.tree.map(lambda *both: jnp.where(quick[0].accurate, *both), quick, wide)

    quick = finished(solve_tilted(size, capacity, multicast, unicast))
    loads = multicast.load, unicast.load
    valid = jnp.all((jnp.concatenate(loads) >= 0) & jnp.isfinite(jnp.concatenate(loads)))
    needed = any_in_batch(~quick[0].accurate & valid)
    return lax.cond(needed, rescue, lambda quick, *_: quick, quick, *loads)


def _too_full(occupancy: Array, capacity: Array, demand: tuple[int, ...]) -> Array:
    """For each demand, the probability that fewer units than that are free."""
    if not demand:
        return jnp.zeros(0)
    reach = max(demand)
    last = lax.dynamic_slice_in_dim(jnp.pad(occupancy, (reach - 1, 0)), capacity, reach)
    return jnp.cumsum(last[::-1])[np.array(demand) - 1]


def _at_most_one(probability: Array) -> Array:
    """Trim what rounding adds to a certainty, and leave the derivative alone."""
    return probability - lax.stop_gradient(jnp.maximum(probability - 1, 0.0))
