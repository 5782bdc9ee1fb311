"""The link: its fields, checks and solution."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxq.core.checks import within_limit
from jaxq.core.component import Component
from jaxq.core.fields import count, part, real
from jaxq.core.model import Model, Sizes
from jaxq.core.solution import Solution, metric
from jaxq.models.link.wide_range import solve_wide

MAX_CAPACITY = 10_000_000
MAX_WORK = 200_000_000
"""The largest product of capacity and services: the passes keep that many numbers."""

_COARSER = "Count capacity and demands in a larger unit."
_EXAMPLE = "jaxq.Traffic(demand=[1, 4], load=[10.0, 2.0])"


class Traffic(Component):
    """Services that each hold `demand` units of a link and are offered `load` Erlangs."""

    demand: tuple[int, ...] = count("services", low=1, broadcast=True, unit="units")
    load: Float[Array, " services"] = real("services", broadcast=True, unit="Erlangs")


class LinkSolution(Solution):
    """Blocking of each service, and the law of the number of busy units."""

    multicast_blocking: Float[Array, " multicast"] = metric("probability")
    unicast_blocking: Float[Array, " unicast"] = metric("probability")
    occupancy: Float[Array, " units"] = metric("probability", sized=True)
    utilization: Float[Array, ""] = metric("fraction")


class Link(Model):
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

    def _solve_exact(self, sizes: Sizes) -> LinkSolution:
        multicast, unicast = (
            (traffic.demand, traffic.load) if traffic else ((), jnp.zeros(0))
            for traffic in (self.multicast, self.unicast)
        )
        capacity = sizes["capacity"]
        multicast_blocking, occupancy = solve_wide(self.capacity, capacity, *multicast, *unicast)
        units = jnp.arange(self.capacity + 1)
        too_full = units + jnp.array(unicast[0], int)[:, None] > capacity
        return LinkSolution(
            multicast_blocking=multicast_blocking,
            unicast_blocking=jnp.where(too_full, occupancy, 0.0).sum(axis=1),
            occupancy=occupancy,
            utilization=(units * occupancy).sum() / jnp.maximum(capacity, 1),
        )
