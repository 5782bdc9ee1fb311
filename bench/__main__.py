"""Run the benchmark: `python -m bench [start of a workload's name ...]`."""

import argparse
import importlib
import json
import os
import pkgutil
import sys
from typing import Any

import jax
from tabulate import tabulate

import bench.rows
from bench.measure import growth_lines, measure_row, measure_size, row_lines
from bench.report import GROWTH_HEADERS, ROW_HEADERS, machine


def collect(kind: str, prefix: str = "") -> dict[str, Any]:
    """The entries of every module's `ROWS` or `GROWTH`, by name."""
    names = (module.name for module in pkgutil.iter_modules(bench.rows.__path__, "bench.rows."))
    lists = (getattr(importlib.import_module(name), kind, ()) for name in names)
    return {prefix + entry.name: entry for entries in lists for entry in entries}


def main() -> int:
    # Or this process would take most of a GPU's memory from those that it starts.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if jax.default_backend() == "tpu":
        sys.exit("The benchmark compares answers in 64-bit floats, which a TPU does not have.")
    jax.config.update("jax_enable_x64", True)
    rows, growths = collect("ROWS"), collect("GROWTH", "growth-")
    known = ", ".join([*rows, *growths])
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"Workloads: {known}")
    parser.add_argument("names", nargs="*", help="run only those whose names begin with these")
    parser.add_argument("--measure", nargs="+", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        name, *size = arguments.measure
        if size:
            print(json.dumps(measure_size(growths[f"growth-{name}"], int(size[0]))))
        else:
            print(json.dumps(measure_row(rows[name])))
        return 0
    starts = tuple(arguments.names) or ("",)
    if not any(name.startswith(starts) for name in [*rows, *growths]):
        parser.error(f"no workload matches; they are {known}")
    failed = False
    for entries, lines_of, headers in (
        (rows, row_lines, ROW_HEADERS),
        (growths, growth_lines, GROWTH_HEADERS),
    ):
        chosen = (entry for name, entry in entries.items() if name.startswith(starts))
        if lines := [line for entry in chosen for line in lines_of(entry)]:
            print(tabulate(lines, headers, "github", disable_numparse=True), end="\n\n", flush=True)
            failed |= any("**failed**" in line for line in lines)
    print(f"Times are medians in float64, and a point in the first table. {machine()}")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
