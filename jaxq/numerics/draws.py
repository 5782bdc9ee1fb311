"""Uniform and normal draws. JAX makes a float from random bits, which a TPU does only in 32."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxq.core.compiling import by_platform


def _drawn(sampler: Callable[..., Array], key: Array, shape: tuple[int, ...] = ()) -> Array:
    return by_platform(
        key,
        tpu=lambda key: sampler(key, shape, jnp.float32).astype(float),
        default=lambda key: sampler(key, shape),
    )


draw_uniform = functools.partial(_drawn, jax.random.uniform)
draw_normal = functools.partial(_drawn, jax.random.normal)
