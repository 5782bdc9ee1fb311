"""The agents that each interval of a day needs, all sized side by side."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxq.core.arrays import is_traced
from jaxq.core.checks import Requirement
from jaxq.core.fields import Real
from jaxq.core.programs import jit
from jaxq.core.status import SolveError, Status
from jaxq.core.text import number
from jaxq.models.multi_server.model import MultiServerQueue
from jaxq.studies._bounds import epsilon, tie_slack

MAX_LOAD = 1e9
"""Erlangs in one interval. In 32 bits it is less, because floats must tell the counts apart."""

_SMALLEST_BATCH, _LARGEST_BATCH = 2**10, 2**15


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Staffing:
    """For each interval, the agents and the service that they give.

    Attributes:
        load: the Erlangs offered.
        agents: the fewest who meet the target, all taking calls. 0 where no call arrives.
        scheduled: the fewest to put on the roster so that `agents` remain after shrinkage.
        service_level: the share of all calls answered in time. 1 where no call arrives.
        mean_wait: of all callers, until they are answered or hang up.
        occupancy: the share of the time that `agents` are busy.
        abandonment: the share of callers who hang up.
    """

    load: np.ndarray
    agents: np.ndarray
    scheduled: np.ndarray
    service_level: np.ndarray
    mean_wait: np.ndarray
    occupancy: np.ndarray
    abandonment: np.ndarray

    def __repr__(self) -> str:
        return f"Staffing(agents={number(self.agents)}, scheduled={number(self.scheduled)})"


class _Demand(NamedTuple):
    """What decides an interval's answer. Times are in handling times."""

    load: Any
    target: Any
    within: Any
    max_occupancy: Any
    patience: Any = None


class _Service(NamedTuple):
    status: Any
    service_level: Any
    mean_wait: Any
    occupancy: Any
    abandonment: Any


def staff(
    counts: Any,
    interval: Any,
    handling_time: Any,
    service_level: Any,
    within: Any,
    *,
    patience: Any = None,
    shrinkage: Any = 0.0,
    max_occupancy: Any = 1.0,
) -> Staffing:
    """The fewest agents in each interval who answer a share `service_level` `within` a time.

    Each interval is a `MultiServerQueue` in its steady state: Erlang C, or with `patience`
    Erlang A. The arguments broadcast, and all times share one unit.

    Args:
        counts: the calls offered in each interval. A forecast may have fractions.
        interval: the length of an interval.
        patience: the mean time until a waiting caller hangs up, and so counts as not answered.
        shrinkage: the share of scheduled agents who are not taking calls.
        max_occupancy: a cap on the share of the time that agents are busy.

    >>> import jaxq
    >>> jaxq.staff([425, 100, 0], 1800, 600, service_level=0.75, within=60, shrinkage=0.3)
    Staffing(agents=[149, 38, 0], scheduled=[213, 55, 0])
    """
    given = _checked(
        counts=(counts, Real()),
        interval=(interval, Real(strict=True)),
        handling_time=(handling_time, Real()),
        service_level=(service_level, Real(strict=True, high=1.0)),
        within=(within, Real()),
        shrinkage=(shrinkage, Real(high=1.0)),
        max_occupancy=(max_occupancy, Real(strict=True, high=1.0)),
        **({} if patience is None else {"patience": (patience, Real(strict=True))}),
    )
    load, busy = _load(given), given["counts"] > 0
    handling = given["handling_time"][busy]
    columns = [load[busy], given["service_level"][busy], given["within"][busy] / handling]
    columns.append(given["max_occupancy"][busy])
    columns += [] if patience is None else [given["patience"][busy] / handling]
    # Whole counts repeat, so a year of intervals is a few hundred different queues.
    distinct, copies = np.unique(np.stack(columns), axis=1, return_inverse=True)
    fewest, service = _size(_Demand(*distinct))

    def spread(values: np.ndarray, idle: float = 0.0) -> np.ndarray:
        whole = np.full(busy.shape, idle)
        whole[busy] = values[copies.ravel()]
        return whole

    agents = spread(fewest)
    # 21 / (1 - 0.3) is 30.000000000000004.
    scheduled = np.ceil(agents / (1 - given["shrinkage"]) * (1 - 1e-13))
    return Staffing(
        load=load,
        agents=agents.astype(np.int64),
        scheduled=scheduled.astype(np.int64),
        service_level=spread(service.service_level, idle=1.0),
        mean_wait=spread(service.mean_wait) * given["handling_time"],
        occupancy=spread(service.occupancy),
        abandonment=spread(service.abandonment),
    )


def _checked(**arguments: tuple[Any, Real]) -> dict[str, np.ndarray]:
    arrays = {}
    for name, (value, spec) in arguments.items():
        if is_traced(value):
            raise ValueError("staff searches over whole numbers, so it cannot be traced by JAX")
        spec.convert(f"staff: {name}", value)
        arrays[name] = np.asarray(value, float)
        for requirement in spec.requirements(name, arrays[name]):
            requirement.enforce("staff")
    share, absent = arrays["service_level"], arrays["shrinkage"]
    always = "be below 1, because some callers wait however many agents there are"
    Requirement("service_level", always, share < 1, share).enforce("staff")
    Requirement("shrinkage", "be at most 0.999", absent <= 0.999, absent).enforce("staff")
    try:
        return dict(zip(arrays, np.broadcast_arrays(*arrays.values()), strict=True))
    except ValueError:
        shapes = ", ".join(f"{name} has shape {a.shape}" for name, a in arrays.items() if a.ndim)
        raise ValueError(f"staff: the arguments must broadcast; {shapes}") from None


def _load(given: dict[str, np.ndarray]) -> np.ndarray:
    counts, handling = given["counts"], given["handling_time"]
    with np.errstate(over="ignore"):
        load = np.asarray(counts * handling / given["interval"])
    most = min(MAX_LOAD, 0.01 / epsilon())
    for requirement in (
        Requirement(
            "handling_time",
            "be positive where calls arrive",
            (handling > 0) | (counts == 0),
            handling,
        ),
        Requirement("the load", f"be at most {most:,.0f} Erlangs", load <= most, load),
        Requirement(
            "the load over max_occupancy",
            f"be at most {most:,.0f} agents",
            load <= most * given["max_occupancy"],
        ),
    ):
        requirement.enforce("staff")
    return load


def _size(demand: _Demand) -> tuple[np.ndarray, _Service]:
    """Step up from a count that is too few until one is enough, then bisect."""
    few = _too_few(demand)
    enough, step = np.full_like(few, np.inf), np.ceil(np.sqrt(demand.load)) + 1
    while (unsettled := enough - few > 1).any():
        trial = np.where(np.isinf(enough), few + step, np.ceil((few + enough) / 2))
        service = _serve(demand, trial)
        meets = service.service_level >= demand.target * (1 - tie_slack())
        meets &= service.occupancy <= demand.max_occupancy * (1 + tie_slack())
        enough = np.where(unsettled & meets, trial, enough)
        few, step = np.where(unsettled & ~meets, trial, few), 2 * step
    return enough, _serve(demand, enough)


def _too_few(demand: _Demand) -> np.ndarray:
    """A count that misses the target, so that the search keeps clear of the edge of stability.

    With patience, c agents answer at most a share c / load. Without, s = c - load are idle on
    average, so a share of at most s does not wait, and the others start at rate s.
    """
    if demand.patience is not None:
        return np.floor(0.999 * demand.target * demand.load)
    return np.floor(demand.load + 0.5 * demand.target / (1 + demand.within))


def _serve(demand: _Demand, agents: np.ndarray) -> _Service:
    """The service in every interval. Batches are padded to a few sizes, to share programs."""
    count = len(agents)
    size = min(max(_SMALLEST_BATCH, 2 ** (count - 1).bit_length()), _LARGEST_BATCH)
    found = np.empty((len(_Service._fields), count))
    for start in range(0, count, size):
        index = np.minimum(np.arange(start, start + size), count - 1)
        found[:, index] = _solve(*jax.tree.map(lambda x, at=index: x[at], (demand, agents)))
    service = _Service(*found)
    if (lost := (service.status > Status.UNSTABLE) | np.isnan(service.service_level)).any():
        first = lost.argmax()
        raise SolveError(
            f"staff: rounding would decide whether {agents[first]:.0f} agents are enough for "
            f"{number(demand.load[first])} Erlangs. Use 64-bit floats, and times closer in scale."
        )
    return service


@jit
@jax.vmap
def _solve(demand: _Demand, agents: Array) -> _Service:
    solution = MultiServerQueue(demand.load, 1.0, agents, mean_patience=demand.patience).solve()
    level = solution.service_level(demand.within)
    return _Service(
        solution.status, level, solution.mean_wait, solution.utilization, solution.abandonment
    )
