"""The agents that each interval of a day needs, all sized side by side."""

import dataclasses
from typing import Any

import numpy as np

from jaxq.core.arrays import float_dtype, is_traced
from jaxq.core.checks import Requirement
from jaxq.core.fields import Numbers, Real
from jaxq.core.status import SolveError, Status
from jaxq.core.text import number
from jaxq.models.multi_server.model import MultiServerQueue
from jaxq.numerics.tolerances import epsilon
from jaxq.studies.bisection import bisect
from jaxq.studies.bounds import tie_slack
from jaxq.studies.evaluator import Evaluator

MAX_LOAD = 1e9
"""Erlangs in one interval. In 32 bits it is less, because floats must tell the counts apart."""

CHUNK = 1024
"""The intervals solved side by side. Days of any length share one compiled program."""

Columns = dict[str, Any]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Staffing:
    """For each interval, the agents and the service that they give.

    Attributes:
        load: The Erlangs offered.
        agents: The fewest who meet the target, all taking calls. 0 where no call arrives.
        scheduled: The fewest to put on the roster so that `agents` remain after shrinkage.
        service_level: The share of all calls answered in time. 1 where no call arrives.
        mean_wait: Of all callers, until they are answered or hang up.
        occupancy: The share of the time that `agents` are busy.
        abandonment: The share of callers who hang up.

    Examples:
        >>> import jaxq
        >>> print(jaxq.staff([425, 100, 0], 1800, 600, service_level=0.75, within=60).agents)
        [149  38   0]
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


def staff(
    counts: Numbers,
    interval: Any,
    handling_time: Any,
    service_level: Any,
    within: Any,
    *,
    patience: Numbers | None = None,
    shrinkage: Any = 0.0,
    max_occupancy: Any = 1.0,
) -> Staffing:
    """The fewest agents in each interval who answer a share `service_level` `within` a time.

    Each interval is a `MultiServerQueue` in its steady state: Erlang C, or with `patience`
    Erlang A. The arguments broadcast, and all times share one unit.

    Args:
        counts: The calls offered in each interval. A forecast may have fractions.
        interval: The length of an interval.
        handling_time: The mean time that an agent spends on a call.
        service_level: The share of all calls to be answered in time, below 1.
        within: The wait that counts as in time.
        patience: The mean time until a waiting caller hangs up, and so counts as not answered.
        shrinkage: The share of scheduled agents who are not taking calls.
        max_occupancy: A cap on the share of the time that agents are busy.

    Returns:
        The agents of each interval, and the service that they give.

    Raises:
        ValueError: An argument is out of range, or the shapes do not broadcast.
        SolveError: Rounding would decide the number of agents.

    Examples:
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
    fewest, service = _size(*distinct)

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
        service_level=spread(service["service_level"], idle=1.0),
        mean_wait=spread(service["mean_wait"]) * given["handling_time"],
        occupancy=spread(service["occupancy"]),
        abandonment=spread(service["abandonment"]),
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


def _size(
    load: Any, target: Any, within: Any, cap: Any, patience: Any = None
) -> tuple[Any, Columns]:
    """The fewest agents and their service. Times are in handling times.

    The search starts from a count that misses the target, clear of the edge of stability. With
    patience, c agents answer at most a share c / load. Without, s = c - load are idle on average,
    so a share of at most s does not wait, and the others start at rate s.
    """
    few = np.floor(
        load + 0.5 * target / (1 + within) if patience is None else 0.999 * target * load
    )
    example = 1.0, 1.0, None if patience is None else 1.0, 1.0
    evaluator = Evaluator(_serve_one, (), example, CHUNK, chunk_size=CHUNK)

    def serve(agents: np.ndarray) -> Columns:
        given = load, within, patience, agents
        service = evaluator(tuple(x if x is None else x.astype(float_dtype()) for x in given))
        if (
            lost := (service["status"] > Status.UNSTABLE) | np.isnan(service["service_level"])
        ).any():
            raise SolveError(
                f"staff: rounding would decide whether {agents[lost][0]:.0f} agents are enough for "
                f"{number(load[lost][0])} Erlangs. Use 64-bit floats, and times closer in scale."
            )
        return service

    def suffice(agents: np.ndarray) -> np.ndarray:
        service = serve(agents)
        level, occupancy = (service[name].astype(float) for name in ("service_level", "occupancy"))
        return (level >= target * (1 - tie_slack())) & (occupancy <= cap * (1 + tie_slack()))

    def middle(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        doubled = 2 * low - few + np.ceil(np.sqrt(load)) + 1
        return np.where(np.isinf(high), doubled, np.ceil((low + high) / 2))

    agents = bisect(suffice, few, few + np.inf, middle)
    return agents, serve(agents)


def _serve_one(_: Any, point: tuple[Any, ...]) -> Columns:
    load, within, patience, agents = point
    solution = MultiServerQueue(load, 1.0, agents, mean_patience=patience).solve()
    found = {name: getattr(solution, name) for name in ("status", "mean_wait", "abandonment")}
    return found | {
        "service_level": solution.service_level(within),
        "occupancy": solution.utilization,
    }
