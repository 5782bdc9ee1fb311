"""Bounds on metrics, by the augmented Lagrangian method around `descend`.

Each round minimises `cost + sum(max(0, m + w g)^2 - m^2) / (2 w)` over the box, for margins `g`,
multipliers `m` and weights `w`, then sets `m` to `max(0, m + w g)`. The cost is divided by its own
scale and the margins have no unit, so no constant here depends on the user's units.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from jaxq.studies._bounds import epsilon, tie_slack
from jaxq.studies.optimization.descent import Log, Point, choose, descend, steepness

Measure = Callable[[Array], tuple[Array, Array, Array]]
"""The cost, the margins and the status at a position."""

FIRST_WEIGHT = 10.0
ROUND_STEPS = 500
BREACH = 0.3
"""A round that breaks the bounds by more than this, and more than before, is taken back."""


class End(enum.IntEnum):
    """How a descent ended."""

    CONVERGED = 0
    STALLED = 1
    OUT_OF_STEPS = 2
    UNSOLVED = 3
    RUNNING = 4


class Descent(NamedTuple):
    point: Point
    log: Log
    end: Int[Array, ""]


class _Round(NamedTuple):
    descent: Descent
    multipliers: Float[Array, " bounds"]
    weights: Float[Array, " bounds"]
    errors: Float[Array, " bounds"]
    tolerance: Float[Array, ""]
    stalls: Int[Array, ""]


def minimize(
    measure: Measure,
    optimizer: optax.GradientTransformationExtraArgs,
    position: Float[Array, " n"],
    spread: Float[Array, ""],
    max_steps: int,
    allowed_steps: Int[Array, ""],
) -> Descent:
    """A local minimum from `position`, or with `allowed_steps=1` only the values there.

    `spread` is how much the cost varies over the box.
    """
    measure = jax.jit(measure)  # Traced once, for its shapes and for each use.
    ones = jnp.ones(jax.eval_shape(measure, position)[1].shape)
    count, zero = jnp.int32(0), jnp.zeros(())
    # The cost of the first round is not known yet; its one evaluation finds it.
    point = Point(position, zero, position * 0, spread, ones * 0, count)
    log = Log(count, count, jnp.zeros(max_steps), count)
    descent = Descent(point, log, jnp.int32(End.RUNNING))
    first = _Round(descent, ones * 0, ones * FIRST_WEIGHT, ones * jnp.inf, zero + jnp.inf, count)
    return jax.lax.while_loop(
        lambda state: state.descent.end == End.RUNNING,
        lambda state: _advance(state, measure, optimizer, spread, allowed_steps),
        first,
    ).descent


def _scale(cost: Array, spread: Array) -> Array:
    """What a change in the cost is judged against: an offset must not hide it."""
    scale = jnp.minimum(abs(cost), spread)
    return jnp.where(scale > jnp.finfo(scale.dtype).tiny / epsilon(), scale, spread)


def _violation(margins: Array) -> Array:
    return jnp.linalg.norm(jnp.maximum(margins, 0))


def _advance(
    state: _Round,
    measure: Measure,
    optimizer: optax.GradientTransformationExtraArgs,
    spread: Array,
    allowed_steps: Array,
) -> _Round:
    start, log, _ = state.descent
    own_scale, pressure = _scale(start.cost, spread), state.multipliers.max(initial=0.0)
    scale = jnp.maximum(own_scale, pressure)
    multipliers, weights = state.multipliers / scale, state.weights
    # Aiming a little inside the bounds lets the iteration end inside them. It costs about the
    # multiplier times the inset, so the inset shrinks where a bound is dear.
    inset = jnp.maximum(epsilon() ** 0.5 * own_scale / scale, min(tie_slack(), 100 * epsilon()) * 4)
    breach = jnp.maximum(BREACH, 1.1 * _violation(start.margins))

    def merit(position: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        cost, margins, status = measure(position)
        excess = jnp.maximum(margins + inset, -multipliers / weights)
        value = (cost - start.cost) / scale + excess @ (multipliers + weights * excess / 2)
        sound = (status == 0) & jnp.isfinite(value) & ~jnp.isnan(margins).any()
        return jnp.where(sound, value, jnp.inf), (cost, margins, status)

    def evaluate(position: Array) -> Point:
        (value, found), gradient = jax.value_and_grad(merit, has_aux=True)(position)
        finite = jnp.isfinite(gradient).all()
        return Point(position, jnp.where(finite, value, jnp.inf), gradient, *found)

    def unfinished(point: Point, now: Log) -> Array:
        steps_left = now.evaluations < jnp.minimum(allowed_steps, log.evaluations + ROUND_STEPS)
        relative = point.gradient * scale / jnp.minimum(_scale(point.cost, spread), scale)
        steep = steepness(point.position, relative) > state.tolerance
        return steps_left & steep & (point.merit < jnp.inf) & (_violation(point.margins) <= breach)

    noise = 100 * epsilon() * (1 + abs(start.cost) / scale + multipliers.sum())
    point, new_log, stalled = descend(
        evaluate, lambda x: merit(x)[0], optimizer, start, log, unfinished=unfinished, noise=noise
    )
    opening = log.evaluations == 0
    breached = ~opening & (_violation(point.margins) > breach)
    excess = jnp.maximum(point.margins + inset, -multipliers / weights)
    updated = jnp.maximum(multipliers + weights * excess, 0) * scale
    slow = abs(excess) > jnp.maximum(0.1 * state.errors, inset / 2)
    heavier = jnp.where(breached, point.margins > 0, slow & ~opening)
    settled = ((abs(excess) <= 2 * inset).all() & (point.margins <= tie_slack()).all()) & ~opening
    # A descent that uses up its round is not done, and says nothing about the multipliers.
    unspent = new_log.evaluations < log.evaluations + ROUND_STEPS
    keep = opening | breached
    stalls = jnp.where(stalled & ~heavier.any(), state.stalls + 1, 0)
    end = _verdict(point, scale, spread, settled, stalled)
    stuck = (stalls >= 3) | (heavier & (weights > 1 / epsilon() ** 0.75)).any()
    end = jnp.where((end == End.RUNNING) & stuck, End.STALLED, end)
    end = jnp.where(
        (end == End.RUNNING) & (new_log.evaluations >= allowed_steps), End.OUT_OF_STEPS, end
    )
    finest = _tolerance()
    tolerance = jnp.clip(state.tolerance / 10, finest, 1e-2) if excess.size else finest + 0 * scale
    taken_back = start, new_log._replace(steps=log.steps)
    return _Round(
        Descent(*choose(breached, taken_back, (point, new_log)), end.astype(jnp.int32)),
        jnp.where(keep, state.multipliers, updated),
        jnp.where(heavier & unspent, 10 * weights, weights),
        jnp.where(keep, state.errors, abs(excess)),
        jnp.where(settled, finest, tolerance),
        stalls,
    )


def _tolerance() -> float:
    return epsilon() ** 0.5


def _verdict(point: Point, scale: Array, spread: Array, settled: Array, stalled: Array) -> Array:
    """The Karush-Kuhn-Tucker test. A descent that rounding has stopped is allowed a looser one."""
    own_scale = _scale(point.cost, spread)
    flat = steepness(point.position, point.gradient * scale / own_scale) <= _tolerance()
    # Where the least cost is 0 it gives no scale.
    floor = jnp.maximum(own_scale, 1e-4 * spread)
    nearly = steepness(point.position, point.gradient * scale / floor) <= epsilon() ** (1 / 3)
    end = jnp.where(settled & (flat | (stalled & nearly)), End.CONVERGED, End.RUNNING)
    return jnp.where(point.merit < jnp.inf, end, End.UNSOLVED)
