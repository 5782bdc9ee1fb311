"""Block GTH elimination (linear level reduction): the exact stationary law of a lattice chain.

Cut across one axis into levels as thick as its longest step, the generator Q is block tridiagonal,
and a move between levels is a shift. So each level costs one fundamental matrix.

What is factored is K - Q, where the diagonal K kills the chain at rate 1 in a root state. Then
x (K - Q) = e_root makes x the stationary law relative to the root, and only positive numbers are
ever added. K also kills it in all states at a rate far below rounding. That bounds every entry,
so a root that is transient or too unlikely overflows nothing and shows where the mass is instead.

Source: Gaver, Jacobs and Latouche (1984).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.markov.gth import fundamental_matrix
from jaxq.markov.lattice import stencil
from jaxq.markov.lattice.stencil import Moves, Shape, Solved, Step
from jaxq.numerics.dense import matmul
from jaxq.numerics.tolerances import epsilon

MAX_ROOTS = 4

Band = dict[int, Array]
"""Rates by the offset from a state's place in its level to the place where it lands."""


class Levels(NamedTuple):
    """`number` levels of `size` states, cut across `axis`."""

    axis: int
    number: int
    size: int

    @property
    def work(self) -> int:
        return self.number * self.size**3

    @property
    def storage(self) -> int:
        return self.number * self.size**2

    def split(self, box: Array, fill: float = 0.0) -> Float[Array, "count size"]:
        flat = jnp.moveaxis(box, self.axis, 0).ravel()
        spare = self.number * self.size - flat.size
        return jnp.pad(flat, (0, spare), constant_values=fill).reshape(self.number, self.size)

    def join(self, levels: Float[Array, "count size"], shape: Shape) -> Array:
        turned = (shape[self.axis], *shape[: self.axis], *shape[self.axis + 1 :])
        return jnp.moveaxis(levels.ravel()[: math.prod(shape)].reshape(turned), 0, self.axis)


class Bands(NamedTuple):
    """The moves to the level below, within a level, and to the level above."""

    down: Band
    within: Band
    up: Band


def best_levels(shape: Shape, steps: Moves | dict[Step, None]) -> Levels:
    """The cut that takes the least work."""
    cuts = []
    for axis, length in enumerate(shape):
        thickness = stencil.reach(steps, axis)
        cuts.append(Levels(axis, -(-length // thickness), thickness * math.prod(shape) // length))
    return min(cuts, key=lambda levels: levels.work)


def eliminate(shape: Shape, moves: Moves) -> Solved:
    """Solve a chain whose rates are at most 1."""
    levels = best_levels(shape, moves)
    bands = _bands(shape, moves, levels)
    killing = levels.split(jnp.full(shape, stencil.killing_rate()), fill=1.0)
    # Derivatives lose as many digits as the root is less likely than the likeliest state.
    poorest = epsilon() ** -0.25

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
        root = jnp.arange(killing.size).reshape(killing.shape) == carry[0].argmax()
        times = _factor(bands, killing + root)
        sources = jnp.stack(
            [root.astype(killing.dtype), jnp.full_like(killing, stencil.killing_rate())]
        )
        relative, killed = jax.vmap(lambda source: _substitute(bands, times, source))(sources)
        return relative, times, killed.sum(), carry[3] + 1

    def poor_root(carry: tuple[Array, ...]) -> Array:
        return (carry[3] == 0) | ((carry[0].max() > poorest) & (carry[3] < MAX_ROOTS))

    guess = levels.split(stencil.product_form(shape, moves))
    start = guess, jnp.zeros((*killing.shape, levels.size)), jnp.zeros(()), jnp.int32(0)
    relative, times, killed, _ = lax.while_loop(poor_root, attempt, start)

    def solve_left(source: Array) -> Array:
        return levels.join(_substitute(bands, times, levels.split(source)), shape)

    law = levels.join(relative / relative.sum(), shape)
    # `killed` sums, over all starting states, the chance of being killed before meeting the root.
    converged = (killed < epsilon()) & (relative.max() <= poorest)
    return Solved(law, converged, jnp.int32(0), solve_left, stencil.transposed(solve_left, law))


def _bands(shape: Shape, moves: Moves, levels: Levels) -> Bands:
    order = [levels.axis, *(axis for axis in range(len(shape)) if axis != levels.axis)]
    strides = [math.prod(shape[later] for later in order[k + 1 :]) for k in range(len(shape))]
    place = np.arange(levels.size)
    bands = Bands({}, {}, {})
    for step, rates in moves.items():
        distance = sum(step[axis] * stride for axis, stride in zip(order, strides, strict=True))
        crossed = step[levels.axis] / stencil.reach(moves, levels.axis)
        split = levels.split(jnp.broadcast_to(rates, shape))
        for level in {math.floor(crossed), math.ceil(crossed)}:
            offset = distance - level * levels.size
            if abs(offset) < levels.size:
                lands = (place + offset >= 0) & (place + offset < levels.size)
                band = bands[level + 1]
                band[offset] = band.get(offset, 0.0) + jnp.where(lands, split, 0.0)
    return bands


def _times_band(band: Band, mass: Array) -> Array:
    """Each row of `mass` times the band's matrix."""
    flows = (
        stencil.shift(mass * rates, (0,) * (mass.ndim - 1) + (o,)) for o, rates in band.items()
    )
    return sum(flows, jnp.zeros_like(mass))


def _band_times(band: Band, values: Array) -> Array:
    """The band's matrix times `values`, a matrix."""
    terms = (rates[:, None] * stencil.shift(values, (-offset, 0)) for offset, rates in band.items())
    return sum(terms, jnp.zeros_like(values))


def _factor(bands: Bands, removal: Array) -> Float[Array, "count size size"]:
    """The times spent in each level before the chain first goes above it or is removed."""
    size = removal.shape[1]
    offsets = jnp.arange(size) - jnp.arange(size)[:, None]

    def next_level(below: tuple[Array, Array], level: tuple[Bands, Array]) -> tuple[tuple, Array]:
        (returns, removed), ((down, within, up), removal) = below, level
        rates = _band_times(down, returns)
        rates += sum(jnp.where(offsets == o, band[:, None], 0.0) for o, band in within.items())
        removal += _band_times(down, removed[:, None])[:, 0]
        times = fundamental_matrix(rates, sum(up.values(), removal))
        return (_times_band(up, times), matmul(times, removal)), times

    return lax.scan(next_level, (jnp.zeros((size, size)), jnp.zeros(size)), (bands, removal))[1]


def _substitute(bands: Bands, times: Array, source: Array) -> Float[Array, "count size"]:
    """Solve x (K - Q) = source."""

    def rise(arriving: Array, level: tuple[Band, Array, Array]) -> tuple[Array, Array]:
        up, times, source = level
        return _times_band(up, matmul(source + arriving, times)), source + arriving

    def fall(arriving: Array, level: tuple[Band, Array, Array]) -> tuple[Array, Array]:
        down, times, source = level
        mass = matmul(source + arriving, times)
        return _times_band(down, mass), mass

    nothing = jnp.zeros_like(source[0])
    _, from_below = lax.scan(rise, nothing, (bands.up, times, source))
    return lax.scan(fall, nothing, (bands.down, times, from_below), reverse=True)[1]
