"""Independent replications: their options, their random keys, and standard errors by sectioning.

Source: Asmussen and Glynn (2007), sections III.5 and IV.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxq.core.arrays import is_traced
from jaxq.core.checks import whole_number, within_limit
from jaxq.core.status import has_numbers
from jaxq.numerics.tolerances import rounding_tolerance
from jaxq.simulation.checks import WARM_UP

CUSTOMERS, REPLICATIONS = 200_000, 16
FEWEST_CUSTOMERS, MAX_CUSTOMERS = 50, 100_000_000
FEWEST_GROUPS = 16
"""Fewer replications than this are cut into sections, so that a spread can be measured."""


def simulation_options(owner: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options, checked. The seed becomes an array, so that another needs no compilation."""
    customers = options.get("customers", CUSTOMERS)
    customers = whole_number(f"{owner}: customers", customers, FEWEST_CUSTOMERS)
    replications = whole_number(
        f"{owner}: replications", options.get("replications", REPLICATIONS), 1
    )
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


def readable_errors(errors: Mapping[str, Array], status: Array) -> dict[str, Array]:
    """Standard errors as a status, or a batch of them, allows: NaN after a failure."""
    readable = has_numbers(status)
    return {name: jnp.where(readable.T, error.T, jnp.nan).T for name, error in errors.items()}
