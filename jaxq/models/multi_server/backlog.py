"""The queue while every server is busy.

The chain splits at `servers` customers. Below, it is Erlang's loss system. Above, the queue length
j is a birth-death chain that rises at the arrival rate and falls at
`servers / mean_service + j / mean_patience`. Neither half needs a whole number of servers.
"""

import equinox as eqx
from jaxtyping import Array, Float


class Backlog(eqx.Module):
    """The queue, and the fate of an arrival, given that no server is free.

    Shares are of all such arrivals. Each is computed directly, never as one minus another.
    """

    empty: Float[Array, ""]
    """The probability that nobody is waiting."""
    refused: Float[Array, ""]
    admitted: Float[Array, ""]
    served: Float[Array, ""]
    mean_length: Float[Array, ""]
    mean_wait: Float[Array, ""]
    """The mean time in the queue, counting 0 for those refused."""
    condition: Float[Array, ""]
    """About how many times these results magnify a relative error in the load."""

    def pmf(self, length: Float[Array, " lengths"]) -> Float[Array, " lengths"]:
        """The law of the queue length, at consecutive lengths that start at 0 or below.

        Entries at negative lengths are finite and mean nothing.
        """
        raise NotImplementedError

    def split(self, time: Float[Array, "*times"]) -> tuple[Array, Array]:
        """The shares whose service starts within `time`, and after it. They sum to `served`.

        `time` is in mean service times.
        """
        raise NotImplementedError
