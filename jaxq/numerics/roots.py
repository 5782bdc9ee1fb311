"""The root of an increasing function: Newton's or the secant method, safeguarded by bisection.

Each value narrows a bracket, and a step that would leave the bracket is replaced by its middle.
The search is not differentiated: pass its result through `fixed_point.implicit`.

Source: Dekker (1969).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxq.numerics.fixed_point import iterate

Probe = Callable[[Array], tuple[Array, Array | float | None, Array | float]]
"""From a point: the function's value, its slope, and the error to hold against the tolerance.

A slope of `None` asks for the secant's, and a slope of NaN for plain bisection.
"""

SECANT_GAIN = 0.7
"""A secant step is taken only if the last one shrank the value by this factor, as at no jump."""


class Root(NamedTuple):
    """The last point tried, the bracket around it, and whether the search ended in time."""

    point: Array
    low: Array
    high: Array
    converged: Array


def midpoint(low: Array, high: Array) -> Array:
    """The arithmetic middle."""
    return low / 2 + high / 2


def geometric_middle(low: Array, high: Array) -> Array:
    """The middle for a non-negative root of unknown order of magnitude."""
    return jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / 8)


def find_root(
    probe: Probe,
    low: Any,
    high: Any,
    start: Any = None,
    *,
    tolerance: float = 0.0,
    width: float = 0.0,
    max_steps: int = 200,
    middle: Callable[[Array, Array], Array] = midpoint,
) -> Root:
    """Search between `low` and `high`, entry by entry, from `start` or else the middle.

    An entry is done when its error is within `tolerance`, or when its bracket has no middle or a
    relative `width` at most that given. An error of NaN ends it at once, unconverged.

    >>> root = find_root(lambda x: (x**2 - 2, 2 * x, abs(x**2 - 2)), 0.0, 2.0, tolerance=1e-12)
    >>> print(f"{root.point:.6f}", root.converged)
    1.414214 True
    """
    low, high = jnp.asarray(low, float), jnp.asarray(high, float)
    first = middle(low, high) if start is None else jnp.asarray(start, float)
    low, high, first = lax.stop_gradient(jnp.broadcast_arrays(low, high, first))

    def step(state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        point, low, high, last, last_value, _ = state
        value, slope, error = probe(point)
        low, high = jnp.where(value < 0, point, low), jnp.where(value < 0, high, point)
        if slope is None:
            gaining = abs(value) < SECANT_GAIN * abs(last_value)
            slope = jnp.where(gaining, (value - last_value) / (point - last), jnp.nan)
        newton, centre = point - value / slope, middle(low, high)
        narrow = (centre <= low) | (centre >= high) | (high - low <= width * abs(high))
        converged = ((error <= tolerance) | narrow) & ~jnp.isnan(error)
        done = converged | jnp.isnan(error)
        following = jnp.where((newton >= low) & (newton <= high) & (newton != last), newton, centre)
        following = jnp.where(done, point, jnp.where(following == point, centre, following))
        return (following, low, high, point, value, converged), 1.0 - done.all()

    unknown = jnp.full_like(first, jnp.nan)
    state: tuple[Array, ...] = first, low, high, unknown, unknown, jnp.zeros(first.shape, bool)
    _, low, high, point, _, converged = iterate(step, state, tolerance=0, max_steps=max_steps).state
    return Root(point, low, high, converged)
