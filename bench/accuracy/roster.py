"""Does a roster keep its promise on days that it has not seen?

Run as `python -m bench.accuracy.roster bank_calls.csv`, with the `bank_calls` data of the R package
fpp3. Rosters are made from the first half of a weekday's dates, and the second half is simulated
call by call, with no code of jaxq's.
"""

import csv
import datetime
import heapq
import sys
from pathlib import Path

import jax
import numpy as np

import jaxq
from jaxq.io.shifts import lay_out, read_shifts
from jaxq.studies.staffing.history import forecast_from

HANDLING, PATIENCE, TARGET, WITHIN = 240, 180, 0.8, 20
SLOT, SLOTS, ROWS = 1800, 28, 6
"""Half hours from 07:00, each of six rows of the file."""
REPLICATIONS = 2


def read_days(path: str, weekday: int) -> np.ndarray:
    """The five-minute counts of each date that falls on this weekday."""
    days: dict[str, list[int]] = {}
    with open(path, newline="") as stream:
        for row in csv.DictReader(stream):
            if datetime.date.fromisoformat(date := row["DateTime"][:10]).weekday() == weekday:
                days.setdefault(date, []).append(int(row["Calls"]))
    return np.array([counts[: SLOTS * ROWS] for counts in days.values()])


def answered_in_time(counts: np.ndarray, agents: np.ndarray, random: np.random.Generator) -> int:
    """One day, first come first served. An agent who is due to leave finishes the call in hand."""
    rows = np.repeat(np.arange(len(counts)), counts)
    times = np.sort(rows + random.random(len(rows))) * SLOT / ROWS
    talks, patiences = (random.exponential(mean, len(times)) for mean in (HANDLING, PATIENCE))
    ends: list[float] = []
    now, answered, present = 0.0, 0, agents.tolist()
    for arrival, talk, patience in zip(
        *(x.tolist() for x in (times, talks, patiences)), strict=True
    ):
        now = max(now, arrival)
        while True:
            while ends and ends[0] <= now:
                heapq.heappop(ends)
            slot = int(now // SLOT)
            if len(ends) < present[min(slot, SLOTS - 1)]:
                break
            now = min(ends[0], (slot + 1) * SLOT)
        if now - arrival <= patience:
            heapq.heappush(ends, now + talk)
            answered += now - arrival <= WITHIN
    return answered


def rosters(history: np.ndarray) -> tuple[np.ndarray, dict[str, jaxq.Staffing]]:
    slots = np.tile(np.arange(SLOTS), len(history))
    mean, cv = forecast_from(history.reshape(-1, ROWS).sum(axis=1), slots)

    def staff(**more: object) -> jaxq.Staffing:
        return jaxq.staff(mean, SLOT, HANDLING, TARGET, WITHIN, patience=PATIENCE, **more)

    both = staff(forecast_cv=cv, carry_over=True)
    shifts = read_shifts(Path(__file__).parents[2] / "examples" / "shifts.toml")
    works, kinds, _ = lay_out(shifts, 7 * 3600 + SLOT * np.arange(SLOTS), SLOT, None)
    cover = jaxq.schedule(both.agents, works, [shifts[kind].cost for kind in kinds]).coverage
    return mean, {
        "the mean alone": staff(),
        "forecast_cv": staff(forecast_cv=cv),
        "forecast_cv, carry_over": both,
        "the same, in shifts": staff(forecast_cv=cv, carry_over=True, agents=cover),
    }


def main(path: str, weekday: int = 0) -> None:
    jax.config.update("jax_enable_x64", True)
    halves = np.array_split(read_days(path, weekday), 2)
    for half in halves:
        totals = half.sum(axis=1)
        print(
            f"{len(half)} days of {totals.mean():,.0f} calls, deviation {totals.std(ddof=1):,.0f}"
        )
    mean, plans = rosters(halves[0])
    print("| Roster | Hours | Promised | First half | Second half | Its worst day |")
    for name, plan in plans.items():
        random, levels = np.random.default_rng(0), []
        for half in halves:
            days = np.tile(half, (REPLICATIONS, 1))
            answered = np.array([answered_in_time(day, plan.agents, random) for day in days])
            levels.append(answered.sum() / days.sum())
        worst = (answered.reshape(REPLICATIONS, -1).mean(axis=0) / half.sum(axis=1)).min()
        shares = np.average(plan.service_level, weights=mean), *levels, worst
        print(f"| {name} | {plan.agents.sum() / 2:,.0f} |", *(f"{x:.1%} |" for x in shares))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
