"""The matrix G: the phase in which the queue has first fallen by one, from each starting phase.

It solves `G = E[exp(D[G] S)]`, where `D[G]` is the sum of `D_k G^k` and `S` is a service time
(Lucantoni 1991). Every iterate is kept stochastic. G is the only stochastic root, and that removes
the slow mode which belongs to the load, so plain iteration is as quick at load 0.999 as at 0.5.
Slowly switching phases have slow modes of their own, and for them Newton's method takes over.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.models.single_server.counting import Matrices
from jaxq.numerics.contraction import solve_contraction, solve_roughly
from jaxq.numerics.exponential import clock_rate
from jaxq.numerics.fixed_point import implicit, iterate
from jaxq.numerics.series import evaluate
from jaxq.numerics.small import normalized, off_diagonal
from jaxq.processes import Distribution

Square = Float[Array, "phases phases"]

PLAIN_STEPS = 80
NEWTON_STEPS = 60


class Passage(NamedTuple):
    """G, and an estimate of the relative error in its entries."""

    matrix: Square
    error: Float[Array, ""]


def first_passage(matrices: Matrices, service: Distribution) -> Passage:
    """G for a stable queue, with implicit derivatives."""
    propagator = service._propagator(clock_rate(-jnp.diag(matrices[0])))

    def step(guess: Square) -> Square:
        return normalized(propagator.mean(evaluate(matrices, guess)))

    fixed_matrices, fixed_service = lax.stop_gradient((matrices, service))
    fixed = fixed_service._propagator(clock_rate(-jnp.diag(matrices[0])))
    floor = _rarest_switch(fixed_matrices, fixed_service.mean)
    found, error = _search(
        lambda guess: normalized(fixed.mean(evaluate(fixed_matrices, guess))),
        len(matrices[0]),
        floor,
    )
    error += (fixed.error(evaluate(fixed_matrices, found)) / (found + floor)).max()
    return Passage(implicit(lambda guess: guess - step(guess), found, solve_contraction), error)


def _rarest_switch(matrices: Matrices, mean: Array) -> Float[Array, ""]:
    """The size below which an entry of G cannot matter: the rarest phase change in a service."""
    moves = off_diagonal(matrices.sum(axis=0))
    chance = jnp.where(moves > 0, moves, jnp.inf).min() * mean
    return jnp.clip(chance, float(jnp.finfo(mean.dtype).eps) ** 0.75, 1 / len(moves))


def _search(step: Callable[[Square], Square], phases: int, floor: Array) -> tuple[Square, Array]:
    eps = float(jnp.finfo(floor.dtype).eps)

    def plain(guess: Square) -> tuple[Square, Array]:
        better = step(guess)
        return better, (abs(better - guess) / (better + floor)).max()

    def newton(state: tuple[Square, Array, Array, Array]) -> tuple[Square, Array, Array, Array]:
        guess, size, _, count = state
        better, slope = jax.linearize(step, guess)
        scale = guess + floor
        change = solve_roughly(lambda x: x - slope(x * scale) / scale, (better - guess) / scale)
        guess = normalized(jnp.maximum(guess + change * scale, guess / 8))
        # After a step this small the next one is rounding alone, and so measures it.
        return guess, abs(change).max(), size <= eps**0.5, count + 1

    def unfinished(state: tuple[Square, Array, Array, Array]) -> Array:
        return ~state[2] & (state[3] < NEWTON_STEPS) & ~jnp.isnan(state[1])

    start = jnp.full((phases, phases), 1 / phases)
    first = iterate(plain, start, tolerance=16 * eps, max_steps=PLAIN_STEPS)
    state = first.state, jnp.where(first.converged, first.error, 1.0), first.converged, jnp.int32(0)
    return lax.while_loop(unfinished, newton, state)[:2]
