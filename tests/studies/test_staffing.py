"""Staffing against Erlang's recursion, birth-death chains and adaptive quadrature."""

from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxq
from jaxq.studies.staffing.history import forecast_from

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


def chain(load, agents, lines, patience, within):
    """Service level, abandonment, mean wait and blocking, with times in handling times."""
    n = np.arange(lines + 1)
    deaths = np.minimum(n, agents) + np.maximum(n - agents, 0) / patience
    law = special.softmax(np.r_[0, np.cumsum(np.log(load / deaths[1:]))])
    place, x = np.arange(1, lines - agents + 1), agents * patience
    in_time = x / (x + place) * special.betainc(place, x + 1, -np.expm1(-within / patience))
    waiting = law @ np.maximum(n - agents, 0) / load
    level = law[:agents].sum() + law[agents:-1] @ in_time
    return np.array([level, waiting / patience, waiting / (1 - law[-1]), law[-1]])


@pytest.mark.parametrize("cv", [0.1, 0.8])
@pytest.mark.parametrize("lines", [None, pytest.param(250, marks=pytest.mark.slow)])
def test_forecast_error_equals_quadrature(cv, lines):
    plan = jaxq.staff([80, 80], 1, 1, 0.8, 0.1, patience=0.7, forecast_cv=[cv, 0], lines=lines)
    density = stats.gamma(cv**-2, scale=cv**2).pdf

    def expected(agents):
        def share(g):
            return g * density(g) * chain(80 * g, agents, lines or 1500, 0.7, 0.1)[[0, 1, 3]]

        return integrate.quad_vec(share, 0, 1 + 20 * cv, epsabs=1e-7)[0]

    found = [plan.service_level[0], plan.abandonment[0], plan.blocking[0]]
    np.testing.assert_allclose(found, expected(plan.agents[0]), atol=2e-6)
    assert expected(plan.agents[0] - 1)[0] < 0.8 <= found[0]
    known = chain(80, plan.agents[1], lines or 1500, 0.7, 0.1)
    np.testing.assert_allclose([plan.service_level[1], plan.mean_wait[1]], known[[0, 2]])


def test_forecast_error_in_erlang_c():
    plan = jaxq.staff(300, 1, 1, 0.8, 0.1, forecast_cv=0.15)
    c, density = int(plan.agents), stats.gamma(0.15**-2, scale=0.15**2).pdf

    def share(g):
        blocked = stats.poisson.pmf(c, 300 * g) / stats.poisson.cdf(c, 300 * g)
        delayed = c * blocked / (c - 300 * g * (1 - blocked))
        return g * density(g) * (1 - delayed * np.exp((300 * g - c) * 0.1))

    assert plan.service_level == pytest.approx(integrate.quad(share, 0, c / 300)[0], abs=1e-6)
    assert np.isinf(plan.mean_wait)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxq.PrecisionWarning")
@pytest.mark.parametrize("option", [{"forecast_cv": 0.15}, {"carry_over": True}])
def test_32_bits_give_the_same_agents(option):
    with jax.enable_x64(False):
        rough = jaxq.staff([30, 300], 1, 1, 0.8, 0.1, **option)
    assert rough.agents.tolist() == jaxq.staff([30, 300], 1, 1, 0.8, 0.1, **option).agents.tolist()


@pytest.mark.parametrize(("target", "place"), [("max_abandonment", 1), ("max_mean_wait", 2)])
def test_other_targets(target, place):
    agents = int(jaxq.staff(40, 1, 1, patience=0.7, **{target: 0.02}).agents)
    assert chain(40, agents, 400, 0.7, 0)[place] <= 0.02 < chain(40, agents - 1, 400, 0.7, 0)[place]


@pytest.mark.slow
@pytest.mark.parametrize("carry_over", [False, True])
def test_too_few_lines(carry_over):
    with pytest.raises(ValueError, match="130 lines are too few for an interval of 400 calls"):
        jaxq.staff([9, 400], 1, 1, 0.8, 0.1, patience=0.7, lines=130, carry_over=carry_over)


CALLS = np.array([45.0, 160, 20, 0, 70])


def solved_day(agents, factor=1.0):
    day = jaxq.TimeVaryingQueue(factor * CALLS / 900, 900, 400, agents, mean_patience=600)
    return np.asarray(day.solve(max_number=255).check().service_level(20))


@pytest.mark.slow
def test_carry_over_meets_the_target_with_no_agent_to_spare():
    plan = jaxq.staff([CALLS, CALLS], 900, 400, 0.8, 20, patience=600, carry_over=True)
    agents, busy = plan.agents[1], CALLS > 0
    np.testing.assert_allclose(plan.service_level[0, busy], solved_day(agents)[busy], 1e-9)
    assert plan.service_level.min() >= 0.8
    assert agents[3] == 0
    assert all(solved_day(agents - np.eye(5)[t])[t] < 0.8 for t in np.flatnonzero(busy))


@pytest.mark.slow
def test_carry_over_caps_waits_that_last_into_later_intervals():
    caps = {"max_mean_wait": 100, "max_abandonment": 0.15}
    agents = (plan := jaxq.staff(CALLS, 900, 400, patience=600, carry_over=True, **caps)).agents

    def solved(agents):
        day = jaxq.TimeVaryingQueue(CALLS / 900, 900, 400, agents, mean_patience=600)
        return day.solve(max_number=255)

    busy = np.flatnonzero(CALLS)
    np.testing.assert_allclose(plan.mean_wait[busy], solved(agents).mean_wait[busy], 1e-8)
    np.testing.assert_allclose(plan.abandonment[busy], solved(agents).abandonment[busy], 1e-8)
    assert plan.abandonment.max() <= 0.15
    assert all(solved(agents - np.eye(5)[t]).abandonment[busy].max() > 0.15 for t in busy)


@pytest.mark.slow
def test_patient_callers_who_are_left_at_closing_have_a_finite_mean_wait():
    closes, stays = (
        jaxq.staff(calls, 900, 400, max_mean_wait=30, within=20, carry_over=True)
        for calls in ([45, 70, 0], [45, 70])
    )
    np.testing.assert_allclose(closes.mean_wait[:2], stays.mean_wait)
    assert closes.service_level[1] < stays.service_level[1]


@pytest.mark.slow
def test_carry_over_with_an_error_that_lasts_all_day():
    plan = jaxq.staff(CALLS, 900, 400, 0.8, 20, patience=600, carry_over=True, forecast_cv=0.1)
    factors, weights = special.roots_genlaguerre(24, 100)
    levels = (
        weights
        / weights.sum()
        @ [solved_day(plan.agents, g / 100) for g in factors * (factors < 180)]
    )
    np.testing.assert_allclose(plan.service_level[CALLS > 0], levels[CALLS > 0], atol=1e-4)


def test_history_gives_the_error_net_of_poisson_noise():
    random, slots = np.random.default_rng(0), np.arange(30_000) % 3
    rates = np.array([20, 20, 5])[slots] * np.where(slots, 1, random.gamma(25, 0.04, len(slots)))
    mean, cv = forecast_from(random.poisson(rates), 7200 * slots)
    np.testing.assert_allclose(mean, [20, 20, 5], 0.02)
    np.testing.assert_allclose(cv**2, [0.04, 0, 0], atol=0.008)


@pytest.mark.parametrize(
    "change",
    [
        {"counts": [-1]},
        {"service_level": 80},
        {"service_level": None},
        {"within": None},
        {"shrinkage": 1},
        {"forecast_cv": 10},
        {"lines": 2.5},
        {"agents": 9, "lines": 5},
        {"carry_over": "no"},
        {"max_abandonment": 0.05},
        {"max_mean_wait": 5, "forecast_cv": 0.1},
    ],
)
def test_bad_arguments_are_named(change):
    usual = {"counts": [9], "interval": 60, "handling_time": 9, "service_level": 0.8, "within": 5}
    with pytest.raises(ValueError, match=next(iter(change))):
        jaxq.staff(**usual | change)
