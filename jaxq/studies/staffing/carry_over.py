"""Staffing a day whose backlog carries over: each interval in turn gets the fewest that suffice.

An interval's service depends only on its own agents and on earlier ones, so none can be spared. An
error in the forecast lasts all day: each of a set of days, from quiet to busy, has its own backlog.

Source: Ingolfsson, Akhmetshina, Budge, Li and Wu (2007); Jongbloed and Koole (2001).
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxq.core.arrays import float_dtype
from jaxq.core.checks import within_limit
from jaxq.core.padding import ceiling
from jaxq.core.status import SolveError
from jaxq.models.time_varying import LOST_ARRIVALS, MAX_NUMBER, MAX_STEPS
from jaxq.numerics.tolerances import epsilon, is_ill_conditioned
from jaxq.queues.interval import Interval, advance, averages, served_within
from jaxq.runtime.compiling import jit
from jaxq.studies.search import fewest
from jaxq.studies.staffing.targets import IDLE, Columns, expected, meets, too_few_lines

WIDEST_SCORE = 4.2
"""The days reach so many standard deviations of a normal law, which leaves out 1e-5 a side."""
FEWEST_DAYS, MOST_DAYS = 16, 64


def staff_in_turn(given: Columns) -> Columns:
    """The `agents`, unless they are given, and their service. The last axis is a day from empty."""
    shape = given["counts"].shape
    found = {name: np.zeros(shape) for name in ("agents", *IDLE)}
    for day in np.ndindex(shape[:-1]):
        columns = {name: np.atleast_1d(values[day]) for name, values in given.items()}
        for place, service in enumerate(_one_day(columns)):
            for name, values in found.items():
                values[(*day, place) if shape else ()] = service[name]
    return found


def _one_day(day: Columns) -> list[Columns]:
    if not day["counts"].any():
        return [{"agents": 0, **IDLE}] * len(day["counts"])
    factors, weights = _days(day["forecast_cv"], day["load"])
    peak = (day["load"] * factors.T).max()
    laws = _padded(np.ones((len(weights), 1)), peak + 7 * peak**0.5)
    found, guess, handling = [], _Guess(), day["handling_time"].max()
    for place, load in enumerate(day["load"]):
        given = {name: values[place] for name, values in day.items()}
        # An interval with no calls may have no handling time, but it may have a backlog.
        handling = given["handling_time"] = given["handling_time"] or handling
        serve = functools.cache(functools.partial(_serve, laws, given, factors[place], weights))
        agents = given.get("agents", 0.0)
        if load > 0 and "agents" not in given:
            agents = _fewest(serve, given, guess.agents(serve, given))
            guess = _Guess.after(serve, given, agents)
        service, laws = serve(agents)
        found.append({"agents": agents, **(service if load > 0 else IDLE)})
    return found


class _Guess(NamedTuple):
    """Where a search starts: the square-root rule, then a Newton step in the service level.

    Attributes:
        grade: The last interval's agents beyond its load, in standard deviations.
        level: Its service level.
        slope: What a standard deviation of agents added to that level.
    """

    grade: float = 0.5
    level: float = 0.0
    slope: float = 0.0

    @staticmethod
    def after(serve: Callable[[float], Any], given: Columns, agents: float) -> "_Guess":
        fewer, level = (serve(max(n, 1.0))[0]["service_level"] for n in (agents - 1, agents))
        spread = _deviation(given)
        return _Guess((agents - given["load"]) / spread, level, (level - fewer) * spread)

    def agents(self, serve: Callable[[float], Any], given: Columns) -> int:
        spread = _deviation(given)
        first = np.clip(round(given["load"] + self.grade * spread), 1, given.get("lines"))
        if not self.slope > 0:
            return int(first)
        step = (self.level - serve(float(first))[0]["service_level"]) / self.slope
        return round(first + np.clip(step, -2, 2) * spread)


def _deviation(given: Columns) -> float:
    return math.sqrt(max(given["load"], 1) + (given["forecast_cv"] * given["load"]) ** 2)


def _fewest(serve: Callable[[float], Any], given: Columns, guess: int) -> float:
    lines = given.get("lines", math.inf)
    agents = float(fewest(lambda n: meets(serve(float(n))[0], given), guess, most=lines))
    if agents > lines:
        raise too_few_lines(lines, given["counts"], serve(float(lines))[0])
    return agents


def _serve(
    laws: np.ndarray, given: Columns, factors: np.ndarray, weights: np.ndarray, agents: float
) -> tuple[Columns, np.ndarray]:
    """An interval's expected service, and each day's law at its end. The cut rises as needed."""
    fields = given["interval"], given["counts"] / given["interval"] * factors
    others = given["handling_time"], agents, given.get("lines", np.inf) - agents
    abandon_rate = 1 / given.get("patience", np.inf)
    intervals = Interval(*np.array(np.broadcast_arrays(*fields, *others, abandon_rate)))
    while True:
        solved = _advance(laws, intervals, np.asarray(given["within"], float_dtype()))
        found = {name: np.asarray(values) for name, values in solved.items()}
        instead = "Use shorter intervals, or leave out carry_over: each is all but steady."
        steps = int(min(found["steps"].max(), 1e18))
        within_limit("staff: the number of events in an interval", steps, MAX_STEPS, instead)
        if is_ill_conditioned(found["steps"].max()):
            raise SolveError("staff: an interval has too many events for 32 bits. Use 64.")
        if weights @ found["lost"] <= max(LOST_ARRIVALS, epsilon()):
            return expected(found, weights * factors, factors), found["final"]
        laws = _padded(laws, 1.4 * laws.shape[1])


def _padded(laws: np.ndarray, states: float) -> np.ndarray:
    """The laws, with room for `states`, rounded up so that like days share a compiled program."""
    unit = max(int(ceiling(states)) // 8, 128)
    size = unit * math.ceil(states / unit)
    instead = "Pass patience= or lines=, which keep the queue short."
    within_limit("staff: the number of callers who may be present", size, MAX_NUMBER, instead)
    return np.pad(laws, ((0, 0), (0, size - laws.shape[1]))).astype(float_dtype())


@jit
def _advance(laws: Any, intervals: Interval, within: Any) -> Columns:
    def one(day: tuple[Any, Interval]) -> Columns:
        final, law, lost, steps = advance(*day, MAX_STEPS)
        found = averages(law, day[1]) | {"final": final, "lost": lost, "steps": steps}
        found |= {"occupancy": found["utilization"], "blocking": found["loss"]}
        return found | {"service_level": served_within(law, day[1], within)}

    return lax.map(one, (laws, intervals))


def _days(cv: np.ndarray, load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factors of the forecast, by interval and day, and the chance of each day.

    This is the trapezoidal rule in the normal score. Service falls over a span of scores of about
    1 / (cv sqrt(load)), which the step must resolve.
    """
    if not cv.any():
        return np.ones((len(cv), 1)), np.ones(1)
    from scipy.special import gammaincinv, ndtr

    count = 4 * math.ceil(np.clip(10 * (cv * np.sqrt(load)).max(), FEWEST_DAYS, MOST_DAYS) / 4)
    scores = np.linspace(-WIDEST_SCORE, WIDEST_SCORE, count)
    shape, weights = np.where(cv > 0, cv, 1.0)[:, None] ** -2, np.exp(-(scores**2) / 2)
    factors = np.where(cv[:, None] > 0, gammaincinv(shape, ndtr(scores)) / shape, 1.0)
    return factors, weights / weights.sum()
