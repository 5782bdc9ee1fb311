"""Replay against a plain event simulation, Ciw and NumPy."""

from pathlib import Path

import ciw
import jax
import numpy as np
import pytest

import jaxq
from jaxq.core.metrics import Metric
from tests.models.replay.event_list import simulate

close = np.testing.assert_allclose
RANDOM = np.random.default_rng(0)
TIMES = np.cumsum(RANDOM.exponential(1, 300) * RANDOM.choice([0, 0.3, 3], 300))
DURATIONS = RANDOM.lognormal(0.5, 1, 300)
SLOWDOWN = [1.0, 1.7, 2.9]
AZURE = Path(__file__).parents[4] / "shared" / "data" / "azure_llm_requests.csv"
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("servers", "room", "slowdown"),
    [
        (3, None, None),
        (3, 2, SLOWDOWN),
        pytest.param(3, 2, None, marks=slow),
        pytest.param(1, 0, [1.5], marks=slow),
        pytest.param(3, None, SLOWDOWN, marks=slow),
        pytest.param(1, 0, SLOWDOWN, marks=slow),
        pytest.param(400, 500, None, marks=slow),
    ],
)
def test_equals_an_event_simulation(servers, room, slowdown):
    solution = jaxq.Replay(TIMES, DURATIONS, servers, room, slowdown).solve().check()
    waits, responses = simulate(TIMES, DURATIONS, servers, room, slowdown or [1])
    close(solution.waits, waits, atol=1e-10)
    close(solution.responses, responses, atol=1e-10)
    span, served = np.nanmax(TIMES + responses) - TIMES[0], ~np.isnan(waits)
    expected = {
        "mean_wait": np.nanmean(waits),
        "mean_response": np.nanmean(responses),
        "mean_queue": np.nansum(waits) / span,
        "mean_number": np.nansum(responses) / span,
        "utilization": np.nansum(responses - waits) / span / servers / len(slowdown or [1]),
        "throughput": served.sum() / span,
        "loss": 1 - served.mean(),
        "wait_probability": (waits[served] > 0).mean(),
    }
    for name, value in expected.items():
        close(getattr(solution, name), value, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("points", [6, pytest.param(41, marks=slow)])
def test_distributions_are_those_of_numpy(points):
    solution = jaxq.Replay(TIMES, DURATIONS, 3, 2, SLOWDOWN).solve()
    waits, responses = np.asarray(solution.waits), np.asarray(solution.responses)
    q, served = np.linspace(0, 1, points) ** 0.5, ~np.isnan(waits)
    close(solution.wait_quantile(q), np.nanquantile(waits, q), 1e-12)
    close(solution.response_quantile(q), np.nanquantile(responses, q), 1e-12)
    close(solution.response_cdf(9 * q), (responses[served, None] <= 9 * q).mean(axis=0))
    close(solution.service_level(q), (waits[:, None] <= q).mean(axis=0))


@slow
def test_equals_ciw():
    times = np.cumsum(RANDOM.exponential(0.8, 300))
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential([*np.diff(times, prepend=0), 1e9])],
        service_distributions=[ciw.dists.Sequential(list(DURATIONS))],
        number_of_servers=[3],
    )
    run = ciw.Simulation(network)
    run.simulate_until_max_time(1e6)
    waits = [r.waiting_time for r in sorted(run.get_all_records(), key=lambda r: r.id_number)]
    close(jaxq.Replay(times, DURATIONS, 3).solve().waits, waits, atol=1e-9)


@slow
@pytest.mark.parametrize("slowdown", [None, SLOWDOWN])
def test_a_sweep_pads_servers_and_room(slowdown):
    grid = {"servers": [1, 2, 5], "waiting_room": [1, 4]}
    replay = jaxq.Replay(TIMES, DURATIONS, slowdown=slowdown)
    found = jaxq.sweep(replay, grid, ["response_quantile(0.9)"])["response_quantile(0.9)"]
    for (i, j), value in np.ndenumerate(found):
        sizes = grid["servers"][i], grid["waiting_room"][j]
        close(value, np.nanquantile(simulate(TIMES, DURATIONS, *sizes, slowdown or [1])[1], 0.9))


def scaled(metrics, *pool):
    def read(x):
        solution = jaxq.Replay(TIMES * x[0], DURATIONS * x[1], *pool).solve()
        return jax.numpy.stack([Metric(name)(solution) for name in metrics])

    return read


@slow
@pytest.mark.parametrize("pool", [(3,), (1, None, [0.3, 0.5, 0.9])])
def test_derivatives_are_pathwise_or_nan_and_do_not_mix(pool):
    smooth = ["mean_wait", "utilization", "response_quantile(0.9)"]
    read, x = scaled([*smooth, "wait_probability", "wait_cdf(1)"], *pool), np.ones(2)
    expected = np.array([read(x + h) - read(x - h) for h in 1e-7 * np.eye(2)]).T / 2e-7
    for mode in (jax.jacrev, jax.jacfwd):
        found = jax.jit(mode(read))(x)
        close(found[:3], expected[:3], 1e-5)
        assert np.isnan(found[3:]).all()


@slow
@pytest.mark.parametrize("pool", [(3, 2), (3, None, SLOWDOWN)])
def test_what_jumps_has_no_derivative(pool):
    metrics = ["mean_wait", "throughput", "response_quantile(0.9)"] + ["loss"] * bool(pool[1])
    for mode in (jax.jacrev, jax.jacfwd):
        assert np.isnan(jax.jit(mode(scaled(metrics, *pool)))(np.ones(2))).all()


def test_epoch_times_and_ties():
    """A departure at the instant of an arrival comes first, whatever rounding says."""
    for origin in (0, 1.7e9):
        solution = jaxq.Replay(origin + 0.1 * np.arange(300), 0.3, 3).solve().check()
        assert solution.wait_probability == 0
    close(
        jaxq.Replay(1.7e9 + TIMES, DURATIONS, 3).solve().waits,
        simulate(TIMES, DURATIONS, 3)[0],
        atol=1e-6,
    )


@slow
@pytest.mark.filterwarnings("ignore::jaxq.PrecisionWarning")
def test_32_bits_are_right_or_not_ok():
    with jax.enable_x64(False):
        kept = jaxq.Replay(1.7e9 + TIMES, DURATIONS, 3).solve().check()
        close(kept.mean_wait, simulate(TIMES, DURATIONS, 3)[0].mean(), 1e-4)
        assert not jaxq.Replay((1.7e9 + TIMES).astype(np.float32), DURATIONS, 3).solve().ok
        assert not jaxq.Replay(TIMES + 1e7 * (TIMES > 9), DURATIONS, 3).solve().ok


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([0, 2, 1], 1), r"times must be in order.*got 1 at index \[2\]"),
        (([0, 1, 2], [1, 1]), "durations must have shape.*times has 3 customers"),
        (([0, 1], [1, -1]), "durations must be finite and non-negative"),
        (([0, np.nan], 1), "times must be finite"),
        (([], []), "times must not be empty"),
        (([0], 1, 0), "servers must be a whole number, at least 1"),
        (([0], 1, 1, None, [1, 0]), "slowdown must be finite and positive"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, words):
    with pytest.raises(ValueError, match=words):
        jaxq.Replay(*arguments)


def test_model_file(tmp_path):
    replay = jaxq.Replay(1.7e9 + TIMES, DURATIONS, 3, 2, SLOWDOWN)
    jaxq.save(replay, tmp_path / "replay.toml")
    loaded = jaxq.load(tmp_path / "replay.toml")
    np.testing.assert_array_equal(loaded.solve().waits, replay.solve().waits)


@slow
@pytest.mark.skipif(not AZURE.exists(), reason="azure_llm_requests.csv is not in ../shared/data")
@pytest.mark.parametrize(("slowdown", "servers"), [(None, 18), (1 + 0.15 * np.arange(8), 5)])
def test_azure_trace(slowdown, servers):
    tokens = np.loadtxt(AZURE, delimiter=",", skiprows=1, usecols=(1, 2))
    durations = 0.05 + tokens @ [0.0001, 0.025]
    replay = jaxq.Replay(jaxq.read_trace(AZURE, "TIMESTAMP"), durations, slowdown=slowdown)
    found = jaxq.dimension(replay, "servers", at_most={"response_quantile(0.99)": 10})
    assert found.value == servers


@slow
@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize("pool", [(2,), (1, 0), (2, 0, [1, 1])])
def test_very_short_logs(count, pool):
    def response(scale):
        return jaxq.Replay(np.arange(count), 0.5 * scale, *pool).solve().mean_response

    values, slopes = jax.lax.map(jax.value_and_grad(response), np.array([1.0, 1.5]))
    close(values, [0.5, 0.75])
    close(slopes, np.nan if pool[1:] else 0.5)
