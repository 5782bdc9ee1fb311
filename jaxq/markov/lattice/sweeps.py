"""The two halves of a sweep along the first axis: merging onto it, and relaxing its lines.

The box is turned between axes, so that the rows worked on always lie together in memory.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxq.markov.birth_death import outward_sum
from jaxq.markov.lattice.lines import Lines
from jaxq.markov.lattice.stencil import Moves, Shape, along, inflow, onto, reach, total_rate

DAMPING = 0.05
"""The share of each exit that is fed back, so that mass cannot alternate between lines for ever."""


def turned(values: Array) -> Array:
    """The box with its first axis moved to the end."""
    return jnp.moveaxis(values, 0, -1)


def views(moves: Moves, law: Array) -> Iterator[tuple[Moves, Array]]:
    """The moves and a law, with each axis first in turn."""
    for _ in range(law.ndim):
        yield moves, law
        moves = {(*step[1:], step[0]): turned(rates) for step, rates in moves.items()}
        law = turned(law)


class Relaxation(NamedTuple):
    """Balances each line exactly, against the flow from the other lines as it stands."""

    lines: Lines
    across: Moves
    held: Array

    @staticmethod
    def build(moves: Moves, law: Float[Array, " *shape"]) -> "Relaxation":
        """`law` is positive on the closed class alone, and roughly stationary."""
        across, line = dict(moves), along(jnp.zeros(len(law)), 0, law.ndim)
        up, down = (line + across.pop((s,) + (0,) * (law.ndim - 1), 0.0) for s in (1, -1))
        exits = total_rate(law.shape, across)
        # A line that holds the whole closed class has no exit. Give it one that feeds back.
        closed: Bool[Array, ""] = jnp.where(law > 0, exits, 0.0).max() == 0
        held = DAMPING * exits + (closed & (law == law.max()))
        return Relaxation(Lines.factor(up, down, exits + held), across, held)

    def __call__(self, mass: Array, source: Array | float = 0.0) -> Array:
        return self.lines.solve(source + inflow(self.across, mass) + self.held * mass)


class Merging(NamedTuple):
    """Merges slabs into the states of a birth-death chain. `up` and `down` cross between slabs."""

    thickness: int
    up: Array
    down: Array

    @staticmethod
    def build(moves: Moves, shape: Shape) -> "Merging":
        thickness = reach(moves, 0)
        place = along(jnp.arange(shape[0]) % thickness, 0, len(shape))
        up = down = jnp.zeros(place.shape)
        for step, rates in moves.items():
            if step[0] > 0:
                up += rates * (place + step[0] >= thickness)
            elif step[0] < 0:
                down += rates * (place + step[0] < 0)
        return Merging(thickness, up, down)

    def sums(self, values: Array) -> Float[Array, " slabs"]:
        levels = jnp.pad(onto(values, 0), (0, -len(values) % self.thickness))
        return levels.reshape(-1, self.thickness).sum(1)

    def spread(self, values: Float[Array, " slabs"], like: Array) -> Array:
        return along(jnp.repeat(values, self.thickness)[: len(like)], 0, like.ndim)

    def flows(self, mass: Array) -> tuple[Float[Array, " cuts"], Float[Array, " cuts"]]:
        """The flows up and down across each cut between slabs."""
        return self.sums(mass * self.up)[:-1], self.sums(mass * self.down)[1:]

    def rescale(self, mass: Array) -> Array:
        """Scale the slabs so that the flows between them balance, and the heaviest holds 1."""
        totals, (rising, falling) = self.sums(mass), self.flows(mass)
        ratios = jnp.where((rising > 0) & (falling > 0), jnp.log(rising / falling), 0.0)
        above = jnp.arange(len(ratios)) >= totals.argmax()
        factors = outward_sum(jnp.where(above, ratios, -ratios), above)
        factors -= (factors + jnp.log(totals)).max()
        return mass * self.spread(jnp.where(totals > 0, jnp.exp(factors), 0.0), mass)


class Correction(NamedTuple):
    """The linear form of `Merging.rescale`: it adds multiples of each slab's conditional law."""

    merging: Merging
    conditional: Array
    chain: Lines

    @staticmethod
    def build(merging: Merging, law: Array) -> "Correction":
        """Transient slabs have no conditional law, and a made-up one can diverge: they get none."""
        totals = merging.sums(law)
        conditional = law / merging.spread(jnp.where(totals > 0, totals, 1.0), law)
        up, down = merging.sums(conditional * merging.up), merging.sums(conditional * merging.down)
        exits = 1.0 * ((jnp.arange(len(totals)) == totals.argmax()) | (totals == 0))
        return Correction(merging, conditional, Lines.factor(up, down, exits))

    def __call__(self, mass: Array, source: Array) -> Array:
        net = jnp.subtract(*self.merging.flows(mass))
        unbalanced = self.merging.sums(source) + jnp.pad(net, (1, 0)) - jnp.pad(net, (0, 1))
        return mass + self.conditional * self.merging.spread(self.chain.solve(unbalanced), mass)
