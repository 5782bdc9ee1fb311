"""Maximum likelihood for any law with a density, at the samples' mean.

The search is the simplex method of Nelder and Mead (1965), which needs no derivative and so copes
with a support that moves with the parameters. The method of multipliers (Hestenes 1969) holds the
mean.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.optimize import minimize

from jaxq.core.arrays import float_dtype
from jaxq.core.checks import within_limit
from jaxq.core.component import requirements, specs
from jaxq.core.fields import Real
from jaxq.core.paths import replace, walk
from jaxq.processes import Distribution, Mixture
from jaxq.runtime.compiling import jit

MAX_PARAMETERS = 24
MEAN_TOLERANCE = 1e-6
"""How far the fitted mean may be from the samples', relative to it."""

_ORDER_STATISTICS = 8192
"""More samples than this are thinned to this many, which keep the least and the greatest."""
_IMPOSSIBLE = -1e9
"""The log density given to a sample outside the support: finite, so that fewer are better."""
_TRIES, _ROUNDS = 300, 12


def fit_any(start: Distribution, samples: np.ndarray, seed: int) -> tuple[Distribution, float]:
    """The likeliest law of the same form as `start`, and the samples' log-likelihood under it.

    The constants of a `Mixture` stay where they are, and explain the samples that equal them.
    """
    mean, build, size = samples.mean(), *_unconstrained(start)
    parts = start.laws if isinstance(start, Mixture) else (start,)
    if not all(law.has_density or (law.is_constant and law is not start) for law in parts):
        raise ValueError("the start of a fit must have a density, apart from a Mixture's constants")
    points = np.where(samples > 0, samples, samples[samples > 0].min() / 2)
    if any(float(law.mean) == 0 for law in _constants(start).values()):
        points = samples
    if len(points) > _ORDER_STATISTICS:
        middles = (np.arange(_ORDER_STATISTICS - 2) + 0.5) / (_ORDER_STATISTICS - 2)
        points = np.quantile(points, np.r_[0, middles, 1], method="inverted_cdf")

    @jit
    def measure(z: Array) -> Array:
        law = build(z)
        valid = jnp.stack([jnp.all(rule.holds) for rule in requirements(law)]).all()
        likelihood = _log_density(law, jnp.asarray(points, float)).mean()
        return jnp.where(valid, jnp.stack([likelihood, jnp.log(law.mean / mean)]), jnp.nan)

    def cost(z: np.ndarray, multiplier: float, weight: float) -> float:
        likelihood, miss = np.asarray(measure(z), float)
        value = miss * (multiplier + weight * miss / 2) - likelihood
        return value if np.isfinite(value) else -2 * _IMPOSSIBLE

    z, multiplier, weight = np.zeros(size), 0.0, 10.0
    if cost(z, 0, weight) > -_IMPOSSIBLE / len(points) / 2:
        spreads = np.linspace(0.1, 5, _TRIES)[:, None]
        tries = np.random.default_rng(seed).normal(size=(_TRIES, size)) * spreads
        z = min([z, *tries], key=lambda z: cost(z, 0, weight))
    for attempt in range(_ROUNDS):
        simplex = z + np.r_[np.zeros((1, size)), np.eye(size)] * 0.5 / (1 + attempt) ** 2
        options = {"initial_simplex": simplex, "xatol": 1e-7, "fatol": 1e-9, "adaptive": size > 3}
        z = minimize(cost, z, (multiplier, weight), "Nelder-Mead", options=options).x
        likelihood, miss = np.asarray(measure(z), float)
        if attempt and abs(miss) < MEAN_TOLERANCE:
            break
        multiplier, weight = multiplier + weight * miss, 4 * weight
    if not (likelihood > _IMPOSSIBLE / len(points) / 2 and abs(miss) < 1000 * MEAN_TOLERANCE):
        raise ValueError(
            f"found no {type(start).__name__} law that has the samples' mean and allows every "
            "sample. Pass an instance that is nearer to them as the start, or try another law."
        )
    return build(jnp.asarray(z, float)), len(samples) * likelihood


def first_guess(kind: type[Distribution], mean: float, seed: int) -> Distribution:
    """Some valid law of a class whose fields are single numbers, or have defaults."""
    needed = [f.name for f in dataclasses.fields(kind) if f.default is dataclasses.MISSING]
    fields: dict[str, Any] = {name: specs(kind)[name] for name in needed}
    random, problem = np.random.default_rng(seed), "not all of its fields are single numbers"
    scalars = all(isinstance(spec, Real) and not spec.axes for spec in fields.values())
    for spread in np.linspace(0, 3, _TRIES) if scalars else ():
        units = {"time": mean, "per time": 1 / mean}
        values = {
            name: _from_real(spec, spread * random.normal(), units.get(spec.unit, 1.0))
            for name, spec in fields.items()
        }
        try:
            return kind(**values)
        except ValueError as error:
            problem = str(error)
    raise ValueError(f"pass an instance of {kind.__name__} as the start of the fit: {problem}")


def _from_real(spec: Real, z: Any, scale: Any) -> Any:
    """A value in the field's range for any real `z`."""
    if spec.tie == "sum_to_one":
        return jax.nn.softmax(z)
    if spec.low == -math.inf:
        return scale * z if spec.high == math.inf else spec.high - scale * jnp.exp(z)
    if spec.high == math.inf:
        return spec.low + scale * jnp.exp(z)
    return spec.low + (spec.high - spec.low) * jax.nn.sigmoid(z)


def _to_real(spec: Real, value: np.ndarray, mean: float) -> tuple[np.ndarray, np.ndarray]:
    """The `z` and `scale` from which `_from_real` gives `value`, moved just inside its range."""
    scale = np.where(value != 0, abs(value), mean if spec.unit == "time" else 1.0)
    below, above = (np.maximum(gap, 1e-3 * scale) for gap in (value - spec.low, spec.high - value))
    if spec.low == -math.inf:
        return (value / scale if spec.high == math.inf else np.log(above / scale)), scale
    if spec.tie:
        return np.log(below), scale
    return np.log(below / (scale if spec.high == math.inf else above)), scale


def _unconstrained(start: Distribution) -> tuple[Callable[[Array], Distribution], int]:
    """A map from real vectors to laws that takes 0 to `start`, and the length of those vectors."""
    fixed = tuple(f"laws[{place}]." for place in _constants(start))
    free = {
        path: (spec, *_to_real(spec, np.asarray(value, float), float(start.mean)))
        for path, spec, value in walk(start)
        if isinstance(spec, Real) and value is not None and not path.startswith(fixed)
    }
    if any(spec.tie not in (None, "sum_to_one") for spec, _, _ in free.values()):
        raise ValueError("a PhaseType law is fitted on its own: pass phases= in place of a start")
    ends = np.cumsum([origin.size for _, origin, _ in free.values()])
    within_limit("the number of parameters", int(ends[-1]), MAX_PARAMETERS, "Fit a simpler law.")

    def build(z: Array) -> Distribution:
        steps = zip(free.items(), jnp.split(z, ends[:-1]), strict=True)
        values = {
            path: _from_real(spec, origin + step.reshape(origin.shape), scale)
            for (path, (spec, origin, scale)), step in steps
        }
        return replace(start, values)

    return build, int(ends[-1])


def _constants(law: Distribution) -> dict[int, Distribution]:
    parts = law.laws if isinstance(law, Mixture) else ()
    return {place: part for place, part in enumerate(parts) if part.is_constant}


def _log_density(law: Distribution, samples: Array) -> Array:
    """The log density; or at a constant of a mixture, the log of its probability."""
    if not isinstance(law, Mixture):
        low, high = law.support()
        logs = law.log_pdf(samples)
        possible = (samples >= low) & (samples <= high) & (logs > _IMPOSSIBLE)
        return jnp.where(possible, logs, _IMPOSSIBLE)
    mass, terms = jnp.zeros_like(samples), [jnp.full_like(samples, _IMPOSSIBLE)]
    for prob, part in zip(law.probs, law.laws, strict=True):
        if part.is_constant:
            mass += prob * jnp.isclose(samples, part.mean, 8 * np.finfo(float_dtype()).eps, 0)
        else:
            terms.append(jnp.log(prob) + _log_density(part, samples))
    return jnp.where(mass > 0, jnp.log(mass), jax.nn.logsumexp(jnp.stack(terms), axis=0))
