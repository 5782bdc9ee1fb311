"""The M/D/c queue, by Spitzer's identity.

Seen once in each service time, the queue is a random walk that rises by a Poisson number and falls
by `c`. Its stationary law is compound Poisson, with weight `sum over n of P(N_n = n c + j) / n` on
each length `j`, where `N_n` counts the arrivals in `n` service times. All terms are positive. Near
full load the sums are long, so their far parts are taken as integrals.

Sources: Pollaczek (1930); Crommelin (1932); Spitzer (1956); Franx (2001), for the law of the wait.
"""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.arrays import Pytree, constant
from jaxq.core.status import Status
from jaxq.markov.uniformization import enough_steps
from jaxq.numerics.dense import matmul
from jaxq.numerics.erlang import poisson_term, smaller_tail
from jaxq.numerics.fixed_point import implicit
from jaxq.numerics.roots import TimeLaw
from jaxq.numerics.series import tail_sums
from jaxq.numerics.tolerances import epsilon, is_ill_conditioned
from jaxq.processes.distribution import nonzero
from jaxq.queues.pool.solution import Pool, PoolSolution, Shares, from_shares
from jaxq.queues.waiting_time import delayed_by

MAX_SERVERS = 1 << 20
TERMS, OCTAVES, NODES = 128, 56, 10
"""The terms that are summed one by one, and the panels and nodes of the integral over the rest."""


def _series_rule(servers: Array, load: Array) -> tuple[Array, Array]:
    """Points `n` and weights for the sum of `f(n) / n`, by the Euler-Maclaurin formula."""
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    halves = (TERMS + 0.5) * 2.0 ** np.arange(-1, OCTAVES - 1)[:, None]
    points = np.r_[np.arange(1, TERMS + 2), (halves * (3 + nodes)).ravel()]
    weights = np.r_[np.ones(TERMS - 1), 23 / 24, 1 / 24, (halves * weights).ravel()] / points
    # The terms fall at least as exp(-n (c - a)^2 / 2 c); far past that they would overflow.
    matters = constant(points - 1) * lax.stop_gradient((servers - load) ** 2 / servers) < 200
    matters |= points <= 2
    return jnp.where(matters, constant(points), 1.0), jnp.where(matters, constant(weights), 0.0)


def _decay(utilization: Array) -> Array:
    """The exponent `u` of the queue's geometric tail: `utilization (exp(u) - 1) = u`."""
    log = jnp.log(jnp.maximum(utilization, epsilon() ** 2))

    def residual(u: Array) -> Array:
        return u + jnp.log(-jnp.expm1(-u) / u) + log

    def newton(_: int, u: Array) -> Array:
        slope = jnp.where(u < 0.01, 0.5 + u / 12, -1 / jnp.expm1(-u) - 1 / u)
        return u - lax.stop_gradient(residual(u)) / slope

    return implicit(residual, lax.fori_loop(0, 10, newton, lax.stop_gradient(-2 * log)))


class ConstantLaws(Pytree):
    """The distributions. `empty` is P(nobody waits), and `most` the padded number of servers."""

    servers: Float[Array, ""]
    load: Float[Array, ""]
    service: Float[Array, ""]
    empty: Float[Array, ""]
    shares: Shares
    most: int = eqx.field(static=True)

    def _queue_head(self) -> tuple[Array, Array]:
        """P(1 waits), P(2 wait), ... by Panjer's recursion, and the geometric decay past those."""
        lengths = jnp.arange(1.0, 96 + 16 * math.isqrt(self.most))
        n, weights = _series_rule(self.servers, self.load)
        terms = poisson_term(n * self.servers + lengths[:, None], n * self.load)
        jumps = lengths * matmul(terms, weights)

        def panjer(earlier: Array, length: Array) -> tuple[Array, Array]:
            prob = matmul(earlier, jumps) / length
            return jnp.append(prob, earlier[:-1]), prob

        pmf = lax.scan(panjer, jnp.zeros_like(lengths).at[0].set(self.empty), lengths)[1]
        return pmf, _decay(self.load / self.servers)

    def _length_pmf(self, size: int, *, waiting: bool) -> Array:
        """The number present is the queue of one service time ago plus the arrivals since."""
        (head, decay), count = self._queue_head(), jnp.arange(size)
        pmf = jnp.append(self.empty, head)[jnp.minimum(count, len(head))]
        pmf *= jnp.exp(-decay * jnp.maximum(count - len(head), 0))
        if waiting or not size:
            return pmf
        counts = jnp.arange(min(size, enough_steps(self.most)), dtype=float)
        arrivals = poisson_term(counts, self.load)
        return jnp.convolve(pmf, arrivals, precision=lax.Precision.HIGHEST)[:size]

    def _time_law(self, *, response: bool) -> TimeLaw:
        (head, decay), unit = self._queue_head(), nonzero(self.service)
        tails = tail_sums(head) + head[-1] / jnp.expm1(decay)
        counts = jnp.arange(float(math.ceil(enough_steps(self.most))))

        def split(t: Array) -> tuple[Array, Array, float]:
            """Franx's formula: P(W > k D - x) = P(queue + arrivals in x >= k c)."""
            time = jnp.minimum(t / unit, 0.25 / epsilon())[..., None]
            services = jnp.floor(lax.stop_gradient(time)) + 1
            needed = services * self.servers - counts
            known = tails[jnp.clip(needed, 1, len(tails)).astype(int) - 1]
            tail = known * jnp.exp(-decay * jnp.maximum(needed - len(tails), 0))
            tail = jnp.where(needed > 0, tail, 1.0)
            later = (poisson_term(counts, self.load * (services - time)) * tail).sum(axis=-1)
            return 1 - later, later, 0.0

        direct, delayed = self.shares.direct, self.shares.delayed
        scale = lax.stop_gradient(nonzero(self.shares.waiting / nonzero(delayed)))
        longest = jnp.where(delayed > 0, jnp.inf, 0.0)
        wait = TimeLaw(split, (direct, delayed), scale, longest, jnp.zeros(0))
        return delayed_by(wait, self.service) if response else wait


def solve(pool: Pool) -> PoolSolution:
    """Solve a pool with Poisson arrivals, a constant service and no bound."""
    servers, service = jnp.asarray(pool.true_servers, float), pool.service.mean
    load = jnp.where(pool.is_overloaded(), 0.0, pool.arrivals.customer_rate * service)
    n, weights = _series_rule(servers, load)
    terms, tail = weights * poisson_term(n * servers, n * load), smaller_tail(n * servers, n * load)
    above = matmul(terms, n * load * tail.mass)
    exponent, none = -terms.sum() - above, jnp.zeros(())
    waiting = service * matmul(terms, n * tail.moment)
    shares = Shares(jnp.exp(exponent), -jnp.expm1(exponent), none, none, none + 1, waiting, service)
    laws = ConstantLaws(servers, load, service, jnp.exp(-above), shares, pool.servers)
    inexact = is_ill_conditioned(8 * servers / (servers - load) + 8 * jnp.sqrt(servers))
    return from_shares(pool, shares, laws, jnp.where(inexact, Status.NOT_CONVERGED, Status.OK))
