"""The matrix G: the phase in which the queue has first fallen by one, from each starting phase.

It solves `G = E[exp(D[G] S)]`, where `D[G]` is the sum of `D_k G^k` and `S` is a service time
(Lucantoni 1991). Every iterate is kept stochastic. G is the only stochastic root, and that removes
the slow mode which belongs to the load, so iteration is as quick at load 0.999 as at 0.5. Slowly
switching phases have slow modes of their own. Anderson's acceleration goes first, and if it stalls
Newton's method takes over; with few phases Newton's steps are cheap enough to go alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.models.single_server.counting import Matrices
from jaxq.numerics.contraction import DENSE, solve_contraction, solve_roughly
from jaxq.numerics.exponential import clock_rate
from jaxq.numerics.fixed_point import implicit
from jaxq.numerics.series import evaluate
from jaxq.numerics.small import normalized, off_diagonal
from jaxq.numerics.two_step import accelerate
from jaxq.processes import Distribution
from jaxq.processes.distribution import Propagator

Square = Float[Array, "phases phases"]

NEWTON_STEPS = 60


class Passage(NamedTuple):
    """G, and an estimate of the relative error in its entries."""

    matrix: Square
    error: Float[Array, ""]


def first_passage(matrices: Matrices, service: Distribution) -> Passage:
    """G for a stable queue, with implicit derivatives."""
    fixed_matrices, fixed_service = lax.stop_gradient((matrices, service))
    floor = _rarest_switch(fixed_matrices, fixed_service.mean)
    found, error = _search(_step(fixed_matrices, fixed_service), len(matrices[0]), floor)
    step = _step(matrices, service)
    return Passage(implicit(lambda guess: guess - step(guess)[0], found, solve_contraction), error)


def _step(matrices: Matrices, service: Distribution) -> Propagator:
    """The right side of the equation for G, and the error in computing it."""
    propagator = service._propagator(clock_rate(-jnp.diag(matrices[0])))

    def step(guess: Square) -> tuple[Square, Array | float]:
        image, error = propagator(evaluate(matrices, guess))
        return normalized(image), error

    return step


def _rarest_switch(matrices: Matrices, mean: Array) -> Float[Array, ""]:
    """The size below which an entry of G cannot matter: the rarest phase change in a service."""
    moves = off_diagonal(matrices.sum(axis=0))
    chance = jnp.where(moves > 0, moves, jnp.inf).min() * mean
    return jnp.clip(chance, float(jnp.finfo(mean.dtype).eps) ** 0.75, 1 / len(moves))


class _Newton(NamedTuple):
    guess: Square
    error: Array
    stride: Array
    done: Array
    steps: Array


def _search(step: Propagator, phases: int, floor: Array) -> tuple[Square, Array]:
    eps = float(jnp.finfo(floor.dtype).eps)

    def newton(at: _Newton) -> _Newton:
        image, slope, noise = jax.linearize(step, at.guess, has_aux=True)
        scale = at.guess + floor
        change = solve_roughly(lambda x: x - slope(x * scale) / scale, (image - at.guess) / scale)
        guess = normalized(jnp.maximum(at.guess + change * scale, at.guess / 8))
        stride = abs(change).max()
        # After a step this small the next one is rounding alone, and so measures it.
        done = (at.stride <= eps**0.5) | jnp.isnan(stride) | (at.steps == NEWTON_STEPS)
        return _Newton(guess, stride + (noise / scale).max(), stride, done, at.steps + 1)

    # From the most mixed matrix, Newton's steps come down on G and not on a spurious root.
    start = jnp.full((phases, phases), 1 / phases)
    at = _Newton(start, jnp.ones(()), jnp.ones(()), jnp.bool(False), jnp.int32(0))
    if start.size > DENSE:
        first = accelerate(step, start, tolerance=32 * eps, floor=floor)
        guess = jnp.where(first.converged, first.point, start)
        at = at._replace(guess=guess, error=first.error, done=first.converged)
    return lax.while_loop(lambda at: ~at.done, newton, at)[:2]
