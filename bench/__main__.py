"""Run the benchmark: `python -m bench [part of a row's name ...]`."""

import argparse
import importlib
import importlib.metadata
import json
import os
import pkgutil
import platform
import resource
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
from tabulate import tabulate

import bench.rows
from bench.harness import Row, check_answers, median_times, timed

PACKAGES = ("jax", "numpy", "scipy", "numba", "line-solver", "most-queue", "teletraffic")
HEADERS = (
    "Workload",
    "jaxq",
    "Baseline",
    "Its time",
    "Ratio",
    "Target",
    "",
    "First call",
    "Memory",
)


def all_rows() -> dict[str, Row]:
    modules = (m.name for m in pkgutil.iter_modules(bench.rows.__path__, "bench.rows."))
    return {row.name: row for name in modules for row in importlib.import_module(name).ROWS}


def measure(row: Row) -> list[list[str]]:
    """Time one row in this process: jaxq alone first, so that the peak memory is its own."""
    ours = row.prepare()
    first, answer = timed(ours)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    memory = f"{peak / (2**20 if sys.platform == 'darwin' else 2**10):,.0f} MB"
    title = f"{row.title} ({row.note(answer)})" if row.note else row.title
    lines = []
    for baseline in row.baselines:
        try:
            theirs = baseline.prepare()
            check_answers(baseline, answer, theirs())
        except ImportError as error:
            own, other, ratio, verdict = median_times([ours])[0], "", "", f"missing: {error.name}"
        else:
            own, total = median_times([ours, theirs])
            speedup = (total / baseline.points) / (own / row.points)
            other, ratio = duration(total / baseline.points), times(speedup)
            verdict = "met" if speedup >= baseline.target else "**missed**"
        cells = [duration(own / row.points), baseline.name, other, ratio, times(baseline.target)]
        lines.append([title, *cells, verdict, duration(first), memory])
    return lines


def times(ratio: float) -> str:
    return f"{ratio:,.0f}x" if ratio >= 100 else f"{ratio:.3g}x"


def duration(seconds: float) -> str:
    units = (("s", 1), ("ms", 1e-3), ("us", 1e-6), ("ns", 1e-9))
    unit, size = next((pair for pair in units if seconds >= 0.9995 * pair[1]), units[-1])
    return f"{seconds / size:.3g} {unit}"


def in_own_process(row: Row) -> list[list[Any]]:
    """A fresh process gives each row a cold compiler and its own peak memory."""
    slow_blas = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    environment = {key: value for key, value in os.environ.items() if key not in slow_blas}
    command = [sys.executable, "-m", "bench", "--measure", row.name]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if done.returncode:
        print(done.stderr, file=sys.stderr)
        return [[row.title, "", "", "", "", "", "**failed**", "", ""]]
    return json.loads(done.stdout.splitlines()[-1])


def machine() -> str:
    def version(package: str) -> str:
        try:
            return f"{package} {importlib.metadata.version(package)}"
        except importlib.metadata.PackageNotFoundError:
            return f"{package} missing"

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    devices = f"{jax.local_device_count()} x {jax.local_devices()[0].device_kind}"
    return (
        f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores; JAX device: "
        f"{devices}; Python {platform.python_version()}, {', '.join(map(version, PACKAGES))}"
    )


def main() -> int:
    jax.config.update("jax_enable_x64", True)
    rows = all_rows()
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"Rows: {', '.join(rows)}")
    parser.add_argument("names", nargs="*", help="run only the rows whose names contain these")
    parser.add_argument("--measure", choices=rows, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(measure(rows[arguments.measure])))
        return 0
    chosen = [r for r in rows.values() if any(n in r.name for n in arguments.names or [""])]
    if not chosen:
        parser.error(f"no row matches; the rows are {', '.join(rows)}")
    lines = [line for row in chosen for line in in_own_process(row)]
    print(tabulate(lines, HEADERS, "github", disable_numparse=True))
    print(f"\nTimes are medians, a point, in float64. {machine()}")
    return int(any("**failed**" in line for line in lines))


if __name__ == "__main__":
    sys.exit(main())
