"""`optimize`: its arguments, and the check of its answer by a plain solve."""

import collections
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax

from jaxq.core.arrays import is_traced, to_host
from jaxq.core.checks import whole_number, within_limit
from jaxq.core.status import ADVICE, SolveError, Status
from jaxq.core.text import brief
from jaxq.studies._bounds import Limits, epsilon, parse_bounds, readings, tie_slack
from jaxq.studies._family import Family, Source
from jaxq.studies.optimization.counts import Search
from jaxq.studies.optimization.lagrangian import End
from jaxq.studies.optimization.landscape import Landscape, Outcome
from jaxq.studies.optimization.result import OptimizeResult
from jaxq.studies.optimization.space import make_space

MAX_STARTS = 1024
MAX_STEPS = 1_000_000
MAX_COMBINATIONS = 1_000_000


def optimize(
    model: Source,
    cost: Callable[..., Any],
    bounds: Mapping[str, tuple[Any, Any]],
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
        model: a model, or a function that builds one from the keyword arguments in `bounds`.
        cost: `cost(model, solution)`, one number, written with `jax.numpy`. If it has a parameter
            named `values`, that gets the value of each key of `bounds`.
        bounds: `{path: (low, high)}`. Each entry of a vector varies on its own, and an end is one
            number or a vector.
        integer: the paths that must be whole. Static counts are whole in any case; `servers` is
            only if listed.
        at_most, at_least: a bound for each metric: a name, a function of the solution, or one of
            the model and the solution, which is how to write a budget.
        optimizer: any optax optimiser; by default L-BFGS. It works in the unit box.
        starts: the number of descents, which run as one batch.
        max_steps: the most evaluations of one descent.
        exhaustive: try every combination of the whole parameters, however many there are.
        method, options: for `solve`.

    Raises:
        SolveError: if no point in the ranges could be solved. If some could, but none meets the
            bounds, the nearest is returned with `converged` and `feasible` false.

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
    landscape = Landscape(
        family,
        make_space(family, bounds, integer),
        cost,
        limits,
        _checked(optimizer),
        whole_number("starts", starts, 1, MAX_STARTS),
        whole_number("max_steps", max_steps, 1, MAX_STEPS),
    )
    search = Search(landscape, exhaustive)
    if exhaustive:
        instead = "Leave exhaustive off, to search from the relaxation."
        within_limit("the number of combinations", search.combinations, MAX_COMBINATIONS, instead)
    _find_units(landscape)
    best = search.find()
    if not best.solved:
        raise _nothing_solved(search)
    return _verified(search, best)


def _checked(optimizer: Any) -> optax.GradientTransformationExtraArgs:
    if optimizer is None:
        # `descend` has a line search, and optax's own would compile the model a second time.
        optimizer = optax.lbfgs(memory_size=20, linesearch=None)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(
            f"optimizer must be an optax one, such as optax.adam(0.05); got {brief(optimizer)}"
        )
    return optax.with_extra_args_support(optimizer)


def _find_units(landscape: Landscape) -> None:
    """A limit of zero gives no scale for its metric, so take one from the metric's own values."""
    if all(np.all(bound.limit != 0) for bound in landscape.bounds):
        return
    space, family, sizes = landscape.space, landscape.family, []
    for position in space.samples[:64]:
        entries = np.where(space.whole, np.round(space.at(position)), space.at(position))
        # One choice of the static counts keeps this to one compilation.
        entries = np.where(space.static, np.ceil((space.low + space.high) / 2), entries)
        try:
            model = family.build(space.values(entries))
        except ValueError:
            continue
        if (solution := family.solve(model)).ok:
            sizes.append([np.abs(b.read(model, solution)).max() for b in landscape.bounds])
    if sizes:
        typical = np.median(sizes, axis=0)
        landscape.units = np.where((typical > 0) & (typical < np.inf), typical, 1.0)


def _nothing_solved(search: Search) -> Exception:
    statuses = collections.Counter(outcome.status for outcome in search.tried.values())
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
    entries = landscape.entries(best.start.pinned, best.position)
    values = space.values(entries)
    model = landscape.family.build(values)
    solution = landscape.family.solve(model).check()
    cost, margins = to_host(landscape.read(entries, model, solution, landscape.units))
    feasible = bool((margins <= tie_slack()).all())
    agrees = abs(cost - best.cost) <= epsilon() ** 0.25 * max(abs(cost), best.start.spread)
    reached = (bound.read(model, solution) for bound in landscape.bounds)
    return OptimizeResult(
        values=values,
        cost=float(cost),
        model=model,
        solution=solution,
        converged=bool(feasible and agrees and best.end == End.CONVERGED),
        feasible=feasible,
        message=f"{_ending(landscape, best, feasible, agrees)} {_coverage(search)}".strip(),
        history=best.costs if space.continuous.any() else _improvements(search),
        ranges={variable.name: (variable.low, variable.high) for variable in space.variables},
        readings=readings(landscape.bounds, reached),
        evaluations=landscape.evaluations,
    )


def _improvements(search: Search) -> np.ndarray:
    leaders: list[Outcome] = []
    for outcome in search.tried.values():
        if outcome.solved and (not leaders or outcome.rank < leaders[-1].rank):
            leaders.append(outcome)
    return np.array([outcome.cost for outcome in leaders])


def _ending(landscape: Landscape, best: Outcome, feasible: bool, agrees: bool) -> str:
    if not feasible:
        return "No point found meets the bounds; this one comes nearest."
    if not agrees:
        return f"A plain solve gives another cost than the search saw, {best.cost:.6g}."
    if best.end == End.CONVERGED:
        return "No small change lowers the cost." if landscape.space.continuous.any() else ""
    if best.end == End.OUT_OF_STEPS:
        return f"No descent converged within max_steps={landscape.max_steps}."
    if best.obstacle != Status.OK:
        return (
            f"The descent stopped beside points that are {best.obstacle.name}. Bound a metric, or "
            "narrow the ranges, to keep it away from them."
        )
    return (
        "The descent stopped where the gradient does not vanish. The cost may have a kink there, "
        "as a maximum does, or no finite derivative."
    )


def _coverage(search: Search) -> str:
    if search.combinations == 1:
        return ""
    failed = sum(outcome.status >= Status.NOT_CONVERGED for outcome in search.tried.values())
    caveat = f" {failed:,} could not be solved, and may hide a better one." * bool(failed)
    if search.complete:
        return f"All {len(search.tried):,} combinations of the counts were tried.{caveat}"
    return f"It is the best of {len(search.tried):,} combinations, its neighbours too.{caveat}"
