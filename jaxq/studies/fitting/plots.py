"""A fit report as four panels."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxq.core.figures import new_axes, save_figure
from jaxq.core.files import FileName

if TYPE_CHECKING:
    from jaxq.studies.fitting.report import FitReport

_DATA = {"color": "black", "marker": "o", "markersize": 4, "linestyle": ""}
_FIT = {"color": "C0", "label": "fit"}


def draw(report: "FitReport", path: FileName | None) -> np.ndarray:
    axes = new_axes(4, on_screen=path is None)
    for painter, ax in zip((_moments, _autocorrelation, _tail, _waits), axes, strict=True):
        painter(ax, report)
        ax.legend()
    axes[0].figure.suptitle(report.title)
    if path is not None:
        save_figure(axes[0].figure, path)
    return np.array(axes)


def _moments(ax: Any, report: "FitReport") -> None:
    """Their sizes differ too much for one scale, so each pair is drawn relative to its larger."""
    names, data, fit = report.moments.pick(slice(3))
    larger = np.fmax(np.fmax(abs(data), abs(fit)), 1e-9 * (names != "mean"))
    places = np.arange(len(names))
    for shift, values, label, color in ((-0.2, data, "data", "0.3"), (0.2, fit, "fit", "C0")):
        bars = ax.bar(places + shift, np.nan_to_num(values / larger), 0.4, label=label, color=color)
        ax.bar_label(bars, ["-" if np.isnan(v) else f"{v:.3g}" for v in values])
    ax.set_xticks(places, [_with_unit("mean", report), "squared CV", "skewness"])
    ax.set(title=f"Moments of the {report.wording.one}s", ylabel="relative to the larger")
    ax.set_ylim(top=1.45)


def _autocorrelation(ax: Any, report: "FitReport") -> None:
    lags, data, fit = report.autocorrelation
    ax.plot(lags, data, label="data", **_DATA)
    ax.plot(lags, fit, **_FIT)
    ax.set(title="Autocorrelation", xlabel=f"lag ({report.wording.one}s)", ylabel="correlation")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.grid(alpha=0.3)


def _tail(ax: Any, report: "FitReport") -> None:
    times, data, fit = report.tail
    ax.plot(times, data, label="data", **_DATA)
    ax.plot(times, fit, **_FIT)
    ax.set(title="Tail", xlabel=_with_unit("t", report), ylabel=f"P({report.wording.one} > t)")
    if len(times):
        ax.set(yscale="log", ylim=(data.min() / 10, 1.5))
        ax.set_xscale("log" if times[-1] > 30 * times[0] else "linear")
    ax.grid(alpha=0.3)


def _waits(ax: Any, report: "FitReport") -> None:
    order = np.argsort(report.waits.at)
    loads, replay, fit = report.waits.pick(order)
    ax.plot(loads, replay, label="replay of the data", **_DATA)
    ax.plot(loads, fit, marker="x", **_FIT)
    ax.plot(loads, report.textbook_waits[order], "C1x--", label=report.wording.textbook)
    ax.set(title=f"One server, {report.wording.queue}", xlabel="load (utilisation)")
    ax.set(ylabel="mean wait (service times)", yscale="log" if replay.min() > 1e-6 else "linear")
    ax.grid(alpha=0.3)


def _with_unit(name: str, report: "FitReport") -> str:
    return f"{name} ({report.unit or 'time unit of the data'})"
