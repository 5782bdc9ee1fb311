"""The `moves` field of a user's chain: its stored form, and what it must satisfy."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxq.core.arrays import is_traced, namespace, to_host
from jaxq.core.checks import Requirement, whole_number
from jaxq.core.fields import Real
from jaxq.core.paths import subscript
from jaxq.core.text import brief
from jaxq.markov.lattice.classes import leads_to, recurrent_state
from jaxq.markov.lattice.stencil import Shape, Step, possible, stays_inside

_LONGEST_STEP = 10**9
_EXAMPLE = "{(1, 0): arrival_rate * (i < 9), (-1, 1): ...}"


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
        return {
            step: Real().convert(name + subscript(step), _as_numbers(rates))
            for step, rates in zip(steps, value.values(), strict=True)
        }

    def requirements(self, name: str, value: Any) -> Iterator[Requirement]:
        if not isinstance(value, Mapping):
            yield from super().requirements(name, value)
            return
        for step, rates in value.items():
            yield from super().requirements(name + subscript(step), rates)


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
    return Requirement(
        "moves" + subscript(step), allowed, holds, xp.broadcast_to(rates, holds.shape)
    )


def one_closed_class(shape: Shape, moves: Mapping[Step, Any]) -> Requirement:
    """The stationary law is unique only if some state can be reached from all others."""
    links = to_host({step: rates > 0 for step, rates in possible(shape, moves).items()})
    root = recurrent_state(shape, links)
    leads = leads_to(shape, links, root)
    allowed = "give the chain one closed class, since with two there is no single stationary law"
    if not is_traced(leads) and not leads.all():
        start, end = (tuple(map(int, np.unravel_index(i, shape))) for i in (leads.argmin(), root))
        allowed += (
            f": state {start} never reaches the closed class of state {end}. If it is a state that "
            "you do not use, give it any move toward those that you do"
        )
    return Requirement("moves", allowed, leads.all())
