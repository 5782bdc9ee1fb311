"""Duration laws built from other laws."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jax.scipy.special import logsumexp
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxq.core.fields import Reals, part, parts, real
from jaxq.markov.counting import Propagator, Stages
from jaxq.numerics.dense import matmul, normalized
from jaxq.numerics.directional import no_derivative
from jaxq.numerics.draws import draw_uniform
from jaxq.numerics.inversion import BromwichLine
from jaxq.numerics.quadrature import Atoms
from jaxq.numerics.tolerances import epsilon
from jaxq.processes.discrete import Deterministic
from jaxq.processes.distribution import (
    Distribution,
    Rescalable,
    finite_part,
    nonzero,
    order,
    pick,
    reparameterized,
)

if TYPE_CHECKING:
    from jaxq.core.fields import Converted

    Laws = Converted[tuple[Distribution, ...], Sequence[Distribution | ArrayLike]]
else:
    Laws = tuple[Distribution, ...]

_LAW = "jaxq.Exponential(mean=1.0)"


class Mixture(Rescalable):
    """A duration that follows one of several laws, chosen at random.

    Args:
        probs: The probability of each. They sum to 1.
        laws: The laws. A plain number stands for a constant time.

    Raises:
        ValueError: The probabilities do not sum to 1, or are not one for each law.

    Examples:
        >>> import jaxq
        >>> print(f"{jaxq.Mixture([0.9, 0.1], [0.5, jaxq.Exponential(5.5)]).mean:.2f}")
        1.00
    """

    probs: Reals = real("laws", tie="sum_to_one", unit="probability")
    laws: Laws = parts(Distribution, _LAW, from_number=Deterministic)

    def _check_structure(self) -> None:
        if len(self.probs) != len(self.laws):
            raise ValueError(
                f"probs must have one entry a law; got {len(self.probs)} for {len(self.laws)} laws"
            )

    def _weighted(self) -> list[tuple[Array, Distribution]]:
        return list(zip(normalized(self.probs), self.laws, strict=True))

    def _mix(self, value: Callable[[Distribution], Any]) -> Any:
        return sum(prob * value(law) for prob, law in self._weighted())

    def _pool(self, atoms: Callable[[Distribution], Atoms]) -> Atoms:
        found = [(prob, *atoms(law)) for prob, law in self._weighted()]
        times = jnp.concatenate([t for _, t, _ in found])
        return times, jnp.concatenate([p * w for p, _, w in found])

    def moment(self, k: int) -> Float[Array, ""]:
        moments = jnp.array([law.moment(k) for law in self.laws], float)
        infinite = ((moments == jnp.inf) & (self.probs > 0)).any()
        return jnp.where(infinite, jnp.inf, matmul(normalized(self.probs), finite_part(moments)))

    def log_pdf(self, t: ArrayLike) -> Array:
        logs = jnp.stack([law.log_pdf(t) for law in self.laws], axis=-1)
        return logsumexp(logs, axis=-1, b=jnp.broadcast_to(normalized(self.probs), logs.shape))

    def support(self) -> tuple[Array, Array]:
        low, high = jnp.array([law.support() for law in self.laws], float).T
        used = self.probs > 0
        return jnp.where(used, low, jnp.inf).min(), jnp.where(used, high, 0.0).max()

    def breakpoints(self) -> Array:
        edges = [(law.support(), law.breakpoints(), law.point_masses()[0]) for law in self.laws]
        return jnp.concatenate([jnp.asarray(each, float).ravel() for law in edges for each in law])

    def cdf(self, t: ArrayLike) -> Array:
        return self._mix(lambda law: law.cdf(t))

    def sf(self, t: ArrayLike) -> Array:
        return self._mix(lambda law: law.sf(t))

    def _lst(self, s: Array) -> Array:
        return self._mix(lambda law: law.lst(s))

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        which, *keys = jax.random.split(key, 1 + len(self.laws))
        draws = [law.sample(key, shape) for law, key in zip(self.laws, keys, strict=True)]
        mixed = lax.select_n(pick(self.probs, draw_uniform(which, shape)), *draws)
        if self.stage_count:
            return reparameterized(self, lax.stop_gradient(mixed))
        # A change in the probabilities makes draws jump from one law to another.
        return mixed + no_derivative(self.probs)

    @property
    def has_density(self) -> bool:
        return all(law.has_density for law in self.laws)

    @property
    def stage_count(self) -> int:
        counts = [law.stage_count for law in self.laws]
        return sum(counts) if all(counts) else 0

    def phase_type(self) -> Stages:
        _, jumps, exits, holding = zip(*(law.phase_type() for law in self.laws), strict=True)
        initial = jnp.concatenate([p * law.phase_type().initial for p, law in self._weighted()])
        return Stages(initial, block_diag(*jumps), jnp.concatenate(exits), jnp.concatenate(holding))

    def mass_at_zero(self) -> Float[Array, ""]:
        return self._mix(lambda law: law.mass_at_zero())

    def point_masses(self) -> Atoms:
        return self._pool(lambda law: law.point_masses())

    def quadrature(self, cuts: Array) -> Atoms:
        return self._pool(lambda law: law.quadrature(cuts))

    def propagator(self, rate: Array) -> Propagator:
        each = [(prob, law.propagator(rate)) for prob, law in self._weighted()]

        def mean(rates: Array) -> tuple[Any, Any]:
            found = [(prob, *propagate(rates)) for prob, propagate in each]
            return sum(p * moved for p, moved, _ in found), sum(p * error for p, _, error in found)

        return mean

    def lst_complement(self, line: BromwichLine) -> Complex[Array, " nodes"]:
        return self._mix(lambda law: law.lst_complement(line))


class Shifted(Rescalable):
    """A constant time plus a random one.

    Args:
        law: The law of the random part.
        by: The constant part, a non-negative time.

    Examples:
        >>> import jaxq
        >>> jaxq.Shifted(jaxq.Exponential(1.0), by=1.0).scv.item()
        0.25
    """

    law: Distribution = part(Distribution, _LAW)
    by: Reals = real(unit="time")

    @property
    def scv(self) -> Float[Array, ""]:
        scv, share = self.law.scv, self.law.mean / nonzero(self.mean)
        return jnp.where((scv == jnp.inf) & (share > 0), jnp.inf, finite_part(scv) * share**2)

    def moment(self, k: int) -> Float[Array, ""]:
        moments = [1.0, *(self.law.moment(j) for j in range(1, order(k) + 1))]
        terms = (
            float(math.comb(k, j)) * self.by ** (k - j) * finite_part(moments[j])
            for j in range(k + 1)
        )
        return jnp.where(moments[-1] == jnp.inf, jnp.inf, sum(terms))

    def log_pdf(self, t: ArrayLike) -> Array:
        own = jnp.asarray(t, float) - self.by
        inside = self.law.log_pdf(jnp.where(own < 0, self.law.mean, own))
        return jnp.where(own < 0, -jnp.inf, inside)

    def support(self) -> tuple[Array, Array]:
        low, high = self.law.support()
        return low + self.by, high + self.by

    def breakpoints(self) -> Array:
        return jnp.asarray(self.law.breakpoints(), float) + self.by

    def _unshifted(self, t: ArrayLike) -> Array:
        """`t - by`, rounded up where there are point masses, so that none is reached late."""
        t = jnp.asarray(t, float)
        return t * (1 if self.has_density else 1 + epsilon()) - self.by

    def cdf(self, t: ArrayLike) -> Array:
        return self.law.cdf(self._unshifted(t))

    def sf(self, t: ArrayLike) -> Array:
        return self.law.sf(self._unshifted(t))

    def _lst(self, s: Array) -> Array:
        return jnp.exp(-s * self.by) * self.law.lst(s)

    def _quantile(self, q: Array) -> Array:
        return self.by + self.law.quantile(q)

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.by + self.law.sample(key, shape)

    @property
    def has_density(self) -> bool:
        return self.law.has_density

    @property
    def is_constant(self) -> bool:
        return self.law.is_constant

    def mass_at_zero(self) -> Float[Array, ""]:
        return jnp.where(self.by == 0, self.law.mass_at_zero(), 0.0)

    def point_masses(self) -> Atoms:
        values, probs = self.law.point_masses()
        return values + self.by, probs

    def quadrature(self, cuts: Array) -> Atoms:
        times, probs = self.law.quadrature(lax.stop_gradient(jnp.maximum(cuts - self.by, 0.0)))
        return times + self.by, probs

    def propagator(self, rate: Array) -> Propagator:
        first, second = Deterministic(self.by).propagator(rate), self.law.propagator(rate)

        def mean(rates: Array) -> tuple[Array, Array]:
            shift, (moved, error) = first(rates)[0], second(rates)
            return matmul(shift, moved), matmul(shift, error + jnp.zeros_like(moved))

        return mean

    def lst_complement(self, line: BromwichLine) -> Complex[Array, " nodes"]:
        shift = -jnp.expm1(-line.nodes() * self.by)
        return shift + (1 - shift) * self.law.lst_complement(line)
