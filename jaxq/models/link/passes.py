"""The forward and backward convolution over teams of services, as fused kernels."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.numerics.xla import fused, with_pullback

FOLDS = 8
WIDEST_UNROLLED = 8


def across_teams(
    demand: np.ndarray,
    start: Float[Array, " units"],
    full: Float[Array, " units"],
    counts: Float[Array, "on teams"],
    tilt: Float[Array, ""],
) -> tuple[Float[Array, " units"], Float[Array, "on-1 teams"]]:
    """The weights of the busy units; and for each k and team, the weight of the other teams leaving
    room for k of its members but not for one more.

    `counts` weighs how many of each team are on, and `full` is 1 at the capacity.
    """

    def value(*arguments: Array) -> tuple[Array, Array]:
        weights, overlaps = fused(functools.partial(_passes, demand))(*arguments)
        return weights, _totals(overlaps)

    def pullback(arguments: tuple[Array, ...], back: tuple[Array, Array]) -> tuple[Array, ...]:
        first, overlaps = fused(functools.partial(_adjoint, demand))(*arguments, *back)
        return first, jnp.zeros_like(first), _totals(overlaps), jnp.zeros_like(arguments[-1])

    padded = (jnp.pad(vector, (0, -len(start) % FOLDS)) for vector in (start, full))
    weights, by_count = with_pullback(value, pullback)(*padded, counts, tilt)
    return weights[: len(start)], by_count


def _passes(
    demand: np.ndarray, start: Array, full: Array, counts: Array, tilt: Array
) -> tuple[Array, list[Array]]:
    team = functools.partial(_Team, int(demand.max()), lax.stop_gradient(tilt))

    def forward(weights: Array, item: Any) -> tuple[Array, Array]:
        return team(*item).convolved(weights, -1), weights

    def backward(after: Array, item: Any) -> tuple[Array, list[Array]]:
        this, before = team(*item[:2]), item[2]
        near_full = this.shifts(this.window(after, 1), 1)[:-1]
        return this.convolved(after, 1), [_fold(before * shifted) for shifted in near_full]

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

    The cotangent of a team's overlaps acts as a second kernel, which takes that team's place in
    the convolution. `swapped` is the sum, over the teams so far, of the convolution with one swap.
    """
    team = functools.partial(_Team, int(demand.max()), tilt)

    def advance(plain: Array, swapped: Array, item: Any, sign: int) -> tuple[Array, Array]:
        this = team(*item[:2])
        swap = _blend(item[2], this.shifts(this.window(plain, sign), sign)[:-1])
        return this.convolved(plain, sign), this.convolved(swapped, sign) + swap

    def forward(pair: tuple[Array, Array], item: Any) -> tuple[Any, Any]:
        return advance(*pair, item, -1), pair

    def backward(pair: tuple[Array, Array], item: Any) -> tuple[Any, list[Array]]:
        this, (plain, swapped) = team(*item[:2]), item[3]
        shifted = zip(this.shifts(pair[0], 1), this.shifts(pair[1], 1), strict=True)
        return advance(*pair, item, 1), [_fold(swapped * a + plain * b) for a, b in shifted]

    items = (demand, counts.T, by_count_back.T)
    _, before = lax.scan(forward, (start, jnp.zeros_like(start)), items)
    last, overlaps = lax.scan(backward, (full, weights_back), (*items, before), reverse=True)
    return last[1], overlaps


class _Team(NamedTuple):
    """One team's operations on vectors. `sign` is -1 in the forward pass and 1 in the backward."""

    widest: int
    tilt: Array
    units: Array
    counts: Array

    def shifts(self, values: Array, sign: int) -> list[Array]:
        return _shifts(values, self.units, len(self.counts), self.widest, sign)

    def convolved(self, values: Array, sign: int) -> Array:
        return _blend(self.counts, self.shifts(values, sign))

    def window(self, values: Array, sign: int) -> Array:
        """The sum of `values[n + sign * j] * exp(tilt * j)` over j below the team's demand."""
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
    return [values] + [
        lax.dynamic_slice(padded, (at,), shape, allow_negative_indices=False) for at in starts
    ]


def _blend(weights: Array, terms: list[Array]) -> Array:
    return functools.reduce(jnp.add, (weights[k] * term for k, term in enumerate(terms)))


def _fold(values: Array) -> Array:
    """A shorter vector with the same sum, since a fused kernel can add but not reduce."""
    return functools.reduce(jnp.add, lax.split(values, (len(values) // FOLDS,) * FOLDS))


def _totals(folded: list[Array]) -> Array:
    return jnp.stack([terms.sum(axis=-1) for terms in folded])
