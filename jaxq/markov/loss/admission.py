"""A link whose unicast classes have finite sources (Engset), or leave a reserve free.

Finite sources keep the product form, with binomial weights in place of Poisson ones. By the arrival
theorem, a request is blocked as often as one idle source would not fit. So one source of each class
joins the convolution as if it were a multicast service, whose blocking is just that.

A reserve breaks the product form. The chain of the classes' numbers is exact. Roberts's recursion
is an approximation: it thins each class's part in the Kaufman-Roberts recursion by its admission.

Source: Engset (1918); Iversen (1987); Roberts (1983).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.markov.lattice.stationary import solve_stationary
from jaxq.markov.lattice.stencil import along, confined
from jaxq.markov.loss.convolution import convolve
from jaxq.markov.loss.link import Answer, Offer, find_tilt, is_in_range, on_and_off
from jaxq.numerics.dense import matmul
from jaxq.numerics.series import long_scan, shifted
from jaxq.numerics.tolerances import tiny

ByClass = Float[Array, " classes"]


class Rules(NamedTuple):
    """Each unicast class's sources, which may be infinite, its reserve, and its holding time."""

    sources: ByClass
    reserve: ByClass
    mean_holding: ByClass

    def idle(self, busy: Array) -> Array:
        """The factor on each class's load with so many of its calls in progress."""
        finite = jnp.isfinite(self.sources)
        idle = jnp.where(finite, self.sources, 0.0) - busy
        return jnp.where(finite, jnp.where(idle > 0, idle, 0.0), 1.0)

    def admitted(self, spare: Array) -> Array:
        """The chance of admitting a request of each class that would leave `spare` units free."""
        margin = spare + 1 - self.reserve
        return jnp.where(margin > 1, 1.0, jnp.where(margin > 0, margin, 0.0))


def engset(
    size: int, capacity: Array, multicast: Offer, unicast: Offer, rules: Rules
) -> tuple[Answer, ByClass]:
    """The exact answer with no reserve, and the share of each class's requests that is blocked."""
    tilt = find_tilt(capacity, multicast, unicast, rules.sources)
    weights, blocked = _weights(size, capacity, multicast, unicast, rules, tilt)
    total, accurate = weights.sum(), is_in_range(weights.sum(), tilt, multicast, unicast)
    total, services = jnp.where(accurate, total, 1.0), len(multicast.demand)
    share = _share_of_requests(blocked[services:] / total, unicast, rules)
    return Answer.of(blocked[:services] / total, weights / total, accurate), share


def _share_of_requests(idle_and_blocked: ByClass, unicast: Offer, rules: Rules) -> ByClass:
    """The blocking that requests see, from the chance that one source is idle and would not fit."""
    odds = jnp.where(jnp.isfinite(rules.sources), unicast.load, 0.0)
    return idle_and_blocked * (1 + odds) / (1 + odds * idle_and_blocked)


def _weights(
    size: int,
    capacity: Array,
    multicast: Offer,
    unicast: Offer,
    rules: Rules,
    tilt: Array,
    boost: Array | float = 1.0,
) -> tuple[Array, Array]:
    """`convolve`'s results, with one source of each class last. `boost` scales multicast odds."""
    odds, start = unicast.load * jnp.exp(tilt * unicast.units), None
    for k, units in enumerate(unicast.demand):
        calls = jnp.arange(size // units, dtype=float)
        ratios = odds[k] * rules.idle(calls[:, None] + 1)[:, k] / (calls + 1)
        law = _from_ratios(jnp.where((calls + 1) * units <= capacity, ratios, 0.0))
        start = _joined(start, law, units, size)
    single = jnp.where(jnp.isfinite(rules.sources), odds, 0.0)
    both, (on, off) = lax.stop_gradient(1 + single), on_and_off(multicast, tilt)
    on, off = jnp.append(on * boost, single / both), jnp.append(off, 1 / both)
    assert start is not None
    return convolve(start, capacity, multicast.demand + unicast.demand, on, off, tilt)


def _from_ratios(ratios: Array) -> Array:
    """Weights with these successive ratios, scaled by a constant to sum to 1."""
    present = ratios > 0
    logs = jnp.append(0.0, jnp.cumsum(jnp.log(jnp.where(present, ratios, 1.0))))
    # A logarithm has no derivative at zero, so the zeros are multiplied in separately.
    zeros = jnp.append(1.0, jnp.cumprod(jnp.where(present, 1.0, ratios)))
    weights = jnp.exp(logs - lax.stop_gradient(logs.max())) * zeros
    return weights / lax.stop_gradient(weights.sum())


def _joined(weights: Array | None, law: Array, units: int, size: int) -> Array:
    """The weights of the busy units, with a class of this demand and `law` of calls added."""
    if weights is None:
        return lax.pad(law, 0.0, [(0, size % units, units - 1)])

    def add(total: Array, calls: Array) -> tuple[Array, None]:
        term = law[jnp.minimum(calls, len(law) - 1)] * shifted(weights, calls * units)
        return total + jnp.where(calls < len(law), term, 0.0), None

    return long_scan(add, jnp.zeros_like(weights), len(law))[0]


def roberts(
    size: int, capacity: Array, multicast: Offer, unicast: Offer, rules: Rules
) -> tuple[Answer, ByClass, ByClass]:
    """Roberts's approximation, in a form that also holds finite sources and multicast services.

    With no reserve, let `held[n, g]` be the mean units that group g holds while n are busy. The
    ratio r of the law with a reserve to that without solves `n r(n) = sum of held[n, g] admitted
    r(n - d)`. Returns the answer, each class's blocking, and the blocking of each class and
    service if all had the `shared_reserve`.
    """
    tilt, classes = find_tilt(capacity, multicast, unicast, rules.sources), len(unicast.demand)
    widths, group = np.unique(np.array(multicast.demand, int), return_inverse=True)

    def weights(boost: Array) -> tuple[Array, tuple[Array, Array]]:
        offer = unicast._replace(load=unicast.load * boost[:classes])
        found = _weights(size, capacity, multicast, offer, rules, tilt, boost[classes:][group])
        return found[0], found

    # The slope of a weight in the logarithm of a group's odds is that group's number.
    counts, (plain, blocked) = jax.jacfwd(weights, has_aux=True)(jnp.ones(classes + len(widths)))
    known = (plain > tiny() ** 0.5 * plain.max())[:, None]
    counts = jnp.where(known, counts / jnp.where(known, plain[:, None], 1.0), 0.0)
    units, busy = np.append(unicast.demand, widths).astype(np.int32), jnp.arange(size + 1)
    accepted = rules.admitted((capacity - busy)[:, None])
    thinning = jnp.pad(accepted, ((0, 0), (0, len(widths))), constant_values=1)

    def step(ratios: Array, n: Array) -> tuple[Array, None]:
        ratio = matmul(counts[n] * units * thinning[n], ratios[jnp.maximum(n - units, 0)]) / n
        thinned = ratios[n - 1] * thinning[n].min()
        return ratios.at[n].set(jnp.where(known[n, 0], ratio, thinned)), None

    law = plain * lax.scan(step, jnp.ones(size + 1), busy[1:])[0]
    keeps_digits = law.sum() > tiny() ** 0.25 * plain.max()
    accurate = is_in_range(plain.sum(), tilt, multicast, unicast) & keeps_digits
    free = (capacity - busy)[:, None]

    def refused(law: Array, rules: Rules) -> ByClass:
        requests = law[:, None] * rules.idle(counts[:, :classes])
        rejected = 1 - rules.admitted(free - unicast.units)
        return (requests * rejected).sum(axis=0) / requests.sum(axis=0)

    tight, before = (jnp.where(free < widths, x[:, None], 0.0).sum(axis=0) for x in (law, plain))
    rescaling = tight / jnp.where(before > 0, before, 1.0)
    blocking = blocked[: len(group)] * rescaling[group] / law.sum()
    shared = shared_reserve(rules, multicast)
    of_calls = refused(plain * (free[:, 0] >= shared), rules._replace(reserve=shared))
    alike = jnp.append(of_calls, blocked[: len(group)] / plain.sum())
    return Answer.of(blocking, law / law.sum(), accurate), refused(law, rules), alike


def shared_reserve(rules: Rules, multicast: Offer) -> Array:
    """The whole units that all traffic leaves free. They only lower the capacity."""
    return jnp.floor(rules.reserve.min()) * (not multicast.demand)


def box_shape(size: int, demand: tuple[int, ...]) -> tuple[int, ...]:
    """The box that holds every possible number of calls of each class."""
    return tuple(size // units + 1 for units in demand)


def reserved_chain(
    size: int, capacity: Array, unicast: Offer, rules: Rules
) -> tuple[Answer, ByClass]:
    """The exact answer for unicast classes with exponential holding times."""
    shape = box_shape(size, unicast.demand)
    calls = jnp.stack(jnp.indices(shape), axis=-1)
    busy = (calls * np.array(unicast.demand)).sum(axis=-1)
    idle, admitted = rules.idle(calls), rules.admitted((capacity - busy)[..., None] - unicast.units)
    moves = {}
    for k, step in enumerate(np.eye(len(shape), dtype=int).tolist()):
        rate = 1 / rules.mean_holding[k]
        moves[tuple(step)] = unicast.load[k] * rate * idle[..., k] * admitted[..., k]
        moves[tuple(-s for s in step)] = rate * along(jnp.arange(shape[k]), k, len(shape))
    solved = solve_stationary(shape, confined(shape, moves))
    requests, axes = solved.law[..., None] * idle, tuple(range(len(shape)))
    occupancy = jnp.zeros(size + 1).at[busy].add(solved.law, mode="drop")
    refused = (requests * (1 - admitted)).sum(axes) / requests.sum(axes)
    return Answer.of(jnp.zeros(0), occupancy, solved.converged), refused
