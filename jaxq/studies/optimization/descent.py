"""Projected descent in the unit box (Bertsekas 1982), with any optax optimiser for the direction.

The optimiser proposes a step. The step is cut to a trust radius, projected into the box, and
shortened until the merit falls. One turn of the loop is one evaluation, so the model is compiled
once, and the starts of a batch do not wait for each other's line searches.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxq.numerics.tolerances import epsilon

LONGEST_STEP = 0.25
PATIENCE = 40
"""Evaluations without a better merit or a smaller gradient, after which a descent has stalled."""
RETRIES = 6
"""Shortenings of one step, after which the optimiser's memory is taken to be misleading."""


class Point(NamedTuple):
    """A position with its merit, infinite if the model was not solved, and what came with it."""

    position: Float[Array, " n"]
    merit: Float[Array, ""]
    gradient: Float[Array, " n"]
    cost: Float[Array, ""]
    margins: Float[Array, " bounds"]
    status: Int[Array, ""]
    more: Any


class Log(NamedTuple):
    """The evaluations so far, the cost at each step taken, and the status of a wall it ran into."""

    evaluations: Int[Array, ""]
    steps: Int[Array, ""]
    costs: Float[Array, " max_steps"]
    obstacle: Int[Array, ""]


class _State(NamedTuple):
    point: Point
    log: Log
    memory: Any
    direction: Float[Array, " n"]
    radius: Float[Array, ""]
    free: Bool[Array, " n"]
    restart: Bool[Array, ""]
    retries: Int[Array, ""]
    idle: Int[Array, ""]
    least_slope: Float[Array, ""]


def choose(flag: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), yes, no)


def steepness(position: Array, gradient: Array) -> Float[Array, ""]:
    """The largest entry of the projected gradient, which is zero at a minimum in the box."""
    return abs(jnp.clip(gradient, position - 1, position)).max(initial=0.0)


def descend(
    evaluate: Callable[[Array], Point],
    merit: Callable[[Array], Array],
    optimizer: optax.GradientTransformationExtraArgs,
    start: Point,
    log: Log,
    *,
    unfinished: Callable[[Point, Log], Array],
    noise: Array,
) -> tuple[Point, Log, Bool[Array, ""]]:
    """Descend from `start.position` while `unfinished`. Also returns whether it stalled.

    Merits closer than `noise` count as equal. `merit` is for optimisers with a line search.
    """

    def going(state: _State) -> Array:
        return (state.idle < 0) | ((state.idle < PATIENCE) & unfinished(state.point, state.log))

    def advance(state: _State) -> _State:
        length = abs(state.direction).max(initial=0.0)
        step = state.direction * jnp.where(length > state.radius, state.radius / length, 1.0)
        trial = evaluate(_into_box(state.point.position, step))
        accepted = _is_acceptable(state.point, trial, noise) | (state.idle < 0)
        log = _record(state.log, trial, abs(step).max(), accepted)
        onward = _onward(state, trial, optimizer, merit, noise)
        return choose(accepted, onward, _back_off(state, trial))._replace(log=log)

    zero, count = jnp.zeros_like(start.position), jnp.int32(0)
    first = _State(
        start._replace(merit=jnp.asarray(jnp.inf, float)),
        log,
        optimizer.init(start.position),
        zero,
        jnp.asarray(LONGEST_STEP / 2, float),
        zero == 0,
        jnp.asarray(False),
        count,
        count - 1,  # Marks the first turn, which only evaluates the start.
        jnp.asarray(jnp.inf, float),
    )
    last = jax.lax.while_loop(going, advance, first)
    return last.point, last.log, last.idle >= PATIENCE


def _into_box(position: Array, step: Array) -> Array:
    # What comes within rounding of a face lands on it, so that it counts as held there.
    near, moved = 1e3 * epsilon(), position + step
    moved = jnp.where((step < 0) & (moved < near), 0.0, moved)
    return jnp.where((step > 0) & (moved > 1 - near), 1.0, moved)


def _is_acceptable(old: Point, new: Point, noise: Array) -> Array:
    """Armijo's test; or, where rounding hides the fall, the same test on the slopes."""
    moved = new.position - old.position
    slope = (old.gradient * moved).sum()
    fell = new.merit < old.merit + 1e-4 * slope - noise
    flatter = (new.merit <= old.merit + noise) & ((new.gradient * moved).sum() <= -0.8 * slope)
    return (new.merit < jnp.inf) & (((slope < 0) & (fell | flatter)) | (moved == 0).all())


def _record(log: Log, trial: Point, length: Array, accepted: Array) -> Log:
    blocked = (trial.status != 0) & (length < epsilon() ** 0.4)
    return Log(
        log.evaluations + 1,
        log.steps + (accepted & ((length > 0) | (log.steps == 0))),
        log.costs.at[log.steps].set(trial.cost, mode="drop"),
        jnp.where(blocked, trial.status, log.obstacle),
    )


def _back_off(state: _State, trial: Point) -> _State:
    moved = trial.position - state.point.position
    before, after = ((p.gradient * moved).sum() for p in (state.point, trial))
    secant = (trial.merit < jnp.inf) & (before < 0) & (after > 0)
    share = jnp.where(secant, jnp.clip(before / (before - after), 0.1, 0.5), 0.25)
    give_up = state.retries == RETRIES
    return state._replace(
        radius=share * jnp.minimum(state.radius, abs(state.direction).max(initial=0.0)),
        direction=jnp.where(give_up, 0.0, state.direction),
        restart=give_up,
        retries=state.retries + 1,
        idle=state.idle + 1,
    )


def _onward(
    state: _State,
    point: Point,
    optimizer: optax.GradientTransformationExtraArgs,
    merit: Callable[[Array], Array],
    noise: Array,
) -> _State:
    """Move to `point`, and have the optimiser propose the next step in the free coordinates."""
    position, first = point.position, state.idle < 0
    free = ~_leaves_box(position, -point.gradient)
    gradient = jnp.where(free, point.gradient, 0.0)
    restart = ~first & (state.restart | (free != state.free).any())
    memory = choose(restart, optimizer.init(position), state.memory)
    direction, memory = optimizer.update(
        gradient,
        memory,
        position,
        value=point.merit,
        grad=gradient,
        value_fn=lambda moved: merit(jnp.where(free, moved.clip(0, 1), position)),
    )
    moving = free & (gradient != 0).any() & ~_leaves_box(position, direction)
    direction = jnp.where(moving, direction, 0.0)
    length, taken = abs(direction).max(initial=0.0), abs(position - state.point.position).max()
    misled = ~(((direction * gradient).sum() < 0) & (length < jnp.inf)) & (length != 0)
    radius = jnp.where(state.retries == 0, jnp.maximum(state.radius, 4 * taken), 2 * taken)
    radius = jnp.minimum(jnp.where(taken > 0, radius, state.radius), LONGEST_STEP)
    # A restarted optimiser knows nothing of the scale, but the radius does.
    direction *= jnp.where(restart & (length > 0), radius / length, 1.0)
    slope = steepness(position, point.gradient)
    progress = (point.merit < state.point.merit - noise) | (slope < 0.99 * state.least_slope)
    return _State(
        point,
        state.log,
        memory,
        jnp.where(misled, 0.0, direction),
        radius,
        free,
        misled,
        jnp.where(taken > 0, 0, state.retries),
        jnp.where(progress, 0, state.idle + 1),
        jnp.where(progress, jnp.minimum(slope, state.least_slope), state.least_slope),
    )


def _leaves_box(position: Array, step: Array) -> Array:
    return ((position <= 0) & (step < 0)) | ((position >= 1) & (step > 0))
