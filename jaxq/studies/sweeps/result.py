"""The result of a sweep: NumPy arrays by metric, and the ways to look at them."""

import dataclasses
import io
from collections.abc import Iterator, Mapping
from typing import Any, Literal, Self

import numpy as np

from jaxq.core.files import FileName, atomic_write, write_csv
from jaxq.core.metrics import Metric, MetricLike
from jaxq.core.status import ADVICE, SolveError, Status
from jaxq.core.text import number, table, unknown
from jaxq.studies.sweeps import plots, tables
from jaxq.studies.sweeps.grid import Grid
from jaxq.studies.sweeps.program import Answer

SHOWN_ROWS, SHOWN_COLUMNS = 20, 10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SweepResult:
    """`result[metric]` has one axis for each path (one in all if `paired`), then the metric's own.

    Attributes:
        axes: the values of each path, in order.
        metrics: the array of each metric, by name.
        gradients: `gradients[metric][path]`, with the axes of the metric and then of the path.
        status: the `Status` of each point.
        units: the unit of each path and metric that has one.
    """

    axes: dict[str, np.ndarray]
    metrics: dict[str, np.ndarray]
    gradients: dict[str, dict[str, np.ndarray]]
    status: np.ndarray
    paired: bool
    units: dict[str, str]
    _names: dict[Any, str] = dataclasses.field(default_factory=dict)

    @classmethod
    def gather(cls, grid: Grid, answer: Answer, named: Mapping[str, Metric]) -> Self:
        metrics: dict[str, np.ndarray] = {}
        gradients: dict[str, dict[str, np.ndarray]] = {}
        for column, flat in zip(answer.columns, answer.arrays, strict=True):
            array = flat.reshape(grid.shape + flat.shape[1:])
            if column.path is None:
                metrics[column.metric] = array
            else:
                gradients.setdefault(column.metric, {})[column.path] = array
        units = {a.name: a.path.spec.unit for a in grid.axes if a.path and not a.path.scale}
        units |= {column.name: column.unit for column in answer.columns}
        return cls(
            axes={axis.name: axis.values for axis in grid.axes},
            metrics=metrics,
            gradients=gradients,
            status=answer.status.reshape(grid.shape),
            paired=len(grid.shape) < len(grid.axes),
            units={name: unit for name, unit in units.items() if unit},
            _names={m.source: name for name, m in named.items() if callable(m.source)},
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.status.shape

    @property
    def ok(self) -> np.ndarray:
        """Whether each point's status is `OK`."""
        return self.status == Status.OK

    def check(self) -> Self:
        """Return the result if every point is `OK`; else raise `SolveError` about the first."""
        if not self.status.any():
            return self
        first = np.flatnonzero(self.status)[:1]
        where = ", ".join(f"{n} = {number(v[0])}" for n, v in tables.inputs(self, first).items())
        status = Status(int(self.status.flat[first[0]]))
        raise SolveError(f"{self._verdict()}; at {where}, {status.name}: {ADVICE[status]}")

    def __getitem__(self, metric: MetricLike) -> np.ndarray:
        arrays = tables.outputs(self)
        name = self._names.get(metric, metric)
        if not isinstance(name, str) or name not in arrays:
            raise KeyError(unknown("metric", metric, arrays))
        return arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.metrics)

    def to_csv(self, path: FileName | None = None) -> str | None:
        """Write one row a point, atomically, with every digit. With no path, return the text."""
        if path is None:
            write_csv(text := io.StringIO(), tables.header(self), tables.rows(self))
            return text.getvalue()
        with atomic_write(path) as stream:
            write_csv(stream, tables.header(self), tables.rows(self))
        return None

    def to_pandas(self) -> Any:
        """A `DataFrame` with the rows and columns of `to_csv`."""
        return tables.data_frame(self)

    def to_xarray(self) -> Any:
        """A `Dataset` with a dimension for each path (or `point`), and a variable a metric."""
        return tables.data_set(self)

    def plot(
        self,
        metric: str | None = None,
        *,
        path: FileName | None = None,
        kind: Literal["lines", "heatmap"] | None = None,
        log: bool | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw a metric (by default each one) and return the Matplotlib axes; save it to `path`.

        Two long axes give a heat map, anything else lines. The scale is logarithmic for values
        that span decades, as small probabilities do. Points that are not `OK` are left out.
        """
        return plots.draw(self, self._names.get(metric, metric), path, kind, log, ax)

    def _verdict(self) -> str:
        counts = ((np.count_nonzero(self.status == s), s.name) for s in Status)
        listed = ", ".join(f"{count:,} {name}" for count, name in counts if count)
        return f"{' x '.join(map('{:,}'.format, self.shape))} points: {listed}"

    def __repr__(self) -> str:
        return f"SweepResult({list(self.metrics)} over {list(self.axes)}; {self._verdict()})"

    def __str__(self) -> str:
        size, half = self.status.size, SHOWN_ROWS // 2
        points = np.r_[:half, size - half : size] if size > SHOWN_ROWS else np.arange(size)
        columns = tables.columns(self, points)
        if len(columns) > SHOWN_COLUMNS:
            columns = tables.columns(self, points, split=False)
        rows = [list(row) for row in zip(*columns.values(), strict=True)]
        if size > SHOWN_ROWS:
            rows.insert(half, ["..."] * len(columns))
        return f"Sweep of {self._verdict()}\n{table(list(columns), rows)}"
