"""How a solve ended, and the error and warning that tell a user."""

import enum


class Status(enum.IntEnum):
    """The values of `solution.status`."""

    OK = 0
    UNSTABLE = 1
    INVALID = 2
    NOT_CONVERGED = 3
    TRUNCATED = 4


class SolveError(RuntimeError):
    """There is no answer that can be trusted. The message gives the cause and a remedy."""


class PrecisionWarning(UserWarning):
    """JAX is in 32-bit mode, so results have about three digits."""


ADVICE = {
    Status.UNSTABLE: "work arrives at least as fast as it can be served, so the queue grows "
    "without bound. Lower the load, add servers or bound the waiting room.",
    Status.INVALID: "a parameter is outside its allowed range. Build the model from concrete "
    "values to have it named.",
    Status.NOT_CONVERGED: "the solver did not reach its accuracy. Use 64-bit floats, bring the "
    "rates closer in scale, or try another method.",
    Status.TRUNCATED: "a series was cut off while it still held mass. Raise the truncation option "
    "of solve().",
}
