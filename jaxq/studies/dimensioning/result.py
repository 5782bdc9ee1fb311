"""What `dimension` returns, and what it raises when there is no edge to return."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxq.core.arrays import is_traced
from jaxq.core.model import Model
from jaxq.core.status import SolveError, Status
from jaxq.core.text import number
from jaxq.studies._bounds import Reading, nearest_entry, readings, readings_data, readings_table
from jaxq.studies.dimensioning.trials import Trial, Trials


class NoAnswerError(SolveError, ValueError):
    """No value meets the bounds, or all do. `nearest` and `readings` give the closest miss."""

    nearest: float | None = None
    readings: tuple[Reading, ...] = ()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DimensionResult:
    """The value at the edge of the feasible range, with the model and the solution there.

    Attributes:
        value: an int for a count, else a float. Traced, it is NaN where there is no answer.
        edge: `"least"` or `"greatest"`.
        binding: the metric whose bound sets the edge, or `None` if no bound does.
        readings: each bound beside the value that its metric reached.
        note: what lies beyond the edge, in words.
        trials: the number of values tried.
    """

    path: str
    value: Any
    _trials: Trials
    edge: str | None = None
    binding: str | None = None
    readings: tuple[Reading, ...] = ()
    note: str = ""
    trials: int = 0

    @functools.cached_property
    def model(self) -> Model:
        return self._trials.family.build(self._trials.values(self.value))

    @functools.cached_property
    def solution(self) -> Any:
        """Solved on first use, because the answer's own shape may need a compilation."""
        return self._trials.family.solve(self.model)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain Python numbers, lists and dicts."""
        plain = {name: getattr(self, name) for name in ("path", "value", "edge", "binding", "note")}
        return {**plain, "bounds": readings_data(self.readings)}

    def __repr__(self) -> str:
        if is_traced(self.value):
            return f"DimensionResult({self.path}, traced)"
        answer = f"{shown(self.value)} {self._trials.parameter.unit}".rstrip()
        title = f"The {self.edge} value of {self.path} that meets the bounds: {answer}"
        return f"{title}\n{readings_table(self.readings)}\n{self.note}"


def shown(value: Any) -> str:
    return f"{float(value):.12g}"


def broken_bounds(trials: Trials, trial: Trial) -> str:
    """The metrics of a trial that break their bounds, in words."""
    pairs = zip(readings(trials.bounds, trial.reached), trial.margins, strict=True)
    broken = [reading for reading, margin in pairs if margin > trials.slack]
    return " and ".join(f"{reading.metric} is {nearest_entry(reading)}" for reading in broken)


def failure(trials: Trials, trial: Trial) -> SolveError:
    """The error for a value that had to be judged, and could not be."""
    return SolveError(
        f"cannot tell whether {trials.parameter.name} = {shown(trial.probe.value)} meets the "
        f"bounds, and the answer depends on it. {trial.cause}"
    )


def nothing_meets(trials: Trials) -> Exception:
    """The error for a search in which no trial met the bounds."""
    log, name = [trial for _, trial in sorted(trials.log.items())], trials.parameter.name
    if len(trials.refusals) == len(log):
        return next(iter(trials.refusals.values()))
    sound = [trial for trial in log if trial.probe.status == Status.OK]
    failed = [trial for trial in log if trial.probe.failed]
    if failed and not sound:
        return failure(trials, failed[len(failed) // 2])
    judged = [trial for trial in log if trial.probe.status <= Status.UNSTABLE] or log
    span = f"from {number(judged[0].probe.value)} to {number(judged[-1].probe.value)}"
    message = f"no value of {name} {span} gives {' and '.join(map(str, trials.bounds))}."
    if not sound:
        return NoAnswerError(f"{message} Every one is {judged[0].cause}")
    best, verdict = _nearest_miss(trials, sound)
    message += f" {verdict} at {name} = {number(best.probe.value)}: {broken_bounds(trials, best)}."
    if failed:
        nearest = min(failed, key=lambda trial: abs(trial.probe.value - best.probe.value))
        message += (
            f" But {len(failed)} of the values tried could not be solved, so one may have been "
            f"missed; the nearest is {number(nearest.probe.value)}. {nearest.cause}"
        )
    elif log[-1].probe.status == Status.INVALID and trials.parameter.static:
        message += f" Larger ones are refused: {log[-1].cause}"
    elif log[-1].probe.value == trials.parameter.high and best is log[-1]:
        message += " No larger value is allowed."
    error = NoAnswerError(message)
    error.nearest, error.readings = float(best.probe.value), readings(trials.bounds, best.reached)
    return error


def _nearest_miss(trials: Trials, sound: list[Trial]) -> tuple[Trial, str]:
    """The best for a bound that is out of reach even alone; else the best compromise."""
    margins = np.array([trial.margins for trial in sound])
    hardest = margins.min(axis=0).argmax()
    alone = margins[:, hardest].min() > trials.slack
    scores = margins[:, hardest] if alone else margins.max(axis=1)
    # Of those that are as good to the digits shown, the one nearest to the start was tried first.
    near = {float(sound[i].probe.value) for i in np.flatnonzero(scores <= scores.min() * 1.0000001)}
    best = next(trial for value, trial in trials.log.items() if value in near)
    return best, "The best reachable is" if alone else "The bounds conflict; the nearest miss is"
