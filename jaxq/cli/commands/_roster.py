"""What `staff` reports: the need, the cover and the expected service of each interval."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxq.cli import charts, tables
from jaxq.cli.commands._day import Cover
from jaxq.cli.messages import printable
from jaxq.cli.output import Report, Rows
from jaxq.io.measured import span
from jaxq.io.shifts import clock

_UNITS = {"load": "Erlangs", "mean_wait": "s", "handling_time": "s"}
_SHARES = ("forecast_cv", "service_level", "occupancy", "abandonment", "blocking")
_MOST_STEPS = 400
"""More intervals than this are drawn in groups."""


@dataclasses.dataclass
class Roster(Report):
    """A row for each interval, and the settings in seconds and shares."""

    columns: dict[str, Any]
    settings: dict[str, float]
    cover: Cover | None = None

    def _title(self) -> str:
        given, count = self.settings, len(self.columns["calls"])
        method = "Erlang A" if "patience" in given else "Erlang C"
        method = f"{method}, {given['lines']:g} lines" if "lines" in given else method
        method = "backlog carried over" if "carry_over" in given else method
        goal = "meet the limits"
        if "service_level" in given:
            goal = f"answer {100 * given['service_level']:g}% within {span(given['within'])}"
        return (
            f"Agents for {count:,} interval{'s' * (count > 1)} of {span(given['interval'])}, to "
            f"{goal} ({method})"
        )

    def _summary(self) -> str:
        given, calls = self.settings, self.columns["calls"]
        names: tuple[str, ...] = "handling_time", "patience", "max_mean_wait"
        times = [f"{n} {span(given[n])}" for n in names if n in given]
        names = "shrinkage", "max_occupancy", "max_abandonment", "forecast_cv"
        shares = [f"{n} {100 * given[n]:g}%" for n in names if n in given]
        lines = [
            ", ".join([f"{calls.sum().round(1):,.12g} calls", *times, *shares]).replace("_", " ")
        ]
        for name in self._people():
            people = self.columns[name]
            peak = printable(str(self.columns["interval"][people.argmax()]))
            hours = people.sum() * given["interval"] / 3600
            lines.append(
                f"{name.capitalize()}: {hours:,.1f} hours in all; "
                f"the peak is {people.max():,.12g}, in interval {peak}"
            )
        if self.cover:
            found = self.cover.schedule
            best = "the least possible" if found.optimal else f"within {found.gap:.2%} of the least"
            lines.append(f"Shifts: {found.counts.sum():,}, costing {found.cost:,.12g}, {best}")
        if calls.any():
            level = np.average(self.columns["service_level"], weights=calls)
            lines.append(
                f"Expected: {level:.1%} of all calls answered within {span(given['within'])}"
            )
        return "\n".join(lines)

    def _people(self) -> list[str]:
        return [name for name in ("agents", "scheduled", "cover") if name in self.columns]

    def _shifts(self) -> dict[str, list[Any]]:
        """A row for each shift that is worked, with the interval in which its work begins."""
        starting = zip(
            self.columns["interval"], self.cover.starting if self.cover else (), strict=False
        )
        rows = [(label, people, shift) for label, some in starting for people, shift in some]
        return {
            "interval": [printable(label) for label, _, _ in rows],
            "people": [people for _, people, _ in rows],
            "shift": [shift.name for *_, shift in rows],
            "start": [clock(shift.start) for *_, shift in rows],
            "end": [clock(shift.end) for *_, shift in rows],
            "breaks": [" ".join(f"{clock(a)}-{clock(b)}" for a, b in s.breaks) for *_, s in rows],
        }

    def text(self) -> str:
        def cell(name: str, value: Any) -> Any:
            if name == "interval":
                return printable(str(value))
            if name in _SHARES:
                return f"{value:.1%}"
            return f"{value:.1f}" if name in _UNITS or isinstance(value, float) else value

        def columns(at: np.ndarray) -> dict[str, Any]:
            return {name: [cell(name, c[i]) for i in at] for name, c in self.columns.items()}

        listed = tables.excerpt(len(self.columns["calls"]), columns, _UNITS)
        if (shifts := self._shifts())["people"]:
            listed += f"\n\n{tables.readable(shifts, {})}"
        return f"{self._title()}\n{self._summary()}\n\n{listed}"

    def data(self) -> dict[str, Any]:
        found = {"settings": self.settings, **self.columns}
        if self.cover is None:
            return found
        best = self.cover.schedule
        return found | {"cost": best.cost, "gap": best.gap, "shifts": self._shifts()}

    def rows(self) -> Rows:
        if self.cover is None:
            return tables.as_rows(self.columns)
        starting = [
            "; ".join(f"{n} x {shift}" for n, shift in some) for some in self.cover.starting
        ]
        return tables.as_rows(self.columns | {"shifts_starting": starting})

    def plot(self, path: str) -> None:
        calls = f"calls offered in {span(self.settings['interval'])}"
        answered = f"share answered within {span(self.settings['within'])}"
        panels = [(["calls"], calls), (self._people(), "agents"), (["service_level"], answered)]
        charts.draw(path, self._title(), [functools.partial(self._panel, *p) for p in panels])

    def _panel(self, names: list[str], label: str, ax: Any) -> None:
        labels, count = self.columns["interval"], len(self.columns["calls"])
        group = 1 if count <= _MOST_STEPS else -(-2 * count // _MOST_STEPS)
        edges = np.r_[:count:group, count]
        share = names == ["service_level"]
        worst = np.minimum if share else np.maximum
        for name in names:
            steps = worst.reduceat(self.columns[name], edges[:-1])
            style = {"fill": True, "color": "0.85"} if name == "cover" else {"zorder": 2}
            ax.stairs(
                steps, edges, label=name.replace("_", " "), baseline=None if share else 0, **style
            )
        if share and "service_level" in self.settings:
            ax.axhline(self.settings["service_level"], color="grey", linestyle=":", label="target")
        ticks = np.unique(np.linspace(0, count - 1, 6).round().astype(int))
        words = [printable(str(labels[tick]))[:22] for tick in ticks]
        ax.set_xticks(ticks, words, rotation=25, ha="right", fontsize="small", parse_math=False)
        grouped = f" (each step is the {'worst' if share else 'peak'} of {group:,})" * (group > 1)
        ax.set(xlabel="interval" + grouped, ylabel=label)
        ax.yaxis.get_major_locator().set_params(integer=not share)
        ax.grid(alpha=0.3)
        charts.legend(ax)
