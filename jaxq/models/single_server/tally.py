"""Counts of arrivals, and the arithmetic that every way of finding them shares.

Counts run up to `top`, whose entry stands for that many or more. With a `fold`, each customer past
the top multiplies the phase by it: with the matrix G, that serves the excess away again.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxq.numerics.series import convolve
from jaxq.numerics.small import matmul

Matrices = Float[Array, "sizes phases phases"]
Blocks = Float[Array, "counts phases phases"]


class Counts(NamedTuple):
    """By count, starting phase and phase: the law at the end, and the mean time spent."""

    ends: Blocks
    time: Blocks
    complete: Bool[Array, ""]


class Chain(NamedTuple):
    """The uniformised arrivals: the moves at one tick, and the phase's law once past the top."""

    clock: Float[Array, ""]
    moves: Matrices
    tails: Matrices
    fold: Float[Array, "phases phases"] | None
    settled: Float[Array, " phases"]


class Tally(NamedTuple):
    """The counts up to some moment, with time in ticks of a clock.

    `now` is the law at that moment and `so_far` the time spent until it. `ends` and `time` are the
    same two, summed over the durations that have ended.
    """

    now: Blocks
    so_far: Blocks
    ends: Blocks
    time: Blocks

    @classmethod
    def start(cls, top: int, phases: int) -> "Tally":
        first = from_zero(top + 1, phases)
        return cls(first, *[jnp.zeros_like(first)] * 3)

    def closed(self, reached: Array, beyond: Array) -> tuple[Blocks, Blocks]:
        """`ends` and `time`, if nothing changes during the durations that are left.

        They have probability `reached`, and add `beyond` to the mean duration.
        """
        return self.ends + reached * self.now, self.time + reached * self.so_far + beyond * self.now

    def doubt(self, reached: Array, beyond: Array, mean: Array, settled: Array) -> Array:
        """The relative error that closing now leaves in the smallest tail."""
        tiny = jnp.finfo(mean.dtype).tiny
        left = reached + beyond / jnp.maximum(mean, tiny)
        unsettled = (self.now[:-1].sum(axis=(0, 2)) + abs(self.now[-1] - settled).sum(1)).max()
        smallest = (self.ends[-1] + reached * self.now[-1]).sum(axis=1).min()
        return lax.stop_gradient(left * unsettled / jnp.maximum(smallest, tiny**0.9))


def in_doubt(doubt: Array) -> Bool[Array, ""]:
    """Whether counting should go on."""
    return doubt > float(jnp.finfo(doubt.dtype).eps) ** 0.75


def followed(counts: Array, moves: Matrices, tails: Matrices) -> Array:
    """The counts after more arrivals, given the law of those and its folded tails."""
    last = matmul(counts[-1], tails[0]) + overflow(counts[:-1], tails)
    return jnp.concatenate([convolve(counts[:-1], moves), last[None]])


def inflow(recent: Array, batches: Array) -> Array:
    """The sum of `recent[k] @ batches[k]`."""
    side_by_side = jnp.moveaxis(recent, 0, -2).reshape(*recent.shape[1:-1], -1)
    return matmul(side_by_side, batches.reshape(-1, batches.shape[-1]))


def overflow(below: Array, tails: Array) -> Array:
    """The flow from the counts `below` the top into it, given the tail sums of the matrices."""
    reach = min(len(below), len(tails) - 1)
    return inflow(below[::-1][:reach], tails[1 : reach + 1])


def from_zero(counts: int, phases: int) -> Blocks:
    """The counts before anything has happened."""
    return jnp.zeros((counts, phases, phases)).at[0].set(jnp.eye(phases))
