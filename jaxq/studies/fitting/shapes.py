"""Maximum likelihood for laws of one shape parameter, on positive samples of mean 1.

The law's mean is held at 1, because a queue's load depends on the mean alone: a lognormal law that
is left free misses the mean of exponential samples by 28%.
"""

import math
from collections.abc import Callable

import numpy as np

LogLikelihood = Callable[[np.ndarray, float], float]
"""The mean log-density of samples, under the law of mean 1 with the given shape."""


def gamma(samples: np.ndarray, shape: float) -> float:
    """`shape` is 1 / scv."""
    return shape * (math.log(shape) - 1) - math.lgamma(shape) + (shape - 1) * np.log(samples).mean()


def lognormal(samples: np.ndarray, variance: float) -> float:
    """`variance` is that of the logarithm."""
    logs = np.log(samples)
    misfit = np.mean((logs + variance / 2) ** 2) / variance
    return -logs.mean() - (math.log(2 * math.pi * variance) + misfit) / 2


def weibull(samples: np.ndarray, shape: float) -> float:
    logs = np.log(samples)
    powers = shape * (logs + math.lgamma(1 + 1 / shape))
    with np.errstate(over="ignore"):
        return math.log(shape) + np.mean(powers - np.exp(powers) - logs)


def truncated_normal(samples: np.ndarray, shape: float) -> float:
    """`shape` is as for `normal_parameters`."""
    loc, scale = normal_parameters(shape)
    kept = math.erfc(-loc / scale / math.sqrt(2)) / 2
    misfit = np.mean((samples - loc) ** 2) / scale**2
    return -misfit / 2 - math.log(scale * kept * math.sqrt(2 * math.pi))


def normal_parameters(shape: float) -> tuple[float, float]:
    """The loc and scale that give a truncated normal law mean 1, with loc / scale = shape - 5."""
    ratio = shape - 5
    hazard = math.sqrt(2 / math.pi) * math.exp(-(ratio**2) / 2) / math.erfc(-ratio / math.sqrt(2))
    return ratio / (ratio + hazard), 1 / (ratio + hazard)


def likeliest(
    likelihood: LogLikelihood, samples: np.ndarray, low: float, high: float
) -> tuple[float, float]:
    """The best shape between `low` and `high`, and the samples' total log-likelihood there."""

    def score(log_shape: float) -> tuple[float, float]:
        return float(likelihood(samples, math.exp(log_shape))), log_shape

    grid, width = np.linspace(math.log(low), math.log(high), 13, retstep=True)
    best = max(map(score, grid))
    while (width := width / 2) > 1e-7:
        neighbours = np.clip([best[1] - width, best[1] + width], grid[0], grid[-1])
        best = max(best, *map(score, neighbours))
    return math.exp(best[1]), best[0] * len(samples)
