"""Find the agents that each interval of a call centre needs."""

from __future__ import annotations

import dataclasses
import functools
import re
import warnings
from argparse import ArgumentParser, Namespace
from typing import Any

import jaxq
from jaxq.cli import flags
from jaxq.cli.deferred import charts, inputs, np, tables, values
from jaxq.cli.messages import printable
from jaxq.cli.output import Report, Rows

USAGE = "DATA --handling-time TIME"
HELP = """\
A TIME is in seconds unless it has a unit (4min, 0.5h). A SHARE is 0.8 or 80%.
A log of one row a call is counted into intervals, by default of 30 minutes.

examples:
  jaxq staff calls.csv --handling-time 240 --service-level 80% --within 20
  jaxq staff calls.csv --aht 4min --patience 3min --shrinkage 30% -o roster.csv
  jaxq staff calls.csv --aht 4min --aggregate 30min --plot roster.png
  jaxq staff log.xlsx --per-call --handling-column talk --where queue=Sales
"""

_UNITS = {"load": "Erlangs", "mean_wait": "s", "handling_time": "s"}
_SHARES = ("service_level", "occupancy", "abandonment")
_LOG_INTERVAL = 1800
"""The seconds into which a log of calls is counted by default."""
_LONGEST_STEADY = 2 * 3600
"""Over longer intervals, the rate of calls is seldom near its mean."""
_MOST_STEPS = 400
"""More intervals than this are drawn in groups."""


def declare(parser: ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="DATA", help="the calls of each interval, or a log of calls"
    )
    either = parser.add_mutually_exclusive_group(required=True)
    flags.one(either, "--handling-time --aht", "TIME", "the mean time that a call takes an agent")
    flags.one(either, "--handling-column", "NAME", "or a column with each interval's handling time")
    flags.one(parser, "--service-level --target", "SHARE", "of calls (default 80%%)", default="80%")
    flags.one(parser, "--within", "TIME", "in which they are answered (default 20s)", default="20s")
    flags.one(
        parser, "--interval", "TIME", "the length of one (default: the step between the times)"
    )
    flags.one(parser, "--aggregate", "TIME", "sum the rows into intervals of this length")
    flags.one(parser, "--patience", "TIME", "the mean time until a caller hangs up (Erlang A)")
    flags.one(parser, "--shrinkage", "SHARE", "of scheduled agents who are not taking calls")
    flags.one(
        parser, "--max-occupancy", "SHARE", "a cap on the share of the time that agents are busy"
    )
    reading = flags.reading(parser)
    flags.one(reading, "--time-column", "NAME", "the column that labels the intervals")
    flags.choice(reading, "--per-call", "per_call", True, "each row is one call")
    flags.one(reading, "--unit", "UNIT", "of times that are numbers: ms, s, min, hhmm, ...")
    flags.one(reading, "--handling-unit", "UNIT", "of the numbers in the handling column")
    flags.one(reading, "--timezone", "REGION", "of timestamps with no offset")
    flags.output(parser)


def run(args: Namespace) -> Report:
    from jaxq.io.traces import read_intervals

    settings = _settings(args)
    reading = inputs.given(args, "column", "time_column", "date_order", "per_call", "timezone")
    reading |= inputs.given(args, "unit", "handling_column", "handling_unit")
    interval, aggregate = (values.flag(args, n, values.seconds) for n in ("interval", "aggregate"))
    if interval and aggregate and interval != aggregate:
        raise ValueError("--aggregate sets the length of an interval, so leave out --interval")
    reading |= {"aggregate": aggregate, "interval": _LOG_INTERVAL if interval is None else interval}
    table = read_intervals(args.file, whole=False, **reading, **inputs.dialect(args))
    counts = table.counts if (table.counts % 1).any() else table.counts.astype(np.int64)
    settings["interval"] = _interval(args, table.length)
    columns = {"interval": table.labels or np.arange(1, len(counts) + 1), "calls": counts}
    if table.handling_time is not None:
        columns["handling_time"] = table.handling_time
    result = jaxq.staff(counts, **{"handling_time": table.handling_time, **settings})
    hidden = ["scheduled"] * (args.shrinkage is None) + ["abandonment"] * (args.patience is None)
    columns |= {name: array for name, array in vars(result).items() if name not in hidden}
    return Roster(columns, settings)


def _settings(args: Namespace) -> dict[str, float]:
    readers = dict.fromkeys(("handling_time", "within", "patience"), values.seconds)
    readers |= dict.fromkeys(("service_level", "shrinkage", "max_occupancy"), _share)
    return {name: values.flag(args, name, readers[name]) for name in inputs.given(args, *readers)}


def _share(text: str) -> float:
    if not 0 <= (share := values.number(text)) <= 1:
        raise ValueError(f"expected a share, such as 0.8 or 80%; got {text}")
    return share


def _interval(args: Namespace, step: float | None) -> float:
    length = values.flag(args, "interval", values.seconds)
    if length is None and step is None:
        raise ValueError(
            f"{args.file}: it has no evenly spaced times that tell how long an interval is. "
            "Pass --interval, as in --interval 30min"
        )
    if length and step and length != step:
        remedy = f"To sum the rows into such intervals, use --aggregate {args.interval} instead"
        warnings.warn(
            f"--interval is {_time(length)}, but the file's rows are {_time(step)} long, so the "
            f"load is taken as {step / length:.3g} times the file's. {remedy * (length > step)}",
            stacklevel=1,
        )
    elif length and not step and length <= 60 and not re.search("[a-z]$", args.interval.lower()):
        warnings.warn(
            f"--interval {length:g} is in seconds; for minutes write {length:g}min", stacklevel=1
        )
    if (length := length or step or 0.0) > _LONGEST_STEADY:
        warnings.warn(
            f"{'a day' if length == 86400 else _time(length)} is no steady interval: its calls are "
            "taken as spread evenly, so its peak will be understaffed. Use hourly counts",
            stacklevel=1,
        )
    return length


def _time(seconds: float) -> str:
    from jaxq.io.traces import span

    return span(seconds)


@dataclasses.dataclass
class Roster(Report):
    """A row for each interval, and the settings in seconds and shares."""

    columns: dict[str, Any]
    settings: dict[str, float]

    def _title(self) -> str:
        given, count = self.settings, len(self.columns["calls"])
        method = "Erlang A" if "patience" in given else "Erlang C"
        return (
            f"Agents for {count:,} interval{'s' * (count > 1)} of {_time(given['interval'])}, to "
            f"answer {100 * given['service_level']:g}% within {_time(given['within'])} ({method})"
        )

    def _summary(self) -> str:
        given, calls = self.settings, self.columns["calls"]
        times = [f"{n} {_time(given[n])}" for n in ("handling_time", "patience") if n in given]
        shares = [f"{n} {100 * given[n]:g}%" for n in ("shrinkage", "max_occupancy") if n in given]
        lines = [", ".join([f"{calls.sum():,.12g} calls", *times, *shares]).replace("_", " ")]
        for name in ("agents", "scheduled"):
            if (people := self.columns.get(name)) is not None:
                peak = printable(str(self.columns["interval"][people.argmax()]))
                hours = people.sum() * given["interval"] / 3600
                lines.append(
                    f"{name.capitalize()}: {hours:,.1f} hours in all; "
                    f"the peak is {people.max():,}, in interval {peak}"
                )
        return "\n".join(lines)

    def text(self) -> str:
        def cell(name: str, value: Any) -> Any:
            if name == "interval":
                return printable(str(value))
            if name in _SHARES:
                return f"{value:.1%}"
            return f"{value:.1f}" if name in _UNITS else value

        def columns(at: np.ndarray) -> dict[str, Any]:
            return {name: [cell(name, c[i]) for i in at] for name, c in self.columns.items()}

        listed = tables.excerpt(len(self.columns["calls"]), columns, _UNITS)
        return f"{self._title()}\n{self._summary()}\n\n{listed}"

    def data(self) -> dict[str, Any]:
        return {"settings": self.settings, **self.columns}

    def rows(self) -> Rows:
        return tables.as_rows(self.columns)

    def plot(self, path: str) -> None:
        calls = f"calls offered in {_time(self.settings['interval'])}"
        people: list[str] = [name for name in ("agents", "scheduled") if name in self.columns]
        panels: list[tuple[list[str], str]] = [(["calls"], calls), (people, "agents")]
        charts.draw(path, self._title(), [functools.partial(self._panel, *p) for p in panels])

    def _panel(self, names: list[str], label: str, ax: Any) -> None:
        labels, count = self.columns["interval"], len(self.columns["calls"])
        group = 1 if count <= _MOST_STEPS else -(-2 * count // _MOST_STEPS)
        edges = np.r_[:count:group, count]
        for name in names:
            ax.stairs(np.maximum.reduceat(self.columns[name], edges[:-1]), edges, label=name)
        ticks = np.unique(np.linspace(0, count - 1, 6).round().astype(int))
        words = [printable(str(labels[tick]))[:22] for tick in ticks]
        ax.set_xticks(ticks, words, rotation=25, ha="right", fontsize="small", parse_math=False)
        grouped = f" (each step is the peak of {group:,})" * (group > 1)
        ax.set(xlabel="interval" + grouped, ylabel=label)
        ax.yaxis.get_major_locator().set_params(integer=True)
        ax.grid(alpha=0.3)
        charts.legend(ax)
