"""Seeded Ciw runs, and the comparison of a result with their confidence interval."""

import ciw
import numpy as np
from scipy import stats


def replicate(describe, measure, horizon, runs=12, **options):
    """`measure(records, simulation)` for each run, on the records after a warm-up."""
    rows = []
    for seed in range(runs):
        ciw.seed(seed)
        run = ciw.Simulation(describe(), **{name: make() for name, make in options.items()})
        run.simulate_until_max_time(horizon)
        records = [r for r in run.get_all_records() if 0.1 < r.arrival_date / horizon < 0.95]
        rows.append(measure(records, run))
    return np.array(rows, float)


def assert_within_interval(values, rows, widest=0.15):
    """Inside the 99.9% interval of the runs' mean, which must be narrow enough to tell."""
    mean = rows.mean(axis=0)
    half = stats.t.ppf(0.9995, len(rows) - 1) * stats.sem(rows, axis=0)
    assert (half <= widest * abs(mean)).all(), (mean, half)
    assert (abs(np.asarray(values) - mean) <= half).all(), (values, mean, half)
