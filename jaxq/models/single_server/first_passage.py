"""The matrix G: the phase in which the queue has first fallen by one, from each starting phase.

It solves `G = E[exp(D[G] S)]`, where `D[G]` is the sum of `D_k G^k` and `S` is a service time
(Lucantoni 1991). Every iterate is kept stochastic. G is the only stochastic root, and that removes
the slow mode which belongs to the load, so iteration is as quick at load 0.999 as at 0.5. Slowly
switching phases have slow modes of their own. Anderson's acceleration goes first, and if it stalls
Newton's method takes over; with few phases Newton's steps are cheap enough to go alone.

The equation has other roots, with negative entries, and they draw Newton's steps too. So a step
that heads out of the positive matrices is tried again with damping, which turns it towards the
plain iteration, and that converges from any stochastic start.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.markov.uniformization import uniformization_rate
from jaxq.models.single_server.tally import Matrices
from jaxq.numerics.contraction import DENSE, solve_contraction, solve_roughly
from jaxq.numerics.fixed_point import implicit
from jaxq.numerics.series import evaluate
from jaxq.numerics.small import normalized, off_diagonal
from jaxq.numerics.two_step import accelerate
from jaxq.processes import Distribution
from jaxq.processes.distribution import Propagator

Square = Float[Array, "phases phases"]

NEWTON_STEPS = 200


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
    propagator = service._propagator(uniformization_rate(-jnp.diag(matrices[0])))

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
    caution: Array
    done: Array
    steps: Array


def _search(step: Propagator, phases: int, floor: Array) -> tuple[Square, Array]:
    eps = float(jnp.finfo(floor.dtype).eps)

    def newton(at: _Newton) -> _Newton:
        image, slope, noise = jax.linearize(step, at.guess, has_aux=True)
        scale = at.guess + floor
        residual = image - at.guess
        # Damping in proportion to the residual keeps the convergence quadratic.
        damped = 1 + at.caution * abs(residual).max()
        change = solve_roughly(lambda x: damped * x - slope(x * scale) / scale, residual / scale)
        move, stride = change * scale, abs(change).max()
        astray = -(at.guess + move).min() > abs(move).max() / 4 + eps
        least = jnp.minimum(at.guess, image) / 8
        guess = jnp.where(astray, image, normalized(jnp.maximum(at.guess + move, least)))
        caution = jnp.where(astray, jnp.clip(4 * at.caution, 4, eps**-0.25), at.caution / 2)
        # After a step this small the next one is rounding alone, and so measures it.
        done = (at.stride <= eps**0.5) | jnp.isnan(stride) | (at.steps == NEWTON_STEPS)
        return _Newton(guess, stride + (noise / scale).max(), stride, caution, done, at.steps + 1)

    start = jnp.full((phases, phases), 1 / phases)
    at = _Newton(start, jnp.ones(()), jnp.ones(()), jnp.zeros(()), jnp.bool(False), jnp.int32(0))
    if start.size > DENSE:
        first = accelerate(step, start, tolerance=32 * eps, floor=floor)
        guess = jnp.where(first.converged, first.point, start)
        at = at._replace(guess=guess, error=first.error, done=first.converged)
    return lax.while_loop(lambda at: ~at.done, newton, at)[:2]
