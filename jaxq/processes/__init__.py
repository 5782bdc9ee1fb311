"""Arrival processes and duration laws."""

# ruff: noqa: F401
from jaxq.processes.arrivals import BMAP, MMPP, ArrivalProcess, BatchPoisson, Poisson
from jaxq.processes.continuous import Gamma, LogNormal, TruncatedNormal, Uniform, Weibull
from jaxq.processes.discrete import Deterministic, Empirical
from jaxq.processes.distribution import Distribution
from jaxq.processes.phase_type import Erlang, Exponential, Hyperexponential, PhaseType
