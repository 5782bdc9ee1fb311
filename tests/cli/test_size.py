import json
from pathlib import Path

import numpy as np
import pytest

import jaxq
from bench.accuracy.fits import replay, spells


def write_log(times, durations):
    rows = np.c_[times, durations][::-1]
    np.savetxt("log.csv", rows, "%.6f", ",", header="arrival,duration", comments="")


@pytest.mark.slow
def test_from_a_log_to_a_decision(jaxq_command):
    random = np.random.default_rng(0)
    times = spells(random, [1, 0.1], 40, 150)
    write_log(times, durations := random.exponential(1, len(times)))
    line = "size log.csv --column arrival --at-most mean_wait=0.2 --growth 2"
    run = jaxq_command(f"{line} --json --plot size.png --save pool.toml")
    found, mean = json.loads(run.out), durations.mean()
    assert "durations from column 'duration'" in run.error and "warning" not in run.error
    for factor, servers in zip([1, 2], found["growth"]["replay"], strict=True):
        waits = [replay(list(times / factor), durations, n) for n in (servers, servers - 1)]
        assert waits[0] <= 0.2 < waits[1]
    assert abs(found["model"]["servers"] - found["servers"]) <= 1
    textbook, rate = found["textbook"], 1 / np.diff(times).mean()
    erlang = jaxq.MultiServerQueue(rate, mean, textbook["servers"]).solve().mean_wait
    assert textbook["predicted"]["mean_wait"] == pytest.approx(float(erlang), 1e-4)
    replayed = replay(list(times), durations, textbook["servers"])
    assert textbook["replayed"]["mean_wait"] == pytest.approx(replayed, 1e-4)
    assert found["verified"] == "simulation"
    assert jaxq.load("pool.toml").servers == found["servers"]
    assert Path("size.png").stat().st_size > 5000
    result = jaxq.size(*jaxq.read_requests("log.csv", "arrival"), {"mean_wait": 0.2}, growth=[2])
    assert result.to_dict() == found
    text = str(result)
    assert f"{found['servers']} servers for mean_wait at most 0.2" in text
    assert "Erlang C" in text and "The replay and the model agree" in text


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "give a bound"),
        ("--at-most mean_wait=1 --growth 0", "--growth: expected positive numbers"),
        ("--at-most mean_wait=1 --service 3", "use --duration"),
        ("--at-most mean_wait=1 --gaps", "needs a law"),
        ("--at-most mean_wait=1 --column arrival --duration duraton", "Did you mean 'duration'"),
    ],
)
def test_bad_input_gets_one_line(jaxq_command, flags, words):
    write_log([1, 2, 4], [1, 1, 1])
    assert words in jaxq_command(f"size log.csv {flags}", status=2).error


@pytest.mark.slow
def test_a_fit_that_misses_warns_once(jaxq_command):
    np.savetxt("times.csv", spells(np.random.default_rng(0), [1, 0.1], 40, 20))
    run = jaxq_command("fit times.csv --phases 1 --json")
    assert run.error.count("warning: The fit misses") == 1
    assert json.loads(run.out)["ok"] is False
