"""Koluzaeva's mean-value recursion in time, for the number at each node of an open network.

Nodes do not interact, so it works entry by entry on any shape.

Source: Koluzaeva, whose formula numbers are quoted.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.runtime.devices import by_platform, with_solver_settings
from jaxq.runtime.kernels import one_kernel, whole_batch, with_value

FORMS = ("auto", "basic", "improved")

BASIC_UP_TO = 0.4
"""The utilisation up to which the paper prefers its basic form."""

BLOCK = 1024
"""Steps summed at a time, so that a long mean keeps its digits in 32 bits."""

FIRST_STEPS = 16
"""Steps that every node takes before those that have drained are set aside."""

LANES = 32
"""Nodes that a CPU then takes through the other steps side by side."""

UNROLLED = 32


class Course(NamedTuple):
    """The results of the recursion."""

    delay: Float[Array, "*nodes"]
    """The wait at the last step, in mean service times."""
    average_number: Float[Array, "*nodes"]
    trajectory: Float[Array, "steps+1 *nodes"] | None


def recur(
    load: Array, servers: Array, scv: Array, initial: Array, *, steps: int, form: str, keep: bool
) -> Course:
    """Run `steps` steps of N <- load * (1 + delay(N)) from N = `initial`. `scv` is of service."""

    def course(load: Array, servers: Array, scv: Array, initial: Array) -> Course:
        limit = BASIC_UP_TO * (1 + 8 * jnp.finfo(load.dtype).eps)
        basic = load <= limit * servers if form == "auto" else form == "basic"
        rule = _rule(servers, scv, basic)
        before_last, total = _runner(steps - 1)(initial, load, *rule)
        delay = _delay(before_last, rule)
        average = (total + (initial + load + load * delay) / 2) / steps

        def step(number: Array, _: None) -> tuple[Array, Array]:
            return load + load * _delay(number, rule), number

        trajectory = lax.scan(step, initial, length=steps + 1)[1] if keep else None
        return Course(delay, average, trajectory)

    return _entrywise(course)(*jnp.broadcast_arrays(load, servers, scv, initial))


class Rule(NamedTuple):
    """Coefficients with which one short expression is formulas (1)-(2), or (4)-(6)."""

    servers: Array
    offset: Array
    slope: Array
    residual: Array
    per_round: Array


def _rule(servers: Array, scv: Array, basic: Array | bool) -> Rule:
    residual = (1 + scv) / 2
    slope = jnp.where(basic, 1.0, residual) / servers
    # Rounded up a little, so that a queue of exactly k times the servers counts as k full rounds.
    per_round = jnp.where(basic, 0.0, 1 + 2 * jnp.finfo(servers.dtype).eps) / servers
    return Rule(servers, jnp.where(basic, 0.0, slope), slope, residual, per_round)


def _delay(number: Array, rule: Rule) -> Array:
    """The wait in mean service times, given the number present. `rounds` is the paper's Theta."""
    queue = number - rule.servers
    rounds = jnp.floor(queue * rule.per_round)
    last_round = rule.offset + rule.slope * queue - rule.residual * rounds
    return jnp.where(queue > 0, last_round + jnp.where(rounds > 1, rounds - 1, 0.0), 0.0)


def _run(steps: int, number: Array, load: Array, *rule: Array) -> tuple[Array, Array]:
    """The number after `steps` steps, and the sum of the numbers after each."""

    def advance(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        number = load + load * _delay(state[0], Rule(*rule))
        return number, state[1] + number

    def block(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        length = jnp.minimum(BLOCK, steps - index * BLOCK)
        number, total = lax.fori_loop(0, length, advance, (state[0], jnp.zeros_like(state[0])))
        return number, state[1] + total

    return lax.fori_loop(0, -(-steps // BLOCK), block, (number, jnp.zeros_like(number)))


def _run_unrolled(steps: int, number: Array, load: Array, *rule: Array) -> tuple[Array, Array]:
    """`_run` for an accelerator, on which one kernel then takes `UNROLLED` steps."""

    def advance(state: tuple[Array, Array], _: None) -> tuple[Any, None]:
        number = load + load * _delay(state[0], Rule(*rule))
        return (number, state[1] + number), None

    def block(length: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        start = state[0], jnp.zeros_like(number)
        last, total = lax.scan(advance, start, length=length, unroll=UNROLLED)[0]
        return last, state[1] + total

    state = block(steps % BLOCK, (number, jnp.zeros_like(number)))
    return lax.fori_loop(0, steps // BLOCK, lambda _, at: block(BLOCK, at), state)


def _runner(steps: int) -> Callable[..., tuple[Array, Array]]:
    plain = functools.partial(_run, steps)
    if steps <= FIRST_STEPS:
        return plain

    def quicker(*arrays: Array) -> tuple[Array, Array]:
        skipping = functools.partial(_run_undrained, steps)
        unrolled = functools.partial(_run_unrolled, steps)
        flat = by_platform(*map(jnp.ravel, arrays), cpu=skipping, default=unrolled)
        return jax.tree.map(lambda result: result.reshape(arrays[0].shape), flat)

    return with_value(plain, whole_batch(quicker, -1))


def _run_undrained(steps: int, number: Array, load: Array, *rule: Array) -> tuple[Array, Array]:
    """`_run` on vectors. A node with no queue and N = load stays there, so it needs no steps."""
    number, total = one_kernel(functools.partial(_run, FIRST_STEPS))(number, load, *rule)
    rest, width = steps - FIRST_STEPS, min(LANES, len(number))
    busy = (number != load) | (load > Rule(*rule).servers)
    (order,) = jnp.nonzero(busy, size=len(busy))

    def group(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        lanes = lax.dynamic_slice_in_dim(order, index * width, width)
        nodes = (array[lanes] for array in (number, load, *rule))
        last, more = one_kernel(functools.partial(_run, rest))(*nodes)
        return state[0].at[lanes].set(last), state[1].at[lanes].set(more)

    last, more = lax.fori_loop(0, -(-busy.sum() // width), group, (number, number))
    return last, total + jnp.where(busy, more, rest * load)


def _entrywise(function: Callable[..., Any]) -> Callable[..., Any]:
    """Differentiate a function whose entries are independent by one forward pass an argument.

    Reverse mode then keeps a few slopes for each entry, where a loop would keep every step.
    """
    wrapped = jax.custom_jvp(function)

    def slope(index: int, *arguments: Array) -> Any:
        def vary(argument: Array) -> Any:
            return function(*arguments[:index], argument, *arguments[index + 1 :])

        return jax.jvp(vary, (arguments[index],), (jnp.ones_like(arguments[index]),))[1]

    @with_solver_settings
    def rule(arguments: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        terms = [
            jax.tree.map(tangent.__mul__, _entrywise(functools.partial(slope, index))(*arguments))
            for index, tangent in enumerate(tangents)
            if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
        ]
        return wrapped(*arguments), jax.tree.map(lambda *parts: sum(parts), *terms)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
