"""`jaxq fit`: fit an arrival process or a duration law to measured data."""

import dataclasses
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

import jaxq
from jaxq.cli import inputs
from jaxq.cli.messages import as_flag
from jaxq.cli.output import Report, Rows
from jaxq.core.text import naming
from jaxq.io.model_files import documents, to_dict
from jaxq.studies.fitting import FitWarning

_ARRIVALS_ONLY = ("gaps", "method", "starts", "resolution", "date_order", "timezone", "sort")
_COMPARISONS = ("moments", "autocorrelation", "tail", "waits")
_HINT = "A fit kept with --save FILE.toml is used with --set {}=FILE.toml; --toml prints it."


def run(args: Namespace) -> Report:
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
    return Fitted(report, fit, field=field, only_fit=args.format == "toml")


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
    with naming(f"cannot fit {args.file}"):
        return samples, jaxq.fit_durations(
            samples, args.law, **inputs.given(args, "phases", "seed")
        )


@dataclasses.dataclass(kw_only=True)
class Fitted(Report):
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
