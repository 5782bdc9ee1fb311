"""A chance constraint by sample average approximation (Luedtke and Ahmed 2008).

The bounds must hold for a share of some draws of the uncertain parameters. So a value is judged
by one draw: the one whose worst margin is that order statistic of all the draws' worst margins.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxq.core.arrays import float_dtype, is_traced, to_host
from jaxq.core.fields import Real
from jaxq.core.model import Model
from jaxq.core.paths import resolve
from jaxq.core.status import ADVICE, Status
from jaxq.core.text import brief
from jaxq.runtime.tracing import trace
from jaxq.studies.dimensioning.trials import Trial, Trials
from jaxq.studies.evaluator import Evaluator, call_traced
from jaxq.studies.family import Padded, Source, explain, frozen, scales_last

_NO_JIT = "with over=, dimension runs under grad, but not under jit or vmap"


def checked_draws(model: Source, over: Any, confidence: Any) -> tuple[dict[str, Any], int]:
    """The draws as arrays by path, and for how many of them the bounds must hold."""
    if not isinstance(over, Mapping) or not over:
        raise ValueError(f"over must be a dict of path: draws; got {brief(over)}")
    draws = {name: to_host(Real().convert(f"over: {name}", x)) for name, x in over.items()}
    lengths = {name: len(x) if x.ndim else 0 for name, x in draws.items()}
    if len(counts := set(lengths.values())) > 1 or 0 in counts:
        raise ValueError(f"over needs a list of draws for each path, of one length; got {lengths}")
    for name, values in draws.items():
        spec: Any = Real(low=-np.inf)
        if isinstance(model, Model):
            if (path := resolve(model, name)).static:
                raise ValueError(f"over: {name!r} is not a floating-point parameter")
            spec = Real() if path.scale else dataclasses.replace(path.spec, tie=None)  # type: ignore[call-arg]
        for requirement in spec.requirements(name, to_host(frozen(values))):
            requirement.enforce("over")
    if not isinstance(confidence, int | float | np.number) or not 0 < confidence <= 1:
        raise ValueError(f"confidence must be above 0 and at most 1; got {brief(confidence)}")
    return draws, max(math.ceil(confidence * counts.pop() * (1 - 1e-12)), 1)


@dataclasses.dataclass(eq=False)
class UncertainTrials(Trials):
    """Trials that each solve all the `draws`, of which `needed` must meet the bounds."""

    draws: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    needed: int = 1

    def __post_init__(self) -> None:
        self.count = len(next(iter(self.draws.values())))
        self.deciding: dict[float, int] = {}
        self._evaluators: dict[str, Evaluator] = {}

    def with_draw(self, index: int) -> Trials:
        """Plain trials of one draw."""
        given = {name: values[index] for name, values in self.draws.items()}
        return Trials(self.family, self.parameter, self.bounds, self.slack, given=given)

    def _solve(self, value: Any, padded: Padded) -> Trial:
        if is_traced(value):
            raise ValueError(_NO_JIT)
        own = (
            {} if self.parameter.static else {self.parameter.name: np.asarray(value, float_dtype())}
        )
        repeated = jax.tree.map(lambda x: np.broadcast_to(x, self.count), (own, padded.sizes))
        inputs = to_host(frozen(dict(self.draws))), *repeated
        reached, status = self._evaluator(padded, inputs)(inputs)
        worst = np.max(
            [x.reshape(self.count, -1).max(axis=1) for x in self.margins(reached)], axis=0
        )
        sound = self.family.accepts(status) & ~np.isnan(worst)
        unknown = ~sound & ~np.isin(status, (Status.UNSTABLE, Status.INVALID))
        scores = np.where(sound, worst, np.inf)
        index = np.argsort(scores, kind="stable")[self.needed - 1]
        if scores[index] > self.slack and unknown.any():
            # A draw that failed matters only if the bounds would hold were it to meet them.
            scores[unknown] = -np.inf
            index = np.argsort(scores, kind="stable")[self.needed - 1]
            index = index if scores[index] > self.slack else unknown.argmax()
        self.deciding[float(value)] = index = int(index)
        trial = self.judge(value, [x[index] for x in reached], status[index])
        if unknown[index] and status[index] != Status.OK:
            model = self.family.build(frozen(self.with_draw(index).values(value)))
            return trial._replace(cause=f"At draw {index}, {explain(self.family.solve(model))}")
        verdict = Status(int(trial.probe.status))
        return trial._replace(cause=f"{verdict.name}: {ADVICE[verdict]}" if verdict else "")

    def _evaluator(self, padded: Padded, inputs: Any) -> Evaluator:
        def point(_: Any, point: Any) -> tuple[Any, Any]:
            draw, own, sizes = point
            found = draw | (self.values(own[self.parameter.name]) if own else dict(padded.values))
            values = {name: found[name] for name in scales_last([*self.draws, self.parameter.name])}
            model, solution = self.family.solve_traced(values, sizes, padded.method)
            return self.read(model, solution), solution.status

        key = padded.key([self.parameter.name] if self.parameter.static else [])
        if key not in self._evaluators:
            example = jax.tree.map(lambda x: x[0], inputs)
            shared = frozen(trace(point, (), example)), ()
            if is_traced((shared, inputs, [bound.limit for bound in self.bounds])):
                raise ValueError(_NO_JIT)
            footprint = padded.model._footprint(padded.method)
            self._evaluators[key] = Evaluator(call_traced, shared, example, self.count, footprint)
        return self._evaluators[key]
