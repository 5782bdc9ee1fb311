"""Cases computed independently of jaxq. Each names its source."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxq
from jaxq.core.metrics import Metric
from jaxq.runtime.devices import on_platform

CASES = {
    f"{path.stem}-{case['id']}": case
    for path in sorted((Path(__file__).parent / "reference").glob("*.json"))
    for case in json.loads(path.read_text())
}


def build(value):
    if isinstance(value, list):
        return [build(entry) for entry in value]
    if not isinstance(value, dict):
        return value
    return getattr(jaxq, value["kind"])(**{k: build(v) for k, v in value.items() if k != "kind"})


def check(case, solution):
    for metric, expected in case["expect"].items():
        np.testing.assert_allclose(
            Metric(metric)(solution), expected, case["rtol"], case["atol"], err_msg=metric
        )


@pytest.mark.parametrize("name", CASES)
def test_reference(name):
    case = CASES[name]
    check(case, build(case["model"]).solve(**case["solve"]).check())


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_with_the_branches_of_an_accelerator(name):
    case = CASES[name]
    with on_platform("gpu"):
        check(case, build(case["model"]).solve(**case["solve"]).check())


@pytest.mark.filterwarnings("ignore::jaxq.PrecisionWarning")
@pytest.mark.parametrize("model", sorted({name.partition("-")[0] for name in CASES}))
def test_float32_is_right_or_says_so(model):
    failed, cases = [], {name: case for name, case in CASES.items() if name.startswith(f"{model}-")}
    with jax.enable_x64(False):
        for name, case in cases.items():
            solution = build(case["model"]).solve(**case["solve"])
            if not solution.ok:
                failed.append(name)
                continue
            for metric, expected in case["expect"].items():
                value = Metric(metric)(solution)
                assert value.dtype == np.float32
                rtol, atol = max(5e-3, case["rtol"]), max(1e-6, case["atol"])
                np.testing.assert_allclose(value, expected, rtol, atol, err_msg=f"{name}: {metric}")
    assert len(failed) <= len(cases) / 10, failed
