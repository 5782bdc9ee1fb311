"""Bounds on metrics, by the augmented Lagrangian method (Hestenes 1969, Powell 1969).

Each round minimises `cost + sum(max(0, m + w g)^2 - m^2) / (2 w)` over the box, for margins `g`,
multipliers `m` and weights `w`, then sets `m` to `max(0, m + w g)`. The cost is divided by its own
scale and the margins have no unit, so no constant here depends on the user's units.
"""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from jaxq.core.status import Status
from jaxq.numerics.tolerances import epsilon, half_digits
from jaxq.studies.bounds import tie_slack
from jaxq.studies.optimization.descent import Log, Point, choose, descend, steepness

Measure = Callable[[Array], tuple[Array, Array, Array, Any]]
"""The cost, the margins, the status and any more arrays at a position."""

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
    """The state between rounds. `multipliers` are in units of the cost for a unit of margin."""

    point: Point
    log: Log
    end: Int[Array, ""]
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
    _, margins, _, more = jax.tree.map(jnp.zeros_like, jax.eval_shape(measure, position))
    count, zero = jnp.int32(0), jnp.zeros(())
    # The cost of the first round is not known yet; its one evaluation finds it.
    point = Point(position, zero, position * 0, spread, margins, count, more)
    log = Log(count, count, jnp.zeros(max_steps), count)
    running, weights = jnp.int32(End.RUNNING), margins + FIRST_WEIGHT
    first = Descent(point, log, running, margins, weights, margins + jnp.inf, zero + jnp.inf, count)
    return jax.lax.while_loop(
        lambda state: state.end == End.RUNNING,
        lambda state: _advance(state, measure, optimizer, spread, allowed_steps),
        first,
    )


def _scale(cost: Array, spread: Array) -> Array:
    """What a change in the cost is judged against: an offset must not hide it."""
    scale = jnp.minimum(abs(cost), spread)
    return jnp.where(scale > jnp.finfo(scale.dtype).tiny / epsilon(), scale, spread)


def _violation(margins: Array) -> Array:
    return jnp.linalg.norm(jnp.maximum(margins, 0))


@dataclasses.dataclass(frozen=True, eq=False)
class _Merit:
    """The augmented Lagrangian of one round, from `origin`, in units of `scale`."""

    measure: Measure
    origin: Float[Array, ""]
    scale: Float[Array, ""]
    multipliers: Float[Array, " bounds"]
    weights: Float[Array, " bounds"]
    inset: Float[Array, ""]

    @staticmethod
    def of(state: Descent, measure: Measure, spread: Array) -> "_Merit":
        cost = state.point.cost
        own = _scale(cost, spread)
        scale = jnp.maximum(own, state.multipliers.max(initial=0.0))
        # Aiming a little inside the bounds lets the iteration end inside them. That costs about
        # the multiplier times the inset, so the inset shrinks where a bound is dear.
        inset = half_digits() * jnp.minimum(jnp.maximum(own, 1e-4 * spread) / scale, 1)
        inset = jnp.maximum(inset, epsilon() ** 0.75)
        return _Merit(measure, cost, scale, state.multipliers / scale, state.weights, inset)

    @property
    def noise(self) -> Array:
        return 100 * epsilon() * (1 + abs(self.origin) / self.scale + self.multipliers.sum())

    def excess(self, margins: Array) -> Array:
        """Zero for a bound that is just met, or that is slack and has no multiplier."""
        return jnp.maximum(margins + self.inset, -self.multipliers / self.weights)

    def updated(self, margins: Array) -> Array:
        """The next round's multipliers, in units of the cost."""
        return jnp.maximum(self.multipliers + self.weights * (margins + self.inset), 0) * self.scale

    def _with_values(self, position: Array) -> tuple[Array, tuple[Any, ...]]:
        cost, margins, status, more = self.measure(position)
        excess = self.excess(margins)
        penalty = (excess * (self.multipliers + self.weights * excess / 2)).sum()
        value = (cost - self.origin) / self.scale + penalty
        sound = (status == Status.OK) & jnp.isfinite(value)
        return jnp.where(sound, value, jnp.inf), (cost, margins, status, more)

    def value(self, position: Array) -> Array:
        return self._with_values(position)[0]

    def point(self, position: Array) -> Point:
        (value, found), gradient = jax.value_and_grad(self._with_values, has_aux=True)(position)
        finite = jnp.isfinite(gradient).all()
        return Point(position, jnp.where(finite, value, jnp.inf), gradient, *found)

    def steepness(self, point: Point, unit: Array) -> Array:
        """The size of the projected gradient against `unit`, an amount of cost."""
        return steepness(point.position, point.gradient * (self.scale / unit))


def _advance(
    state: Descent,
    measure: Measure,
    optimizer: optax.GradientTransformationExtraArgs,
    spread: Array,
    allowed_steps: Array,
) -> Descent:
    start, log = state.point, state.log
    merit = _Merit.of(state, measure, spread)
    breach = jnp.maximum(BREACH, 1.1 * _violation(start.margins))
    last_step = jnp.minimum(allowed_steps, log.evaluations + ROUND_STEPS)

    def unfinished(point: Point, now: Log) -> Array:
        unit = jnp.minimum(_scale(point.cost, spread), merit.scale)
        sound = (point.merit < jnp.inf) & (_violation(point.margins) <= breach)
        steep = merit.steepness(point, unit) > state.tolerance
        return sound & steep & (now.evaluations < last_step)

    point, new_log, stalled = descend(
        merit.point, merit.value, optimizer, start, log, unfinished=unfinished, noise=merit.noise
    )
    opening, spent = log.evaluations == 0, new_log.evaluations >= last_step
    breached = ~opening & (_violation(point.margins) > breach)
    errors = abs(merit.excess(point.margins))
    settled = (errors <= 2 * merit.inset).all() & (point.margins <= tie_slack()).all()
    slow = errors > jnp.maximum(0.1 * state.errors, merit.inset / 2)
    heavier = jnp.where(breached, point.margins > 0, slow & ~opening & ~spent)
    closing = ((errors > merit.inset / 2) & (errors < state.errors / 2)).any()
    stalls = jnp.where(stalled & ~heavier.any() & ~closing, state.stalls + 1, 0)
    endings = {
        End.UNSOLVED: point.merit == jnp.inf,
        End.CONVERGED: ~opening & settled & _is_stationary(merit, point, spread, stalled),
        End.STALLED: (stalls >= 3) | (heavier & (state.weights > epsilon() ** -0.75)).any(),
        End.OUT_OF_STEPS: new_log.evaluations >= allowed_steps,
    }
    end = jnp.select(list(endings.values()), list(map(jnp.int32, endings)), jnp.int32(End.RUNNING))
    taken_back, keep = (start, new_log._replace(steps=log.steps)), opening | breached
    looser = jnp.clip(state.tolerance / 10, half_digits(), 1e-2)
    last, last_log = choose(breached, taken_back, (point, new_log))
    return Descent(
        last,
        last_log,
        end,
        jnp.where(keep, state.multipliers, merit.updated(point.margins)),
        jnp.where(heavier, 10 * state.weights, state.weights),
        jnp.where(keep, state.errors, errors),
        jnp.where(settled & ~(opening & bool(errors.size)), half_digits(), looser),
        stalls,
    )


def _is_stationary(merit: _Merit, point: Point, spread: Array, stalled: Array) -> Array:
    """Whether the gradient vanishes. A descent that rounding has stopped gets a looser test."""
    own, pressure = _scale(point.cost, spread), merit.updated(point.margins).max(initial=0.0)
    loose = epsilon() ** (1 / 3)
    nearly = merit.steepness(point, jnp.maximum(own, pressure / 100)) <= loose
    # A least cost of 0 gives no scale. Unlike a tiny loss, it is far smaller than its gradient.
    vanishing = (pressure == 0) & (merit.steepness(point, own / loose) > 1e-2)
    nearly |= vanishing & (merit.steepness(point, 1e-4 * spread) <= loose)
    return (merit.steepness(point, own) <= half_digits()) | (stalled & nearly)
