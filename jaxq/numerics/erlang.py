"""Erlang's loss and delay formulas (B and C), for any real number of servers.

They are ratios of incomplete gamma functions, so the cost is the same at every size.

Source: Erlang (1917); Jagerman (1974), for fractional servers.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.arrays import shield, to_host
from jaxq.core.fields import Numbers, Real
from jaxq.numerics.poisson import poisson_term, smaller_tail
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
