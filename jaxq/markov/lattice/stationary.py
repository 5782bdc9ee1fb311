"""The stationary law of a lattice chain: the choice of exact algorithm, and space merging."""

import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxq.core.checks import whole_number, within_limit
from jaxq.core.text import brief, unknown
from jaxq.markov.birth_death import birth_death
from jaxq.markov.lattice import stencil
from jaxq.markov.lattice.aggregation import aggregate
from jaxq.markov.lattice.elimination import best_levels, eliminate
from jaxq.markov.lattice.stencil import Moves, Shape, Step

ALGORITHMS = ("auto", "elimination", "iteration")
MAX_SWEEPS = 2000
MAX_STATES = 20_000_000
MAX_STORAGE = 400_000_000
"""The most numbers that elimination may keep when it is asked for by name."""

AUTO_WORK = 20_000_000_000
AUTO_STORAGE = 50_000_000
"""Elimination is chosen up to this many multiplications (about a second) and numbers kept."""


class Stationary(NamedTuple):
    """A stationary law, whether it converged, its residual and the sweeps that it took."""

    law: Float[Array, " *shape"]
    converged: Bool[Array, ""]
    residual: Float[Array, ""]
    sweeps: Int[Array, ""]


def solve_stationary(
    shape: Shape,
    moves: Moves,
    algorithm: str = "auto",
    tolerance: float | None = None,
    max_sweeps: int = MAX_SWEEPS,
) -> Stationary:
    """Solve a chain with one closed class, differentiably in its rates."""
    box, steps = _without_flat_axes(shape, moves)
    # Time is counted in units of the shortest stay, so the algorithms see no rate above 1.
    fastest = lax.stop_gradient(stencil.total_rate(shape, moves).max())
    flat = tuple(axis for axis, length in enumerate(shape) if length == 1)
    rates = {
        short: moves[step].squeeze(flat) / jnp.where(fastest > 0, fastest, 1.0)
        for step, short in steps.items()
    }
    fixed = lax.stop_gradient(rates)
    if box == (1,) or (
        algorithm != "iteration" and rates.keys() <= {(1,), (-1,)} and len(box) == 1
    ):
        up, down = (jnp.broadcast_to(rates.get((s,), 0.0), box) for s in (1, -1))
        (law, converged), sweeps = birth_death(up[:-1], down[1:]), jnp.int32(0)
    else:
        if _chosen(box, rates, algorithm) == "elimination":
            solved = eliminate(box, fixed)
        else:
            solved = aggregate(box, fixed, tolerance, max_sweeps)
        law, converged, sweeps = (
            stencil.differentiable(rates, solved),
            solved.converged,
            solved.sweeps,
        )
    residual = stencil.imbalance(fixed, lax.stop_gradient(law))
    return Stationary(law.reshape(shape), converged, residual, sweeps)


def check_options(shape: Shape, steps: Iterable[Step], options: dict[str, Any]) -> dict[str, Any]:
    """Refuse bad options of the exact method, and a chain too large for them."""
    algorithm, tolerance = options.get("algorithm", "auto"), options.get("tolerance")
    if not isinstance(algorithm, str) or algorithm not in ALGORITHMS:
        raise ValueError(unknown("algorithm", algorithm, ALGORITHMS))
    if tolerance is not None and not (isinstance(tolerance, float) and 0 < tolerance < 1):
        raise ValueError(f"tolerance must be a number between 0 and 1; got {brief(tolerance)}")
    if algorithm == "elimination":
        storage = best_levels(shape, stencil.possible(shape, dict.fromkeys(steps))).storage
        instead = 'Use algorithm="iteration".'
        within_limit("the count of numbers that elimination keeps", storage, MAX_STORAGE, instead)
    if "max_sweeps" in options:
        options["max_sweeps"] = whole_number("max_sweeps", options["max_sweeps"], 1, 10**9)
    return options


def footprint(shape: Shape, steps: Iterable[Step]) -> int:
    """The rough bytes of working memory for one exact solution."""
    fitting = stencil.possible(shape, dict.fromkeys(steps))
    arrays = (len(fitting) + 50) * math.prod(shape)
    eliminated = _chosen(shape, fitting, "auto") == "elimination"
    return 8 * (arrays + eliminated * 3 * best_levels(shape, fitting).storage)


def advice(residual: float, sweeps: int) -> str:
    """Why an exact solution is not converged, and what to do."""
    if not sweeps:
        return (
            "some states are left so rarely that floating point cannot tell them from a second "
            "closed class. Use 64-bit floats, or bring the rates closer in scale."
        )
    return (
        f"after {sweeps} sweeps, at a residual of {residual:.1e}, the iteration had not settled on "
        'one answer from two different starts. Raise max_sweeps, or use algorithm="elimination", '
        "which does not mind groups of states that rarely communicate."
    )


def _chosen(shape: Shape, steps: Any, algorithm: str) -> str:
    if algorithm != "auto":
        return algorithm
    levels = best_levels(shape, steps)
    affordable = levels.work <= AUTO_WORK and levels.storage <= AUTO_STORAGE
    return "elimination" if affordable else "iteration"


def _without_flat_axes(shape: Shape, steps: Iterable[Step]) -> tuple[Shape, dict[Step, Step]]:
    kept = [axis for axis, length in enumerate(shape) if length > 1]
    box = tuple(shape[axis] for axis in kept) or (1,)
    return box, {step: tuple(step[axis] for axis in kept) for step in steps}


def fastest_first(shape: Shape, moves: Moves) -> Int[Array, " axes"]:
    """The axes by the mean rate of the moves that change them."""
    speeds = (rates.mean() * (np.array(step) != 0) for step, rates in moves.items())
    return jnp.argsort(-sum(speeds, jnp.zeros(len(shape))))


def merge(
    shape: Shape, moves: Moves, order: Int[Array, " axes"]
) -> tuple[Float[Array, " *shape"], Bool[Array, ""]]:
    """Approximate the law by hierarchical space merging (Melikov, Ponomarenko and Rustamov).

    The fastest coordinate is taken to settle while the others stand still, under the moves that
    change none of them. The next then sees rates averaged over that law, and so on. The `order` is
    an array, so that it can be chosen from traced rates.

    Also returns whether every chain that the law rests on has a unique stationary law.
    """
    rank = jnp.argsort(order)
    lines = [functools.partial(_line_laws, shape, axis) for axis in range(len(shape))]

    def merge_axis(carry: tuple[Array, Array], stage: Array) -> tuple[tuple[Array, Array], None]:
        law, unique = carry
        seen = {}
        for step, rates in moves.items():
            mean = law * rates
            for axis in range(len(shape)):
                mean = jnp.where(rank[axis] < stage, mean.sum(axis, keepdims=True), mean)
            changes_slower = ((rank > stage) & (np.array(step) != 0)).any()
            seen[step] = jnp.where(changes_slower, 0.0, mean)
        line, single = lax.switch(order[stage], lines, seen)
        return (law * line, unique & single), None

    start = jnp.ones(shape), jnp.ones(shape, bool)
    (law, unique), _ = lax.scan(merge_axis, start, jnp.arange(len(shape)))
    return law, (unique | (law == 0)).all()


def _line_laws(shape: Shape, axis: int, moves: Moves) -> tuple[Array, Array]:
    """The stationary law of each line along an axis, and whether it is unique."""
    length = shape[axis]
    turned = (*shape[:axis], *shape[axis + 1 :], length)
    rates: dict[tuple[int, ...], Array] = {}
    for step, values in moves.items():
        if step[axis]:
            lines = jnp.moveaxis(values, axis, -1).reshape(-1, length)
            rates[step[axis],] = rates.get((step[axis],), 0.0) + lines
    count = int(np.prod(turned[:-1]))
    solved = jax.vmap(lambda line: solve_stationary((length,), line), axis_size=count)(rates)
    both = solved.law, jnp.broadcast_to(solved.converged[:, None], solved.law.shape)
    law, unique = (jnp.moveaxis(values.reshape(turned), -1, axis) for values in both)
    return law, unique
