"""Staffing against Erlang's recursion."""

from pathlib import Path

import numpy as np
import pytest

import jaxq

BANK = Path(__file__).parents[3] / "shared" / "data" / "bank_calls.csv"


def fewest_agents(load, target, within):
    blocked, agents = 1.0, 0
    while load:
        agents += 1
        blocked = load * blocked / (agents + load * blocked)
        delayed = agents * blocked / (agents - load * (1 - blocked))
        if agents > load and 1 - delayed * np.exp((load - agents) * within) >= target:
            break
    return agents


@pytest.mark.parametrize("source", ["made up", "bank"])
def test_equals_erlang_c(source):
    if source == "bank" and not BANK.exists():
        pytest.skip("the public data file bank_calls.csv is not in ../shared/data")
    counts = np.append([0, 0.01, 1, 5], np.geomspace(2, 1e5, 30))
    if source == "bank":
        counts = np.loadtxt(BANK, delimiter=",", skiprows=1, usecols=2)
    expected = {count: fewest_agents(count * 240 / 300, 0.8, 20 / 240) for count in set(counts)}
    plan = jaxq.staff(counts, 300, 240, service_level=0.8, within=20)
    assert plan.agents.tolist() == [expected[count] for count in counts]


def test_patience_occupancy_and_shrinkage():
    plan = jaxq.staff([30, 425], 1800, 600, 0.8, 20, patience=90, shrinkage=0.25)
    for calls, agents in zip([30, 425], plan.agents, strict=True):
        fewer, enough = (
            jaxq.MultiServerQueue(calls / 1800, 600, n, mean_patience=90).solve().service_level(20)
            for n in (agents - 1, agents)
        )
        assert fewer < 0.8 <= enough
    assert plan.scheduled.tolist() == np.ceil(plan.agents * 4 / 3).tolist()
    assert jaxq.staff([300], 1800, 600, 0.8, 20, max_occupancy=0.5).agents.tolist() == [200]


@pytest.mark.parametrize("change", [{"counts": [-1]}, {"service_level": 80}, {"shrinkage": 1}])
def test_bad_arguments_are_named(change):
    usual = {"counts": [9], "interval": 60, "handling_time": 9, "service_level": 0.8, "within": 5}
    with pytest.raises(ValueError, match=next(iter(change))):
        jaxq.staff(**usual | change)
