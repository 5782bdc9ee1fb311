"""Fit an arrival process or a duration law to measured data."""

from __future__ import annotations

import dataclasses
import warnings
from argparse import ArgumentParser, Namespace
from typing import Any

import jaxq
from jaxq.cli import flags
from jaxq.cli.deferred import inputs, np, values
from jaxq.cli.output import Report, Rows

USAGE = "DATA"
HELP = """\
The fit's times are in seconds, and its rates per second.

examples:
  jaxq fit requests.csv --save arrivals.toml --plot fit.png
  jaxq fit requests.csv --method likelihood --phases 4
  jaxq solve queue.toml --set arrivals=arrivals.toml
  jaxq fit requests.csv --durations --column latency --toml
  jaxq fit requests.csv --law lognormal --column latency
"""

_ARRIVALS_ONLY = ("gaps", "method", "starts", "resolution", "date_order", "timezone", "sort")
_COMPARISONS = ("moments", "autocorrelation", "tail", "waits")
_HINT = "A fit kept with --save FILE.toml is used with --set {}=FILE.toml; --toml prints it."


def declare(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="DATA", help="a table of arrival times, or of durations")
    either = parser.add_mutually_exclusive_group()
    flags.switch(either, "--gaps", "the column holds the times between arrivals")
    flags.switch(either, "--durations", "the column holds durations, such as service times")
    flags.one(
        parser, "--law", "NAME", "fit this law to durations, such as lognormal (default: the best)"
    )
    about = "for arrivals: queue matches a replay's waits (the default), likelihood the gaps"
    flags.one(parser, "--method", "NAME", about)
    about = "of the arrival process (default: up to 8), or of the law"
    flags.one(parser, "--phases", "N", about, type=int)
    flags.one(parser, "--starts", "N", "random starts of a fit to arrivals (default 16)", type=int)
    flags.one(parser, "--seed", "N", "chooses the random starts (default 0)", type=int)
    flags.one(parser, "--resolution", "TIME", "by likelihood, shorter gaps count only as short")
    flags.one(
        parser, "--loads", "LIST", "at which to compare the wait with a replay, such as 0.3,0.5"
    )
    flags.log(parser)
    formats = flags.output(parser, save="the fit, for --set arrivals=FILE or --set service=FILE")
    flags.choice(
        formats, "--toml", "format", "toml", "only the fit, as a table to add to a model file"
    )


def run(args: Namespace) -> Report:
    from jaxq.studies.fitting import FitWarning

    loads = {} if args.loads is None else {"loads": values.flag(args, "loads", _loads)}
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
    # A miss is said once, and the fit's own warning comes with advice.
    if report and not report.ok and all(w.category is not FitWarning for w in caught):
        warnings.warn(report.verdict, FitWarning, stacklevel=1)
    return Fitted(fit, field, report, args.format == "toml")


def _loads(text: str) -> Any:
    """Checked here as well as by the report, which comes only after the long fit."""
    loads = values.axis(text)
    if not all(isinstance(load, float) and 0 < load < 1 for load in loads):
        raise ValueError(f"expected loads between 0 and 1, such as 0.3,0.5; got {text}")
    return loads


def _arrivals(args: Namespace) -> tuple[np.ndarray, Any]:
    from jaxq.io.source import naming

    resolution = values.flag(args, "resolution", values.seconds)
    times = inputs.trace(args, gaps=args.gaps)
    settings = inputs.given(args, "phases", "starts", "seed", "method")
    with naming(f"cannot fit {args.file}"):
        return times, jaxq.fit_arrivals(times, resolution=resolution, **settings)


def _durations(args: Namespace) -> tuple[np.ndarray, Any]:
    from jaxq.io.source import naming

    for name in _ARRIVALS_ONLY:
        if getattr(args, name):
            raise ValueError(f"--{name.replace('_', '-')} is for arrival times, not for durations")
    samples = jaxq.read_durations(args.file, args.column, unit=args.unit, **inputs.dialect(args))
    with naming(f"cannot fit {args.file}"):
        return samples, jaxq.fit_durations(
            samples, args.law, **inputs.given(args, "phases", "seed")
        )


@dataclasses.dataclass
class Fitted(Report):
    """`field` is where a model usually takes the fit. With `only_fit` the text is a TOML table."""

    saved: Any
    field: str
    report: Any
    only_fit: bool

    def text(self) -> str:
        from jaxq.io.model_files import documents, to_dict

        block = documents.render({self.field: to_dict(self.saved)}, ".toml").decode().rstrip()
        if self.only_fit:
            return block
        short = len(block) < 400
        ending = f"For a model file:\n{block}" if short else _HINT.format(self.field)
        return f"{self.report}\n\n{ending}"

    def data(self) -> dict[str, Any]:
        from jaxq.io.model_files import to_dict

        compared = {name: getattr(self.report, name)._asdict() for name in _COMPARISONS}
        compared["waits"]["textbook"] = self.report.textbook_waits
        compared |= {"ok": self.report.ok, "verdict": self.report.verdict}
        return {"fit": to_dict(self.saved), "size": self.report.size, "unit": "s", **compared}

    def rows(self) -> Rows:
        return ("statistic", "at", "data", "fit"), (
            (name, *row)
            for name in _COMPARISONS
            for row in zip(*(column.tolist() for column in getattr(self.report, name)), strict=True)
        )

    def plot(self, path: str) -> None:
        self.report.plot(path)
