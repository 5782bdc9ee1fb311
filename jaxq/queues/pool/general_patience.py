"""The M/M/c queue with any law of patience and any room, by integrals over the offered wait.

Let `H(x)` be the mean of the smaller of a patience and `x`. The wait `x` that an arrival is offered
behind `j` others has a density in proportion to `(rate H(x))^j / j! exp(-c x / mean service)`.

Sources: Baccelli and Hebuterne (1981); Movaghar (1998), for a bounded room.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxq.core.arrays import Pytree, constant
from jaxq.core.checks import within_limit
from jaxq.core.status import Status
from jaxq.numerics.dense import matmul
from jaxq.numerics.erlang import gamma_tails, lost_and_carried, smaller_tail
from jaxq.numerics.quadrature import ORDER, panel_rule
from jaxq.numerics.roots import TimeLaw
from jaxq.numerics.tolerances import epsilon, is_ill_conditioned, tiny
from jaxq.processes import Distribution
from jaxq.processes.distribution import nonzero
from jaxq.queues.metrics import time_by_time
from jaxq.queues.multi_server import busy_servers_pmf
from jaxq.queues.pool.solution import Pool, PoolSolution, Shares, from_shares, joined_pmf

MAX_ATOMS, MAX_LENGTHS = 50_000, 100_000
DEPTH, PANELS = 45.0, 48
"""This many equal panels resolve the density, where it is within `exp(-DEPTH)` of its peak."""
_LADDER = 1.0371 * 2.0 ** np.arange(-24, 32, 0.5)
"""Panel edges in mean gaps between departures. None is round, so none falls on a law's jump."""
_SERVICES = np.array([0, 1.01, 3.01, 7.01, 14.01, 25.01, 45.01])


def _integration_matrix() -> np.ndarray:
    """The matrix that integrates a function from a panel's start up to each Gauss node.

    It acts on the values at the nodes times their weights.
    """
    legendre = np.polynomial.legendre
    nodes, weights = legendre.leggauss(ORDER)
    basis = np.linalg.inv(legendre.legvander(nodes, ORDER - 1))
    return legendre.legval(nodes, legendre.legint(basis, lbnd=-1)) / weights[:, None]


def check(pool: Pool, instead: str) -> None:
    """Refuse a patience with too many point masses, since each ends a panel."""
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(pool.patience))
    within_limit("the number of samples of patience", size, MAX_ATOMS, instead)


class OfferedWait(Pytree):
    """Quadrature over the offered wait: the wait of an arrival who would never abandon.

    Weights are unnormalised: the arrivals who find exactly one server free have weight 1.
    """

    rate: Float[Array, ""]
    service: Float[Array, ""]
    servers: Float[Array, ""]
    room: Float[Array, ""] | None
    patience: Distribution
    cuts: Float[Array, " cuts"]
    peak: Float[Array, ""]
    """The logarithm by which the weights are scaled down."""

    def nodes(self, cuts: Any = ()) -> tuple[Array, Array, Array, Array]:
        """The quadrature nodes x, their weights, P(patience > x), and `H(x)`."""
        law, pace = self.patience, lax.stop_gradient(self.servers / self.service)
        ladder = constant(_LADDER) / pace
        spread = jnp.sqrt(jnp.clip(law.scv, epsilon(), 1.0)) * np.linspace(-8.03, 8.03, 24)
        marks = lax.stop_gradient(law.mean * jnp.exp(spread))
        own = law.support(), law.breakpoints(), law.point_masses()[0], cuts
        edges = jnp.concatenate([marks, self.cuts, *(jnp.asarray(x, float).ravel() for x in own)])
        edges = jnp.where(edges < 0, 0.0, jnp.where(edges > ladder[-1], ladder[-1], edges))
        waits, weights = panel_rule(jnp.sort(jnp.r_[0.0, edges, ladder]))
        staying = law.sf(waits)
        areas = (weights * staying).reshape(-1, ORDER)
        before = jnp.append(0.0, lax.cumsum(areas.sum(axis=1))[:-1])
        held = before[:, None] + matmul(areas, constant(_integration_matrix()))
        return waits, weights, staying, jnp.maximum(held.ravel(), 0.0)

    def log_densities(self, waits: Array, held: Array) -> tuple[Array, Array]:
        """The log densities of joining the queue and of being refused, less log(rate)."""
        ahead, fall = self.rate * held, waits * self.servers / self.service
        if self.room is None:
            return ahead - fall, jnp.full_like(fall, -jnp.inf)
        safe, room = jnp.maximum(ahead, tiny() ** 0.5), jnp.maximum(self.room, 1.0)
        full, tail = room * jnp.log(safe) - gammaln(room + 1), smaller_tail(room, ahead)
        share = jnp.where(tail.lower, room * tail.mass, gamma_tails(room, ahead, tail)[1])
        joined = jnp.where(tail.lower, full, ahead) + jnp.log(share)
        return jnp.where(self.room > 0, joined, -jnp.inf) - fall, full * (self.room > 0) - fall

    def weights(self, cuts: Any = ()) -> tuple[Array, ...]:
        """The nodes x, the weights of joining and of refusal, P(patience > x), and `H(x)`."""
        waits, weights, staying, held = self.nodes(cuts)
        logs = self.log_densities(waits, held)
        return waits, *(self.rate * weights * jnp.exp(x - self.peak) for x in logs), staying, held


class PatienceLaws(Pytree):
    """The distributions. Of the `total` weight, `direct` start at once and `waited` later."""

    offered: OfferedWait
    last: Float[Array, ""]
    direct: Float[Array, ""]
    waited: Float[Array, ""]
    total: Float[Array, ""]
    scale: Float[Array, ""]
    instant: Array

    def _time_law(self, *, response: bool) -> TimeLaw:
        service, served = self.offered.service, self.direct + self.waited

        def at(time: Array) -> Array:
            cuts = time - lax.stop_gradient(service) * constant(_SERVICES)
            waits, joined, _, staying, _ = self.offered.weights(cuts)
            weights = jnp.append(self.last * joined * staying, self.direct)
            waits = jnp.append(waits, 0.0)
            started = (waits < time).at[-1].set(True)
            shares = jnp.stack([1.0 * started, 1.0 * ~started])
            if response:
                elapsed = jnp.where(started, time - waits, 0.0) / service
                shares = jnp.stack([-jnp.expm1(-elapsed), jnp.exp(-elapsed)])
            return jnp.where(self.instant, jnp.array([1.0, 0.0]), matmul(shares, weights) / served)

        later = jnp.where(self.instant, 0.0, 1.0 if response else self.waited / served)
        within = jnp.where(self.instant, 1.0, 0.0 if response else self.direct / served)
        longest = jnp.inf if response else self.offered.patience.support()[1]
        scale = lax.stop_gradient(self.scale + response * service)
        return TimeLaw(time_by_time(at), (within, later), scale, jnp.where(later > 0, longest, 0))

    def _length_pmf(self, size: int, *, waiting: bool) -> Array:
        """Poisson arrivals see time averages, so integrate the offered wait behind j others."""
        within_limit("size", size, MAX_LENGTHS, 'Ask for fewer, or use solve("simulation").')
        offered, count = self.offered, jnp.arange(size, dtype=float)
        pace = offered.servers / offered.service
        # Behind j others the density is about sqrt(j) times between services wide.
        cuts = (np.arange(math.isqrt(size) + 8) + 0.51) ** 2 / lax.stop_gradient(pace)
        waits, weights, _, held = offered.nodes(cuts)
        logs = jnp.log(jnp.maximum(offered.rate * held, tiny() ** 0.5))

        def behind(others: Array) -> Array:
            density = jnp.exp(others * logs - gammaln(others + 1) - pace * waits - offered.peak)
            return self.last * offered.rate * matmul(density, weights)

        room = jnp.inf if offered.room is None else offered.room
        full = lax.map(behind, jnp.minimum(count, room), batch_size=256) * (count <= room)
        spare, load = offered.servers - 1, offered.rate * offered.service
        below = self.direct * busy_servers_pmf(jnp.minimum(count, spare), spare, load)
        return joined_pmf(offered.servers, self.direct, below, full, waiting=waiting) / self.total


def _with_refined_panels(offered: OfferedWait) -> OfferedWait:
    """Add panels around the peak of each density, which a first pass locates."""
    fixed = lax.stop_gradient(offered)
    waits, _, _, held = fixed.nodes()
    logs, cuts = fixed.log_densities(waits, held), []
    for log in logs[: 1 if offered.room is None else 2]:
        near = log >= log.max() - DEPTH
        low = jnp.where(waits < jnp.where(near, waits, jnp.inf).min(), waits, 0.0).max()
        high = jnp.where(waits > jnp.where(near, waits, 0.0).max(), waits, waits[-1]).min()
        cuts.append(jnp.linspace(low, high, PANELS + 1))
    offered = eqx.tree_at(lambda x: x.cuts, offered, jnp.concatenate(cuts))
    fixed = lax.stop_gradient(offered)
    waits, _, _, held = fixed.nodes()
    peak = jnp.maximum(jnp.stack(fixed.log_densities(waits, held)).max(), 0.0)
    return eqx.tree_at(lambda x: x.peak, offered, peak)


def solve(pool: Pool) -> PoolSolution:
    """Solve a pool with Poisson arrivals, exponential service and a patience."""
    assert pool.patience is not None
    rate, mean, none = pool.arrivals.customer_rate, pool.service.mean, jnp.zeros(())
    servers, instant = jnp.asarray(pool.true_servers, float), pool.service.mean == 0
    service = mean + lax.stop_gradient(jnp.where(instant, epsilon() / nonzero(rate), 0.0))
    room = None if pool.true_room is None else jnp.asarray(pool.true_room, float)
    offered = _with_refined_panels(
        OfferedWait(rate, service, servers, room, pool.patience, jnp.zeros(0), none)
    )
    waits, joined, refused, staying, held = offered.weights()
    # Erlang's B for one server fewer is the share of direct starts that take the last server.
    last = lost_and_carried(jnp.maximum(servers - 1, 1), rate * service)[0]
    last = jnp.where(servers > 1, last, 1)
    joined, refused, direct = last * joined, last * refused, jnp.exp(-offered.peak)
    total, waited = direct + joined.sum() + refused.sum(), matmul(joined, staying)
    weights = Shares(
        direct=direct,
        delayed=joined.sum(),
        refused=refused.sum(),
        abandoned=matmul(joined, pool.patience.cdf(waits)),
        served=direct + waited,
        waiting=matmul(joined, held),
        serving=mean * (direct + waited),
    )
    shares = Shares(*(weight / total for weight in weights))
    scale = nonzero(matmul(joined * staying, waits) / nonzero(waited))
    laws = PatienceLaws(offered, last, direct, waited, total, scale, instant)
    condition = 8 * servers * matmul(joined + refused, waits) / (total * service)
    covered = (joined + refused)[-ORDER:].sum() <= epsilon() * total
    accurate = covered & ~is_ill_conditioned(condition + jnp.sqrt(servers))
    return from_shares(pool, shares, laws, jnp.where(accurate, Status.OK, Status.NOT_CONVERGED))
