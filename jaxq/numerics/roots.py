"""The root of an increasing function, and the quantiles of a time as such roots.

The method is Newton's or the secant's, safeguarded by bisection: each value narrows a bracket, and
a step that would leave it is replaced by its middle. The search is not differentiated: pass its
result through `fixed_point.implicit`. A quantile is sought in the logarithm of the smaller tail.

Source: Dekker (1969).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxq.numerics.fixed_point import implicit, iterate
from jaxq.numerics.tolerances import THREE_DIGITS, epsilon, tiny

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


class TimeLaw(NamedTuple):
    """The law of a time. With a class axis, `scale` has it, and it is the last axis of all times.

    Attributes:
        split: From times, entry by entry: `P(T <= t)`, `P(T > t)` and their absolute error,
            which is infinite where they cannot be trusted.
        at_zero: The first two of those at time 0.
        scale: A typical positive value, where the search starts.
        longest: The quantile at 1.
        jumps: The times at which the law may jump or become flat, if there is no class axis.
        noise: The absolute error that rounding leaves in `split`: 0 if both keep their digits.
    """

    split: Callable[[Array], tuple[Array, Array, Any]]
    at_zero: tuple[Any, Any]
    scale: Array
    longest: Any = np.inf
    jumps: Any = ()
    noise: float = 0.0


def find_quantile(law: TimeLaw, fixed: TimeLaw, below: Array, above: Array) -> Array:
    """The least time with a share `below` at or under it, where `above` is `1 - below`.

    `fixed` is the same law without derivatives. The result is differentiated implicitly, and is NaN
    where it cannot be found to three digits.
    """
    lower = (below < above) & (law.noise == 0)
    target = jnp.where(lower, below, above)
    slack = lax.stop_gradient(law.noise + 16 * epsilon() * target)

    def excess(within: Array, later: Array) -> Array:
        return jnp.where(lower, within - below, above - later)

    def residual(time: Array) -> Array:
        return jnp.where(on_jump | ~sought, time, excess(*law.split(time)[:2]))

    positive = excess(*law.at_zero) < -slack
    sought = positive & (above > 0)
    found, converged = _search(fixed, *lax.stop_gradient((lower, target, slack, sought)))
    jump, points, has_jumps = found, found[None], len(law.jumps) > 0
    if has_jumps:  # The last jump up to the point found is the answer, if it reaches the share.
        jumps, reach = jnp.sort(law.jumps), found * (1 + 100 * (law.noise + epsilon()))
        jump = jumps[jnp.maximum(jnp.searchsorted(lax.stop_gradient(jumps), reach, "right") - 1, 0)]
        points = jnp.stack([found, jnp.minimum(lax.stop_gradient(jump), reach)])
    within, later, error = fixed.split(points)
    on_jump = has_jumps & (excess(within[-1], later[-1]) >= -slack) & (jump == points[-1])
    time, error = implicit(residual, found, _divide), (error + jnp.zeros_like(later))[0]
    # A tail falls about exponentially, so this bounds the relative error in the time.
    allowed = THREE_DIGITS * above * jnp.maximum(jnp.log(law.at_zero[1] / above), 1.0)
    trusted = converged & (error + law.noise <= allowed)
    time = jnp.where(trusted, jnp.where(on_jump, jump, time), jnp.nan)
    return jnp.where(above == 0, law.longest, jnp.where(positive, time, 0.0))


def _search(
    law: TimeLaw, lower: Array, target: Array, slack: Array, sought: Array
) -> tuple[Array, Array]:
    scale, largest = law.scale, tiny() ** -0.9

    def probe(time: Array) -> tuple[Array, None, Array]:
        share = jnp.where(lower, *law.split(time)[:2])
        ratio = jnp.log(jnp.maximum(share / target, epsilon()))
        distance = jnp.where(sought, abs(share - target) - slack, 0.0)
        return jnp.where(lower, ratio, -ratio), None, distance

    def middle(low: Array, high: Array) -> Array:
        """Geometric bisection. Towards an open end, the distance from `scale` is squared."""
        down = jnp.maximum(high * jnp.minimum(high / scale, 0.5), 1 / largest)
        up = jnp.minimum(low * jnp.maximum(low / scale, 2.0), largest)
        between = jnp.sqrt(low) * jnp.sqrt(high)
        return jnp.where(low == 0, down, jnp.where(high >= largest, up, between))

    guess = jnp.maximum(jnp.log(law.at_zero[1] / jnp.where(lower, 1 - target, target)), 0.25)
    start = scale * jnp.where(sought, guess, 1.0)
    root = find_root(probe, 0.0, largest, start, width=law.noise + 2 * epsilon(), middle=middle)
    return root.point, root.converged


def _divide(linear: Callable[[Array], Array], target: Array) -> Array:
    slope = linear(jnp.ones(target.shape))
    return target / jnp.where(slope > 0, slope, 1.0)
