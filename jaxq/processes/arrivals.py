"""Arrival processes. Each is a batch Markovian one, and shows itself as such in `matrices`."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxq.core.checks import Requirement, rounding_slack, within_limit
from jaxq.core.component import Component
from jaxq.core.fields import Real, Reals, real
from jaxq.core.programs import jit
from jaxq.markov.gth import reachable, stationary_vector
from jaxq.numerics.small import matmul, normalized, off_diagonal
from jaxq.processes.distribution import rescaling

MAX_PHASES = 512
MAX_BATCH = 10_000

_RATE = Real(axes=(), unit="per time")
_SCALED_RATE = Real(axes=(), strict=True, unit="per time")


class ArrivalProcess(Component):
    """A stream of customers. `matrices[k]` holds the rates of phase changes that bring `k`."""

    settable: ClassVar[Mapping[str, Real]] = {"customer_rate": _RATE}

    if TYPE_CHECKING:

        @property
        def matrices(self) -> Float[Array, "sizes phases phases"]: ...

    @property
    def phase_probs(self) -> Float[Array, " phases"]:
        """The share of time in each phase."""
        return _phase_probs(self.matrices)

    @property
    def customer_rate(self) -> Float[Array, ""]:
        """The mean number of customers in a unit of time."""
        return _customer_rate(self.matrices)

    def batch_and_phases(self) -> tuple[int, int]:
        """The largest batch and the number of phases."""
        return 1, 1

    def phase_generator(self) -> Float[Array, "phases phases"]:
        """The rates of the phase process, apart from what a sweep over arrival rates changes."""
        return jnp.zeros((1, 1))

    def light_traffic_batches(self) -> Float[Array, "sizes phases phases"]:
        """D1, D2, ... at unit rate. With no arrivals, results are limits along this pattern."""
        batch, phases = self.batch_and_phases()
        return jnp.zeros((batch, phases, phases)).at[0].set(jnp.eye(phases))

    def _check_structure(self) -> None:
        batch, phases = self.batch_and_phases()
        within_limit("the number of phases", phases, MAX_PHASES, "Fit fewer phases.")
        within_limit("the largest batch", batch, MAX_BATCH, "Count customers in larger units.")


@jit
def _phase_probs(matrices: Array) -> Array:
    return stationary_vector(matrices.sum(axis=0))


@jit
def _customer_rate(matrices: Array) -> Array:
    by_phase = (jnp.arange(len(matrices))[:, None] * matrices.sum(axis=2)).sum(axis=0)
    return matmul(_phase_probs(matrices), by_phase)


def with_diagonal(silent: Array, batches: Array) -> Float[Array, "sizes phases phases"]:
    """D0, D1, ... with the diagonal of D0 rebuilt so that the rows sum to exactly zero."""
    moves = off_diagonal(silent)
    leaving = moves.sum(axis=1) + batches.sum(axis=(0, 2))
    return jnp.concatenate([(moves - jnp.eye(len(moves)) * leaving)[None], batches])


class Poisson(ArrivalProcess):
    """Customers arrive one at a time, independently, at a constant `rate`.

    >>> Poisson(2.0).matrices.tolist()
    [[[-2.0]], [[2.0]]]
    """

    rate: Reals = real(unit="per time")

    @property
    def matrices(self) -> Float[Array, "2 1 1"]:
        return jnp.stack([-self.rate, self.rate]).reshape(2, 1, 1)

    def _with_customer_rate(self, rate: Array) -> Self:
        return self._changed({"rate": rate}, check=False)


class BatchPoisson(ArrivalProcess):
    """Batches arrive at `rate`; one holds `k + 1` customers with probability `batch_probs[k]`.

    >>> print(f"{BatchPoisson(0.4, [0.5, 0.3, 0.2]).customer_rate:.2f}")
    0.68
    """

    rate: Reals = real(unit="per time")
    batch_probs: Reals = real("sizes", tie="sum_to_one", unit="probability")

    @property
    def matrices(self) -> Float[Array, "sizes 1 1"]:
        return (self.rate * jnp.append(-1.0, normalized(self.batch_probs))).reshape(-1, 1, 1)

    def batch_and_phases(self) -> tuple[int, int]:
        return len(self.batch_probs), 1

    def light_traffic_batches(self) -> Float[Array, "sizes 1 1"]:
        return normalized(self.batch_probs)[:, None, None]

    def _with_customer_rate(self, rate: Array) -> Self:
        sizes = jnp.arange(1, len(self.batch_probs) + 1)
        mean_batch = (sizes * normalized(self.batch_probs)).sum()
        return self._changed({"rate": rate / mean_batch}, check=False)


class _Modulated(ArrivalProcess):
    """A process with phases. Setting its `rate` runs it faster or slower, and keeps its pattern."""

    settable: ClassVar[Mapping[str, Real]] = {"rate": _SCALED_RATE, "customer_rate": _SCALED_RATE}
    _rate_fields: ClassVar[tuple[str, ...]]

    @property
    def rate(self) -> Float[Array, ""]:
        """The mean number of customers in a unit of time."""
        return self.customer_rate

    def _with_rate(self, rate: Array) -> Self:
        factor = rescaling(self, "rate", rate)
        changes = {name: getattr(self, name) * factor for name in self._rate_fields}
        return self._changed(changes, check=False)

    _with_customer_rate = _with_rate


def _phase_requirements(field: str, matrices: Any, rows: str) -> Iterator[Requirement]:
    """The conditions that make the sum of `matrices` a generator with one stationary law."""
    total = matrices.sum(axis=(0, 2))
    balanced = abs(total) <= rounding_slack() * abs(matrices).sum(axis=(0, 2))
    yield Requirement(field, f"have rows that sum to zero{rows}", balanced, total)
    connected = reachable(matrices.sum(axis=0)).all(axis=0).any()
    allowed = "have a phase that all others can reach, or the long run depends on the start"
    yield Requirement(field, allowed, connected)


class MMPP(_Modulated):
    """Poisson arrivals at `rates[i]` while a Markov chain with this `generator` is in phase `i`.

    >>> print(f"{MMPP([[-1, 1], [3, -3]], rates=[2, 6]).rate:.2f}")
    3.00
    """

    generator: Reals = real("phases phases", low=-np.inf, tie="generator", unit="per time")
    rates: Reals = real("phases", unit="per time")

    _rate_fields: ClassVar[tuple[str, ...]] = ("generator", "rates")

    @property
    def matrices(self) -> Float[Array, "2 phases phases"]:
        return with_diagonal(self.generator, jnp.diag(self.rates)[None])

    def batch_and_phases(self) -> tuple[int, int]:
        return 1, len(self.rates)

    def phase_generator(self) -> Float[Array, "phases phases"]:
        return self.generator

    def _requirements(self) -> Iterator[Requirement]:
        signs = (self.generator >= 0) | np.eye(len(self.rates), dtype=bool)
        yield Requirement("generator", "be non-negative off the diagonal", signs, self.generator)
        yield from _phase_requirements("generator", self.generator[None], "")


class BMAP(_Modulated):
    """A batch Markovian arrival process: `matrices` is D0, D1, ..., and their sum a generator.

    `Dk[i, j]` is the rate at which phase `i` turns into `j` while a batch of `k` arrives.

    >>> print(f"{BMAP([[[-2, 2], [0, -2]], [[0, 0], [2, 0]]]).rate:.2f}")
    1.00
    """

    matrices: Reals = real("sizes phases phases", low=-np.inf, tie="generator", unit="per time")

    _rate_fields: ClassVar[tuple[str, ...]] = ("matrices",)

    def batch_and_phases(self) -> tuple[int, int]:
        return self.matrices.shape[0] - 1, self.matrices.shape[1]

    def phase_generator(self) -> Float[Array, "phases phases"]:
        return self.matrices.sum(axis=0)

    def _check_structure(self) -> None:
        if len(self.matrices) < 2:
            raise ValueError("matrices must hold D0 and at least D1; got D0 alone")
        super()._check_structure()

    def _requirements(self) -> Iterator[Requirement]:
        diagonal = np.zeros(self.matrices.shape, bool)
        np.fill_diagonal(diagonal[0], True)
        signs = (self.matrices >= 0) | diagonal
        yield Requirement(
            "matrices", "be non-negative off the diagonal of D0", signs, self.matrices
        )
        yield from _phase_requirements("matrices", self.matrices, " over D0 + D1 + ...")
