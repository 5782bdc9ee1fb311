"""Extended-range arithmetic on non-negative numbers, whose zeros keep their derivatives.

A logarithm has the range too, but no derivative at zero, and zero loads and rates are ordinary
input. Here the value is `mantissa * exp(scale)`: only the mantissa is differentiated, and an exact
zero is a mantissa of 0 whose scale is that of its derivative.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

NOTHING = -1e30
"""The scale of a zero that has no derivative either."""


class Wide(NamedTuple):
    """`mantissa * exp(scale)`, entry by entry."""

    mantissa: Array
    scale: Array

    @staticmethod
    def of(value: Array, scale: Array | float = 0.0) -> "Wide":
        """`value * exp(scale)`, with the mantissa brought to 1 or 0."""
        size = lax.stop_gradient(jnp.where(value > 0, value, 1.0))
        return Wide(value / size, scale + jnp.log(size))

    @staticmethod
    def exp(exponent: Array) -> "Wide":
        scale = lax.stop_gradient(exponent)
        return Wide(jnp.exp(exponent - scale), scale)

    def times(self, other: "Wide") -> "Wide":
        return Wide(self.mantissa * other.mantissa, self.scale + other.scale)

    def over(self, other: "Wide") -> Array:
        """The ratio, as an ordinary number."""
        return self._at(other.scale) / other.mantissa

    def sum(self, axis: int = 0) -> "Wide":
        present = self.mantissa > 0
        counted = present | ~present.any(axis, keepdims=True)
        top = jnp.where(counted, self.scale, -jnp.inf).max(axis, keepdims=True)
        return Wide.of(self._at(top).sum(axis), top.squeeze(axis))

    def plus(self, other: "Wide") -> "Wide":
        return Wide(*(jnp.stack(pair) for pair in zip(self, other, strict=True))).sum()

    def where(self, keep: Array) -> "Wide":
        """Zero, with no derivative, wherever `keep` is false."""
        return Wide(jnp.where(keep, self.mantissa, 0.0), jnp.where(keep, self.scale, NOTHING))

    def map(self, rearrange: Callable[[Array], Array]) -> "Wide":
        """Apply a function that only moves entries, such as a slice or a roll."""
        return Wide(rearrange(self.mantissa), rearrange(self.scale))

    def _at(self, scale: Array) -> Array:
        # The cap only touches zeros, where it keeps 0 * inf out of the value.
        cap = np.log(np.finfo(self.mantissa.dtype).max) / 2
        gap = self.scale - scale
        return self.mantissa * jnp.exp(jnp.where(self.mantissa > 0, gap, jnp.minimum(gap, cap)))
