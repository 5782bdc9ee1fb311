"""A shape is compiled once, and a call answers as it would under `jax.jit`."""

import jax
import numpy as np
import pytest

import jaxq
from jaxq.runtime import compiling

close = np.testing.assert_allclose


def test_a_sweep_takes_a_rare_branch_where_one_point_needs_it():
    """With huge loads that leave a gap, no tilt serves. The three states weigh 1, w and w."""
    link = jaxq.Link(5, multicast=jaxq.Traffic([3, 4], 1.0))
    loads = np.array([0.5, 400.0])
    found = jaxq.sweep(link, {"multicast.load:scale": loads}, ["multicast_blocking[0]"])
    close(found["multicast_blocking[0]"], 1 / (2 + 1 / np.expm1(loads)), 1e-9)


@pytest.fixture
def compilations():
    """The programs that XLA has been given since the test began."""
    seen = []

    def note(event, *_, **__):
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield seen
    jax.monitoring.unregister_event_duration_listener(note)


def loss(rate):
    return jaxq.SingleServerQueue(jaxq.Poisson(rate), jaxq.Exponential(1.0), 1).solve().loss


def sweep_with_gradients(rate):
    queue = jaxq.MultiServerQueue(0.5, 1.0, 1, waiting_room=1)
    return jaxq.sweep(queue, {"arrival_rate": [rate, 1]}, "loss", gradients="arrival_rate")


@pytest.mark.parametrize("call", [loss, jax.grad(loss), sweep_with_gradients])
def test_only_the_first_call_compiles(call, compilations):
    call(0.5)
    assert compilations
    compilations.clear()
    for rate in np.linspace(0.1, 3, 40).tolist():
        call(rate)
    assert not compilations


@pytest.mark.parametrize(
    ("function", "effort"),
    [
        (lambda x: x + 1, compiling.QUICK),
        (lambda x: jax.lax.scan(lambda y, _: (y * y, None), x, length=10**9)[0], compiling.FULL),
        (lambda x: x * jax.random.uniform(jax.random.key(0)), compiling.FULL),
    ],
)
def test_only_little_work_that_draws_nothing_is_compiled_quickly(function, effort):
    assert compiling.effort_for(jax.make_jaxpr(function)(1.0)) is effort


def test_an_option_that_xla_refuses_is_left_out(monkeypatch):
    monkeypatch.setattr(compiling, "QUICK", (("xla_dropped_since", 1), *compiling.QUICK))
    monkeypatch.setattr(compiling, "_refused", set())
    assert compiling.Compiled(lambda x: x + 1)(1.0) == 2
    close(jaxq.sweep(jaxq.MultiServerQueue(1, 1, 1, 0), {"mean_service": [3]})["loss"], 0.75)
    assert "xla_dropped_since" in compiling._refused


def replayed(times, durations, servers):
    free, waits = np.zeros(servers), []
    for time, duration in zip(times, durations, strict=True):
        waits.append(max(free.min() - time, 0))
        free[free.argmin()] = time + waits[-1] + duration
    return np.array(waits)


def test_logs_of_different_lengths_share_their_programs(compilations):
    random = np.random.default_rng(0)
    for length in range(300, 500, 25):
        times, durations = random.exponential(1, length).cumsum(), random.exponential(1.6, length)
        log, waits = jaxq.Replay(times, durations, 2), replayed(times, durations, 2)
        solution = log.solve()
        close(solution.waits, waits, 1e-9, 1e-9)
        close(solution.wait_quantile(0.9), np.quantile(waits, 0.9))
        close(solution.service_level(1), np.mean(waits <= 1))
        swept = jaxq.sweep(log, {"durations:scale": [1, 0.5]}, "mean_wait")
        close(swept["mean_wait"], [waits.mean(), replayed(times, durations / 2, 2).mean()])
        if length == 300:
            compilations.clear()
    assert not compilations
    close(jaxq.sweep(log, {"durations:scale": [1]}, "waits")["waits"][0], waits, 1e-9, 1e-9)


@pytest.mark.parametrize("pool", [{}, {"waiting_room": 1}, {"slowdown": [1, 1.3]}])
def test_padding_a_log_changes_nothing(pool):
    random = np.random.default_rng(1)
    log = jaxq.Replay(random.exponential(1, 30).cumsum(), random.exponential(3, 30), 2, **pool)
    padded, exact = log.solve(), jax.jit(jaxq.Replay.solve)(log)
    jax.tree.map(lambda a, b: close(a, b, 1e-12, 1e-12, strict=True), padded, exact)
    close(padded.number_pmf(5), jax.jit(lambda solution: solution.number_pmf(5))(exact))
