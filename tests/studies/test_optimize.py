"""Optimisation against closed forms and brute force."""

import itertools

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize_scalar

import jaxq
from tests.models.single_server import oracle as queues
from tests.models.tandem import oracle as tandems

close = np.testing.assert_allclose
slow = pytest.mark.slow
ROUTING = np.array([[0, 0.5, 0.3], [0.1, 0, 0.4], [0.2, 0, 0]])
ARRIVALS = np.array([1.0, 0.2, 0.0])
FLOW = np.linalg.solve(np.eye(3) - ROUTING.T, ARRIVALS)


def brute_force(cost, counts, ends):
    """The least `cost(count, x)`, as (cost, count, x)."""
    runs = {
        count: minimize_scalar(lambda x, n=count: cost(n, x), bounds=ends, options={"xatol": 1e-9})
        for count in counts
    }
    return min((run.fun, count, run.x) for count, run in runs.items())


def mm1(mean_service):
    return jaxq.SingleServerQueue(jaxq.Poisson(1.0), jaxq.Exponential(mean_service))


def speed_and_delay(model, solution):
    """Least at a service rate of 1 + 2 = 3, where it is 5."""
    return 1 / model.service.mean + 4 * solution.mean_number


@slow
@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_kleinrocks_square_root_assignment(unit):
    network, total = jaxq.Network(ARRIVALS / unit, ROUTING, 5 * unit), 6.0
    result = jaxq.optimize(
        network,
        lambda _, solution: solution.mean_sojourn,
        {"mean_service": (0.05 * unit, 5 * unit)},
        at_most={lambda model, _: jnp.sum(1 / model.mean_service): total / unit},
    )
    rates = FLOW + (total - FLOW.sum()) * FLOW**0.5 / (FLOW**0.5).sum()
    assert result.converged
    close(unit / result.values["mean_service"], rates, 1e-5)
    assert (unit / result.values["mean_service"]).sum() <= total * (1 + 1e-12)


@pytest.mark.parametrize("optimizer", [None, pytest.param(optax.adam(0.01), marks=slow)])
def test_recovers_from_an_unstable_start(optimizer):
    result = jaxq.optimize(
        mm1(5.0), speed_and_delay, {"service.mean": (0.01, 10)}, optimizer=optimizer
    )
    assert result.converged
    close([result.values["service.mean"], result.cost], [1 / 3, 5], 1e-4)


@slow
def test_a_cost_may_read_the_arguments_of_a_builder():
    def cost(model, solution, values):
        return values["speed"] + 4 * solution.mean_number

    result = jaxq.optimize(lambda speed: mm1(1 / speed), cost, {"speed": (0.5, 9)})
    close([result.values["speed"], result.cost], [3, 5], 1e-4)


@slow
def test_an_impossible_bound_is_no_success():
    ranges, bound = {"service.mean": (0.5, 2)}, {"utilization": 0.1}
    result = jaxq.optimize(mm1(0.6), speed_and_delay, ranges, at_most=bound)
    assert not result.converged
    assert not result.feasible
    with pytest.raises(jaxq.SolveError):
        jaxq.optimize(mm1(0.6), speed_and_delay, {"service.mean": (1.5, 2)})


@slow
def test_room_and_speed_of_a_queue():
    def price(room, mean, loss, wait):
        return 0.15 * room + 2 / mean + 60 * loss + 0.3 * wait

    def exact(room, mean):
        matrices = 0.5 * np.array([-1, 0.5, 0.5]).reshape(3, 1, 1)
        means = queues.Chain(matrices, queues.erlang(2, mean), room, queues.erlang(1, 1.0)).means()
        return price(room, mean, means["loss"], means["mean_wait"])

    arrivals = jaxq.BatchPoisson(0.5, [0.5, 0.5])
    result = jaxq.optimize(
        jaxq.SingleServerQueue(arrivals, jaxq.Erlang(2, 1.0), 3, jaxq.Exponential(1.0)),
        lambda m, s: price(m.waiting_room, m.service.mean, s.loss, s.mean_wait),
        {"waiting_room": (1, 16), "service.mean": (0.1, 2)},
    )
    found = result.cost, result.values["waiting_room"], result.values["service.mean"]
    close(found, brute_force(exact, range(1, 17), (0.1, 2)), 1e-5)


@slow
def test_servers_and_speed_of_a_network():
    def number(load, servers):
        blocked = 1.0
        for k in range(1, servers + 1):
            blocked = load * blocked / (k + load * blocked)
        return load + servers * blocked / (servers - load * (1 - blocked)) * load / (servers - load)

    def exact(servers, mean):
        if (FLOW * mean >= servers).any():
            return 1e6 * mean
        return sum(servers) / mean**2 + 3 * sum(map(number, FLOW * mean, servers))

    result = jaxq.optimize(
        jaxq.Network(ARRIVALS, ROUTING, 1.0),
        lambda m, s: (m.servers / m.mean_service**2).sum() + 3 * s.mean_number.sum(),
        {"servers": (1, 4), "mean_service:scale": (0.2, 3)},
        integer=["servers"],
    )
    cost, servers, mean = brute_force(exact, itertools.product(range(1, 5), repeat=3), (0.2, 3))
    assert tuple(result.values["servers"]) == servers
    close([result.cost, result.values["mean_service:scale"]], [cost, mean], 1e-5)


@slow
def test_capacity_and_speed_of_a_tandem():
    def exact(capacity, rate):
        fields = tandems.SMALL | {"capacity": [3, capacity], "service_rate": [2.0, rate]}
        blocking = tandems.metrics(fields, tandems.exact(fields))["blocking"][1]
        return 0.3 * capacity + rate + 20 * blocking

    result = jaxq.optimize(
        jaxq.Tandem(**tandems.SMALL),
        lambda m, s: 0.3 * m.capacity[1] + m.service_rate[1] + 20 * s.blocking[1],
        {"capacity[1]": (1, 8), "service_rate[1]": (0.5, 6)},
    )
    found = result.cost, result.values["capacity[1]"], result.values["service_rate[1]"]
    close(found, brute_force(exact, range(1, 9), (0.5, 6)), 1e-5)


@pytest.mark.parametrize(
    ("ranges", "words"),
    [({"service.maen": (0, 1)}, "service.mean"), ({"service.mean": (2, 1)}, "holds no number")],
)
def test_bad_ranges_are_named(ranges, words):
    with pytest.raises(ValueError, match=words):
        jaxq.optimize(mm1(0.5), speed_and_delay, ranges)
