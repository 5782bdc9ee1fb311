"""Anderson acceleration with a short memory."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from jaxq.numerics import anderson


def accelerate(
    step: Callable[[Array], tuple[Array, Array | float]],
    start: Array,
    *,
    tolerance: float,
    floor: Array,
) -> anderson.FixedPoint:
    """The positive fixed point of `step`, with entries measured relative to themselves + floor."""

    def update(point: Array) -> tuple[Array, Array, Array | float]:
        image, noise = step(point)
        return image, 1 / (image + floor), noise

    return anderson.accelerate(
        update,
        start,
        tolerance=tolerance,
        max_steps=80,
        depth=3,
        mix_below=jnp.inf,
        guard=lambda mixed, plain: jnp.maximum(mixed, plain / 8),
    )
