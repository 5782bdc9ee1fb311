"""What a user's type checker sees, and what the API reference is made from."""

import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxq

PROGRAM = """
from typing import assert_type

import jax
import numpy as np

import jaxq

line = jaxq.Network([1, 0], routing=np.eye(2, k=1), mean_service=0.4, stations=["web", "db"])
queue = jaxq.SingleServerQueue(jaxq.Poisson(0.5), jaxq.Erlang(2, mean=1), waiting_room=3)
link = jaxq.Link(10, unicast=jaxq.Traffic(demand=[1, 2], load=[3, 1.5]))
assert_type(line.solve(), jaxq.NetworkSolution)
assert_type(line.routing, jax.Array)
assert_type(jaxq.replace(link, {"capacity": 3}).solve().check(), jaxq.LinkSolution)
assert_type(jaxq.dimension(link, "capacity", at_most={"utilization": 0.5}), jaxq.DimensionResult)
queue.solve().wait_quantile(0.99)
jaxq.markov.stationary([[-1, 1], [1, -1]])
jaxq.Netwrok  # wrong
jaxq.Poisson(1.0, raet=1.0)  # wrong
jaxq.Exponential("one")  # wrong
queue.solve().mean_wiat  # wrong
queue.service.maen  # wrong
"""


@pytest.mark.slow
def test_mypy_accepts_a_right_program_and_finds_each_misspelling(tmp_path):
    pytest.importorskip("mypy")
    (program := tmp_path / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", program]
    found = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    wrong = {n for n, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("# wrong")}
    assert set(map(int, re.findall(r"program.py:(\d+): error", found.stdout))) == wrong, (
        found.stdout
    )


PUBLIC = {name: getattr(jaxq, name) for name in set(dir(jaxq)) - {"markov", "Reals"}}
PUBLIC |= {f"markov.{name}": getattr(jaxq.markov, name) for name in jaxq.markov.__all__}


@pytest.mark.parametrize("name", sorted(PUBLIC))
def test_the_reference_has_the_arguments_the_result_and_an_example(name):
    thing = PUBLIC[name]
    text = inspect.cleandoc(thing.__doc__)
    assert "Examples:" in text
    assert ">>>" in text
    is_part = dataclasses.is_dataclass(thing) and hasattr(thing, "_requirements")
    if inspect.isroutine(thing) or is_part:
        for argument in inspect.signature(thing).parameters:
            assert re.search(rf"(?m)^    \**{argument}: ", text), argument
    if inspect.isroutine(thing) and inspect.signature(thing).return_annotation is not None:
        assert "Returns:" in text
