"""The queue of an M/M/c system while every server is busy: Erlang C, M/M/c/K and Erlang A.

The chain splits at `servers` customers. Below, it is Erlang's loss system. Above, the queue length
j is a birth-death chain that rises at the arrival rate and falls at
`servers / mean_service + j / mean_patience`. Neither half needs a whole number of servers.

Sources: Erlang (1917); Palm (1957).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.arrays import Pytree, constant
from jaxq.core.checks import within_limit
from jaxq.core.fields import MAX_NUMBERS
from jaxq.numerics.erlang import gamma_tails, poisson_term, smaller_tail
from jaxq.numerics.quadrature import panel_rule
from jaxq.numerics.tolerances import epsilon, tiny

_SPREADS = np.array([-12, -8, -5, -3, -1.5, 0, 1.5, 3, 5, 8, 12, 20, 35, 60, 120, 300])
"""Panel edges around the centre of a wait, in units of its spread."""
_SERVICE_TIMES = np.array([0, 1, 3, 7, 14, 25, 45, 90, 200, 400, 800])
"""Panel edges for an exponential service, in units of its mean."""


class Backlog(Pytree):
    """The queue length and an arrival's outcomes, given that no server is free.

    Shares are of all such arrivals. Each is computed directly, never as one minus another.
    """

    empty: Float[Array, ""]
    """The probability that nobody is waiting."""
    refused: Float[Array, ""]
    admitted: Float[Array, ""]
    served: Float[Array, ""]
    mean_length: Float[Array, ""]
    mean_wait: Float[Array, ""]
    """The mean time in the queue, counting 0 for those refused."""
    condition: Float[Array, ""]
    """About how many times these results magnify a relative error in the load."""

    def pmf(self, length: Float[Array, " lengths"]) -> Float[Array, " lengths"]:
        """The law of the queue length, at consecutive lengths that start at 0 or below.

        Entries at negative lengths are finite and mean nothing.
        """
        raise NotImplementedError

    def split(self, time: Float[Array, "*times"]) -> tuple[Array, Array]:
        """The shares whose service starts within `time`, and after it. They sum to `served`.

        `time` is in mean service times.
        """
        raise NotImplementedError

    def split_response(self, time: Float[Array, "*times"]) -> tuple[Array, Array]:
        """The same for the end of service: `split` convolved with it, by quadrature."""
        centres, spreads = lax.stop_gradient(self)._bends()
        waits = (centres[:, None] + spreads[:, None] * constant(_SPREADS[None])).ravel()

        def at(time: Array) -> Array:
            fixed = lax.stop_gradient(jnp.where(time > 0, time, tiny() ** 0.5))
            edges = jnp.r_[constant(_SERVICE_TIMES), fixed - waits, fixed] / fixed
            shares, weights = panel_rule(jnp.sort(jnp.clip(edges, 0.0, 1.0)))

            def panel(nodes: tuple[Array, Array]) -> Array:
                density = time * nodes[1] * jnp.exp(-time * nodes[0])
                parts = self.split(time * (1 - nodes[0]))
                return jnp.stack([(density * part).sum() for part in parts])

            panels = shares.reshape(len(edges) - 1, -1), weights.reshape(len(edges) - 1, -1)
            return lax.map(jax.checkpoint(panel, prevent_cse=False), panels).sum(axis=0)

        within, later = lax.map(at, time.ravel()).T.reshape(2, *time.shape)
        return within, later + self.served * jnp.exp(-time)

    def _bends(self) -> tuple[Array, Array]:
        """The centres and spreads of the ranges of time in which the law of the wait bends."""
        raise NotImplementedError


class Geometric(Backlog):
    """Erlang C: no bound and no impatience, so the queue is geometric and the wait exponential."""

    servers: Float[Array, ""]
    load: Float[Array, ""]

    def pmf(self, length: Array) -> Array:
        return self.empty * jnp.cumprod(jnp.where(length > 0, self.load / self.servers, 1.0))

    def split(self, time: Array) -> tuple[Array, Array]:
        exponent = (self.load - self.servers) * time
        return -jnp.expm1(exponent), jnp.exp(exponent)

    def split_response(self, time: Array) -> tuple[Array, Array]:
        """The sum of two exponential times, whose rates may be equal."""
        spare = self.servers - self.load
        slower, faster = jnp.where(spare < 1, spare, 1.0), jnp.where(spare < 1, 1.0, spare)
        decay = _mean_decay((faster - slower) * time)
        second_stage = slower * time * jnp.exp(-slower * time) * decay
        return -jnp.expm1(-slower * time) - second_stage, jnp.exp(-slower * time) + second_stage


def _mean_decay(x: Array) -> Array:
    """`(1 - exp(-x)) / x`, with its derivatives at 0."""
    brief = x < epsilon() ** (1 / 3)
    long = jnp.where(brief, 1.0, x)
    return jnp.where(brief, 1 - x / 2 + x**2 / 6, -jnp.expm1(-long) / long)


def geometric_backlog(servers: Array, load: Array, mean_service: Array) -> Geometric:
    """The backlog at a `load` below `servers`."""
    spare = servers - load
    return Geometric(
        empty=spare / servers,
        refused=jnp.zeros_like(spare),
        admitted=jnp.ones_like(spare),
        served=jnp.ones_like(spare),
        mean_length=load / spare,
        mean_wait=mean_service / spare,
        condition=servers / spare,
        servers=servers,
        load=load,
    )


class Bounded(Backlog):
    """A queue of at most `places`. `impatience` is mean service time over mean patience, or 0."""

    servers: Float[Array, ""]
    impatience: Float[Array, ""]
    lengths: Float[Array, " places+1"]
    """The law of the queue length."""
    served_behind: Float[Array, " places"]
    """The share of arrivals who join behind each number of others, and are served."""

    def pmf(self, length: Array) -> Array:
        index = jnp.clip(length, 0, len(self.lengths)).astype(int)
        return jnp.append(self.lengths, 0.0)[index]

    def split(self, time: Array) -> tuple[Array, Array]:
        """A served customer who joins behind j others starts after j + 1 exponential stages."""
        places = len(self.served_behind)
        # The window is long enough that whatever lies past it is either negligible or large.
        window, instead = 4 * places + 32, "Ask for fewer times at once, or shorten waiting_room."
        within_limit("times x stages of the wait", time.size * window, MAX_NUMBERS, instead)
        steps, more = steps_forward(self.servers, self.impatience, time, window)
        near, far = steps[..., : places + 1], steps[..., places + 1 :].sum(-1) + more
        behind, last = self.served_behind.reshape((1,) * time.ndim + (-1,)), time.ndim
        started = (near[..., 1:] * lax.cumsum(behind, last)).sum(-1)
        waiting = (near[..., :-1] * lax.cumsum(behind, last, reverse=True)).sum(-1)
        return started + far * self.served, waiting

    def _bends(self) -> tuple[Array, Array]:
        """Around the mean wait, and around that of whoever takes the last place."""
        behind = jnp.arange(len(self.lengths))
        pace = self.servers + self.impatience * (behind + 1)
        stages = 1 / jnp.where(pace > 0, pace, 1.0)
        means, variances = jnp.cumsum(stages), jnp.cumsum(stages**2)
        shares = jnp.append(self.served_behind, 0.0) / jnp.where(self.served > 0, self.served, 1.0)
        mean, last = (shares * means).sum(), jnp.where(shares > 0, behind, 0).max()
        variance = (shares * (variances + (means - mean) ** 2)).sum()
        return jnp.stack([mean, means[last]]), jnp.sqrt(jnp.stack([variance, variances[last]]))


def bounded_backlog(
    servers: Array,
    load: Array,
    mean_service: Array,
    impatience: Array,
    places: int,
    waiting_room: int | Array,
) -> Bounded:
    """The backlog at any load, on arrays shaped for `places`, of which `waiting_room` exist."""
    length = jnp.arange(places + 1, dtype=load.dtype)
    room = length[1:] <= waiting_room
    leaving = servers + impatience * length[1:]
    # With no servers and no impatience the room fills and stays full, whatever the load.
    stuck = room & (leaving == 0)
    joining = jnp.where(stuck & (load == 0), 1.0, jnp.where(room, load, 0.0))
    weights = _peaked_weights(joining, jnp.where(room, leaving, 1.0))
    lengths = weights / weights.sum()
    joins = jnp.where(room, lengths[:-1], 0.0)
    pace = jnp.where(leaving > 0, leaving, 1.0)
    mean_length = (length * lengths).sum()
    served_behind = joins * servers / pace
    return Bounded(
        empty=lengths[0],
        refused=jnp.where(length == waiting_room, lengths, 0.0).sum(),
        admitted=joins.sum(),
        served=served_behind.sum(),
        mean_length=mean_length,
        mean_wait=mean_service * (joins * length[1:] / pace).sum(),
        condition=lax.stop_gradient((abs(length - mean_length) * lengths).sum()),
        servers=servers,
        impatience=impatience,
        lengths=lengths,
        served_behind=served_behind,
    )


def _peaked_weights(up: Array, down: Array) -> Array:
    """Weights whose successive ratios `up / down` never rise, scaled so that the largest is 1.

    Multiplying outwards from the peak cannot overflow, and keeps the derivatives of zeros.
    """
    rising = up > down
    ratio = jnp.where(rising, down, up) / jnp.where(rising, up, down)
    axis, ones = ratio.ndim - 1, jnp.ones((*ratio.shape[:-1], 1), ratio.dtype)
    after = jnp.concatenate([ones, jnp.where(rising, 1.0, ratio)], axis)
    before = jnp.concatenate([jnp.where(rising, ratio, 1.0), ones], axis)
    return lax.cumprod(after, axis) * lax.cumprod(before, axis, reverse=True)


def steps_forward(
    servers: Array, impatience: Array, time: Array, window: int
) -> tuple[Array, Array]:
    """The law of how many stages of a wait end in `time`, up to `window`, and the mass past it.

    Stage k lasts an exponential time of rate `servers + k * impatience`. The count is negative
    binomial, and Poisson when there is no impatience.
    """
    span = time * _mean_decay(impatience * time)
    stage = jnp.arange(1, window + 1, dtype=time.dtype).reshape((1,) * time.ndim + (-1,))
    up = (servers + impatience * stage) * span[..., None]
    weights = _peaked_weights(up, stage)
    rises = jnp.log(jnp.where(up > stage, up / stage, 1.0)).sum(-1)
    peak = jnp.exp(rises - (servers + impatience) * time)
    # Where the window holds all the mass, dividing by the sum is the more accurate scale.
    whole = weights[..., -1] < epsilon()
    total = weights.sum(-1)
    scale = jnp.where(whole, 1 / total, peak)
    return weights * scale[..., None], jnp.where(whole, 0.0, 1 - peak * total)


class Impatient(Backlog):
    """Erlang A: an unbounded queue whose customers leave after an exponential patience.

    Let x be the `services` and y the `arrivals` in one mean patience while all servers are busy. A
    queue of j has weight y^j / ((x + 1) ... (x + j)), the ratio of the Poisson terms at x + j and
    x, so every sum is an incomplete gamma function and nothing is truncated.
    """

    services: Float[Array, ""]
    arrivals: Float[Array, ""]
    impatience: Float[Array, ""]
    """Mean service time over mean patience."""

    def pmf(self, length: Array) -> Array:
        x, y = self.services, self.arrivals
        tail = smaller_tail(x, y)
        count = x + jnp.maximum(length, 0)
        # Where the weights only fall, multiply out from 0. Otherwise that weight may underflow.
        ratios = jnp.where((length > 0) & ~tail.lower, y / jnp.maximum(count, 1), 1.0)
        total = jnp.where(tail.lower, gamma_tails(x, y, tail)[0], 1.0)
        products = self.empty * jnp.cumprod(ratios)
        return jnp.where(tail.lower, poisson_term(count, y) / total, products)

    def split(self, time: Array) -> tuple[Array, Array]:
        """Among the served, y exp(-wait / patience) is a gamma variable of shape x + 1, below y."""
        shape, y = self.services + 1, self.arrivals
        elapsed = self.impatience * time
        z = y * jnp.exp(-elapsed)
        at_y, at_z = smaller_tail(shape, y), smaller_tail(shape, z)
        below_y, above_y = gamma_tails(shape, y, at_y)
        below_z, above_z = gamma_tails(shape, z, at_z)
        # Under light load both gamma tails may underflow, so cancel their Poisson terms by hand.
        heavy = at_y.lower
        exponent = jnp.where(heavy, 0.0, -shape * elapsed - y * jnp.expm1(-elapsed))
        light = jnp.exp(exponent) * (1 + z * at_z.mass) / (1 + y * at_y.mass)
        total = jnp.where(heavy, below_y, 1.0)
        after = jnp.where(heavy, below_z / total, light)
        within = jnp.where(heavy, (above_z - above_y) / total, 1 - light)
        return self.served * within, self.served * after

    def _bends(self) -> tuple[Array, Array]:
        shape, y = self.services + 1, self.arrivals
        spread = 1 / (jnp.maximum(shape - y, 0) + jnp.sqrt(shape))
        centre = jnp.log(jnp.maximum(y / shape, 1))
        return centre[None] / self.impatience, spread[None] / self.impatience


def impatient_backlog(
    servers: Array, arrival_rate: Array, mean_service: Array, mean_patience: Array
) -> Impatient:
    """The backlog at any load."""
    y = arrival_rate * mean_patience
    # Instant service makes x infinite; any x that dwarfs y gives the same limit.
    instant = lax.stop_gradient(epsilon() / (1 + y))
    impatience = jnp.where(mean_service > 0, mean_service / mean_patience, instant)
    x = servers / impatience
    tail = smaller_tail(x, y)
    heavy = tail.lower
    total = jnp.where(heavy, gamma_tails(x, y, tail)[0], 1 + y * tail.mass)
    empty = jnp.where(heavy, poisson_term(x, y), 1.0) / total
    # Under heavy load use the balance of flows, y = x (1 - empty) + mean length.
    heavy_y = jnp.where(heavy, y, 1.0)
    abandoned = jnp.where(heavy, (y - x + x * empty) / heavy_y, tail.moment / total)
    return Impatient(
        empty=empty,
        refused=jnp.zeros_like(y),
        admitted=jnp.ones_like(y),
        served=x * jnp.where(heavy, (1 - empty) / heavy_y, tail.mass / total),
        mean_length=y * abandoned,
        mean_wait=mean_patience * abandoned,
        condition=lax.stop_gradient(x / (abs(x - y) + jnp.sqrt(x + 1))),
        services=x,
        arrivals=y,
        impatience=impatience,
    )
