"""Power series with matrix coefficients, and long loops that keep reverse mode's memory small.

A series is stored along its first axis, and cut at its length.

Source: Griewank (1992), for nested checkpointing.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxq.numerics.dense import matmul
from jaxq.runtime.kernels import any_in_batch

T = TypeVar("T")

UNROLLED = 4
"""Loops this short are written out, so that the compiler can fuse them."""


def shifted(series: Array, places: Array | int) -> Array:
    """The series times `z ** places`, for `places` from 0 to its length."""
    padded = jnp.concatenate([jnp.zeros_like(series), series])
    return lax.dynamic_slice_in_dim(padded, len(series) - places, len(series))


def tail_sums(series: Array) -> Array:
    """The sum of each coefficient and all later ones."""
    return lax.cumsum(series, reverse=True)


def saturated(series: Array, limit: Array) -> Array:
    """The series with every term past `limit` moved onto it."""
    index = jnp.arange(len(series)).reshape(-1, *[1] * (series.ndim - 1))
    rest = jnp.where(index >= limit, series, 0.0).sum(axis=0)
    return jnp.where(index < limit, series, jnp.where(index == limit, rest, 0.0))


def folded_tails(series: Float[Array, "terms n n"], fold: Float[Array, "n n"] | None) -> Array:
    """Each coefficient plus the later ones, times `fold` for each place that they are later."""
    if fold is None:
        return tail_sums(series)

    def step(later: Array, term: Array) -> tuple[Array, Array]:
        total = term + matmul(later, fold)
        return total, total

    tails = lax.scan(step, series[-1], series[:-1], reverse=True, unroll=len(series) <= UNROLLED)[1]
    return jnp.concatenate([tails, series[-1:]])


def evaluate(series: Float[Array, "terms ... n"], at: Float[Array, "n n"]) -> Array:
    """The sum of `series[k] @ at ** k`, by Horner's rule."""

    def step(later: Array, term: Array) -> tuple[Array, None]:
        return term + matmul(later, at), None

    return lax.scan(step, series[-1], series[:-1], reverse=True, unroll=len(series) <= UNROLLED)[0]


def convolve(left: Float[Array, "terms ... n"], right: Float[Array, "other n k"]) -> Array:
    """The product, as long as `left`. It is summed directly, so small terms keep their digits."""
    right, size = right[: len(left)], len(left)
    padded = jnp.pad(left, [(len(right) - 1, 0)] + [(0, 0)] * (left.ndim - 1))

    def part(lag: Any, factor: Array) -> Array:
        return matmul(lax.dynamic_slice_in_dim(padded, len(right) - 1 - lag, size), factor)

    first = part(0, right[0])
    if len(right) <= UNROLLED:
        return sum((part(lag, right[lag]) for lag in range(1, len(right))), first)
    # Slicing again in reverse mode is cheaper than storing every slice.
    add = jax.checkpoint(lambda total, term: (total + part(*term), None), prevent_cse=False)
    return lax.scan(add, first, (jnp.arange(1, len(right)), right[1:]))[0]


def renewal(source: Float[Array, "terms n"], kernel: Float[Array, "terms n n"]) -> Array:
    """The solution of `x = source + convolve(x, kernel)`, where `kernel[0]` is zero."""

    def forward(_: Any, target: Array) -> Array:
        return _substitute(target, kernel)

    def backward(_: Any, target: Array) -> Array:
        return _substitute(target[::-1], kernel.swapaxes(1, 2))[::-1]

    return lax.custom_linear_solve(lambda x: x - convolve(x, kernel), source, forward, backward)


def _substitute(source: Array, kernel: Array) -> Array:
    """Forward substitution. The carry is what the terms so far add to each later one."""
    later = jnp.concatenate([kernel[1:], jnp.zeros_like(kernel[:1])])

    def step(pending: Array, term: Array) -> tuple[Array, Array]:
        value = term + pending[0]
        rest = jnp.concatenate([pending[1:], jnp.zeros_like(pending[:1])])
        return rest + matmul(value, later), value

    return lax.scan(step, jnp.zeros_like(source), source)[1]


def long_scan(step: Callable[[T, Array], tuple[T, Any]], state: T, length: int) -> tuple[T, Any]:
    """A scan over `range(length)` whose reverse mode stores only about `sqrt(length)` states.

    It may run a few steps past the end, which must leave the state alone.
    """
    if length <= 128:
        return lax.scan(step, state, jnp.arange(length))
    inner = math.isqrt(length)
    steps = jnp.arange(-(-length // inner) * inner).reshape(-1, inner)
    stretch = jax.checkpoint(lambda state, some: lax.scan(step, state, some), prevent_cse=False)
    state, outputs = lax.scan(stretch, state, steps)
    return state, jax.tree.map(lambda y: y.reshape(-1, *y.shape[2:])[:length], outputs)


def repeat_while(
    needed: Callable[[T], Bool[Array, ""]], step: Callable[[T], T], state: T, most: tuple[int, ...]
) -> T:
    """Apply `step` while `needed`, at most `prod(most)` times.

    A batch runs until its last point is done, so a step too many must do no harm. Reverse mode
    stores `sum(most)` states and computes the rest again.
    """

    def run(state: T) -> T:
        return repeat_while(needed, step, state, most[1:]) if most[1:] else step(state)

    def turn(state: T, _: None) -> tuple[T, None]:
        wanted = any_in_batch(needed(lax.stop_gradient(state)))
        return lax.cond(wanted, run, lambda done: done, state), None

    return lax.scan(jax.checkpoint(turn, prevent_cse=False), state, length=most[0])[0]
