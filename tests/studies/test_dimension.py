"""Dimensioning a floating-point leaf: known answers, any start, failures and derivatives."""

import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxq
from jaxq import dimension
from tests.studies.stations import Stations
from tests.studies.test_sweep import compilations

close = np.testing.assert_allclose
ONE = Stations([1.0], 2.0)
magnitudes = st.floats(-6, 6).map(lambda power: 10**power)


def greatest_flow(rate, wait):
    return wait * rate**2 / (1 + wait * rate)


@pytest.mark.parametrize("start", [0, 1, 141, 149, 10**6])
def test_a_call_centre_needs_149_agents(start):
    centre = jaxq.MultiServerQueue(425 / 1800, 600, start)
    result = dimension(centre, "servers", at_least={"service_level(60)": 0.75})
    assert (result.value, result.edge, result.binding) == (149, "least", "service_level(60)")
    assert isinstance(result.value, int)
    assert result.model.servers == 149
    assert result.solution.service_level(60) >= 0.75
    assert "At 148, service_level(60) is 0.739585" in str(result)
    assert json.loads(json.dumps(result.to_dict()))["bounds"][0]["limit"] == 0.75


def test_fractional_agents():
    centre = jaxq.MultiServerQueue(100 / 30, 3, 1)
    result = dimension(centre, "servers", at_least={"service_level(0.33)": 0.8}, integer=False)
    close(result.value, 13.0429721596, 1e-11)


def test_ten_circuits_carry_five_erlangs():
    trunk = jaxq.MultiServerQueue(1, 1, 10, waiting_room=0)
    result = dimension(trunk, "arrival_rate", at_most={"loss": 0.02})
    close(result.value, 5.08400463046, 1e-11)
    assert result.trials < 25
    # No servers are never busy, but that is not what is asked.
    assert (
        dimension(jaxq.replace(trunk, {"servers": 1}), "servers", {"utilization": 0.4}).value == 2
    )


@given(magnitudes, st.floats(1e-6, 1e6), magnitudes | st.just(0.0))
def test_any_start_and_any_unit_give_the_edge_from_inside(rate, services, start):
    wait = services / rate
    result = dimension(Stations([start], rate), "flow[0]", {"mean_wait": wait})
    close(result.value, greatest_flow(rate, wait), 1e-12)
    assert result.solution.mean_wait[0] <= wait
    least = dimension(Stations([result.value], start or 1.0), "rate", {"mean_wait": wait})
    close(least.value, rate, 1e-11)
    assert (result.edge, least.edge) == ("greatest", "least")


@given(magnitudes, st.floats(1e-3, 1e3), st.integers(0, 10**6))
def test_whole_units_are_the_fewest(flow, number, start):
    value = dimension(Stations([flow], 1.0, start), "units", {"mean_number": number}).value
    needed = flow * (1 + number) / number
    assert math.ceil(needed * (1 - 1e-11)) <= value <= math.ceil(needed * (1 + 1e-11))


@given(st.floats(0.01, 0.99), st.floats(1e-9, 1e-2), magnitudes)
def test_a_narrow_range_between_two_bounds_is_found(load, width, start):
    model, top = Stations([start], 1.0), load * (1 + width)
    bounds = {"mean_number": top / (1 - top)}, {"utilization": load}
    close(dimension(model, "flow", *bounds).value, top, 1e-12)
    close(dimension(model, "flow", *bounds, find="least").value, load, 1e-12)


def test_which_edge_of_a_count():
    model = Stations([8.0], 1.0)
    assert dimension(model, "units", {"utilization": 0.8}).value == 10
    assert dimension(model, "units", at_least={"utilization": 0.5}).value == 16
    assert dimension(model, "units", {"mean_number": 100}, {"utilization": 0.5}).value == 9
    assert dimension(model, "units", {"mean_number": 100}, between=(12, 20)).value == 12
    stable = dimension(model, "units", {"utilization": 2})
    assert (stable.value, stable.binding) == (9, None)
    assert "At 8, the model is unstable" in stable.note
    assert dimension(Stations([1.0], 20.0), "flow", {"utilization": 0.52}, integer=True).value == 10


def test_vectors_scales_functions_and_builders():
    model = Stations([1.0, 2.0], [2.0, 8.0])
    close(dimension(model, "flow:scale", {"utilization": 0.8}).value, 1.6)
    close(dimension(model, "flow:scale", {"utilization": [0.8, 0.1]}).value, 0.4)
    close(dimension(model, "flow:scale", {"utilization": [np.inf, 0.45]}).value, 1.8)
    close(dimension(model, "rate", {"utilization": 0.5}).model.rate, [4, 4])
    close(dimension(model, "flow[0]", {lambda s: s.utilization.sum(): 1}).value, 1.5)
    close(dimension(model, "rate[1]", {lambda m, s: m.rate.sum(): 7}).value, 5)

    def split(share):
        return Stations([share, 1 - share], [0.5, 1.0])

    close(dimension(split, "share", {"utilization[0]": 0.5}).value, 0.25)
    decibels = dimension(
        lambda gain: Stations([1.0], 10 * math.exp(gain)),
        "gain",
        {"utilization": 0.5},
        between=(-9, 9),
    )
    close(decibels.value, math.log(0.2))


def test_a_bound_out_of_reach_names_the_best():
    with pytest.raises(jaxq.SolveError, match=r"best reachable.*\[1\] is 0.5") as caught:
        dimension(Stations([1.0, 1.0], 2.0), "rate[0]", {"utilization[1]": 0.1}, between=(0, 9))
    assert caught.value.readings[0].value == 0.5
    with pytest.raises(jaxq.SolveError, match="bounds conflict"):
        dimension(ONE, "flow", {"mean_number": 1}, {"utilization": 0.6})
    with pytest.raises(jaxq.SolveError, match="Every one is UNSTABLE"):
        dimension(Stations([1.0, 3.0], 2.0), "rate[0]", {"mean_wait": 1})


def test_bounds_that_every_value_meets():
    with pytest.raises(jaxq.SolveError, match=r"every value of rate .* no least"):
        dimension(Stations([0.0], 2.0), "rate", {"utilization": 0.5}, find="least")
    with pytest.raises(jaxq.SolveError, match=r"every value of rate .* no greatest"):
        dimension(Stations([0.0], 2.0), "rate", {"utilization": 0.5})
    result = dimension(ONE, "flow", {"utilization": 0.9}, between=(0, 1.5))
    assert (result.value, result.binding) == (1.5, None)
    assert "Every value tried meets the bounds" in str(result)


def test_a_failed_solve_is_never_taken_for_a_broken_bound():
    def greatest(low, high, flow=0.1):
        solve = {"method": "flaky", "options": {"low": low, "high": high}}
        return dimension(Stations([flow], 1.0), "flow", {"mean_number": 1}, **solve).value

    with pytest.raises(jaxq.SolveError, match=r"cannot tell whether flow = 0.4.*NOT_CONVERGED"):
        greatest(0.4, 0.6)
    with pytest.raises(jaxq.SolveError, match="could not be solved, so one may have been missed"):
        greatest(-1.0, 0.6)
    close(greatest(0.6, 1.0, flow=0.8), 0.5)
    assert np.isnan(jax.jit(lambda: greatest(0.4, 0.6))())
    with pytest.raises(jaxq.SolveError, match="A metric is NaN"):
        dimension(ONE, "flow", {lambda s: jnp.sqrt(0.7 - s.utilization): 1}, find="greatest")


def test_the_edge_of_stability_is_found_through_a_solver_that_gives_up_beside_it():
    result = dimension(jaxq.MultiServerQueue(1.3, 1, 1), "arrival_rate", {"loss": 0.5})
    close(result.value, 1, 1e-9)
    assert result.solution.ok
    assert result.binding is None


def answer(rate, wait):
    return dimension(Stations([5.0], rate), "flow", {"mean_wait": wait}).value


def test_derivatives_of_the_answer():
    close(jax.grad(answer, (0, 1))(2.0, 3.0), jax.grad(greatest_flow, (0, 1))(2.0, 3.0), 1e-10)
    with pytest.raises(jaxq.SolveError, match="best reachable"):
        jax.grad(answer)(2.0, -1.0)

    def second(function):
        return jax.jit(jax.hessian(lambda x: function(*x)))(jnp.array([2.0, 3.0]))

    close(second(answer), second(greatest_flow), 1e-9)


@pytest.mark.slow
def test_a_batch_keeps_its_failures_to_itself():
    waits = jnp.array([3.0, -1.0, 1e-4])

    def batch(rate):
        values = jax.vmap(answer, (None, 0))(rate, waits)
        return values[0] + values[2], values

    slope, values = jax.jit(jax.grad(batch, has_aux=True))(2.0)
    close(values, np.where(waits > 0, greatest_flow(2.0, waits), np.nan), 1e-12)
    assert all(Stations([values[i]], 2.0).solve().mean_wait[0] <= waits[i] for i in (0, 2))
    close(slope, sum(jax.grad(greatest_flow)(2.0, waits[i]) for i in (0, 2)), 1e-9)
    fewest = jax.vmap(
        lambda flow: dimension(Stations([flow], 1.0), "units", {"utilization": 0.8}).value
    )
    close(fewest(jnp.array([8.0, 8.1, 0.0, 8e6, -1.0])), [10, 11, 1, 1e7, np.nan])


def test_an_edge_that_no_bound_sets_has_no_made_up_derivative():
    def greatest(rate):
        return dimension(Stations([1.0], rate), "flow", {"utilization": 2}, between=(0, 3)).value

    assert np.isnan(jax.grad(greatest)(2.0))
    assert jax.grad(greatest)(4.0) == 0


def test_other_numbers_compile_nothing():
    dimension(ONE, "flow", {"mean_wait": 1})
    with compilations() as seen:
        assert dimension(Stations([9.0], 3.0), "flow", {"mean_wait": 7}).solution.ok
    assert not seen


@pytest.mark.filterwarnings("ignore::jaxq.PrecisionWarning")
def test_float32():
    with jax.enable_x64(False):
        close([answer(2.0, 3.0), jax.jit(answer)(2.0, 3.0)], greatest_flow(2.0, 3.0), 1e-4)
        assert dimension(Stations([8.0], 1.0), "units", {"utilization": 0.8}).value == 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"at_most": None}, "at least one bound"),
        ({"at_most": 0.1}, "at_most must be a dict"),
        ({"at_most": {"mean_wiat": 1}}, "Did you mean 'mean_wait'"),
        ({"at_most": {"mean_wait": np.nan}}, "must not be NaN"),
        ({"at_most": {"mean_wait": "1"}}, "the bound on mean_wait must be"),
        ({"at_most": {"mean_wait": [1, 2]}}, r"has shape \(1,\)"),
        ({"path": "flows"}, "Did you mean 'flow'"),
        ({"find": "lest"}, "Did you mean 'least'"),
        ({"between": (2, 1)}, "low < high"),
        ({"between": (-2, -1)}, "leaves no value"),
        ({"integer": ["flow"]}, "integer must be True, False or None"),
        ({"method": "fast"}, "unknown method"),
        ({"options": {"steps": 1}}, "unknown option"),
        ({"model": 3}, "must be a jaxq model"),
        ({"model": lambda flows: ONE}, "unknown argument 'flow'"),
        (
            {"model": jaxq.SingleServerQueue(jaxq.BatchPoisson(1, [0.5, 0.5]), jaxq.Exponential(1))}
            | {"path": "arrivals.batch_probs[0]"},
            "fixed sum",
        ),
    ],
)
def test_bad_arguments_are_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        dimension(**{"model": ONE, "path": "flow", "at_most": {"mean_wait": 1}, **arguments})
