"""Find the agents that each interval of a call centre needs, and their shifts."""

from __future__ import annotations

import os
import re
import warnings
from argparse import ArgumentParser, Namespace
from typing import Any

from jaxq.cli import flags
from jaxq.cli.deferred import inputs, np, values
from jaxq.cli.output import Report

USAGE = "DATA --handling-time TIME"
HELP = """\
A TIME is in seconds unless it has a unit (4min, 0.5h). A SHARE is 0.8 or 80%.
A log of one row a call is counted into intervals, by default of 30 minutes.
To have only a cap on abandonment or the mean wait, add --service-level 0.

examples:
  jaxq staff calls.csv --handling-time 240 --service-level 80% --within 20
  jaxq staff calls.csv --aht 4min --patience 3min --shrinkage 30% -o roster.csv
  jaxq staff calls.csv --aht 4min --aggregate 30min --plot roster.png
  jaxq staff log.xlsx --per-call --handling-column talk --where queue=Sales
  jaxq staff weeks.xlsx --aht 4min --patience 3min --history --shifts shifts.toml
"""

_SHOWN_BY = {"scheduled": "shrinkage", "abandonment": "patience", "blocking": "lines"}
"""The columns that say nothing without a certain setting."""
_LOG_INTERVAL = 1800
"""The seconds into which a log of calls is counted by default."""
_LONGEST_STEADY = 2 * 3600
"""Over longer intervals, the rate of calls is seldom near its mean."""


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
    flags.one(parser, "--max-abandonment", "SHARE", "a cap on the callers who hang up")
    flags.one(parser, "--max-mean-wait", "TIME", "a cap on the mean wait")
    flags.one(parser, "--lines", "N", "the most calls that can be present, waiting or talking")
    flags.switch(parser, "--carry-over", "carry each interval's backlog into the next")
    error = parser.add_mutually_exclusive_group()
    flags.one(error, "--forecast-cv", "SHARE", "the relative error of the counts, as a forecast")
    flags.switch(error, "--history", "forecast each weekday and time, and its error, from DATA")
    flags.many(parser, "--weekday", "DAY", "take only these days, such as Mon")
    flags.one(parser, "--shifts", "FILE", "cover the need with the cheapest of these shifts")
    flags.one(parser, "--time-limit", "TIME", "of the search for shifts (default 60s)")
    reading = flags.reading(parser)
    flags.one(reading, "--time-column", "NAME", "the column that labels the intervals")
    flags.choice(reading, "--per-call", "per_call", True, "each row is one call")
    flags.one(reading, "--unit", "UNIT", "of times that are numbers: ms, s, min, hhmm, ...")
    flags.one(reading, "--handling-unit", "UNIT", "of the numbers in the handling column")
    flags.one(reading, "--timezone", "REGION", "of timestamps with no offset")
    flags.output(parser)


def run(args: Namespace) -> Report:
    from jaxq.cli.commands import _day
    from jaxq.cli.commands._roster import Roster
    from jaxq.io.source import naming

    settings, shifts, table = _settings(args), _shifts(args), _intervals(args)
    length = settings["interval"] = _interval(args, table.length)
    calendar: Any = None
    varying = {}
    with naming(args.file):
        timed = args.carry_over and table.length and not "".join(table.labels).isdigit()
        if args.history or args.weekday or shifts or timed:
            table, calendar = _day.in_order(table, args.date_order, args.weekday)
        if args.history:
            table, calendar, varying["forecast_cv"] = _day.forecast(table, calendar)
    if table.handling_time is not None:
        varying["handling_time"] = table.handling_time
    counts = table.counts if (table.counts % 1).any() else table.counts.astype(np.int64)
    arguments, starts = {"counts": counts, **varying, **settings}, calendar and calendar.starts
    need = service = _day.staff_each_opening(arguments, starts)
    columns = {"interval": table.labels or np.arange(1, len(counts) + 1), "calls": counts}
    columns |= varying | {name: need.pop(name) for name in ("load", "agents", "scheduled")}
    cover = None
    if shifts:
        limit = {n: values.flag(args, n, values.seconds) for n in inputs.given(args, "time_limit")}
        cover = _day.cover(shifts, columns["scheduled"], table, calendar, length, **limit)
        people = columns["cover"] = cover.schedule.coverage
        # Rounding must not take away an agent whom `scheduled` provides.
        present = np.maximum(people * (1 - settings.get("shrinkage", 0)) // 1, columns["agents"])
        arguments["agents"] = np.minimum(present, settings.get("lines", np.inf))
        service = _day.staff_each_opening(arguments, starts)
    columns |= {name: service[name] for name in need}
    hidden = [name for name, flag in _SHOWN_BY.items() if flag not in settings]
    return Roster({n: c for n, c in columns.items() if n not in hidden}, settings, cover)


def _intervals(args: Namespace) -> Any:
    from jaxq.io.traces import read_intervals

    reading = inputs.given(args, "column", "time_column", "date_order", "per_call", "timezone")
    reading |= inputs.given(args, "unit", "handling_column", "handling_unit")
    interval, aggregate = (values.flag(args, n, values.seconds) for n in ("interval", "aggregate"))
    if interval and aggregate and interval != aggregate:
        raise ValueError("--aggregate sets the length of an interval, so leave out --interval")
    reading |= {"aggregate": aggregate, "interval": _LOG_INTERVAL if interval is None else interval}
    return read_intervals(args.file, whole=False, **reading, **inputs.dialect(args))


def _shifts(args: Namespace) -> list[Any]:
    from jaxq.io.shifts import read_shifts

    if args.shifts is None:
        return []
    if args.output and os.path.realpath(args.output) == os.path.realpath(
        os.path.expanduser(args.shifts)
    ):
        raise ValueError(f"--output {args.output} would overwrite the shifts. Choose another name.")
    return read_shifts(args.shifts)


def _settings(args: Namespace) -> dict[str, float]:
    readers = dict.fromkeys(
        ("handling_time", "within", "patience", "max_mean_wait"), values.seconds
    )
    readers |= dict.fromkeys(("service_level", "shrinkage", "max_occupancy"), _share)
    readers |= {"max_abandonment": _share, "forecast_cv": values.number, "lines": values.number}
    found = {name: values.flag(args, name, readers[name]) for name in inputs.given(args, *readers)}
    if not found["service_level"] and found.keys() & {"max_abandonment", "max_mean_wait"}:
        del found["service_level"]
    return found | ({"carry_over": True} if args.carry_over else {})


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
    from jaxq.io.measured import span

    return span(seconds)
