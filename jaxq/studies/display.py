"""The tables and plot panels that the results of studies and commands are made of."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxq.core.extras import add_legend, finish_figure, labelled, new_axes
from jaxq.core.files import FileName
from jaxq.core.paths import subscript
from jaxq.core.text import table

MOST_ROWS, END_ROWS = 500, 10

DIAGNOSTICS = ("residual", "sweeps")
"""Metrics that describe a solver's work, not the model: they are neither compared nor drawn."""

Columns = Mapping[str, Any]
Panel = Callable[[Any], None]
Series = Mapping[str, np.ndarray]
"""Values by the name in the legend."""


def titled(name: str, unit: str | None) -> str:
    """A name with its unit, if it has one."""
    return f"{name} ({unit})" if unit and unit != name else name


def entries(name: str, array: np.ndarray) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The name and the index of each entry of a metric."""
    return ((name + subscript(index), index) for index in np.ndindex(array.shape))


def readable(columns: Columns, units: Mapping[str, str] | None = None) -> str:
    """A table with each unit under its column's name."""
    count, units = len(next(iter(columns.values()))), units or {}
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


def draw(path: FileName | None, title: str, panels: Sequence[Panel]) -> np.ndarray:
    """Paint each panel, save the figure if there is a `path`, and return its axes."""
    axes = new_axes(len(panels), on_screen=path is None)
    for panel, ax in zip(panels, axes, strict=True):
        panel(ax)
    finish_figure(axes, path, title)
    return np.array(axes)


def bars(names: Sequence[str], series: Series, label: str, ax: Any) -> None:
    """A row for each name, with a bar for each series and its value written beside it."""
    places, thickness = np.arange(len(names)), 0.8 / len(series)
    for rank, (name, values) in enumerate(series.items()):
        shift = (rank + 0.5) * thickness - 0.4
        lengths = np.where(np.isfinite(values), values, 0.0)
        drawn = ax.barh(places + shift, lengths, thickness, label=name)
        words = ["" if np.isnan(value) else f"{value:.3g}" for value in values]
        size = min(9, 190 / (len(names) * len(series)))
        ax.bar_label(drawn, words, padding=3, fontsize=size)
    ax.set_yticks(places, names, fontsize=min(10, 170 / len(names)))
    spare = max(0, 4 - len(names)) / 2
    ax.set(xlabel=label, ylim=(len(names) - 0.5 + spare, -0.5 - spare))
    ax.use_sticky_edges = not any((values < 0).any() for values in series.values())
    ax.margins(x=0.18)
    ax.locator_params(axis="x", nbins=5)
    ax.axvline(0, color="black", linewidth=0.8)
    legend(ax)


def lines(x: np.ndarray, series: Series, labels: tuple[str, str], ax: Any) -> None:
    """Each series against `x`, on a log scale if the values span decades."""
    for name, values in series.items():
        shown = np.where(np.isfinite(values), values, np.nan)
        drawn = ax.plot(x, shown, marker="o" if len(x) <= 40 else "", markersize=4)
        drawn[0].set_label(name)
        for line in drawn[1:] if len(series) > 1 else ():
            line.set_color(drawn[0].get_color())
    every = np.concatenate([values[np.isfinite(values)] for values in series.values()])
    if every.size and every.min() > 0 and every.max() > 1000 * every.min():
        ax.set_yscale("log")
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.xaxis.get_major_locator().set_params(integer=x.dtype.kind in "iu")
    ax.grid(alpha=0.3)
    legend(ax)


def legend(ax: Any) -> None:
    """A legend above the panel, where it hides nothing, if there is more than one thing to name."""
    if (count := len(labelled(ax))) > 1:
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.0)}
        add_legend(ax, ncols=min(count, 3), fontsize="small", frameon=False, **place)
