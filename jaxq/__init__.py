"""Analytic queueing solvers as pure JAX functions."""

import importlib
from typing import Any

__version__ = "0.1.0"

# The one list of public names. They load on first use, so that `jaxq --help` need not wait for JAX.
_EXPORTS = {
    "core.status": ("PrecisionWarning", "SolveError", "Status"),
    "core.model": ("Model",),
    "core.solution": ("Solution", "metric", "metric_method"),
    "core.fields": ("choice", "count", "part", "real"),
    "core.checks": ("Requirement",),
    "core.paths": ("replace",),
    "numerics.erlang": ("erlang_b", "erlang_c"),
    "processes": (
        "BMAP",
        "BatchPoisson",
        "MMPP",
        "Poisson",
        "Deterministic",
        "Distribution",
        "Empirical",
        "Erlang",
        "Exponential",
        "Gamma",
        "Hyperexponential",
        "LogNormal",
        "PhaseType",
        "TruncatedNormal",
        "Uniform",
        "Weibull",
    ),
    "models.lattice.model": ("LatticeChain",),
    "models.link.model": ("Link", "Traffic"),
    "models.multi_server.model": ("MultiServerQueue",),
    "models.network.model": ("Network",),
    "models.single_server.model": ("SingleServerQueue",),
    "models.tandem.model": ("Tandem",),
    "studies.allocation": ("allocate_servers",),
    "studies.dimensioning": ("dimension",),
    "studies.fitting": ("fit_arrivals", "fit_durations", "fit_report"),
    "studies.optimization": ("optimize",),
    "studies.sensitivities": ("sensitivity",),
    "studies.staffing": ("staff",),
    "studies.sweeps": ("SweepResult", "sweep"),
    "io.model_files": ("load", "save"),
    "io.traces": ("read_counts", "read_durations", "read_trace"),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxq' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"jaxq.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
