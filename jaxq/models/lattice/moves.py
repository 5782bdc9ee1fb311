"""A box and the moves on it: their stored form, their checks, and the cuts of its axes."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxq.core.arrays import namespace
from jaxq.core.checks import Requirement, whole_number, within_limit
from jaxq.core.component import Component
from jaxq.core.fields import Converted, Count, Counts, Numbers, Real, count, declare
from jaxq.core.paths import subscript
from jaxq.core.solution import metric_method
from jaxq.core.text import brief
from jaxq.markov.lattice.stationary import MAX_STATES
from jaxq.markov.lattice.stencil import Shape, Step, along, onto, reach, stays_inside
from jaxq.runtime.exporting import serializable

MAX_AXES = 24
MAX_MOVES = 1000
MAX_RATES = 400_000_000
"""The largest product of states and moves."""
CUT_TOLERANCE = 1e-6
"""A cut that may move a mean by more than this share of it changes the answer."""

_SMALLER = "Cut off an axis where its probabilities are negligible."
_LONGEST_STEP = 10**9
_EXAMPLE = "{(1, 0): arrival_rate * (i < 9), (-1, 1): ...}"


@jax.tree_util.register_pytree_with_keys_class
class _ByStep(dict[Step, Any]):
    """A dict that `jax.export` can serialise. It refuses a plain one whose keys are not strings."""

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[Step, ...]]:
        steps = tuple(sorted(self))
        return [(jax.tree_util.DictKey(step), self[step]) for step in steps], steps

    @classmethod
    def tree_unflatten(cls, steps: tuple[Step, ...], rates: Any) -> "_ByStep":
        return cls(zip(steps, rates, strict=True))


serializable(_ByStep, tuple, _ByStep.tree_unflatten)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Rates(Real):
    """A mapping from steps to arrays of rates."""

    def convert(self, name: str, value: Any) -> Any:
        if not isinstance(value, Mapping):
            raise ValueError(
                f"{name} must map steps to rates, as in {_EXAMPLE}; got {brief(value)}"
            )
        steps = [_as_step(name, key) for key in value]
        if len(set(steps)) < len(steps):
            twice = next(step for step in steps if steps.count(step) > 1)
            raise ValueError(f"{name} lists the step {twice} twice; add its rates together")
        return _ByStep(
            (step, Real().convert(name + subscript(step), _as_numbers(rates)))
            for step, rates in zip(steps, value.values(), strict=True)
        )

    def requirements(self, name: str, value: Any) -> Iterator[Requirement]:
        if not isinstance(value, Mapping):
            yield from super().requirements(name, value)
            return
        for step, rates in value.items():
            yield from super().requirements(name + subscript(step), rates)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Axes(Count):
    """A list of axes. An empty one is stored as `None`."""

    def convert(self, name: str, value: Any) -> Any:
        axes = super().convert(name, value)
        return None if axes == () else axes


def _as_step(name: str, key: Any) -> Step:
    entries = key if isinstance(key, tuple) else (key,)
    try:
        return tuple(whole_number(name, s, -_LONGEST_STEP, _LONGEST_STEP) for s in entries)
    except ValueError:
        raise ValueError(
            f"each key of {name} must be a step of whole numbers, such as (-1, 1); got {brief(key)}"
        ) from None


def _as_numbers(rates: Any) -> Any:
    """A mask such as `i < 9` is a rate of 1 where it holds."""
    return rates * 1.0 if getattr(rates, "dtype", None) == np.bool_ else rates


def check_moves(shape: Shape, moves: Mapping[Step, Any]) -> None:
    """Refuse steps and rate arrays that do not fit the box."""
    for step, rates in moves.items():
        if len(step) != len(shape) or not any(step):
            raise ValueError(
                f"the step {step} in moves must have one entry for each axis of shape {shape}, "
                "not all zero"
            )
        given = np.shape(rates)
        fits = all(n in (1, length) for n, length in zip(given[::-1], shape[::-1], strict=False))
        if len(given) > len(shape) or not fits:
            raise ValueError(
                f"moves{subscript(step)}, the rates of the step {step}, must broadcast to shape "
                f"{shape}; got shape {given}"
            )


def stay_in_box(shape: Shape, step: Step, rates: Any) -> Requirement:
    """A step has no rate at the states from which it would leave."""
    xp = namespace(rates)
    holds = stays_inside(shape, step, xp) | (rates == 0)
    bounds = [
        f"(n[{axis}] < {length - s})" if s > 0 else f"(n[{axis}] >= {-s})"
        for axis, (length, s) in enumerate(zip(shape, step, strict=True))
        if s
    ]
    allowed = (
        f"be 0 wherever the step {step} would leave the box of shape {shape} (to block it there, "
        f"multiply its rates by {' * '.join(bounds)}, with n = numpy.indices({shape}))"
    )
    name = "moves" + subscript(step)
    return Requirement(name, allowed, holds, xp.broadcast_to(rates, holds.shape))


class Box(Component):
    """The fields of a `LatticeChain`, and what its stationary and transient laws both need."""

    shape: Counts = count("axes", low=1, broadcast=True)
    moves: Converted[dict[Step, Array], Mapping[Any, Numbers]] = declare(Rates(unit="per time"))
    truncated: Converted[tuple[int, ...] | None, Numbers | None] = declare(
        _Axes(axes=("cuts",), broadcast=True), default=None, static=True
    )

    def _check_structure(self) -> None:
        states = math.prod(self.shape)
        within_limit("the number of axes", len(self.shape), MAX_AXES, "Join axes into one.")
        within_limit("the number of states", states, MAX_STATES, _SMALLER)
        within_limit("the number of moves", len(self.moves), MAX_MOVES, "Leave out rare steps.")
        within_limit("states times moves", states * len(self.moves), MAX_RATES, _SMALLER)
        check_moves(self.shape, self.moves)
        for axis in self.truncated or ():
            whole_number("each axis in truncated", axis, 0, len(self.shape) - 1)

    def _requirements(self) -> Iterator[Requirement]:
        check_moves(self.shape, self.moves)
        for step, rates in self.moves.items():
            yield stay_in_box(self.shape, step, rates)

    def _at_cut(self) -> np.ndarray:
        """Whether each state is within a step of the end of a truncated axis. It broadcasts."""
        rank = len(self.shape)
        near = np.zeros((1,) * rank, bool)
        for axis in self.truncated or ():
            free = np.arange(self.shape[axis])[::-1]
            near = near | along(free < reach(self.moves, axis), axis, rank)
        return near

    def _cut_errors(self, law: Array) -> Float[Array, " cuts"]:
        """For each truncated axis, about the relative error that the cut leaves in its mean.

        The marginal law is extended geometrically, at the ratio of its last two eighths. If it does
        not fall there, the error is infinite.
        """
        errors = []
        for axis in self.truncated or ():
            marginal, length = onto(law, axis), self.shape[axis]
            step = reach(self.moves, axis)
            width = step * max(1, length // (8 * step))
            last, before = marginal[-width:].sum(), marginal[-2 * width : -width].sum()
            ratio = last / before
            beyond = marginal[-step:].sum() + last * ratio / (1 - ratio)
            shift = jnp.where(last < before, beyond * (length + width / (1 - ratio)), jnp.inf)
            mean = (jnp.arange(length) * marginal).sum()
            errors.append(jnp.where(last > 0, shift / mean, 0.0))
        return jnp.array(errors, float)


class Coordinates:
    """A mixin for a solution with `probabilities` and `means`, after any axes of times."""

    @metric_method("probability", sized=True)
    def marginal(self: Any, axis: int) -> Float[Array, "*times length"]:
        """The law of one coordinate."""
        first, axis = self.means.ndim - 1, self._axis(axis)
        others = (first + other for other in range(self.means.shape[-1]) if other != axis)
        return self.probabilities.sum(tuple(others))

    @metric_method()
    def mean(self: Any, axis: int) -> Float[Array, "*times"]:
        """The mean of one coordinate."""
        return self.means[..., self._axis(axis)]

    def _axis(self: Any, axis: int) -> int:
        return whole_number("axis", axis, 0, self.means.shape[-1] - 1)


def coordinate_means(law: Array) -> Float[Array, " axes"]:
    """The mean of each coordinate under a law over the box."""
    return jnp.stack([(jnp.arange(n) * onto(law, axis)).sum() for axis, n in enumerate(law.shape)])
