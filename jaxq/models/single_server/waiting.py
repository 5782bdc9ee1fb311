"""The law of the wait and its quantiles, from its tail. NaN where the tail is in doubt."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.models.single_server.wait_tail import Tail
from jaxq.numerics.fixed_point import implicit, iterate

MAX_STEPS = 200


def each(function: Callable[[Array], Array], values: Array) -> Array:
    """Apply a function to one entry at a time, since each may need much memory."""
    if values.ndim == 0:
        return function(values)
    return lax.map(function, values.ravel()).reshape(values.shape)


def _noise(like: Array) -> float:
    """The rounding error of an inverted tail."""
    return float(jnp.finfo(like.dtype).eps) ** 0.7


def cdf(tail: Tail, scale: Float[Array, ""], time: Float[Array, ""]) -> Float[Array, ""]:
    """The probability of waiting at most `time`, where `scale` is a typical duration."""
    info = jnp.finfo(time.dtype)
    step = lax.stop_gradient(scale) * float(info.eps) ** 0.4
    within = jnp.clip(time, scale * float(info.tiny) ** 0.25, scale * float(info.max) ** 0.25)
    value, error = tail.at(jnp.where(time > 0, within, step))
    trusted = error <= 1e-3 * abs(value) + max(1e-5, 30 * _noise(time))
    # Rounding may leave the range; the derivative of the tail is still the right one.
    value += lax.stop_gradient(jnp.clip(value, 0.0, tail.at_zero) - value)
    at_start = tail.at_zero + time * lax.stop_gradient((value - tail.at_zero) / step)
    value = jnp.where(time > 0, value, at_start)
    return jnp.where(trusted | (time == 0), 1 - value, jnp.nan)


class _Search(NamedTuple):
    """A bracket, the last point with its log-ratio of tail to target, and the next to try."""

    low: Array
    high: Array
    last: Array
    ratio: Array
    trial: Array
    error: Array


def quantile(tail: Tail, fixed: Tail, mean: Array, level: Float[Array, ""]) -> Float[Array, ""]:
    """The least time that a share `level` below 1 wait at most. `fixed` has no derivatives."""
    target, noise = 1 - level, _noise(level)
    waits = (target < tail.at_zero - noise) & (mean > 0) & (target > 0)
    found, converged = _search(fixed, *lax.stop_gradient((mean, target)), waits)
    on_jump, jump = jnp.bool(False), found.last
    if len(tail.jumps):
        jump = tail.jumps[jnp.argmin(abs(fixed.jumps - found.last))]
        on_jump = abs(jump - found.last) <= 100 * noise * found.last

    def residual(time: Array) -> Array:
        return jnp.where(on_jump | ~waits, time, tail.at(time)[0] - target)

    time = jnp.where(on_jump, jump, implicit(residual, jnp.where(waits, found.last, 1.0)))
    # The tail falls about exponentially, so this bounds the relative error in the time.
    slack = 2e-3 * target * jnp.maximum(jnp.log(tail.at_zero / target), 1.0)
    trusted = converged & (found.error + noise <= lax.stop_gradient(slack))
    return jnp.where(waits, jnp.where(trusted, time, jnp.nan), 0.0)


def _search(tail: Tail, mean: Array, target: Array, waits: Array) -> tuple[_Search, Array]:
    """The secant method on the logarithm of the tail, with bisection when it gains too little."""
    noise = _noise(target)

    def step(at: _Search) -> tuple[_Search, Array]:
        time = at.trial
        value, error = tail.at(time)
        ratio = jnp.log(jnp.maximum(value / target, 1e-3))
        low, high = jnp.where(ratio > 0, time, at.low), jnp.where(ratio > 0, at.high, time)
        secant = time - ratio * (time - at.last) / (ratio - at.ratio)
        gaining = (abs(ratio) < 0.7 * abs(at.ratio)) & (secant > low) & (secant < high)
        middle = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / 8)
        distance = jnp.minimum(abs(value - target), 1 - low / high)
        trial = jnp.where(gaining, secant, middle)
        return _Search(low, high, time, ratio, trial, error), jnp.where(waits, distance, 0.0)

    ratio, zero = jnp.log(tail.at_zero / target), jnp.zeros_like(target)
    guess = jnp.where(waits, mean / tail.at_zero * ratio, 1.0)
    # Markov's inequality bounds the quantile.
    start = _Search(zero, 2 * mean / target, zero, ratio, guess, zero)
    result = iterate(step, start, tolerance=noise, max_steps=MAX_STEPS)
    return result.state, result.converged
