"""The first answer of a fresh process: `python -m bench.first_answer [name ...]`.

Each case runs in turn on this checkout and on an earlier commit of it, with no cache on disk. The
clock starts once the modules are imported and the model is built.
"""

import argparse
import compileall
import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from tabulate import tabulate

from bench.measure import fair_environment
from bench.report import duration, machine, times

ROOT = Path(__file__).parent.parent
RELEASE = "15af185"
QUICK_SECONDS = 1.5
"""A case that took less than this has a target of 2x, and any other one of 3x."""

MODELS = {
    "Erlang A": ("example('multi_server')", "abandonment", "servers", 1e-3),
    "link": ("example('link')", "unicast_blocking[0]", "capacity", 1e-3),
    "batch queue": ("example('single_server')", "loss", "waiting_room", 1e-3),
    "MMPP/G/1/20": ("bursts()", "loss", "service.mean", 1e-3),
    "network": ("example('network')", "mean_sojourn", "arrival_rate:scale", 0.2),
    "tandem": ("example('tandem')", "blocking[0]", "service_rate[0]", 1e-3),
}
"""The model, a metric, and the path and bound of `dimension`."""
CASES = {
    f"{verb}, {name}": (f"model = {model}", call)
    for name, (model, metric, path, bound) in MODELS.items()
    for verb, call in {
        "solve": f"model.solve().{metric.removesuffix('[0]')}",
        "dimension": f"dimension(model, {path!r}, {{{metric!r}: {bound}}}).value",
        "sensitivity": f"sensitivity(model, {metric!r}).value",
    }.items()
}
CASES["jax.grad, MMPP/G/1/20"] = (
    "model = bursts()",
    "jax.grad(lambda queue: queue.solve().loss)(model).service.mean",
)
CASES |= {
    f"row {row}": (
        f"from bench.__main__ import collect; call = collect('ROWS')[{row!r}].prepare()",
        "jax.tree.leaves(call())[0]",
    )
    for row in (
        "link-gradient",
        "network-gradient",
        "queue-gradient-bounded",
        "queue-gradient-bmap",
        "tandem-gradient",
    )
}

SCRIPT = """
import json, time, jax, numpy as np, jaxq
from jaxq import dimension, load, sensitivity, sweep
jax.config.update("jax_enable_x64", True)
def example(name):
    return load("examples/models/" + name + ".toml")
def bursts():
    arrivals = jaxq.MMPP([[-0.1, 0.1], [0.2, -0.2]], [0.3, 1.2])
    return jaxq.SingleServerQueue(arrivals, jaxq.LogNormal(1.0, 0.5), 20)
{}
start = time.perf_counter()
answer = np.ravel({})[0]
print(json.dumps([time.perf_counter() - start, float(answer)]))
"""


def first_call(checkout: Path, case: str) -> tuple[float, float]:
    """The seconds and the answer of a case, with the `jaxq` of a checkout."""
    environment = fair_environment() | {"PYTHONPATH": str(checkout)}
    command = [sys.executable, "-c", SCRIPT.format(*CASES[case])]
    printed = subprocess.check_output(command, cwd=checkout, env=environment, text=True)
    return tuple(json.loads(printed.splitlines()[-1]))


def compare(earlier: Path, case: str, runs: int) -> list[str]:
    found = np.array([[first_call(at, case) for at in (ROOT, earlier)] for _ in range(runs)])
    np.testing.assert_allclose(found[:, 0, 1], found[:, 1, 1], rtol=1e-8)
    now, before = np.median(found[..., 0], axis=0)
    target = 2 if before < QUICK_SECONDS else 3
    verdict = "met" if before / now >= target else "**missed**"
    line = [case, duration(now), duration(before), times(before / now), times(target), verdict]
    print(*line, sep=" | ", file=sys.stderr)
    return line


def second_command(model: str, runs: int) -> list[str]:
    """A command whose programs are in the cache, against importing JAX and nothing else."""

    def wall(*arguments: str) -> float:
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, *arguments], cwd=ROOT, env=env, capture_output=True, check=True
        )
        return time.perf_counter() - start

    command = "-m", "jaxq", "solve", f"examples/models/{model}.toml"
    with tempfile.TemporaryDirectory() as cache:
        env = fair_environment() | {"JAXQ_CACHE_DIR": cache}
        wall(*command)
        pairs = [(wall(*command), wall("-c", "import jax")) for _ in range(2 * runs + 1)]
    own, floor = map(statistics.median, zip(*pairs, strict=True))
    verdict = "met" if own <= 2 * floor else "**missed**"
    title = f"jaxq solve {model}.toml again, against import jax"
    return [title, duration(own), duration(floor), times(floor / own), times(0.5), verdict]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run only the cases whose names hold these")
    parser.add_argument("--against", default=RELEASE, metavar="COMMIT")
    parser.add_argument("--runs", type=int, default=3, help="the median of so many")
    arguments = parser.parse_args()

    def chosen(name: str) -> bool:
        return any(part in name for part in arguments.names or [""])

    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", arguments.against], cwd=ROOT)
        subprocess.run(["tar", "-xC", earlier], input=archive, check=True)
        compileall.compile_dir(earlier, quiet=1)
        lines = [compare(Path(earlier), case, arguments.runs) for case in filter(chosen, CASES)]
    models = ("multi_server", "link", "single_server", "tandem") if chosen("again") else ()
    lines += [second_command(model, arguments.runs) for model in models]
    headers = "First call", "jaxq", "Baseline", "Ratio", "Target", ""
    print(tabulate(lines, headers, "github", disable_numparse=True), machine(), sep="\n\n")


if __name__ == "__main__":
    main()
