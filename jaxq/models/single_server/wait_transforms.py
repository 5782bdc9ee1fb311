"""The Laplace transform of the wait of a customer at a random place in its batch."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxq.models.single_server.counting import has_stages, stage_visits
from jaxq.models.single_server.system import Flows, System
from jaxq.models.single_server.ticks import tick_series, uniformized
from jaxq.numerics import dense
from jaxq.numerics.inversion import Line
from jaxq.numerics.series import convolve, tail_sums
from jaxq.numerics.small import matmul
from jaxq.processes import Distribution
from jaxq.processes.phase_type import stage_gaps

Nodes = Complex[Array, " nodes"]
Transform = Callable[[Line, Nodes], Nodes]
"""From the nodes, and one minus the service time's transform at them."""


def powers(base: Nodes, count: int) -> Complex[Array, "count nodes"]:
    """`base` to the powers 0, 1, ..., by multiplying, since it may be zero."""
    return lax.scan(lambda power, _: (power * base, power), jnp.ones_like(base), length=count)[1]


def _weigh(weights: Float[Array, "... count"], values: Complex[Array, "count nodes"]) -> Array:
    return lax.complex(matmul(weights, values.real), matmul(weights, values.imag))


def unbounded_transform(system: System, flows: Flows) -> Transform:
    """The work solves `W(s) (s I + D(B(s))) = s idle`, and a vacation adds its residual to it."""
    phases, tails = system.phases, tail_sums(system.matrices[1:])
    switching, first = system.matrices.sum(axis=0), jnp.arange(phases) == 0

    def at(node: Array, gap: Array, weights: Array) -> Array:
        ahead = _weigh(tails.reshape(len(tails), -1).T, weights[:, None]).reshape(phases, phases)
        rates = ahead.sum(axis=1)
        # The sum of the equations stands in for the first: it does not cancel as s tends to 0.
        total, scale = 1 - gap / node * rates, abs(node) - jnp.diag(system.matrices[0]).min()
        if phases == 1:
            return (flows.idle * rates / total)[0]
        matrix = (node * jnp.eye(phases) + switching - gap * ahead) / scale
        source = jnp.where(first, flows.idle.sum(), flows.idle * (node / scale))
        work = dense.solve(jnp.where(first, total[:, None], matrix).T, source)
        return (work * rates).sum()

    def transform(line: Line, gap: Nodes) -> Nodes:
        inputs = line.nodes(), gap, powers(1 - gap, len(tails)).T
        wait = lax.map(lambda each: at(*each), inputs, batch_size=32 if phases > 8 else line.terms)
        if (vacation := system.vacation) is not None:
            wait *= vacation._transform_gap(line) / (line.nodes() * vacation.mean)
        return wait / flows.served

    return transform


def found_idle(system: System, flows: Flows) -> Float[Array, " places"]:
    """Without vacations: the share of customers who wait for just 0, 1, ... of their own batch."""
    rates = matmul(system.larger_batches(), flows.idle) / flows.served
    return rates if system.room is None else rates * (jnp.arange(len(rates)) <= system.room)


def bounded_transform(system: System, flows: Flows) -> tuple[Transform, Float[Array, ""]]:
    """A customer waits out the service or vacation in progress, and a service for each one ahead.

    Also returns the share of customers whom the truncation of a series has left out.
    """
    parts = [_in_progress(system, system.service, flows.starts / flows.served)]
    if system.vacation is not None:
        starts = jnp.zeros_like(flows.starts).at[0].set(flows.idle / system.vacation.mean)
        parts.append(_in_progress(system, system.vacation, starts / flows.served))
    direct = found_idle(system, flows)[: len(flows.starts)] * (system.vacation is None)

    def transform(line: Line, gap: Nodes) -> Nodes:
        services = powers(1 - gap, len(flows.starts))
        wait = _weigh(direct, services[: len(direct)])
        for weights, residuals, _ in parts:
            wait += (_weigh(weights, services) * residuals(line)).sum(axis=0)
        return wait

    return transform, abs(1 - direct.sum() - sum(share for _, _, share in parts))


def ticks_used(places: int, phases: int) -> int:
    """How many uniformised steps of a duration are followed, for the wait in a finite room."""
    return places + places // 4 + 64 if phases == 1 else 4 * places + 1024


def _in_progress(
    system: System, law: Distribution, starts: Float[Array, "counts phases"]
) -> tuple[Float[Array, "states counts"], Callable[[Line], Array], Float[Array, ""]]:
    """The customers admitted during durations of one law, which begin at the rates `starts`.

    Returns their weights by the duration's state (its stage, or its ticks so far) and by the number
    ahead, the transform of what is left from each state, and their total share.
    """
    assert system.places is not None and system.room is not None
    larger, fits = system.larger_batches()[..., None], jnp.arange(len(starts)) < system.room
    if has_stages(law, system.phases):
        stages = law._stages()
        visits = stage_visits(stages, system.matrices, starts[:, None])[:, 0]
        weights = stages.holding[:, None] * convolve(visits, larger)[..., 0].T * fits
        return weights, lambda line: 1 - stage_gaps(stages, line).T, weights.sum()
    clock, moves = uniformized(system.matrices)
    count = ticks_used(system.places, system.phases)

    def tick(now: Array, _: None) -> tuple[Array, Array]:
        return convolve(now, moves), convolve(now, larger)[:, 0] * fits / clock

    weights = lax.scan(tick, starts, length=count)[1]
    probs = tick_series(law, clock, 6 * count)
    share = matmul(1 - lax.cumsum(probs[:count]), weights.sum(axis=1))
    return weights, lambda line: _residuals(law, line, clock, probs, count), share


def _residuals(law: Distribution, line: Line, clock: Array, probs: Array, count: int) -> Array:
    """`c[n]`: the sum over `i > n` of `probs[i] * z ** (i - n - 1)`, with `z = 1 - s / clock`.

    It is the transform of what is left of the duration at tick `n + 1`, and `c[-1]` is the law's
    own. The recursion between neighbours is run in the direction that damps its errors.
    """
    z = 1 - line.nodes() / clock
    outward = abs(z) > 0.003 ** (1 / count)
    large, small = jnp.where(outward, z, 1.0), jnp.where(outward, 0.0, z)

    def up(c: Array, prob: Array) -> tuple[Array, Array]:
        return ((c - prob) / large,) * 2

    def down(c: Array, prob: Array) -> tuple[Array, Array]:
        return prob + small * c, c

    rising = lax.scan(up, 1 - law._transform_gap(line), probs[:count])[1]
    last = lax.scan(down, jnp.zeros_like(z), probs[count:], reverse=True)[0]
    return jnp.where(outward, rising, lax.scan(down, last, probs[:count], reverse=True)[1])
