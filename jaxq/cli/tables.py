"""Results as labelled columns, and columns as text that fits a screen."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxq.cli.output import Rows
from jaxq.core.paths import subscript
from jaxq.core.text import table

MOST_ROWS, END_ROWS, MOST_COLUMNS = 500, 10, 16

DIAGNOSTICS = ("residual", "sweeps")
"""Metrics that describe a solver's work, not the model: they are neither compared nor drawn."""

Columns = Mapping[str, Any]


def titled(name: str, unit: str | None) -> str:
    """A name with its unit, if it has one."""
    return f"{name} ({unit})" if unit and unit != name else name


def entries(name: str, array: np.ndarray) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The name and the index of each entry of a metric."""
    return ((name + subscript(index), index) for index in np.ndindex(array.shape))


def readable(columns: Columns, units: Mapping[str, str]) -> str:
    """A table with each unit under its column's name."""
    count = len(next(iter(columns.values())))
    return excerpt(count, lambda at: {n: [c[i] for i in at] for n, c in columns.items()}, units)


def excerpt(
    count: int, columns_at: Callable[[np.ndarray], Columns], units: Mapping[str, str]
) -> str:
    """A table of `count` rows, or only of its ends if it is too long to read."""
    long = count > MOST_ROWS
    columns = columns_at(np.r_[:END_ROWS, count - END_ROWS : count] if long else np.arange(count))
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    if long:
        rows.insert(END_ROWS, ["..."] * len(columns))
    # The entries of a vector have its unit.
    found = [units.get(name) or units.get(name.rpartition("[")[0]) for name in columns]
    headers = [f"{n}\n({u})" if u else n for n, u in zip(columns, found, strict=True)]
    hidden = f"\n{count - 2 * END_ROWS:,} rows are not shown; --csv or -o FILE.csv gives them all."
    return table(headers, rows) + hidden * long


def as_rows(columns: Columns) -> Rows:
    """The header and rows of a CSV file."""
    plain = (c.tolist() if isinstance(c, np.ndarray) else c for c in columns.values())
    return list(columns), zip(*plain, strict=True)
