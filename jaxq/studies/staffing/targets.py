"""The targets of `staff`, and whether the service in an interval meets them."""

from typing import Any

import numpy as np

from jaxq.studies.bounds import tie_slack

Columns = dict[str, Any]
"""The arguments of `staff`, or its results, by name: an array with an entry for each interval."""

IDLE = {
    "service_level": 1.0,
    "mean_wait": 0.0,
    "occupancy": 0.0,
    "abandonment": 0.0,
    "blocking": 0.0,
}
"""The measures of service, with their values where no call arrives."""


def meets(service: Columns, given: Columns) -> Any:
    """Whether the service meets every target that is given."""
    met = np.float64(service["service_level"]) >= given["service_level"] * (1 - tie_slack())
    for name in ("occupancy", "abandonment", "mean_wait"):
        if f"max_{name}" in given:
            met &= np.float64(service[name]) <= given[f"max_{name}"] * (1 + tie_slack())
    return met


def too_few_lines(lines: float, calls: float, service: Columns) -> ValueError:
    """The error for an interval that misses a target with an agent on every line."""
    return ValueError(
        f"staff: {lines:.0f} lines are too few for an interval of {calls:g} calls. With an agent "
        f"on each, {service['blocking']:.1%} of the calls are blocked and the occupancy is "
        f"{service['occupancy']:.1%}. Add lines, or ease the targets."
    )


def expected(found: Columns, weights: np.ndarray, factors: np.ndarray) -> Columns:
    """The service over the factors of the forecast, which lie along the last axis.

    `weights` are shares of the calls, of which a busy day has more. Occupancy is a share of time.
    """

    def mean(name: str, shares: np.ndarray) -> np.ndarray:
        total = shares.sum(-1)
        return (shares * np.where(shares > 0, found[name], 0)).sum(-1) / np.where(total, total, 1)

    by_name = {"occupancy": weights / factors, "mean_wait": weights * (1 - found["blocking"])}
    return {name: mean(name, by_name.get(name, weights)) for name in IDLE}
