"""`calibrate` and the checks of its arguments."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxq.core.arrays import is_traced
from jaxq.core.fields import Count, Numbers, Real
from jaxq.core.metrics import Metric, MetricLike
from jaxq.core.model import Model
from jaxq.core.paths import resolve
from jaxq.core.text import brief, number
from jaxq.studies.calibration.least_squares import Fit
from jaxq.studies.calibration.result import Arrays, Calibration, flatten
from jaxq.studies.family import Family, scales_last
from jaxq.studies.unconstrained import FreeParameters


def calibrate(
    model: Model,
    free: str | Iterable[str],
    at: Mapping[str, Numbers] | None = None,
    observed: Mapping[Any, Numbers] | None = None,
    sigma: Numbers | Mapping[MetricLike, Numbers] | None = None,
    *,
    method: str | None = None,
    options: Mapping[str, Any] | None = None,
) -> Calibration:
    """Estimate some parameters of a model from metrics that were measured at several settings.

    Args:
        model: Any model. Its values at `free` are where the search starts; zeros stay zero.
        free: The paths of the floating-point parameters to estimate.
        at: For each path, its value at each measurement. It may be a vector or a static count.
        observed: For each metric, its measured value at each setting. NaN marks a missing one.
        sigma: The standard deviation of the measurements: a number or an array, or a dict of them
            by metric. Without it, each metric's is estimated from its residuals.
        method: The method of `solve`.
        options: The options of `solve`.

    Returns:
        The estimates, with their standard errors and covariance. A parameter that the data do not
        determine has an infinite standard error, and a warning names it.

    Raises:
        ValueError: An argument is not valid, or there are fewer measurements than unknowns.
        SolveError: Some setting is unstable by the other measurements, cannot be solved at any
            parameters tried, or is `UNRELIABLE` by a method that was not named.

    Examples:
        >>> import jaxq
        >>> queue = jaxq.MultiServerQueue(arrival_rate=1.0, mean_service=0.1, servers=1)
        >>> at, waits = {"arrival_rate": [0.4, 1.0, 1.6]}, {"mean_wait": [0.13, 0.49, 2.01]}
        >>> fit = jaxq.calibrate(queue, ["mean_service"], at, waits)
        >>> print(f"{fit.values['mean_service']:.3f}")
        0.500
    """
    if not isinstance(model, Model):
        raise ValueError(f"model must be a jaxq model; got {brief(model)}")
    parameters = FreeParameters(model, free)
    for path, entries in zip(parameters.paths, parameters.entries, strict=True):
        if not len(entries):
            raise ValueError(
                f"{path.text!r} is at the end of its range; start it at a value inside"
            )
    settings, metrics, measured = _measurements(model, at, observed)
    names = scales_last([*(path.text for path in parameters.paths), *settings])
    if len(set(names)) < len(names):
        raise ValueError("a path may be in free or in at, and only once")
    deviations = None if sigma is None else _deviations(sigma, metrics, measured)
    fit = Fit(Family.of(model, names, method, options), parameters, settings, metrics, measured)
    result = fit.run(deviations)
    if result.unidentifiable or not result.converged or not fit.present.all():
        warnings.warn(result.message, stacklevel=2)
    return result


def _numbers(name: str, given: Any) -> np.ndarray:
    if is_traced(given):
        raise ValueError("calibrate searches on the host, so it cannot run under jit, vmap or grad")
    try:
        return np.array(given, float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a rectangular array of numbers; got {brief(given)}"
        ) from None


def _measurements(model: Model, at: Any, observed: Any) -> tuple[Arrays, dict[str, Metric], Arrays]:
    """The settings, the metrics and their values, each with a first axis of measurements."""
    if not isinstance(observed, Mapping) or not observed:
        raise ValueError(f"observed must be a dict of metric: values; got {brief(observed)}")
    if not isinstance(at := {} if at is None else at, Mapping):
        raise ValueError(f"at must be a dict of path: values; got {brief(at)}")
    metrics: dict[str, Metric] = {}
    for metric in map(Metric, observed):
        metrics[metric.name + f"_{len(metrics) + 1}" * (metric.name in metrics)] = metric
    measured = {n: np.atleast_1d(_numbers(n, observed[m.source])) for n, m in metrics.items()}
    settings = {name: np.atleast_1d(_numbers(name, given)) for name, given in at.items()}
    lengths = [(name, len(array)) for name, array in (*settings.items(), *measured.items())]
    if len({length for _, length in lengths}) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths)
        raise ValueError(f"at and observed need one value for each measurement; {listed}")
    for name, array in settings.items():
        if not isinstance(resolve(model, name).spec, Real | Count):
            raise ValueError(f"at: {name!r} is not a number or an array of numbers")
        if np.isnan(array).any():
            raise ValueError(f"at: {name} is missing at index {np.argwhere(np.isnan(array))[0, 0]}")
    for name, array in measured.items():
        if np.isinf(array).any():
            raise ValueError(
                f"{name} is infinite at index {np.argwhere(np.isinf(array))[0, 0]}. An unstable "
                "system has no steady state to fit: leave that measurement out."
            )
    return settings, metrics, measured


def _deviations(sigma: Any, metrics: Mapping[str, Metric], measured: Arrays) -> np.ndarray:
    found = {}
    for name, array in measured.items():
        given = sigma.get(metrics[name].source) if isinstance(sigma, Mapping) else sigma
        if given is None:
            raise ValueError(f"sigma must be given for every metric or for none; {name} has none")
        own = _numbers("sigma", given)
        if own.shape not in (array.shape[: own.ndim], array.shape[1:]):
            raise ValueError(f"sigma has shape {own.shape}, and {name} has shape {array.shape}")
        spread = (1,) * (array.ndim - own.ndim) * (own.shape == array.shape[: own.ndim])
        found[name] = np.broadcast_to(own.reshape(own.shape + spread), array.shape)
        if not (((found[name] > 0) & (found[name] < np.inf)) | np.isnan(array)).all():
            raise ValueError(f"sigma of {name} must be finite and positive; got {number(own)}")
    return flatten(found)
