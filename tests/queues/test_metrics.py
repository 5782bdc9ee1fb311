"""Every queue answers the same questions, and agrees with a chain, a formula or a simulation."""

import warnings

import jax
import numpy as np
import pytest
from scipy import linalg, stats
from scipy.sparse.linalg import expm_multiply, spsolve

import jaxq
from tests.models.queue.chain import BruteForce, explore
from tests.models.replay.event_list import simulate as event_list
from tests.models.test_batch import BURSTS, TIMES, arrival_groups
from tests.simulation import assert_within_interval

close = np.testing.assert_allclose
slow = pytest.mark.slow
POISSON, EXPONENTIAL = jaxq.Poisson(0.5), jaxq.Exponential(1.0)
INITIAL, GENERATOR = np.array([0.7, 0.3]), np.array([[-3.0, 1.0], [0.2, -0.7]])


def stationary(rates):
    law = np.append(1.0, spsolve(rates[1:, 1:].T.tocsc(), -rates[[0], 1:].toarray()[0]))
    return law / law.sum()


def pmf(counts, weights, size):
    return np.bincount(counts, weights, size)[:size]


def over_time(starts, ends, size):
    """The shares of time from the first start to the last end with 0, 1, ... spells under way."""
    times = np.sort(np.r_[starts, ends])
    counts = [np.searchsorted(np.sort(x), times[:-1], "right") for x in (starts, ends)]
    return pmf(counts[0] - counts[1], np.diff(times), size) / np.ptp(times)


def long_log():
    random = np.random.default_rng(0)
    return jaxq.Replay(random.exponential(2, 200_000).cumsum(), random.exponential(1, 200_000))


MM1 = {
    "multi": (lambda: jaxq.MultiServerQueue(0.5, 1.0, 1).solve(), 1e-9),
    "single": (lambda: jaxq.SingleServerQueue(POISSON, EXPONENTIAL).solve(), 1e-7),
    "renewal": (
        lambda: jaxq.SingleServerQueue(jaxq.Renewal(jaxq.Weibull(2.0, 1.0)), EXPONENTIAL).solve(),
        1e-6,
    ),
    "exact": (lambda: jaxq.Queue(POISSON, EXPONENTIAL).solve("exact"), 1e-9),
    "approximate": (lambda: jaxq.Queue(POISSON, EXPONENTIAL).solve("approximate"), 1e-3),
    "simulation": (
        lambda: jaxq.Queue(POISSON, EXPONENTIAL).solve("simulation", customers=12_000),
        0.04,
    ),
    "replay": (lambda: long_log().solve(), 0.04),
    "priority": (lambda: jaxq.PriorityQueue([0.5], EXPONENTIAL).solve(), 1e-7),
}


@slow
@pytest.mark.parametrize("name", MM1)
def test_every_queue_gives_the_same_answers_for_mm1(name):
    solution, tolerance = MM1[name][0]().check(), MM1[name][1]
    means = {"mean_number": 1, "mean_queue": 0.5, "mean_wait": 1, "mean_response": 2, "loss": 0}
    shares = {"utilization": 0.5, "throughput": 0.5, "wait_probability": 0.5, "abandonment": 0}
    for metric, true in (means | shares).items():
        close(getattr(solution, metric), true, tolerance, err_msg=metric)
    for metric, argument, true in [
        ("wait_cdf", 2, 1 - 0.5 / np.e),
        ("service_level", 2, 1 - 0.5 / np.e),
        ("response_cdf", 2, 1 - 1 / np.e),
        ("wait_quantile", 0.9, 2 * np.log(5)),
        ("response_quantile", 0.9, 2 * np.log(10)),
        ("number_pmf", 3, [1 / 2, 1 / 4, 1 / 8]),
        ("queue_pmf", 3, [3 / 4, 1 / 8, 1 / 16]),
    ]:
        close(getattr(solution, metric)(argument).ravel(), true, tolerance, err_msg=metric)


@pytest.mark.parametrize(
    ("servers", "room", "impatience"),
    [(3, 4, 0.5), pytest.param(6, None, 0, marks=slow), pytest.param(3, None, 2.0, marks=slow)],
)
def test_the_lengths_in_a_pool_against_a_chain(servers, room, impatience):
    chain = BruteForce(np.array(BURSTS), INITIAL, GENERATOR, servers, room or 150, impatience)
    states, rates = explore([(0, (), 0)], chain.moves)
    busy, waiting = np.array([(len(stages), queue) for _, stages, queue in states]).T
    patience = jaxq.Exponential(1 / impatience) if impatience else None
    pool = jaxq.Queue(
        jaxq.BMAP(BURSTS), jaxq.PhaseType(INITIAL, GENERATOR), servers, room, patience
    )
    solution = pool.solve("exact").check()
    close(solution.number_pmf(12), pmf(busy + waiting, stationary(rates), 12), 1e-8)
    close(solution.queue_pmf(12), pmf(waiting, stationary(rates), 12), 1e-8)
    if room is None and not impatience:
        padded = jaxq.sweep(pool, {"servers": [5, 6, 7]}, ["number_pmf(12)"], method="exact")
        close(padded["number_pmf(12)"][1], solution.number_pmf(12), 1e-10)


@slow
def test_the_lengths_with_constant_service_against_crommelins_chain():
    number = np.arange(400)
    queue = np.maximum(number - 3, 0)
    law = np.linalg.matrix_power(stats.poisson.pmf(number - queue[:, None], 2.7), 2**13)[0]
    solution = jaxq.Queue(jaxq.Poisson(2.7), jaxq.Deterministic(1.0), 3).solve()
    close(solution.number_pmf(200), law[:200], 1e-8)
    close(solution.queue_pmf(200), pmf(queue, law, 200), 1e-8)
    assert not jaxq.Queue(jaxq.Poisson(4), jaxq.Deterministic(1.0), 3).solve().queue_pmf(200).any()


@slow
@pytest.mark.parametrize("room", [None, 5])
def test_the_lengths_with_any_patience(room):
    """A Weibull law of shape 1 is exponential, but takes the algorithm for any patience."""
    number = np.arange(1, 5 + (room or 600))
    deaths = np.minimum(number, 4) + np.maximum(number - 4, 0) / 50
    law = np.append(1.0, np.cumprod(4.5 / deaths))
    pool = jaxq.Queue(jaxq.Poisson(4.5), EXPONENTIAL, 4, room, jaxq.Weibull(50.0, 1.0))
    close(pool.solve().number_pmf(150), pmf(np.r_[0, number], law, 150) / law.sum(), 1e-7)
    steep = jaxq.replace(pool, {"patience.shape": 4.0}).solve()
    close(steep.number_pmf(400) @ np.c_[np.ones(400), np.arange(400)], [1, steep.mean_number], 1e-8)


@slow
@pytest.mark.parametrize(("servers", "distance"), [(8, 1e-3), (60, 0.07)])
def test_the_approximate_lengths_against_the_exact_ones(servers, distance):
    service = jaxq.Hyperexponential([0.887, 0.113], [0.5637, 4.425])
    for load in (0.8, 0.9, 0.97):
        pool = jaxq.Queue(jaxq.Poisson(load * servers), service, servers)
        found, true = (pool.solve(method).number_pmf(4000) for method in ("approximate", "exact"))
        assert abs(found - true).sum() / 2 < distance
        close(*(np.searchsorted(np.cumsum(law), 0.99) for law in (found, true)), 0.1)


@slow
def test_simulated_lengths_have_honest_errors():
    pool = jaxq.Queue(jaxq.Poisson(4.5), EXPONENTIAL, 4, 5, jaxq.Exponential(2.0))
    law = np.append(1.0, np.cumprod(4.5 / np.r_[1:5, 4.5:7:0.5]))
    solution = pool.solve("simulation", customers=20_000, replications=3)
    for name, true in (("number_pmf", law), ("queue_pmf", np.r_[law[:5].sum(), law[5:], [0] * 4])):
        found, error = (getattr(each, name)(10) for each in (solution, solution.standard_error))
        scores = (found - true / law.sum()) / error
        assert 0.3 < abs(scores).max() < 4
        assert error.max() < 0.01


@pytest.mark.parametrize("room", [None, pytest.param(2, marks=slow)])
def test_the_lengths_in_a_replay_against_an_event_list(room):
    random = np.random.default_rng(1)
    times, durations = 1e3 + random.poisson(1, 300).cumsum(), 1.0 + random.poisson(1.5, 300)
    waits, responses = event_list(times, durations, 3, room)
    times, replay = times[waits >= 0], jaxq.Replay(times, durations, 3, room).solve()
    waits, ends = waits[waits >= 0], times + responses[waits >= 0]
    close(replay.number_pmf(9), over_time(times, ends, 9), 1e-12)
    last = [ends.max()]
    close(replay.queue_pmf(9), over_time(np.r_[times, last], np.r_[times + waits, last], 9), 1e-12)


@slow
def test_the_service_level_of_one_server_counts_the_refused():
    chain = BruteForce(np.array(BURSTS), INITIAL, GENERATOR, 1, 3)
    queue = jaxq.SingleServerQueue(jaxq.BMAP(BURSTS), jaxq.PhaseType(INITIAL, GENERATOR), 3)
    close(queue.solve().service_level(1.5), chain.metrics([1.5])["service_level(1.5)"], 1e-7)


@slow
@pytest.mark.parametrize(("least", "room"), [(1, None), (4, 6)])
def test_the_batch_queue_against_a_simulation(least, room):
    def simulated(seed):
        joined, starts, ends, free, offered = [], [], [], 0.0, 0

        def serve(now):
            size = min(len(joined) - len(starts), len(TIMES))
            starts.extend([now] * size)
            ends.extend([now + TIMES[size - 1]] * size)
            return ends[-1]

        for now, size in arrival_groups(BURSTS, np.random.default_rng(seed), 40_000):
            while free <= now and len(joined) - len(starts) >= least:
                free = serve(free)
            places = (room or np.inf) + (free <= now) * len(TIMES) - len(joined) + len(starts)
            joined.extend([now] * int(min(size, places)))
            offered += size
            if free <= now and len(joined) - len(starts) >= least:
                free = serve(now)
        joined = np.array(joined[: len(starts)])
        level = (starts - joined <= 0.8).sum() / offered
        return np.r_[over_time(joined, ends, 7), over_time(joined, starts, 7), level]

    solution = jaxq.BatchQueue(jaxq.BMAP(BURSTS), TIMES, least, room).solve().check()
    laws = solution.number_pmf(300), solution.queue_pmf(300)
    found = np.r_[laws[0][:7], laws[1][:7], solution.service_level(0.8)]
    assert_within_interval(found, np.array([simulated(seed) for seed in range(8)]))
    close(np.array(laws) @ np.arange(300), [solution.mean_number, solution.mean_queue], 1e-9)
    assert solution.abandonment == 0


@slow
@pytest.mark.parametrize(("servers", "preemptive"), [(1, False), (1, True), (2, False), (2, True)])
def test_two_classes_against_a_chain(servers, preemptive):
    """A state is the number of each class, and without preemption how many of each are served."""
    rates, speeds = np.array([0.2, 0.3]) * servers, [2.0 if servers == 1 else 1.0, 1.0]

    def state(present, busy):
        busy = [0, 0] if preemptive else list(busy)
        for k in (0, 1):
            busy[k] += min(present[k] - busy[k], servers - sum(busy))
        return tuple(present), tuple(busy)

    def moves(now):
        present, busy = np.array(now)
        for k, one in enumerate(np.eye(2, dtype=int)):
            yield state(present + one, busy), rates[k] * (present.sum() < 45)
            yield state(present - one, busy - one), busy[k] * speeds[k]

    states, generator = explore([((0, 0), (0, 0))], moves)
    law, (present, busy) = stationary(generator), np.array(states).swapaxes(0, 1)
    laws = [jaxq.Exponential(1 / speed) for speed in speeds]
    solution = jaxq.PriorityQueue(rates, laws, servers, preemptive).solve().check()
    for name, counts, known in (
        ("number_pmf", present, servers == 1),
        ("queue_pmf", present - busy, not preemptive),
    ):
        if known:
            close(getattr(solution, name)(8).T, [pmf(x, law, 8) for x in counts.T], atol=1e-11)
        else:
            with pytest.raises(ValueError, match="LatticeChain"):
                getattr(solution, name)(8)
    if not preemptive:
        return close(solution.service_level(1.5), solution.wait_cdf(1.5))

    def ahead(now):
        """A low customer first starts when fewer than `servers` are ahead of it."""
        if sum(now[0]) >= servers:
            yield from ((to, rate) for to, rate in moves(now) if to[0][1] <= now[0][1])

    later = expm_multiply(explore(states, ahead)[1].T * 1.5, law)
    close(solution.service_level(1.5)[1], later[present.sum(axis=1) < servers].sum(), 1e-7)


@slow
def test_priority_lengths_with_any_service():
    laws = [jaxq.LogNormal(0.5, 0.5), jaxq.Uniform(0.5, 2.5), jaxq.Deterministic(1.0)]
    desk = jaxq.PriorityQueue([0.8, 0.2, 0.0], laws)
    found = desk.solve().number_pmf(120)
    close(found.sum(axis=0), 1, 1e-8)
    close(np.arange(120) @ found, desk.solve().mean_number, 1e-5)
    heavy = jaxq.LogNormal(0.5, 3.0)
    alone = jaxq.PriorityQueue([1.8], heavy).solve().number_pmf(40)[:, 0]
    true = jaxq.SingleServerQueue(jaxq.Poisson(1.8), heavy).solve().number_pmf(40)
    close(alone, true, atol=1e-10)


@slow
def test_a_class_without_arrivals_has_its_one_sided_derivative():
    def one_present(rate):
        desk = jaxq.PriorityQueue(jax.numpy.stack([0.5, rate]), EXPONENTIAL, preemptive=True)
        return desk.solve().number_pmf(2)[1, 1]

    close(jax.grad(one_present)(0.0), 1 / (1 - 0.5) ** 2)


@slow
def test_the_lengths_in_an_interval_against_a_matrix_exponential():
    number = np.arange(60)
    rates = 3 * np.eye(60, k=1) + np.diag(np.minimum(number[1:], 2.0), -1)
    rates -= np.diag(rates.sum(axis=1))
    average = linalg.expm(np.block([[2 * rates, np.eye(60)], [np.zeros((60, 120))]]))[0, 60:]
    solution = jaxq.TimeVaryingQueue([3.0, 1.0], 2.0, 1.0, [2, 2.5]).solve()
    close(solution.number_pmf(10)[:, 0], average[:10], 1e-9)
    close(solution.queue_pmf(500)[:10, 0], pmf(np.maximum(number - 2, 0), average, 10), 1e-9)
    close(np.arange(500) @ solution.queue_pmf(500), solution.mean_queue)


def test_a_sweep_can_ask_patient_customers_for_their_abandonment():
    queue = jaxq.SingleServerQueue(jaxq.Poisson(0.5), jaxq.Exponential(1.0))
    found = jaxq.sweep(queue, {"arrivals.rate": [0.5, -1]}, ["abandonment"])
    np.testing.assert_array_equal(found["abandonment"], [0, np.nan])
    assert "abandonment" not in str(queue.solve())


BY_RATE = {
    "stages": lambda rate: jaxq.Queue(jaxq.Poisson(rate), jaxq.Erlang(2, 1.0), 2),
    "constant": lambda rate: jaxq.Queue(jaxq.Poisson(rate), jaxq.Deterministic(1.0), 2),
    "patience": lambda rate: jaxq.Queue(
        jaxq.Poisson(rate), jaxq.Exponential(1.0), 2, None, jaxq.Uniform(0, 2)
    ),
    "approximate": lambda rate: jaxq.Queue(jaxq.Poisson(rate), jaxq.LogNormal(1.0, 2.0), 2),
    "batch": lambda rate: jaxq.BatchQueue(jaxq.Poisson(rate), [0.8, 1.0]),
    "priority": lambda rate: jaxq.PriorityQueue(rate * np.array([0.2, 0.3]), jaxq.Erlang(2, 1.0)),
}


@slow
@pytest.mark.parametrize("name", BY_RATE)
def test_the_lengths_have_slopes_from_no_load_to_overload_and_hold_in_32_bits(name):
    def lengths(rate):
        return BY_RATE[name](rate).solve().number_pmf(4).reshape(4, -1)[:, -1]

    both = jax.jit(lambda rate: jax.jvp(lengths, (rate,), (1.0,)))
    (value, slope), (empty, from_zero) = both(1.2), both(0.0)
    close(slope, (both(1.2 + 1e-5)[0] - both(1.2 - 1e-5)[0]) / 2e-5, 1e-4)
    close(empty, [1, 0, 0, 0], atol=1e-7)
    close(from_zero, (both(1e-5)[0] - empty) / 1e-5, atol=2e-3)
    assert both(5.0)[0].any() == (name == "patience")
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        close(jax.jit(lengths)(1.2), value, 1e-3)
        program = jax.export.export(jax.jit(lengths), platforms=("cuda", "tpu"))(1.2)
    assert "callback" not in program.mlir_module()
