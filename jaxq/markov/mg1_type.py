"""Markov chains of M/G/1 type, which fall by at most one level a step (Neuts 1989).

An unbounded chain is solved by its matrix G (Lucantoni 1991) and the recursion of Ramaswami (1988).
A finite one is solved by level crossing or by censoring, which add only positive numbers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.markov.counting import Blocks, Duration, Matrices, Propagator
from jaxq.markov.gth import fundamental_matrix, stationary_vector
from jaxq.markov.uniformization import uniformization_rate
from jaxq.numerics import anderson
from jaxq.numerics.dense import matmul, normalized, off_diagonal, point_by_point
from jaxq.numerics.fixed_point import implicit, iterate
from jaxq.numerics.series import evaluate, folded_tails, long_scan, renewal, shifted, tail_sums
from jaxq.numerics.tolerances import epsilon, half_digits, iteration_tolerance, tiny
from jaxq.runtime.kernels import any_in_batch

Square = Float[Array, "phases phases"]
Levels = Float[Array, "levels phases"]

NEWTON_STEPS = 200


def first_passage(matrices: Matrices, service: Duration) -> tuple[Square, Float[Array, ""]]:
    """G of a stable BMAP/G/1 queue, with implicit derivatives, and its relative error.

    G is the law of the phase in which the queue has first fallen by one. It solves
    `G = E[exp(D[G] S)]`, where `D[G]` is the sum of `D_k G^k` and `S` a service time. Keeping every
    iterate stochastic removes the slow mode that belongs to the load, so load 0.999 costs what load
    0.5 does.
    """
    fixed_matrices, fixed_service = lax.stop_gradient((matrices, service))
    floor = _rarest_switch(fixed_matrices, fixed_service.mean)
    found, error = _search(_step(fixed_matrices, fixed_service), len(matrices[0]), floor)
    step = _step(matrices, service)
    return implicit(lambda guess: guess - step(guess)[0], found, anderson.solve_contraction), error


def _step(matrices: Matrices, service: Duration) -> Propagator:
    """The right side of the equation for G, and the error in computing it."""
    propagator = service.propagator(uniformization_rate(-jnp.diag(matrices[0])))

    def step(guess: Square) -> tuple[Square, Array | float]:
        image, error = propagator(evaluate(matrices, guess))
        return normalized(image), error

    return step


def _rarest_switch(matrices: Matrices, mean: Array) -> Float[Array, ""]:
    """The size below which an entry of G cannot matter: the rarest phase change in a service."""
    moves = off_diagonal(matrices.sum(axis=0))
    chance = jnp.where(moves > 0, moves, jnp.inf).min() * mean
    return jnp.clip(chance, iteration_tolerance(), 1 / len(moves))


class _Newton(NamedTuple):
    guess: Square
    error: Array
    size: Array
    damping: Array
    done: Array
    steps: Array


def _search(step: Propagator, phases: int, floor: Array) -> tuple[Square, Array]:
    """Anderson's acceleration, then Newton's method if it stalls; with few phases, Newton's alone.

    Roots with negative entries attract Newton's steps too. A step that heads for one is tried again
    with damping, which turns it towards the plain iteration, and that always converges.
    """
    eps = epsilon()

    def newton(at: _Newton) -> _Newton:
        image, slope, noise = jax.linearize(step, at.guess, has_aux=True)
        scale = at.guess + floor
        residual = image - at.guess
        # Damping in proportion to the residual keeps the convergence quadratic.
        damped = 1 + at.damping * abs(residual).max()
        relative = residual / scale
        change = anderson.solve_roughly(lambda x: damped * x - slope(x * scale) / scale, relative)
        move, size = change * scale, abs(change).max()
        negative = -(at.guess + move).min() > abs(move).max() / 4 + eps
        least = jnp.minimum(at.guess, image) / 8
        guess = jnp.where(negative, image, normalized(jnp.maximum(at.guess + move, least)))
        damping = jnp.where(negative, jnp.clip(4 * at.damping, 4, eps**-0.25), at.damping / 2)
        # After a step this small the next one is rounding alone, and so measures it.
        done = (at.size <= half_digits()) | jnp.isnan(size) | (at.steps == NEWTON_STEPS)
        return _Newton(guess, size + (noise / scale).max(), size, damping, done, at.steps + 1)

    def update(guess: Square) -> tuple[Square, Square, Array | float]:
        image, noise = step(guess)
        return image, 1 / (image + floor), noise

    def finished(at: _Newton) -> _Newton:
        return lax.while_loop(lambda at: ~at.done, newton, at)

    start = jnp.full((phases, phases), 1 / phases)
    at = _Newton(start, jnp.ones(()), jnp.ones(()), jnp.zeros(()), jnp.bool(False), jnp.int32(0))
    if start.size > anderson.DENSE:
        first = anderson.accelerate(
            update,
            start,
            tolerance=32 * eps,
            max_steps=anderson.ACCELERATED_STEPS,
            depth=3,
            mix_below=jnp.inf,
            guard=lambda mixed, plain: jnp.maximum(mixed, plain / 8),
        )
        guess = jnp.where(first.converged, first.point, start)
        at = at._replace(guess=guess, error=first.error, done=first.converged)
        return lax.cond(any_in_batch(~at.done), point_by_point(finished), lambda x: x, at)[:2]
    return finished(at)[:2]


def ramaswami(inflow: Float[Array, "levels phases"], ends: Blocks, passage: Square) -> Levels:
    """The levels from 1 of an unbounded chain, by Ramaswami's recursion: Denisova's (12).

    `ends` are the blocks `A_k`, and `inflow[k]` is the flow from level 0 that first comes to rest
    at level `k + 1`. Both must be folded by G, which is `passage`.
    """
    returns = folded_tails(ends, passage if len(passage) > 1 else None)[1:]
    visits = fundamental_matrix(returns[0], ends[0].sum(axis=1))
    return renewal(matmul(inflow, visits), matmul(returns, visits).at[0].set(0.0))


def level_crossing(entries: Blocks, ends: Blocks, room: Array) -> Levels:
    """The unnormalised levels 0 to `room` of a chain with one phase, by balancing each cut.

    `entries` is the row of blocks out of level 0, and `ends` the blocks `A_k`. This is Samouylov
    and Sopin's (1), summed so that nothing is subtracted. In overload the levels grow
    geometrically, so they are solved for with that growth divided out.
    """
    index = jnp.arange(len(ends), dtype=float)
    down = jnp.maximum(ends[0, 0, 0], tiny() ** 0.4)
    up = jnp.append(tail_sums(ends[:, 0, 0])[1:], 0.0).at[0].set(0.0)
    growth = _growth(lax.stop_gradient(up / down))
    damping = jnp.exp(-growth * index) / down
    source = tail_sums(entries[:, 0, 0]).at[0].set(0.0)
    scale = lax.stop_gradient(jnp.where(source[1] > 0, source[1], 1.0))
    levels = renewal((source / scale * damping)[:, None], (up * damping)[:, None, None])
    levels = (levels * scale).at[0].set(1.0)
    factors = jnp.where(index <= room, jnp.exp(growth * jnp.minimum(index - room, 0)), 0.0)
    return factors[:, None] * levels


def _growth(kernel: Float[Array, " lags"]) -> Float[Array, ""]:
    """Roughly, the least `s >= 0` at which `kernel[k] * exp(-s k)` sums to at most 1."""
    lags = jnp.arange(len(kernel), dtype=float)

    def newton(rate: Array) -> tuple[Array, Array]:
        terms = kernel * jnp.exp(-rate * lags)
        excess = jnp.log(jnp.maximum(terms.sum(), 1.0))
        slope = jnp.where(excess > 0, (lags * terms).sum() / terms.sum(), 1.0)
        return rate + excess / slope, excess * len(kernel)

    return iterate(newton, jnp.zeros(()), tolerance=1.0, max_steps=100).state


def censor_levels(entries: Blocks, ends: Blocks, room: Array) -> Levels:
    """As `level_crossing` for any number of phases: censor the levels upwards, then restore.

    Only one row of blocks is kept, that of the lowest level left, so memory is linear in the room.
    """
    size, phases = len(ends), ends.shape[1]
    # Every level must have a way up, even if services take no time.
    ends = ends.at[min(2, size - 1)].add(tiny() ** 0.3 * jnp.eye(phases))
    tails, index = tail_sums(ends), jnp.arange(size)[:, None, None]

    def censor(row: Blocks, below: Array) -> tuple[Blocks, Array]:
        active = below < room
        leaving = jnp.where(index > below, row, 0.0).sum(axis=(0, 2))
        back = matmul(ends[0], fundamental_matrix(row[below], jnp.where(active, leaving, 1.0)))
        own = jnp.where(index == room, tails[room - below], shifted(ends, below))
        merged = jnp.where((index > below) & (index <= room), own + matmul(back, row), 0.0)
        return jnp.where(active, merged, row), jnp.where(active, back, 0.0)

    row, backs = long_scan(censor, entries, size)
    full = stationary_vector(row[room])

    def restore(above: Array, step: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        here = jnp.where(step[0] == room, full, matmul(above, step[1]))
        total = lax.stop_gradient(jnp.where(here.sum() > 0, here.sum(), 1.0))
        return here / total, (here / total, jnp.log(total))

    shapes, gains = lax.scan(restore, jnp.zeros(phases), (jnp.arange(size), backs), reverse=True)[1]
    return shapes * _from_ratios(gains, shapes.sum(axis=1) > 0)[:, None]


def _from_ratios(gains: Float[Array, " levels"], present: Array) -> Float[Array, " levels"]:
    """Weights whose logarithms fall by `gains` from each level to the next.

    They are summed outward from the largest, so that rounding is least where the mass is.
    """
    index = jnp.arange(len(gains))
    peak = jnp.argmax(jnp.where(present, tail_sums(gains), -jnp.inf))
    lower = tail_sums(jnp.where(index < peak, gains, 0.0))
    upper = lax.cumsum(shifted(jnp.where(index >= peak, gains, 0.0), 1))
    return jnp.exp(jnp.where(present, lower - upper, -jnp.inf))
