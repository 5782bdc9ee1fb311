"""Whether the simulation of a pool is long enough, and whether the means that it estimates exist.

A run forgets its empty start in about the relaxation time of the queue's diffusion limit.

Source: Whitt (1989), for run lengths; Scheller-Wolf and Vesilo (2006), for heavy tails.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxq.core.component import nested
from jaxq.markov.gth import passage_times
from jaxq.numerics.small import matmul
from jaxq.numerics.tolerances import tiny
from jaxq.processes.arrivals import ArrivalProcess, Renewal
from jaxq.processes.composite import Mixture
from jaxq.processes.distribution import Distribution, nonzero
from jaxq.queues.pool.solution import Pool
from jaxq.simulation.estimates import NEGLIGIBLE, WARM_UP, relaxations_needed

FEWEST_BURSTS = 30
"""A rare phase that overloads the servers must be seen about this often."""


def load_of(pool: Pool) -> Array:
    """The places that the traffic would fill if every server were full."""
    slowest = 1.0 if pool.slowdown is None else pool.slowdown[-1]
    return pool.arrivals.customer_rate * pool.service.mean * slowest


def customers_needed(pool: Pool, customers: int, replications: int) -> Array:
    """About the least length of a replication that gives estimates with honest errors."""
    arrivals, service, patience = pool.arrivals, pool.service, pool.patience
    load, scv = load_of(pool), _scv_seen(service, customers)
    utilization, rate = load / pool.places, arrivals.customer_rate
    if isinstance(arrivals, Renewal):
        dispersion, between_bursts = _scv_seen(arrivals.law, customers), jnp.zeros(())
    else:
        capacity = rate / jnp.maximum(utilization, tiny())
        dispersion, between_bursts = _bursts(arrivals, capacity, service.mean)
    variance = jnp.maximum(dispersion + scv, tiny())
    # Each time below is counted in customers.
    diffusion = variance / (1 - utilization) ** 2
    queue = jnp.where(utilization < 1, diffusion, jnp.inf)
    if pool.waiting_room is not None:
        room = 1.0 * pool.true_room
        filling = jnp.where(utilization > 1, room * utilization / (utilization - 1), 0.0)
        queue = jnp.minimum(diffusion, room**2 / 2 / variance) + jnp.minimum(
            filling, room**2 / 2 / variance
        )
    if patience is not None:
        queue = jnp.minimum(queue, rate * patience.mean)
    relaxation = queue + dispersion + 1.5 * load * (1 + scv)
    return jnp.maximum(
        relaxation * relaxations_needed(replications),
        FEWEST_BURSTS * between_bursts / replications / (1 - WARM_UP),
    )


def _scv_seen(law: Distribution, draws: int) -> Array:
    """The law's scv, or if that is infinite about what so many draws show of it."""
    sampled = np.log(draws) + float(draws) ** (2 / jnp.minimum(tail_index(law), 2.0) - 1)
    return jnp.where(jnp.isfinite(law.scv), law.scv, sampled)


def _bursts(arrivals: ArrivalProcess, capacity: Array, service: Array) -> tuple[Array, Array]:
    """The index of dispersion of counts, and the customers between the rarest bursts that matter.

    A burst is a stay in a phase that brings more customers than the `capacity` serves.
    """
    matrices, law, rate = arrivals.matrices, arrivals.phase_probs, nonzero(arrivals.customer_rate)
    sizes, centring = jnp.arange(len(matrices))[:, None, None], jnp.eye(len(law)) - law
    deviation = matmul(matmul(centring, passage_times(matrices.sum(axis=0), law)), centring)
    flows = (sizes * matrices).sum(axis=0)
    rates, stays = flows.sum(axis=1), jnp.diag(deviation)
    variance = matmul(law, (sizes**2 * matrices).sum(axis=(0, 2)))
    variance += 2 * matmul(matmul(law, flows), matmul(deviation, rates))
    added_wait = law * rates / rate * (rates / nonzero(capacity) - 1) * stays
    between = jnp.where(added_wait > NEGLIGIBLE * service, rate * stays / nonzero(law), 0.0)
    return variance / rate, between.max()


def tail_index(law: Distribution) -> Array:
    """The power with which the law's tail falls, if its third moment is infinite; else infinity."""
    if parts := [tail_index(part) for _, part in nested(law) if isinstance(part, Distribution)]:
        present = law.probs > 0 if isinstance(law, Mixture) else True
        return jnp.where(present, jnp.stack(parts), jnp.inf).min()
    if law.stage_count or not law.has_density:
        return jnp.asarray(jnp.inf)
    near, far = law.log_pdf(law.mean * jnp.array([1e6, 1e12]))
    index = jnp.round((near - far) / np.log(1e6) - 1, 4)
    return jnp.where(jnp.isfinite(law.moment(3)), jnp.inf, index)


def heavy_tail(service: Distribution, spare: Array | None, durations: Array) -> tuple[Array, Array]:
    """Whether the mean wait is infinite, and whether it rests on longer durations than were drawn.

    `spare` is the number of places that long services must hold at once to overload the others,
    or `None` if the queue cannot grow. `durations` has a row of draws for each group.
    """
    index, draws = tail_index(service), float(durations.size)
    unseen = draws ** (1 / index - 1) > NEGLIGIBLE  # Of the mean duration itself.
    if spare is None:
        return jnp.asarray(False), unseen
    of_wait = (index - 1) * spare
    infinite = of_wait <= 1 + 1e-4
    squares = (durations**2).mean(axis=1)
    lacking = service.moment(2) - squares.mean()
    error = squares.std(ddof=1) / len(squares) ** 0.5
    short = (spare == 1) & (lacking > jnp.maximum(3 * error, NEGLIGIBLE * squares.mean()))
    return infinite, ~infinite & (unseen | short | (draws ** (2 / (of_wait + 1) - 1) > NEGLIGIBLE))
