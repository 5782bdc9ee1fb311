"""Measuring one row or one size of a growth, each in a process of its own."""

import json
import os
import resource
import subprocess
import sys
from typing import Any

import jax

from bench.harness import Growth, Row, check_answers, median_times, timed
from bench.report import duration, times


def fair_environment() -> dict[str, str]:
    """This process's variables, without those that slow a baseline or spare jaxq its compiling."""
    unfair = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "JAX_COMPILATION_CACHE_DIR")
    return {key: value for key, value in os.environ.items() if key not in unfair}


def in_own_process(*arguments: str) -> Any:
    """What `--measure` returns, or `None` if it fails.

    A fresh process gives each workload a cold compiler and its own peak memory.
    """
    environment = fair_environment()
    command = [sys.executable, "-m", "bench", "--measure", *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if done.returncode:
        print(done.stderr, file=sys.stderr)
        return None
    return json.loads(done.stdout.splitlines()[-1])


def peak_memory() -> str:
    """That of the device if it reports one, and else of the process."""
    if peak := (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use"):
        return f"{peak / 2**20:,.0f} MB"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"{peak / (2**20 if sys.platform == 'darwin' else 2**10):,.0f} MB"


def measure_row(row: Row) -> list[list[str]]:
    """Time one row in this process: jaxq alone first, so that the peak memory is its own."""
    ours = row.prepare()
    first, answer = timed(ours)
    memory = peak_memory()
    title = f"{row.title} ({row.note(answer)})" if row.note else row.title
    lines = []
    for baseline in row.baselines:
        try:
            theirs = baseline.prepare()
            check_answers(baseline, answer, timed(theirs)[1])
        except ImportError as error:
            own, other, ratio, verdict = median_times([ours])[0], "", "", f"missing: {error.name}"
        else:
            own, total = median_times([ours, theirs])
            speedup = (total / baseline.points) / (own / row.points)
            other, ratio = duration(total / baseline.points), times(speedup)
            verdict = baseline.target and ("met" if speedup >= baseline.target else "**missed**")
        target = times(baseline.target) if baseline.target else "none"
        cells = [duration(own / row.points), baseline.name, other, ratio, target]
        lines.append([title, *cells, verdict or "", duration(first), memory])
    return lines


def measure_size(growth: Growth, size: int) -> tuple[float, float, str]:
    """The seconds of a call, those that the first call takes beyond that, and the peak memory."""
    call = growth.prepare(size)
    first = timed(call)[0]
    memory = peak_memory()
    later = median_times([call], seconds=1)[0]
    return later, max(first - later, 0), memory


def row_lines(row: Row) -> list[list[str]]:
    print(row.name, end=" ", file=sys.stderr, flush=True)
    return in_own_process(row.name) or [[row.title, *[""] * 5, "**failed**", "", ""]]


def growth_lines(growth: Growth) -> list[list[str]]:
    small, large = (in_own_process(growth.name, str(size)) for size in growth.sizes)
    sizes = "{:,} to {:,}".format(*growth.sizes)
    if not small or not large:
        return [[growth.title, sizes, "**failed**", *[""] * 4]]
    needed = (growth.sizes[1] / growth.sizes[0]) ** growth.order
    call, compiling = (f"{duration(small[i])} to {duration(large[i])}" for i in (0, 1))
    ratios = times(large[0] / small[0]), times(needed)
    return [[growth.title, sizes, call, *ratios, compiling, f"{small[2]} to {large[2]}"]]
