"""The quantiles of a non-negative time: the secant method on the logarithm of its smaller tail."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxq.numerics.fixed_point import implicit
from jaxq.numerics.roots import find_root
from jaxq.numerics.tolerances import THREE_DIGITS, epsilon, tiny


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
