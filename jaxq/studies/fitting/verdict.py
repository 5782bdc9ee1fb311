"""Whether a fit queues like its data: the one rule behind the reports and the warnings."""

import numpy as np

JUDGED_LOADS = (0.3, 0.5, 0.7)
"""Below these few customers wait, and above them a replay depends on the length of the log."""
FACTOR = 2
"""How many times longer or shorter than the replay's a fit's mean wait may be."""
NEGLIGIBLE_WAIT = 0.1
"""Mean waits that differ by less, in service times, agree whatever their ratio."""


class FitWarning(UserWarning):
    """A fit's mean wait is not within a factor of 2 of that in a replay of its data.

    Examples:
        >>> import jaxq, warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     _ = jaxq.fit_arrivals(range(100), phases=1)
        >>> caught[0].category is jaxq.FitWarning
        True
    """


def is_judged(loads: np.ndarray) -> np.ndarray:
    """The loads that decide a verdict: those in the usual range, or all if none is."""
    usual = (loads > JUDGED_LOADS[0] - 1e-6) & (loads < JUDGED_LOADS[-1] + 1e-6)
    return usual | ~usual.any()


def agrees(replay: np.ndarray, fit: np.ndarray) -> np.ndarray:
    """Whether each pair of mean waits, in service times, is close enough."""
    within = (fit <= FACTOR * replay) & (replay <= FACTOR * fit)
    return within | (abs(fit - replay) < NEGLIGIBLE_WAIT)


def miss(loads: np.ndarray, replay: np.ndarray, fit: np.ndarray) -> str:
    """A sentence on the worst of the waits that disagree, or nothing if all agree."""
    if (good := agrees(replay, fit)).all():
        return ""
    distance = abs(np.log((fit + NEGLIGIBLE_WAIT) / (replay + NEGLIGIBLE_WAIT)))
    worst = np.where(good, -1, distance).argmax()
    return (
        f"The fit misses the data's queue: at load {loads[worst]:g} its mean wait is "
        f"{fit[worst]:.3g} service times, where a replay gives {replay[worst]:.3g}."
    )
