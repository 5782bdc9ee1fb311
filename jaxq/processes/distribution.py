"""The base of duration laws: two formulas from a subclass, and what solvers derive from them."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxq.core.arrays import to_host
from jaxq.core.checks import Requirement, whole_number
from jaxq.core.component import Component
from jaxq.core.fields import Real
from jaxq.core.programs import jit
from jaxq.markov.uniformization import mean_exponential, octave_edges, random_time
from jaxq.numerics.inversion import Line
from jaxq.numerics.quadrature import Atoms, discretize
from jaxq.numerics.small import matmul


class Stages(NamedTuple):
    """A phase-type law as a jump chain. Mean holding times, unlike rates, can be zero."""

    initial: Float[Array, " stages"]
    jumps: Float[Array, "stages stages"]
    exits: Float[Array, " stages"]
    holding: Float[Array, " stages"]


Propagator = Callable[[Array], tuple[Array, Array | float]]
"""From a generator `Q`: the mean of `exp(Q T)` over a law, and an estimate of its error."""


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

    _has_density: ClassVar[bool] = True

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
        needed = ("moment", "log_pdf") if self._has_density else ("moment",)
        if missing := [n for n in needed if getattr(kind, n) is getattr(Distribution, n)]:
            raise ValueError(
                f"{kind.__name__}: a duration law must define moment(self, k) and "
                f"log_pdf(self, t); it lacks {' and '.join(missing)}"
            )

    def _stage_count(self) -> int:
        """The number of exponential stages if the law is phase-type, else 0."""
        return 0

    def _stages(self) -> Stages:
        raise NotImplementedError

    def _mass_at_zero(self) -> Float[Array, ""]:
        return (self.mean == 0).astype(float)

    def _atoms(self, cuts: Float[Array, " cuts"]) -> Atoms:
        """A discrete law that gives the mean of any function that is smooth between the `cuts`."""
        mean, (low, high) = self.mean, self.support()
        cuts = jnp.concatenate([cuts, jnp.asarray(self.breakpoints(), float).ravel()])
        bounded = jnp.isfinite(high)
        ends = low / mean, jnp.where(bounded, jnp.where(bounded, high, 0.0) / mean, jnp.inf)
        times, probs = discretize(
            lambda t: self.log_pdf(t * mean) + jnp.log(mean), self.scv, cuts / mean, ends
        )
        return times * mean, probs

    def _propagator(self, clock: Float[Array, ""]) -> Propagator:
        """How a chain moves during the duration, if it leaves no state faster than `clock`."""
        times, probs = self._atoms(np.r_[4.0 ** np.arange(-8, 1), octave_edges()] / clock)
        rule = random_time(times * clock, probs)
        return lambda rates: mean_exponential(rates / clock, rule)

    def _transform_gap(self, line: Line) -> Complex[Array, " nodes"]:
        """One minus the Laplace transform, at the nodes of an inversion."""
        return line.gap_of(*self._atoms(line.cuts()))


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
        times, probs = law._atoms(fixed[None])
        mass = matmul(probs, jnp.where((times > fixed) == above, 1.0, 0.0))
        # The cut carries no derivative, so the density at it supplies the one in time.
        low, high = law.support()
        inside = (time > low) & (time < high)
        middle = jnp.where(inside, (time + fixed) / 2, law.mean)
        moved = jnp.where(inside, time - fixed, 0.0) * jnp.exp(law.log_pdf(middle))
        return jnp.where(jnp.isnan(time), jnp.nan, mass + jnp.where(above, -moved, moved))

    return lax.map(at, t.ravel(), batch_size=256).reshape(t.shape)
