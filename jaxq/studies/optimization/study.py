"""`optimize`: its arguments, its result, and the checks of its answer."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax

from jaxq.core.arrays import is_traced
from jaxq.core.checks import whole_number, within_limit
from jaxq.core.fields import Numbers
from jaxq.core.model import Model
from jaxq.core.status import ADVICE, SolveError, Status
from jaxq.core.text import brief, number, table
from jaxq.numerics.tolerances import tiny
from jaxq.studies.bounds import (
    Limits,
    Reading,
    parse_bounds,
    readings,
    readings_data,
    readings_table,
    refuse_underflow,
)
from jaxq.studies.family import Family, Source, unreliable
from jaxq.studies.optimization.counts import Search
from jaxq.studies.optimization.lagrangian import End
from jaxq.studies.optimization.landscape import Landscape, Outcome, Start
from jaxq.studies.optimization.space import make_space

MAX_STARTS = 1024
MAX_STEPS = 1_000_000
MAX_COMBINATIONS = 1_000_000

LBFGS = optax.lbfgs(memory_size=20, linesearch=None)
"""`descend` has a line search, and optax's own would compile the model a second time."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OptimizeResult:
    """The best design found. Look at `converged` before using it.

    Attributes:
        values: Each parameter's value: a number or a NumPy array, of ints if it is whole.
        cost: The cost there.
        model: The model with those values.
        converged: Whether it meets every bound, and passed the test for a local minimum.
        feasible: Whether it meets every bound.
        message: How the search ended, in words.
        history: The cost at each step of the winning descent. With no continuous parameter, the
            cost of each combination that beat all before it.
        ranges: Each parameter's range.
        readings: Each bound beside the value that its metric reached.
        evaluations: The number of solves.
    """

    values: Mapping[str, Any]
    cost: float
    model: Model
    converged: bool
    feasible: bool
    message: str
    history: np.ndarray
    ranges: Mapping[str, tuple[np.ndarray, np.ndarray]]
    readings: tuple[Reading, ...]
    evaluations: int
    _family: Family

    @functools.cached_property
    def solution(self) -> Any:
        """The solution of `model`, found on first use, because its shape may need a compilation."""
        return self._family.solve(self.model)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain Python numbers, lists and dicts."""
        return {
            "values": {name: np.asarray(value).tolist() for name, value in self.values.items()},
            **{name: getattr(self, name) for name in ("cost", "converged", "feasible", "message")},
            "bounds": readings_data(self.readings),
        }

    def __repr__(self) -> str:
        verdict = "Converged" if self.converged else "NOT CONVERGED"
        rows = ((name, value, _span(*self.ranges[name])) for name, value in self.values.items())
        parts = [
            f"{verdict}: cost {number(self.cost)}",
            table(("parameter", "value", "range"), rows),
        ]
        parts += [readings_table(self.readings)] if self.readings else []
        return "\n".join([parts[0], "\n\n".join(parts[1:]), self.message])


def _span(low: np.ndarray, high: np.ndarray) -> str:
    ends = (number(end.flat[0] if (end == end.flat[0]).all() else end) for end in (low, high))
    return " to ".join(ends)


def optimize(
    model: Source,
    cost: Callable[..., Any],
    bounds: Mapping[str, tuple[Numbers, Numbers]],
    integer: Collection[str] | None = None,
    at_most: Limits | None = None,
    at_least: Limits | None = None,
    optimizer: optax.GradientTransformation | None = None,
    *,
    starts: int = 8,
    max_steps: int = 4000,
    exhaustive: bool = False,
    method: str | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """The parameters, within their ranges, that minimise a cost under bounds on the metrics.

    Args:
        model: A model, or a function that builds one from the keyword arguments in `bounds`.
        cost: `cost(model, solution)`, one number, written with `jax.numpy`. If it has a parameter
            named `values`, that gets the value of each key of `bounds`.
        bounds: `{path: (low, high)}`. Each entry of a vector varies on its own, and an end is one
            number or a vector.
        integer: The paths that must be whole. Static counts are whole in any case; `servers` is
            only if listed.
        at_most: An upper bound for each metric: a name, a function of the solution, or one of the
            model and the solution, which is how to write a budget.
        at_least: The same for lower bounds.
        optimizer: Any optax optimiser; by default L-BFGS. It works in the unit box.
        starts: The number of descents, which run as one batch.
        max_steps: The most evaluations of one descent.
        exhaustive: Try every combination of the whole parameters, however many there are.
        method: The method of `solve`.
        options: The options of `solve`.

    Returns:
        The best design found. If none meets the bounds, it is the nearest, with `converged` and
        `feasible` false.

    Raises:
        SolveError: No point in the ranges could be solved, the answer rests on an `UNRELIABLE`
            solution by a method that was not named, or only underflow meets a bound.

    Examples:
        >>> import jaxq
        >>> queue = jaxq.MultiServerQueue(arrival_rate=4.0, mean_service=1.0, servers=1)
        >>> def cost(model, solution):
        ...     return 2 * model.servers + 5 * solution.mean_number
        >>> jaxq.optimize(queue, cost, {"servers": (1, 20)}, integer=["servers"]).values
        {'servers': 6}
    """
    if not isinstance(bounds, Mapping) or not bounds:
        raise ValueError(
            f"give a dict of path: (low, high), with at least one; got {brief(bounds)}"
        )
    if not callable(cost):
        raise ValueError(f"cost must be a function of (model, solution); got {brief(cost)}")
    family, limits = Family.of(model, bounds, method, options), parse_bounds(at_most, at_least)
    if is_traced((model, [limit.limit for limit in limits], jnp.zeros(()) + 0)):
        raise ValueError("optimize searches on the host, so it cannot run under jit, vmap or grad")
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise ValueError(
            f"optimizer must be an optax one, such as optax.adam(0.05); got {brief(optimizer)}"
        )
    landscape = Landscape(
        family,
        make_space(family, bounds, integer),
        cost,
        limits,
        optimizer or LBFGS,
        whole_number("starts", starts, 1, MAX_STARTS),
        whole_number("max_steps", max_steps, 1, MAX_STEPS),
    )
    search = Search(landscape, exhaustive, tuple(bound.limit for bound in limits))
    if exhaustive:
        instead = "Leave exhaustive off, to search from the relaxation."
        within_limit("the number of combinations", search.combinations, MAX_COMBINATIONS, instead)
    _find_units(landscape, search.limits)
    best = search.find()
    if not best.solved:
        raise _nothing_solved(search)
    return _verified(search, best)


def _find_units(landscape: Landscape, limits: tuple[np.ndarray, ...]) -> None:
    """A limit of zero gives no scale for its metric, so take one from the metric's own values."""
    if all(np.all(limit != 0) for limit in limits):
        return
    space, starts = landscape.space, []
    for position in space.samples[:64]:
        # One choice of the static counts keeps this to one compilation.
        counts = np.where(space.static, np.ceil((space.low + space.high) / 2), space.at(position))
        pinned = np.where(space.continuous, np.nan, np.where(space.whole, counts.round(), counts))
        starts.append(Start(pinned, position, limits))
    if found := [o.reached for o in landscape.run(starts, descend=False) if o.solved]:
        typical = np.median([[abs(x).max() for x in reached] for reached in found], axis=0)
        units = np.where((typical > 0) & (typical < np.inf), typical, 1.0)
        # Counts need no smooth margin, so a metric that is never negative must be truly 0.
        exact = [not any((x < 0).any() for x in seen) for seen in zip(*found, strict=True)]
        landscape.units = np.where(np.array(exact) & ~space.continuous.any(), tiny() ** 0.5, units)


def _nothing_solved(search: Search) -> Exception:
    statuses = collections.Counter(Status(outcome.status) for outcome in search.tried.values())
    if statuses.keys() == {Status.INVALID} and search.landscape.refusal:
        return search.landscape.refusal
    if Status.OK in statuses:
        return SolveError("the cost or a bounded metric is NaN or infinite at every point tried")
    status = max(statuses, key=lambda status: (status != Status.INVALID, statuses[status]))
    return SolveError(
        f"none of the {search.landscape.evaluations:,} points tried within the ranges could be "
        f"solved. Widen them, or start from a model that can be. {status.name}: {ADVICE[status]}"
    )


def _verified(search: Search, best: Outcome) -> OptimizeResult:
    landscape, space = search.landscape, search.space
    _refuse_unreliable(search, best)
    values = space.values(landscape.entries(best.start.pinned, best.position))
    feasible = best.violation == 0 and _truly_meets(landscape, best)
    return OptimizeResult(
        values=values,
        cost=best.cost,
        model=landscape.family.build(values),
        converged=bool(feasible and best.end == End.CONVERGED),
        feasible=feasible,
        message=f"{_ending(landscape, best, feasible)} {_coverage(search)}".strip(),
        history=best.costs if space.continuous.any() else _improvements(search),
        ranges={variable.name: (variable.low, variable.high) for variable in space.variables},
        readings=readings(landscape.bounds, best.reached),
        evaluations=landscape.evaluations,
        _family=landscape.family,
    )


def _refuse_unreliable(search: Search, best: Outcome) -> None:
    """Raise if the winner's numbers may not decide, or such numbers ruled out a cheaper design."""
    landscape, family = search.landscape, search.landscape.family
    for rival in (best, *search.tried.values()):
        contends = rival.cost <= best.cost or best.violation > 0
        if contends and rival.status == Status.UNRELIABLE and not family.accepts(rival.status):
            values = search.space.values(landscape.entries(rival.start.pinned, rival.position))
            where = ", ".join(f"{name} = {number(value)}" for name, value in values.items())
            raise unreliable(where, family.solve(family.build(values)))


def _truly_meets(landscape: Landscape, best: Outcome) -> bool:
    """Whether a metric that is never negative is 0, and not just small, if its bound is 0."""
    solved = [best, *(o for o in landscape.seen.values() if o.status == Status.OK)]
    for place, (bound, limit) in enumerate(zip(landscape.bounds, best.start.limits, strict=False)):
        if np.any((limit == 0) | (limit == 1)):
            value = best.reached[place]
            seen = np.array(
                [o.reached[place] for o in solved if o.reached[place].shape == value.shape]
            )
            refuse_underflow(bound.metric.name, limit, bound.sign, seen)
            if bound.sign > 0 and np.any((limit == 0) & (value > 0) & (seen >= 0).all(axis=0)):
                return False
    return True


def _improvements(search: Search) -> np.ndarray:
    leaders: list[Outcome] = []
    for outcome in search.tried.values():
        if outcome.solved and (not leaders or outcome.rank < leaders[-1].rank):
            leaders.append(outcome)
    return np.array([outcome.cost for outcome in leaders])


def _ending(landscape: Landscape, best: Outcome, feasible: bool) -> str:
    if not feasible:
        return "No point found meets the bounds; this one comes nearest."
    if best.end == End.CONVERGED:
        return "No small change lowers the cost." if landscape.space.continuous.any() else ""
    if best.end == End.OUT_OF_STEPS:
        return f"No descent converged within max_steps={landscape.max_steps}."
    if best.obstacle != Status.OK:
        return (
            f"The descent stopped beside points that are {Status(best.obstacle).name}. Bound a "
            "metric, or narrow the ranges, to keep it away from them."
        )
    return (
        "The descent stopped where the gradient does not vanish. The cost may have a kink there, "
        "as a maximum does, or no finite derivative."
    )


def _coverage(search: Search) -> str:
    if search.combinations == 1:
        return ""
    failed = sum(
        o.status in (Status.NOT_CONVERGED, Status.TRUNCATED) for o in search.tried.values()
    )
    caveat = f" {failed:,} could not be solved, and may hide a better one." * bool(failed)
    if search.complete:
        return f"All {len(search.tried):,} combinations of the counts were tried.{caveat}"
    return f"It is the best of {len(search.tried):,} combinations, its neighbours too.{caveat}"
