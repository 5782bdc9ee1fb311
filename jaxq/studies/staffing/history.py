"""A forecast and its error from past counts, by the method of moments.

Counts that are Poisson at a random rate have the variance mean + (cv * mean) ** 2. A forecast that
is the mean of n of them adds its own error: their variance over n.

Source: Jongbloed and Koole (2001).
"""

import numpy as np

NEARBY = 3600
"""Slots that start within so many seconds share their evidence: one slot's variance is noisy."""
FEWEST_DEGREES = 8
"""Where those have fewer degrees of freedom, the error is that of all slots together."""


def forecast_from(counts: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean count, and its `forecast_cv`, at each distinct time of the week or day, in order."""
    starts, slots, days = np.unique(times, return_inverse=True, return_counts=True)
    if days.max() < 2:
        raise ValueError(
            "no weekday and time of day comes twice, so the history cannot show the error of a "
            "forecast. Give at least two weeks, or pass the forecast itself and forecast_cv="
        )
    mean = np.bincount(slots, counts) / days
    variance = np.bincount(slots, (counts - mean[slots]) ** 2) / np.maximum(days - 1, 1)
    excess = variance * (1 + 1 / days) - mean
    terms = (days - 1) * np.stack([excess, mean**2, mean > 0])
    totals = np.pad(terms.cumsum(axis=1), ((0, 0), (1, 0)))
    near = totals[:, np.searchsorted(starts, starts + NEARBY, "right")]
    near -= totals[:, np.searchsorted(starts, starts - NEARBY)]
    excess, square, _ = np.where(near[2] < FEWEST_DEGREES, totals[:, -1:], near)
    return mean, np.sqrt(np.maximum(excess, 0) / np.where(square > 0, square, np.inf))
