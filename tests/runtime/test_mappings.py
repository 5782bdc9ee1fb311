"""A process outlives more compiled programs than Linux has memory mappings for."""

import subprocess
import sys
from pathlib import Path

import pytest

LIMIT = Path("/proc/sys/vm/max_map_count")

SCRIPT = """
import mmap
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
from jaxq import *

queue = SingleServerQueue(Poisson(0.5), Erlang(1, 1.0))
solution = queue.solve()
with open("/proc/self/maps") as maps:
    taken = [mmap.mmap(-1, 1) for _ in range({limit} - len(maps.readlines()) - 1200)]
np.testing.assert_allclose({found}, {expected}, rtol=1e-12)
"""
CASES = {
    "solves": (
        "[replace(queue, {'waiting_room': room}).solve().loss for room in range(1, 13)]",
        "1 / (2 ** np.arange(3, 15) - 1)",
    ),
    "metrics": (
        "[np.asarray(solution.number_pmf(size))[-1] for size in range(1, 41)]",
        "0.5 ** np.arange(1, 41)",
    ),
    "one sweep": (
        "sweep(queue, {'service.stages': range(1, 61)}, ['mean_wait'])['mean_wait']",
        "(1 + 1 / np.arange(1, 61)) / 2",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_many_shapes_with_few_mappings_left(case):
    if not LIMIT.exists() or (limit := int(LIMIT.read_text())) > 300_000:
        pytest.skip("this system has no limit on mappings that is quick to reach")
    found, expected = CASES[case]
    script = SCRIPT.format(limit=limit, found=found, expected=expected)
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-2000:]
