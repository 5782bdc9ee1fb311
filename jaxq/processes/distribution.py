"""The base of duration laws: two formulas from a subclass, and what solvers derive from them."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxq.core.arrays import to_host
from jaxq.core.checks import Requirement, whole_number
from jaxq.core.component import Component, specs
from jaxq.core.fields import Real
from jaxq.core.programs import jit
from jaxq.markov.counting import Propagator, Stages
from jaxq.markov.uniformization import mean_exponential, octave_edges, random_time
from jaxq.numerics.inversion import BromwichLine
from jaxq.numerics.quadrature import Atoms, discretize
from jaxq.numerics.small import matmul


class _Moments:
    """`mean` and `scv` from the moments. They are not properties, so that they can be fields."""

    if TYPE_CHECKING:
        mean: Any
        scv: Any
    else:

        def __getattr__(self, name: str) -> Any:
            if name == "mean":
                return self.moment(1)
            if name == "scv":
                mean = nonzero(self.moment(1))
                return jnp.maximum(self.moment(2) / mean / mean - 1, 0.0)
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")


class Distribution(Component, _Moments):
    """The law of a duration. Each has `mean`, `scv`, `moment(k)`, `cdf(t)` and `sf(t)`.

    To add one, declare its fields and write `moment` and `log_pdf`. If the density has a bounded
    `support`, or `breakpoints` where it is not smooth, say so too.

    >>> import jax, jax.numpy as jnp, jaxq
    >>> class Rayleigh(jaxq.Distribution):
    ...     scale: jax.Array = jaxq.real(strict=True)
    ...     def moment(self, k):
    ...         return (2**0.5 * self.scale) ** k * jax.scipy.special.gamma(1 + k / 2)
    ...     def log_pdf(self, t):
    ...         return jnp.log(t / self.scale**2) - (t / self.scale) ** 2 / 2
    >>> print(f"{Rayleigh(2.0).scv:.4f} {Rayleigh(2.0).sf(2.0):.4f}")
    0.2732 0.6065
    """

    has_density: ClassVar[bool] = True
    """Whether the law has no point masses, so that `log_pdf` describes it."""
    is_constant: ClassVar[bool] = False
    """Whether its class makes the duration always equal to its mean."""

    def moment(self, k: int) -> Float[Array, ""]:
        """The mean of the `k`-th power of the duration."""
        raise NotImplementedError

    def log_pdf(self, t: ArrayLike) -> Array:
        """The logarithm of the density, entry by entry."""
        raise ValueError(f"{type(self).__name__} has no density; use cdf or sf")

    def support(self) -> tuple[Any, Any]:
        """The least and the greatest possible duration."""
        return 0.0, np.inf

    def breakpoints(self) -> Any:
        """The times inside the support at which the density jumps, bends or has a narrow peak."""
        return ()

    def cdf(self, t: ArrayLike) -> Array:
        """The probability that the duration is at most `t`."""
        return _mass(self, jnp.asarray(t, float), False)

    def sf(self, t: ArrayLike) -> Array:
        """The probability that the duration exceeds `t`."""
        return _mass(self, jnp.asarray(t, float), True)

    def __check_init__(self) -> None:
        kind = type(self)
        needed = ("moment", "log_pdf") if self.has_density else ("moment",)
        if missing := [n for n in needed if getattr(kind, n) is getattr(Distribution, n)]:
            raise ValueError(
                f"{kind.__name__}: a duration law must define moment(self, k) and "
                f"log_pdf(self, t); it lacks {' and '.join(missing)}"
            )

    @property
    def stage_count(self) -> int:
        """The number of exponential stages if the law is phase-type, else 0."""
        return 0

    def phase_type(self) -> Stages:
        """The stages of a phase-type law."""
        raise NotImplementedError

    def mass_at_zero(self) -> Float[Array, ""]:
        """The probability that the duration is 0."""
        return (self.mean == 0).astype(float)

    def lengthened(self, extra: Array) -> Self:
        """The law with `extra` added to each field that is a time, to move it off zero."""
        times = (name for name, spec in specs(type(self)).items() if spec.unit == "time")
        return self._changed({name: getattr(self, name) + extra for name in times}, check=False)

    def quadrature(self, cuts: Float[Array, " cuts"]) -> Atoms:
        """A discrete law that gives the mean of any function that is smooth between the `cuts`."""
        mean, (low, high) = self.mean, self.support()
        cuts = jnp.concatenate([cuts, jnp.asarray(self.breakpoints(), float).ravel()])
        bounded = jnp.isfinite(high)
        ends = low / mean, jnp.where(bounded, jnp.where(bounded, high, 0.0) / mean, jnp.inf)
        times, probs = discretize(
            lambda t: self.log_pdf(t * mean) + jnp.log(mean), self.scv, cuts / mean, ends
        )
        return times * mean, probs

    def propagator(self, rate: Float[Array, ""]) -> Propagator:
        """The map from a generator `Q` to `E[exp(Q T)]`, if no state is left faster than `rate`."""
        times, probs = self.quadrature(np.r_[4.0 ** np.arange(-8, 1), octave_edges()] / rate)
        rule = random_time(times * rate, probs)
        return lambda rates: mean_exponential(rates / rate, rule)

    def lst_complement(self, line: BromwichLine) -> Complex[Array, " nodes"]:
        """One minus the Laplace transform, at the nodes of an inversion."""
        return line.lst_complement(*self.quadrature(line.cuts()))


class Rescalable(Distribution):
    """A law whose `mean` is no field. Setting it stretches time, and keeps the shape."""

    settable: ClassVar[Mapping[str, Real]] = {"mean": Real(axes=(), unit="time")}
    _time_powers: ClassVar[Mapping[str, int]]
    """The power of time in each field that has one."""

    def _with_mean(self, mean: Array) -> Self:
        factor = rescaling(self, "mean", mean)
        changes = {name: getattr(self, name) * factor**k for name, k in self._time_powers.items()}
        return self._changed(changes, check=False)


def rescaling(process: Component, name: str, value: Array) -> Array:
    """The factor that takes a derived mean or rate to `value`."""
    old = getattr(process, name)
    allowed = "be positive before it can be set, since setting it rescales time"
    Requirement(name, allowed, to_host(old) != 0).enforce(type(process).__name__)
    return value / old


def order(k: int) -> int:
    """The order of a moment, checked."""
    return whole_number("moment: k", k)


def nonzero(value: Array) -> Array:
    """A safe divisor: 1 in place of 0."""
    return jnp.where(value == 0, 1.0, value)


def on_positive(t: ArrayLike, formula: Callable[[Array], Array], otherwise: Any) -> Array:
    """`formula(t)` where `t` is positive, with no NaN from elsewhere in its derivatives."""
    t = jnp.asarray(t, float)
    return jnp.where(t <= 0, otherwise, formula(jnp.where(t <= 0, 1.0, t)))


@jit
def _mass(law: Distribution, t: Array, above: Array) -> Array:
    def at(time: Array) -> Array:
        fixed = lax.stop_gradient(jnp.maximum(time, 0.0))
        times, probs = law.quadrature(fixed[None])
        mass = matmul(probs, jnp.where((times > fixed) == above, 1.0, 0.0))
        # The cut carries no derivative, so the density at it supplies the one in time.
        low, high = law.support()
        inside = (time > low) & (time < high)
        middle = jnp.where(inside, (time + fixed) / 2, law.mean)
        moved = jnp.where(inside, time - fixed, 0.0) * jnp.exp(law.log_pdf(middle))
        return jnp.where(jnp.isnan(time), jnp.nan, mass + jnp.where(above, -moved, moved))

    return lax.map(at, t.ravel(), batch_size=256).reshape(t.shape)
