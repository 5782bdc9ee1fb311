"""The probability of waiting longer than a time.

The transform is inverted, once the jumps that atoms of the service law make are taken out of it.
A constant service needs no inversion: a wait is so many whole services and part of one.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.models.single_server.counting import count_arrivals, has_stages
from jaxq.models.single_server.limits import check_wait
from jaxq.models.single_server.system import Flows, System
from jaxq.models.single_server.unbounded import unbounded_flows
from jaxq.models.single_server.wait_transforms import (
    bounded_transform,
    found_idle,
    powers,
    ticks_used,
    unbounded_transform,
)
from jaxq.numerics.inversion import Line
from jaxq.numerics.series import convolve
from jaxq.numerics.small import matmul
from jaxq.processes import Deterministic

Estimate = Callable[[Array], tuple[Array, Array]]
"""From a positive time: the tail there, and an estimate of its error."""

EXACT_SERVICES = 128
"""With an unbounded room, waits up to this many constant services are found without inversion."""
MAX_JUMPS = 2**20


class Tail(NamedTuple):
    """The tail at positive times and at zero, and the times at which it is known to jump."""

    at: Estimate
    at_zero: Float[Array, ""]
    jumps: Float[Array, " jumps"]


def wait_tail(system: System, flows: Flows, passage: Array | None) -> Tail:
    """The tail of the wait. The work that does not depend on the time is done here, once."""
    service = system.service
    if system.vacation is not None:
        return Tail(_inverted(system, flows, []), jnp.ones(()), jnp.zeros(0))
    direct = found_idle(system, flows)
    at_zero = 1 - (direct * service._mass_at_zero() ** jnp.arange(len(direct))).sum()
    sums = _sums_of_services(system, len(direct) - 1)
    jumps = jnp.concatenate([jnp.zeros(0), *sums])
    if not isinstance(service, Deterministic):
        return Tail(_inverted(system, flows, sums), at_zero, jumps)
    exact = _by_whole_services(system, flows, passage)
    if system.room is not None:
        return Tail(exact, at_zero, service.mean * jnp.arange(1, len(direct)))
    beyond = _inverted(system, flows, [])

    def either(time: Array) -> tuple[Array, Array]:
        near = time < (EXACT_SERVICES - 1 + len(direct)) * service.mean
        tail, error = jnp.where(near, jnp.stack(exact(time)), jnp.stack(beyond(time)))
        return tail, error

    return Tail(either, at_zero, service.mean * jnp.arange(1, len(direct)))


def _sums_of_services(system: System, most: int) -> list[Array]:
    """The equally likely totals of 1, 2, ... services of a discrete law, while they are few."""
    if system.service._has_density or isinstance(system.service, Deterministic):
        return []
    values, sums = system.service._atoms(jnp.zeros(0))[0], [jnp.zeros(1)]
    most = min(most, 20, most if system.places is None else system.places)
    while len(sums) <= most and len(sums[-1]) * len(values) <= MAX_JUMPS:
        sums.append((sums[-1][:, None] + values).ravel())
    return sums[1:]


def _terms(system: System) -> int:
    """Enough terms for the sharpest feature: the sum of many stages, or else a kink."""
    laws = [law for law in (system.service, system.vacation) if law is not None]
    ahead = max(len(system.matrices), system.places or 0)
    if all(has_stages(law, 1) for law in laws):
        needed = max(128, 12 * math.sqrt(max(law._stage_count() for law in laws) * (ahead + 4)))
    else:
        needed = max(1024, 4 * ahead)
    return 32 * math.ceil(min(needed, 4096) / 32)


def _inverted(system: System, flows: Flows, sums: list[Array]) -> Estimate:
    terms = _terms(system)
    if system.places is None:
        transform, missing = unbounded_transform(system, flows), jnp.zeros(())
    else:
        laws = (law for law in (system.service, system.vacation) if law is not None)
        staged = all(has_stages(law, system.phases) for law in laws)
        states = system.stages if staged else ticks_used(system.places, system.phases)
        check_wait(system.places, states, terms)
        transform, missing = bounded_transform(system, flows)
    shares = found_idle(system, flows)[1 : len(sums) + 1]

    def at(time: Array) -> tuple[Array, Array]:
        line = Line(time, terms)
        gap = system.service._transform_gap(line)
        rest, stepped = 1 - transform(line, gap), jnp.zeros(())
        if sums:
            rest -= (shares[:, None] * (1 - powers(1 - gap, len(sums) + 1)[1:])).sum(axis=0)
            later = [(each > _just_past(time)).astype(float).mean() for each in sums]
            stepped = matmul(shares, jnp.stack(later))
        tail, error = line.invert(rest / line.nodes())
        return tail + stepped, error + missing

    return at


def _just_past(time: Array) -> Array:
    """So that 3 services of 0.1 end by 0.3, whichever way they round."""
    return time * (1 + 4 * jnp.finfo(time.dtype).eps)


def _by_whole_services(system: System, flows: Flows, passage: Array | None) -> Estimate:
    """Whoever has `n` ahead starts by `n` services and `x`, if the one in progress ends in `x`."""
    service, larger = system.service, system.larger_batches()[..., None]
    top = EXACT_SERVICES + len(larger) if system.places is None else system.places + 1
    fold = passage if system.phases > 1 else None
    busy = count_arrivals(service, system.matrices, top, fold)
    if passage is not None:
        flows = unbounded_flows(flows, passage, busy, system.idle_counts(top, fold))
    index, starts = jnp.arange(top), flows.starts / flows.served
    fits = index < (top if system.room is None else system.room)
    ahead = convolve(starts, convolve(busy.time, larger))[:, 0] * fits
    direct = found_idle(system, flows)

    def at(time: Array) -> tuple[Array, Array]:
        whole = lax.stop_gradient(jnp.minimum(jnp.floor(_just_past(time) / service.mean), top))
        age = (whole + 1) * service.mean - time
        age = jnp.where((whole < top) & (age > 0), age, 0.0)
        early = count_arrivals(service._changed({"mean": age}, check=False), system.matrices, top)
        lag = whole.astype(int) - index
        too_early = (starts * convolve(early.time, larger)[jnp.clip(lag, 0), :, 0]).sum(axis=1)
        started = jnp.where(lag >= 0, ahead - too_early * (fits & (lag == 0)).any(), 0.0).sum()
        started += jnp.where(jnp.arange(len(direct)) <= whole, direct, 0.0).sum()
        return 1 - started, jnp.where(busy.complete & early.complete, 0.0, jnp.inf)

    return at
