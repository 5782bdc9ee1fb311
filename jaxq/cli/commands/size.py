"""`jaxq size`: find the servers that a log of requests needs, by replay and by model."""

from argparse import Namespace
from typing import Any

import numpy as np

import jaxq
from jaxq.cli import inputs
from jaxq.cli.output import Report, Rows, as_rows


def run(args: Namespace) -> Report:
    settings: dict[str, Any] = {name: inputs.bounds(args, name) for name in ("at_most", "at_least")}
    if not any(settings.values()):
        raise ValueError("give a bound, as in --at-most 'response_quantile(0.99)=10'")
    for name in inputs.given(args, "growth", "slowdown"):
        settings[name] = inputs.flag(args, name, _multiples)
    if (spread := inputs.flag(args, "spread", inputs.seconds)) is not None and spread <= 0:
        raise ValueError(f"--spread must be a positive time, such as 1s; got {args.spread}")
    settings |= inputs.given(args, "waiting_room", "seed")
    try:
        result = jaxq.size(*_log(args), spread=spread, **settings)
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


def _log(args: Namespace) -> tuple[np.ndarray, Any]:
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
