"""Conditions on input, written once for concrete values (errors) and traced ones (`INVALID`)."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxq.core.arrays import float_dtype, is_traced
from jaxq.core.text import brief, number


class Requirement(NamedTuple):
    """`field` must be `allowed`, and is wherever `holds` is true.

    `value` is quoted in the error. If it has the shape of `holds`, the first entry that fails is.

    Attributes:
        field: The name of what is checked.
        allowed: The rule in words, to follow "must".
        holds: Whether it holds, as a Boolean or an array of them.
        value: What to quote in the error.

    Examples:
        >>> import jaxq
        >>> jaxq.Requirement("high", "be at least low", holds=2 >= 1, value=2).describe()
        'high must be at least low'
    """

    field: str
    allowed: str
    holds: Any
    value: Any = None

    def describe(self) -> str:
        return f"{self.field} must {self.allowed}"

    def enforce(self, owner: str) -> None:
        """Raise `ValueError` if the condition is concrete and false."""
        if is_traced(self.holds) or np.all(self.holds):
            return
        message = f"{owner}: {self.describe()}"
        if self.value is None or is_traced(self.value):
            raise ValueError(message)
        value = np.asarray(self.value)
        if value.ndim == 0 or value.shape != np.shape(self.holds):
            raise ValueError(f"{message}; got {_exact(value)}")
        index = np.argwhere(~np.asarray(self.holds))[0].tolist()
        raise ValueError(f"{message}; got {_exact(value[tuple(index)])} at index {index}")


def _exact(value: np.ndarray) -> str:
    # Six digits would show a sum of 1.0000001 as 1.
    return f"{value.item():.12g}" if value.ndim == 0 else number(value)


def rounding_slack() -> float:
    """How far a sum may be from its target, relative to its terms, and still count as rounding."""
    return max(1e-8, 32 * float(np.finfo(float_dtype()).eps))


def whole_number(name: str, value: Any, low: int = 0, high: float = math.inf) -> int:
    """`value` as an int, for a size or count that must be known when compiling."""
    if is_traced(value):
        raise ValueError(
            f"{name} fixes an array shape, so it cannot be traced by jit, vmap or grad. "
            "Pass a Python int; jaxq.sweep can vary it."
        )
    plain = value.item() if hasattr(value, "item") and np.ndim(value) == 0 else value
    if isinstance(plain, float) and plain.is_integer():
        plain = int(plain)
    if isinstance(plain, bool) or not isinstance(plain, int) or plain < low:
        raise ValueError(f"{name} must be a whole number, at least {low}; got {brief(plain)}")
    if plain > high:
        raise ValueError(f"{name} must be at most {high:,}; got {brief(plain)}")
    return plain


def within_limit(what: str, size: int, limit: int, instead: str) -> None:
    """Refuse a problem that is too large, before anything of its size is allocated."""
    if size > limit:
        raise ValueError(f"{what} is {size:,}, above the limit of {limit:,}. {instead}")
