"""The wording of the benchmark's tables."""

import importlib.metadata
import os
import platform
from pathlib import Path

import jax

import jaxq

PACKAGES = ("jax", "jaxlib", "numpy", "scipy", "numba", "line-solver", "most-queue", "teletraffic")
ROW_HEADERS = (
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
GROWTH_HEADERS = ("What grows", "Size", "One call", "Growth", "Needed", "Compiling", "Memory")


def times(ratio: float) -> str:
    return f"{ratio:,.0f}x" if ratio >= 100 else f"{ratio:.3g}x"


def duration(seconds: float) -> str:
    units = (("s", 1), ("ms", 1e-3), ("us", 1e-6), ("ns", 1e-9))
    unit, size = next((pair for pair in units if seconds >= 0.9995 * pair[1]), units[-1])
    return f"{seconds / size:.3g} {unit}"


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
        f"{devices}; Python {platform.python_version()}, jaxq {jaxq.__version__}, "
        f"{', '.join(map(version, PACKAGES))}"
    )
