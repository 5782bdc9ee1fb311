"""Telling concrete values from traced ones, and keeping concrete ones off the compiler."""

import types
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxq.runtime.exporting import serializable_dataclass

T = TypeVar("T")


class Pytree(eqx.Module):
    """An Equinox module that `jax.export` can serialise, and whose private methods stay plain ones.

    Equinox makes every bound method a pytree, which takes longer than most of them do to run.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        serializable_dataclass(cls)

    if not TYPE_CHECKING:  # A checker would take it to allow any name.

        def __getattribute__(self, name: str) -> Any:
            found = object.__getattribute__(self, name)
            plain = name[0] == "_" or not isinstance(found, types.MethodType)
            return found if plain else super().__getattribute__(name)


def float_dtype() -> np.dtype:
    """JAX's current default floating-point type."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer of `jit`, `vmap` or a derivative."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any argument is traced, else `numpy`, which needs no compilation."""
    return jnp if is_traced(arrays) else np


def choose(flag: Any, yes: T, no: T) -> T:
    """`where`, leaf by leaf."""
    xp = namespace(flag, yes, no)
    return jax.tree.map(lambda a, b: xp.where(flag, a, b), yes, no)


def to_host(tree: T) -> T:
    """The same tree with every concrete leaf as a NumPy array."""
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), tree)


def to_device(array: Any) -> Array:
    """A JAX array of the default float type. Concrete input stays concrete, even under `jit`.

    One that is committed to a device stays there. One that lies on a mesh is gathered.
    """
    if is_traced(array):
        return jnp.asarray(array, dtype=float_dtype())
    on_one = isinstance(array, jax.Array) and not isinstance(array.sharding, jax.NamedSharding)
    if on_one and not array.weak_type and array.dtype == float_dtype():
        return array
    place = array.sharding if on_one and array.committed else None
    with np.errstate(over="ignore"), jax.ensure_compile_time_eval():
        return jax.device_put(np.array(array, dtype=float_dtype()), place)


def constant(table: np.ndarray) -> Array:
    """A table that outlives a trace, in the present precision.

    JAX remembers how it first converted each NumPy array, even after a switch, so it gets a copy.
    """
    return jnp.asarray(table.astype(float_dtype()))


def shield(ok: Bool[Array, ""], tree: T) -> T:
    """The same values, through which no derivative passes unless `ok`.

    A failed point may compute NaN, and in reverse mode 0 * NaN would reach a parameter that it
    shares with the rest of a batch. A select discards the NaN instead of multiplying it.
    """

    def cut(leaf: Array) -> Array:
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            return leaf
        return jnp.where(ok, leaf, jax.lax.stop_gradient(leaf))

    return jax.tree.map(cut, tree)
