"""The laws of the wait and the response under the approximation.

The wait is that of the pool with exponential service, with its time axis bent as the law of service
bends that of the smaller pool. The response adds the true law of service, not its fit.
"""

from collections.abc import Callable
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.arrays import Pytree, constant
from jaxq.numerics.quantiles import TimeLaw
from jaxq.numerics.series import tail_sums
from jaxq.numerics.small import matmul
from jaxq.numerics.tolerances import epsilon, tiny
from jaxq.processes import Distribution
from jaxq.processes.distribution import nonzero
from jaxq.queues.pool.solution import Shares, joined_pmf
from jaxq.queues.pool.stage_counts import Solved
from jaxq.queues.pool.waits import BoundedWait, FluidWait, time_law

_GRID = np.r_[
    0, np.geomspace(1e-3, 0.5, 28)[:-1], np.linspace(0.5, 3, 41)[:-1], np.geomspace(3, 1e4, 60)
]
"""The times at which a wait's tail is tabulated, in units of the mean of the positive waits."""
_BOUNDED_REACH = 30.0
"""A bounded wait is stepped through, so it is followed only to this many of those units."""
_CUTS = np.r_[1 - 0.5 ** np.arange(1, 16, 0.5), 1.0, 0.25]
"""Where the wait's tail bends as a function of the service, as shares of the response."""
FRONT = 128
"""The places of a bounded queue that bend its law. Longer waits average over many services."""
STRETCHES = 24
"""The groups into which the customers who start at once are put, by the slowdown that they find."""
PERSISTENCE = 0.5
"""The power of the slowdown met at the start, over its mean, that lasts through a service."""

Table = tuple[Float[Array, " times"], Float[Array, " times"]]
"""Times from 0, and minus the logarithm of the share of positive waits that are longer."""


def _table(wait: FluidWait | BoundedWait, mean: Array) -> Table:
    """The tail of the positive waits, in units of their `mean`."""
    grid = constant(_GRID if isinstance(wait, FluidWait) else _GRID[_GRID <= _BOUNDED_REACH])
    later = time_law(wait, None, mean).split(grid * nonzero(mean))[1]
    floor = tiny() ** 0.45
    known = later[0] > floor
    logs = -jnp.log(jnp.maximum(later / jnp.where(known, later[0], 1.0), floor))
    # The last term keeps the table rising where the tail has underflowed.
    return grid, jnp.where(known, lax.cummax(logs) + grid * epsilon() ** 0.5, grid)


def _interpolate(x: Array, points: Array, values: Array) -> Array:
    """Linear between the points, and in proportion to `x` past the last."""
    return jnp.where(x < points[-1], jnp.interp(x, points, values), x * (values[-1] / points[-1]))


def _mean(table: Table) -> Array:
    times, logs = table
    drops = jnp.maximum(jnp.diff(logs), epsilon())
    return (jnp.diff(times) * jnp.exp(-logs[:-1]) * -jnp.expm1(-drops) / drops).sum()


class ApproximateLaws(Pytree):
    """What the laws need.

    Attributes:
        chains: The solutions of the pool with exponential service, and of the smaller pool with
            exponential and with fitted service.
        beyond: How far to extrapolate past the fit, for a service more regular than it.
        shares: The corrected fate of an arrival.
        rate: The arrivals per unit time.
        service: The true law.
        slowdowns: If servers are shared: the shares who start at once behind 0, 1, ... others, the
            slowdown that each meets, and that of a full pool.
    """

    chains: tuple[Solved, ...]
    beyond: Float[Array, ""]
    shares: Shares
    rate: Float[Array, ""]
    service: Distribution
    slowdowns: tuple[Array, Array, Array] | None

    def _length_pmf(self, size: int, *, waiting: bool) -> Array:
        """Correct the chain with fitted service if it has all the places, else the exponential."""
        (base, _, fitted), floor = self.chains, tiny() ** 0.45

        def corrected(chain: Solved) -> Array:
            free, below, full, rest = chain.levels.parts(size)
            tails, both = tail_sums(jnp.append(full, rest)), (self.shares, chain.shares)
            blocked, own_blocked = (x.delayed + x.refused + floor for x in both)
            own_busy = jnp.maximum(tails[0], floor)
            total = free + own_busy * blocked / own_blocked
            busy = own_busy * blocked / own_blocked / total
            # A power of a geometric tail is geometric: take the one with the corrected mean.
            means = self.shares.waiting / busy, chain.shares.waiting / own_busy
            decay, own_decay = (jnp.log1p(1 / jnp.maximum(self.rate * x, floor)) for x in means)
            tails = (tails > floor) * jnp.maximum(tails / own_busy, floor) ** (decay / own_decay)
            full, places = busy * jnp.maximum(-jnp.diff(tails), 0.0), chain.levels.places
            return joined_pmf(places, free / total, below / total, full, waiting=waiting)

        is_small = fitted.levels.places == base.levels.places
        return jnp.where(is_small, corrected(fitted), corrected(base))

    def _positive_waits(self) -> tuple[Callable[[Array], Array], Array]:
        """Minus the logarithm of their tail, as a function of time, and their mean."""
        waits, power = [chain.wait for chain in self.chains], 1 + self.beyond
        if isinstance(whole := waits[2], BoundedWait):
            waits[1:] = [cast(BoundedWait, wait).front(FRONT) for wait in waits[1:]]
            power *= (whole.start[:FRONT].sum() / nonzero(whole.start.sum())) ** 8
        means = (chain.shares.waiting / nonzero(chain.shares.delayed) for chain in self.chains)
        base, plain, fitted = map(_table, waits, means)
        times = base[0]
        bend = _interpolate(fitted[1][1:], plain[1], times) / times[1:]
        logs = _interpolate(lax.cummax(times * jnp.append(1.0, bend) ** power), *base)
        # With a patience, the served do not wait as long as the admitted do on average.
        wanted = _mean(base) * (_mean(fitted) / _mean(plain)) ** power
        times *= wanted / _mean((times, logs))
        mean = nonzero(self.shares.waiting / nonzero(self.shares.delayed))
        return lambda t: _interpolate(t / mean, times, logs), mean

    def _served(self) -> tuple[Array, Array]:
        """The shares of the served who start at once, and who wait."""
        shares = self.shares
        return shares.direct / shares.served, (shares.delayed - shares.abandoned) / shares.served

    def _wait_law(self) -> TimeLaw:
        (exponent, mean), (direct, delayed) = self._positive_waits(), self._served()

        def split(t: Array) -> tuple[Array, Array, float]:
            return direct - delayed * jnp.expm1(-exponent(t)), delayed * jnp.exp(-exponent(t)), 0.0

        longest = jnp.where(delayed > 0, jnp.inf, 0.0)
        return TimeLaw(split, (direct, delayed), lax.stop_gradient(mean), longest)

    def _stretches(self) -> tuple[Array, Array, Array]:
        """The factors on the service of those who start at once, their shares, and the others'."""
        if self.slowdowns is None:
            return jnp.ones(1), jnp.ones(1), jnp.ones(())
        found, factors, full = self.slowdowns
        found, (direct, delayed) = found / nonzero(found.sum()), self._served()
        # Groups of equal width in the slowdown.
        place = lax.stop_gradient((factors - factors.min()) / nonzero(jnp.ptp(factors)))
        groups = found * (jnp.round(place * (STRETCHES - 1)) == jnp.arange(STRETCHES)[:, None])
        probs = groups.sum(axis=1)
        factors = jnp.where(
            probs > tiny() ** 0.4, matmul(groups, factors) / jnp.maximum(probs, tiny() ** 0.4), full
        )
        # The load changes during a service, so the slowdown is drawn towards its mean.
        mean = self.shares.serving / nonzero(self.shares.served * self.service.mean)
        mean = nonzero(mean)
        met = direct * matmul(probs, factors) + delayed * full
        return mean * (factors / met) ** PERSISTENCE, probs, mean * (full / met) ** PERSISTENCE

    def _response_law(self) -> TimeLaw:
        (exponent, mean), (direct, delayed) = self._positive_waits(), self._served()
        service, (factors, probs, full) = self.service, self._stretches()

        def at(time: Array) -> Array:
            cuts = lax.stop_gradient(jnp.maximum(time / full, tiny())) * constant(_CUTS)
            durations, weights = service.quadrature(cuts)
            logs = exponent(jnp.maximum(time - full * durations, 0.0))
            waited = matmul(jnp.stack([-jnp.expm1(-logs), jnp.exp(-logs)]), weights)
            own = time / factors * (1 + 2 * epsilon())
            at_once = matmul(jnp.stack([service.cdf(own), service.sf(own)]), probs)
            return direct * at_once + delayed * waited

        def split(t: Array) -> tuple[Array, Array, float]:
            within, later = lax.map(at, t.ravel()).T.reshape(2, *t.shape)
            return within, later, 0.0

        zero = direct * service.mass_at_zero()
        longest = jnp.where(delayed > 0, jnp.inf, service.support()[1] * factors.max())
        jumps = (service.point_masses()[0][:, None] * factors).ravel()
        scale = lax.stop_gradient(nonzero(service.mean * full + delayed * mean))
        return TimeLaw(
            split, (zero, 1 - zero), scale, jnp.where(service.mean > 0, longest, 0), jumps
        )
