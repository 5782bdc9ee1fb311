"""From counts of calls to a roster: the forecast, the agents of each interval, and their shifts."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxq.core.fields import Flag, Numbers, Real, concrete
from jaxq.core.files import FileName, printable
from jaxq.core.text import brief, naming, plain, span, unknown
from jaxq.studies import display
from jaxq.studies.scheduling import DAY, Schedule, Shift, clock, expand, lay_out, schedule
from jaxq.studies.staffing.history import Calls
from jaxq.studies.staffing.study import staff

_LONGEST_STEADY = 2 * 3600
"""Over longer intervals, the rate of calls is seldom near its mean."""
_SHOWN_BY = {"scheduled": "shrinkage", "abandonment": "patience", "blocking": "lines"}
"""The columns that say nothing without a certain setting."""
_UNITS = {"load": "Erlangs", "mean_wait": "s", "handling_time": "s"}
_SHARES = ("forecast_cv", "service_level", "occupancy", "abandonment", "blocking")
_MOST_STEPS = 400
"""More intervals than this are drawn in groups."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Roster:
    """What `roster` returns. It prints as the tables of `jaxq staff`.

    Attributes:
        columns: A value for each `"interval"`: its `"calls"`, the fields of a `Staffing`, and with
            shifts their `"cover"`, whose service it then shows. `roster[name]` is one column.
        settings: The arguments that were given, in seconds and shares.
        schedule: With shifts, their `cost`, and the `gap` to the least if time ran out.
        starting: With shifts, those that begin work in each interval, as (people, shift).

    Examples:
        >>> import jaxq
        >>> print(jaxq.roster([425, 100], 1800, 600, 0.75, 60)["agents"])
        [149  38]
    """

    columns: dict[str, Any]
    settings: dict[str, float]
    schedule: Schedule | None = None
    starting: Sequence[Sequence[tuple[int, Shift]]] = ()

    def __getitem__(self, name: str) -> Any:
        if name not in self.columns:
            raise KeyError(unknown("column", name, self.columns))
        return self.columns[name]

    def __contains__(self, name: object) -> bool:
        return name in self.columns

    @property
    def shifts(self) -> dict[str, list[Any]]:
        """Columns with a row for each shift that is worked: its people, hours and breaks."""
        starting = zip(self.columns["interval"], self.starting, strict=False)
        rows = [(label, people, shift) for label, some in starting for people, shift in some]
        return {
            "interval": [printable(label) for label, _, _ in rows],
            "people": [people for _, people, _ in rows],
            "shift": [shift.name for *_, shift in rows],
            "start": [clock(shift.start) for *_, shift in rows],
            "end": [clock(shift.end) for *_, shift in rows],
            "breaks": [" ".join(f"{clock(a)}-{clock(b)}" for a, b in s.breaks) for *_, s in rows],
        }

    def to_dict(self) -> dict[str, Any]:
        """The result as plain Python numbers, lists and dicts."""
        found = plain({"settings": self.settings, **self.columns})
        if self.schedule is None:
            return found
        return found | {"cost": self.schedule.cost, "gap": self.schedule.gap, "shifts": self.shifts}

    def plot(self, path: FileName | None = None) -> np.ndarray:
        """Draw the calls, the agents and the service level, save to `path`; return the axes."""
        calls = f"calls offered in {span(self.settings['interval'])}"
        answered = f"share answered within {span(self.settings['within'])}"
        panels = [(["calls"], calls), (self._people(), "agents"), (["service_level"], answered)]
        painters = [functools.partial(self._panel, *panel) for panel in panels]
        return display.draw(path, self._title(), painters)

    def __repr__(self) -> str:
        def cell(name: str, value: Any) -> Any:
            if name == "interval":
                return printable(str(value))
            if name in _SHARES:
                return f"{value:.1%}"
            return f"{value:.1f}" if name in _UNITS or isinstance(value, float) else value

        def columns(at: np.ndarray) -> dict[str, Any]:
            return {name: [cell(name, c[i]) for i in at] for name, c in self.columns.items()}

        listed = display.excerpt(len(self.columns["calls"]), columns, _UNITS)
        if (shifts := self.shifts)["people"]:
            listed += f"\n\n{display.readable(shifts)}"
        return f"{self._title()}\n{self._summary()}\n\n{listed}"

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
        total = f"{calls.sum().round(1):,.12g} calls"
        lines = [", ".join([total, *times, *shares]).replace("_", " ")]
        for name in self._people():
            people = self.columns[name]
            peak = printable(str(self.columns["interval"][people.argmax()]))
            hours = people.sum() * given["interval"] / 3600
            lines.append(
                f"{name.capitalize()}: {hours:,.1f} hours in all; "
                f"the peak is {people.max():,.12g}, in interval {peak}"
            )
        if found := self.schedule:
            best = "the least possible" if found.optimal else f"within {found.gap:.2%} of the least"
            lines.append(f"Shifts: {found.counts.sum():,}, costing {found.cost:,.12g}, {best}")
        if calls.any():
            level, wait = np.average(self["service_level"], weights=calls), span(given["within"])
            lines.append(f"Expected: {level:.1%} of all calls answered within {wait}")
        return "\n".join(lines)

    def _people(self) -> list[str]:
        return [name for name in ("agents", "scheduled", "cover") if name in self.columns]

    def _panel(self, names: list[str], label: str, ax: Any) -> None:
        labels, count = self.columns["interval"], len(self.columns["calls"])
        group = 1 if count <= _MOST_STEPS else -(-2 * count // _MOST_STEPS)
        edges = np.r_[:count:group, count]
        share = names == ["service_level"]
        worst, baseline = (np.minimum, None) if share else (np.maximum, 0)
        for name in names:
            steps = worst.reduceat(self.columns[name], edges[:-1])
            style = {"fill": True, "color": "0.85"} if name == "cover" else {"zorder": 2}
            ax.stairs(steps, edges, label=name.replace("_", " "), baseline=baseline, **style)
        if share and "service_level" in self.settings:
            ax.axhline(self.settings["service_level"], color="grey", linestyle=":", label="target")
        ticks = np.unique(np.linspace(0, count - 1, 6).round().astype(int))
        words = [printable(str(labels[tick]))[:22] for tick in ticks]
        ax.set_xticks(ticks, words, rotation=25, ha="right", fontsize="small")
        grouped = f" (each step is the {'worst' if share else 'peak'} of {group:,})" * (group > 1)
        ax.set(xlabel="interval" + grouped, ylabel=label)
        ax.yaxis.get_major_locator().set_params(integer=not share)
        ax.grid(alpha=0.3)
        display.legend(ax)


def roster(
    calls: Any,
    interval: float | None = None,
    handling_time: Numbers | None = None,
    service_level: float | None = 0.8,
    within: float = 20,
    *,
    starts: Any = None,
    history: bool = False,
    weekday: str | Sequence[str] = (),
    shifts: Sequence[Mapping[str, Any] | Shift] | None = None,
    time_limit: float = 60.0,
    patience: float | None = None,
    shrinkage: float | None = None,
    max_occupancy: float | None = None,
    max_abandonment: float | None = None,
    max_mean_wait: float | None = None,
    forecast_cv: float | None = None,
    lines: int | None = None,
    carry_over: bool = False,
) -> Roster:
    """The agents that each interval of a call centre needs, and the cheapest shifts that cover it.

    It forecasts the calls from a `history`, finds the agents with `staff`, offers the `shifts` on
    every day, picks among them with `schedule`, and gives the service to expect of that cover. All
    times are in seconds.

    Args:
        calls: What `read_intervals` returns, or the calls of each interval, with shape [intervals]
            or [days, intervals].
        interval: The length of one. By default the file's, or the least step between the `starts`.
        handling_time: The mean time that a call takes an agent, in all intervals or in each. By
            default the file's.
        service_level: The share of calls to be answered in time, or `None` for only the caps.
        within: The wait that counts as in time.
        starts: For an array of calls: the time at which each day starts, such as `"08:00"`, or the
            local date and time of every interval, as `datetime64`, `datetime` or ISO text.
        history: The calls are past ones. Forecast each weekday and time of day by its mean, and
            estimate `forecast_cv` from their spread. Days with no calls are left out.
        weekday: Take only this day, such as `"Mon"`, or these days.
        shifts: What `read_shifts` returns, or a dict for each kind with the keys of that file, such
            as `{"start": ["08:00", "12:00"], "length": "4h", "cost": 90}`.
        time_limit: About the most seconds to search for shifts. Then the best so far are given.
        patience: The mean time until a waiting caller hangs up (Erlang A).
        shrinkage: The share of scheduled agents who are not taking calls.
        max_occupancy: A cap on the share of the time that agents are busy.
        max_abandonment: A cap on the share of callers who hang up.
        max_mean_wait: A cap on the mean wait.
        forecast_cv: The relative error of the calls, if they are a forecast already.
        lines: The most calls that can be present, waiting or talking.
        carry_over: Carry each interval's backlog into the next. The centre starts empty after a
            gap in the times, or an hour with no calls.

    Returns:
        The need, the cover and the expected service of each interval, and the shifts to work.

    Raises:
        ValueError: An argument is missing or out of range, the intervals' times are needed and
            not known, no agents meet the targets, or no shift works in an interval with calls.

    Examples:
        >>> import jaxq
        >>> hour = {"start": ["09:00", "09:30"], "length": "1h"}
        >>> result = jaxq.roster([100, 200, 50], 1800, 240, starts="09:00", shifts=[hour])
        >>> print(result["agents"], result.schedule.cost)
        [17 32 10] 32.0
    """
    interval = None if interval is None else _number("interval", interval)
    table = Calls.of(calls, interval, handling_time, starts)
    numbers = {
        "handling_time": handling_time if table.handling_time is None else None,
        "within": within,
        "patience": patience,
        "max_mean_wait": max_mean_wait,
        "service_level": service_level,
        "shrinkage": shrinkage,
        "max_occupancy": max_occupancy,
        "max_abandonment": max_abandonment,
        "forecast_cv": forecast_cv,
        "lines": lines,
        "carry_over": Flag().convert("roster: carry_over", carry_over) or None,
        "interval": table.length,
    }
    settings = {name: _number(name, x) for name, x in numbers.items() if x is not None}
    settings.setdefault("within", 0)
    if Flag().convert("roster: history", history) and forecast_cv is not None:
        raise ValueError("roster: history= estimates forecast_cv, so leave out one of them")
    if shifts is not None and (not isinstance(shifts, list | tuple) or not shifts):
        raise ValueError(
            "roster: shifts must be what read_shifts returns, or a list of dicts such as "
            f"[{{'start': '08:00', 'length': '8h'}}]; got {brief(shifts)}"
        )
    offered: list[Any] = list(shifts or ())
    if not all(isinstance(shift, Shift) for shift in offered):
        offered = expand(offered)
    if table.length > _LONGEST_STEADY:
        warnings.warn(
            f"{'a day' if table.length == DAY else span(table.length)} is no steady interval: its "
            "calls are taken as spread evenly, so its peak will be understaffed. Use hourly counts",
            stacklevel=2,
        )
    with naming(getattr(calls, "path", "")):
        if history or weekday or offered or (carry_over and table.timed):
            table = table.in_order(weekday)
        if history:
            table = table.forecast()
    return _staffed(table, settings, offered, time_limit)


def _number(name: str, value: Any) -> Any:
    """A setting as a Python number. `staff` checks its range."""
    if concrete("roster", name, value, Real(low=-np.inf)).ndim:
        raise ValueError(f"roster: {name} must be one number. To vary it by interval, use staff")
    return np.asarray(value).item()


def _staffed(
    table: Calls, settings: dict[str, float], shifts: list[Shift], time_limit: float
) -> Roster:
    counts = table.counts if (table.counts % 1).any() else table.counts.astype(np.int64)
    varying = {"forecast_cv": table.forecast_cv, "handling_time": table.handling_time}
    arguments: dict[str, Any] = {name: x for name, x in varying.items() if x is not None}
    columns = {"interval": table.labels or np.arange(1, len(counts) + 1), "calls": counts}
    columns |= arguments
    arguments |= {"counts": counts, **settings}
    openings = table.openings() if "carry_over" in settings else np.zeros(0, int)
    need = service = _staff_each(openings, arguments)
    columns |= {name: need.pop(name) for name in ("load", "agents", "scheduled")}
    found: Schedule | None = None
    starting: list[list[tuple[int, Shift]]] = []
    if shifts:
        found, starting = _cover(shifts, columns["scheduled"], table, time_limit)
        people = columns["cover"] = found.coverage
        # Rounding must not take away an agent whom `scheduled` provides.
        present = np.maximum(people * (1 - settings.get("shrinkage", 0)) // 1, columns["agents"])
        agents = np.minimum(present, settings.get("lines", np.inf))
        service = _staff_each(openings, arguments | {"agents": agents})
    columns |= {name: service[name] for name in need}
    hidden = [name for name, setting in _SHOWN_BY.items() if setting not in settings]
    return Roster({n: c for n, c in columns.items() if n not in hidden}, settings, found, starting)


def _staff_each(openings: np.ndarray, arguments: dict[str, Any]) -> dict[str, Any]:
    """The fields of `staff`'s result, from one call for each stretch between the `openings`."""
    found = [
        vars(staff(**{name: x[part] if np.ndim(x) else x for name, x in arguments.items()}))
        for part in np.split(np.arange(len(arguments["counts"])), openings)
    ]
    return {name: np.concatenate([part[name] for part in found]) for name in found[0]}


def _cover(
    shifts: list[Shift], need: Any, table: Calls, time_limit: float
) -> tuple[Schedule, list[list[tuple[int, Shift]]]]:
    """The cheapest shifts, and those that begin in each interval. Undated days or weeks repeat."""
    starts = table.starts
    if (np.diff(starts) < table.length).any():
        raise ValueError("the intervals overlap, so no shifts can be laid on them. Check interval=")
    repeats = not table.dated and starts[-1] - starts[0] < table.period
    works, kinds, firsts = lay_out(shifts, starts, table.length, table.period if repeats else None)
    costs = np.array([shift.cost for shift in shifts])[kinds]
    found = schedule(need, works, costs, time_limit=time_limit, labels=table.labels)
    if not found.optimal:
        warnings.warn(
            f"time ran out, and a roster up to {100 * found.gap:.2g}% cheaper may exist. "
            "Raise time_limit to search on",
            stacklevel=4,
        )
    starting: list[list[tuple[int, Shift]]] = [[] for _ in need]
    for row in np.flatnonzero(found.counts):
        starting[firsts[row]].append((int(found.counts[row]), shifts[kinds[row]]))
    return found, starting
