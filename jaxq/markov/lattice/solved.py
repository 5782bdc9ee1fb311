"""What both exact algorithms return, and the derivative rule that they share."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxq.core.arrays import float_dtype
from jaxq.markov.lattice.stencil import Moves, net_flow
from jaxq.numerics.fixed_point import implicit

Linear = Callable[[Array], Array]


class Solved(NamedTuple):
    """A stationary law without derivatives, and the means to find them.

    For a source that sums to zero, `respond(source)` is some x with x Q = -source. For a reward
    whose mean is zero, `potential(reward)` is some h with Q h = -reward.
    """

    law: Float[Array, " *shape"]
    trusted: Bool[Array, ""]
    sweeps: Int[Array, ""]
    respond: Linear
    potential: Linear


def leak_rate() -> float:
    """A rate that changes no digit of an answer, and whose reciprocal is far from overflow."""
    info = jnp.finfo(float_dtype())
    return float(info.tiny / info.eps)


def transposed(linear: Linear, like: Array) -> Linear:
    """The transpose of a linear map between arrays that are `like` this one."""
    return lambda values: jax.vjp(linear, jnp.zeros_like(like))[1](values)[0]


def differentiable(moves: Moves, solved: Solved) -> Float[Array, " *shape"]:
    """The law, with derivatives from the balance equations and the sum of the probabilities."""
    law = solved.law

    def residual(mass: Array) -> Array:
        return (mass.sum() - 1) * law - net_flow(moves, mass)

    def solve(_: Linear, target: Array) -> Array:
        change = solved.respond(target - target.sum() * law)
        return change + (target.sum() - change.sum()) * law

    def solve_transposed(_: Linear, reward: Array) -> Array:
        mean = (law * reward).sum()
        potential = solved.potential(reward - mean)
        return potential + (mean - (law * potential).sum())

    return implicit(
        residual, law, lambda linear, b: lax.custom_linear_solve(linear, b, solve, solve_transposed)
    )
