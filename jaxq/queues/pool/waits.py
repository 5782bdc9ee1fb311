"""The wait and the response in a BMAP/PH/c queue, as absorption times of Markov chains.

In an unbounded room the chain is that of the virtual wait (Asmussen and Møller 2001). In a bounded
one it follows a customer's place in the queue. The response adds the stages of a service. Both are
evaluated by uniformisation, so both tails keep their digits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxq.core.arrays import Pytree
from jaxq.markov.counting import Stages
from jaxq.markov.gth import fundamental_matrix
from jaxq.markov.uniformization import law_at_times
from jaxq.numerics.dense import matmul, off_diagonal
from jaxq.numerics.roots import TimeLaw
from jaxq.numerics.tolerances import THREE_DIGITS
from jaxq.processes.distribution import nonzero

SQUARED = 200
"""Up to this many states, squaring a bounded room's matrix beats stepping through it."""
MAX_STEPS = 1_000_000


class Absorbing(NamedTuple):
    """The absorbing chain of a waiting customer, with its generator as a function.

    Attributes:
        start: The share of arrivals who start in each.
        inflow: From the masses in them, the flow into each from the others.
        leaving: The total rate out of each.
        serving: The rate from each into service.
        lost: The rate from each out of the queue.
        served: The probability from each of reaching service.
        horizon: A time by which all have left.
        max_steps: The most steps of uniformisation, or `None` for squaring.
        error: A bound on the share of customers whose time is changed by cutting the chain short.
        direct: The share of arrivals who skip these states.
    """

    start: Array
    inflow: Callable[[Array], Array]
    leaving: Array
    serving: Array
    lost: Array
    served: Array
    horizon: Array
    max_steps: int | None
    error: Any = 0.0
    direct: Any = 0.0


class FluidWait(Pytree):
    """A wait of 0 for the share `direct`, and else of density `start @ expm(t K) @ joining`.

    `rates` is K off its diagonal. `later` and `stays` are the inverse of -K times `joining` and 1.
    """

    direct: Float[Array, ""]
    start: Float[Array, " states"]
    rates: Float[Array, "states states"]
    joining: Float[Array, " states"]
    later: Float[Array, " states"]
    stays: Float[Array, " states"]

    def weights(self) -> Array:
        """A positive vector w with K w < 0, so that diag(w)^-1 K diag(w) is a subgenerator."""
        return self.later + self.stays / lax.stop_gradient(self.stays.max())

    def chain(self) -> Absorbing:
        longest, weights = lax.stop_gradient(self.stays.max()), self.weights()
        rates = off_diagonal(self.rates) * weights / weights[:, None]
        serving, lost = self.joining / weights, 1 / (longest * weights)
        leaving = rates.sum(axis=1) + serving + lost
        return Absorbing(
            self.start * weights,
            lambda mass: matmul(mass, rates),
            leaving,
            serving,
            lost,
            self.later / weights,
            3000 * longest,
            None,
            direct=self.direct,
        )


class BoundedWait(Pytree):
    """A wait behind 0, 1, ... others, who leave when a service ends or their patience does.

    `moves` and `restarts` are the rates among the servers' states without and with such an end.
    """

    direct: Float[Array, ""]
    start: Float[Array, "room states"]
    moves: Float[Array, "states states"]
    restarts: Float[Array, "states states"]
    abandoning: Float[Array, " room+1"]
    room: Int[Array, ""]

    def front(self, places: int) -> "BoundedWait":
        """The wait of only those who join in the first `places` of the queue."""
        start, abandoning = self.start[:places], self.abandoning[: places + 1]
        room = jnp.minimum(self.room, places)
        return BoundedWait(self.direct, start, self.moves, self.restarts, abandoning, room)

    def chain(self) -> Absorbing:
        places, size = self.start.shape
        exists = (jnp.arange(places) < self.room)[:, None]
        ahead, moves = self.abandoning[:-1, None], off_diagonal(self.moves)
        own = jnp.where(exists, self.abandoning[1:, None] - ahead, 0.0) + jnp.zeros(size)
        ends = self.restarts.sum(axis=1)

        def inflow(mass: Array) -> Array:
            mass = mass.reshape(places, size)
            forward = matmul(mass, self.restarts) + mass * ahead
            return (matmul(mass, moves) + jnp.pad(forward[1:], ((0, 1), (0, 0)))).ravel()

        def behind(served: Array, rates: tuple[Array, Array]) -> tuple[Array, Array]:
            times = fundamental_matrix(moves, ends + rates[0] + rates[1])
            return (matmul(times, matmul(self.restarts, served) + rates[0] * served),) * 2

        served = lax.scan(behind, jnp.ones(size), (ahead, own))[1]
        slowest = fundamental_matrix(moves, ends).sum(axis=1).max()
        return Absorbing(
            self.start.ravel(),
            lambda mass: inflow(mass * jnp.repeat(exists, size)),
            ((moves.sum(axis=1) + ends + ahead + own) * exists).ravel(),
            (ends * (exists & (jnp.arange(places) == 0)[:, None])).ravel(),
            own.ravel(),
            served.ravel(),
            lax.stop_gradient(slowest * (2 * self.room + 750)),
            None if self.start.size <= SQUARED else MAX_STEPS,
            direct=self.direct,
        )


def time_law(queue: Absorbing, service: Stages | None, scale: Array) -> TimeLaw:
    """The law of a served customer's wait, plus a `service` if one is given."""
    stages = service or Stages(*(jnp.zeros((0,) * n) for n in (1, 2, 1, 1)))
    size, count = len(queue.start), len(stages.initial)
    rates, exits = stages.jumps / stages.holding[:, None], stages.exits / stages.holding
    # After the waiting states come the stages, the end of the time, and leaving unserved.
    entry = jnp.r_[stages.initial, float(service is None), 0.0]
    onward = jnp.column_stack([rates, exits, 0 * exits])

    def inflow(mass: Array) -> Array:
        waiting, staged = mass[:size], mass[size : size + count]
        after = entry * (waiting * queue.serving).sum() + (staged[:, None] * onward).sum(axis=0)
        return jnp.r_[queue.inflow(waiting), after[:-1], (waiting * queue.lost).sum()]

    start = jnp.r_[queue.start, queue.direct * entry]
    leaving = jnp.r_[queue.leaving, 1 / stages.holding, 0.0, 0.0]
    pending = jnp.r_[queue.served, jnp.ones(count), 0.0, 0.0]
    horizon = queue.horizon
    if service is not None:
        horizon += lax.stop_gradient(750 * fundamental_matrix(rates, exits).sum(axis=1).max())

    def shares(mass: Array) -> tuple[Array, Array]:
        within, later = mass[..., -2], matmul(mass, pending)
        return within / (within + later), later / (within + later)

    def split(t: Array) -> tuple[Array, Array, Array]:
        times = jnp.minimum(t, horizon).ravel()
        within, later = shares(law_at_times(inflow, leaving, start, times, queue.max_steps))
        error = jnp.where(jnp.isnan(later) | (queue.error > THREE_DIGITS), jnp.inf, 0.0)
        return within.reshape(t.shape), later.reshape(t.shape), error.reshape(t.shape)

    at_zero = shares(start)
    longest = jnp.where(at_zero[1] > 0, jnp.inf, 0)
    return TimeLaw(split, at_zero, lax.stop_gradient(nonzero(scale)), longest)
