"""A birth-death chain: its stationary law, and its final and average laws over one interval.

The first follows from detailed balance, and keeps its relative accuracy at any range of rates. The
others come by uniformisation.

Let p(k) be the law after k steps of the uniformised chain P, and w(k) the Poisson probability of k
steps in the interval. The final law is the sum of w(k) p(k). As k steps cut the interval into k + 1
spells of equal mean length, the average over time weighs p(k) by the sum of w(j) / (j + 1) over
j >= k. Every term is positive.

Both sums are polynomials in P. The Paterson-Stockmeyer scheme forms only every `GIANT`th law, with
the band matrix P ** GIANT, sums those apart for each remainder of k, and ends with a few steps of
P. An accelerator squares the dense matrix instead, in far fewer and wider steps.

Source: Kleinrock (1975), chapter 3; Jensen (1953); Grassmann (1977); Fox and Glynn (1988), for the
weights; Paterson and Stockmeyer (1973).
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxq.markov.uniformization import HEAD, MARGIN, short_time, square_while, step_weights
from jaxq.numerics.dense import matmul, normalized
from jaxq.numerics.erlang import poisson_term
from jaxq.numerics.series import repeat_while, tail_sums
from jaxq.runtime.devices import by_platform
from jaxq.runtime.kernels import add_up, fused, one_kernel, whole_batch, with_pullback, with_value


def birth_death(
    up: Float[Array, "*batch cuts"], down: Float[Array, "*batch cuts"]
) -> tuple[Float[Array, "*batch cuts+1"], Bool[Array, " *batch"]]:
    """The stationary law, and whether it is the only one.

    `up[k]` is the rate from state k to k + 1, and `down[k]` the rate back. Ratios are multiplied
    outward from the likeliest state, so nothing overflows and only positive rates divide. A zero
    rate keeps its one-sided derivatives.

    >>> law, unique = birth_death(jnp.array([1.0, 0.0]), jnp.array([3.0, 3.0]))
    >>> print(law, unique)
    [0.75 0.25 0.  ] True
    """
    mode, unique = _mode(lax.stop_gradient(up), lax.stop_gradient(down))
    above = jnp.arange(up.shape[-1]) >= mode[..., None]
    away, back = jnp.where(above, up, down), jnp.where(above, down, up)
    # A logarithm has no derivative at zero, so the zeros are multiplied in separately.
    logarithm = outward_sum(jnp.log(_or_one(away) / _or_one(back)), above)
    zeros = jnp.where(away > 0, 1.0, away)
    last = up.ndim - 1
    rising = _before(lax.cumprod(jnp.where(above, zeros, 1.0), last), 1.0)
    falling = _after(lax.cumprod(jnp.where(above, 1.0, zeros), last, reverse=True), 1.0)
    cap = float(np.log(np.finfo(up.dtype).max)) / 2  # Only states past a zero can reach it.
    weights = jnp.exp(jnp.minimum(logarithm, cap)) * rising * falling
    return weights / weights.sum(-1, keepdims=True), unique


def outward_sum(
    terms: Float[Array, "*batch cuts"], above: Bool[Array, "*batch cuts"]
) -> Float[Array, "*batch cuts+1"]:
    """For each state, the sum of the terms between it and the state where `above` turns true."""
    last = terms.ndim - 1
    rising = lax.cumsum(jnp.where(above, terms, 0.0), last)
    falling = lax.cumsum(jnp.where(above, 0.0, terms), last, reverse=True)
    return _before(rising, 0.0) + _after(falling, 0.0)


def _mode(up: Array, down: Array) -> tuple[Array, Array]:
    """The likeliest of the states that all others can reach, and whether there is one."""
    stops_up, stops_down = jnp.where(up > 0, 0.0, 1.0), jnp.where(down > 0, 0.0, 1.0)
    barriers = _before(jnp.cumsum(stops_up - stops_down, -1), 0.0)
    barriers += stops_down.sum(-1, keepdims=True)
    logarithm = _before(jnp.cumsum(jnp.log(_or_one(up) / _or_one(down)), -1), 0.0)
    fewest = barriers.min(-1, keepdims=True)
    return jnp.where(barriers == fewest, logarithm, -jnp.inf).argmax(-1), fewest[..., 0] == 0


def _or_one(rates: Array) -> Array:
    return jnp.where(rates > 0, rates, 1.0)


def _before(values: Array, first: float) -> Array:
    return jnp.concatenate([jnp.full((*values.shape[:-1], 1), first, values.dtype), values], -1)


def _after(values: Array, last: float) -> Array:
    return jnp.concatenate([values, jnp.full((*values.shape[:-1], 1), last, values.dtype)], -1)


DEVIATIONS = 9
"""Beyond so many standard deviations, and `EXTRA_STEPS`, a Poisson law has under 1e-17."""
EXTRA_STEPS = 30
GIANT = 4
"""The uniformisation steps in one giant step of the Paterson-Stockmeyer scheme."""
BLOCK = 128
"""The giant steps that a derivative takes between tests for the end."""
MOST_DENSE = 2**31
"""An accelerator squares up to this many points times states cubed."""

Vector = Float[Array, " states"]
Band = Float[Array, "diagonals states"]
"""The chances of coming to each state from the states around it, the lowest first."""


def final_and_average(
    law: Vector, births: Vector, deaths: Vector, max_steps: int
) -> tuple[Vector, Vector, Float[Array, ""]]:
    """The law after one unit of time, its average over that time, and the mean number of steps.

    The last birth rate and the first death rate must be 0. If the steps exceed `max_steps`, the
    laws mean nothing.
    """
    steps = MARGIN * jnp.maximum(lax.stop_gradient(births + deaths).max(), 1.0)
    up, down = births / steps, deaths / steps
    moves = jnp.stack([jnp.roll(up, 1), 1 - up - down, jnp.roll(down, -1)])
    blocks = math.ceil(last_step(max_steps) / BLOCK / GIANT) + 1
    values, adjoints = (whole_batch(functools.partial(f, blocks), 0) for f in (_values, _adjoints))
    mix = with_value(functools.partial(_in_blocks, blocks), values)
    mix = with_pullback(mix, lambda arguments, back: adjoints(*arguments, back))
    final, average = normalized(mix(law, moves, jnp.where(steps <= max_steps, steps, 1.0)))
    return final, average, steps


def _values(blocks: int, *batch: Array) -> Array:
    """The final and the average law for a batch of points, in the form that suits the device."""
    looped = one_kernel(lambda *arrays: lax.map(lambda point: _in_place(*point), arrays))
    wide = functools.partial(_by_squaring, blocks) if _may_be_dense(batch[0]) else _in_place
    return normalized(by_platform(*batch, cpu=looped, default=jax.vmap(wide)))


def _adjoints(blocks: int, *batch: Array) -> tuple[Array, ...]:
    """The cotangents of `_values`' arguments. Those of its two laws are the last of `batch`."""

    def through_squaring(*given: Array) -> Any:
        return jax.vjp(functools.partial(_by_squaring, blocks), *given[:-1])[1](given[-1])

    def in_turn(*arrays: Array) -> Any:
        return lax.map(lambda point: _adjoint(blocks, *point), arrays)

    wide = through_squaring if _may_be_dense(batch[0]) else functools.partial(_adjoint, blocks)
    return by_platform(*batch, cpu=in_turn, default=jax.vmap(wide))


def _may_be_dense(laws: Float[Array, "points states"]) -> bool:
    return len(laws) * laws.shape[1] ** 3 <= MOST_DENSE


def _step(padded: Array, band: Band) -> Array:
    """One step of laws that have as many zeros at each end as the band reaches."""
    size = band.shape[1]
    return add_up([row * padded[..., k : k + size] for k, row in enumerate(band)])


def _padded(laws: Array, reach: int) -> Array:
    # Without the barrier, XLA would fuse the padding into every slice as a branch.
    return lax.optimization_barrier(jnp.pad(laws, [(0, 0)] * (laws.ndim - 1) + [(reach, reach)]))


def _giant_band(moves: Band) -> Band:
    """The band of P ** GIANT."""

    def wider(band: Band, _: None) -> tuple[Band, None]:
        around, size = lax.optimization_barrier(jnp.pad(band, 1)), moves.shape[1]
        terms = (moves[k] * around[2 - k : len(around) - k, k : k + size] for k in range(3))
        return functools.reduce(jnp.add, terms), None

    return lax.scan(wider, jnp.pad(moves, ((GIANT - 1,) * 2, (0, 0))), length=GIANT - 1)[0]


def _with_remainders(sums: Float[Array, "giant 2 states"], moves: Band) -> Float[Array, "2 states"]:
    """The sum over r of `sums[r]` after r steps, by Horner's rule."""

    def horner(later: Array, term: Array) -> tuple[Array, None]:
        return term + _step(_padded(later, 1), moves), None

    return lax.scan(horner, sums[-1], sums[:-1], reverse=True)[0]


def last_step(mean: Any) -> Any:
    """A count that a Poisson variable of this mean all but never passes."""
    return mean + DEVIATIONS * mean**0.5 + EXTRA_STEPS


def _block_weights(first: Array, mean: Array) -> tuple[Float[Array, "block 2*giant"], Array]:
    """The Poisson weights of one block's steps in the final law and in the average.

    The block starts at step `first`. Also returns the weight that it adds, in the average, to every
    step before it.
    """
    count = first + jnp.arange(float(BLOCK * GIANT))
    weights = lax.optimization_barrier(poisson_term(count, mean))
    later = tail_sums(weights / (count + 1))
    return jnp.stack([weights, later], axis=1).reshape(BLOCK, 2 * GIANT), later[0]


def _in_blocks(blocks: int, law: Vector, moves: Band, mean: Array) -> Array:
    """Both laws, in a loop of at most so many `blocks` that has derivatives of every kind."""
    mean, band = lax.stop_gradient(mean), _giant_band(moves)

    def block(state: tuple[Array, ...]) -> tuple[Array, ...]:
        sums, mass, visits, done = state
        mass, passed = lax.scan(
            lambda p, _: (_step(_padded(p, GIANT), band), p), mass, length=BLOCK
        )
        weights, earlier = _block_weights(done, mean)
        sums += matmul(weights.T, passed).reshape(sums.shape)
        sums += jnp.stack([jnp.zeros_like(visits), earlier * visits])
        return sums, mass, visits + passed.sum(axis=0), done + BLOCK * GIANT

    side, none = math.ceil(blocks**0.5), jnp.zeros((GIANT, 2, len(law)))
    start: tuple[Array, ...] = none, law, jnp.zeros_like(law), jnp.int32(0)
    sums = repeat_while(lambda state: state[3] <= last_step(mean), block, start, (side, side))[0]
    return _with_remainders(sums, moves)


def _adjoint(blocks: int, law: Vector, moves: Band, mean: Array, back: Array) -> tuple[Array, ...]:
    """The cotangents of `_in_blocks`, by the backward equations, with a checkpoint a block.

    JAX's own reverse pass would pay for every block that might be needed.
    """
    band, band_back = jax.vjp(_giant_band, moves)
    remainders = functools.partial(jax.vjp, _with_remainders)
    seeds = remainders(jnp.zeros((GIANT, *back.shape)), moves)[1](back)[0].reshape(2 * GIANT, -1)
    padded, size = jnp.pad(band, ((0, 0), (GIANT, GIANT))), len(law)
    transposed = jnp.stack([padded[-1 - k, k : k + size] for k in range(len(band))])
    count = (last_step(mean) // (BLOCK * GIANT)).astype(jnp.int32) + 1
    starts = fused(functools.partial(_checkpoints, blocks))(jnp.pad(law, GIANT), band, count)

    def block(done: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        sums, later, *carried = state
        weights, earlier = _block_weights((index := count - 1 - done) * BLOCK * GIANT, mean)
        weights += later * (jnp.arange(2 * GIANT) % 2)
        given = starts[index], band, transposed, matmul(weights, seeds)
        passed, *carried = fused(_block_back)(*given, *carried)
        # A transpose that XLA folds into the product makes it several times slower.
        sums += matmul(lax.optimization_barrier(weights.T), passed)
        return sums, later + earlier, *carried

    start: tuple[Array, ...] = jnp.zeros((2 * GIANT, size + 2 * GIANT)), 0 * mean, 0 * law, 0 * band
    sums, _, law_back, in_band = lax.fori_loop(0, count, block, start)
    in_moves = remainders(sums[:, GIANT:-GIANT].reshape(GIANT, *back.shape), moves)[1](back)[1]
    return law_back, in_moves + band_back(in_band)[0], jnp.zeros_like(mean)


def _two_steps(even: Array, odd: Array, band: Band) -> tuple[Array, Array]:
    """Two giant steps from `even`. Two padded buffers take turns, so that neither is copied."""
    odd = lax.dynamic_update_slice(odd, _step(even, band), (GIANT,))
    return lax.dynamic_update_slice(even, _step(odd, band), (GIANT,)), odd


def _checkpoints(blocks: int, law: Array, band: Band, count: Array) -> Array:
    """The padded law at the start of each of the first `count` blocks."""

    def block(index: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
        half = BLOCK // 2
        pair = lax.fori_loop(0, half, lambda _, pair: _two_steps(pair[0], pair[1], band), state[1])
        return lax.dynamic_update_index_in_dim(state[0], pair[0], index, 0), pair

    starts = lax.dynamic_update_index_in_dim(jnp.zeros((blocks, len(law))), law, 0, 0)
    return lax.fori_loop(1, count, block, (starts, (law, jnp.zeros_like(law))))[0]


def _block_back(
    start: Array, band: Band, transposed: Band, sources: Array, after: Vector, in_band: Band
) -> tuple[Array, Vector, Band]:
    """A block's padded laws, and the cotangents of its first law and of the band."""

    def forward(pair: tuple[Array, Array], _: None) -> tuple[Any, Array]:
        padded = lax.dynamic_update_slice(*pair, (GIANT,))
        return (padded, _step(padded, band)), padded

    def backward(state: tuple[Array, ...], row: tuple[Array, Array]) -> tuple[Any, None]:
        padded, after, *diagonals = state
        padded = lax.dynamic_update_slice(padded, after, (GIANT,))
        diagonals = [
            total + row[0][k : k + len(after)] * padded[GIANT:-GIANT]
            for k, total in enumerate(diagonals)
        ]
        return (padded, row[1] + _step(padded, transposed), *diagonals), None

    passed = lax.scan(forward, (start, start[GIANT:-GIANT]), length=BLOCK)[1]
    last = jnp.zeros_like(start), after, *in_band
    _, first, *diagonals = lax.scan(backward, last, (passed, sources), reverse=True)[0]
    return passed, first, jnp.stack(diagonals)


def _in_place(law: Vector, moves: Band, mean: Array) -> Array:
    """The final and the average law, unnormalised, in two buffers that take turns."""
    band, pair = _giant_band(moves), 2 * GIANT
    first = pair * jnp.floor(jnp.maximum(mean - DEVIATIONS * jnp.sqrt(mean), 0) / pair)
    inner = slice(GIANT, -GIANT)

    def unweighted(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        even, odd, visits = state
        even, odd = _two_steps(even, odd, band)
        return even, odd, visits + odd[inner] + even[inner]

    def weighted(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        *chain, final, average, weight = state
        even, odd, visits = unweighted(index, tuple(chain))
        at, spells, weight = _weights(weight, mean, first + GIANT + pair * index)
        final += at[:GIANT] * odd[inner] + at[GIANT:] * even[inner]
        average += spells[:GIANT] * (visits - even[inner]) + spells[GIANT:] * visits
        return even, odd, visits, final, average, weight

    start = jnp.pad(law, GIANT), jnp.zeros(len(law) + pair), law
    even, odd, visits = lax.fori_loop(0, (first / pair).astype(jnp.int32), unweighted, start)
    # The weights rise by at most exp(DEVIATIONS ** 2), so from here 32 bits hold them.
    at, spells, _ = _weights(jnp.exp(-jnp.minimum(mean, DEVIATIONS**2 / 2)), mean, first)
    state = even, odd, visits, at[:GIANT] * even[inner], spells[:GIANT] * visits, at[GIANT, 0]
    pairs = ((last_step(mean) - first) / pair).astype(jnp.int32) + 1
    *_, final, average, _ = lax.fori_loop(0, pairs, weighted, state)
    return _with_remainders(jnp.stack([final, average], axis=1), moves)


def _weights(weight: Array, mean: Array, first: Array) -> tuple[Array, Array, Array]:
    """From w(`first`): the next `2 * GIANT` of w(k), of the weights of visits, and the one after.

    The laws at k, k - GIANT, k - 2 GIANT, ... are visited in the spells k to k + GIANT - 1 alike.
    """
    inverses = 1 / (first + 1 + jnp.arange(3.0 * GIANT))
    at = lax.scan(lambda last, inverse: (last * (mean * inverse), last), weight, inverses)[1]
    spells = sum((at * inverses)[k : k + 2 * GIANT] for k in range(GIANT))
    return at[: 2 * GIANT, None], lax.optimization_barrier(spells)[:, None], at[2 * GIANT]


def _by_squaring(blocks: int, law: Vector, moves: Band, mean: Array) -> Array:
    """The final and the average law by scaling and squaring the dense matrix."""
    mean = lax.stop_gradient(mean)
    halvings = jnp.maximum(jnp.ceil(jnp.log2(mean / HEAD)), 0)
    weights = step_weights(mean / 2**halvings)
    weights = jnp.stack([weights, tail_sums(weights / jnp.arange(1.0, len(weights) + 1))])
    short = short_time(lambda power: _step(_padded(power, 1), moves), jnp.eye(len(law)), weights)

    def double(state: tuple[Array, Array], matrix: Array) -> tuple[Array, Array]:
        (laws, left), later = state, matmul(state[0], matrix)
        return jnp.where(left > 0, jnp.stack([later[0], (laws[1] + later[1]) / 2]), laws), left - 1

    start, most = (matmul(law, short), halvings), ((blocks * BLOCK * GIANT).bit_length(),)
    return square_while(lambda at: at[1] > 0, double, start, short[0], most)[0]
