"""Duration laws made of atoms."""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxq.core.checks import within_limit
from jaxq.core.fields import Reals, real
from jaxq.markov.counting import Propagator
from jaxq.markov.uniformization import fixed_time, mean_exponential
from jaxq.numerics.draws import draw_uniform
from jaxq.numerics.inversion import BromwichLine
from jaxq.numerics.quadrature import Atoms
from jaxq.numerics.tolerances import epsilon
from jaxq.processes.distribution import Distribution, Rescalable, order

MAX_SAMPLES = 1_000_000


class _Atomic(Distribution):
    """Equally likely values."""

    @property
    def has_density(self) -> bool:
        return False

    def log_pdf(self, t: ArrayLike) -> Array:
        raise ValueError(f"{type(self).__name__} has no density; use cdf or sf")

    def _values(self) -> Float[Array, " values"]:
        raise NotImplementedError

    def moment(self, k: int) -> Float[Array, ""]:
        return (self._values() ** order(k)).mean()

    def support(self) -> tuple[Array, Array]:
        return self._values().min(), self._values().max()

    def cdf(self, t: ArrayLike) -> Array:
        values, t = jnp.sort(self._values()), jnp.asarray(t, float)
        reached = jnp.searchsorted(values, t, side="right").astype(float)
        return jnp.where(jnp.isnan(t), jnp.nan, reached / len(values))

    def sf(self, t: ArrayLike) -> Array:
        return 1 - self.cdf(t)

    def mass_at_zero(self) -> Float[Array, ""]:
        return (self._values() == 0).astype(float).mean()

    def _quantile(self, q: Array) -> Array:
        values = jnp.sort(self._values())
        return values[jnp.ceil(q * len(values) * (1 - 2 * epsilon())).astype(int) - 1]

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        values = self._values()
        if len(values) == 1:
            return jnp.full(shape, values[0])
        return values[(draw_uniform(key, shape) * len(values)).astype(int)]

    def quadrature(self, cuts: Array) -> Atoms:
        return self.point_masses()

    def point_masses(self) -> Atoms:
        values = self._values()
        return values, jnp.full(len(values), 1 / len(values))


class Deterministic(_Atomic):
    """A constant duration.

    Args:
        mean: The duration, in any unit of time.

    Examples:
        >>> import jaxq
        >>> jaxq.Deterministic(2.0).moment(3).item()
        8.0
    """

    mean: Reals = real(unit="time")

    @property
    def is_constant(self) -> bool:
        return True

    @property
    def scv(self) -> Float[Array, ""]:
        return jnp.zeros_like(self.mean)

    def _values(self) -> Float[Array, " values"]:
        return jnp.reshape(self.mean, 1)

    def propagator(self, rate: Array) -> Propagator:
        rule = fixed_time(rate * self.mean)
        return lambda rates: mean_exponential(rates / rate, rule)

    def lst_complement(self, line: BromwichLine) -> Complex[Array, " nodes"]:
        return -jnp.expm1(-line.nodes() * self.mean)


class Empirical(_Atomic, Rescalable):
    """A duration drawn from measured ones, each equally likely.

    Args:
        samples: Up to a million non-negative times.

    Examples:
        >>> import jaxq
        >>> jaxq.Empirical([1.0, 3.0]).scv.item()
        0.25
    """

    samples: Reals = real("samples", unit="time")

    def _check_structure(self) -> None:
        instead = "Take a random subset, or fit a law with jaxq.fit_durations."
        within_limit("the number of samples", len(self.samples), MAX_SAMPLES, instead)

    def _values(self) -> Float[Array, " values"]:
        return self.samples
