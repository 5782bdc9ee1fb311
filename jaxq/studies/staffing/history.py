"""A forecast and its error from past counts, by the method of moments.

Counts that are Poisson at a random rate have the variance mean + (cv * mean) ** 2. A forecast that
is the mean of n of them adds its own error: their variance over n.

Source: Jongbloed and Koole (2001).
"""

import numpy as np

FEWEST_DAYS = 4
"""A slot with fewer days takes the error of all slots together, as its own would be noise."""


def forecast_from(counts: np.ndarray, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean count of each slot, and the `forecast_cv` of that mean. Slots count up from 0."""
    days = np.bincount(slots)
    if days.max() < 2:
        raise ValueError(
            "no weekday and time of day comes twice, so the history cannot show the error of a "
            "forecast. Give at least two weeks, or pass the forecast itself and forecast_cv="
        )
    mean = np.bincount(slots, counts) / days
    variance = np.bincount(slots, (counts - mean[slots]) ** 2) / np.maximum(days - 1, 1)
    excess, square = variance * (1 + 1 / days) - mean, np.where(mean > 0, mean**2, np.inf)
    pooled = (days - 1) @ excess / ((days - 1) @ mean**2 or 1)
    return mean, np.sqrt(np.maximum(np.where(days < FEWEST_DAYS, pooled, excess / square), 0))
