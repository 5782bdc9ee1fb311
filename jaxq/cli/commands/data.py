"""The commands that start from measured data: `fit`, `calibrate`, `size` and `staff`."""

import contextlib
import dataclasses
import logging
import re
import warnings
from argparse import Namespace
from typing import Any

import jax
import numpy as np

import jaxq
from jaxq.cli import inputs
from jaxq.cli.flags import as_flag
from jaxq.cli.output import Report, Rows, as_rows
from jaxq.core.metrics import Metric
from jaxq.core.paths import resolve
from jaxq.core.text import naming, span
from jaxq.io.model_files import documents, to_dict
from jaxq.io.tables.formats import open_table
from jaxq.io.tables.numbers import plain_numbers, to_floats
from jaxq.studies import display
from jaxq.studies.fitting.report import FitWarning

_ARRIVALS_ONLY = ("gaps", "method", "starts", "resolution", "date_order", "timezone", "sort")
_COMPARISONS = ("moments", "autocorrelation", "tail", "waits")
_HINT = "A fit kept with --save FILE.toml is used with --set {}=FILE.toml; --toml prints it."
_NO_MEASUREMENT = ["", "na", "n/a", "nan", "null", "none", "-"]
_LOG_INTERVAL = 1800
"""The seconds into which a log of calls is counted by default."""


def fit(args: Namespace) -> Report:
    loads = {} if args.loads is None else {"loads": inputs.flag(args, "loads", _loads)}
    of_durations = args.durations or args.law is not None
    with warnings.catch_warnings(record=True) as caught:
        data, fit = _durations(args) if of_durations else _arrivals(args)
    field = "service" if of_durations else "arrivals"
    report = None
    if args.format != "toml" or args.plot is not None:
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            report = jaxq.fit_report(data, fit, unit="s", **loads)
    for warning in caught:
        warnings.warn(warning.message, stacklevel=1)
    # Warn of a poor fit once. The fit's own warning is preferred, since it gives advice.
    if report and not report.ok and all(w.category is not FitWarning for w in caught):
        warnings.warn(report.verdict, FitWarning, stacklevel=1)
    return FittedLaw(report, fit, field=field, only_fit=args.format == "toml")


def _loads(text: str) -> Any:
    """The loads, checked before the long fit. The report would refuse them only after it."""
    loads = inputs.axis(text)
    if not all(isinstance(load, float) and 0 < load < 1 for load in loads):
        raise ValueError(f"expected loads between 0 and 1, such as 0.3,0.5; got {text}")
    return loads


def _arrivals(args: Namespace) -> tuple[np.ndarray, Any]:
    resolution = inputs.flag(args, "resolution", inputs.seconds)
    times = inputs.trace(args, gaps=args.gaps)
    settings = inputs.given(args, "phases", "starts", "seed", "method")
    with naming(f"cannot fit {args.file}"):
        return times, jaxq.fit_arrivals(times, resolution=resolution, **settings)


def _durations(args: Namespace) -> tuple[np.ndarray, Any]:
    for name in _ARRIVALS_ONLY:
        if getattr(args, name):
            raise ValueError(f"{as_flag(name)} is for arrival times, not for durations")
    samples = jaxq.read_durations(args.file, args.column, unit=args.unit, **inputs.dialect(args))
    settings = inputs.given(args, "phases", "seed")
    with naming(f"cannot fit {args.file}"):
        return samples, jaxq.fit_durations(samples, args.law, **settings)


@dataclasses.dataclass(kw_only=True)
class FittedLaw(Report):
    """`field` is where a model usually takes the fit. With `only_fit` the text is a TOML table."""

    field: str
    only_fit: bool

    def text(self) -> str:
        block = documents.render({self.field: to_dict(self.saved)}, ".toml").decode().rstrip()
        if self.only_fit:
            return block
        short = len(block) < 400
        ending = f"For a model file:\n{block}" if short else _HINT.format(self.field)
        return f"{self.result}\n\n{ending}"

    def data(self) -> dict[str, Any]:
        compared = {name: getattr(self.result, name)._asdict() for name in _COMPARISONS}
        compared["waits"]["textbook"] = self.result.textbook_waits
        compared |= {"ok": self.result.ok, "verdict": self.result.verdict}
        return {"fit": to_dict(self.saved), "size": self.result.size, "unit": "s", **compared}

    def rows(self) -> Rows:
        return ("statistic", "at", "data", "fit"), (
            (name, *row)
            for name in _COMPARISONS
            for row in zip(*(column.tolist() for column in getattr(self.result, name)), strict=True)
        )


def calibrate(args: Namespace) -> Report:
    model = inputs.model(args)
    if not args.free:
        raise ValueError("name a parameter to estimate, as in --free service.mean")
    with naming(args.data):
        table = open_table(args.data, None, inputs.dialect(args))
        measurements = _measurements(args, model, table)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "NOT CONVERGED|The data cannot|Missing")  # Shown below.
        result = jaxq.calibrate(model, args.free, *measurements, **inputs.solver(args))
    report = Calibrated(result, result.model)
    if result.unidentifiable or not result.converged:
        report.failure, args.save = result.message, None
    return report


def _measurements(args: Namespace, model: jaxq.Model, table: Any) -> tuple[Any, Any, Any]:
    """The settings, measurements and standard deviations. Says which columns it took."""
    at, observed, sigma = (
        inputs.assignments(f"--{name}", [t if "=" in t else f"{t}={t}" for t in texts], str)
        for name, texts in (("at", args.at), ("observed", args.observed), ("sigma", args.sigma))
    )
    spreads: dict[str, Any] = {}
    for name, text in list(sigma.items()):
        with contextlib.suppress(ValueError):
            spreads[name] = float(text)
            del sigma[name]
    taken = {table.index_of(column) for kind in (at, observed, sigma) for column in kind.values()}
    unused = []
    for index, name in enumerate(table.layout.names):
        if index not in taken | table.where.keys():
            kind = _kind(args, model, name)
            if kind == "path" and name not in at:
                at[name] = name
            elif kind == "metric" and not args.observed:
                observed[name] = name
            else:
                unused.append(name)
    if not observed:
        raise ValueError(
            "no column is named for a metric. Say which, as --observed mean_wait=COLUMN"
        )
    if not at and unused:
        raise ValueError(
            f"no column is named for a path, so every row would have the model's own settings. "
            f"Say which holds a setting, as --at PATH={unused[0]}, or remove the other columns"
        )
    groups = (at, observed, sigma)
    settings, seen, given = ({n: _numbers(table, c) for n, c in k.items()} for k in groups)
    used = ", ".join(n if n == c else f"{n} from {c!r}" for n, c in (at | observed).items())
    left = f" Not used: {', '.join(unused)}." * bool(unused)
    rows = len(next(iter(seen.values())))
    logging.getLogger("jaxq.io").info("Read %s rows of %s: %s.%s", rows, args.data, used, left)
    if len(seen) == 1 and len(spreads) == len(args.sigma) == 1 and "=" not in args.sigma[0]:
        spreads = dict.fromkeys(seen, *spreads.values())
    return settings, seen, spreads | given or None


def _kind(args: Namespace, model: jaxq.Model, name: str) -> str:
    """Whether a column's name is a path of the model, a metric of it, or neither."""
    with contextlib.suppress(ValueError):
        resolve(model, name)
        return "path"
    with contextlib.suppress(ValueError):
        options = inputs.solver(args)["options"]
        jax.eval_shape(lambda: Metric(name)(model.solve(args.method, **options)))
        return "metric"
    return ""


def _numbers(table: Any, name: str) -> Any:
    (column,) = table.columns([table.index_of(name)])
    filled = ~column.cells.str.to_lowercase().is_in(_NO_MEASUREMENT).to_numpy()
    found = np.full(len(filled), np.nan)
    if filled.any():
        found[filled] = to_floats(cells := column.take(filled), plain_numbers(cells, table))
    return found


class Calibrated(Report):
    def text(self) -> str:
        result = self.result
        title, *rows, note = str(result).split("\n")
        columns = dict(result.at)
        for name, fitted in result.fitted.items():
            columns |= {name: result.observed[name], f"fitted {name}": fitted}
        return "\n\n".join([title, "\n".join(rows), display.readable(columns), note])

    def rows(self) -> Rows:
        result, ends = self.result, self.result.interval()
        lows, highs = ({path: pair[side] for path, pair in ends.items()} for side in (0, 1))
        columns = (
            np.hstack([np.ravel(x) for x in found.values()]).tolist()
            for found in (result.values, result.standard_error, lows, highs)
        )
        header = "parameter", "value", "standard_error", "low_95", "high_95"
        return header, zip(result.names, *columns, strict=True)


def size(args: Namespace) -> Report:
    settings = inputs.bounds(args)
    if not any(settings.values()):
        raise ValueError("give a bound, as in --at-most 'response_quantile(0.99)=10'")
    for name in inputs.given(args, "growth", "slowdown"):
        settings[name] = inputs.flag(args, name, _multiples)
    if (spread := inputs.flag(args, "spread", inputs.seconds)) is not None and spread <= 0:
        raise ValueError(f"--spread must be a positive time, such as 1s; got {args.spread}")
    settings |= inputs.given(args, "waiting_room", "seed")
    try:
        result = jaxq.size(*_requests(args), spread=spread, verify=args.verify, **settings)
    except ValueError as error:
        error.args = (str(error).replace("cannot size the log", f"cannot size {args.file}"),)
        raise
    if args.plot is not None:
        _ = result.curves  # Solved now, while progress is shown and an interrupt is heard.
    return Sized(result, result.model)


def _multiples(text: str) -> list[float]:
    found = list(inputs.axis(text))
    if not found or not all(isinstance(x, int | float | np.number) and 0 < x < 1e6 for x in found):
        raise ValueError(f"expected positive numbers, such as 1,1.5,2; got {text}")
    return [float(x) for x in found]


def _requests(args: Namespace) -> tuple[np.ndarray, Any]:
    """The arrival times, and their durations or the law of those."""
    if args.service is None:
        if args.gaps:
            raise ValueError("--gaps needs a law, as in --service 'Exponential(mean=2)'")
        reading = inputs.given(args, "column", "duration", "unit", "duration_unit", "at_end")
        reading |= inputs.given(args, "date_order", "timezone", "sort")
        return jaxq.read_requests(args.file, **reading, **inputs.dialect(args))
    if args.at_end or args.duration_unit:
        raise ValueError("--at-end and --duration-unit are for a --duration, not for a --service")
    if not isinstance(law := inputs.flag(args, "service"), jaxq.Distribution) or not law.mean > 0:
        raise ValueError(
            "--service takes a law with a positive mean, such as 'Gamma(mean=2, scv=0.5)', or a "
            f"file that holds one; got {args.service}. For a column or a time, use --duration"
        )
    return inputs.trace(args, gaps=args.gaps), law


class Sized(Report):
    def rows(self) -> Rows:
        return as_rows(self.result.growth)


def staff(args: Namespace) -> Report:
    settings = _staffing_settings(args)
    shifts = None if args.shifts is None else jaxq.read_shifts(args.shifts)
    reading = inputs.given(args, "column", "time_column", "date_order", "per_call", "timezone")
    reading |= inputs.given(args, "unit", "handling_column", "handling_unit")
    interval, aggregate = (inputs.flag(args, n, inputs.seconds) for n in ("interval", "aggregate"))
    if interval and aggregate and interval != aggregate:
        raise ValueError("--aggregate sets the length of an interval, so leave out --interval")
    reading |= {"aggregate": aggregate, "interval": _LOG_INTERVAL if interval is None else interval}
    table = jaxq.read_intervals(args.file, whole=False, **reading, **inputs.dialect(args))
    length = _interval(args, interval, table.length)
    table = dataclasses.replace(table, length=table.length and length)
    settings |= inputs.given(args, "history", "weekday", "carry_over")
    return Rostered(jaxq.roster(table, length, shifts=shifts, **settings))


def _staffing_settings(args: Namespace) -> dict[str, Any]:
    times = "handling_time", "within", "patience", "max_mean_wait", "time_limit"
    readers = dict.fromkeys(times, inputs.seconds)
    readers |= dict.fromkeys(("service_level", "shrinkage", "max_occupancy"), _share)
    readers |= {"max_abandonment": _share, "forecast_cv": inputs.number, "lines": inputs.number}
    found = {name: inputs.flag(args, name, readers[name]) for name in inputs.given(args, *readers)}
    if not found["service_level"] and found.keys() & {"max_abandonment", "max_mean_wait"}:
        found["service_level"] = None
    return found


def _share(text: str) -> float:
    if not 0 <= (share := inputs.number(text)) <= 1:
        raise ValueError(f"expected a share, such as 0.8 or 80%; got {text}")
    return share


def _interval(args: Namespace, length: float | None, step: float | None) -> float:
    """The length of an interval: that of `--interval`, or else the `step` of the file's rows."""
    if length is None and step is None:
        raise ValueError(
            f"{args.file}: it has no evenly spaced times that tell how long an interval is. "
            "Pass --interval, as in --interval 30min"
        )
    if length and step and length != step:
        remedy = f"To sum the rows into such intervals, use --aggregate {args.interval} instead"
        warnings.warn(
            f"--interval is {span(length)}, but the file's rows are {span(step)} long, so the "
            f"load is taken as {step / length:.3g} times the file's. {remedy * (length > step)}",
            stacklevel=1,
        )
    elif length and not step and length <= 60 and not re.search("[a-z]$", args.interval.lower()):
        warnings.warn(
            f"--interval {length:g} is in seconds; for minutes write {length:g}min", stacklevel=1
        )
    return length or step or 0.0


class Rostered(Report):
    def rows(self) -> Rows:
        columns, starting = self.result.columns, self.result.starting
        listed = ["; ".join(f"{people} x {shift}" for people, shift in some) for some in starting]
        return as_rows(columns | ({"shifts_starting": listed} if listed else {}))
