"""Solving many values of a static field with one compilation: round it up and mask the rest."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxq.core.model import Model, Sizes
from jaxq.core.paths import resolve

SMALLEST_CEILING = 16


def ceiling(value: Any, top: Any = 2**31, smallest: Any = SMALLEST_CEILING) -> Any:
    """The size that counts are padded to: `top`, halved while it holds them and `smallest`.

    So by default it is the next power of two. Zero is not padded: it may change the algorithm.
    """
    halvings = np.floor(np.log2(np.maximum(top / np.maximum(value, smallest), 1)))
    return np.where(value > 0, np.ceil(top / 2**halvings), 0).astype(np.int64)[()]


def true_sizes(padded: Model, values: Mapping[str, Array]) -> Sizes:
    """The `sizes` argument of `run`, from the traced integer value at each padded path."""
    sizes: dict[str, Any] = {}
    for text, value in values.items():
        path = resolve(padded, text)
        name, value = path.names[0], jnp.asarray(value, jnp.int32)
        if path.index:
            entries = list(sizes.get(name, getattr(padded, name)))
            entries[path.index[0]] = value
            sizes[name] = tuple(entries)
        else:
            sizes[name] = value
    return sizes


def as_seen(padded: Model, sizes: Sizes) -> Model:
    """The model for a user's cost function to read: its padded fields show their true values.

    It holds tracers in static fields, so it must not be solved or passed through `jit`.
    """
    return padded._changed(sizes, check=False)
