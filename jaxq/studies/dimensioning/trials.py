"""Solving the model at one value of the parameter, and remembering how it went."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxq.core.arrays import float_dtype, is_traced, namespace, to_host
from jaxq.core.model import Model
from jaxq.core.status import Status
from jaxq.studies._bounds import Bound
from jaxq.studies._family import Family, Parameter, filled, rounded_up


class Probe(NamedTuple):
    """What a search sees of a trial: the largest margin of all the bounds, and of the first."""

    value: Any
    status: Any
    worst: Any
    first: Any

    @property
    def score(self) -> Any:
        """The worst margin of a sound solution. No other meets a bound, whatever its metrics."""
        return namespace(self).where(self.status == Status.OK, self.worst, np.inf)

    @property
    def failed(self) -> Any:
        """Whether it is unknown if the bounds are met."""
        return self.status >= Status.NOT_CONVERGED


class Trial(NamedTuple):
    """A concrete probe, each bound's metric and worst margin, and the cause of a failure."""

    probe: Probe
    reached: list[np.ndarray]
    margins: np.ndarray
    cause: str = ""


@dataclasses.dataclass(eq=False)
class Trials:
    """Probes values of one parameter. `log` holds every concrete trial, by value."""

    family: Family
    parameter: Parameter
    bounds: list[Bound]
    slack: float
    log: dict[float, Trial] = dataclasses.field(default_factory=dict)
    refusals: dict[float, ValueError] = dataclasses.field(default_factory=dict)
    padding: bool = True
    shares_programs: bool = False

    def values(self, value: Any) -> dict[str, Any]:
        """The arguments that build the model at this value."""
        if not is_traced(value):
            value = int(value) if self.parameter.whole else float(value)
        return {self.parameter.name: filled(value, self.parameter)}

    def meets(self, probe: Probe) -> Any:
        return probe.score <= self.slack

    def __call__(self, value: Any) -> Probe:
        if not is_traced(value) and float(value) in self.log:
            return self.log[float(value)].probe
        trial = self._try(value)
        if not is_traced(trial):
            self.log[float(value)] = trial
        return trial.probe

    def margins(self, model: Model, solution: Any) -> tuple[list[Any], list[Any]]:
        """Each bound's metric, and its margins."""
        reached = to_host([bound.read(model, solution) for bound in self.bounds])
        # Against a limit of zero, the least excess must stand clear of rounding.
        unit = float(np.finfo(float_dtype()).tiny) ** 0.5
        return reached, [b.margins(x, unit) for b, x in zip(self.bounds, reached, strict=True)]

    def _try(self, value: Any) -> Trial:
        if self.parameter.static and self.padding and value >= 1:
            try:
                padded = self.family.pad_coarsely(
                    self.values(value), lambda coarse: self.values(rounded_up(value, coarse))
                )
            except ValueError as error:
                return self._refused(value, error, Status.INVALID)
            self.shares_programs |= bool(padded.sizes)
            try:
                return self._judge(
                    value, padded.true, self.family.solve(padded.model, padded.sizes)
                )
            except Exception:
                # A metric that reads a whole distribution needs exact shapes, and a user's function
                # can fail in any way for want of one. A real fault is raised again below.
                self.padding = self.shares_programs = False
        status = Status.INVALID
        try:
            model = self.family.build(self.values(value))
            status = Status.TRUNCATED  # A valid model that is refused is too large to solve.
            solution = self.family.solve(model)
        except ValueError as error:
            if is_traced(value):
                raise
            return self._refused(value, error, status)
        return self._judge(value, model, solution)

    def _refused(self, value: float, error: ValueError, status: Status) -> Trial:
        self.refusals[float(value)] = error
        probe = Probe(np.float64(value), np.int32(status), np.float64(np.inf), np.float64(np.inf))
        return Trial(probe, [], np.full(len(self.bounds), np.inf), str(error))

    def _judge(self, value: Any, model: Model, solution: Any) -> Trial:
        reached, margins = _frozen(self.margins(model, solution))
        status = to_host(solution.status)
        xp = namespace(margins, status, value)
        worst = xp.stack([entries.max() for entries in margins])
        undefined = xp.isnan(worst)
        status = xp.where((status == Status.OK) & undefined.any(), Status.NOT_CONVERGED, status)
        worst = xp.where(undefined, np.inf, worst)
        probe = Probe(xp.asarray(value, float), status.astype(np.int32), worst.max(), worst[0])
        cause = ""
        if not is_traced(probe) and status != Status.OK:
            cause = "A metric is NaN." if solution.ok else to_host(solution)._explain()
        return Trial(probe, reached, worst, cause)


def _frozen(tree: Any) -> Any:
    """Without derivatives: under `grad` alone that leaves concrete values."""
    return to_host(jax.lax.stop_gradient(tree)) if is_traced(tree) else tree
