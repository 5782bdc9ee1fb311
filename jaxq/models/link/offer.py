"""What the link's algorithms take and return."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxq.core.arrays import float_dtype


class Offer(NamedTuple):
    """The demands and loads of one kind of traffic, which may be empty."""

    demand: tuple[int, ...]
    load: Float[Array, " services"]

    @property
    def units(self) -> np.ndarray:
        return np.array(self.demand, float_dtype())


class Answer(NamedTuple):
    multicast_blocking: Float[Array, " multicast"]
    occupancy: Float[Array, " units"]
    mean_busy: Float[Array, ""]
    accurate: Bool[Array, ""]

    @staticmethod
    def of(blocking: Array, occupancy: Array, accurate: Array) -> "Answer":
        mean = occupancy @ np.arange(len(occupancy), dtype=occupancy.dtype)
        return Answer(blocking, occupancy, mean, accurate)


def worst_rounding() -> float:
    """The largest relative error that rounding in an exponent may cause in an `OK` answer."""
    return 2e-3 if float_dtype() == np.float32 else 1e-7
