"""Nonlinear least squares through a solver: unknown parameters from measured metrics.

SciPy's trust-region method (Branch, Coleman and Li 1999) gets exact Jacobians from JAX. The
covariance is the linearised one, the inverse of J'J for the Jacobian J of the weighted residuals.
"""

import collections
import dataclasses
import functools
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

from jaxq.core.arrays import float_dtype, is_traced
from jaxq.core.checks import whole_number
from jaxq.core.extras import require
from jaxq.core.fields import Count, Numbers, Real
from jaxq.core.figures import save_figure
from jaxq.core.files import FileName
from jaxq.core.metrics import Metric, MetricLike
from jaxq.core.model import Model
from jaxq.core.paths import replace, resolve, subscript
from jaxq.core.status import SolveError, Status
from jaxq.core.text import brief, number, table
from jaxq.numerics.tolerances import epsilon, half_digits, iteration_tolerance, tiny
from jaxq.studies.evaluator import Evaluator
from jaxq.studies.family import TRACING_ERRORS, Family, Padded, explain, scales_last, unreliable
from jaxq.studies.unconstrained import FreeParameters

Arrays = dict[str, np.ndarray]

REWEIGHTINGS = 3
"""Fits after the first, each weighing every metric by the spread of its own residuals."""
SUSPECTS, HIGH_LEVERAGE = 3, 0.9
"""How many settings may be left out to see if they are unstable, and which are worth the test."""
MISFIT = 1e-3
"""The chance below which the residuals are said to be too large for `sigma`."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` returns. It prints as a table.

    Attributes:
        values: The estimate of each free parameter, by path.
        standard_error: Its standard error; infinite if the data do not determine it.
        covariance: A matrix over the entries of all the parameters, in the order of `names`.
        model: The model with the estimates.
        at: The settings of the measurements, by path.
        observed: The measurements, by metric.
        fitted: The model's value for each measurement.
        sigma: The standard deviation of each measurement, as given or from the residuals.
        converged: Whether the search ended at a minimum.
        unidentifiable: The names of the entries that the data do not determine.
        message: What to know before using the estimates, in words.
    """

    values: Mapping[str, Any]
    standard_error: Mapping[str, Any]
    covariance: np.ndarray
    model: Model
    at: Mapping[str, np.ndarray]
    observed: Mapping[str, np.ndarray]
    fitted: Mapping[str, np.ndarray]
    sigma: Mapping[str, np.ndarray]
    converged: bool
    unidentifiable: tuple[str, ...]
    message: str
    _factor: np.ndarray
    _freedom: float

    @property
    def names(self) -> list[str]:
        """The path of each entry of the parameters."""
        return _entry_names(self.values)

    @property
    def residuals(self) -> Arrays:
        """Each measurement less its fitted value, by metric."""
        return {name: self.observed[name] - fitted for name, fitted in self.fitted.items()}

    def interval(self, confidence: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """The ends of a confidence interval for each parameter; Student's without `sigma`."""
        if not 0 < confidence < 1:
            raise ValueError(f"confidence must be between 0 and 1; got {brief(confidence)}")
        reach = special.stdtrit(np.clip(self._freedom, 1, 1e12), (1 + confidence) / 2)
        errors = self.standard_error
        return {p: (x - reach * errors[p], x + reach * errors[p]) for p, x in self.values.items()}

    def sample(self, key: jax.Array | int, n: int) -> Arrays:
        """`n` draws of the parameters by path, as `dimension` takes them in `over`.

        They come from the normal law of the estimates, cut to the range that each field allows.
        `key` is a JAX random key, or a seed.
        """
        if not np.isfinite(self.covariance).all():
            raise SolveError(
                f"the estimates have no finite covariance to draw from. {self.message}"
            )
        n = whole_number("n", n, 1, 10**8)
        seed = key if isinstance(key, int | np.integer) else np.asarray(jax.random.key_data(key))
        random, centre, kept = np.random.default_rng(seed), _flat(self.values), []
        paths = [resolve(self.model, name) for name in self.names]
        specs: list[Any] = [Real() if path.scale else path.spec for path in paths]
        low, high = np.array([(spec.low, spec.high) for spec in specs]).T
        signed = np.array([spec.tie is not None for spec in specs])
        for _ in range(1000):
            draws = centre + random.normal(size=(n, self._factor.shape[1])) @ self._factor.T
            valid = (draws >= low) & (draws <= high) & ~(signed & (draws * centre < 0))
            kept.append(draws[valid.all(axis=1)])
            if sum(map(len, kept)) >= n:
                return _split(np.concatenate(kept)[:n], self.values)
        raise SolveError("the estimates are so uncertain that nearly every draw is out of range")

    def plot(self, path: FileName | None = None) -> np.ndarray:
        """Draw each metric's fit above its residuals, save it to `path`, and return the axes."""
        module, maker = ("pyplot", "figure") if path is None else ("figure", "Figure")
        make, count = getattr(require(f"matplotlib.{module}", "plot"), maker), len(self.fitted)
        figure = make(figsize=(1 + 5.5 * count, 6), layout="constrained")
        axes = figure.subplots(2, count, sharex=True, squeeze=False, height_ratios=(2, 1))
        varied = {n: x for n, x in self.at.items() if (x != x[0]).any()}
        label, x = "measurement", np.arange(len(next(iter(self.fitted.values()))))
        if len(varied) == 1 and (only := next(iter(varied.items())))[1].ndim == 1:
            label, x = only
        order = np.argsort(x, kind="stable")
        for (name, fitted), top, bottom in zip(self.fitted.items(), *axes, strict=True):
            for rank, index in enumerate(np.ndindex(fitted.shape[1:])):
                seen, fit, sigma = (
                    array[order][:, *index]
                    for array in (self.observed[name], fitted, self.sigma[name])
                )
                style, entry = {"color": f"C{rank}", "markersize": 4}, subscript(index)
                top.errorbar(x[order], seen, sigma, fmt="o", label=f"measured {entry}", **style)
                top.plot(
                    x[order],
                    fit,
                    "x" if label == "measurement" else "-",
                    label=f"fitted {entry}",
                    **style,
                )
                bottom.plot(x[order], (seen - fit) / sigma, "o", **style)
            top.set(ylabel=name)
            top.legend(fontsize="small")
            bottom.axhline(0, color="black", linewidth=0.8)
            bottom.set(xlabel=label, ylabel="residual / sigma")
        if path is not None:
            save_figure(figure, path)
        return axes

    def to_dict(self) -> dict[str, Any]:
        """The result as plain Python numbers, lists and dicts."""
        names = "values standard_error names covariance at observed fitted sigma converged"
        found = {
            name: getattr(self, name) for name in (*names.split(), "unidentifiable", "message")
        }
        return {
            name: jax.tree.map(lambda x: np.asarray(x).tolist(), x) for name, x in found.items()
        }

    def __repr__(self) -> str:
        ends = ({p: pair[side] for p, pair in self.interval().items()} for side in (0, 1))
        spans = (f"{number(a)} to {number(b)}" for a, b in zip(*map(_flat, ends), strict=True))
        rows = zip(self.names, _flat(self.values), _flat(self.standard_error), spans, strict=True)
        shown = table(("parameter", "value", "standard error", "95% interval"), rows)
        count = np.isfinite(_flat(self.observed)).sum()
        return f"Calibrated to {count:,} measurement{'s' * int(count > 1)}\n{shown}\n{self.message}"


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
    fit = _Fit(Family.of(model, names, method, options), parameters, settings, metrics, measured)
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
    return _flat(found)


def _flat(arrays: Mapping[str, Any]) -> np.ndarray:
    return np.concatenate([np.ravel(array) for array in arrays.values()])


def _split(flat: np.ndarray, like: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `_flat` along the last axis."""
    parts = np.split(flat, np.cumsum([np.size(x) for x in like.values()])[:-1], axis=-1)
    pairs = zip(like.items(), parts, strict=True)
    return {name: part.reshape(flat.shape[:-1] + np.shape(x))[()] for (name, x), part in pairs}


def _entry_names(values: Mapping[str, Any]) -> list[str]:
    return [path + subscript(i) for path, x in values.items() for i in np.ndindex(np.shape(x))]


@dataclasses.dataclass(eq=False)
class _Fit:
    """One least-squares problem, in the free coordinates `z` of `FreeParameters`."""

    family: Family
    parameters: FreeParameters
    settings: Arrays
    metrics: dict[str, Metric]
    measured: Arrays

    def __post_init__(self) -> None:
        self.count = len(next(iter(self.measured.values())))
        self.present = ~np.isnan(_flat(self.measured))
        self.target = _flat(self.measured)[self.present]
        self.used = np.any(
            [~np.isnan(x).reshape(self.count, -1).all(1) for x in self.measured.values()], 0
        )
        if not self.present.any():
            raise ValueError("there are no measurements: every one is missing")
        rows = {n: np.indices(x.shape)[0] for n, x in self.measured.items()}
        self.rows, self.left_out = _flat(rows)[self.present], np.zeros(self.count, bool)
        self.static = [n for n in self.settings if resolve(self.parameters.model, n).static]
        try:
            self.batches = self._batches(pad=True)
        except TRACING_ERRORS:
            self.batches = self._batches(pad=False)
        self._predict = functools.lru_cache(maxsize=2)(self._evaluate)

    def _values(self, z: Any, setting: Mapping[str, Any]) -> dict[str, Any]:
        found = {**self.parameters.changes(z), **setting}
        return {name: found[name] for name in scales_last(found)}

    def _setting(self, row: int) -> dict[str, Any]:
        return {name: array[row].tolist() for name, array in self.settings.items()}

    def _batches(self, *, pad: bool) -> list[tuple[np.ndarray, Evaluator, Any]]:
        """The rows that share a program, its evaluator, and their settings and sizes."""
        most = {name: self.settings[name].max(axis=0) for name in self.static if pad}
        groups, zero = collections.defaultdict(list), np.zeros(self.parameters.size)
        for row in np.flatnonzero(self.used).tolist():
            member = self.family.pad(self._values(zero, self._setting(row)), most)
            groups[member.key(self.static)].append((row, member))
        batches = []
        for members in groups.values():
            rows, first = np.array([row for row, _ in members]), members[0][1]
            traced = {
                n: x[rows].astype(float_dtype())
                for n, x in self.settings.items()
                if n not in self.static
            }
            inputs = traced, {n: np.array([m.sizes[n] for _, m in members]) for n in first.sizes}
            example = zero, *jax.tree.map(lambda x: x[0], inputs)
            footprint = first.model._footprint(first.method) * (1 + len(zero))
            point = functools.partial(self._point, first)
            evaluator = Evaluator(point, (), example, len(rows), footprint, retrace=True)
            for (name, array), found in zip(
                self.measured.items(), evaluator.outputs[0], strict=True
            ):
                if found.shape != array.shape[1:] and not (found.size == array[0].size == 1):
                    raise ValueError(
                        f"{name} has shape {found.shape} at one setting, so its measurements must "
                        f"have shape {(self.count, *found.shape)}; got {array.shape}"
                    )
            batches.append((rows, evaluator, inputs))
        return batches

    def _point(self, member: Padded, _: Any, point: Any) -> tuple[Any, ...]:
        start, setting, sizes = point
        setting = setting | {name: member.values[name] for name in self.static}

        def measure(z: Any) -> tuple[Any, Any]:
            values = self._values(z, {name: setting[name] for name in self.settings})
            _, solution = self.family.solve_traced(values, sizes, member.method)
            found = [metric(solution) for metric in self.metrics.values()]
            return found, (found, solution.status)

        forward = len(start) <= 3 * sum(x[0].size for x in self.measured.values())
        slopes, (found, status) = (jax.jacfwd if forward else jax.jacrev)(measure, has_aux=True)(
            start
        )
        return found, slopes, status

    def _evaluate(self, key: bytes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every prediction, the Jacobian of those that were measured, and each setting's status."""
        z, status = np.frombuffer(key).astype(float_dtype()), np.zeros(self.count, int)
        values = [np.full(x.shape, np.nan) for x in self.measured.values()]
        slopes = [np.zeros((*x.shape, len(z))) for x in values]
        for rows, evaluator, inputs in self.batches:
            found, moves, status[rows] = evaluator((np.tile(z, (len(rows), 1)), *inputs))
            for whole, part in zip(values + slopes, found + moves, strict=True):
                whole[rows] = part.reshape(len(rows), *whole.shape[1:])
        jacobian = np.concatenate([x.reshape(-1, len(z)) for x in slopes])[self.present]
        return np.concatenate([x.ravel() for x in values]), jacobian, status

    def _errors(self, z: np.ndarray) -> np.ndarray:
        """The residuals; infinite if a setting is unstable or failed, so the search retreats."""
        values, _, status = self._predict(z.tobytes())
        sound = (np.isin(status, (Status.OK, Status.UNRELIABLE)) | self.left_out).all()
        errors = np.where(self.left_out[self.rows], 0, values[self.present] - self.target)
        return errors + (0 if sound and np.isfinite(self._slopes(z)).all() else np.inf)

    def _slopes(self, z: np.ndarray) -> np.ndarray:
        return np.where(self.left_out[self.rows, None], 0, self._predict(z.tobytes())[1])

    def _leverage(self, z: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return (np.linalg.qr(self._slopes(z) / scale[:, None])[0] ** 2).sum(axis=1)

    def _refuse_unstable(self, z: np.ndarray, scale: np.ndarray, *, known: bool) -> None:
        """A finite wait from an overloaded test bends the whole fit. The other settings show it."""
        before = np.sum((self._errors(z) / scale) ** 2)
        for _ in range(SUSPECTS):
            leverage = self._leverage(z, scale)
            self.left_out[self.rows[leverage.argmax()]] = True
            freedom = np.sum(~self.left_out[self.rows]) - len(z)
            if leverage.max() < HIGH_LEVERAGE or freedom < 2 - known:
                break
            z, dropped = self._descend(z, scale)[0], self.left_out[self.rows].sum()
            after = np.sum((self._errors(z) / scale) ** 2)
            variance = 1.0 if known else max(after / freedom, epsilon() * before, tiny())
            ratio = max(before - after, 0) / dropped / variance
            unstable = np.flatnonzero(self._predict(z.tobytes())[2] == Status.UNSTABLE)
            if unstable.size and special.fdtrc(dropped, 1e9 if known else freedom, ratio) < MISFIT:
                raise SolveError(
                    f"the other measurements fit far better with parameters at which "
                    f"{self._where(unstable[0])} is unstable. An overloaded system has no steady "
                    "state to fit: leave that measurement out."
                )
        self.left_out[:] = False

    def _where(self, row: int) -> str:
        setting = ", ".join(f"{name} = {number(x)}" for name, x in self._setting(row).items())
        return f"the measurement of index {row}" + f" ({setting})" * bool(setting)

    def _solution(self, z: np.ndarray, row: int) -> tuple[str, Any]:
        model = self.family.build(self._values(z, self._setting(row)))
        return self._where(row), self.family.solve(model)

    def _start(self, scale: np.ndarray) -> np.ndarray:
        """The model's own parameters, or the best of the nearest at which all settings solve."""
        size, owner, random = self.parameters.size, self.parameters.owner, np.random.default_rng(0)
        if np.isfinite(self._errors(zero := np.zeros(size))).all():
            return zero
        axes = [*(1.0 * (owner == path) for path in set(owner)), np.ones(size)]
        for length in (0.1, 0.3, 0.7, 1.5, 3, 6, 12):
            tried = [
                sign * length * z
                for z in (*axes, *random.normal(size=(8, size)))
                for sign in (1, -1)
            ]
            costs = np.nan_to_num(
                [np.linalg.norm(self._errors(z) / scale) for z in tried], nan=np.inf, posinf=np.inf
            )
            if costs.min() < np.inf:
                return tried[costs.argmin()]
        status = self._predict(zero.tobytes())[2]
        if not (failed := np.flatnonzero(~np.isin(status, (Status.OK, Status.UNRELIABLE)))).size:
            raise SolveError("a measured metric has no finite value or derivative in this model")
        where, solution = self._solution(zero, failed[0])
        raise SolveError(f"no parameters tried give a steady state at {where}. {explain(solution)}")

    def _descend(self, start: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, bool]:
        found = optimize.least_squares(
            lambda step: self._errors(start + step) / scale,
            np.zeros_like(start),
            lambda step: self._slopes(start + step) / scale[:, None],
            ftol=iteration_tolerance(),
            xtol=iteration_tolerance(),
            gtol=1e-15,
            max_nfev=200 + 50 * len(start),
        )
        return start + found.x, found.status > 0

    def run(self, sigma: np.ndarray | None) -> Calibration:
        sizes = [x.size for x in self.measured.values()]
        metric = np.repeat(np.arange(len(sizes)), sizes)[self.present]
        counts = np.bincount(metric, minlength=len(sizes))

        def by_metric(terms: np.ndarray) -> np.ndarray:
            return np.bincount(metric, terms)[metric]

        typical = np.sqrt(by_metric(self.target**2) / counts[metric])
        scale = np.where(typical > 0, typical, 1.0) if sigma is None else sigma[self.present]
        z, converged = self._descend(self._start(scale), scale)
        if sigma is None and len(sizes) > 1 and counts.min() > self.parameters.size + 1:
            floor = half_digits() * scale
            for _ in range(REWEIGHTINGS):
                freedom = by_metric(1 - self._leverage(z, scale))
                scale = np.maximum(np.sqrt(by_metric(self._errors(z) ** 2) / freedom), floor)
                z, converged = self._descend(z, scale)
        self._refuse_unstable(z, scale, known=sigma is not None)
        for row in np.flatnonzero(~self.family.accepts(self._predict(z.tobytes())[2])):
            raise unreliable(*self._solution(z, int(row)))
        return self._result(z, scale, converged=converged, known=sigma is not None)

    def _result(
        self, z: np.ndarray, scale: np.ndarray, *, converged: bool, known: bool
    ) -> Calibration:
        fitted, slopes, _ = self._predict(z.tobytes())
        values, residuals = self.parameters.values(z), self._errors(z) / scale
        moves = _parameter_slopes(self.parameters, z)
        sizes = abs(_flat(self.parameters.values(0 * z)))
        sizes = np.maximum(sizes, abs(_flat(values)))
        reference = float(np.linalg.norm(fitted[self.present] / scale))
        factor, lost, unknowns = _covariance_factor(
            slopes / scale[:, None], moves, sizes, reference
        )
        if len(residuals) < unknowns:
            raise ValueError(
                f"{unknowns} unknowns need at least as many measurements; got {len(residuals)}"
                + f", and {(~self.present).sum()} that are missing" * (not self.present.all())
            )
        freedom, squares = len(residuals) - factor.shape[1], residuals @ residuals
        spread = 1.0 if known else np.sqrt(squares / freedom) if freedom else np.nan
        covariance = spread**2 * factor @ factor.T
        vague = lost | np.isnan(spread)
        covariance[vague[:, None] | vague] = np.nan
        covariance[vague, vague] = np.inf
        names = tuple(np.array(_entry_names(values))[lost].tolist())
        # A search that an unstable setting has stopped is at no minimum.
        blocked = not np.isfinite(
            self._errors(z - 1e-4 * _unit(slopes.T @ (residuals / scale)))
        ).all()
        converged &= not (blocked and squares > half_digits() * reference**2)
        deviations = np.full(len(fitted), np.nan)
        deviations[self.present] = scale * spread
        notes = self._notes(names, converged, known, squares, freedom)
        return Calibration(
            values=values,
            standard_error=_split(np.sqrt(np.diag(covariance)), values),
            covariance=covariance,
            model=replace(self.parameters.model, self.parameters.changes(z)),  # type: ignore[arg-type]
            at=self.settings,
            observed=self.measured,
            fitted=_split(fitted, self.measured),
            sigma=_split(deviations, self.measured),
            converged=converged,
            unidentifiable=names,
            message=" ".join(notes),
            _factor=spread * factor,
            _freedom=np.inf if known else freedom,
        )

    def _notes(
        self, lost: tuple[str, ...], converged: bool, known: bool, squares: float, freedom: int
    ) -> Iterable[str]:
        if not converged:
            yield "NOT CONVERGED: the search ran out of steps, or an unstable setting stopped it."
        if len(lost) > 1:
            yield (
                f"The data cannot tell {', '.join(lost[:-1])} and {lost[-1]} apart: other values "
                "fit as well. Fix one of them, or measure another metric."
            )
        elif lost:
            yield f"The data cannot determine {lost[0]}: no measured metric depends on it."
        if missing := int((~self.present).sum()):
            yield f"Missing measurements were left out: {missing:,} of {len(self.present):,}."
        if known and freedom and special.chdtrc(freedom, squares) < MISFIT:
            yield (
                f"The residuals are {np.sqrt(squares / freedom):.3g} times as large as sigma "
                "allows, so the model does not fit, and the standard errors are too small."
            )
        elif known:
            yield "The standard errors rest on sigma."
        elif freedom:
            yield f"The standard errors rest on the residuals (degrees of freedom: {freedom:,})."
        else:
            yield "No measurement is left over to estimate the errors from: give sigma."


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / (np.linalg.norm(vector) or 1.0)


def _parameter_slopes(parameters: FreeParameters, z: np.ndarray) -> np.ndarray:
    """The Jacobian of the parameters' entries in `z`."""

    def entries(z: Any) -> Any:
        return jnp.concatenate([jnp.ravel(x) for x in parameters.values(z).values()])

    return np.asarray(
        Evaluator(lambda _, z: jax.jacfwd(entries)(z), (), z, 1, retrace=True)(
            z[None].astype(float_dtype())
        )[0],
        float,
    )


def _covariance_factor(
    slopes: np.ndarray, moves: np.ndarray, sizes: np.ndarray, reference: float
) -> tuple[np.ndarray, np.ndarray, int]:
    """A factor F of the covariance F F', the entries that the data leave open, and the unknowns.

    `slopes` and `moves` are the Jacobians in `z` of the weighted predictions, whose norm is
    `reference`, and of the parameters, whose magnitudes are `sizes`.
    """
    relative = moves / np.where(sizes > 0, sizes, 1.0)[:, None]
    lengths = np.maximum(np.linalg.norm(relative, axis=0), np.finfo(float).tiny ** 0.5)
    slopes, moves, relative = slopes / lengths, moves / lengths, relative / lengths
    strength = np.linalg.norm(slopes, axis=0)
    felt = strength > epsilon() ** 0.7 * reference
    units = np.where(felt, strength, 1.0)
    padded = np.vstack([slopes * felt / units, np.zeros((len(units), len(units)))])
    _, singular, directions = np.linalg.svd(padded, full_matrices=False)
    seen, directions = singular > epsilon() ** 0.45, directions.T / units[:, None]
    open_directions = directions[:, ~seen] / np.linalg.norm(directions[:, ~seen], axis=0)
    lost = (abs(relative @ open_directions) > epsilon() ** 0.25).any(axis=1)
    unknowns = int(np.linalg.matrix_rank(relative, epsilon() ** 0.5))
    return moves @ directions[:, seen] / singular[seen], lost, unknowns
