"""The few kinds of panel that the commands draw."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxq.cli.tables import entries, titled
from jaxq.core.figures import new_axes, save_figure

Panel = Callable[[Any], None]
Series = Mapping[str, np.ndarray]
"""Values by the name in the legend."""

MOST_BARS = 12


def draw(path: str, title: str, panels: Sequence[Panel]) -> None:
    """Paint each panel, and write the figure."""
    if not panels:
        raise ValueError("there is nothing to plot. Name a result with --metric.")
    axes = new_axes(len(panels))
    for panel, ax in zip(panels, axes, strict=True):
        panel(ax)
    axes[0].figure.suptitle(title, wrap=True, parse_math=False)
    save_figure(axes[0].figure, path)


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
    if (count := len(ax.get_legend_handles_labels()[1])) > 1:
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.0)}
        ax.legend(ncols=min(count, 3), fontsize="small", frameon=False, **place)


def metric_panels(
    found: Mapping[str, Series], units: Mapping[str, str], laws: Sequence[str]
) -> list[Panel]:
    """Panels for metrics, each by method: bars grouped by unit, and lines for long arrays.

    `laws` names the joint distributions, which are drawn as their marginals.
    """
    panels: list[Panel] = []
    groups: dict[str, list[list[tuple[str, dict[str, float]]]]] = {}
    for name, series in found.items():
        array, label = next(iter(series.values())), titled(name, units[name])
        if name in laws and array.ndim > 1:
            panels += [_marginal(name, series, axis) for axis in range(array.ndim)]
        elif array.size > MOST_BARS:
            flat = {key: a.reshape(len(a), -1) for key, a in series.items()}
            panels.append(functools.partial(lines, np.arange(len(array)), flat, ("index", label)))
        else:
            rows = [
                (n, {key: a[at] for key, a in series.items()}) for n, at in entries(name, array)
            ]
            group = groups.setdefault(units[name], [[]])
            if len(group[-1]) + len(rows) > MOST_BARS:
                group.append([])
            group[-1] += rows
    methods = list(dict.fromkeys(key for series in found.values() for key in series))
    return [_bars(rows, methods, unit) for unit, some in groups.items() for rows in some] + panels


def _bars(rows: list[tuple[str, dict[str, float]]], methods: list[str], unit: str) -> Panel:
    series = {key: np.array([row.get(key, np.nan) for _, row in rows]) for key in methods}
    return functools.partial(bars, [name for name, _ in rows], series, unit or "value")


def _marginal(name: str, series: Series, axis: int) -> Panel:
    sums = {k: np.moveaxis(a, axis, 0).reshape(a.shape[axis], -1).sum(1) for k, a in series.items()}
    states = np.arange(len(next(iter(sums.values()))))
    labels = f"coordinate {axis} of {name}", "marginal probability"
    return functools.partial(lines, states, sums, labels)
