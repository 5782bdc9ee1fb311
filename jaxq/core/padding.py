"""Solving many values of a static field with one compilation: round it up and mask the rest."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxq.core.model import Model, Sizes
from jaxq.core.paths import Path, resolve

SMALLEST_CEILING = 16


def can_pad(model: Model, path: Path, value: Any) -> bool:
    """Whether this value of a static path can run inside a larger model.

    Zero and `None` cannot: they may change the structure, and so the algorithm.
    """
    scalar = len(path.index) == len(path.spec.axes or ())
    named = len(path.names) == 1 and path.names[0] in model.paddable and not path.scale
    return named and scalar and value is not None and value >= 1


def ceiling(value: int) -> int:
    """The padded size that `value` shares with its neighbours: the next power of two."""
    return max(SMALLEST_CEILING, 1 << (int(value) - 1).bit_length())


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
