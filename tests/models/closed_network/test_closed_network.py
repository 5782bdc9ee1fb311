"""Both methods against the defining sums, closed forms and Ciw."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import jaxq
from tests import strategies
from tests.models.closed_network import oracle

close = np.testing.assert_allclose
DEMAND = np.array([[0.1, 0.02], [0.3, 0.9], [0.05, 0.0]])
slow = pytest.mark.slow


@given(
    seed=strategies.seeds,
    decades=st.floats(0, 12),
    servers=st.sampled_from([(1, 1, 1), (1, np.inf, 0.5), (3, 1, 4), (2.5, np.inf, 9)]),
)
def test_random_networks_are_exact(seed, decades, servers):
    rng = np.random.default_rng(seed)
    times = 10 ** (decades * rng.uniform(-0.5, 0.5, (4, 2))) * (rng.random((4, 2)) < 0.7)
    times[rng.integers(4), :] += 1
    solution = jaxq.ClosedNetwork([2, 4], times[1:], times[0], servers).solve().check()
    throughput, number = oracle.solve([2, 4], times[1:], times[0], lambda i, n: min(n, servers[i]))
    close(solution.throughput, throughput, 1e-10)
    close(solution.mean_number, number, 1e-10)
    close(solution.throughput_curve[-1], throughput, 1e-10)
    close(solution.utilization, times[1:] @ throughput / servers, 1e-10)


@slow
def test_speeds_that_rise_and_fall_with_three_classes():
    speedup = np.array([[1, 1.8, 1.2, 0.4], [1, 2, 3, 3], [2, 2, 2, 2]])
    demand, population = np.c_[DEMAND, [0.2, 0.1, 0.4]], [2, 3, 1]
    solution = jaxq.ClosedNetwork(population, demand, speedup=speedup).solve()
    expected = oracle.solve(population, demand, [0] * 3, lambda i, n: speedup[i, min(n, 4) - 1])
    close(solution.throughput, expected[0], 1e-11)
    close(solution.mean_number, expected[1], 1e-11)


@slow
@pytest.mark.parametrize("servers", [1, 20, 2000])
def test_the_machine_repair_curve_at_every_population(servers):
    """With 2,000 servers, the weights at one station span far more than a float's range."""
    think = 4000 / servers - 1
    curve = jaxq.ClosedNetwork(5000, [1.0], think, servers).solve().throughput_curve
    for users in (1, 100, 3900, 4100, 5000):
        down = np.arange(users + 1)
        rates = np.log(np.arange(users, 0, -1) / think / np.minimum(down[1:], servers))
        law = special.softmax(np.append(0, rates.cumsum()))
        close(curve[users - 1], law @ np.minimum(down, servers), 1e-8)


@slow
@pytest.mark.parametrize("servers", [(1, 1, 1), (2, 3, np.inf)])
def test_open_classes_are_the_limit_of_a_large_population_that_thinks_long(servers):
    need, rate = np.array([[0.2], [0.4], [0.1]]), 1.5
    mixed = jaxq.ClosedNetwork(4, DEMAND[:, 0], 0.5, servers, [rate], need).solve()

    def closed(users):
        network = jaxq.ClosedNetwork(
            [4, users], np.c_[DEMAND[:, 0], need], [0.5, users / rate], servers
        )
        return np.asarray(network.solve().mean_number)

    number = (8 * closed(8000) - 6 * closed(4000) + closed(2000)) / 3  # Richardson's extrapolation.
    close(mixed.mean_number, number[:, 0], 1e-5)
    close(mixed.open_number, number[:, 1:], 1e-5)
    close(mixed.open_response * rate, number[:, 1].sum(), 1e-5)


@slow
def test_open_overload_starves_only_those_who_visit():
    network = jaxq.ClosedNetwork(
        [2, 4], [[1, 0], [0, 1]], 0, 1, [3], [[0.5], [0]], stations=["a", "b"]
    )
    solution = network.solve()
    assert solution.mean_response.tolist() == [np.inf, 4]
    assert solution.throughput.tolist() == [0, 1]
    assert solution.utilization.tolist() == [1.5, 1]
    with pytest.raises(jaxq.SolveError, match=r"UNSTABLE.*station a"):
        solution.check()


@slow
@pytest.mark.parametrize("servers", [(1, 1, 1), (3, 1, 2)])
def test_slopes_at_zero_demand_and_think_time(servers):
    def throughput(x):
        return jaxq.ClosedNetwork([2, 4], DEMAND + x[0], x[1], servers).solve().throughput.sum()

    def by_sums(x):
        return oracle.solve([2, 4], DEMAND + x[0], [x[1]] * 2, lambda i, n: min(n, servers[i]))[
            0
        ].sum()

    steps = 1e-6 * np.eye(2)
    slopes = [(4 * by_sums(h) - by_sums(2 * h) - 3 * by_sums(0 * h)) / 2e-6 for h in steps]
    close(jax.grad(throughput)(np.zeros(2)), slopes, 1e-7)


@slow
def test_studies_pad_the_population_and_trace_the_servers():
    site = jaxq.ClosedNetwork(60, DEMAND[:, 0], 5.0, stations=["web", "app", "db"])
    grid = {"population": [1, 7, 60], "servers[app]": [1, 4, 40]}
    found = jaxq.sweep(site, grid, ["throughput"])["throughput"]
    for column, servers in enumerate(grid["servers[app]"]):
        solution = jaxq.replace(site, {"servers[app]": servers}).solve()
        close(found[:, column], solution.throughput_curve[np.array([0, 6, 59])], 1e-11)
    most = jaxq.dimension(site, "population", at_most={"mean_response": 2.0}).value
    assert most == (site.solve().response_curve <= 2).sum()


@slow
@pytest.mark.parametrize("servers", [(1, 1, 1), (1, 8, 2)])
def test_linearizer_is_close(servers):
    network = jaxq.ClosedNetwork([300, 50], DEMAND / 10, [7.0, 5.0], servers, [2], [[0.1]] * 3)
    exact, approximate = network.solve(), network.solve("approximate").check()
    assert (exact.method, approximate.method) == ("exact", "approximate")
    close(approximate.throughput, exact.throughput, 0.01)
    close(approximate.mean_response, exact.mean_response, 0.08)
    close(approximate.open_response, exact.open_response, 0.08)


@slow
def test_fifty_classes_at_five_hundred_stations():
    rng = np.random.default_rng(0)
    network = jaxq.ClosedNetwork([2] * 50, rng.random((500, 50)), 5.0, rng.choice([1, 4], 500))
    solution = network.solve().check()
    assert solution.method == "approximate"
    assert solution.utilization.max() < 1
    close(solution.mean_number.sum(axis=0) + 5 * solution.throughput, 2, 1e-10)
    with pytest.raises(ValueError, match='method="approximate"'):
        network.solve("exact")


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        (([2, 3], [0.1, 0.2]), r"demand must have shape \[stations, classes\]"),
        ((2, [[0.1], [0.2]]), r"demand must have shape \[stations\]"),
        ((2.5, [0.1]), "population must be a whole number"),
        ((2, [0.0]), "demand must be positive at some station"),
        ((2, [0.1], 0, 0), "servers must be above 0"),
        ((2, [0.1], 0, 1, [1.0]), "together"),
        ((2, [0.1], 0, 2, None, None, [[1, 2]]), "takes its place"),
    ],
)
def test_bad_input_is_named(fields, words):
    with pytest.raises(ValueError, match=words):
        jaxq.ClosedNetwork(*fields)


@pytest.mark.slow
def test_a_false_fixed_point_of_linearizer_is_not_ok():
    demand = [[1.361, 0, 0.283], [1.101, 0.625, 0.187], [0, 0.282, 11.986], [1.031, 0.73, 1.063]]
    demand += [[1.167, 0.742, 1.09]]
    site = jaxq.ClosedNetwork([380, 27, 11], demand, servers=[1, 1, np.inf, 1, np.inf])
    exact = site.solve("exact").mean_response
    for servers in ([1, 1, np.inf, 1, np.inf], [1, 1, 196, 1, 88]):
        found = jaxq.replace(site, {"servers": servers}).solve("approximate")
        assert not found.ok or np.allclose(found.mean_response, exact, rtol=0.25)


@pytest.mark.filterwarnings("ignore::jaxq.PrecisionWarning")
@pytest.mark.parametrize(
    ("population", "servers", "wide"),
    [
        ([12], [1, 1, np.inf], False),
        pytest.param([12], [2, 1, np.inf], False, marks=slow),
        pytest.param([12], [2, 1, np.inf], True, marks=slow),
        pytest.param([2, 4], [2, 1, np.inf], False, marks=slow),
    ],
)
def test_the_response_curve_keeps_its_digits_beside_a_long_think_time(population, servers, wide):
    demand = DEMAND[:, : len(population)]
    for think in ([3.0, 1.0], [4e3, 1.0], [1e7, 1e7], [1e13, 1e3]):
        think = think[: len(population)]
        with jax.enable_x64(wide):
            solution = jaxq.ClosedNetwork(population, demand, think, servers).solve().check()
        for users, *curves in list(
            zip(
                *(
                    np.asarray(x)
                    for x in (solution.users, solution.throughput_curve, solution.response_curve)
                ),
                strict=True,
            )
        )[1::2]:
            rates, numbers = oracle.solve(
                users.astype(int).tolist(), demand, think, lambda i, n: min(n, servers[i])
            )
            close(curves, [rates, numbers.sum(axis=0) / rates], 1e-3)
