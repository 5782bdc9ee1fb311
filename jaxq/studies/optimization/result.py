"""What `optimize` returns."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxq.core.model import Model
from jaxq.core.text import number, table
from jaxq.studies._bounds import Reading, readings_data, readings_table


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OptimizeResult:
    """The best design found. Look at `converged` before using it.

    Attributes:
        values: each parameter's value: a number or a NumPy array, of ints if it is whole.
        cost: the cost there, from a plain solve of `model`.
        converged: whether it meets every bound, and passed the test for a local minimum.
        feasible: whether it meets every bound.
        message: how the search ended, in words.
        history: the cost at each step of the winning descent. With no continuous parameter, the
            cost of each combination that beat all before it.
        ranges: each parameter's range.
        readings: each bound beside the value that its metric reached.
        evaluations: the number of solves.
    """

    values: Mapping[str, Any]
    cost: float
    model: Model
    solution: Any
    converged: bool
    feasible: bool
    message: str
    history: np.ndarray
    ranges: Mapping[str, tuple[np.ndarray, np.ndarray]]
    readings: tuple[Reading, ...]
    evaluations: int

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
