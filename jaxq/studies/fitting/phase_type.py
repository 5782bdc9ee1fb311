"""EM steps for phase-type laws, on samples gathered onto a logarithmic grid.

Any phase-type law without loops is a series of exponential phases entered at a random place
(Cumani's first canonical form), so that is the form fitted. The grid doubles every `_NODES` nodes:
squaring the matrix exponentials of one octave gives the next, at a cost that does not depend on the
number of samples, and with only non-negative terms.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.runtime.compiling import jit
from jaxq.studies.fitting.climbing import climb, rows

_NODES = 32
_RUN_UP = 10
"""Empty octaves below the smallest sample, where a short Taylor series starts the squaring."""
_SMALLEST = 1e-12
_STARTS = 8
_STEPS = 400


class Phases(NamedTuple):
    """Where a duration starts, and the rate of each phase."""

    initial: Float[Any, "*starts phases"]
    rates: Float[Any, "*starts phases"]


def fit_phases(
    samples: np.ndarray, phases: int, seed: int, *, series: bool
) -> tuple[Phases, float]:
    """The likeliest phases, in series or side by side, for samples of mean 1; their likelihood."""
    step = functools.partial(_em_step, grid=_gather(samples), series=series)
    tolerance = max(0.02, 1e-6 * len(samples))
    best = climb(step, _starts(samples, phases, seed), steps=_STEPS, tolerance=tolerance)
    likelihood = np.asarray(step(rows(best, np.zeros(_STARTS, int)))[0])[0]
    initial, rates = (leaf.astype(float) for leaf in rows(best, 0))
    return Phases(initial / initial.sum(), rates), float(likelihood)


def _gather(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights, by octave. Each sample is split between the two nodes around it."""
    samples = np.maximum(samples, _SMALLEST)
    lowest = math.floor(math.log2(samples.min())) - _RUN_UP
    octaves = 16 * math.ceil((math.log2(samples.max()) + 2 - lowest) / 16)
    nodes = np.outer(2.0 ** np.arange(lowest, lowest + octaves), 1 + np.arange(_NODES) / _NODES)
    upper, left = np.modf(np.interp(samples, nodes.ravel(), np.arange(nodes.size)))
    weights = np.bincount(left.astype(int), 1 - upper, nodes.size)
    weights += np.bincount(left.astype(int) + 1, upper, nodes.size)
    return nodes, weights.reshape(nodes.shape)


def _starts(samples: np.ndarray, phases: int, seed: int) -> Phases:
    """From nearly an Erlang law to rates spread over the whole range of the samples."""
    random = np.random.default_rng(seed)
    low, high = np.log(np.maximum(np.quantile(samples, [0.01, 1]), _SMALLEST))
    places = (np.arange(phases) + random.random((_STARTS, phases))) / phases
    spread = np.linspace(0.02, 1, _STARTS)[:, None]
    log_means = spread * (high + places * (low - high)) - (1 - spread) * np.log(phases)
    initial = random.dirichlet(np.full(phases, 3.0), _STARTS) * spread + (np.arange(phases) == 0)
    return Phases(initial, np.exp(-log_means))


@functools.partial(jit, static_argnames="series")
def _em_step(starts: Phases, grid: tuple[Any, Any], series: bool) -> tuple[Array, Phases]:
    nodes, weights = grid

    def likelihood(logs: Phases) -> Array:
        density = _log_series_density if series else _log_mixture_density
        return (weights * density(logs, nodes)).sum()

    def one(law: Phases) -> tuple[Array, Phases]:
        floor = jnp.finfo(law.rates.dtype).eps
        fastest = 2.0 ** -(_RUN_UP // 2) / nodes[0, 0]
        initial = jnp.maximum(law.initial / law.initial.sum(), floor)
        rates = jnp.minimum(law.rates, fastest)
        # Slopes in the logarithms are the expected counts of EM (Fisher's identity): entries to a
        # phase, and visits to it less its rate times the time spent there.
        value, (entries, excess) = jax.value_and_grad(likelihood)(
            Phases(jnp.log(initial), jnp.log(rates))
        )
        visits = (jnp.cumsum(entries) if series else entries) + floor
        rates *= visits / jnp.maximum(visits - excess, 1e-3 * visits)
        return value, Phases(entries / entries.sum(), rates)

    return jax.vmap(one)(starts)


def _log_mixture_density(logs: Phases, nodes: np.ndarray) -> Array:
    terms = logs.initial + logs.rates - jnp.exp(logs.rates) * nodes[..., None]
    return jax.nn.logsumexp(terms, axis=-1)


def _log_series_density(logs: Phases, nodes: np.ndarray) -> Array:
    initial, rates = jnp.exp(logs.initial), jnp.exp(logs.rates)
    identity = jnp.eye(len(rates))
    small = nodes[0][:, None, None] * (jnp.diag(rates[:-1], 1) - jnp.diag(rates))
    power = jnp.broadcast_to(identity, small.shape)
    for order in range(6, 0, -1):
        power = identity + small @ power / order
    tiny = jnp.sqrt(jnp.finfo(rates.dtype).tiny)

    def double(carry: tuple[Array, Array], times: Any) -> tuple[tuple[Array, Array], Array]:
        # The exponential is power * exp(scale), so that no sample is too far out for it.
        power, scale = carry
        # Squaring would lose a slow rate in the rounding of 1, so the diagonal is put back exactly.
        diagonal = jnp.exp(jnp.minimum(-rates * times[:, None] - scale[:, None], 1.0))
        power = jnp.where(identity > 0, diagonal[:, None], power)
        size = lax.stop_gradient(jnp.maximum(power.max(axis=(1, 2)), tiny))
        power, scale = power / size[:, None, None], scale + jnp.log(size)
        reached = jnp.maximum(power[:, :, -1] @ initial, tiny)
        return (power @ power, 2 * scale), jnp.log(reached) + scale

    return lax.scan(double, (power, jnp.zeros(_NODES)), nodes)[1] + logs.rates[-1]
