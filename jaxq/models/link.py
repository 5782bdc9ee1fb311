"""The link: its fields, checks and solution."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.checks import within_limit
from jaxq.core.component import Component
from jaxq.core.fields import Counts, Reals, count, part, real
from jaxq.core.model import Model, Sizes
from jaxq.core.solution import Solution, metric
from jaxq.core.status import Status
from jaxq.markov.loss.convolution import form_groups
from jaxq.markov.loss.link import Offer, offer, solve_link

MAX_CAPACITY = 10_000_000
MAX_WORK = 200_000_000
"""The largest product of capacity and services: the passes keep that many numbers."""

_COARSER = "Count capacity and demands in a larger unit."
_EXAMPLE = "jaxq.Traffic(demand=[1, 4], load=[10.0, 2.0])"


class Traffic(Component):
    """Services that each hold `demand` units of a link and are offered `load` Erlangs.

    Args:
        demand: The whole units of capacity that each service holds.
        load: Each one's rate of requests times its mean holding time, in Erlangs.

    Raises:
        ValueError: A demand is no positive whole number, or a load is negative.

    Examples:
        >>> import jaxq
        >>> print(jaxq.Traffic(demand=[1, 4], load=2.5).load)
        [2.5 2.5]
    """

    demand: Counts = count("services", low=1, broadcast=True, unit="units")
    load: Reals = real("services", broadcast=True, unit="Erlangs")


class LinkSolution(Solution):
    """Blocking of each service, and the law of the number of busy units.

    Attributes:
        multicast_blocking: The share of time that each service is off and does not fit.
        unicast_blocking: The share of each class's requests that do not fit.
        occupancy: The probability of each number of busy units.
        utilization: The mean share of the capacity that is busy.

    Examples:
        >>> import jaxq
        >>> print(jaxq.Link(2, unicast=jaxq.Traffic(demand=[1], load=2)).solve().occupancy)
        [0.2 0.4 0.4]
    """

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

    Args:
        capacity: The link's size, in whole units.
        multicast: The services that viewers share.
        unicast: The classes of calls.

    Raises:
        ValueError: There is no traffic, or the link is past a limit.

    Examples:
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
        groups = len(form_groups(self.multicast.demand).demand) if self.multicast else 0
        return 8 * size * (1 + groups) + super()._footprint(method)

    @property
    def _grain(self) -> int:
        """Only multiples of this many units are ever busy, so the algorithms count in those."""
        return math.gcd(*(d for t in (self.multicast, self.unicast) if t for d in t.demand))

    def _solve_exact(self, sizes: Sizes) -> LinkSolution:
        grain = self._grain
        size, capacity = self.capacity // grain, jnp.asarray(sizes["capacity"] // grain, jnp.int32)
        multicast, unicast = (
            offer(t.demand, t.load, grain, size, capacity) if t else Offer((), jnp.zeros(0))
            for t in (self.multicast, self.unicast)
        )
        (blocking, occupancy, mean, accurate), too_full = solve_link(
            size, capacity, multicast, unicast
        )
        spaced = lax.pad(occupancy, 0.0, [(0, self.capacity % grain, grain - 1)])
        return LinkSolution(
            multicast_blocking=_at_most_one(blocking),
            unicast_blocking=_at_most_one(too_full),
            occupancy=spaced,
            utilization=_at_most_one(grain * mean / jnp.maximum(sizes["capacity"], 1)),
            status=jnp.where(accurate, Status.OK, Status.NOT_CONVERGED),
        )


def _at_most_one(probability: Array) -> Array:
    """Trim what rounding adds to a certainty, and leave the derivative alone."""
    return probability - lax.stop_gradient(jnp.maximum(probability - 1, 0.0))
