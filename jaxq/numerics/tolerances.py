"""The tolerances that the algorithms share, each with its reason. They follow JAX's precision."""

import numpy as np
from jaxtyping import Array

from jaxq.core.arrays import float_dtype

THREE_DIGITS = 2e-3
"""The largest relative error of a result that is `OK`. It binds in 32 bits and near full load."""


def epsilon() -> float:
    """The relative error of one rounding."""
    return float(np.finfo(float_dtype()).eps)


def tiny() -> float:
    """The smallest positive number that keeps all its digits."""
    return float(np.finfo(float_dtype()).tiny)


def rounding_tolerance() -> float:
    """Where a quadratically convergent iteration stops: what a few dozen roundings leave."""
    return 64 * epsilon()


def iteration_tolerance() -> float:
    """Where a series or a linearly convergent iteration stops, safely above its own rounding."""
    return epsilon() ** 0.75


def half_digits() -> float:
    """The square root of a rounding: one more Newton step from here leaves only rounding."""
    return epsilon() ** 0.5


def inversion_error() -> float:
    """The absolute error that rounding leaves in a probability found by Laplace inversion."""
    return epsilon() ** 0.7


def endless() -> float:
    """What stands for infinity in the slope at a jump: a mask of 0 must still cancel it."""
    return epsilon() ** -2


def is_ill_conditioned(condition: Array) -> Array:
    """Whether a result that magnifies rounding `condition` times has under three digits left."""
    return condition * epsilon() > THREE_DIGITS
