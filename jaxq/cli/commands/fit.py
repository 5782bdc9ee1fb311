"""`jaxq fit`: an arrival process or a duration law from data, and how well it fits."""

import dataclasses
from argparse import Namespace
from typing import Any

import numpy as np

from jaxq.cli import inputs, values
from jaxq.cli.output import Report, Rows
from jaxq.io.model_files import documents, to_dict
from jaxq.io.source import naming
from jaxq.io.traces import read_durations, read_trace
from jaxq.studies.fitting import FitReport, fit_arrivals, fit_durations, fit_report

_ARRIVALS_ONLY = ("gaps", "starts", "resolution", "date_order", "timezone", "sort")
_COMPARISONS = ("moments", "autocorrelation", "tail", "waits")
_HINT = "A fit kept with --save FILE.toml is used with --set {}=FILE.toml; --toml prints it."


def run(args: Namespace) -> Report:
    loads = {} if args.loads is None else {"loads": values.flag(args, "loads", _loads)}
    of_durations = args.durations or args.law is not None
    data, fit = _durations(args) if of_durations else _arrivals(args)
    field = "service" if of_durations else "arrivals"
    if args.format == "toml" and args.plot is None:
        return Fitted(fit, field, None, only_fit=True)
    return Fitted(fit, field, fit_report(data, fit, unit="s", **loads), args.format == "toml")


def _loads(text: str) -> Any:
    """Checked here as well as by the report, which comes only after the long fit."""
    loads = values.axis(text)
    if not all(isinstance(load, float) and 0 < load < 1 for load in loads):
        raise ValueError(f"expected loads between 0 and 1, such as 0.3,0.5; got {text}")
    return loads


def _arrivals(args: Namespace) -> tuple[np.ndarray, Any]:
    resolution = values.flag(args, "resolution", values.seconds)
    reading = inputs.given(args, "column", "gaps", "unit", "date_order", "timezone", "sort")
    times = read_trace(args.file, **reading, **inputs.dialect(args))
    settings = inputs.given(args, "phases", "starts", "seed")
    with naming(f"cannot fit {args.file}"):
        return times, fit_arrivals(times, resolution=resolution, **settings)


def _durations(args: Namespace) -> tuple[np.ndarray, Any]:
    for name in _ARRIVALS_ONLY:
        if getattr(args, name):
            raise ValueError(f"--{name.replace('_', '-')} is for arrival times, not for durations")
    samples = read_durations(args.file, args.column, unit=args.unit, **inputs.dialect(args))
    with naming(f"cannot fit {args.file}"):
        return samples, fit_durations(samples, args.law, **inputs.given(args, "phases", "seed"))


@dataclasses.dataclass
class Fitted(Report):
    """`field` is where a model usually takes the fit. With `only_fit` the text is a TOML table."""

    saved: Any
    field: str
    report: FitReport | Any
    only_fit: bool

    def text(self) -> str:
        block = documents.render({self.field: to_dict(self.saved)}, ".toml").decode().rstrip()
        if self.only_fit:
            return block
        short = len(block) < 400
        ending = f"For a model file:\n{block}" if short else _HINT.format(self.field)
        return f"{self.report}\n\n{ending}"

    def data(self) -> dict[str, Any]:
        compared = {name: getattr(self.report, name)._asdict() for name in _COMPARISONS}
        compared["waits"]["textbook"] = self.report.textbook_waits
        return {"fit": to_dict(self.saved), "size": self.report.size, "unit": "s", **compared}

    def rows(self) -> Rows:
        return ("statistic", "at", "data", "fit"), (
            (name, *row)
            for name in _COMPARISONS
            for row in zip(*(column.tolist() for column in getattr(self.report, name)), strict=True)
        )

    def plot(self, path: str) -> None:
        self.report.plot(path)
