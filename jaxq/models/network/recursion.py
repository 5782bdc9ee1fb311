"""Koluzaeva's recursion in time. Nodes do not interact, so it works entry by entry on any shape."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

FORMS = ("auto", "basic", "improved")

BASIC_UP_TO = 0.4
"""The utilisation up to which the paper prefers its basic form."""

BLOCK = 1024
"""Steps summed at a time, so that a long mean keeps its digits in 32 bits."""


class Course(NamedTuple):
    """Where the recursion went."""

    delay: Float[Array, "*nodes"]
    """The wait at the last step, in mean service times."""
    average_number: Float[Array, "*nodes"]
    trajectory: Float[Array, "steps+1 *nodes"] | None


def recur(
    load: Array,
    servers: Array,
    service_scv: Array,
    initial: Array,
    *,
    steps: int,
    form: str,
    keep: bool,
) -> Course:
    """Run `steps` steps of N <- load * (1 + delay(N)) from N = `initial`."""
    eps = jnp.finfo(load.dtype).eps

    def course(load: Array, servers: Array, service_scv: Array, initial: Array) -> Course:
        basic = load <= BASIC_UP_TO * (1 + 8 * eps) * servers if form == "auto" else form == "basic"
        delay = _delay_rule(servers, service_scv, basic)

        def step(number: Array) -> Array:
            return load + load * delay(number)

        before_last, total = _run(step, initial, steps - 1)
        last = step(before_last)
        average = (total + (initial + last) / 2) / steps
        trajectory = None
        if keep:
            trajectory = lax.scan(lambda n, _: (step(n), n), initial, length=steps + 1)[1]
        return Course(delay(before_last), average, trajectory)

    return _entrywise(course)(*jnp.broadcast_arrays(load, servers, service_scv, initial))


def _delay_rule(
    servers: Array, service_scv: Array, basic: Array | bool
) -> Callable[[Array], Array]:
    """The wait in mean service times, given the number at the node: formulas (1)-(2) or (4)-(6)."""
    # Rounded up a little, so that a queue of exactly k times the servers counts as k full rounds.
    per_server = 1 / servers
    per_round = per_server * (1 + 2 * jnp.finfo(servers.dtype).eps)
    residual = (1 + service_scv) / 2

    def delay(number: Array) -> Array:
        queue = number - servers
        rounds = jnp.floor(queue * per_round)
        place = (queue + 1) * per_server - rounds
        improved = jnp.maximum(rounds - 1, 0) + place * residual
        return jnp.where(queue > 0, jnp.where(basic, queue * per_server, improved), 0.0)

    return delay


def _run(step: Callable[[Array], Array], number: Array, steps: int) -> tuple[Array, Array]:
    """The number after `steps` steps, and the sum of the numbers after each."""

    def advance(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        number = step(state[0])
        return number, state[1] + number

    def block(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        length = jnp.minimum(BLOCK, steps - index * BLOCK)
        number, total = lax.fori_loop(0, length, advance, (state[0], jnp.zeros_like(state[0])))
        return number, state[1] + total

    return lax.fori_loop(0, -(-steps // BLOCK), block, (number, jnp.zeros_like(number)))


def _entrywise(function: Callable[..., Any]) -> Callable[..., Any]:
    """Differentiate a function whose entries are independent by one forward pass an argument.

    Reverse mode then keeps a few slopes for each entry, where a loop would keep every step.
    """
    wrapped = jax.custom_jvp(function)

    def slope(index: int, *arguments: Array) -> Any:
        def vary(argument: Array) -> Any:
            return function(*arguments[:index], argument, *arguments[index + 1 :])

        return jax.jvp(vary, (arguments[index],), (jnp.ones_like(arguments[index]),))[1]

    def rule(arguments: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        terms = [
            jax.tree.map(tangent.__mul__, _entrywise(functools.partial(slope, index))(*arguments))
            for index, tangent in enumerate(tangents)
            if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
        ]
        return wrapped(*arguments), jax.tree.map(lambda *parts: sum(parts), *terms)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
