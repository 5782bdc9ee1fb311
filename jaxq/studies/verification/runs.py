"""The second opinion on one design: an exact solution, or as many runs of a simulation as it takes.

Run k of every design has the seed k, so designs are compared on common random numbers. Runs are
added until a bound is clearly met or clearly broken, as in a sequential feasibility check
(Andradóttir and Kim 2010).
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxq.core.arrays import to_host
from jaxq.core.text import number
from jaxq.numerics.tolerances import rounding_tolerance
from jaxq.studies.bounds import Bound, tie_slack

SURE = 3.0
"""A difference of this many standard errors is taken to be real."""
PRECISE = 0.1
"""An estimate that is sure to this share of its bound decides, however near the bound it lies."""
NEGLIGIBLE = 0.015
"""No more runs are made for one that is sure to this share."""
CLUMP = 30.0
"""Rare events come in clumps, so a run that saw few may understate its error by this factor."""
FEWEST_RUNS = 4
"""From which the error of a user's function is measured. Only named metrics have their own."""


class Sample(NamedTuple):
    """What one solve gives: the cost, the bounded metrics end to end, and their standard errors.

    `fields` has the solution's own metrics and errors, where it is a simulation.
    """

    cost: float
    values: np.ndarray
    errors: np.ndarray
    fields: Any = None


class FlatBounds(NamedTuple):
    """The entries of all bounds in one vector. `sign` is 1 for at most, and -1 for at least."""

    limit: np.ndarray
    sign: np.ndarray

    @staticmethod
    def of(bounds: Sequence[Bound], shapes: Sequence[tuple[int, ...]]) -> "FlatBounds":
        pairs = list(zip(bounds, shapes, strict=True))
        limit = flat([np.broadcast_to(bound.limit, shape) for bound, shape in pairs])
        return FlatBounds(limit, flat([np.full(shape, bound.sign) for bound, shape in pairs]))

    def shortfall(self, values: np.ndarray) -> np.ndarray:
        """The scale of relative errors: |value|, or 1 - value for a share that must be high."""
        high_share = (self.sign < 0) & (self.limit > 0.5) & (self.limit <= 1) & (values <= 1)
        return np.where(high_share, 1 - values, abs(values))

    def excess(self, values: np.ndarray) -> np.ndarray:
        """By how much each entry breaks its bound, beyond rounding. It is negative if it holds."""
        finite = np.where(np.isfinite(self.limit), self.limit, 0.0)
        excess = self.sign * (values - finite) - tie_slack() * abs(finite)
        return np.where(np.isfinite(self.limit), excess, -self.sign * self.limit)

    def violation(self, excess: np.ndarray) -> float:
        """The sum of the excesses, each relative to its bound."""
        scale = self.shortfall(self.limit)
        relative = np.maximum(excess, 0) / np.where((scale > 0) & (scale < np.inf), scale, 1e-9)
        return float(np.arcsinh(relative).sum())


def agree(a: Any, b: Any) -> Any:
    """Whether two methods give the same number, as they do for what the model alone decides."""
    return np.isclose(a, b, rounding_tolerance(), 0)


def flat(arrays: Sequence[Any]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(np.ravel(array) for array in arrays)])


@dataclasses.dataclass(eq=False)
class Runs:
    """One design's solves.

    Attributes:
        rough: The default method's, with the `shapes` of its metrics, and its `status`.
        method: The method of the `samples`, with its `options`.
        failure: Why there are no samples, if there are none.
    """

    values: Any
    rough: Sample
    shapes: list[tuple[int, ...]]
    status: int
    method: str | None = None
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    samples: list[Sample] = dataclasses.field(default_factory=list)
    failure: str = ""

    @property
    def costs(self) -> np.ndarray:
        return np.array([sample.cost for sample in self.samples or [self.rough]])

    @property
    def is_noisy(self) -> bool:
        """Whether the cost depends on what a simulation measures."""
        return self.method == "simulation" and not agree(self.costs[0], self.rough.cost)

    def estimates(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounded metrics and their standard errors, which are NaN while they are unknown."""
        samples = self.samples or [self.rough]
        values, errors = pooled([s.values for s in samples], [s.errors for s in samples])
        if len(samples) >= FEWEST_RUNS:
            with np.errstate(invalid="ignore"):
                spread = np.std([s.values for s in samples], axis=0, ddof=1)
            # One run fewer in the divisor, since the spread of so few is itself uncertain.
            errors = np.where(np.isnan(errors), spread / np.sqrt(len(samples) - 2), errors)
        errors = np.where(np.isnan(errors) & agree(values, self.rough.values), 0.0, errors)
        exact = np.isinf(values) | (errors <= 2 * rounding_tolerance() * abs(values))
        return values, np.where(exact, 0.0, errors)

    def by_bound(self, entries: np.ndarray) -> list[np.ndarray]:
        """Entries that lie end to end, as an array for each bound."""
        parts = np.split(entries, np.cumsum([int(np.prod(s)) for s in self.shapes], dtype=int))
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=False)]

    def with_all_runs(self, solution: Any) -> Any:
        """The first run's solution, with the fields and errors of all the runs together."""
        if self.samples[0].fields is None:
            return solution
        metrics, errors = zip(*(sample.fields for sample in self.samples), strict=True)
        both = {n: pooled([x[n] for x in metrics], [x[n] for x in errors]) for n in errors[0]}
        means, spreads = ({n: jax.device_put(x[k]) for n, x in both.items()} for k in (0, 1))
        return dataclasses.replace(solution, **means, _errors=spreads)


def pooled(values: Sequence[Any], errors: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The mean of independent estimates, and its standard error."""
    values, errors = to_host((list(values), list(errors)))
    return np.mean(values, axis=0), np.sqrt(np.square(errors).sum(axis=0)) / len(errors)


class Judgement:
    """How the runs so far stand against the bounds, entry by entry.

    Attributes:
        met: Where a bound surely holds; `broken`, where it surely does not.
        decided: Where it is one of those, or the estimate is precise enough to go by.
        fails: Whether a bound is broken where it is decided.
        violation: How far the bounds are broken. Where that is not decided, it is the worse of
            the estimate and the approximation.
    """

    def __init__(self, runs: Runs, limits: FlatBounds) -> None:
        self.runs, self.limits = runs, limits
        self.values, self.errors = runs.estimates()
        self.excess, self.scale = limits.excess(self.values), limits.shortfall(limits.limit)
        self.rare = self.errors > limits.shortfall(self.values) / 4
        self.reach = SURE * self.errors * np.where(self.rare, CLUMP, 1.0)
        self.met, self.broken = self.excess <= -self.reach, self.excess > SURE * self.errors
        self.decided = self.met | self.broken | (self.reach <= PRECISE * self.scale)
        self.fails = bool((self.excess[self.decided] > 0).any())
        worse = np.maximum(self.excess, limits.excess(runs.rough.values))
        self.violation = limits.violation(np.where(self.decided, self.excess, worse))

    def could_settle(self, more: float) -> bool:
        """Whether `more` times as many runs could decide a verdict that is still open."""
        if np.isnan(self.errors).any():
            return True
        enough = np.maximum(abs(self.excess), PRECISE * self.scale)
        hope = self.reach < enough * np.where(self.rare, more, np.sqrt(more))
        hope &= self.reach > NEGLIGIBLE * self.scale
        return bool(more > 1 and not self.broken.any() and (hope & ~self.met).any())

    def is_coarse(self) -> bool:
        """Whether a metric that is near its bound has an error that is not negligible."""
        near = (abs(self.excess) < self.scale / 4) & ~self.rare
        return bool((near & (self.reach > NEGLIGIBLE * self.scale)).any())

    def predicted_violation(self, rough: Sample, margin: np.ndarray) -> float:
        """That of a design nearby, if the approximation has the same relative error there."""
        limits, here = self.limits, self.runs.rough.values
        with np.errstate(all="ignore"):
            ratio = limits.shortfall(self.values) / limits.shortfall(here)
            change = (rough.values - here) * np.nan_to_num(ratio, nan=1, posinf=1)
        return limits.violation(limits.excess(self.values + np.nan_to_num(change)) + margin)

    def describe(self, bounds: Sequence[Bound], chosen: np.ndarray) -> str:
        """In words, the worst of the `chosen` entries."""
        with np.errstate(invalid="ignore", divide="ignore"):
            worst = np.where(chosen, np.nan_to_num(self.excess / self.scale), -np.inf).argmax()
        names = np.repeat(
            [b.metric.name for b in bounds], [np.prod(s, dtype=int) for s in self.runs.shapes]
        )
        error = f" (standard error {self.errors[worst]:.2g})" * bool(self.errors[worst])
        return f"{names[worst]} is {number(self.values[worst])}{error}"
