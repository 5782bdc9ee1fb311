"""What every study owes to any model: its method, its status, its memory and its paths."""

import pickle
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, LocalCluster

import jaxq
from jaxq import Status
from jaxq.studies import evaluator
from tests.studies.stations import Buffer, Stations
from tests.studies.toy import Toy, toy_loss

close = np.testing.assert_allclose
TOY = Toy([0.3, 0.2], 1.0, 4)


class Answer(jaxq.Solution):
    delay: jax.Array = jaxq.metric("time")
    exact: jax.Array = jaxq.metric()


class Pool(jaxq.Model):
    """Exact up to 20 servers and places together; beyond, unreliable under 30 servers."""

    work: jax.Array = jaxq.real("jobs")
    servers: int = jaxq.count(low=1)
    places: int = jaxq.count(low=1, default=1)
    limit: jax.Array = jaxq.real(default=np.inf, infinite=True)

    methods: ClassVar = ("auto", "exact", "rough")
    paddable: ClassVar = ("servers", "places")

    def _choose_method(self):
        return "exact" if self.servers + self.places <= 20 else "rough"

    def _delay(self, sizes):
        delay = jnp.minimum(self.work.mean() / sizes["servers"], self.limit)
        no_slope = jax.custom_jvp(lambda x: x)
        no_slope.defjvp(lambda x, t: (x[0], t[0] * jnp.nan))
        return no_slope(delay)

    def _solve_exact(self, sizes, *, seed=1):
        return Answer(self._delay(sizes) + seed * 0.0, 1.0 + 0 * seed)

    def _solve_rough(self, sizes, *, seed=1):
        status = jnp.where(sizes["servers"] < 30, Status.UNRELIABLE, Status.OK)
        return Answer(self._delay(sizes), 0.0, status=status)


POOL = Pool([100.0], 4)


def test_each_padded_point_gets_the_method_of_a_plain_solve():
    servers, places = np.array([3, 18, 19, 20, 40]), np.array([1, 2])
    result = jaxq.sweep(POOL, {"servers": servers, "places": places}, options={"seed": 0})
    exact = servers[:, None] + places <= 20
    close(result["exact"], exact)
    close(result["delay"][:, 0], 100 / servers)
    assert (result.status == np.where(exact | (servers >= 30)[:, None], 0, 5)).all()
    assert jaxq.dimension(POOL, "servers", {"delay": 100 / 18.5}).value == 19


def test_no_decision_rests_on_unreliable_numbers_unless_the_method_is_named():
    def fewest(**how):
        return jaxq.dimension(POOL, "servers", {"delay": 4}, **how).value

    def cheapest(**how):
        ranges, bound = {"servers": (1, 40)}, {"delay": 4}
        return jaxq.optimize(POOL, lambda m, s: m.servers, ranges, None, bound, **how).cost

    def slope(**how):
        return 100 / jaxq.sensitivity(Pool([100.0], 25), "delay", **how).value

    for study in (fewest, cheapest, slope):
        with pytest.raises(jaxq.SolveError, match=r"UNRELIABLE.*method='rough'") as caught:
            study()
        assert not isinstance(caught.value, jaxq.InfeasibleError)
        assert study(method="rough") == 25


def test_an_edge_is_found_without_derivatives():
    close(jaxq.dimension(POOL, "work:scale", {"delay": 10}).value, 0.4)
    close(jaxq.dimension(POOL, "limit", {"delay": 10}).value, 10)


def test_a_batch_shares_a_long_leaf():
    evaluator._EXECUTABLES.clear()
    result = jaxq.sweep(Pool(np.ones(2_000_000), 4), {"servers": range(1, 17)}, "delay")
    close(result["delay"], 1 / np.arange(1, 17))
    assert max(needed for _, needed in evaluator._EXECUTABLES.values()) < 2 * 16e6


def test_chunks_are_cut_to_the_memory_of_the_metric(monkeypatch):
    def hungry(solution):
        return jnp.sort(solution.loss * jnp.cos(jnp.arange(2.0**15)))[-1]

    monkeypatch.setattr(evaluator, "free_memory", lambda: 40e6)
    evaluator._EXECUTABLES.clear()
    means = np.linspace(0.1, 1.9, 130)
    close(jaxq.sweep(TOY, {"mean": means}, hungry)[hungry], toy_loss(means / 2, 4))
    first, last = (needed for _, needed in evaluator._EXECUTABLES.values())
    assert first > 20e6 > last


def test_chunks_are_halved_when_the_device_runs_out(monkeypatch):
    stage = evaluator.Evaluator._stage

    def exhausted():
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    monkeypatch.setattr(
        evaluator.Evaluator, "_stage", lambda e, *a: (exhausted, 0) if e.chunk > 3 else stage(e, *a)
    )
    means = np.linspace(0.1, 1.9, 203)
    close(jaxq.sweep(TOY, {"mean": means}, "loss", chunk_size=12)["loss"], toy_loss(means / 2, 4))


@pytest.mark.parametrize(
    "paths",
    [
        ("arrivals.rate:scale", "arrivals.rate"),
        ("service.means[0]", "service.means[-2]"),
        ("service.means[1]", "service.means"),
        ("service.means:scale", "service.means[0]", "service.means[1]"),
        ("service.means:scale", "service.mean"),
    ],
)
def test_a_path_that_would_be_overwritten_is_refused(paths):
    law = jaxq.Hyperexponential([0.5, 0.5], [1.0, 2.0])
    queue = jaxq.SingleServerQueue(jaxq.Poisson(0.2), law)
    with pytest.raises(ValueError, match="would have no effect"):
        jaxq.sweep(queue, dict.fromkeys(paths, (0.5, 1.0)))
    with pytest.raises(ValueError, match="would have no effect"):
        jaxq.optimize(queue, lambda m, s: s.mean_wait, dict.fromkeys(paths, (0.5, 1.0)))


def test_a_scale_after_its_field_multiplies_it():
    result = jaxq.sweep(TOY, {"places": [2, 3], "places:scale": [1, 2]}, "loss")
    close(result["loss"], toy_loss(0.5, np.array([[2, 4], [3, 6]])))


def test_a_bound_that_only_underflow_meets_is_refused():
    model = Buffer(1e-6, 5)
    with pytest.raises(jaxq.InfeasibleError, match="only by underflow"):
        jaxq.dimension(model, "room", {"loss": 0})
    with pytest.raises(jaxq.InfeasibleError, match="only by underflow"):
        jaxq.optimize(model, lambda m, s: m.room, {"room": (1, 64)}, at_most={"loss": 0})
    with pytest.raises(jaxq.InfeasibleError, match="only by rounding"):
        jaxq.dimension(model, "room", at_least={lambda s: 1 - s.loss: 1})
    with pytest.raises(ValueError, match="underflow would decide"):
        jaxq.dimension(model, "room", {"loss": 1e-320})
    assert jaxq.dimension(model, "room", {lambda m, s: s.loss * (m.room < 3): 0}).value == 3


def test_a_finite_metric_keeps_its_slope_at_an_unstable_point():
    result = jaxq.sweep(Stations([1.0, 3.0], 2.0), {"flow[0]": [1.0]}, gradients="flow[0]")
    assert result.status == Status.UNSTABLE
    close(result.gradients["mean_number"]["flow[0]"], [[2, np.nan]])


def test_output_of_gradients_and_failed_points(tmp_path):
    grid = {"mean": [-1.0, -2.0], "rates[0]": [0.1, 0.2]}
    result = jaxq.sweep(TOY, grid, "loss", gradients="rates")
    data = result.to_xarray()
    assert not any("/" in name for name in [*data.variables, *data.dims])
    assert data["d(loss)/d(rates)"].shape == (2, 2, 2)
    assert pickle.loads(pickle.dumps(data)).identical(data)
    result.plot(kind="heatmap", log=True, path=tmp_path / "failed.png")
    assert (tmp_path / "failed.png").stat().st_size


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxq.PrecisionWarning")
def test_a_worker_in_this_process_leaves_its_precision_alone(monkeypatch):
    monkeypatch.setattr(jax.config, "update", lambda *a: pytest.fail(f"changed {a}"))
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, processes=False, **local) as cluster,
        Client(cluster) as client,
        jax.enable_x64(False),
    ):
        result = jaxq.sweep(Toy([0.5], 1.0, 4), {"mean": [1.0, 1.5]}, "loss", client=client)
    assert result["loss"].dtype == np.float32
    close(result["loss"], toy_loss(np.array([0.5, 0.75]), 4), 1e-5)
