"""Multicast blocking by a forward and a backward convolution, with no subtraction.

A service is blocked when it is off and the others leave less than its demand free. The law of "the
others" is that of the services before it, convolved with that of the services after it.

Services of equal demand go in teams. Inside a team, the two passes run on the number that are on;
across teams, on busy units, taking a whole team in one fused step.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.models.link.passes import across_teams

TEAM_SIZES = (1, 2, 4, 8)


class Teams(NamedTuple):
    """Each team's `demand`, its `members` (an index past the last where it is short), and `seat`:
    where each service is in the flattened `members`."""

    demand: np.ndarray
    members: np.ndarray
    seat: np.ndarray


@functools.lru_cache(maxsize=32)
def form_teams(demand: tuple[int, ...]) -> Teams:
    """The teams of the size that makes least work, empty seats included."""
    distinct, which, counts = np.unique(demand, return_inverse=True, return_counts=True)
    size = min(TEAM_SIZES, key=lambda size: (-(-counts // size)).sum() * (size + 4))
    teams = -(-counts // size)
    order = np.argsort(which, kind="stable")
    empty_before = (np.cumsum(teams * size - counts) - (teams * size - counts))[which[order]]
    team, place = np.divmod(np.arange(len(demand)) + empty_before, size)
    members, seat = np.full((size, teams.sum()), len(demand)), np.empty(len(demand), int)
    members[place, team], seat[order] = order, place * teams.sum() + team
    # 32 bits suit either precision: JAX remembers how it first converted a cached array.
    return Teams(*(x.astype(np.int32) for x in (np.repeat(distinct, teams), members, seat)))


def convolve(
    start: Float[Array, " units"],
    capacity: Array,
    demand: tuple[int, ...],
    on: Float[Array, " services"],
    off: Float[Array, " services"],
    tilt: Float[Array, ""],
) -> tuple[Float[Array, " units"], Float[Array, " services"]]:
    """The weights of the busy units, from those in `start`, and of each service being blocked.

    `on`, `off` and `start` are tilted by exp(tilt * units). The results are not: they share the
    constant factor exp(tilt * capacity).
    """
    teams = form_teams(demand)
    on, off = jnp.append(on, 0.0)[teams.members], jnp.append(off, 1.0)[teams.members]

    def join(counts: Array, member: tuple[Array, Array]) -> tuple[Array, Array]:
        return member[1] * counts + member[0] * jnp.pad(counts[:-1], ((1, 0), (0, 0))), counts

    def leave(later: Array, member: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        earlier = member[1] * later + member[0] * jnp.pad(later[1:], ((0, 1), (0, 0)))
        return earlier, member[1] * (member[2][:-1] * later).sum(axis=0)

    nobody = jnp.zeros((len(on) + 1, len(teams.demand))).at[0].set(1.0)
    counts, partial = lax.scan(join, nobody, (on, off))
    free = capacity - jnp.arange(len(start))
    full = (free == 0).astype(start.dtype)
    weights, by_count = across_teams(teams.demand, start, full, counts, tilt)
    _, blocked = lax.scan(leave, by_count, (on, off, partial), reverse=True)
    untilted = jnp.where(free >= 0, weights * jnp.exp(tilt * jnp.maximum(free, 0)), 0.0)
    return untilted, blocked.ravel()[teams.seat]
