"""The agents that each interval of a day needs: the arguments, their checks and the result."""

import dataclasses

import numpy as np

from jaxq.core.arrays import is_traced
from jaxq.core.checks import Requirement
from jaxq.core.fields import Flag, Numbers, Real
from jaxq.core.text import number
from jaxq.numerics.tolerances import epsilon
from jaxq.runtime.devices import on_chosen_devices
from jaxq.studies.staffing.agents import Columns, staff_steady
from jaxq.studies.staffing.carry_over import staff_in_turn

MAX_LOAD = 1e9
"""Erlangs in one interval. In 32 bits it is less, because floats must tell the counts apart."""

MAX_LINES = 100_000
MAX_CV = 3.0
NEGLIGIBLE_CV = 1e-6
"""A smaller error is taken as none, since rounding would blur its gamma density."""

_RANGES = {
    "counts": Real(),
    "interval": Real(strict=True),
    "handling_time": Real(),
    "service_level": Real(strict=True, high=1.0),
    "within": Real(),
    "patience": Real(strict=True),
    "shrinkage": Real(high=1.0),
    "max_occupancy": Real(strict=True, high=1.0),
    "forecast_cv": Real(high=MAX_CV),
    "max_abandonment": Real(strict=True, high=1.0),
    "max_mean_wait": Real(strict=True),
    "lines": Real(low=1, high=MAX_LINES),
    "agents": Real(high=MAX_LOAD),
}
_OPTIONAL = {"service_level", "within", "patience", "max_abandonment", "max_mean_wait"}
_OPTIONAL |= {"lines", "agents"}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Staffing:
    """For each interval, the agents and the service that they give.

    Attributes:
        load: The Erlangs offered.
        agents: The fewest who meet the target, all taking calls. 0 where no call arrives.
        scheduled: The fewest to put on the roster so that `agents` remain after shrinkage.
        service_level: The share of all calls answered in time. 1 where no call arrives.
        mean_wait: Of all callers who get a line, until they are answered or hang up.
        occupancy: The share of the time that `agents` are busy.
        abandonment: The share of callers who hang up.
        blocking: The share of callers who find every line busy.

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
    blocking: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(()))

    def __repr__(self) -> str:
        return f"Staffing(agents={number(self.agents)}, scheduled={number(self.scheduled)})"


@on_chosen_devices
def staff(
    counts: Numbers,
    interval: Numbers,
    handling_time: Numbers,
    service_level: Numbers | None = None,
    within: Numbers | None = None,
    *,
    patience: Numbers | None = None,
    shrinkage: Numbers = 0.0,
    max_occupancy: Numbers = 1.0,
    forecast_cv: Numbers = 0.0,
    max_abandonment: Numbers | None = None,
    max_mean_wait: Numbers | None = None,
    lines: Numbers | None = None,
    carry_over: bool = False,
    agents: Numbers | None = None,
) -> Staffing:
    """The fewest agents in each interval who meet every target that is given.

    Each interval is a `MultiServerQueue` in its steady state (Erlang C, or with `patience` Erlang
    A), unless `carry_over` is set. The arguments broadcast, and all times share one unit.

    Args:
        counts: The calls offered in each interval. A forecast may have fractions.
        interval: The length of an interval.
        handling_time: The mean time that an agent spends on a call.
        service_level: The share of all calls to be answered in time, below 1.
        within: The wait that counts as in time. `service_level` needs it; otherwise it is 0.
        patience: The mean time until a waiting caller hangs up, and so counts as not answered.
        shrinkage: The share of scheduled agents who are not taking calls.
        max_occupancy: A cap on the share of the time that agents are busy.
        forecast_cv: The true rate is the forecast times a gamma variable of mean 1 and this
            coefficient of variation. The targets and results are then expected shares of calls.
        max_abandonment: A cap on the share of callers who hang up. It needs `patience`.
        max_mean_wait: A cap on the mean time that callers wait.
        lines: The most calls that can be present, waiting or talking. A caller who finds no line
            is blocked, and counts as not answered.
        carry_over: Take the last axis as a `TimeVaryingQueue` that starts empty, so that a wait
            follows the agents to come. An error in the forecast then lasts all day: every interval
            is at the same quantile of its rate.
        agents: Search for nothing, and give the service of these agents, such as a roster's cover.

    Returns:
        The agents of each interval, and the service that they give.

    Raises:
        ValueError: An argument is out of range, the shapes do not broadcast, or no number of
            agents meets the targets.
        SolveError: Rounding would decide the number of agents.

    Examples:
        >>> import jaxq
        >>> jaxq.staff([425, 100, 0], 1800, 600, service_level=0.75, within=60, shrinkage=0.3)
        Staffing(agents=[149, 38, 0], scheduled=[213, 55, 0])
    """
    arguments = locals()
    given = _checked({name: arguments[name] for name in _RANGES})
    _check_targets(given, Flag().convert("staff: carry_over", carry_over))
    load = given["load"] = _load(given)
    given = {"service_level": 0 * load, "within": 0 * load, **given}
    given["forecast_cv"] = given["forecast_cv"] * (given["forecast_cv"] >= NEGLIGIBLE_CV)
    given = {name: np.asarray(values) for name, values in given.items()}
    found = staff_in_turn(given) if carry_over else staff_steady(given)
    found["agents"] = given.get("agents", found["agents"])
    people = found.pop("agents")
    # 21 / (1 - 0.3) is 30.000000000000004.
    scheduled = np.ceil(people / (1 - given["shrinkage"]) * (1 - 1e-13))
    return Staffing(load, people.astype(np.int64), scheduled.astype(np.int64), **found)


def _checked(arguments: Columns) -> Columns:
    """The arguments that are given, as arrays of one shape."""
    arrays = {}
    for name, value in arguments.items():
        if value is None and name in _OPTIONAL:
            continue
        if is_traced(value):
            raise ValueError("staff searches over whole numbers, so it cannot be traced by JAX")
        _RANGES[name].convert(f"staff: {name}", value)
        array = arrays[name] = np.asarray(value, float)
        for requirement in _RANGES[name].requirements(name, array):
            requirement.enforce("staff")
        if name in ("lines", "agents"):
            Requirement(name, "be a whole number", array % 1 == 0, array).enforce("staff")
    share, absent = arrays.get("service_level", 0), arrays["shrinkage"]
    always = "be below 1, because some callers wait however many agents there are"
    Requirement("service_level", always, share < 1, share).enforce("staff")
    Requirement("shrinkage", "be at most 0.999", absent <= 0.999, absent).enforce("staff")
    try:
        return dict(zip(arrays, np.broadcast_arrays(*arrays.values()), strict=True))
    except ValueError:
        shapes = ", ".join(f"{name} has shape {a.shape}" for name, a in arrays.items() if a.ndim)
        raise ValueError(f"staff: the arguments must broadcast; {shapes}") from None


def _check_targets(given: Columns, carry_over: bool) -> None:
    """Refuse targets that are missing, say nothing or cannot be met."""
    unbounded = not carry_over and not given.keys() & {"patience", "lines"}
    if not given.keys() & {"service_level", "max_abandonment", "max_mean_wait", "agents"}:
        problem = "give a target: service_level and within, max_abandonment or max_mean_wait"
    elif "service_level" in given and "within" not in given:
        problem = "service_level needs within=, the wait that counts as in time"
    elif "max_abandonment" in given and "patience" not in given:
        problem = "max_abandonment needs patience=, since otherwise nobody hangs up"
    elif "max_mean_wait" in given and unbounded and (given["forecast_cv"] >= NEGLIGIBLE_CV).any():
        problem = (
            "with forecast_cv any number of agents may be overloaded, so the steady mean wait is "
            "infinite. For max_mean_wait, pass patience=, lines= or carry_over=True"
        )
    elif np.any(given.get("agents", 0) > given.get("lines", np.inf)):
        problem = "agents must be at most lines, since each needs a line to take a call"
    else:
        return
    raise ValueError(f"staff: {problem}")


def _load(given: dict[str, np.ndarray]) -> np.ndarray:
    counts, handling = given["counts"], given["handling_time"]
    with np.errstate(over="ignore"):
        load = np.asarray(counts * handling / given["interval"])
    most = min(MAX_LOAD, 0.01 / epsilon())
    timed, few = (handling > 0) | (counts == 0), load <= most * given["max_occupancy"]
    limit = f"be at most {most:,.0f}"
    Requirement("handling_time", "be positive where calls arrive", timed, handling).enforce("staff")
    Requirement("the load", f"{limit} Erlangs", load <= most, load).enforce("staff")
    Requirement("the load over max_occupancy", f"{limit} agents", few).enforce("staff")
    return load
