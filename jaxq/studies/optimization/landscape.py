"""The cost and the margins as functions of the entries, and descents on them in batches."""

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

from jaxq.core.arrays import float_dtype, namespace, to_host
from jaxq.core.model import Model, plan, run
from jaxq.core.padding import as_seen, true_sizes
from jaxq.core.programs import jit
from jaxq.core.status import Status
from jaxq.core.text import brief
from jaxq.studies._bounds import Bound, tie_slack
from jaxq.studies._family import Family, Padded, Values
from jaxq.studies.optimization.lagrangian import Descent, End, minimize
from jaxq.studies.optimization.space import Space

PROBES = 64
"""The positions tried, for a valid model, before some static counts are taken to have none."""


class Start(NamedTuple):
    """Where a descent begins. Entries of `pinned` that are not NaN override the position."""

    pinned: np.ndarray
    position: np.ndarray
    spread: float = 1.0


class Outcome(NamedTuple):
    """Where a descent ended. `cost` is infinite if the model was not solved there."""

    start: Start
    position: np.ndarray
    cost: float = np.inf
    margins: np.ndarray = np.zeros(0)
    status: Status = Status.INVALID
    end: End = End.UNSOLVED
    obstacle: Status = Status.OK
    costs: np.ndarray = np.zeros(0)

    @property
    def solved(self) -> bool:
        return self.cost < np.inf

    @property
    def rank(self) -> tuple[float, float]:
        """Less is better: first by how far it breaks the bounds, then by cost."""
        violation = float(self.margins[self.margins > tie_slack()].sum())
        return violation if self.solved else np.inf, self.cost


@dataclasses.dataclass(eq=False)
class Landscape:
    """One optimisation problem. It compiles a program for each group of static counts.

    The programs are not kept between calls, because the cost may read variables that change.
    """

    family: Family
    space: Space
    cost: Callable[..., Any]
    bounds: list[Bound]
    optimizer: optax.GradientTransformationExtraArgs
    lanes: int
    max_steps: int

    def __post_init__(self) -> None:
        self.units = np.ones(len(self.bounds))
        self.padding = True
        self.evaluations = 0
        self.refusal: ValueError | None = None
        self._members: dict[bytes, Padded | None] = {}
        self._programs: dict[str, Callable[..., Descent]] = {}

    def entries(self, pinned: np.ndarray, position: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(pinned), self.space.at(position), pinned)

    def read(self, entries: Any, model: Model, solution: Any, units: Any) -> tuple[Any, Any]:
        """The cost and all the margins."""
        wanted = "values" in inspect.signature(self.cost).parameters
        more = {"values": self.space.values(entries)} if wanted else {}
        given = self.cost(model, solution, **more)
        cost = None if given is None else namespace(given).asarray(given)
        if cost is None or cost.size != 1 or cost.dtype.kind not in "iuf":
            got = f"shape {cost.shape}" if cost is not None and cost.ndim else brief(given)
            raise ValueError(f"cost(model, solution) must return one number; got {got}")
        pairs = zip(self.bounds, units, strict=True)
        margins = [bound.margins(bound.read(model, solution), unit) for bound, unit in pairs]
        margins = namespace(margins).concatenate([np.zeros(0, float_dtype()), *margins])
        return cost.astype(float_dtype()).reshape(()), margins

    def run(self, starts: Sequence[Start], *, descend: bool) -> list[Outcome]:
        """A descent from each start, or only the values there."""
        try:
            return self._run(starts, self.max_steps if descend else 1)
        except Exception:
            if not (self.padding and any(m and m.sizes for m in self._members.values())):
                raise
        # The cost or a bound needs exact shapes: it reads a whole distribution, or uses a count as
        # a Python int. A real fault in it is raised again.
        self.padding, self._members, self._programs = False, {}, {}
        return self.run(starts, descend=descend)

    def _run(self, starts: Sequence[Start], steps: int) -> list[Outcome]:
        self.evaluations += len(starts)
        outcomes = [Outcome(start, start.position) for start in starts]
        groups = collections.defaultdict(list)
        for index, start in enumerate(starts):
            if not np.isnan(start.pinned).any():
                outcomes[index] = self._evaluate(start)
            elif member := self._member(start.pinned):
                shape = {name: np.asarray(v).tolist() for name, v in self._static(member).items()}
                groups[repr((shape, sorted(member.sizes)))].append((index, start, member))
        for key, rows in groups.items():
            if key not in self._programs:
                self._programs[key] = self._compile(self._static(rows[0][2]))
            for first in range(0, len(rows), self.lanes):
                batch = rows[first : first + self.lanes]
                found = self._launch(self._programs[key], batch, steps)
                for (index, *_), outcome in zip(batch, found, strict=True):
                    outcomes[index] = outcome
        return outcomes

    def _static(self, member: Padded) -> Values:
        return {v.name: member.values[v.name] for v in self.space.variables if v.static}

    def _pad(self, entries: np.ndarray) -> Padded | None:
        values = self.space.values(entries)
        try:
            if not (self.padding and self.space.static.any()):
                return self.family.pad(values, {})
            return self.family.pad_coarsely(values, functools.partial(self.space.ceilings, entries))
        except ValueError as error:
            self.refusal = self.refusal or error
            return None

    def _member(self, pinned: np.ndarray) -> Padded | None:
        """A model with these static counts, which shows how they are padded."""
        counts = np.where(self.space.static, pinned, np.nan)
        if (key := counts.tobytes()) not in self._members:
            probes = self.space.samples[: PROBES if self.space.static.any() else None]
            members = (self._pad(self.entries(counts, position)) for position in probes)
            self._members[key] = next((member for member in members if member), None)
        return self._members[key]

    def _evaluate(self, start: Start) -> Outcome:
        """A point with nothing to descend in needs only the model's own compiled solve."""
        if (member := self._pad(start.pinned)) is None:
            return Outcome(start, start.position)
        if member.sizes:
            self._members.setdefault(b"", member)
        solution = self.family.solve(member.model, member.sizes)
        if (status := Status(int(solution.status))) != Status.OK:
            return Outcome(start, start.position, status=status)
        cost, margins = to_host(self.read(start.pinned, member.true, solution, self.units))
        return _outcome(start, start.position, cost, margins, status, End.CONVERGED, 0, cost[None])

    def _compile(self, static: Values) -> Callable[..., Descent]:
        def measure(pinned: Array, sizes: Values, units: Array, position: Array) -> Any:
            entries = jnp.where(jnp.isnan(pinned), self.space.at(position), pinned)
            model = self.family.build({**self.space.values(entries, static=False), **static})
            true = true_sizes(model, sizes)
            recipe, arrays = plan(model, self.family.method, self.family.options)
            solution = run(model, recipe, arrays, true, isolate=False)
            # Dividing an int32 would give a float32.
            seen = as_seen(model, jax.tree.map(lambda size: jnp.asarray(size, int), true))
            return *self.read(entries, seen, solution, units), solution.status

        def lane(start: Any, sizes: Values, steps: Array, units: Array) -> Descent:
            here = functools.partial(measure, start.pinned, sizes, units)
            return minimize(
                here, self.optimizer, start.position, start.spread, self.max_steps, steps
            )

        return jit(jax.vmap(lane, in_axes=(0, 0, None, None)))

    def _launch(
        self, program: Callable[..., Descent], batch: list[tuple[int, Start, Padded]], steps: int
    ) -> list[Outcome]:
        rows = [(start, dict(member.sizes)) for _, start, member in batch]
        rows += rows[-1:] * (self.lanes - len(rows))
        stacked = jax.tree.map(lambda *lanes: np.stack(lanes), *rows)
        descents = to_host(program(*stacked, np.int32(steps), self.units))
        outcomes = []
        for lane, (_, start, _) in enumerate(batch):
            point, log, end = jax.tree.map(lambda leaf, lane=lane: leaf[lane], descents)
            self.evaluations += int(log.evaluations) - 1
            found = point.position, point.cost, point.margins, point.status
            outcomes.append(_outcome(start, *found, end, log.obstacle, log.costs[: log.steps]))
        return outcomes


def _outcome(start: Start, *found: Any) -> Outcome:
    position, cost, margins, status, end, obstacle, costs = found
    sound = status == Status.OK and np.isfinite(cost) and not np.isnan(margins).any()
    return Outcome(
        start,
        np.array(position, float),
        float(cost) if sound else np.inf,
        np.array(margins),
        Status(int(status)),
        End(int(end)),
        Status(int(obstacle)),
        np.array(costs),
    )
