"""The exact solution without a matrix: the merging approximation, repeated until it is exact.

A sweep takes each axis in turn. It merges the chain onto the axis and rescales the slabs, which
removes errors that are smooth, and then relaxes the lines along it, which removes those that are
not. Anderson's method mixes the last few sweeps.

A small residual proves little: between groups of states that rarely communicate, any split of the
mass leaves one. So each state must also settle relative to its own probability, and a second run
from a random start must arrive at the same law.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.arrays import float_dtype
from jaxq.markov.lattice.classes import reached_from, recurrent_state
from jaxq.markov.lattice.product_form import product_form
from jaxq.markov.lattice.solved import Linear, Solved, leak_rate, transposed
from jaxq.markov.lattice.stencil import Moves, Shape, along, imbalance, net_flow, onto
from jaxq.markov.lattice.sweeps import Correction, Merging, Relaxation, turned, views
from jaxq.numerics.anderson import Update, accelerate

TOLERANCE = 1e-10


def iterate_merging(shape: Shape, moves: Moves, tolerance: float | None, max_sweeps: int) -> Solved:
    """Solve a chain whose rates are at most 1."""
    tolerance = tolerance or max(TOLERANCE, 100 * _epsilon())
    check = max(tolerance, min(100 * tolerance, 1e-5))
    links = {step: rates > 0 for step, rates in moves.items()}
    recurrent = reached_from(shape, links, recurrent_state(shape, links))
    guess = recurrent * jnp.maximum(product_form(shape, moves), _floor())
    run = functools.partial(
        accelerate,
        _sweep(moves, guess),
        max_steps=max_sweeps,
        guard=lambda mixed, plain: jnp.clip(mixed, plain / 2, plain * 2),
    )
    # Negative rates would use up every sweep, and hold up the rest of a batch.
    valid = jnp.array([(rates >= 0).all() for rates in moves.values()], bool).all()
    starts = jnp.where(valid, jnp.stack([guess, recurrent * _scattered(shape)]), jnp.nan)
    plans = starts, jnp.array([tolerance, check])
    runs = lax.map(lambda plan: run(plan[0], tolerance=plan[1]), plans)
    law, other = runs.state
    apart = (abs(law - other) * _weights(law)).max()
    trusted = runs.converged.all() & (apart < min(100 * check, 2e-3))
    trusted &= imbalance(moves, law) <= tolerance
    solvers = _linear_solvers(moves, law, 10 * tolerance, jnp.where(trusted, max_sweeps, 0))
    law = jnp.where(law > _floor() / _epsilon(), law, 0.0)
    return Solved(law, trusted, runs.steps.sum(), *solvers)


def _epsilon() -> float:
    return float(jnp.finfo(float_dtype()).eps)


def _floor() -> float:
    """The probability that stands in for smaller ones, so that flows do not underflow."""
    return leak_rate() / _epsilon() ** 0.5


def _scattered(shape: Shape) -> Float[Array, " *shape"]:
    """Fixed pseudo-random masses. `jax.random` would add a second to the compilation."""
    bits = jnp.arange(math.prod(shape), dtype=jnp.uint32)
    for _ in range(3):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(2654435761) + 1
    return (0.1 + bits.reshape(shape).astype(float_dtype()) / 2.0**32) / bits.size


def _weights(law: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """What turns changes of a law into relative ones.

    A state counts if its probability is above the square of the rounding error, or if it matters to
    some marginal probability. The far corners of a large box take the longest, and do neither.
    """
    negligible = jnp.asarray(_epsilon() ** 2)
    for axis in range(law.ndim):
        negligible = jnp.minimum(negligible, 1e-3 * along(onto(law, axis), axis, law.ndim))
    return 1 / (law + negligible + _floor() / _epsilon() ** 1.5)


def _sweep(moves: Moves, guess: Array) -> Callable[[Array], Update]:
    axes = [
        (Merging.build(seen, law.shape), Relaxation.build(seen, law), law > 0)
        for seen, law in views(moves, guess)
    ]

    def sweep(before: Array) -> Update:
        law = before
        for merging, relax, recurrent in axes:
            law = turned(
                jnp.where(recurrent, jnp.maximum(relax(merging.rescale(law)), _floor()), 0)
            )
        law /= law.sum()
        return Update(law, (law - before) * _weights(law))

    return sweep


def _linear_solvers(
    moves: Moves, law: Array, tolerance: float, max_sweeps: Array
) -> tuple[Linear, Linear]:
    """The solvers of `Solved`. They sweep in the same way, and give NaN if they do not settle."""
    axes = [
        (Correction.build(Merging.build(seen, mass.shape), mass), Relaxation.build(seen, mass))
        for seen, mass in views(moves, law)
    ]

    def improve(mass: Array, source: Array) -> Array:
        for correct, relax in axes:
            mass, source = turned(relax(correct(mass, source), source)), turned(source)
        return mass - mass.sum() * law

    def respond(source: Array) -> Array:
        return _settle(lambda mass: improve(mass, source), law, 1.0, tolerance, max_sweeps)

    def potential(reward: Array) -> Array:
        precondition = transposed(lambda source: improve(jnp.zeros_like(law), source), law)
        drift = transposed(functools.partial(net_flow, moves), law)

        def sweep(values: Array) -> Array:
            values += precondition(reward + drift(values))
            return values - (law * values).sum()

        return _settle(sweep, law, law, tolerance, max_sweeps)

    return respond, potential


def _settle(
    sweep: Linear, law: Array, to_mass: Array | float, tolerance: float, max_sweeps: Array
) -> Array:
    """The fixed point of a linear sweep, whose values times `to_mass` compare with the law.

    Transient states have no probability to compare with, but the derivative in a zero rate rests on
    them, so each is held to its own value: more strictly, since no second run vouches for them.
    """
    strictness = min(1e3, tolerance / (1e3 * _epsilon()))

    def update(before: Array) -> Update:
        after = sweep(before)
        mass = jnp.where(law > 0, to_mass * abs(after), 0.0)
        total = mass.sum() + _floor() / _epsilon() ** 1.5 * (1 + abs(after).sum())
        recurrent = to_mass * _weights(law + mass / total) / total
        weights = jnp.where(law > 0, recurrent, max(strictness, 1) / (abs(after) + total))
        return Update(after, jnp.where(jnp.isfinite(total), (after - before) * weights, jnp.nan))

    start = jnp.zeros_like(law)
    found = accelerate(update, start, tolerance=tolerance, max_steps=max_sweeps)
    # Where a value passes through zero, rounding can hold its change just above the tolerance.
    return jnp.where(found.error <= 100 * tolerance, found.state, jnp.nan)
