"""Linearizer: approximate mean value analysis, at a cost that does not depend on the population.

The network is solved at once at its population and at each with one customer fewer. What an arrival
finds is extrapolated from those, by taking each class's share at a station to be linear in the
population. The unknowns are the slowdowns: residence times over demands.

At c servers the slowdown is exactly 1 + (W + P) / c, for the mean number W that an arrival finds
waiting and the probability P that it finds no server free. P is Sakasegawa's power of the
utilisation, steepened for a finite population. Other speeds are read at the mean number found.

Source: Chandy and Neuse (1982); de Souza e Silva and Muntz (1990), for its cost; Sakasegawa (1977).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxq.numerics.anderson import accelerate, solve_contraction
from jaxq.numerics.dense import matmul
from jaxq.numerics.fixed_point import implicit
from jaxq.numerics.tolerances import THREE_DIGITS, iteration_tolerance
from jaxq.runtime.kernels import any_in_batch, batched_with

MAX_STEPS = 5_000

Found = Float[Array, "populations classes stations"]
"""Row 0 is the population, and row 1 + k has one fewer of class k."""
Slowdown = Callable[[Any, Found, Found], Found]
"""From the stations' parameters, and the waiting and busy numbers that an arrival finds."""


def at_servers(stations: tuple[Array, Array, Array], waiting: Found, busy: Found) -> Found:
    """The slowdown at some `servers`, with an open `load` and so many closed `visitors` in all."""
    servers, load, visitors = stations
    single = (1 + waiting + busy) / (servers - load)

    def several() -> Found:
        whole = jnp.maximum(servers, 1.0)
        spread = lax.rsqrt(1 - jnp.minimum(busy, whole) / (jnp.maximum(visitors, whole) + 1))
        utilization = (busy + load) / whole
        exponent = jnp.log(jnp.where(utilization > 0, utilization, 1.0))
        full = utilization * jnp.exp(exponent * (jnp.sqrt(2 * whole + 2) - 2) * spread)
        wait = jnp.where(waiting < 0, 0.0, waiting) + jnp.where(utilization > 0, full, 0.0)
        wait = jnp.where((visitors <= servers) & (load == 0), 0.0, wait)
        return jnp.where(servers > 1, 1 + wait / (servers - load), single)

    return lax.cond(any_in_batch(lax.stop_gradient(servers) > 1), several, lambda: single)


def at_speeds(speeds: Float[Array, "width stations"], waiting: Found, busy: Found) -> Found:
    """The slowdown with these speeds at 1, 2, ... customers, as if the mean number were certain."""
    number, counts = 1 + waiting + busy, jnp.arange(1.0, len(speeds) + 1)
    return number / jax.vmap(jnp.interp, (-1, None, -1), -1)(number, counts, speeds)


def linearizer(
    population: Float[Array, " classes"],
    demand: Float[Array, "stations classes"],
    think_time: Float[Array, " classes"],
    slowdown: Slowdown,
    stations: Any,
) -> tuple[Float[Array, "stations classes+1"], Bool[Array, ""]]:
    """Each class's slowdowns and then those of an extra customer, and whether they converged."""
    classes, inputs = len(population), (demand.T, think_time, stations)

    def per_customer(inputs: Any, slowdowns: Found) -> tuple[Found, Found]:
        """The shares of its cycle that a customer waits, and is served, at each station."""
        need, think, _ = inputs
        cycle = think + (need * slowdowns).sum(axis=-1)
        busy = need * (1 / jnp.where(cycle > 0, cycle, 1.0))[..., None]
        return busy * (slowdowns - 1), busy

    def improved(inputs: Any, slowdowns: Found) -> Found:
        waiting, busy = (_found_on_arrival(population, x) for x in per_customer(inputs, slowdowns))
        # Extrapolation may overshoot where a station is nearly empty.
        busy = jnp.where(busy < 0, 0.0, busy)
        return slowdown(inputs[2], jnp.where(waiting < -busy, -busy, waiting), busy)

    def update(slowdowns: Found) -> tuple[Found, Found, float]:
        image = improved(lax.stop_gradient(inputs), slowdowns)
        return image, 1 / image, 0.0

    found = accelerate(
        update,
        jnp.ones((classes + 1, classes, len(demand))),
        tolerance=iteration_tolerance(),
        max_steps=MAX_STEPS,
        depth=12,
        mix_below=jnp.inf,
        guard=lambda mixed, plain: jnp.clip(mixed, plain / 2, plain * 2),
    )
    scale = found.point
    ones = batched_with(jnp.ones_like(scale), scale)
    relative = implicit(lambda x: x - improved(inputs, x * scale) / scale, ones, solve_contraction)
    slowdowns = relative * scale
    totals = ((population[:, None] * x[0]).sum(axis=0) for x in per_customer(inputs, slowdowns))
    extra = slowdown(stations, *totals)
    converged = found.converged & (found.change * population.sum() < THREE_DIGITS)
    return jnp.concatenate([slowdowns[0], extra[None]]).T, converged


def _found_on_arrival(population: Float[Array, " classes"], shares: Found) -> Found:
    """The mean number at each station, in each population less one customer of each class.

    Taking a customer of class r away is assumed to change every share as it does from row 0.
    """
    classes = len(population)
    present = (population - jnp.eye(classes + 1, classes, -1) > 0)[..., None]
    whole = matmul(jnp.broadcast_to(population, (classes + 1, 1, classes)), shares)[:, 0]
    change = shares[1:] - shares[0]
    fewer = jnp.diagonal(shares[1:]).T
    total = whole - jnp.pad(fewer * present[0], ((1, 0), (0, 0)))
    removed = jnp.pad(change.swapaxes(0, 1) * present[0][:, None], ((1, 0), (0, 0), (0, 0)))
    shift = whole[1:] - whole[0] - (fewer - shares[0])
    return total[:, None] + present * (shift - removed - shares)
