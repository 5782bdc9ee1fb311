"""The convolution algorithm for multicast blocking, forward and backward, with no subtraction.

A service is blocked when it is off and the others leave less than its demand free. The law of "the
others" is that of the services before it, convolved with that of the services after it.

Services of equal demand go in groups. Inside a group, the two passes run on the number that are on;
across groups, on busy units, taking a whole group in one fused step.

Source: Iversen (1987), for convolution; Plaksina and Samouylov, for the multicast link.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.runtime.kernels import FOLD, add_up, folded, fused, with_pullback

GROUP_SIZES = (1, 2, 4, 8)


class Groups(NamedTuple):
    """Services of equal demand. A short group is filled up with an index past the last service.

    `position` is where each service is in the flattened `members`.
    """

    demand: np.ndarray
    members: np.ndarray
    position: np.ndarray


@functools.lru_cache(maxsize=32)
def form_groups(demand: tuple[int, ...]) -> Groups:
    """The groups of the size that makes least work, empty places included."""
    distinct, which, counts = np.unique(demand, return_inverse=True, return_counts=True)
    size = min(GROUP_SIZES, key=lambda size: (-(-counts // size)).sum() * (size + 4))
    groups = -(-counts // size)
    order = np.argsort(which, kind="stable")
    empty_before = (np.cumsum(groups * size - counts) - (groups * size - counts))[which[order]]
    group, place = np.divmod(np.arange(len(demand)) + empty_before, size)
    members, position = np.full((size, groups.sum()), len(demand)), np.empty(len(demand), int)
    members[place, group], position[order] = order, place * groups.sum() + group
    # 32 bits suit either precision: JAX remembers how it first converted a cached array.
    return Groups(*(x.astype(np.int32) for x in (np.repeat(distinct, groups), members, position)))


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
    groups = form_groups(demand)
    on, off = jnp.append(on, 0.0)[groups.members], jnp.append(off, 1.0)[groups.members]

    def join(counts: Array, member: tuple[Array, Array]) -> tuple[Array, Array]:
        return member[1] * counts + member[0] * jnp.pad(counts[:-1], ((1, 0), (0, 0))), counts

    def leave(later: Array, member: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        earlier = member[1] * later + member[0] * jnp.pad(later[1:], ((0, 1), (0, 0)))
        return earlier, member[1] * (member[2][:-1] * later).sum(axis=0)

    none_on = jnp.zeros((len(on) + 1, len(groups.demand))).at[0].set(1.0)
    counts, partial = lax.scan(join, none_on, (on, off))
    free = capacity - jnp.arange(len(start))
    full = (free == 0).astype(start.dtype)
    weights, by_count = across_groups(groups.demand, start, full, counts, tilt)
    _, blocked = lax.scan(leave, by_count, (on, off, partial), reverse=True)
    untilted = jnp.where(free >= 0, weights * jnp.exp(tilt * jnp.maximum(free, 0)), 0.0)
    return untilted, blocked.ravel()[groups.position]


WIDEST_UNROLLED = 8


def across_groups(
    demand: np.ndarray,
    start: Float[Array, " units"],
    full: Float[Array, " units"],
    counts: Float[Array, "on groups"],
    tilt: Float[Array, ""],
) -> tuple[Float[Array, " units"], Float[Array, "on-1 groups"]]:
    """The weights of the busy units, and of each group being left room for just k members.

    `counts` weighs how many of each group are on, and `full` is 1 at the capacity.
    """

    def value(*arguments: Array) -> tuple[Array, Array]:
        weights, overlaps = fused(functools.partial(_passes, demand))(*arguments)
        return weights, _totals(overlaps)

    def pullback(arguments: tuple[Array, ...], back: tuple[Array, Array]) -> tuple[Array, ...]:
        first, overlaps = fused(functools.partial(_adjoint, demand))(*arguments, *back)
        return first, jnp.zeros_like(first), _totals(overlaps), jnp.zeros_like(arguments[-1])

    padded = (jnp.pad(vector, (0, -len(start) % FOLD)) for vector in (start, full))
    weights, by_count = with_pullback(value, pullback)(*padded, counts, tilt)
    return weights[: len(start)], by_count


def _passes(
    demand: np.ndarray, start: Array, full: Array, counts: Array, tilt: Array
) -> tuple[Array, list[Array]]:
    group = functools.partial(_Group, int(demand.max()), lax.stop_gradient(tilt))

    def forward(weights: Array, item: Any) -> tuple[Array, Array]:
        return group(*item).convolved(weights, -1), weights

    def backward(after: Array, item: Any) -> tuple[Array, list[Array]]:
        this, before = group(*item[:2]), item[2]
        near_full = this.shifts(this.window(after, 1), 1)[:-1]
        return this.convolved(after, 1), [folded(before * shifted) for shifted in near_full]

    weights, before = lax.scan(forward, start, (demand, counts.T))
    return weights, lax.scan(backward, full, (demand, counts.T, before), reverse=True)[1]


def _adjoint(
    demand: np.ndarray,
    start: Array,
    full: Array,
    counts: Array,
    tilt: Array,
    weights_back: Array,
    by_count_back: Array,
) -> tuple[Array, list[Array]]:
    """The cotangents of `start` and `counts`.

    The cotangent of a group's overlaps acts as a second kernel, which takes that group's place in
    the convolution. `swapped` is the sum, over the groups so far, of the convolution with one swap.
    """
    group = functools.partial(_Group, int(demand.max()), tilt)

    def advance(plain: Array, swapped: Array, item: Any, sign: int) -> tuple[Array, Array]:
        this = group(*item[:2])
        swap = _blend(item[2], this.shifts(this.window(plain, sign), sign)[:-1])
        return this.convolved(plain, sign), this.convolved(swapped, sign) + swap

    def forward(pair: tuple[Array, Array], item: Any) -> tuple[Any, Any]:
        return advance(*pair, item, -1), pair

    def backward(pair: tuple[Array, Array], item: Any) -> tuple[Any, list[Array]]:
        this, (plain, swapped) = group(*item[:2]), item[3]
        shifted = zip(this.shifts(pair[0], 1), this.shifts(pair[1], 1), strict=True)
        return advance(*pair, item, 1), [folded(swapped * a + plain * b) for a, b in shifted]

    items = (demand, counts.T, by_count_back.T)
    _, before = lax.scan(forward, (start, jnp.zeros_like(start)), items)
    last, overlaps = lax.scan(backward, (full, weights_back), (*items, before), reverse=True)
    return last[1], overlaps


class _Group(NamedTuple):
    """One group's operations on vectors. `sign` is -1 in the forward pass and 1 in the backward."""

    widest: int
    tilt: Array
    units: Array
    counts: Array

    def shifts(self, values: Array, sign: int) -> list[Array]:
        return _shifts(values, self.units, len(self.counts), self.widest, sign)

    def convolved(self, values: Array, sign: int) -> Array:
        return _blend(self.counts, self.shifts(values, sign))

    def window(self, values: Array, sign: int) -> Array:
        """The sum of `values[n + sign * j] * exp(tilt * j)` over j below the group's demand."""
        if self.widest <= WIDEST_UNROLLED:
            gaps = jnp.arange(self.widest)
            factors = jnp.where(gaps < self.units, jnp.exp(self.tilt * gaps), 0.0)
            return _blend(factors, _shifts(values, jnp.int32(1), self.widest, 1, sign))

        def beyond(vector: Array, gap: Array) -> Array:
            return jnp.exp(self.tilt * gap) * _shifts(vector, gap, 2, self.widest, sign)[1]

        def double(total: Array, bit: Any) -> tuple[Array, None]:
            covered, odd = self.units >> (bit + 1), (self.units >> bit) & 1
            return total + beyond(total, covered) + odd * beyond(values, 2 * covered), None

        bits = np.arange(self.widest.bit_length())[::-1]
        return lax.scan(double, jnp.zeros_like(values), bits)[0]


def _shifts(values: Array, step: Array, count: int, longest: int, sign: int) -> list[Array]:
    """`values[n + sign * k * step]` for each k below `count`, or 0 outside; `step <= longest`."""
    reach = min((count - 1) * longest, len(values))
    # Without the barrier, XLA would fuse the padding into every slice as a branch.
    padded = lax.optimization_barrier(jnp.pad(values, (0, reach)[::sign]))
    # A slice that would start outside is clamped, onto padding alone.
    starts = (reach * (sign < 0) + sign * k * step for k in range(1, count))
    shape = values.shape
    moved = [lax.dynamic_slice(padded, (at,), shape, allow_negative_indices=False) for at in starts]
    return [values, *moved]


def _blend(weights: Array, terms: list[Array]) -> Array:
    return add_up([weights[k] * term for k, term in enumerate(terms)])


def _totals(overlaps: list[Array]) -> Array:
    return jnp.stack([terms.sum(axis=-1) for terms in overlaps])
