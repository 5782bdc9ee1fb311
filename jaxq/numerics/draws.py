"""Uniform and normal draws, and normal quantiles.

JAX finds them from the bits of floats, which a TPU can do only in 32, so there they have 32.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array

from jaxq.runtime.devices import by_platform


def _drawn(sampler: Callable[..., Array], key: Array, shape: tuple[int, ...] = ()) -> Array:
    draw = functools.partial(sampler, shape=shape)
    return by_platform(key, tpu=lambda key: draw(key, dtype="float32").astype(float), default=draw)


draw_uniform = functools.partial(_drawn, jax.random.uniform)
draw_normal = functools.partial(_drawn, jax.random.normal)


def normal_quantile(share: Array) -> Array:
    """The inverse of the standard normal cdf."""

    def narrow(share: Array) -> Array:
        least = jnp.where(share > 0, jnp.finfo(jnp.float32).tiny, 0.0)
        return ndtri(jnp.maximum(share, least).astype(jnp.float32)).astype(share.dtype)

    return by_platform(jnp.asarray(share, float), tpu=narrow, default=ndtri)
