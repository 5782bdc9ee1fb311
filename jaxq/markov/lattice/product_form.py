"""A first guess at the stationary law, which takes the coordinates to be independent."""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.arrays import float_dtype
from jaxq.markov.lattice.stencil import Moves, Shape, along

ROUNDS = 8


def product_form(shape: Shape, moves: Moves) -> Float[Array, " *shape"]:
    """Treat each axis as a birth-death chain at the mean rates that the others give it."""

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
    speed = jnp.full_like(laws[axis], jnp.finfo(float_dtype()).eps ** 2)
    for step, rates in moves.items():
        if step[axis] * sign > 0:
            for other, law in enumerate(laws):
                if other != axis and rates.shape[other] > 1:
                    rates = (rates * along(law, other, len(laws))).sum(other, keepdims=True)
            speed += abs(step[axis]) * rates.ravel()
    return speed
