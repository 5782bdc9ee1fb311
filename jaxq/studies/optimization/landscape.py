"""The cost and the bounded metrics as functions of a position, and their local minima.

Minima are found by descents from several starts, and differentiated implicitly. The cost is traced
at every call, since it may read variables that change. The descent around it is compiled once for
one structure, because every number that it reads is an input.
"""

import collections
import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxq.core.arrays import float_dtype, is_traced, namespace, to_host
from jaxq.core.checks import within_limit
from jaxq.core.model import Model
from jaxq.core.status import Status
from jaxq.core.text import brief
from jaxq.numerics.dense import matmul
from jaxq.numerics.fixed_point import implicit
from jaxq.numerics.tolerances import epsilon
from jaxq.runtime.compiling import jit
from jaxq.runtime.tracing import Traced, trace
from jaxq.studies.bounds import Bound, margins, tie_slack
from jaxq.studies.evaluator import Evaluator
from jaxq.studies.family import Family, Padded, distinct_names, frozen, with_fallback
from jaxq.studies.optimization.lagrangian import End, minimize
from jaxq.studies.optimization.space import NO_JIT, Space

PROBES = 64
"""The positions tried before some static counts are taken to allow no valid model."""
SCREENED = 8
"""The positions screened for each start wanted. More follow only if none can be solved."""

MAX_CONDITIONS = 5_000


class Start(NamedTuple):
    """Where a descent begins. Entries of `pinned` that are not NaN override the position.

    `limits` are those of the bounds, and `spread` is how much the cost varies over the box.
    """

    pinned: np.ndarray
    position: np.ndarray
    limits: tuple[np.ndarray, ...]
    spread: float = 1.0


class Outcome(NamedTuple):
    """Where a descent ended. `cost` is infinite if the model was not solved there."""

    start: Start
    position: np.ndarray
    cost: float = np.inf
    reached: Sequence[np.ndarray] = ()
    status: int = Status.INVALID
    end: int = End.UNSOLVED
    obstacle: int = Status.OK
    costs: np.ndarray = np.zeros(0)
    multipliers: Any = 0.0
    margins: np.ndarray = np.zeros(0)
    violation: float = np.inf

    @property
    def solved(self) -> bool:
        return self.cost < np.inf

    @property
    def rank(self) -> tuple[float, float]:
        """Less is better: first by how far it breaks the bounds, then by cost."""
        return self.violation, self.cost


def all_margins(reached: Any, limits: Any, signs: Any, units: Any) -> Any:
    found = list(map(margins, reached, limits, signs, units))
    return namespace(found).concatenate([np.zeros(0, float_dtype()), *found])


def _measure_only(shared: Any, point: Any) -> tuple[Any, ...]:
    cost, reached, status, _ = shared[0](*point[:3])
    return point[0], cost, reached, status


@dataclasses.dataclass(frozen=True)
class _Descend:
    optimizer: optax.GradientTransformation
    max_steps: int
    signs: tuple[int, ...]

    def __call__(self, shared: Any, point: Any) -> tuple[Any, ...]:
        (measure, units), (position, pinned, sizes, limits, spread, steps) = shared, point

        def here(position: Array) -> tuple[Array, Array, Array, Any]:
            cost, reached, status, _ = measure(position, pinned, sizes)
            # The descent may enter UNRELIABLE points, so that an optimum there can be refused.
            usable = jnp.where(status == Status.UNRELIABLE, np.int32(Status.OK), status)
            return cost, all_margins(reached, limits, self.signs, units), usable, (reached, status)

        optimizer = optax.with_extra_args_support(self.optimizer)
        last = minimize(here, optimizer, position, spread, self.max_steps, steps)
        found = last.point.position, last.point.cost, *last.point.more
        return *found, last.end, last.log, last.multipliers


@dataclasses.dataclass(eq=False)
class Landscape:
    """One optimisation problem. `seen` holds each point that was only measured.

    `live` is the family with any derivatives that it carries, and `family` is without them. The
    user gave the first `stated` bounds; the rest keep rows of probabilities within their ranges.
    """

    live: Family
    space: Space
    cost: Callable[..., Any]
    bounds: list[Bound]
    optimizer: optax.GradientTransformation
    starts: int
    max_steps: int
    stated: int

    def __post_init__(self) -> None:
        self.family = dataclasses.replace(self.live, source=frozen(self.live.source))
        self.signs = tuple(bound.sign for bound in self.bounds)
        self.units = np.ones(len(self.bounds))
        self.padding, self.on_host, self.evaluations = True, False, 0
        self.refusal: ValueError | None = None
        self.seen: dict[bytes, Outcome] = {}
        self._members: dict[bytes, tuple[str, Padded] | None] = {}
        self._measures: dict[str, Traced] = {}
        self._evaluators: dict[Any, Evaluator] = {}

    def entries(self, pinned: np.ndarray, position: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(pinned), self.space.at(position), pinned)

    def read(self, entries: Any, model: Model, solution: Any) -> tuple[Any, list[Any]]:
        """The cost and each bounded metric."""
        wanted = "values" in inspect.signature(self.cost).parameters
        more = {"values": self.space.values(entries)} if wanted else {}
        given = self.cost(model, solution, **more)
        cost = None if given is None else namespace(given).asarray(given)
        if cost is None or cost.size != 1 or cost.dtype.kind not in "iuf":
            got = f"shape {cost.shape}" if cost is not None and cost.ndim else brief(given)
            raise ValueError(f"cost(model, solution) must return one number; got {got}")
        reached = [bound.read(model, solution) for bound in self.bounds]
        return cost.astype(float_dtype()).reshape(()), reached

    def run(self, starts: Sequence[Start], *, descend: bool) -> list[Outcome]:
        """A descent from each start, or only the values there."""
        keys = [start.pinned.tobytes() + start.position.tobytes() for start in starts]

        def attempt() -> list[Outcome]:
            if descend:
                return list(map(self._judged, starts, self._run(starts, self.max_steps)))
            new = {k: start for k, start in zip(keys, starts, strict=True) if k not in self.seen}
            self.seen.update(zip(new, self._run(list(new.values()), 1), strict=True))
            return list(map(self._judged, starts, (self.seen[key] for key in keys)))

        def fallback(error: Exception) -> list[Outcome]:
            if not (self.on_host or self.space.continuous.any()):
                self.on_host = True  # With nothing to differentiate, the cost may be plain Python.
            elif self.padding and any(m and m[1].sizes for m in self._members.values()):
                self.padding, self._members = False, {}
            else:
                raise error
            return self.run(starts, descend=descend)

        return with_fallback(attempt, fallback)

    def _judged(self, start: Start, outcome: Outcome) -> Outcome:
        found = all_margins(outcome.reached, start.limits, self.signs, self.units)
        sound = outcome.status in (Status.OK, Status.UNRELIABLE) and abs(outcome.cost) < np.inf
        if not sound or np.isnan(found).any():
            return outcome._replace(start=start, cost=np.inf)
        violation = float(found[found > tie_slack()].sum())
        return outcome._replace(start=start, margins=found, violation=violation)

    def _run(self, starts: Sequence[Start], steps: int) -> list[Outcome]:
        self.evaluations += len(starts)
        outcomes = [Outcome(start, start.position) for start in starts]
        groups = collections.defaultdict(list)
        for index, start in enumerate(starts):
            member, movable = self.member(start.pinned), bool(np.isnan(start.pinned).any())
            if member and self.on_host and not movable:
                outcomes[index] = self._measure_on_host(start)
            elif member:
                groups[member[0], movable].append((index, start, member[1].sizes))
        for (key, movable), rows in groups.items():
            allowed = np.int32(steps)
            points = [(s.position, s.pinned, z, s.limits, s.spread, allowed) for _, s, z in rows]
            inputs = jax.tree.map(lambda *lanes: _stacked(lanes), *points)
            evaluator = self._evaluator(key, movable, rows[0][1], inputs)
            arrays, structure = jax.tree.flatten(evaluator(inputs))
            for (index, start, _), *lane in zip(rows, *arrays, strict=True):
                position, cost, reached, status, *rest = jax.tree.unflatten(structure, lane)
                ending: tuple[Any, ...] = (End.CONVERGED,)
                if rest:
                    end, log, multipliers = rest
                    self.evaluations += int(log.evaluations) - 1
                    ending = int(end), int(log.obstacle), log.costs[: log.steps].copy(), multipliers
                found = position.astype(float), float(cost), reached, int(status)
                outcomes[index] = Outcome(start, *found, *ending)
        return outcomes

    def _pad(self, entries: np.ndarray) -> Padded | None:
        most = self.space.values(self.space.high, static=True) if self.padding else {}
        try:
            return self.family.pad(self.space.values(entries), most)
        except ValueError as error:
            self.refusal = self.refusal or error
            return None

    def member(self, pinned: np.ndarray) -> tuple[str, Padded] | None:
        """The key of the program for these static counts, and a model that shows their padding."""
        counts = np.where(self.space.static, pinned, np.nan)
        if (key := counts.tobytes()) not in self._members:
            probes = self.space.samples[: PROBES if self.space.static.any() else None]
            members = (self._pad(self.entries(counts, position)) for position in probes)
            static = [variable.name for variable in self.space.variables if variable.static]
            self._members[key] = next(((m.key(static), m) for m in members if m), None)
        return self._members[key]

    def _measure_on_host(self, start: Start) -> Outcome:
        if (member := self._pad(start.pinned)) is None:
            return Outcome(start, start.position)
        solution = self.family.solve_padded(member)
        if (status := int(solution.status)) not in (Status.OK, Status.UNRELIABLE):
            return Outcome(start, start.position, status=status)
        cost, reached = to_host(frozen(self.read(start.pinned, member.true, solution)))
        return Outcome(start, start.position, float(cost), reached, status, End.CONVERGED)

    def measure(self, key: str, member: Padded) -> Traced:
        """From a position, pinned entries and sizes: the cost, metrics, status and entries."""
        static = {v.name: member.values[v.name] for v in self.space.variables if v.static}

        def measure(position: Array, pinned: Array, sizes: Any) -> Any:
            free = jnp.isnan(pinned) | ~self.space.whole
            entries = jnp.where(free, self.space.at(position), pinned)
            values = {**self.space.values(entries), **static}
            model, solution = self.live.solve_traced(values, sizes, member.method)
            return *self.read(entries, model, solution), solution.status, entries

        if key not in self._measures:
            self._measures[key] = trace(measure, self.space.low, self.space.low, member.sizes)
        return self._measures[key]

    def _evaluator(self, key: str, movable: bool, start: Start, inputs: Any) -> Evaluator:
        if (known := (key, movable, self.units.tobytes())) not in self._evaluators:
            _, member = self.member(start.pinned)  # type: ignore[misc]
            shared = frozen(self.measure(key, member)), self.units
            if is_traced(shared):
                raise ValueError(NO_JIT)
            example = jax.tree.map(lambda x: x[0], inputs)
            if movable:
                descend, lanes = _Descend(self.optimizer, self.max_steps, self.signs), self.starts
                evaluator = Evaluator(descend, shared, example, lanes, chunk_size=lanes)
            else:
                many = member.sizes or (self.space.whole & ~self.space.static).any()
                footprint = member.model._footprint(member.method)
                evaluator = Evaluator(_measure_only, shared, example, 64 if many else 1, footprint)
            self._evaluators[known] = evaluator
        return self._evaluators[known]

    def bound_names(self) -> list[str]:
        """The name of each stated bound's metric, numbered where two functions share one."""
        metrics = [bound.metric for bound in self.bounds[: self.stated]]
        names = distinct_names(metrics)
        return [names[metric] for metric in metrics]


def _stacked(lanes: Sequence[Any]) -> np.ndarray:
    array = np.array(lanes)
    return array.astype(float_dtype()) if array.dtype.kind == "f" else array


def best_of(outcomes: Sequence[Outcome]) -> Outcome:
    """The best outcome, or a converged one whose cost is the same to the descent's tolerance."""
    best = min(outcomes, key=lambda outcome: outcome.rank)
    near = best.cost + 100 * epsilon() ** 0.5 * min(abs(best.cost), best.start.spread)
    proven = [o for o in outcomes if o.end == End.CONVERGED and o.rank <= (best.rank[0], near)]
    return min(proven, key=lambda outcome: outcome.rank, default=best)


def tune(
    landscape: Landscape,
    pins: Sequence[Start],
    starts: int,
    *,
    warm: Outcome | None = None,
    screened: int | None = None,
) -> list[Outcome]:
    """For the pinned entries and limits of each of `pins`, the best that `starts` descents find.

    One begins where `warm` ended. Up to `screened` positions are tried for one that can be solved.
    """
    samples = landscape.space.samples[:screened]
    if not np.isnan(pins[0].pinned).any():
        return landscape.run(pins, descend=False)
    if warm is not None:
        samples = np.concatenate([[warm.position], samples])
    screens = _screen(landscape, pins, samples, SCREENED * starts)
    chosen = [_choose(landscape, screen, starts) for screen in screens]
    descents = iter(landscape.run([start for some in chosen for start in some], descend=True))
    pairs = zip(chosen, screens, strict=True)
    return [best_of([*(next(descents) for _ in some), *screen]) for some, screen in pairs]


def _screen(
    landscape: Landscape, pins: Sequence[Start], samples: np.ndarray, count: int
) -> list[list[Outcome]]:
    screens: list[list[Outcome]] = [[] for _ in pins]
    first = 0
    while first < len(samples):
        waiting = [i for i, screen in enumerate(screens) if not any(o.solved for o in screen)]
        some, first = samples[first : first + count], first + count
        starts = [pins[index]._replace(position=position) for index in waiting for position in some]
        for order, outcome in enumerate(landscape.run(starts, descend=False)):
            screens[waiting[order // len(some)]].append(outcome)
        count *= 2
    return screens


def _choose(landscape: Landscape, screen: list[Outcome], starts: int) -> list[Start]:
    """The starts: the user's initial point, the best points screened, and others for variety."""
    solved = [outcome for outcome in screen if outcome.solved]
    if solved and len(solved) < starts:
        solved += _pulled_in(landscape, screen, starts - len(solved))
    if not solved:
        return []
    costs = np.array([outcome.cost for outcome in solved])
    spreads = (np.median(costs) - costs.min(), np.ptp(costs), abs(costs).max(), 1.0)
    spread = next(s for s in spreads if s > 1e3 * epsilon() * abs(costs.min()))
    usable = [outcome for outcome in solved if outcome.end != End.UNSOLVED] or solved
    ranked = sorted(usable, key=lambda outcome: outcome.rank)
    given = usable[:1] * (not np.isnan(landscape.space.initial).all())
    order = [*given, *ranked[: (starts + 1) // 2], usable[0], *usable[::-1]]
    chosen = list({outcome.position.tobytes(): outcome for outcome in order}.values())[:starts]
    return [o.start._replace(position=o.position, spread=spread) for o in chosen]


def _pulled_in(landscape: Landscape, screen: list[Outcome], wanted: int) -> list[Outcome]:
    """More starts, from unsolved points that are moved halfway to the best until they solve."""
    best, found = best_of(screen), []
    strays = [outcome.position for outcome in screen if not outcome.solved][-wanted:]
    for _ in range(4):
        starts = [best.start._replace(position=(best.position + stray) / 2) for stray in strays]
        outcomes = landscape.run(starts, descend=False)
        found += [outcome for outcome in outcomes if outcome.solved]
        strays = [outcome.position for outcome in outcomes if not outcome.solved]
    return found


def moving_optimum(landscape: Landscape, best: Outcome) -> tuple[Array, Array, Array]:
    """The cost, entries and multipliers at `best`, as functions of whatever JAX is tracing.

    They are differentiated implicitly through the KKT conditions (Fiacco 1976): the Lagrangian
    stays stationary in the free coordinates, and the active bounds stay just met. Counts are held.
    """
    key, member = landscape.member(best.start.pinned)  # type: ignore[misc]
    position, free = landscape.space.free_coordinates(best.position)
    multipliers = best.multipliers + np.zeros(len(best.margins))
    size = len(position) + len(multipliers)
    within_limit("the number of optimality conditions", size, MAX_CONDITIONS, "Vary fewer entries.")
    fixed = best.start.pinned, member.sizes, landscape.units, best.start.spread
    limits = [bound.limit for bound in landscape.bounds]
    measure = landscape.measure(key, member)
    signs, moves = landscape.signs, bool(free.any())
    return _solve_kkt(signs, moves, measure, limits, position, multipliers, free, fixed)


@functools.partial(jit, static_argnums=(0, 1))
def _solve_kkt(
    signs: tuple[int, ...],
    moves: bool,
    measure: Traced,
    limits: list[Array],
    position: Array,
    multipliers: Array,
    free: Array,
    fixed: Any,
) -> tuple[Array, Array, Array]:
    pinned, sizes, units, scale = fixed
    active, count = multipliers > 0, len(position)

    def lagrangian(unknowns: Array) -> Array:
        cost, reached, *_ = measure(unknowns[:count], pinned, sizes)
        excess = jnp.where(active, all_margins(reached, limits, signs, units), 0.0)
        return cost / scale + (unknowns[count:] * excess).sum()

    def conditions(unknowns: Array) -> Array:
        return jnp.where(jnp.concatenate([free, active]), jax.grad(lagrangian)(unknowns), unknowns)

    def least_norm(linear: Any, target: Array) -> Array:
        # A direction along which nothing changes leaves the matrix singular: it stays put.
        return matmul(jnp.linalg.pinv(jax.jacfwd(linear)(jnp.zeros(target.shape))), target)

    unknowns = jnp.concatenate([position, multipliers / scale])
    unknowns = implicit(conditions, unknowns, least_norm) if moves else unknowns
    cost, *_, entries = measure(unknowns[:count], pinned, sizes)
    return cost, entries, unknowns[count:] * scale
