"""Anderson's acceleration of a fixed-point iteration, with a memory of two steps.

So short a memory halves the steps of an ordinary contraction, and its least-squares problem has a
closed form, which matters when a step takes a microsecond. It is not meant for stiff problems,
which the caller hands on to a stronger method.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxq.numerics.fixed_point import iterate

MAX_STEPS = 80


class Found(NamedTuple):
    """A fixed point, and its error as estimated from the slowest mode that the steps revealed."""

    point: Array
    error: Float[Array, ""]
    converged: Bool[Array, ""]


class _Memory(NamedTuple):
    """The next point, the last two images and residuals, and the worst conditioning seen."""

    point: Array
    images: tuple[Array, Array]
    residuals: tuple[Array, Array]
    condition: Array
    noise: Array
    steps: Array


def accelerate(
    step: Callable[[Array], tuple[Array, Array | float]],
    start: Array,
    *,
    tolerance: float,
    floor: Array | None = None,
) -> Found:
    """The fixed point of `step`, which returns an image and the error in computing it.

    With a `floor` the entries are kept positive, and measured relative to themselves plus it.
    """

    def advance(at: _Memory) -> tuple[_Memory, Array]:
        image, noise = step(at.point)
        weight = 1.0 if floor is None else 1 / (image + floor)
        residual = image - at.point
        near, far = (
            jnp.where(at.steps > age, (residual - old) * weight, 0.0)
            for age, old in enumerate(at.residuals)
        )
        first, second = _least_squares(near, far, residual * weight)
        point = image - first * (image - at.images[0]) - second * (image - at.images[1])
        point = point if floor is None else jnp.maximum(point, image / 8)
        sizes = jnp.stack([residual, point - at.point, jnp.broadcast_to(noise, image.shape)])
        size, stride, noise = abs(sizes * weight).reshape(3, -1).max(axis=1)
        condition = jnp.maximum(at.condition, stride / jnp.maximum(size, tolerance))
        images, residuals = (image, at.images[0]), (residual, at.residuals[0])
        return _Memory(point, images, residuals, condition, noise, at.steps + 1), size

    zero = jnp.zeros((), start.dtype)
    memory = _Memory(start, (start, start), (0 * start, 0 * start), zero + 1, zero, jnp.int32(0))
    last, size, _, converged = iterate(advance, memory, tolerance=tolerance, max_steps=MAX_STEPS)
    return Found(last.images[0], (size + last.noise) * last.condition, converged)


def _least_squares(near: Array, far: Array, target: Array) -> tuple[Array, Array]:
    """The weights on two vectors whose sum is nearest to `target`. They may be parallel or zero."""
    products = jnp.stack([near * near, near * far, far * far, near * target, far * target])
    nn, nf, ff, nt, ft = products.reshape(5, -1).sum(axis=1)
    along = jnp.where(nn > 0, nf / nn, 0.0)
    across = ff - along * nf
    apart = across > jnp.finfo(ff.dtype).eps ** 0.6 * ff
    second = jnp.where(apart, (ft - along * nt) / across, 0.0)
    return jnp.where(nn > 0, nt / nn, 0.0) - along * second, second
