"""The exact solution by block elimination.

Cut across one axis into slabs as thick as its longest step, the generator Q is block tridiagonal,
and a move between slabs is a shift. So each slab costs one inverse.

What is factored is K - Q, where the diagonal K removes the chain at rate 1 from a root state. Then
x (K - Q) = e_root makes x the stationary law relative to the root, and only positive numbers are
ever added. K also removes it from all states at a rate far below rounding. That bounds every entry,
so a root that is transient or too unlikely overflows nothing and shows where the mass is instead.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.arrays import float_dtype
from jaxq.markov.gth import fundamental_matrix
from jaxq.markov.lattice.product_form import product_form
from jaxq.markov.lattice.solved import Solved, leak_rate, transposed
from jaxq.markov.lattice.stencil import Moves, Shape, Step, reach, shift

MAX_ROOTS = 4

Band = dict[int, Array]
"""Rates by the offset from a state's place in its slab to the place where it lands."""


class Slabs(NamedTuple):
    """`number` slabs of `size` states, cut across `axis`."""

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

    def join(self, slabs: Float[Array, "count size"], shape: Shape) -> Array:
        turned = (shape[self.axis], *shape[: self.axis], *shape[self.axis + 1 :])
        return jnp.moveaxis(slabs.ravel()[: math.prod(shape)].reshape(turned), 0, self.axis)


class Bands(NamedTuple):
    """The moves to the slab below, within a slab, and to the slab above."""

    down: Band
    within: Band
    up: Band


def best_slabs(shape: Shape, steps: Moves | dict[Step, None]) -> Slabs:
    """The cut that takes the least work."""
    cuts = []
    for axis, length in enumerate(shape):
        thickness = reach(steps, axis)
        cuts.append(Slabs(axis, -(-length // thickness), thickness * math.prod(shape) // length))
    return min(cuts, key=lambda slabs: slabs.work)


def eliminate(shape: Shape, moves: Moves) -> Solved:
    """Solve a chain whose rates are at most 1."""
    slabs = best_slabs(shape, moves)
    bands = _bands(shape, moves, slabs)
    leaks = slabs.split(jnp.full(shape, leak_rate()), fill=1.0)
    eps = float(jnp.finfo(float_dtype()).eps)

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
        root = jnp.arange(leaks.size).reshape(leaks.shape) == carry[0].argmax()
        times = _factor(bands, leaks + root)
        sources = jnp.stack([root.astype(leaks.dtype), jnp.full_like(leaks, leak_rate())])
        relative, leaked = jax.vmap(lambda source: _substitute(bands, times, source))(sources)
        return relative, times, leaked.sum(), carry[3] + 1

    def poor_root(carry: tuple[Array, ...]) -> Array:
        # Derivatives lose as many digits as the root is less likely than the likeliest state.
        return (carry[3] == 0) | ((carry[0].max() > eps**-0.25) & (carry[3] < MAX_ROOTS))

    guess = slabs.split(product_form(shape, moves))
    start = guess, jnp.zeros((*leaks.shape, slabs.size)), jnp.zeros(()), jnp.int32(0)
    relative, times, leaked, _ = lax.while_loop(poor_root, attempt, start)

    def respond(source: Array) -> Array:
        return slabs.join(_substitute(bands, times, slabs.split(source)), shape)

    law = slabs.join(relative / relative.sum(), shape)
    # `leaked` sums, over all starting states, the chance of leaking away before meeting the root.
    trusted = (leaked < eps) & (relative.max() <= eps**-0.25)
    return Solved(law, trusted, jnp.int32(0), respond, transposed(respond, law))


def _bands(shape: Shape, moves: Moves, slabs: Slabs) -> Bands:
    order = [slabs.axis, *(axis for axis in range(len(shape)) if axis != slabs.axis)]
    strides = [math.prod(shape[later] for later in order[k + 1 :]) for k in range(len(shape))]
    place = np.arange(slabs.size)
    bands = Bands({}, {}, {})
    for step, rates in moves.items():
        distance = sum(step[axis] * stride for axis, stride in zip(order, strides, strict=True))
        crossed = step[slabs.axis] / reach(moves, slabs.axis)
        split = slabs.split(jnp.broadcast_to(rates, shape))
        for slab in {math.floor(crossed), math.ceil(crossed)}:
            offset = distance - slab * slabs.size
            if abs(offset) < slabs.size:
                lands = (place + offset >= 0) & (place + offset < slabs.size)
                band = bands[slab + 1]
                band[offset] = band.get(offset, 0.0) + jnp.where(lands, split, 0.0)
    return bands


def _carried(band: Band, mass: Array) -> Array:
    """Each row of `mass` times the band's matrix."""
    flows = (shift(mass * rates, (0,) * (mass.ndim - 1) + (o,)) for o, rates in band.items())
    return sum(flows, jnp.zeros_like(mass))


def _gathered(band: Band, values: Array) -> Array:
    """The band's matrix times `values`, a matrix."""
    terms = (rates[:, None] * shift(values, (-offset, 0)) for offset, rates in band.items())
    return sum(terms, jnp.zeros_like(values))


def _factor(bands: Bands, removal: Array) -> Float[Array, "count size size"]:
    """The times spent in each slab before the chain first goes above it or is removed."""
    size = removal.shape[1]
    offsets = jnp.arange(size) - jnp.arange(size)[:, None]

    def next_slab(below: tuple[Array, Array], slab: tuple[Bands, Array]) -> tuple[tuple, Array]:
        (returns, removed), ((down, within, up), removal) = below, slab
        rates = _gathered(down, returns)
        rates += sum(jnp.where(offsets == o, band[:, None], 0.0) for o, band in within.items())
        removal += _gathered(down, removed[:, None])[:, 0]
        times = fundamental_matrix(rates, sum(up.values(), removal))
        return (_carried(up, times), _times(times, removal)), times

    return lax.scan(next_slab, (jnp.zeros((size, size)), jnp.zeros(size)), (bands, removal))[1]


def _substitute(bands: Bands, times: Array, source: Array) -> Float[Array, "count size"]:
    """Solve x (K - Q) = source."""

    def rise(arriving: Array, slab: tuple[Band, Array, Array]) -> tuple[Array, Array]:
        up, times, source = slab
        return _carried(up, _times(source + arriving, times)), source + arriving

    def fall(arriving: Array, slab: tuple[Band, Array, Array]) -> tuple[Array, Array]:
        down, times, source = slab
        mass = _times(source + arriving, times)
        return _carried(down, mass), mass

    nothing = jnp.zeros_like(source[0])
    _, from_below = lax.scan(rise, nothing, (bands.up, times, source))
    return lax.scan(fall, nothing, (bands.down, times, from_below), reverse=True)[1]


def _times(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")
