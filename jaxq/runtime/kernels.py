"""What `vmap` alone does slowly on a CPU, and the ways around it.

Those are rare branches, which `vmap` turns into selects, and long loops of small steps.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from jaxq.runtime import fusion
from jaxq.runtime.devices import by_platform, with_solver_settings
from jaxq.runtime.sealing import sealed

Kernel = Callable[..., Any]

LANES = 64
"""LLVM vectorises a loop this long. A much shorter one it unrolls, into scalar code."""
FOLD = 8


@custom_vmap
def any_in_batch(flag: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Whether `flag` holds anywhere, and under `vmap` at any point of the batch.

    `lax.cond` on it stays a real branch, so a rare, slow case costs nothing when no point needs it.
    """
    return flag.any()


@any_in_batch.def_vmap
def _any_of(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_in_batch(flag), False


def batched_with(value: Array, *others: Any) -> Array:
    """`value`, batched under `vmap` whenever one of the `others` is.

    JAX needs that of the value of a `custom_jvp` whose tangent reads more than the value does.
    """
    leaves = jax.tree.leaves(lax.stop_gradient(others))
    return jnp.where(sum(leaf.ravel()[:1].sum() for leaf in leaves) > 0, value, value)


def whole_batch(kernel: Kernel, axis: int) -> Kernel:
    """Turn a kernel whose arrays all have an axis of points (0 or -1) into a function of one point.

    Under `vmap` the kernel gets the whole batch there; on the last axis, a CPU vectorises over it.
    The result has no reverse derivative of its own: give it one with `jax.custom_jvp`.
    """
    many = custom_vmap(with_solver_settings(kernel))

    @many.def_vmap
    def merge(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        if jax.export.is_symbolic_dim(size):  # A kernel may choose its form by the points.
            axes = tuple(0 if is_batched else None for is_batched in batched)
            results = jax.vmap(with_solver_settings(kernel), axes)(*arrays)
            return results, jax.tree.map(lambda _: True, results)
        points = arrays[0].shape[-1 if axis else int(batched[0])]

        def fold(array: Array, is_batched: bool) -> Array:
            array = array if is_batched else jnp.broadcast_to(array, (size, *array.shape))
            if axis == 0:
                return array.reshape(size * points, *array.shape[2:])
            return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], size * points)

        def unfold(array: Array) -> Array:
            if axis == 0:
                return array.reshape(size, points, *array.shape[1:])
            return jnp.moveaxis(array.reshape(*array.shape[:-1], size, points), -2, 0)

        results = jax.tree.map(unfold, many(*map(fold, arrays, batched)))
        return results, jax.tree.map(lambda _: True, results)

    def one(*arrays: Any) -> Any:
        results = many(*(jnp.expand_dims(array, axis) for array in arrays))
        return jax.tree.map(lambda array: array.squeeze(axis), results)

    return one


def one_kernel(function: Kernel) -> Kernel:
    """`function`, which a CPU runs as one kernel, loops and all, where `fusion.py` allows it.

    It may hold arithmetic, slices, pads and loops, but no reduction, product of matrices or
    scatter. Call it inside `whole_batch`: a transformation of it is not fused.
    """
    return sealed(function, fuse=True) if fusion.NEEDED else function


def part(array: Array, start: Any, axis: int, size: int = 1) -> Array:
    """A slice along an axis. Its start is never negative, which saves a test at every step."""
    return lax.dynamic_slice_in_dim(array, start, size, axis, allow_negative_indices=False)


def add_up(terms: Any) -> Array:
    """The sum of a list, or of an array's rows, in a few runs that need not wait for each other."""
    if len(terms) <= 5:
        return functools.reduce(jnp.add, terms)
    return add_up(terms[: len(terms) // 2]) + add_up(terms[len(terms) // 2 :])


def folded(values: Array) -> Array:
    """A vector `FOLD` times shorter with the same sum, as `one_kernel` adds but cannot reduce."""
    return functools.reduce(jnp.add, jnp.split(values, FOLD))


def sum_in_kernel(values: Array) -> Array:
    """The sum of a short vector whose length is a multiple of `FOLD`, as a vector of one."""
    return functools.reduce(jnp.add, jnp.split(folded(values), len(values) // FOLD))


def with_value(function: Kernel, quicker: Kernel) -> Kernel:
    """`function` of arrays, whose value comes from `quicker`; derivatives are its own."""
    value, function = jax.custom_jvp(with_solver_settings(quicker)), with_solver_settings(function)
    value.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return sealed(value)


def fused(function: Kernel) -> Kernel:
    """`function`, whose value a CPU computes as `one_kernel`, a point of the batch at a time."""
    plain = jax.jit(function)

    def one_by_one(*arrays: Array) -> Any:
        looped = one_kernel(lambda *batch: lax.map(lambda point: plain(*point), batch))
        return by_platform(*arrays, cpu=looped, default=jax.vmap(plain))

    return with_value(plain, whole_batch(one_by_one, 0))


def in_one_kernel(loop: Any, *arguments: Any) -> Any:
    """`loop(*arguments)` by `fused`, for trees of arrays."""
    leaves, structure = jax.tree.flatten(arguments)
    return fused(lambda *flat: loop(*jax.tree.unflatten(structure, flat)))(*leaves)


def take(array: Array, index: Any) -> Array:
    """`array[index]` as a slice, which `one_kernel` allows. An index out of range is clipped."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Any, value: Array) -> Array:
    """`array.at[index].set(value)`, in the same way."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def with_pullback(function: Kernel, pullback: Kernel) -> Kernel:
    """`function`, whose reverse derivative is `pullback(arguments, cotangents)`.

    Unlike `jax.custom_vjp`, it keeps forward mode. A linear solve is JAX's one operation that takes
    a transpose and keeps every transformation, so the tangent `y` of a move `x` is found from the
    triangular system `x = move`, `y - linear(x) = 0`.
    """

    def add(a: Any, b: Any, sign: int = 1) -> Any:
        return jax.tree.map(lambda x, y: x + sign * y, a, b)

    @with_solver_settings
    def tangent(primals: tuple[Array, ...], moves: tuple[Array, ...]) -> tuple[Any, Any]:
        results, linear = wrapped(*primals), jax.jit(jax.linearize(function, *primals)[1])
        # JAX transposes a solve only if its whole right side depends on the moves, zeros included.
        zero = 0 * sum(move.ravel()[0] for move in moves)
        target = jax.tree.map(lambda x: x + zero, (moves, jax.tree.map(jnp.zeros_like, results)))
        return results, lax.custom_linear_solve(
            lambda pair: (pair[0], add(pair[1], linear(*pair[0]), -1)),
            target,
            lambda _, pair: (pair[0], add(pair[1], linear(*pair[0]))),
            lambda _, pair: (add(pair[0], pullback(primals, pair[1])), pair[1]),
        )[1]

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(tangent)
    return wrapped
