"""Arrival processes and duration laws."""

# ruff: noqa: F401
from jaxq.processes.arrivals import BMAP, MMPP, ArrivalProcess, BatchPoisson, Poisson, Renewal
from jaxq.processes.composite import Mixture, Shifted
from jaxq.processes.continuous import Gamma, LogNormal, Pareto, TruncatedNormal, Uniform, Weibull
from jaxq.processes.discrete import Deterministic, Empirical
from jaxq.processes.distribution import Distribution
from jaxq.processes.phase_type import Erlang, Exponential, Hyperexponential, PhaseType
