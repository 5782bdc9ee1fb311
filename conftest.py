"""Settings for the tests and for the examples in docstrings."""

import os

import jax
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
# Compiling is most of the run, and the tests' problems are too small to repay LLVM's optimiser.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "--xla_backend_optimization_level=0")

_common = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=20, derandomize=True, **_common)
settings.register_profile("long", max_examples=500, **_common)
settings.load_profile(os.environ.get("JAXQ_HYPOTHESIS", "quick"))
