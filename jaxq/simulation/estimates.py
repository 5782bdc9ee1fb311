"""The one way in which every simulation estimates: independent replications, and sectioning.

A model checks its options with `simulation_options`, and runs each replication from a part of
`key_of(seed)`. `layout` drops the warm-up and cuts the rest into groups. `estimate` turns the means
of the groups into metrics and standard errors, and `run_status` judges the run. The solution
inherits `standard_error` from `Estimated`.

Source: Asmussen and Glynn (2007), sections III.5 and IV; Whitt (1989), for run lengths.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxq.core.arrays import is_traced
from jaxq.core.checks import whole_number, within_limit
from jaxq.core.status import Status, has_numbers
from jaxq.numerics.tolerances import rounding_tolerance
from jaxq.simulation.derivatives import without_derivative

CUSTOMERS, REPLICATIONS = 200_000, 16
FEWEST_CUSTOMERS, MAX_CUSTOMERS = 50, 100_000_000
FEWEST_GROUPS = 16
"""Fewer replications than this are cut into sections, so that a spread can be measured."""
WARM_UP = 0.2
"""The share of each replication that is dropped."""
RELAXATIONS = 10
"""Relaxation times in a replication. The empty start then lowers the mean wait by under 1%."""
RELAXATIONS_IN_ALL = 125
"""In all replications together, so that the standard error of the mean wait is under 15%."""
NEGLIGIBLE = 0.02
"""The share of a mean that a run may miss."""
SIGNIFICANT = 5.0
"""A drift in standard errors. With 16 replications chance exceeds it once in 6,000 runs."""


class Estimated:
    """A mixin for a `Solution` whose field `_errors` holds the standard errors from `estimate`."""

    @property
    def standard_error(self: Any) -> Any:
        """After a simulation, the standard error of each metric under its name, methods too."""
        if self._errors is None:
            raise AttributeError('only method="simulation" has a standard_error')
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        for name, error in self._errors.items():  # Transposed, since a batch's axes come first.
            fields[name] = jnp.where(has_numbers(self.status).T, error.T, jnp.nan).T
        return self._error_type()(**fields | {"_errors": None})

    def _error_type(self) -> type:
        """Override with a subclass whose methods give standard errors, if there are methods."""
        return type(self)


def simulation_options(owner: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options, checked. The seed becomes an array, so that another needs no compilation."""
    customers = options.get("customers", CUSTOMERS)
    customers = whole_number(f"{owner}: customers", customers, FEWEST_CUSTOMERS)
    replications = options.get("replications", REPLICATIONS)
    replications = whole_number(f"{owner}: replications", replications, 1)
    what, instead = f"{owner}: customers times replications", "Average the runs of several seeds."
    within_limit(what, customers * replications, MAX_CUSTOMERS, instead)
    seed = _seed_digits(owner, options.get("seed", 0))
    return {"seed": seed, "customers": customers, "replications": replications}


def _seed_digits(owner: str, seed: Any) -> Any:
    """A seed or a random key as four digits in base 65,536, which any float holds exactly."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.bits(seed, (4,), jnp.uint16)
    if isinstance(seed, jax.Array | np.ndarray) and seed.shape == (4,):
        return seed
    if not is_traced(seed) or seed.shape:
        seed = whole_number(f"{owner}: seed", seed, 0, 2**64 - 1)
    digits = []
    for _ in range(4):
        seed, digit = divmod(seed, 2**16)
        digits.append(digit)
    return (jnp if is_traced(digits) else np).array(digits)


def key_of(digits: Any) -> Array:
    """The random key of a checked seed."""
    words = jnp.asarray(digits).astype(jnp.uint32)
    return jax.random.wrap_key_data(words[::2] + (words[1::2] << 16), impl="threefry2x32")


def layout(length: int, replications: int) -> tuple[int, int]:
    """How much of a replication is dropped, and into how many sections the rest is cut."""
    sections = -(-FEWEST_GROUPS // replications)
    kept = int(length * (1 - WARM_UP)) // (2 * sections) * (2 * sections)
    return length - kept, sections


def sectioning_error(by_group: Array, overall: Array) -> Array:
    """The standard error of an estimate, from the same estimate in each group along axis 0."""
    variance = ((by_group - overall) ** 2).mean(axis=0) / (len(by_group) - 1)
    error = jnp.maximum(jnp.sqrt(variance), rounding_tolerance() * abs(overall))
    return jnp.where(jnp.isinf(overall), 0.0, error)


def estimate(
    metrics_of: Callable[[Any], dict[str, Array]],
    overall: Any,
    by_group: Any,
    floors: Mapping[str, Any],
    change: Array,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The metrics of a run, and their standard errors.

    Args:
        metrics_of: The metrics as a function of what was measured.
        overall: What was measured in the whole run.
        by_group: The same in each group, along a first axis.
        floors: The least standard error of some metrics. An event that was never seen may still
            have a chance of about one in the run.
        change: The `nan_tangent` of the model. A standard error has no derivative.
    """
    metrics = metrics_of(overall)
    errors = jax.tree.map(sectioning_error, jax.vmap(metrics_of)(by_group), metrics)
    errors = {name: jnp.maximum(error, floors.get(name, 0.0)) for name, error in errors.items()}
    return metrics, {name: without_derivative(error, change) for name, error in errors.items()}


def run_status(
    *, unstable: Array, too_short: Array, unreliable: Any = False, truncated: Any = False
) -> Array:
    """A simulation's status: the gravest of the faults that apply."""
    status = jnp.where(unreliable, Status.UNRELIABLE, Status.OK)
    status = jnp.where(too_short, Status.NOT_CONVERGED, status)
    return jnp.where(truncated, Status.TRUNCATED, jnp.where(unstable, Status.UNSTABLE, status))


def relaxations_needed(replications: int) -> float:
    """The least length of a replication, in relaxation times."""
    return max(RELAXATIONS, RELAXATIONS_IN_ALL / replications)


def is_drifting(earlier: Array, later: Array, scale: Array) -> Array:
    """Whether a mean differs between the halves of the groups, which lie along the first axis."""
    change = later - earlier
    error = change.std(axis=0, ddof=1) / len(change) ** 0.5
    least = NEGLIGIBLE * (later.mean(axis=0) + scale)
    return abs(change.mean(axis=0)) > jnp.maximum(SIGNIFICANT * error, least)
