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

from jaxq.numerics.batches import fused

TEAM_SIZES = (1, 2, 4, 8)
FOLDS = 8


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
    return Teams(np.repeat(distinct, teams), members, seat)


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
    teams, size = form_teams(demand), len(start)
    on, off = jnp.append(on, 0.0)[teams.members], jnp.append(off, 1.0)[teams.members]

    def join(counts: Array, member: tuple[Array, Array]) -> tuple[Array, Array]:
        return member[1] * counts + member[0] * jnp.pad(counts[:-1], ((1, 0), (0, 0))), counts

    def leave(later: Array, member: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        earlier = member[1] * later + member[0] * jnp.pad(later[1:], ((0, 1), (0, 0)))
        return earlier, member[1] * (member[2][:-1] * later).sum(axis=0)

    nobody = jnp.zeros((len(on) + 1, len(teams.demand))).at[0].set(1.0)
    counts, partial = lax.scan(join, nobody, (on, off))
    start = jnp.pad(start, (0, -size % FOLDS))
    free = capacity - jnp.arange(len(start))
    across = fused(functools.partial(_across_teams, teams.demand))
    weights, overlaps = across(start, (free == 0).astype(start.dtype), counts.T, tilt)
    by_count = jnp.stack([overlap.sum(axis=-1) for overlap in overlaps])
    _, blocked = lax.scan(leave, by_count, (on, off, partial), reverse=True)
    untilted = jnp.where(free >= 0, weights * jnp.exp(tilt * jnp.maximum(free, 0)), 0.0)
    return untilted[:size], blocked.ravel()[teams.seat]


def _across_teams(
    demand: np.ndarray, start: Array, full: Array, counts: Float[Array, "teams on"], tilt: Array
) -> tuple[Array, list[Array]]:
    """The weights of busy units; and for each k and team, terms that sum to the weight of the
    other teams leaving room for k of its members, but not for one more."""
    taps, widest = counts.shape[1], int(demand.max())
    reach = min((taps - 1) * widest, len(start))

    def forward(weights: Array, team: tuple[Array, Array]) -> tuple[Array, Array]:
        return _blend(team[1], _shifts(weights, team[0], taps, reach, back=True)), weights

    def backward(after: Array, team: tuple[Array, Array, Array]) -> tuple[Array, list[Array]]:
        units, counts, before = team
        near_full = _window(after, units, lax.stop_gradient(tilt), widest)
        overlaps = [_fold(before * x) for x in _shifts(near_full, units, taps - 1, reach)]
        return _blend(counts, _shifts(after, units, taps, reach)), overlaps

    weights, before = lax.scan(forward, start, (demand, counts))
    return weights, lax.scan(backward, full, (demand, counts, before), reverse=True)[1]


def _shifts(
    values: Array, step: Array, count: int, reach: int, *, back: bool = False
) -> list[Array]:
    """`values[n + k * step]` for each k below `count` (`n - k * step` if `back`), or 0 outside."""
    # Without the barrier, XLA would fuse the padding into every slice as a branch.
    padded = lax.optimization_barrier(jnp.pad(values, (reach, 0) if back else (0, reach)))
    offsets = [jnp.minimum(k * step, reach) for k in range(count)]
    starts = [reach - offset for offset in offsets] if back else offsets
    return [
        lax.dynamic_slice(padded, (at,), values.shape, allow_negative_indices=False)
        for at in starts
    ]


def _blend(weights: Array, terms: list[Array]) -> Array:
    return functools.reduce(jnp.add, (weights[k] * term for k, term in enumerate(terms)))


def _fold(values: Array) -> Array:
    """A shorter vector with the same sum. XLA vectorises additions, but not a reduction."""
    width = len(values) // FOLDS
    return functools.reduce(jnp.add, (values[k * width : (k + 1) * width] for k in range(FOLDS)))


def _window(values: Array, width: Array, tilt: Array, widest: int) -> Array:
    """The sum of `values[n + j] * exp(tilt * j)` over j below `width`, by doubling."""
    reach = min(widest, len(values))
    if widest <= max(TEAM_SIZES):
        gaps = jnp.arange(widest)
        factors = jnp.where(gaps < width, jnp.exp(tilt * gaps), 0.0)
        return _blend(factors, _shifts(values, jnp.int32(1), widest, reach))

    def double(total: Array, bit: Array) -> tuple[Array, None]:
        covered, odd = width >> (bit + 1), (width >> bit) & 1
        same, further = _shifts(total, covered, 2, reach)
        extra = odd * jnp.exp(tilt * 2 * covered) * _shifts(values, 2 * covered, 2, reach)[1]
        return same + jnp.exp(tilt * covered) * further + extra, None

    return lax.scan(double, jnp.zeros_like(values), np.arange(widest.bit_length())[::-1])[0]
