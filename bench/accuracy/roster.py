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
from typing import Any

import jax
import numpy as np

import jaxq
from jaxq.io.model_files import read_shifts
from jaxq.studies.scheduling import lay_out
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


def forecast(days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    times = np.tile(SLOT * np.arange(SLOTS), len(days))
    return forecast_from(days.reshape(-1, ROWS).sum(axis=1), times)


def staff(mean: np.ndarray, **more: Any) -> jaxq.Staffing:
    return jaxq.staff(mean, SLOT, HANDLING, TARGET, WITHIN, patience=PATIENCE, **more)


def roster(mean: np.ndarray, cv: np.ndarray) -> jaxq.Staffing:
    """The cover of the example's shifts, for the forecast's error and the backlog."""
    need = staff(mean, forecast_cv=cv, carry_over=True).agents
    shifts = read_shifts(Path(__file__).parents[2] / "examples" / "shifts.toml")
    works, kinds, _ = lay_out(shifts, 7 * 3600 + SLOT * np.arange(SLOTS), SLOT, None)
    cover = jaxq.schedule(need, works, [shifts[kind].cost for kind in kinds]).coverage
    return staff(mean, forecast_cv=cv, carry_over=True, agents=cover)


def simulated(days: np.ndarray, agents: np.ndarray) -> str:
    """The service level, its standard error over days, and that of the worst day."""
    random, calls = np.random.default_rng(0), days.sum(axis=1)
    runs = [[answered_in_time(day, agents, random) for day in days] for _ in range(REPLICATIONS)]
    answered = np.mean(runs, axis=0)
    level = answered.sum() / calls.sum()
    error = (answered - level * calls).std(ddof=1) / calls.mean() / len(days) ** 0.5
    return f"{level:.1%} ± {100 * error:.1f} | {(answered / calls).min():.0%}"


def main(path: str, weekday: int = 0) -> None:
    jax.config.update("jax_enable_x64", True)
    days = read_days(path, weekday)
    first, second = np.array_split(days, 2)
    (mean, cv), later = forecast(first), forecast(second)
    print(
        f"Mean forecast_cv: {cv.mean():.1%} in the first half, {later[1].mean():.1%} in the second"
    )
    print("| Roster | Hours | Promised | Simulated | Worst day |")

    def show(name: str, plan: jaxq.Staffing, calls: np.ndarray, tested: np.ndarray) -> None:
        hours, promised = plan.agents.sum() / 2, np.average(plan.service_level, weights=calls)
        print(f"| {name} | {hours:,.0f} | {promised:.1%} | {simulated(tested, plan.agents)} |")

    show("The mean alone", staff(mean), mean, second)
    show("With error, backlog and shifts", plan := roster(mean, cv), mean, second)
    show("The same on the first half", plan, mean, first)
    told = staff(later[0], forecast_cv=later[1], carry_over=True, agents=plan.agents)
    show("The same, given the second half's forecast", told, later[0], second)
    mean, cv = forecast(days[::2])
    show("From alternate days, on the others", roster(mean, cv), mean, days[1::2])


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
