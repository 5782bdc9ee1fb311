"""The law at given times, by uniformisation: a Poisson mixture of the steps of a discrete chain.

Time is counted in ticks of a clock as fast as the fastest state. Stepping the law costs time in
proportion to the ticks. Squaring the dense transition matrix costs their logarithm, which is what
makes a stiff chain quick, but also the cube of the states.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.arrays import is_traced, namespace, to_device, to_host
from jaxq.core.checks import within_limit
from jaxq.core.fields import Real
from jaxq.core.text import brief
from jaxq.markov.lattice.stencil import Moves, Shape, along, inflow, total_rate
from jaxq.markov.uniformization import uniformization_rate
from jaxq.numerics.loops import repeat_while
from jaxq.numerics.poisson import poisson_term
from jaxq.numerics.small import matmul, normalized

MAX_SQUARED_STATES = 4096
MAX_STEPPING = 200_000_000_000
"""The largest product of states and ticks."""
TRACED_SQUARED_STATES = 512
TRACED_TICKS = 2**16
"""When rates or times are traced: the most states that are squared, and else the most ticks."""

SQUARINGS = (10, 10)
BLOCK = 16
ONE_TICK = 24
"""The terms that carry a law over at most one tick: the Poisson mass beyond is below 1e-24."""


def as_law(shape: Shape, initial: Any) -> Float[Array, " *shape"]:
    """Probabilities over the box, from those or from one state."""
    given = Real().convert("initial", initial)
    if given.shape == shape and (shape != (1,) or is_traced(given) or np.any(given)):
        return given
    if given.size != len(shape) or given.ndim > 1:
        raise ValueError(
            f"initial must be a state, such as {(0,) * len(shape)}, or probabilities of shape "
            f"{shape}; got shape {given.shape}"
        )
    xp = namespace(given)
    state, law = xp.asarray(given).ravel(), xp.ones(())
    for axis, length in enumerate(shape):
        law = law * along(xp.arange(length) == state[axis], axis, len(shape))
    if not is_traced(law) and not law.any():
        raise ValueError(
            f"initial must be a state in the box of shape {shape}; got {brief(initial)}"
        )
    return to_device(law)


def plan_ticks(shape: Shape, moves: Any, times: Any, max_ticks: int | None) -> int | None:
    """The most ticks to step through, or `None` to square instead."""
    states = math.prod(shape)
    if max_ticks is not None:
        return max_ticks
    if is_traced((moves, times)):
        return None if states <= TRACED_SQUARED_STATES else TRACED_TICKS
    fastest = np.max(sum(to_host(moves).values()))
    ticks = float(fastest) * float(np.max(np.asarray(times), initial=0.0))
    instead = "Ask for earlier times, or for the stationary law with solve()."
    # A multiplication inside matmul costs about a fiftieth of one state's step.
    cheaper = states**2 * math.log2(ticks + 2) < 50 * ticks
    if states <= TRACED_SQUARED_STATES or (states <= MAX_SQUARED_STATES and cheaper):
        within_limit("the time in ticks", int(min(ticks, 1e40)), 2 ** math.prod(SQUARINGS), instead)
        return None
    within_limit("states times ticks", states * int(min(ticks, 1e40)), MAX_STEPPING, instead)
    return max(TRACED_TICKS, 1 << int(ticks).bit_length())


def evolve(
    moves: Moves, law: Float[Array, " *shape"], times: Float[Array, " times"], max_ticks: int | None
) -> Float[Array, "times *shape"]:
    """The law at each time; NaN at those that lie past the most ticks."""
    leaving = total_rate(law.shape, moves)
    # A slightly faster clock gives each state a chance to stay that rounding cannot make negative.
    clock = 1.01 * uniformization_rate(leaving)
    scaled, stay = {step: rates / clock for step, rates in moves.items()}, 1 - leaving / clock

    def tick(mass: Array) -> Array:
        mass = mass.reshape(law.shape)
        return (mass * stay + inflow(scaled, mass)).ravel()

    if max_ticks is None:
        laws = _by_squaring(tick, law.ravel(), times * clock)
    else:
        laws = _by_stepping(tick, law.ravel(), times * clock, 1.02 * max_ticks)
    return normalized(laws).reshape(len(times), *law.shape)


def _by_squaring(tick: Any, law: Array, ticks: Array) -> Float[Array, "times states"]:
    """Carry the law over the fraction of a tick, then over each power of two in the rest."""
    whole = jnp.floor(lax.stop_gradient(ticks))

    def within_tick(rows: Array, fraction: Array) -> Array:
        def horner(total: Array, n: Array) -> tuple[Array, None]:
            return rows + jax.vmap(tick)(total) * (fraction / n), None

        terms = jnp.arange(ONE_TICK, 0.0, -1)
        return normalized(lax.scan(jax.checkpoint(horner), rows, terms)[0])

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        laws, matrix, left = state
        half = jnp.floor(left / 2)
        laws = jnp.where((left > 2 * half)[:, None], matmul(laws, matrix), laws)
        # Each squaring would double an error in the row sums.
        return laws, normalized(matmul(matrix, matrix)), half

    laws = within_tick(jnp.tile(law, (len(ticks), 1)), (ticks - whole)[:, None])
    start = laws, within_tick(jnp.eye(len(law)), jnp.ones(())), whole
    laws, _, left = repeat_while(lambda state: (state[2] > 0).any(), double, start, SQUARINGS)
    return jnp.where(left[:, None] > 0, jnp.nan, laws)


def _by_stepping(tick: Any, law: Array, ticks: Array, most: float) -> Float[Array, "times states"]:
    """Add up the law after each number of ticks, times the chance of that number."""
    reachable = ticks <= most
    ticks = jnp.where(reachable, ticks, 0.0)
    last = lax.stop_gradient(_enough(jnp.max(ticks, initial=0.0)))

    def block(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        laws, mass, done = state
        mass, passed = lax.scan(lambda mass, _: (tick(mass), mass), mass, length=BLOCK)
        chances = poisson_term(done + jnp.arange(float(BLOCK)), ticks[:, None])
        return laws + matmul(chances, passed), mass, done + BLOCK

    side = math.ceil((_enough(most) / BLOCK + 1) ** (1 / 3))
    start = jnp.zeros((len(ticks), len(law))), law, jnp.int32(0)
    laws = repeat_while(lambda state: state[2] <= last, block, start, (side,) * 3)[0]
    return jnp.where(reachable[:, None], laws, jnp.nan)


def _enough(ticks: Any) -> Any:
    """A count past which the Poisson mass is below 1e-30."""
    return ticks + 12 * ticks**0.5 + 40
