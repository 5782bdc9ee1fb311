"""Sweeps over several devices, over a cluster, and across a crash."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from distributed import Client, LocalCluster

import jaxq
from jaxq.studies.sweeps import checkpoints
from tests.studies.toy import Toy

ROOT = Path(__file__).parents[2]
TOY = Toy([0.3, 0.2], 1.0, 4)
GRID = {"mean": np.linspace(0.1, 1.9, 50), "places": [0, 3, 5]}
same = np.testing.assert_array_equal


def run_script(code, **environment):
    prelude = "from tests.studies.test_sweep_at_scale import *\n"
    environment = os.environ | {"JAX_ENABLE_X64": "1"} | environment
    command = [sys.executable, "-c", prelude + code]
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)


def swept(folder=None, model=TOY, grid=GRID, metrics=("loss", "shares"), **more):
    return jaxq.sweep(model, grid, metrics, checkpoint=folder, chunk_size=8, **more)


@pytest.fixture
def saves(monkeypatch):
    counted, save = [], checkpoints.Checkpoint.save
    monkeypatch.setattr(
        checkpoints.Checkpoint, "save", lambda *a: counted.append(len(a[1])) or save(*a)
    )
    return counted


def test_every_device_takes_a_share():
    code = """
from jaxq.studies import evaluator
from tests.studies.toy import toy_loss
means = np.linspace(0.1, 1.9, 1001)
result = jaxq.sweep(TOY, {"mean": means}, "loss", gradients="mean", chunk_size=4)
np.testing.assert_allclose(result["loss"], toy_loss(means / 2, 4))
((executable, _),) = evaluator._EXECUTABLES.values()
(sharding,) = set(jax.tree.leaves(executable.output_shardings))
assert len(sharding.device_set) == 3 and not sharding.is_fully_replicated
"""
    done = run_script(code, JAX_NUM_CPU_DEVICES="3")
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_a_cluster_gives_the_local_result_though_a_worker_is_killed(tmp_path, monkeypatch):
    weights = jax.numpy.array([0.1, 0.7])  # Would lose digits if unpacked in 32 bits.
    metrics = {"loss": "unicast_blocking", "mix": lambda s: s.unicast_blocking @ weights}
    link = jaxq.Link(12, unicast=jaxq.Traffic([1, 3], [2.0, 1.0]))
    grid = {"unicast.load:scale": np.linspace(0.1, 3, 200)}
    local = swept(None, link, grid, metrics)
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    settings["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        victims, save = [min(client.run(os.getpid).values())], checkpoints.Checkpoint.save

        def save_then_kill(*arguments):
            save(*arguments)
            if victims:
                os.kill(victims.pop(), signal.SIGKILL)

        monkeypatch.setattr(checkpoints.Checkpoint, "save", save_then_kill)
        remote = swept(tmp_path, link, grid, metrics, client=client)
        assert not any(client.run(lambda: jax.config.jax_enable_x64).values())
    assert not victims
    for name in metrics:
        assert remote[name].dtype == np.float64
        same(remote[name], local[name])


@pytest.mark.slow
def test_a_killed_sweep_resumes_to_the_same_result(tmp_path, saves):
    code = f"""
renames, rename = iter(range(99)), os.replace
os.replace = lambda *a: os.kill(os.getpid(), 9) if next(renames) == 6 else rename(*a)
swept({str(tmp_path)!r})
"""
    assert run_script(code).returncode == -signal.SIGKILL
    assert len(list(tmp_path.glob(".*.tmp"))) == 1
    resumed = swept(tmp_path)
    assert sum(saves) == 150 - 5 * 8
    assert not list(tmp_path.glob(".*"))
    for result in (resumed, swept(tmp_path)):
        same(result["loss"], swept()["loss"])
        assert result.ok.all()
    assert sum(saves) == 150 - 5 * 8


def test_damaged_chunks_are_computed_again(tmp_path, saves):
    whole = swept(tmp_path / "a")
    swept(tmp_path / "b", jaxq.replace(TOY, {"rates:scale": 0.5}))
    cut, flipped, emptied, foreign, *_ = sorted((tmp_path / "a").glob("chunk-*-8.npz"))
    cut.write_bytes(cut.read_bytes()[:-40])
    share = np.float64(whole["shares"][0, 0, 0]).tobytes()
    flipped.write_bytes(flipped.read_bytes().replace(share, bytes(8), 1))
    emptied.write_bytes(b"")
    shutil.copy(tmp_path / "b" / foreign.name, foreign)
    saves.clear()
    again = swept(tmp_path / "a")
    assert saves == [8] * 4
    same(again["loss"], whole["loss"])
    same(again["shares"], whole["shares"])


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"model": jaxq.replace(TOY, {"rates[0]": 0.31})}, "model"),
        ({"grid": GRID | {"mean": GRID["mean"] + 1e-12}}, "values"),
        ({"metrics": ["loss"]}, "metrics"),
        ({"options": {"factor": 2.0}}, "options"),
    ],
)
def test_a_folder_of_another_sweep_is_refused_and_kept(tmp_path, change, named):
    swept(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=rf"different sweep \(it differs in: {named}\)"):
        swept(tmp_path, **change)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_functions_are_told_apart_by_their_answers(tmp_path, saves):
    def builder(rate):
        return lambda mean: Toy([rate], mean, 4)

    swept(tmp_path, builder(0.5), {"mean": GRID["mean"]})
    saves.clear()
    swept(tmp_path, builder(0.5), {"mean": GRID["mean"]})
    assert not saves
    with pytest.raises(ValueError, match="function that builds the model"):
        swept(tmp_path, builder(0.5001), {"mean": GRID["mean"]})


@pytest.mark.parametrize(
    ("text", "message"), [(json.dumps({"format": 2}), "Upgrade jaxq"), ("{", "is damaged")]
)
def test_an_unreadable_manifest_is_refused(tmp_path, text, message):
    (tmp_path / "sweep.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        swept(tmp_path)


def test_a_stored_checkpoint_of_format_1_opens_whole(tmp_path, saves):
    folder = shutil.copytree(Path(__file__).parent / "stored" / "checkpoint-1", tmp_path / "copy")
    link = jaxq.Link(2, unicast=jaxq.Traffic([1], [1.0]))
    grid = {"capacity": [1, 2], "unicast.load[0]": [1.0, 2.0]}
    result = jaxq.sweep(link, grid, ["unicast_blocking"], checkpoint=folder)
    assert not saves
    np.testing.assert_allclose(result["unicast_blocking"][..., 0], [[1 / 2, 2 / 3], [1 / 5, 2 / 5]])


def test_a_stored_checkpoint_keeps_the_default_metrics_and_fields_that_it_began_with(
    tmp_path, saves
):
    folder = shutil.copytree(Path(__file__).parent / "stored" / "defaults-1", tmp_path / "copy")
    queue = jaxq.SingleServerQueue(jaxq.Poisson(0.5), jaxq.Exponential(1.0))
    result = jaxq.sweep(queue, {"arrivals.rate": [0.5, 0.75]}, checkpoint=folder)
    assert not saves
    np.testing.assert_allclose(result["mean_wait"], [1, 3])


def test_new_metrics_and_new_fields_at_their_defaults_do_not_stop_a_resume(tmp_path, saves):
    swept(tmp_path, metrics=["loss"])
    stored = json.loads((tmp_path / "sweep.json").read_text())
    stored["sweep"]["metrics"][1].clear()
    del stored["sweep"]["model"]["rule"]
    (tmp_path / "sweep.json").write_text(json.dumps(stored))
    saves.clear()
    assert list(swept(tmp_path, metrics=None)) == ["loss"]
    assert not saves
    with pytest.raises(ValueError, match="differs in: model"):
        swept(tmp_path, jaxq.replace(TOY, {"rule": "doubled"}), metrics=None)
