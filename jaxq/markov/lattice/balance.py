"""The balance equations of a lattice chain, as both exact algorithms see them.

Here are the first guess that they start from, the form of their result, and its implicit
derivative.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxq.core.arrays import float_dtype
from jaxq.markov.lattice.stencil import Moves, Shape, along, net_flow
from jaxq.numerics.fixed_point import implicit
from jaxq.numerics.tolerances import epsilon, tiny

Linear = Callable[[Array], Array]


class Solved(NamedTuple):
    """A stationary law without derivatives, and the means to find them.

    For a source that sums to zero, `solve_left(source)` is some x with x Q = -source. For a reward
    whose mean is zero,
    `solve_right(reward)` is some h with Q h = -reward.
    """

    law: Float[Array, " *shape"]
    converged: Bool[Array, ""]
    sweeps: Int[Array, ""]
    solve_left: Linear
    solve_right: Linear


def killing_rate() -> float:
    """A rate of leaving the chain too small to change an answer, with a reciprocal in range."""
    return tiny() / epsilon()


def transposed(linear: Linear, like: Array) -> Linear:
    """The transpose of a linear map between arrays that are `like` this one."""
    return lambda values: jax.vjp(linear, jnp.zeros_like(like))[1](values)[0]


def differentiable(moves: Moves, solved: Solved) -> Float[Array, " *shape"]:
    """The law, with derivatives from the balance equations and the sum of the probabilities."""
    law = solved.law

    def residual(mass: Array) -> Array:
        return (mass.sum() - 1) * law - net_flow(moves, mass)

    def solve(_: Linear, target: Array) -> Array:
        change = solved.solve_left(target - target.sum() * law)
        return change + (target.sum() - change.sum()) * law

    def solve_transposed(_: Linear, reward: Array) -> Array:
        mean = (law * reward).sum()
        solve_right = solved.solve_right(reward - mean)
        return solve_right + (mean - (law * solve_right).sum())

    return implicit(
        residual, law, lambda linear, b: lax.custom_linear_solve(linear, b, solve, solve_transposed)
    )


ROUNDS = 8


def product_form(shape: Shape, moves: Moves) -> Float[Array, " *shape"]:
    """A first guess: independent birth-death chains, each at the mean rates that the rest give."""

    def improve(_: Array, laws: list[Array]) -> list[Array]:
        laws = list(laws)
        for axis in range(len(shape)):
            up, down = (_drift(moves, laws, axis, sign) for sign in (1, -1))
            ratios = jnp.log(up[:-1]) - jnp.log(down[1:])
            laws[axis] = jax.nn.softmax(jnp.cumsum(jnp.pad(ratios, (1, 0))))
        return laws

    laws = lax.fori_loop(0, ROUNDS, improve, [jnp.full(n, 1 / n, float_dtype()) for n in shape])
    return functools.reduce(operator.mul, (along(p, a, len(shape)) for a, p in enumerate(laws)))


def _drift(moves: Moves, laws: list[Array], axis: int, sign: int) -> Array:
    """The mean speed in one direction at each point of an axis, kept above zero."""
    speed = jnp.full_like(laws[axis], epsilon() ** 2)
    for step, rates in moves.items():
        if step[axis] * sign > 0:
            for other, law in enumerate(laws):
                if other != axis and rates.shape[other] > 1:
                    rates = (rates * along(law, other, len(laws))).sum(other, keepdims=True)
            speed += abs(step[axis]) * rates.ravel()
    return speed
