"""Erlang's formulas B and C, and the Poisson terms and tail sums that they are ratios of.

Those are incomplete gamma functions, scaled, so any real count costs the same. With p(x) = y^x e^-y
/ Gamma(x + 1), the sums beside a term are integrals of one bump, f(v) = exp(x v - y (e^v - 1)):

    (p(x) + p(x + 1) + ...) / p(x)     = x * integral of f over v < 0
    (p(x - 1) + p(x - 2) + ...) / p(x) = x * integral of f over v > 0   (continued to any x)

Only the side away from the peak is integrated. There f falls steadily, like something between an
exponential and a Gaussian, so one Gauss-Legendre rule serves every size, and differentiates to any
order. The other side is the larger part of a whole, so subtracting to get it costs no digits.

Source: Erlang (1917); Loader (2000), for the terms; Jagerman (1974), for the integral.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxq.core.arrays import shield, to_host
from jaxq.core.fields import Numbers, Real
from jaxq.numerics.tolerances import epsilon
from jaxq.runtime.compiling import Compiled


def erlang_b(servers: Numbers, load: Numbers) -> Float[Array, "..."]:
    """The share of calls lost when `load` Erlangs are offered to `servers` with no queue.

    The arguments broadcast. Fractional servers follow the usual continuation,
    1 / B = integral over t > 0 of exp(-t) (1 + t / load) ** servers, so both are differentiable.

    Args:
        servers: The number of servers.
        load: The rate of calls times their mean duration, in Erlangs.

    Returns:
        The probability of blocking; NaN where a traced argument is invalid.

    Raises:
        ValueError: A concrete argument is negative or not finite.

    Examples:
        >>> import jaxq
        >>> print(f"{jaxq.erlang_b(10, 5.084):.4f} {jaxq.erlang_b(200, 20):.4e}")
        0.0200 4.1997e-124
    """
    return _checked_b(*_arguments("erlang_b", servers, load))


def erlang_c(servers: Numbers, load: Numbers) -> Float[Array, "..."]:
    """The share of calls that wait when `load` Erlangs are offered to `servers` with a queue.

    It is 1 where `load >= servers`: the queue then grows without bound, and everyone waits.

    Args:
        servers: The number of servers, which may be fractional. The arguments broadcast.
        load: The rate of calls times their mean duration, in Erlangs.

    Returns:
        The probability of waiting; NaN where a traced argument is invalid.

    Raises:
        ValueError: A concrete argument is negative or not finite.

    Examples:
        >>> import jaxq
        >>> print(f"{jaxq.erlang_c(500, 487):.4f} {jaxq.erlang_c(13.5, 10):.4f}")
        0.4465 0.2240
    """
    return _checked_c(*_arguments("erlang_c", servers, load))


def lost_and_carried(servers: Array, load: Array) -> tuple[Array, Array]:
    """Erlang's B and 1 - B, each to its own relative accuracy."""
    tail = smaller_tail(servers, load)
    term = poisson_term(servers, load)
    lost = jnp.where(tail.lower, 1.0, term)
    carried = jnp.where(tail.lower, servers * tail.mass, 1 - term * (1 + load * tail.mass))
    # With no servers that difference is rounding alone: drop its value and keep its slope.
    carried -= lax.stop_gradient(jnp.where((servers == 0) | (carried < 0), carried, 0.0))
    return lost / (lost + carried), carried / (lost + carried)


def delay_probability(servers: Array, load: Array) -> Array:
    """Erlang's C, unchecked."""
    stable = load < servers
    servers, load = jnp.where(stable, servers, 1.0), jnp.where(stable, load, 0.0)
    lost, carried = lost_and_carried(servers, load)
    return jnp.where(stable, lost / (lost + carried * (servers - load) / servers), 1.0)


def is_overloaded(servers: Array, load: Array, roundings: Array | float = 1.0) -> Array:
    """Whether `load` reaches `servers`, or would but for that many roundings on the way to it."""
    return load >= servers * (1 - roundings * epsilon())


def _arguments(owner: str, servers: Any, load: Any) -> list[Array]:
    spec, arrays = Real(), []
    for name, value in (("servers", servers), ("load", load)):
        arrays.append(spec.convert(f"{owner}: {name}", value))
        for requirement in spec.requirements(name, to_host(arrays[-1])):
            requirement.enforce(owner)
    try:
        np.broadcast_shapes(*(array.shape for array in arrays))
    except ValueError:
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise ValueError(f"{owner}: servers and load must broadcast; got shapes {shapes}") from None
    return arrays


def _nan_if_invalid(formula: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    @Compiled
    def checked(servers: Array, load: Array) -> Array:
        valid = (servers >= 0) & (load >= 0) & jnp.isfinite(servers) & jnp.isfinite(load)
        return jnp.where(valid, formula(*shield(valid, (servers, load))), jnp.nan)

    return checked


_checked_b = _nan_if_invalid(lambda servers, load: lost_and_carried(servers, load)[0])
_checked_c = _nan_if_invalid(delay_probability)


SHIFT = 12
"""Small counts are moved up by this many exact steps, to where Stirling and the rule are exact."""

DEPTH = 40.0
"""The integral stops where the bump has fallen by `exp(-DEPTH)`."""

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_STIRLING = (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


class Tail(NamedTuple):
    """The smaller tail beside p(x), with t(j) = p(x + j) / p(x).

    If `lower`, then `mass` is (t(-1) + t(-2) + ...) / x. Otherwise `mass` is
    (t(1) + t(2) + ...) / y and `moment` is (t(1) + 2 t(2) + ...) / y, which stay exact at y = 0.
    """

    lower: Bool[Array, "*batch"]
    mass: Float[Array, "*batch"]
    moment: Float[Array, "*batch"]


@jax.jit
def poisson_term(count: Float[Array, "*#batch"], mean: Float[Array, "*#batch"]) -> Array:
    """`mean ** count * exp(-mean) / Gamma(count + 1)`, with no large terms left to cancel."""
    shifted = count + SHIFT
    present = mean / shifted > 0
    safe = jnp.where(present, mean, 1.0)
    ratio = safe / shifted
    # Put back what rounding took from the ratio. XLA's log1p would not do: it is 1e-14 off at -0.4.
    rounding = ((safe - shifted) / shifted - (ratio - 1)) / ratio
    log_ratio = jnp.log(ratio) + lax.stop_gradient(jnp.where(ratio > 0.5, rounding, 0.0))
    inverse = 1 / shifted
    stirling, steps_back = 0.0 * inverse, jnp.sqrt(inverse / (2 * np.pi))
    for coefficient in _STIRLING:
        stirling = stirling * inverse**2 + coefficient
    for step in range(1, SHIFT):
        steps_back *= 1 - step * inverse
    term = jnp.exp(count * log_ratio - (safe - shifted) - stirling * inverse) * steps_back
    # The logarithm has no derivative at a mean of 0, so give the first two by the series.
    small = jnp.where(present, 0.0, mean)
    half_square = small**2 / 2
    at_zero = jnp.where(count == 1, small - small**2, jnp.where(count == 2, half_square, 0.0))
    return jnp.where(present, term, jnp.where(count == 0, 1 - small + half_square, at_zero))


@jax.jit
def smaller_tail(count: Float[Array, "*#batch"], mean: Float[Array, "*#batch"]) -> Tail:
    """The sum of Poisson terms on the side of `count` that is away from `mean`."""
    lower = mean > jnp.maximum(count, 1)
    start = jnp.where(lower, count, count + SHIFT)
    area, first_moment = _integrate(start, mean, lower)
    rate = jnp.where(lower, 0.0, mean)
    mass, moment = start * area, start * rate * first_moment
    for step in range(SHIFT, 1, -1):
        ratio = rate / (count + step)
        mass, moment = 1 + ratio * mass, ratio * (moment + mass)
    return Tail(lower, jnp.where(lower, area, mass / (count + 1)), (moment + mass) / (count + 1))


def gamma_tails(shape: Array, point: Array, tail: Tail) -> tuple[Array, Array]:
    """The regularised incomplete gamma functions P and Q, given `smaller_tail(shape, point)`."""
    ratio = jnp.where(tail.lower, shape * tail.mass, 1 + point * tail.mass)
    part = poisson_term(shape, point) * ratio
    return jnp.where(tail.lower, 1 - part, part), jnp.where(tail.lower, part, 1 - part)


def _integrate(count: Array, mean: Array, lower: Array) -> tuple[Array, Array]:
    """The integrals of f(v) and (1 - e^v) f(v), over v > 0 if `lower` and else over v < 0."""
    end = _reach(*lax.stop_gradient((count, mean)), lower)
    points, weights = (jnp.asarray(a / 2, end.dtype) for a in (_POINTS + 1, _WEIGHTS))
    v = end[..., None] * points
    growth = jnp.expm1(v)
    bump = weights * jnp.exp(count[..., None] * v - mean[..., None] * growth)
    return abs(end) * bump.sum(-1), -abs(end) * (growth * bump).sum(-1)


def _reach(count: Array, mean: Array, lower: Array) -> Array:
    """A v just past where log f(v) = -DEPTH, from bounds on e^v - 1 - v that give quadratics."""
    gap = abs(count - mean)
    # For v > 0 the bound is v^2 / 2, which one step of v = log(1 + (DEPTH + x v) / y) tightens.
    rough = 2 * DEPTH / (gap + jnp.hypot(gap, jnp.sqrt(2 * DEPTH * mean)))
    right = jnp.log1p((DEPTH + count * rough) / jnp.maximum(mean, 1))
    # For v < 0 it is v^2 / (2 - v).
    slope = gap - DEPTH / 2
    left = 2 * DEPTH / (slope + jnp.hypot(slope, jnp.sqrt(2 * DEPTH * count)))
    return jnp.where(lower, right, -left)
