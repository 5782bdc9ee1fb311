"""A finite waiting room, with or without impatience: sums over its places, of positive terms."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.models.multi_server.backlog import Backlog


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
        """One who joins behind j others, and is served, starts at the (j + 1)th step forward."""
        places = len(self.served_behind)
        # The window is long enough that whatever lies past it is either negligible or large.
        steps, more = _steps_forward(self.servers, self.impatience, time, 4 * places + 32)
        near, far = steps[..., : places + 1], steps[..., places + 1 :].sum(-1) + more
        started = (near[..., 1:] * jnp.cumsum(self.served_behind)).sum(-1)
        waiting = (near[..., :-1] * lax.cumsum(self.served_behind, reverse=True)).sum(-1)
        return started + far * self.served, waiting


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
    weights = _peaked_weights(
        jnp.where(stuck & (load == 0), 1.0, jnp.where(room, load, 0.0)),
        jnp.where(room, leaving, 1.0),
    )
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


def _steps_forward(
    servers: Array, impatience: Array, time: Array, window: int
) -> tuple[Array, Array]:
    """The law of how many stages of a wait end in `time`, up to `window`, and the mass past it.

    Stage k lasts an exponential time of rate `servers + k * impatience`. The count is negative
    binomial, and Poisson when there is no impatience.
    """
    elapsed = impatience * time
    brief = elapsed < jnp.finfo(time.dtype).eps ** (1 / 3)
    long = jnp.where(brief, 1.0, elapsed)
    span = time * jnp.where(brief, 1 - elapsed / 2 + elapsed**2 / 6, -jnp.expm1(-long) / long)
    stage = jnp.arange(1, window + 1, dtype=time.dtype)
    up = (servers + impatience * stage) * span[..., None]
    weights = _peaked_weights(up, stage)
    rises = jnp.log(jnp.where(up > stage, up / stage, 1.0)).sum(-1)
    peak = jnp.exp(rises - (servers + impatience) * time)
    # Where the window holds all the mass, dividing by the sum is the more accurate scale.
    whole = weights[..., -1] < jnp.finfo(time.dtype).eps
    total = weights.sum(-1)
    scale = jnp.where(whole, 1 / total, peak)
    return weights * scale[..., None], jnp.where(whole, 0.0, 1 - peak * total)
