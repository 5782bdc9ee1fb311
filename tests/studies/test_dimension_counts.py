"""Dimensioning a static count: the true smallest, few compilations, and knowing when to stop."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import jaxq
from jaxq import dimension
from tests.studies.stations import Buffer, buffer_loss
from tests.studies.test_sweep import compilations


def unicast_blocking(demand, load, capacities):
    """Blocking at every capacity, from the convolution of the classes' Poisson laws."""
    weights = np.eye(capacities)[0]
    for units, erlangs in zip(demand, load, strict=True):
        calls = np.arange(1, (capacities - 1) // units + 1)
        law = np.zeros(capacities)
        law[::units] = np.exp(np.cumsum([0, *np.log(erlangs / calls)]) - erlangs)
        weights = np.convolve(weights, law)[:capacities]
    full = [np.convolve(weights, np.ones(units))[:capacities] for units in demand]
    return np.array(full).T / np.cumsum(weights)[:, None]


def multicast_blocking(demand, load, capacity):
    """From the list of all states."""
    on = np.array(list(itertools.product((0, 1), repeat=len(demand))))
    used = on @ demand
    weights = np.prod(np.expm1(load) ** on, axis=1) * (used <= capacity)
    return weights @ ((on == 0) & (used[:, None] + demand > capacity)) / weights.sum()


bounds = st.floats(-4, -0.3).map(lambda power: 10**power)


@given(st.floats(0.1, 60), st.floats(0.1, 2), bounds, st.sampled_from([0, 1, None]))
@example(7.0, 1.5, 1e-3, 0)
def test_the_true_smallest_unicast_capacity(narrow, wide, bound, service):
    blocking = unicast_blocking([1, 20], [narrow, wide], 400)
    worst = blocking.max(axis=1) if service is None else blocking[:, service]
    metric = "unicast_blocking" + ("" if service is None else f"[{service}]")
    link = jaxq.Link(100, unicast=jaxq.Traffic([1, 20], [narrow, wide]))
    assert dimension(link, "capacity", {metric: bound}).value == np.argmax(worst <= bound)


@given(st.lists(st.floats(0.01, 3), min_size=5, max_size=5), bounds, st.integers(0, 4))
def test_the_true_smallest_multicast_capacity(load, bound, service):
    demand = np.array([1, 2, 5, 9, 16])
    expected = next(c for c in range(34) if multicast_blocking(demand, load, c)[service] <= bound)
    link = jaxq.Link(33, multicast=jaxq.Traffic(demand, load))
    assert dimension(link, "capacity", {f"multicast_blocking[{service}]": bound}).value == expected


def test_a_dip_far_out_is_not_missed():
    """Narrow calls fare well only until wide ones begin to find room."""
    blocking = unicast_blocking([1, 200], [178, 1], 1000)[:, 0]
    assert np.argmax(blocking <= 0.01) == 199
    assert blocking[370] > 0.01
    link = jaxq.Link(370, unicast=jaxq.Traffic([1, 200], [178, 1]))
    assert dimension(link, "capacity", {"unicast_blocking[0]": 0.01}).value == 199
    # Wide calls are all blocked up to there, which is no reason to stop.
    wide = unicast_blocking([1, 200], [178, 0.01], 1000)[:, 1]
    link = jaxq.replace(link, {"unicast.load[1]": 0.01})
    assert dimension(link, "capacity", {"unicast_blocking[1]": 0.5}).value == np.argmax(wide <= 0.5)


@given(st.floats(0.05, 0.97), st.floats(-9, -0.1))
def test_the_fewest_places(load, power):
    bound = 10**power
    room = dimension(Buffer(load, 5), "room", {"loss": bound}).value
    assert buffer_loss(load, room) <= bound * (1 + 1e-11)
    assert room == 0 or buffer_loss(load, room - 1) > bound


def test_many_candidates_share_few_programs_and_a_second_call_none():
    options = {"options": {"cutoff": 9999}}
    with compilations() as seen:
        result = dimension(Buffer(1.0, 5), "room", {"loss": 1 / 900}, **options)
    assert result.value == 898
    assert result.trials < 200
    assert "sampled" in result.note
    assert len(seen) <= 4 + 1  # The padded sizes, and the model at the answer.
    with compilations() as seen:
        result = dimension(Buffer(1.0, 9), "room", {"loss": 1 / 300}, exhaustive=True, **options)
    assert not seen
    assert result.value == 298
    assert "sampled" not in result.note


def test_no_room_cures_an_overload():
    queue = jaxq.SingleServerQueue(jaxq.Poisson(1.3), jaxq.Exponential(1.0), waiting_room=None)
    with pytest.raises(
        jaxq.SolveError, match=r"0 to 64 .* best reachable.*loss is 0.230769"
    ) as caught:
        dimension(queue, "waiting_room", at_most={"loss": 0.01})
    np.testing.assert_allclose(caught.value.readings[0].value, 1 - 1 / 1.3, 1e-6)
    assert dimension(queue, "waiting_room", at_most={"loss": 0.25}).value == 8


def test_the_limit_of_the_model_ends_the_search():
    with pytest.raises(jaxq.SolveError, match=r"0 to 20000 .* No larger value is allowed"):
        dimension(Buffer(1.0, 5), "room", {"loss": 1e-9})


def test_which_edge():
    def mean_number(room):
        return np.average(np.arange(room + 2), weights=1.0 ** np.arange(room + 2))

    model = Buffer(1.0, 5)
    result = dimension(model, "room", {"mean_number": 10.2})
    assert (result.value, result.edge) == (19, "greatest")
    assert mean_number(19) <= 10.2 < mean_number(20)
    both = {"mean_number": 110.6, "loss": 1 / 220.5}
    assert dimension(model, "room", both).value == 219
    assert dimension(model, "room", both, find="greatest").value == 220
    assert dimension(model, "room", {"mean_number": 0.6}).value == 0
    assert dimension(model, "room", {"mean_number": 10.2}, find="least").value == 0
    assert dimension(model, "room", {"loss": 0.01}, between=(110, 120)).value == 110
    anything = dimension(model, "room", {"loss": 0.9})
    assert (anything.value, anything.binding) == (0, None)
    assert "Every value tried meets the bounds" in str(anything)
    with pytest.raises(jaxq.SolveError, match="no greatest"):
        dimension(Buffer(0.5, 5), "room", {"mean_number": 2}, find="greatest")


def test_a_whole_distribution_is_read_at_its_true_shape():
    for metric in ("law[-1]", lambda solution: solution.law[-1]):
        result = dimension(Buffer(0.5, 1), "room", {metric: 0.1})
        assert result.value == 2
        assert result.solution.law.shape == (4,)


@pytest.mark.parametrize(
    "last",
    [lambda law: law[-1], lambda law: law.ravel()[-1], lambda law: np.asarray(law)[-1]],
    ids=["TypeError", "AttributeError", "IndexError"],
)
def test_any_error_that_padding_causes_in_a_function_is_recovered_from(last):
    result = dimension(Buffer(0.5, 1), "room", {lambda solution: last(solution.law): 0.1})
    assert result.value == 2


def test_a_fault_in_a_function_is_raised_as_it_is():
    with pytest.raises(AttributeError, match="losss") as caught:
        dimension(Buffer(0.5, 1), "room", {lambda solution: solution.losss: 0.1})
    assert caught.value.__context__ is None


def test_a_function_may_build_the_model_and_a_bound_may_read_it():
    assert dimension(lambda pairs: Buffer(1.0, 2 * pairs), "pairs", {"loss": 0.02}).value == 24
    # The load changes with the room, so a padded model would be another one.
    assert dimension(lambda n: Buffer(1 / (n + 1), n), "n", {"loss": 0.05}).value == 2
    assert dimension(Buffer(1.0, 1), "room", {lambda m, s: m.room * s.loss: 0.81}).value == 8


def test_a_failed_solve_below_the_answer_raises():
    options = {"options": {"cutoff": 10}}
    with pytest.raises(jaxq.SolveError, match=r"may have been missed.* is 10\..*TRUNCATED"):
        dimension(Buffer(1.0, 1), "room", {"loss": 0.01}, **options)
    assert dimension(Buffer(1.0, 1), "room", {"loss": 0.1}, **options).value == 8


def test_what_a_static_count_cannot_do():
    with pytest.raises(ValueError, match="no fractional values"):
        dimension(Buffer(1.0, 1), "room", {"loss": 0.1}, integer=False)
    with pytest.raises(ValueError, match="cannot be searched under jit or vmap"):
        jax.jit(lambda load: dimension(Buffer(load, 1), "room", {"loss": 0.1}).value)(1.0)


@pytest.mark.slow
def test_one_entry_of_a_tandem_capacity():
    tandem = jaxq.Tandem([1, 0.5], [2.0, 1.5], [3, 4], 0.5, 0.2, 0.1, 0.5, 2)
    result = dimension(tandem, "capacity[0]", {"blocking[0]": 1e-3})
    smaller = jaxq.replace(tandem, {"capacity[0]": result.value - 1})
    assert result.model.capacity == (result.value, 4)
    assert result.solution.blocking[0] <= 1e-3 < smaller.solve().blocking[0]
