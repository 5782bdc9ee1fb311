"""Shift scheduling as a set-covering integer programme, solved by SciPy's HiGHS.

Source: Dantzig (1954); Huangfu and Hall (2018).
"""

import contextlib
import dataclasses
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxq.core.arrays import is_traced
from jaxq.core.fields import Numbers, Real
from jaxq.core.status import SolveError
from jaxq.core.text import number

MAX_REQUIRED = 1e9
SLACK = 1e-9
"""A shortfall of cover, or a relative gap in cost, that is only rounding."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Schedule:
    """What `schedule` returns.

    Attributes:
        counts: The people on each shift.
        cost: The total cost.
        coverage: The people at work in each interval.
        gap: The share of `cost` that a better roster might save. It is 0 unless time ran out.

    Examples:
        >>> import jaxq
        >>> print(jaxq.schedule([1, 3, 2], [[1, 1, 0], [0, 1, 1]]).coverage)
        [1 3 2]
    """

    counts: np.ndarray
    cost: float
    coverage: np.ndarray
    gap: float

    @property
    def optimal(self) -> bool:
        """Whether it is proved that no roster is cheaper."""
        return self.gap == 0

    def __repr__(self) -> str:
        gap = "" if self.optimal else f", gap={self.gap:.2g}"
        return f"Schedule(counts={number(self.counts)}, cost={self.cost:.12g}{gap})"


def schedule(
    required: Numbers,
    shifts: Numbers,
    cost: Numbers | None = None,
    *,
    time_limit: float = 60.0,
    labels: Sequence[str] | None = None,
) -> Schedule:
    """The cheapest whole numbers of shifts that cover the need in every interval.

    Args:
        required: The people needed in each interval, such as `staff(...).scheduled`.
        shifts: A row for each shift and a column for each interval: 1 where it works, 0 where it
            does not, or the share that it works. It may be a SciPy sparse array.
        cost: Of one person on each shift. By default the intervals that it works.
        time_limit: About the most seconds to search. Then the best roster is given, with its `gap`.
        labels: What an error calls the intervals. By default their positions, from 0.

    Returns:
        The people on each shift, their cost and their cover.

    Raises:
        ValueError: An argument is out of range or of the wrong shape, or no shift works in an
            interval that needs people.

    Examples:
        >>> import jaxq
        >>> jaxq.schedule([1, 3, 2], [[1, 1, 0], [0, 1, 1], [1, 1, 1]])
        Schedule(counts=[1, 2, 0], cost=6)
    """
    need, works, prices = _checked(required, shifts, cost)
    deadline = time.monotonic() + float(_array("time_limit", time_limit, Real(strict=True)))
    if (bare := np.flatnonzero((need > 0) & (works.sum(axis=0) == 0))).size:
        names = ", ".join(str(t if labels is None else labels[t]) for t in bare[:20])
        raise ValueError(
            f"schedule: no shift works in {len(bare):,} of the intervals that need people: "
            f"{names}{', ...' * (len(bare) > 20)}. Add a shift, or move a start or a break."
        )
    counts, bound = np.zeros(len(prices), np.int64), 0.0
    groups = _independent_groups(works, need)
    for done, (rows, columns) in enumerate(groups):
        seconds = max(deadline - time.monotonic(), 0) / (len(groups) - done)
        counts[rows], least = _cover(need[columns], works[rows][:, columns], prices[rows], seconds)
        bound += least
    total, coverage = float(prices @ counts), (works.T @ counts).round(9)
    gap = 1 - bound / total if total > bound * (1 + SLACK) else 0.0
    whole = not (works.data % 1).any()
    return Schedule(counts, total, coverage.astype(np.int64) if whole else coverage, gap)


def _array(name: str, value: Any, spec: Real) -> np.ndarray:
    if is_traced(value):
        raise ValueError("schedule searches over whole numbers, so it cannot be traced by JAX")
    with contextlib.suppress(ValueError):  # Ragged lists are refused by name, below.
        value = np.asarray(value, float) if np.asarray(value).dtype == bool else value
    spec.convert(f"schedule: {name}", value)
    array = np.asarray(value, float)
    for requirement in spec.requirements(name, array):
        requirement.enforce("schedule")
    return array


def _checked(required: Any, shifts: Any, cost: Any) -> tuple[np.ndarray, Any, np.ndarray]:
    from scipy import sparse

    need = _array("required", required, Real(high=MAX_REQUIRED))
    if sparse.issparse(shifts):
        _array("shifts", sparse.csr_array(shifts).data, Real())
    else:
        shifts = _array("shifts", shifts, Real())
    if need.ndim != 1 or shifts.ndim != 2 or shifts.shape[1] != len(need):
        raise ValueError(
            "schedule: required must have shape [intervals], and shifts [shifts, intervals]; got "
            f"{need.shape} and {shifts.shape}"
        )
    works = sparse.csr_array(shifts, dtype=float)
    prices = works.sum(axis=1) if cost is None else _array("cost", cost, Real())
    if prices.shape not in ((), works.shape[:1]):
        raise ValueError(
            f"schedule: cost must be a number, or one for each of the {works.shape[0]} shifts; got "
            f"shape {prices.shape}"
        )
    return need, works, np.broadcast_to(prices, works.shape[:1])


def _independent_groups(works: Any, need: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The shifts and intervals of each part that shares no shift with another, such as a day."""
    from scipy.sparse import block_array, csgraph

    needed = np.flatnonzero(need > 0)
    if not needed.size:
        return []
    links = works[:, needed] > 0
    group = csgraph.connected_components(block_array([[None, links], [links.T, None]]))[1]
    of_shift, of_interval = np.split(group, [works.shape[0]])
    return [(np.flatnonzero(of_shift == g), needed[of_interval == g]) for g in set(of_interval)]


def _cover(need: np.ndarray, works: Any, prices: np.ndarray, seconds: float) -> tuple[Any, float]:
    """The best counts that are found in time, and a cost that no roster is below."""
    from scipy.optimize import LinearConstraint, milp

    need = need if (works.data % 1).any() else np.ceil(need - SLACK)
    # HiGHS has absolute tolerances, so the costs are put on one scale.
    unit = prices.max() or 1.0
    problem = {"c": prices / unit, "constraints": LinearConstraint(works.T, lb=need)}
    found = milp(**problem, integrality=1, options={"time_limit": seconds, "mip_rel_gap": 0})
    if found.x is not None:
        counts, bound = found.x.round(), max(found.mip_dual_bound, 0) * unit
    elif (relaxed := milp(**problem)).x is not None:  # Time ran out before any whole roster.
        counts, bound = np.ceil(relaxed.x - SLACK), relaxed.fun * unit
    else:
        raise SolveError(f"schedule: HiGHS found no roster: {relaxed.message}")
    if (works.T @ counts < need - 1000 * SLACK).any():
        raise SolveError("schedule: rounding would decide the roster. Use shares closer in scale.")
    return counts, float(prices @ counts) if found.status == 0 else bound
