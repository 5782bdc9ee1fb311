"""The result of a sweep: NumPy arrays by metric, as tables, data sets and plots."""

import dataclasses
import functools
import io
import math
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple, Self

import jax
import numpy as np

from jaxq.core.extras import add_legend, finish_figure, new_axes, require
from jaxq.core.files import FileName, atomic_write, write_csv, write_table
from jaxq.core.metrics import Metric, MetricLike
from jaxq.core.status import ADVICE, SolveError, Status
from jaxq.core.text import number, table, unknown
from jaxq.studies.family import entry_label, path_names
from jaxq.studies.sweeps.grid import Grid

SHOWN_ROWS, SHOWN_COLUMNS = 20, 10
CELLS_AT_A_TIME = 2**18
STATUS_NAMES = np.array([status.name for status in Status], object)

MOST_LABELLED_LINES, MOST_LINES = 10, 1000


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Column:
    """A metric, or its derivative in `path`."""

    metric: str
    path: str | None = None
    unit: str = dataclasses.field(default="", compare=False)
    entries: tuple[Any, ...] = ()

    @property
    def name(self) -> str:
        return self.metric if self.path is None else f"d({self.metric})/d({self.path})"


class Answer(NamedTuple):
    """The status of some points, and an array for each of the columns."""

    status: Any
    arrays: tuple[Any, ...]
    columns: tuple[Column, ...]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SweepResult:
    """`result[metric]` has one axis for each path (one in all if `paired`), then the metric's own.

    Attributes:
        axes: The values of each path, in order.
        metrics: The array of each metric, by name.
        gradients: `gradients[metric][path]`, with the axes of the metric and then of the path.
        status: The `Status` of each point.
        paired: Whether the paths share one axis.
        units: The unit of each path and metric that has one.

    Examples:
        >>> import jaxq
        >>> queue = jaxq.MultiServerQueue(arrival_rate=4.0, mean_service=1.0, servers=5)
        >>> result = jaxq.sweep(queue, {"servers": [2, 8]}, ["utilization"])
        >>> print(result.ok, result["utilization"][1].round(3))
        [False  True] 0.5
    """

    axes: dict[str, np.ndarray]
    metrics: dict[str, np.ndarray]
    gradients: dict[str, dict[str, np.ndarray]]
    status: np.ndarray
    paired: bool
    units: dict[str, str]
    _names: dict[Any, str] = dataclasses.field(default_factory=dict)
    _entries: dict[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def gather(cls, grid: Grid, answer: Answer, named: Mapping[str, Metric]) -> Self:
        """Shape the flat arrays of a finished sweep by its grid."""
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
        model = grid.sample
        entries = {a.name: path_names(model, a.path) for a in grid.axes if a.path and model}
        return cls(
            axes={axis.name: axis.values for axis in grid.axes},
            metrics=metrics,
            gradients=gradients,
            status=answer.status.reshape(grid.shape),
            paired=len(grid.shape) < len(grid.axes),
            units={name: unit for name, unit in units.items() if unit},
            _names={m.source: name for name, m in named.items() if callable(m.source)},
            _entries=entries | {column.name: list(column.entries) for column in answer.columns},
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the grid."""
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
        where = ", ".join(f"{n} = {number(v[0])}" for n, v in _inputs(self, first).items())
        status = Status(int(self.status.flat[first[0]]))
        raise SolveError(f"{self._verdict()}; at {where}, {status.name}: {ADVICE[status]}")

    def __getitem__(self, metric: MetricLike) -> np.ndarray:
        arrays = _outputs(self)
        name = self._names.get(metric, metric)
        if not isinstance(name, str) or name not in arrays:
            raise KeyError(unknown("metric", metric, arrays))
        return arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.metrics)

    def columns(
        self, points: np.ndarray | None = None, *, split: bool = True
    ) -> dict[str, np.ndarray]:
        """The table of `to_csv`, by column, at some `points` of the flattened grid or at all.

        With `split`, each entry of a vector has a column of its own.
        """
        points = np.arange(self.status.size) if points is None else np.asarray(points)
        at = np.unravel_index(points, self.shape)
        found = _inputs(self, points) | {_apart(n, self): x[at] for n, x in _outputs(self).items()}
        if split:
            found = {
                name + entry_label(index, self._entries.get(name, ())): array[:, *index]
                for name, array in found.items()
                for index in np.ndindex(array.shape[1:])
            }
        return found | {"status": STATUS_NAMES[self.status[at]]}

    def to_csv(self, path: FileName | None = None) -> str | None:
        """Write one row a point, atomically, with every digit. With no path, return the text."""
        if path is None:
            write_csv(text := io.StringIO(), _header(self), _rows(self))
            return text.getvalue()
        with atomic_write(path) as stream:
            write_csv(stream, _header(self), _rows(self))
        return None

    def save(self, path: FileName) -> None:
        """Write the same table as `.xlsx`, `.parquet` or CSV, by the name's suffix."""
        write_table(path, _header(self), _rows(self))

    def to_pandas(self) -> Any:
        """A `DataFrame` with the rows and columns of `to_csv`."""
        return require("pandas", "pandas").DataFrame(self.columns())

    def to_xarray(self) -> Any:
        """A `Dataset` with a dimension for each path (or `point`), and a variable a metric.

        netCDF forbids a slash in a name, so the derivative `d(loss)/d(rate)` is stored as
        `d(loss)_d(rate)`. Either name reads it.
        """
        xarray = require("xarray", "xarray")
        grid = ("point",) if self.paired else tuple(self.axes)

        def variable(name: str, outer: tuple[str, ...], array: np.ndarray) -> tuple[Any, ...]:
            inner = tuple(f"{name}_index{i or ''}" for i in range(array.ndim - len(outer)))
            return outer + inner, array, {"units": self.units[name]} if name in self.units else {}

        coordinates = {}
        for name, values in self.axes.items():
            # A vector cannot index a dimension, so it goes beside it.
            label = name if values.ndim == 1 or self.paired else f"{name}_values"
            coordinates[label] = variable(name, grid if self.paired else (name,), _labels(values))
        data = {_apart(n, self): variable(n, grid, array) for n, array in _outputs(self).items()}
        flags = {"flag_values": list(map(int, Status)), "flag_meanings": " ".join(STATUS_NAMES)}
        found = xarray.Dataset(data | {"status": (grid, self.status, flags)}, coordinates)
        unsafe = [name for name in {*found.variables, *found.dims} if "/" in name]
        if not unsafe:
            return found
        found = found.rename({name: name.replace("/", "_") for name in unsafe})
        return _reading_slashes(xarray.Dataset)(found.data_vars, found.coords)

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
        that span decades, as small probabilities do. Failed and unstable points are left out.
        """
        if kind not in (None, "lines", "heatmap"):
            raise ValueError(unknown("kind", kind, ("lines", "heatmap")))
        names = list(self.metrics) if metric is None else [self._names.get(metric, metric)]
        scales = _scales(self)
        panels = [panel for name in names for panel in _panels(self, name, scales, kind)]
        if ax is not None and len(panels) > 1:
            raise ValueError(f"one ax cannot hold {len(panels)} plots; name one scalar metric")
        axes = [ax] if ax is not None else new_axes(len(panels), on_screen=path is None)
        for target, (painter, title, values) in zip(axes, panels, strict=True):
            painter(target, scales, title, values, _spans_decades(values) if log is None else log)
        finish_figure(axes, path)
        return axes[0] if len(axes) == 1 else np.array(axes)

    def _verdict(self) -> str:
        counts = ((np.count_nonzero(self.status == s), s.name) for s in Status)
        listed = ", ".join(f"{count:,} {name}" for count, name in counts if count)
        return f"{' x '.join(map('{:,}'.format, self.shape))} points: {listed}"

    def __repr__(self) -> str:
        return f"SweepResult({list(self.metrics)} over {list(self.axes)}; {self._verdict()})"

    def __str__(self) -> str:
        size, half = self.status.size, SHOWN_ROWS // 2
        points = np.r_[:half, size - half : size] if size > SHOWN_ROWS else np.arange(size)
        shown = self.columns(points, split=len(_header(self)) <= SHOWN_COLUMNS)
        rows = [list(row) for row in zip(*shown.values(), strict=True)]
        if size > SHOWN_ROWS:
            rows.insert(half, ["..."] * len(shown))
        return f"Sweep of {self._verdict()}\n{table(list(shown), rows)}"


def _outputs(result: SweepResult) -> dict[str, np.ndarray]:
    """Every metric and derivative, by the name of its column."""
    slopes = result.gradients.items()
    return result.metrics | {Column(m, p).name: a for m, by in slopes for p, a in by.items()}


def _inputs(result: SweepResult, points: np.ndarray) -> dict[str, np.ndarray]:
    """The value of each path at these points of the flattened grid."""
    at = np.unravel_index(points, result.shape) * (len(result.axes) if result.paired else 1)
    pairs = zip(result.axes.items(), at, strict=True)
    return {name: _labels(values[index]) for (name, values), index in pairs}


def _apart(name: str, result: SweepResult) -> str:
    """A metric's label, kept apart from a swept argument of the same name."""
    return f"{name} (result)" if name in result.axes or name == "status" else name


def _header(result: SweepResult) -> list[str]:
    return list(result.columns(np.zeros(1, int)))


def _rows(result: SweepResult) -> Iterator[tuple[Any, ...]]:
    size, step = result.status.size, max(1, CELLS_AT_A_TIME // len(_header(result)))
    for start in range(0, size, step):
        some = result.columns(np.arange(start, min(start + step, size)))
        yield from zip(*(column.tolist() for column in some.values()), strict=True)


@functools.cache
def _reading_slashes(base: Any) -> Any:
    """A `Dataset` class in which a name with a slash finds the variable as it is stored."""

    def stored(key: Any) -> Any:
        if isinstance(key, list):
            return list(map(stored, key))
        return key.replace("/", "_") if isinstance(key, str) else key

    class Dataset(base):
        __slots__ = ()

        def __getitem__(self, key: Any) -> Any:
            return super().__getitem__(stored(key))

        def __contains__(self, key: Any) -> bool:
            return super().__contains__(stored(key))

        def __reduce__(self) -> Any:
            parts = ({n: self.variables[n] for n in part} for part in (self.data_vars, self.coords))
            return base, (*parts, self.attrs)

    return Dataset


def _labels(values: np.ndarray) -> np.ndarray:
    """Numbers as they are, and other swept values as text."""
    return np.array([str(value) for value in values], object) if values.dtype == object else values


class Scale(NamedTuple):
    """One dimension of the grid as a plot's axis: where each value goes, and what it is called."""

    name: str
    title: str
    positions: np.ndarray
    values: np.ndarray

    @property
    def numeric(self) -> bool:
        return self.values.dtype != object and self.values.ndim == 1

    def apply(self, ax: Any, which: str) -> None:
        settings: dict[str, Any] = {f"{which}label": self.title}
        if self.values.dtype == object:
            settings |= {f"{which}ticks": self.positions, f"{which}ticklabels": self.values}
        elif self.numeric and _geometric(self.values):
            settings[f"{which}scale"] = "log"
        elif self.positions.dtype.kind in "iu":
            getattr(ax, f"{which}axis").get_major_locator().set_params(integer=True)
        ax.set(**settings)


def _title(result: SweepResult, name: str, entry: str = "") -> str:
    unit = result.units.get(name, name)
    return name + entry + (f" ({unit})" if unit != name else "")


def _scales(result: SweepResult) -> list[Scale]:
    """The dimensions that vary. Paired values are drawn along the first path."""
    scales = []
    for name, values in list(result.axes.items())[: len(result.shape)]:
        scale = Scale(name, _title(result, name), np.arange(len(values)), _labels(values))
        if scale.numeric:
            scale = scale._replace(positions=values)
        elif values.ndim > 1:
            scale = scale._replace(title=f"{name} (row of the values)")
        scales.append(scale)
    return [scale for scale in scales if len(scale.values) > 1] or scales[:1]


def _panels(
    result: SweepResult, name: str, scales: list[Scale], kind: str | None
) -> list[tuple[Any, str, np.ndarray]]:
    """A painter, a title and values (the scales' axes, then the metric's) for each plot."""
    values, lengths = result[name], tuple(len(scale.values) for scale in scales)
    own = values.shape[len(result.shape) :]
    solved = result.ok | (result.status == Status.UNRELIABLE)
    shown = solved.reshape(result.shape + (1,) * len(own)) & np.isfinite(values)
    values = np.where(shown, values, np.nan).reshape(lengths + own)
    names = result._entries.get(name, ())
    long = len(scales) == 2 and min(lengths) > MOST_LABELLED_LINES
    if kind == "heatmap" or (kind is None and long):
        if len(scales) != 2 or math.prod(own) > MOST_LABELLED_LINES:
            raise ValueError(f"a heat map needs two swept paths, and few entries in {name}")
        titles = {i: _title(result, name, entry_label(i, names)) for i in np.ndindex(own)}
        return [(_heat_map, title, values[:, :, *i]) for i, title in titles.items()]
    if (lines := values.size // max(lengths)) > MOST_LINES:
        raise ValueError(f"{name} would need {lines:,} lines; plot a slice of to_xarray() instead")
    return [(functools.partial(_lines, names), _title(result, name), values)]


def _lines(
    names: Any, ax: Any, scales: list[Scale], title: str, values: np.ndarray, log: bool
) -> None:
    along = max(range(len(scales)), key=lambda index: len(scales[index].values))
    x, others = scales[along], scales[:along] + scales[along + 1 :]
    order = np.argsort(x.positions, kind="stable")
    values = np.moveaxis(values, along, -1)[..., order]
    count = math.prod(values.shape[:-1])
    shades = require("matplotlib", "plot").colormaps["viridis"]
    for rank, index in enumerate(np.ndindex(values.shape[:-1])):
        parts = [f"{s.name} = {number(s.values[i])}" for s, i in zip(others, index, strict=False)]
        parts += [f"entry {entry_label(entry, names)}"] if (entry := index[len(others) :]) else []
        style = {"marker": "o" if len(order) <= 30 else "", "markersize": 4}
        style |= {"linestyle": "-" if x.numeric or len(order) > 30 else ""}
        if count > MOST_LABELLED_LINES:
            style["color"] = shades(rank / (count - 1))
        if count <= MOST_LABELLED_LINES or rank in np.linspace(0, count - 1, 5).round():
            style["label"] = ", ".join(parts)
        ax.plot(x.positions[order], values[index], **style)
    x.apply(ax, "x")
    ax.set_ylabel(title)
    if log and (values > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    ax.grid(alpha=0.3)
    if count > 1:
        add_legend(ax, fontsize="small", loc="upper left", bbox_to_anchor=(1.01, 1))


def _heat_map(ax: Any, scales: list[Scale], title: str, values: np.ndarray, log: bool) -> None:
    x, y = scales
    across, up = (np.argsort(scale.positions, kind="stable") for scale in scales)
    x.apply(ax, "x")
    y.apply(ax, "y")
    log = log and bool((values > 0).any())  # With nothing to show, a logarithm has no range.
    cells = np.where(values > 0, values, np.nan) if log else values
    edges = _edges(x, across), _edges(y, up)
    mesh = ax.pcolormesh(*edges, cells[np.ix_(across, up)].T, norm="log" if log else None)
    ax.figure.colorbar(mesh, ax=ax, label=title)


def _edges(scale: Scale, order: np.ndarray) -> np.ndarray:
    geometric = scale.numeric and _geometric(scale.values)
    at = np.log(scale.positions[order]) if geometric else scale.positions[order]
    at = np.pad(at.astype(float), 1, "reflect", reflect_type="odd")
    middles = (at[1:] + at[:-1]) / 2
    return np.exp(middles) if geometric else middles


def _spans_decades(values: np.ndarray) -> bool:
    positive = values[values > 0]
    return bool(positive.size and not (values < 0).any() and positive.max() > 300 * positive.min())


def _geometric(values: np.ndarray) -> bool:
    """Whether values are spaced more like a geometric series than an arithmetic one."""
    if len(values) < 3 or not values.min() > 0 or values.max() < 20 * values.min():
        return False
    return bool(np.median(values) < (values.min() + values.max()) / 6)
