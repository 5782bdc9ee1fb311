"""A loop that stops early and still has reverse derivatives, by nested checkpointing.

Source: Griewank (1992).
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jaxtyping import Array, Bool

from jaxq.runtime.kernels import any_in_batch

T = TypeVar("T")


def repeat_while(
    needed: Callable[[T], Bool[Array, ""]], step: Callable[[T], T], state: T, most: tuple[int, ...]
) -> T:
    """Apply `step` while `needed`, at most `prod(most)` times.

    A batch runs until its last point is done, so a step too many must do no harm. Reverse mode
    stores `sum(most)` states and computes the rest again.
    """

    def run(state: T) -> T:
        return repeat_while(needed, step, state, most[1:]) if most[1:] else step(state)

    def turn(state: T, _: None) -> tuple[T, None]:
        wanted = any_in_batch(needed(lax.stop_gradient(state)))
        return lax.cond(wanted, run, lambda done: done, state), None

    return lax.scan(jax.checkpoint(turn, prevent_cse=False), state, length=most[0])[0]
