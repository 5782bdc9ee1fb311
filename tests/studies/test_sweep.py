"""Sweeps in one process: values, shapes, compilations, derivatives and refusals."""

import contextlib
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxq
from tests.studies.toy import Toy, ToySolution, toy_loss

TOY = Toy([0.3, 0.2], 1.0, 4)
MEANS = np.linspace(0.1, 1.9, 7)
close = np.testing.assert_allclose


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, *_, **__):
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_grid_has_one_axis_a_path_in_order():
    places = np.array([3, 0, 40, 17, 3, 100])
    result = jaxq.sweep(TOY, {"places": places, "mean": MEANS, "rule": ["plain", "doubled"]})
    loads = 0.5 * MEANS[:, None] * [1, 2.0 + 1e-9]
    assert type(result["loss"]) is type(result.status) is np.ndarray
    assert list(result) == ["loss", "shares"]
    assert result["shares"].shape == (6, 7, 2, 2)
    assert result.check().ok.shape == (6, 7, 2)
    close(result["loss"], toy_loss(loads, places[:, None, None]), 1e-6)


@pytest.mark.parametrize("chunk_size", [None, 1, 3])
def test_every_chunking_gives_every_point(chunk_size):
    means = np.linspace(0.1, 1.9, 203)
    result = jaxq.sweep(TOY, {"mean": means}, "loss", chunk_size=chunk_size)
    close(result["loss"], toy_loss(means / 2, 4), 1e-12)


def test_paired_values_and_vectors():
    rates = np.array([[0.1, 0.2], [0.3, 0.3], [0.5, 0.2]])
    result = jaxq.sweep(TOY, {"rates": rates, "places": [2, 9, 5]}, ["loss", "shares[1]"], True)
    close(result["loss"], toy_loss(rates.sum(1), np.array([2, 9, 5])))
    close(result["shares[1]"], rates[:, 1] / rates.sum(1))


def test_scaled_paths_and_options():
    result = jaxq.sweep(
        TOY, {"rates:scale": [1, 1.2], "places:scale": [1, 2, 3]}, options={"factor": 0.5}
    )
    close(result["loss"], toy_loss(np.array([[0.25], [0.3]]), np.array([4, 8, 12])))


def test_failed_points_are_marked_and_named():
    result = jaxq.sweep(TOY, {"mean": [1.0, -1.0, np.nan]})
    assert result.status.tolist() == [0, jaxq.Status.INVALID, jaxq.Status.INVALID]
    close(result["loss"], [toy_loss(0.5, 4), np.nan, np.nan])
    with pytest.raises(jaxq.SolveError, match="1 OK, 2 INVALID; at mean = -1, INVALID"):
        result.check()


def test_two_hundred_sizes_take_few_compilations_and_then_none():
    places = np.arange(0, 1000, 5)
    with compilations() as seen:
        result = jaxq.sweep(TOY, {"places": places}, ["loss"])
        assert 0 < len(seen) <= 4
    close(result["loss"], toy_loss(0.5, places), 1e-11)
    with compilations() as seen:
        jaxq.sweep(jaxq.replace(TOY, {"mean": 0.7}), {"places": places}, ["loss"])
    assert not seen


def test_a_metric_that_needs_true_shapes_gets_them():
    def last(solution):
        return solution.pmf[-1]

    result = jaxq.sweep(TOY, {"places": [2, 3]}, [last, "pmf[-1]"])
    for metric in (last, "last", "pmf[-1]"):
        close(result[metric], toy_loss(0.5, np.array([2, 3])))


def test_a_function_is_read_afresh_each_time():
    results = []
    for weight in (1.0, 2.0):
        functions = {"cost": lambda s: weight * s.loss}  # noqa: B023
        results.append(jaxq.sweep(TOY, {"mean": MEANS}, functions)["cost"])
    close(results[1], 2 * results[0])


def test_a_function_may_build_the_model():
    def build(load, places, rule="plain"):
        return Toy([load / 2, load / 2], 1.0, places, rule)

    grid = {"load": [0.2, 0.4], "places": [1, 6], "mean": [1.0, 2.0]}
    result = jaxq.sweep(build, grid, ["loss"], gradients=["load"])
    load, places, mean = np.meshgrid(*grid.values(), indexing="ij")
    close(result["loss"], toy_loss(load * mean, places))
    slope = toy_loss((load + 1e-20j) * mean, places).imag / 1e-20
    close(result.gradients["loss"]["load"], slope)


def test_a_function_that_cannot_be_traced_is_called_at_each_point():
    result = jaxq.sweep(lambda x: Toy([np.sqrt(x)], 1.0 if x < 0.3 else 0.5, 4), {"x": [0.2, 0.5]})
    close(result["loss"], toy_loss(np.sqrt([0.2, 0.5]) * [1, 0.5], 4))


@pytest.mark.parametrize("metrics", [["loss"], ["loss", "pmf"]], ids=["reverse", "forward"])
def test_gradients_in_swept_fixed_and_overlapping_paths(metrics):
    scales, paths = np.array([0.5, 1.5, -1]), ["rates:scale", "rates", "rates[0]", "mean"]
    result = jaxq.sweep(TOY, {"rates:scale": scales}, metrics, gradients=paths)
    slope = np.where(scales > 0, toy_loss(scales / 2 + 1e-20j, 4).imag / 1e-20, np.nan)
    expected = [slope / 2, np.stack([slope, slope], 1), slope, slope * scales / 2]
    for path, value in zip(paths, expected, strict=True):
        close(result.gradients["loss"][path], value, err_msg=path)
    close(result["d(loss)/d(mean)"], expected[-1])


def test_a_grid_is_never_built_whole():
    grid = {"mean": np.linspace(0.1, 1, 2000), "rates[0]": np.linspace(0.1, 1, 1000)}
    tracemalloc.start()
    try:
        result = jaxq.sweep(TOY, grid, ["loss"])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < result["loss"].nbytes + result.status.nbytes + 14e6
    close(result["loss"][-1, -1], toy_loss(1.2, 4))


@pytest.mark.filterwarnings("ignore::jaxq.PrecisionWarning")
def test_threads_use_the_callers_precision():
    with jax.enable_x64(False):
        result = jaxq.sweep(Toy([0.5], 1.0, 4), {"mean": MEANS}, "loss")
    assert result["loss"].dtype == np.float32
    close(result["loss"], toy_loss(MEANS / 2, 4), 1e-5)


def test_progress_shows_only_when_wanted(capsys):
    jaxq.sweep(TOY, {"mean": MEANS}, "loss")
    assert capsys.readouterr().err == ""
    jaxq.sweep(TOY, {"mean": MEANS}, "loss", progress=True)
    assert "points" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("values", "more", "message"),
    [
        ({}, {}, "at least one"),
        ({"maen": [1]}, {}, "Did you mean 'mean'"),
        ({"mean": 1.0}, {}, "must be a list or array"),
        ({"mean": []}, {}, "must not be empty"),
        ({"mean": ["a"]}, {}, "mean must be a number"),
        ({"mean": [[1, 2]]}, {}, "mean must be a single number"),
        ({"places": [3, 2.5]}, {}, "places must be a whole number"),
        ({"places": [3, -1]}, {}, "places must be a whole number"),
        ({"mean": [1], "places": [1, 2]}, {"paired": True}, "mean has 1, places has 2"),
        ({"mean": [1]}, {"metrics": ["los"]}, "Did you mean 'loss'"),
        ({"mean": [1]}, {"metrics": []}, "must not be empty"),
        ({"mean": [1]}, {"method": "guess"}, "unknown method"),
        ({"mean": [1]}, {"options": {"factr": 1}}, "Did you mean 'factor'"),
        ({"mean": [1]}, {"gradients": ["places"]}, "not a floating-point parameter"),
        ({"mean": [1]}, {"client": "cluster"}, "must be a dask.distributed.Client"),
        ({"places": [1, 2]}, {"metrics": ["pmf"]}, r"shape \(2,\) at one point"),
        ({"mean": range(10**12)}, {}, "above the limit"),
        ({"mean": range(10**5), "rates[0]": range(10**5)}, {}, "10,000,000,000, above the limit"),
        ({"mean": range(20_000), "rates[0]": range(20_000)}, {}, "values in the result"),
    ],
)
def test_bad_requests_are_refused_by_name(values, more, message):
    with pytest.raises(ValueError, match=message):
        jaxq.sweep(TOY, values, **more)


def test_gradients_in_tied_parameters_keep_the_model_valid():
    """As in `sensitivity`: one probability takes from the others in proportion."""

    class Mix(jaxq.Model):
        probs: jnp.ndarray = jaxq.real("kinds", high=1, tie="sum_to_one")

        def _solve_exact(self):
            return ToySolution(self.probs @ jnp.array([1.0, 2.0, 4.0]), self.probs, self.probs)

    rows = [[0.5, 0.3, 0.2], [0.2, 0.4, 0.4]]
    paths = ["probs", "probs[0]"]
    slopes = jaxq.sweep(Mix(rows[0]), {"probs": rows}, "loss", gradients=paths).gradients["loss"]
    np.testing.assert_allclose(slopes["probs[0]"], [1 - 2.8, 1 - 3])
    np.testing.assert_allclose(slopes["probs"][1], [1 - 3, 2 - 3, 4 - 5 / 3])
