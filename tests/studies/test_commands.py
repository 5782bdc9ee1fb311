"""`jaxq optimize`, `frontier` and `calibrate` against the closed forms of M/M/1."""

import json

import numpy as np
import pytest

import jaxq
from tests.cli.conftest import jaxq_command  # noqa: F401

close = np.testing.assert_allclose
SPEED = "single.toml --vary mean_service=0.05:0.95 --cost 1/mean_service=1"


@pytest.fixture
def run(jaxq_command):  # noqa: F811
    jaxq.save(jaxq.MultiServerQueue(1.0, 0.5, 1), "single.toml")
    return jaxq_command


@pytest.mark.slow
def test_optimize_and_frontier(run, tmp_path):
    found = json.loads(run(f"optimize {SPEED} --at-most mean_response=0.5 --json --plot a.png").out)
    close([found["cost"], found["multipliers"]["mean_response"]], [3, 4], 1e-5)
    failed = run(f"optimize {SPEED} --at-most mean_response=0.01 --save best.toml", 1)
    assert "No point found meets the bounds" in failed.error
    assert not (tmp_path / "best.toml").exists()
    curve = run(f"frontier {SPEED} --at-most mean_response=0.01,0.25,1,2 --csv --plot b.png").out
    rows = np.genfromtxt(curve.splitlines(), delimiter=",", skip_header=1)
    close(rows[:, 1], [np.nan, 5, 2, 1.5], 1e-6)
    assert len(list(tmp_path.glob("?.png"))) == 2


@pytest.mark.slow
def test_calibrate(run, tmp_path):
    lines = [f"{rate};{1 / (4 - rate)};x".replace(".", ",") for rate in (0.5, 1.5, 2.5, 3.5)]
    (tmp_path / "test.csv").write_text("\n".join(["Rate;mean_response;note", *lines, "3,0;;x"]))
    start = "calibrate single.toml test.csv --free mean_service"
    assert "--at PATH=Rate" in run(start, 2).error
    assert "overwrite the data" in run(f"{start} -o test.csv", 2).error
    shown = run(f"{start} --at arrival_rate=Rate --sigma 0.01 --save fit.toml --plot fit.png").out
    assert "arrival_rate from 'Rate', mean_response. Not used: note" in shown
    assert "left out: 1 of 5" in shown
    close(jaxq.load("fit.toml").mean_service, 0.25, 1e-8)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("optimize single.toml --vary servers=1:3", "give a cost"),
        ("optimize single.toml --cost servers=1", "give a parameter"),
        (f"frontier {SPEED} --at-most mean_wait=1", "several values"),
        ("calibrate single.toml none.csv", "--free"),
    ],
)
def test_what_is_missing_is_named(run, line, words):
    assert words in run(line, 2).error
