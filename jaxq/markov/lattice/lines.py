"""Tridiagonal solves along all the lines of the first axis at once, without subtracting."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.markov.lattice.solved import leak_rate


class Lines(NamedTuple):
    """Birth-death chains with exits, factored. `stay` is the time in a state until it rises."""

    stay: Float[Array, "length *lines"]
    up: Float[Array, "length *#lines"]
    down: Float[Array, "length *#lines"]

    @staticmethod
    def factor(up: Array, down: Array, exits: Array) -> "Lines":
        """From each state's rates up and down its line, and out of it."""

        def next_state(escapes: Array, rates: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            up, down, exits = rates
            leaving = exits + down * escapes + leak_rate()
            stay = 1 / (leaving + up)
            return leaving * stay, stay

        return Lines(lax.scan(next_state, jnp.zeros_like(exits[0]), (up, down, exits))[1], up, down)

    def solve(self, source: Float[Array, "length *lines"]) -> Float[Array, "length *lines"]:
        """The mass that each state holds when it is fed from outside at the rate `source`."""
        last = len(source) - 1

        def pass_on(fed: Array, sender: Array, onward: Array, way: int) -> Array:
            flow = _row(fed, sender) * _row(self.stay, sender) * _row(onward, sender)
            total = _row(fed, sender + way) + flow
            return lax.dynamic_update_index_in_dim(fed, total, sender + way, 0)

        fed = lax.fori_loop(0, last, lambda k, fed: pass_on(fed, k, self.up, 1), source)
        fed = lax.fori_loop(0, last, lambda k, fed: pass_on(fed, last - k, self.down, -1), fed)
        return fed * self.stay


def _row(values: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)
