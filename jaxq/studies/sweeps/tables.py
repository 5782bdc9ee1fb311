"""A sweep's result as labelled columns: for text, pandas and xarray."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxq.core.extras import require
from jaxq.core.paths import subscript
from jaxq.core.status import Status
from jaxq.studies.sweeps.program import Column

if TYPE_CHECKING:
    from jaxq.studies.sweeps.result import SweepResult

CELLS_AT_A_TIME = 2**18
STATUS_NAMES = np.array([status.name for status in Status], object)


def outputs(result: "SweepResult") -> dict[str, np.ndarray]:
    """Every metric and derivative, by the name of its column."""
    slopes = result.gradients.items()
    return result.metrics | {Column(m, p).name: a for m, by in slopes for p, a in by.items()}


def labels(values: np.ndarray) -> np.ndarray:
    """Numbers as they are, and other swept values as text."""
    return np.array([str(value) for value in values], object) if values.dtype == object else values


def inputs(result: "SweepResult", points: np.ndarray) -> dict[str, np.ndarray]:
    """The value of each path at these points of the flattened grid."""
    at = np.unravel_index(points, result.shape) * (len(result.axes) if result.paired else 1)
    pairs = zip(result.axes.items(), at, strict=True)
    return {name: labels(values[index]) for (name, values), index in pairs}


def columns(
    result: "SweepResult", points: np.ndarray, *, split: bool = True
) -> dict[str, np.ndarray]:
    """The table's columns at these points; with `split`, one for each entry of a vector."""
    at = np.unravel_index(points, result.shape)
    found = inputs(result, points)
    for name, array in outputs(result).items():
        found[_apart(name, result)] = array[at]
    if split:
        found = {
            name + subscript(index): array[:, *index]
            for name, array in found.items()
            for index in np.ndindex(array.shape[1:])
        }
    return found | {"status": STATUS_NAMES[result.status[at]]}


def _apart(name: str, result: "SweepResult") -> str:
    """A metric's label, kept apart from a swept argument of the same name."""
    return f"{name} (result)" if name in result.axes or name == "status" else name


def header(result: "SweepResult") -> list[str]:
    return list(columns(result, np.zeros(1, int)))


def rows(result: "SweepResult") -> Iterator[tuple[Any, ...]]:
    size, step = result.status.size, max(1, CELLS_AT_A_TIME // len(header(result)))
    for start in range(0, size, step):
        some = columns(result, np.arange(start, min(start + step, size)))
        yield from zip(*(column.tolist() for column in some.values()), strict=True)


def data_frame(result: "SweepResult") -> Any:
    return require("pandas", "pandas").DataFrame(columns(result, np.arange(result.status.size)))


def data_set(result: "SweepResult") -> Any:
    xarray = require("xarray", "xarray")
    grid = ("point",) if result.paired else tuple(result.axes)

    def variable(name: str, outer: tuple[str, ...], array: np.ndarray) -> tuple[Any, ...]:
        inner = tuple(f"{name}_index{i or ''}" for i in range(array.ndim - len(outer)))
        return outer + inner, array, {"units": result.units[name]} if name in result.units else {}

    coordinates = {}
    for name, values in result.axes.items():
        # A vector cannot index a dimension, so it goes beside it.
        label = name if values.ndim == 1 or result.paired else f"{name}_values"
        coordinates[label] = variable(name, grid if result.paired else (name,), labels(values))
    data = {_apart(n, result): variable(n, grid, array) for n, array in outputs(result).items()}
    flags = {"flag_values": list(map(int, Status)), "flag_meanings": " ".join(STATUS_NAMES)}
    return xarray.Dataset(data | {"status": (grid, result.status, flags)}, coordinates)
