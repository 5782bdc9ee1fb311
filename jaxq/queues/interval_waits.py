"""An arrival's wait in the M(t)/M/c(t)+M queue, which follows the servers of the intervals to come.

The customers ahead of an arrival are a pure death process, whatever arrives later. It starts its
service as soon as they are fewer than the servers, unless it has abandoned. So its outcome, as a
function of the time and of the number ahead, solves that chain's backward equations. A `day` is an
`Interval` with an axis of intervals, of which the last goes on for ever.

With a fraction f beyond c whole servers, a waiting customer meets c + 1 in that interval with
probability f, and else c.

Source: Ingolfsson, Akhmetshina, Budge, Li and Wu (2007).
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.arrays import constant
from jaxq.markov.backlog import steps_forward
from jaxq.markov.backward import neighbours, solve_backward
from jaxq.markov.birth_death import Vector, last_step
from jaxq.numerics.series import repeat_while, tail_sums
from jaxq.queues.interval import Interval, advance, rates, whole_servers
from jaxq.queues.metrics import at_most_one
from jaxq.runtime.devices import with_solver_settings
from jaxq.runtime.kernels import any_in_batch

NEGLIGIBLE = 1e-11
"""A smaller share of the waits may be taken for none."""

Outcomes = Float[Array, "3 states"]
"""By the number ahead: the mean wait, and the chances of being served and of never being."""
STARTED = np.array([[0.0], [1.0], [0.0]])
"""The outcomes of a customer who finds a server free."""

NODES, RULES = 8, 16
"""Gauss-Legendre rules have multiples of so many nodes, up to `RULES` times as many."""
NODES_PER_DEVIATION = 1.6
"""For nine digits, the nodes over the square root of the events in the span that they cover."""


class Laws(NamedTuple):
    """The law of the number present at an interval's start, over its time, and at its end."""

    start: Array
    average: Array
    final: Array


def steady_outcomes(interval: Interval, servers: Array, size: int) -> Outcomes:
    """The outcomes if a whole number of `servers` stay for ever. An endless wait counts as 0."""
    place = jnp.arange(1.0, size + 1) - servers
    capacity = servers / interval.mean_service
    leaving = capacity + place * interval.abandon_rate
    per_stage = jnp.where(leaving > 0, 1 / jnp.where(leaving > 0, leaving, 1.0), 0.0)
    unserved = jnp.where(leaving > 0, place * interval.abandon_rate * per_stage, 1.0)
    waiting = jnp.stack([place * per_stage, capacity * per_stage, unserved])
    return jnp.where(place[None] > 0, waiting, constant(STARTED))


def arrival_outcomes(laws: Laws, day: Interval, max_steps: int) -> Float[Array, "intervals 3"]:
    """The mean outcomes of each interval's arrivals, counting 0 for those refused."""
    size = laws.start.shape[1]

    def by_steps(laws: Laws, day: Interval, needed: Array) -> Array:
        def one(after: Array, given: tuple[Vector, Interval, Array]) -> tuple[Array, Array]:
            start, interval, needed = given
            before, of_arrivals = outcomes_before(after, interval, max_steps, needed)
            before = jnp.where(needed, before, steady_outcomes(interval, interval.servers, size))
            return jnp.stack([before, before]), (of_arrivals * start[None]).sum(axis=1)

        last = lasting_outcomes(at(day, -1), size)
        return lax.scan(one, last, (laws.start, day, needed), reverse=True)[1]

    def quickly(laws: Laws, day: Interval) -> Array:
        following = jax.tree.map(_following, day)
        after = jax.vmap(lambda each: steady_outcomes(each, each.servers, size))(following)
        found, outlasting, waiting = jax.vmap(outcomes_if_brief)(laws, day, after)
        # The waits that began in the interval before must end in this one too.
        lasts = outlasting > NEGLIGIBLE * jnp.minimum(waiting, jnp.append(waiting[0], waiting[:-1]))
        needed = lasts.at[-1].set(False) | (day.servers % 1 != 0)
        needed |= _following(needed)
        stepped = lax.cond(any_in_batch(needed), by_steps, lambda *_: found, laws, day, needed)
        return jnp.where(needed[:, None], stepped, found)

    # The shortcut has no slope in the servers. The checkpoint lets a derivative of the other
    # metrics skip the steps.
    always = jax.checkpoint(lambda laws, day: by_steps(laws, day, jnp.ones(len(day.length), bool)))
    solve = jax.custom_jvp(with_solver_settings(quickly))
    solve.defjvp(with_solver_settings(lambda x, move: (solve(*x), jax.jvp(always, x, move)[1])))
    return solve(laws, day)


def _following(values: Array) -> Array:
    return jnp.append(values[1:], values[-1])


def outcomes_if_brief(laws: Laws, interval: Interval, after: Outcomes) -> tuple[Array, ...]:
    """The arrivals' mean outcomes, for whole servers and if no wait outlasts the whole interval.

    All who wait at its end then arrived in it, and one of them has k ahead if more than k are
    present. Their steady outcomes are exchanged for those `after` it.

    Returns:
        The outcomes, a Chernoff bound on the share that this misjudges, and the share who wait.
    """
    place = jnp.arange(1.0, len(laws.start) + 1) - interval.servers
    steady = steady_outcomes(interval, interval.servers, len(place))
    admitted = jnp.where(place <= interval.waiting_room, laws.average, 0.0)
    arrivals = interval.length * interval.arrival_rate
    per_arrival = 1 / jnp.where(arrivals > 0, arrivals, 1.0)
    left = jnp.where(place > 0, jnp.append(tail_sums(laws.final[1:]), 0.0) * per_arrival, 0.0)
    found = (admitted[None] * steady + left[None] * (after - steady)).sum(axis=1)
    services = interval.servers * interval.length / interval.mean_service
    exponent = jnp.maximum(services - place, 0) ** 2 / (2 * jnp.maximum(services, 1))
    outlasts = jnp.exp(-exponent - interval.abandon_rate * interval.length)
    outlasting = jnp.where(place > 0, laws.start * outlasts * (1 + place * per_arrival), 0.0).sum()
    waiting = jnp.where(place > 0, admitted, 0.0).sum()
    return jnp.maximum(found, 0), jnp.where(arrivals > 0, outlasting, jnp.inf), waiting


def lasting_outcomes(interval: Interval, size: int) -> Float[Array, "2 3 states"]:
    """The steady outcomes of the whole numbers on either side of the servers."""
    return jax.vmap(lambda c: steady_outcomes(interval, c, size))(whole_servers(interval)[0])


def outcomes_before(
    after: Float[Array, "2 3 states"], interval: Interval, max_steps: int, needed: Any = True
) -> tuple[Outcomes, Outcomes]:
    """The outcomes at an interval's start, from those at its end for each whole number of servers.

    Also returns the mean outcomes of its arrivals, by the number present at its start. They are the
    reward that the chain of the number present earns, at the rate of an arrival's outcomes. Both
    are 0, at no cost, unless `needed`.
    """
    number = jnp.arange(float(after.shape[-1]))
    births, deaths = rates(number, interval)
    births = jnp.where(number < len(number) - 1, births, 0.0)

    def drift(values: Array, rates: Array) -> Array:
        (below, above), (own, earned) = neighbours(values), values
        ahead, abandon, clock, admitted, births, deaths = rates[:, None]
        of_one = ahead * (below[0] - own) - abandon * own
        row = jnp.arange(3)[:, None]
        of_one += jnp.where(row == 0, clock, jnp.where(row == 2, abandon, 0.0))
        of_all = births * (above[1] - earned) + deaths * (below[1] - earned) + admitted * own
        return jnp.stack([of_one, of_all])

    def whole(after: Outcomes, servers: Array, share: Array) -> Array:
        waits, admitted = number >= servers, 1.0 * (number < servers + interval.waiting_room)
        own = _queue_rates(number, interval, servers) * interval.length
        every = jnp.stack([*own, waits * interval.length, admitted, births, deaths])
        end = jnp.stack([jnp.where(waits[None], after, constant(STARTED)), 0 * after])
        leaving = jnp.maximum(own.sum(axis=0), births + deaths)
        return solve_backward(
            drift, end, every, leaving, jnp.where(needed, share, 0.0), 2 * max_steps
        )

    before, of_arrivals = jax.vmap(whole)(after, *whole_servers(interval)).sum(axis=0)
    return before, of_arrivals


def _queue_rates(number: Vector, interval: Interval, servers: Array) -> Float[Array, "2 states"]:
    """By the number ahead of a waiting customer: the rates at which they leave, and it abandons."""
    ahead = servers / interval.mean_service + (number - servers) * interval.abandon_rate
    both = jnp.stack([ahead, jnp.full_like(ahead, interval.abandon_rate)])
    return jnp.where(number[None] >= servers, both, 0.0)


def wait_metrics(outcomes: Array, admitted: Array, abandon_rate: Array) -> dict[str, Array]:
    """`mean_wait` and `abandonment`, from outcomes along the last axis."""
    wait, _, unserved = jnp.moveaxis(outcomes, -1, 0)
    endless = (abandon_rate == 0) & (unserved > NEGLIGIBLE * admitted)
    return {
        "mean_wait": jnp.where(endless, jnp.inf, wait / jnp.where(admitted > 0, admitted, 1.0)),
        "abandonment": jnp.where(abandon_rate == 0, 0.0, at_most_one(unserved)),
    }


def served_within(
    law: Vector, own: Interval, day: Interval, index: Array, time: Array, max_steps: int
) -> Float[Array, ""]:
    """The share of all arrivals in the day's interval `index` whose service starts within `time`.

    The interval is cut into spans, by the interval in which an arrival's `time` runs out. Where
    that is its own, the average law serves. The other spans are integrated by Gauss-Legendre.

    Args:
        law: Of the number present at the interval's start.
        own: That interval, whose arrival rate may be lower than the day's. Under `vmap` over this
            and the `law`, the chances of starting in time are shared.
        day: All the intervals.
        index: Where `own` is among them.
        time: The wait that counts as in time.
        max_steps: The most events in one interval.
    """
    number, count = jnp.arange(float(len(law))), len(day.length)
    length, most_rules = own.length, 1 + int(2 * max_steps / _events_per_rule())

    def span(state: Any) -> Any:
        target, begin, cleared, progress, done = state
        later = at(day, target)
        end = begin + later.length
        cleared += (target > index) * jnp.floor(later.servers) * later.length / later.mean_service
        # Nobody outlasts far more services than there are customers.
        last = (target == count - 1) | (cleared > last_step(2 * len(law)))
        low = jnp.where(begin - time > 0, begin - time, 0.0)
        high = jnp.where(last | (end - time > length), length, end - time)
        pace = jnp.maximum(*(_pace(number, each) for each in (at(day, index), later)))
        nodes, rule = _gauss_legendre(lax.stop_gradient((high - low) * pace))
        nodes = jnp.where(done | (high <= 0), 0, jnp.where(target == index, 1, nodes))

        def node(state: Any) -> Any:
            turn, (law, position, total) = state
            place, weight = jnp.where(target == index, 1.0, rule(turn))
            arrival = jnp.where(turn < nodes, low + (high - low) * place, position)
            law, average, *_ = advance(law, own._replace(length=arrival - position), max_steps)
            rest = jnp.where(target == index, time, arrival + time - begin)
            chance = _in_time(day, index, target, length - arrival, rest, number, max_steps)
            admitted = number[None] < whole_servers(own)[0][:, None] + own.waiting_room
            found = jnp.where(target == index, average, law)
            served = jnp.where(admitted, chance * found[None], 0.0).sum() * weight * (high - low)
            return turn + 1, (law, arrival, total + jnp.where(turn < nodes, served, 0.0))

        most = _nested(most_rules * NODES * RULES)
        progress = repeat_while(lambda s: s[0] < nodes, node, (jnp.int32(0), progress), most)[1]
        done |= last | (end - time > length)
        target, begin = jnp.where(done, target, target + 1), jnp.where(done, begin, end)
        return target, begin, cleared, progress, done

    zero = jnp.zeros_like(time)
    start = jnp.asarray(index, jnp.int32), zero, zero, (law, zero, zero), jnp.bool(False)
    total = repeat_while(lambda state: ~state[-1], span, start, _nested(count))[3][2]
    return at_most_one(total / length)


def _in_time(
    day: Interval,
    index: Array,
    target: Array,
    first: Array,
    rest: Array,
    number: Vector,
    max_steps: int,
) -> Float[Array, "2 states"]:
    """The chance of starting by the time `rest` into interval `target`, by the number ahead.

    The customer arrives the time `first` before the end of interval `index`. Each row is for one of
    that interval's whole numbers of servers, and is weighted by its share.
    """

    def drift(values: Array, rates: Array) -> Array:
        return rates[0] * (neighbours(values)[0] - values) - rates[1] * values

    def earlier(state: tuple[Array, Array]) -> tuple[Array, Array]:
        reached, chance = state
        interval = at(day, jnp.maximum(reached - 1, index))
        duration = jnp.where(reached - 1 == index, first, interval.length)

        def whole(servers: Array, share: Array) -> Array:
            own = _queue_rates(number, interval, servers) * duration
            end = jnp.where(number < servers, 1.0, chance.sum(axis=0))
            return solve_backward(drift, end, own, own.sum(axis=0), share, 2 * max_steps)

        before = jax.vmap(whole)(*whole_servers(interval))
        return reached - 1, jnp.where(reached > index, before, chance)

    later, rest = at(day, target), jnp.where(rest < 0, 0.0, rest)
    counts, shares = whole_servers(later)
    chance = shares[:, None] * jax.vmap(lambda c: _steadily_in_time(later, c, rest, number))(counts)
    most = _nested(len(day.length))
    return repeat_while(lambda state: state[0] > index, earlier, (target, chance), most)[1]


def _steadily_in_time(interval: Interval, servers: Array, time: Array, number: Vector) -> Vector:
    """The chance of starting within `time`, by the number ahead, if whole `servers` stay."""
    size, impatience = len(number), interval.abandon_rate * interval.mean_service
    # The window is long enough that whatever lies past it is either negligible or large.
    steps, more = steps_forward(servers, impatience, time / interval.mean_service, 4 * size + 32)
    enough = tail_sums(steps[: size + 1]) + steps[size + 1 :].sum() + more
    place = jnp.maximum(number + 1 - servers, 0).astype(int)
    served = steady_outcomes(interval, servers, size)[1]
    return jnp.where(place > 0, served * enough[place], 1.0)


def longest_wait(day: Interval, index: Array) -> Float[Array, ""]:
    """Of a served arrival: until there are servers for a full room, or else none any more."""
    most_present = jnp.ceil(day.servers[index]) + day.waiting_room[index]
    ends = (day.servers >= most_present) | (tail_sums(day.servers) == 0)
    later = jnp.arange(len(ends)) >= index
    before = later & (jnp.cumsum(later & ends) == 0)
    return jnp.where(before[-1], jnp.inf, jnp.where(before, day.length, 0.0).sum())


def at(day: Interval, index: Any) -> Interval:
    """One interval of a day."""
    return jax.tree.map(lambda field: field[index], day)


def _pace(number: Vector, interval: Interval) -> Array:
    """The events per unit of time in the fastest state."""
    return jnp.add(*rates(number, interval)).max() / interval.length


def _nested(most: int) -> tuple[int, ...]:
    return (most,) if most <= 16 else (math.ceil(most**0.5),) * 2


def _events_per_rule() -> float:
    return (NODES * RULES / NODES_PER_DEVIATION) ** 2


def _gauss_legendre(events: Array) -> tuple[Array, Callable[[Array], Array]]:
    """The number of nodes for so many events, and each one's place in (0, 1) and weight."""
    panels = jnp.maximum(jnp.ceil(events / _events_per_rule()), 1)
    wanted = NODES_PER_DEVIATION * jnp.sqrt(events / panels) + 3
    row = jnp.clip(wanted // NODES, 0, RULES - 1).astype(jnp.int32)
    each = NODES * (row + 1)

    def rule(turn: Array) -> Array:
        place, weight = constant(_rules())[row, turn % each]
        return jnp.stack([(turn // each).astype(place.dtype) + place, weight]) / panels

    return each * panels.astype(jnp.int32), rule


@functools.cache
def _rules() -> np.ndarray:
    table = np.zeros((RULES, NODES * RULES, 2))
    for row, rule in enumerate(table):
        places, weights = np.polynomial.legendre.leggauss(NODES * (row + 1))
        rule[: len(places)] = np.c_[places + 1, weights] / 2
    return table
