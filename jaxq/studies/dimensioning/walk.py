"""The search along a floating-point leaf: a geometric ladder of values brackets an edge, and
false position with the Illinois rule (Dowell and Jarratt 1971) closes in on it, by values alone.

It is written once for concrete and traced values. Concrete ones run as Python loops round the
model's own compiled `solve`; traced ones make the same loops `lax.while_loop`s.
"""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core.arrays import float_dtype, is_traced, namespace
from jaxq.core.status import Status
from jaxq.numerics.tolerances import epsilon
from jaxq.studies.dimensioning.trials import Probe, Trials

T = TypeVar("T")

POWERS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64])
"""The search looks at the start times 2 to each of these powers, and divided by it."""
ZOOM_STEPS = 80
EDGE_STEPS = 300


class Stop(enum.IntEnum):
    """What lies just beyond an edge, the most telling first."""

    BOUND = 0
    UNSTABLE = 1
    END = 2
    FAILURE = 3


class Edge(NamedTuple):
    """The last value that meets the bounds in a direction, and the first that does not, or NaN."""

    inner: Probe
    outer: Probe
    direction: Any

    @property
    def stop(self) -> Any:
        xp, outer = namespace(self), self.outer
        # An infinite wait breaks a bound on the wait, so there the bound is what binds.
        stop = xp.where(outer.worst > 0, Stop.BOUND, Stop.UNSTABLE)
        stop = xp.where(outer.status == Status.INVALID, Stop.END, stop)
        return xp.where(outer.failed, Stop.FAILURE, stop)


class _Seeking(NamedTuple):
    best: Probe
    below: Any
    above: Any
    steps: Any


class _Closing(NamedTuple):
    edge: Edge
    inner_weight: Any
    outer_weight: Any
    last_met: Any
    steps: Any


def _choose(flag: Any, yes: T, no: T) -> T:
    xp = namespace(flag, yes, no)
    return jax.tree.map(lambda a, b: xp.where(flag, a, b), yes, no)


@dataclasses.dataclass(eq=False)
class Walk:
    """Searches one parameter from `origin`, which may be traced."""

    trials: Trials
    origin: Any

    def __post_init__(self) -> None:
        parameter = self.trials.parameter
        self.low, self.high, self.whole = parameter.low, parameter.high, parameter.whole
        self.ladder = self._ladder(namespace(self.origin))
        self.start = self.trials(self.ladder[len(POWERS) + 1])
        self.traced = is_traced(self.start)
        self.xp: Any = jnp if self.traced else np
        self.ladder = self.xp.asarray(self.ladder)

    def _ladder(self, xp: Any) -> Any:
        """Ascending values around the start, which is in the middle, and the ends of the range."""
        powers = np.concatenate([-POWERS[::-1], [0], POWERS]).astype(float)
        origin = xp.clip(xp.where(xp.isfinite(self.origin), self.origin, 1.0), self.low, self.high)
        if self.low == -np.inf:
            size = xp.where(origin == 0, 1.0, abs(origin))
            rungs = origin + size * np.sign(powers) * (2 ** abs(powers) - 1)
        else:
            size = xp.where(
                origin > self.low, origin - self.low, min(1, (self.high - self.low) / 2)
            )
            rungs = self.low + size * 2**powers
        if self.whole:
            # Zero comes last, as the end of the range: no servers are never busy, for instance.
            rungs = xp.clip(xp.round(rungs), max(self.low, 1), 0.25 / epsilon())
        rungs = xp.clip(rungs, self.low, self.high)
        closed = self.low > -np.inf and not self.trials.parameter.strict
        ends = (self.low if closed else rungs[0], self.high if self.high < np.inf else rungs[-1])
        ladder = xp.concatenate([xp.asarray([ends[0]]), rungs, xp.asarray([ends[1]])])
        with np.errstate(over="ignore"):
            return ladder.astype(float_dtype())

    def _repeat(self, unfinished: Callable[[T], Any], advance: Callable[[T], T], state: T) -> T:
        if self.traced:
            return jax.lax.while_loop(unfinished, advance, jax.tree.map(jnp.asarray, state))
        with np.errstate(all="ignore"):
            while unfinished(state):
                state = advance(state)
        return state

    def _next_rung(self, value: Any, direction: Any) -> Any:
        """The nearest rung in a direction, or `value` itself at the end of the ladder."""
        ahead = direction * self.ladder
        nearest = self.xp.where(ahead > direction * value, ahead, np.inf).min()
        return self.xp.where(nearest < np.inf, direction * nearest, value)

    def _middle(self, a: Any, b: Any) -> Any:
        xp, base = self.xp, self.low if self.low > -np.inf else 0.0
        near, far = xp.minimum(a, b) - base, xp.maximum(a, b) - base
        wide = (near > 0) & (far > 4 * near)
        middle = xp.where(wide, base + xp.sqrt(abs(near)) * xp.sqrt(abs(far)), a + (b - a) / 2)
        return xp.round(middle) if self.whole else middle

    def _resolution(self, a: Any, b: Any) -> Any:
        """The gap within which two values count as neighbours."""
        return 1.0 if self.whole else 8 * epsilon() * self.xp.maximum(abs(a), abs(b))

    def seek(self) -> Probe:
        """A value that meets the bounds, or else the one that comes nearest.

        It tries the rungs, nearest first. Bounds that pull both ways may leave a range that falls
        between two rungs, so it then closes in on the least worst margin, which has one minimum.
        """
        xp, centre = self.xp, len(POWERS) + 1
        offsets = np.arange(1, centre + 1)
        order = xp.asarray(centre + np.stack([offsets, -offsets], axis=1).ravel())

        def gaps(state: _Seeking) -> tuple[Any, Any]:
            return state.best.value - state.below, state.above - state.best.value

        def unfinished(state: _Seeking) -> Any:
            room = xp.maximum(*gaps(state)) > self._resolution(state.below, state.above)
            zooming = room & (state.best.score < np.inf) & (state.steps < len(order) + ZOOM_STEPS)
            return ~self.trials.meets(state.best) & ((state.steps < len(order)) | zooming)

        def advance(state: _Seeking) -> _Seeking:
            best, below, above, steps = state
            climbing, upward = steps < len(order), gaps(state)[1] > gaps(state)[0]
            rung = self.ladder[order[xp.minimum(steps, len(order) - 1)]]
            middle = self._middle(best.value, xp.where(upward, above, below))
            new = self.trials(xp.where(climbing, rung, middle))
            better = new.score < best.score
            kept, dropped = _choose(better, (new, best.value), (best, new.value))
            closer = _choose(upward == better, (dropped, above), (below, dropped))
            around = self._next_rung(kept.value, -1.0), self._next_rung(kept.value, 1.0)
            return _Seeking(kept, *_choose(climbing, around, closer), steps + 1)

        begin = _Seeking(self.start, self.start.value, self.start.value, np.int32(0))
        return self._repeat(unfinished, advance, begin).best

    def edge(self, inside: Probe, direction: Any) -> Edge:
        """From a value that meets the bounds, the last in a direction that still does."""
        xp, meets = self.xp, self.trials.meets

        def unfinished(state: _Closing) -> Any:
            inner, outer = state.edge.inner.value, state.edge.outer.value
            room = abs(outer - inner) > self._resolution(inner, outer)
            room = xp.where(xp.isnan(outer), self._next_rung(inner, direction) != inner, room)
            return meets(inside) & room & (state.steps < EDGE_STEPS)

        def advance(state: _Closing) -> _Closing:
            inner, outer, _ = state.edge
            rung = self._next_rung(inner.value, direction)
            new = self.trials(xp.where(xp.isnan(outer.value), rung, self._interpolate(state)))
            met = meets(new)
            # The Illinois rule: an end that stays put counts for half, so that both ends close in.
            fade = xp.where(met == state.last_met, 0.5, 1.0)
            inward = Edge(new, outer, direction), new.score, state.outer_weight * fade
            outward = Edge(inner, new, direction), state.inner_weight * fade, new.score
            return _Closing(*_choose(met, inward, outward), met, state.steps + 1)

        nothing = inside._replace(value=inside.value * np.nan, status=np.int32(Status.INVALID))
        edge = Edge(inside, nothing, direction)
        begin = _Closing(edge, inside.score, inside.score, np.False_, np.int32(0))
        return self._repeat(unfinished, advance, begin).edge

    def _interpolate(self, state: _Closing) -> Any:
        """False position, with a halving at every third step to bound the worst case."""
        xp, inner, outer = self.xp, state.edge.inner.value, state.edge.outer.value
        share = state.inner_weight / (state.inner_weight - state.outer_weight)
        value = inner + share * (outer - inner)
        gap = self._resolution(inner, outer) * (1 if self.whole else 0.5)
        value = xp.round(value) if self.whole else value
        value = xp.clip(value, xp.minimum(inner, outer) + gap, xp.maximum(inner, outer) - gap)
        smooth = xp.isfinite(share) & xp.isfinite(state.outer_weight) & (state.steps % 3 != 2)
        return xp.where(smooth, value, self._middle(inner, outer))

    def tighter_direction(self, inside: Probe) -> Any:
        """The direction in which the first bound gets harder to meet: 1, -1, or 0 if neither."""
        xp = self.xp
        step = xp.where(self._next_rung(inside.value, 1.0) > inside.value, 1.0, -1.0)
        beside = self.trials(self._next_rung(inside.value, step))
        change = xp.where(beside.status <= Status.UNSTABLE, beside.first - inside.first, 0.0)
        return step * xp.sign(change)

    def either_edge(self, inside: Probe, preferred: Any) -> Edge:
        """The edge in the preferred direction, unless no bound sets it and one sets the other.

        With no preference, which is 0, a failed solve on one side does not hide the other.
        """
        xp = self.xp
        first = xp.where(preferred == 0, 1.0, preferred)

        def unfinished(state: tuple[Edge, Any]) -> Any:
            stop = state[0].stop
            settled = (stop == Stop.BOUND) | ((stop == Stop.FAILURE) & (preferred != 0))
            return (state[1] == 0) | ((state[1] == 1) & ~settled)

        def advance(state: tuple[Edge, Any]) -> tuple[Edge, Any]:
            old, sides = state
            new = self.edge(inside, xp.where(sides == 0, first, -first))
            better = xp.where(old.stop == Stop.FAILURE, new.stop == Stop.BOUND, new.stop < old.stop)
            unknown = (new.stop == Stop.FAILURE) & (old.stop == Stop.END) & (preferred == 0)
            return _choose((sides == 0) | better | unknown, new, old), sides + 1

        return self._repeat(unfinished, advance, (Edge(inside, inside, first), np.int32(0)))[0]

    def is_open(self, edge: Edge) -> Any:
        """Whether the bounds hold as far as the ladder goes, in a range that has no last value."""
        value, direction = edge.inner.value, edge.direction
        last_rung = self.xp.where(direction > 0, self.ladder[-2], self.ladder[1])
        at_end = (value == self.low) | (value == self.high)
        beyond = direction * value >= direction * last_rung
        return (edge.stop == Stop.END) & beyond & ~at_end & (not self.whole or direction > 0)
