"""The Kaufman-Roberts recursion: the law of a link's busy units under unicast calls.

    n p(n) = sum over k of load_k demand_k p(n - demand_k)

Source: Kaufman (1981); Roberts (1981).
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxq.core.arrays import float_dtype
from jaxq.numerics.dense import matmul
from jaxq.runtime.devices import by_platform, with_solver_settings
from jaxq.runtime.kernels import add_up, one_kernel, take, whole_batch
from jaxq.runtime.sealing import sealed

MOST_UNROLLED = 32
"""Up to this many different demands, a step is one fused sum; past it, a gather."""
LONGEST_SOLVED = 256
"""An accelerator takes a block up to this long as one triangular solve."""


def unicast_occupancy(
    size: int, demand: tuple[int, ...], load: Float[Array, " classes"], capacity: Array
) -> tuple[Float[Array, " units"], Float[Array, ""]]:
    """The law of the busy units among `capacity <= size`, and its mean; on overflow 0 and inf."""
    return sealed(functools.partial(_value, size, demand))(load, capacity)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _value(size: int, demand: tuple[int, ...], load: Array, capacity: Array) -> tuple[Array, Array]:
    distinct, which = np.unique(demand, return_inverse=True)
    if not np.array_equal(distinct, demand):
        load = jnp.zeros(len(distinct), load.dtype).at[which].add(load)
    return whole_batch(functools.partial(_occupancy, size, distinct), -1)(load, capacity)


@_value.defjvp
@with_solver_settings
def _tangent(
    size: int, demand: tuple[int, ...], primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # The weights' generating function is exp(sum of load_k z^demand_k), so the derivative in
    # load_k is the same weights, shifted by demand_k.
    occupancy, mean = unicast_occupancy(size, demand, *primals)
    reach = max(demand)
    padded = jnp.pad(occupancy, (reach, 0))

    def add(total: Array, item: tuple[Any, Array]) -> tuple[Array, None]:
        return total + item[1] * lax.dynamic_slice_in_dim(padded, reach - item[0], size + 1), None

    change, _ = lax.scan(add, jnp.zeros_like(occupancy), (np.array(demand), tangents[0]))
    change = jnp.where(jnp.arange(size + 1) <= primals[1], change, 0.0)
    change -= occupancy * change.sum()
    return (occupancy, mean), (change, matmul(change, jnp.arange(size + 1.0)))


def _occupancy(
    size: int, demand: np.ndarray, load: Float[Array, "classes points"], capacity: Array
) -> tuple[Float[Array, "units points"], Float[Array, " points"]]:
    """The recursion, in blocks. Each starts from weights rescaled by a power of two."""
    length = max(int(demand[-1]), 64 if load.dtype == np.float64 else 8)
    recur = functools.partial(_recur, size // length + 1, length, demand)
    offered = load * demand[:, None].astype(load.dtype)
    wide = jax.vmap(functools.partial(_recur_by_solves, *recur.args), -1, -1)
    on_cpu = one_kernel(recur) if len(demand) <= MOST_UNROLLED else recur
    default = wide if length <= LONGEST_SOLVED else recur
    weights, totals, moments, halvings = by_platform(offered, capacity, cpu=on_cpu, default=default)
    later = lax.cumsum(halvings, reverse=True)
    # In two halves: a block's own weights may be large enough to make up for its factor.
    half, rest = _halved(later // 2), _halved(later - later // 2)
    total = (totals * half * rest).sum(axis=0)
    mean = (moments * half * (rest / total)).sum(axis=0)
    fits = (total < jnp.inf) & (mean < jnp.inf)
    occupancy = jnp.where(fits, weights * half[:, None] * (rest / total)[:, None], 0.0)
    return occupancy.reshape(-1, total.size)[: size + 1], jnp.where(fits, mean, jnp.inf)


def _recur(
    blocks: int, length: int, demand: np.ndarray, offered: Array, capacity: Array
) -> tuple[Array, ...]:
    """For each block: its weights, their total and first moment, and the halvings after it."""
    reach, zero = int(demand[-1]), jnp.zeros_like(offered[0])

    def weight(buffer: Array, at: Array, busy: Array) -> Array:
        if len(demand) <= MOST_UNROLLED:
            flow = add_up([offered[k] * take(buffer, at - units) for k, units in enumerate(demand)])
        else:
            flow = (offered * buffer[at - demand]).sum(axis=0)
        return flow * (1 / busy.astype(zero.dtype)) * (busy <= capacity)

    def block(state: tuple[Array, Array], first: Any) -> tuple[Any, tuple[Array, ...]]:
        # Storing comes first: were it last, XLA would copy what the sum reads, to store in place.
        def step(at: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            (buffer, new, total, moment), busy = state, first + at - reach
            buffer = lax.dynamic_update_index_in_dim(
                buffer, new, at, 0, allow_negative_indices=False
            )
            return buffer, weight(buffer, at + 1, busy + 1), total + new, moment + busy * new

        buffer = jnp.concatenate([state[0], jnp.zeros((length, len(zero)), zero.dtype)])
        start = (buffer, state[1], zero, zero)
        buffer, new, total, moment = lax.fori_loop(reach, reach + length, step, start)
        factor = _halved(halvings := _halvings(total))
        return (buffer[length:] * factor, new * factor), (buffer[reach:], total, moment, halvings)

    empty = (jnp.tile(zero, (reach, 1)), zero + 1)
    return lax.scan(block, empty, np.arange(blocks) * length)[1]


def _recur_by_solves(
    blocks: int, length: int, demand: np.ndarray, offered: Array, capacity: Array
) -> tuple[Array, ...]:
    """The same for one point. A block is one triangular solve, which adds only positive numbers."""
    reach = int(demand[-1])
    lags = np.arange(length)[:, None] - np.arange(-reach, length)
    by_lag = jnp.zeros(reach + length).at[demand].set(offered)
    earlier, within = jnp.split(by_lag[np.maximum(lags, 0)], [reach], axis=1)

    def block(recent: Array, first: Any) -> tuple[Array, tuple[Array, ...]]:
        busy = first + jnp.arange(length)
        fits = (busy <= capacity)[:, None]
        system = jnp.diag(jnp.maximum(busy, 1).astype(float)) - jnp.where(fits, within, 0.0)
        source = matmul(jnp.where(fits, earlier, 0.0), recent) + (busy == 0)
        weights = solve_triangular(system, source, lower=True)
        halvings = _halvings(total := weights.sum())
        recent = weights[-reach:] * _halved(halvings)
        return recent, (weights, total, (busy * weights).sum(), halvings)

    return lax.scan(block, jnp.zeros(reach), np.arange(blocks) * length)[1]


def _halvings(total: Array) -> Array:
    """About the halvings that bring a total under 1. What has decayed is never scaled up again:
    once out of range, it is too small to be a probability."""
    most = jnp.finfo(total.dtype).maxexp - 2
    return jnp.fmin(jnp.ceil(jnp.log2(jnp.fmax(total, 1.0))), most).astype(jnp.int32)


def _halved(times: Array) -> Array:
    """Exactly 2 ** -times. A CPU makes it from its bits, which a TPU refuses to do in 64."""
    limits = jnp.finfo(float_dtype())
    exponent = jnp.maximum(limits.maxexp - 1 - times, 0)

    def from_bits(exponent: Array) -> Array:
        bits = exponent.astype(f"int{limits.bits}") << limits.nmant
        return lax.bitcast_convert_type(bits, limits.dtype)

    def from_table(exponent: Array) -> Array:
        return jnp.asarray(np.r_[0.0, 2.0 ** np.arange(2 - limits.maxexp, 1)], float)[exponent]

    return by_platform(exponent, cpu=from_bits, default=from_table)
