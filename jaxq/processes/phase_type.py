"""Duration laws made of exponential stages. Solvers treat them by linear algebra alone."""

import math
from collections.abc import Iterator, Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxq.core.checks import Requirement, rounding_slack, within_limit
from jaxq.core.fields import Real, Reals, count, real
from jaxq.markov.counting import Propagator, Stages, joint_visits
from jaxq.markov.gth import fundamental_matrix, reachable
from jaxq.markov.uniformization import transition_matrix
from jaxq.numerics import dense
from jaxq.numerics.dense import matmul, normalized, off_diagonal
from jaxq.numerics.draws import draw_uniform
from jaxq.numerics.inversion import BromwichLine
from jaxq.processes.continuous import GammaFamily
from jaxq.processes.distribution import (
    Rescalable,
    nonzero,
    open_uniform,
    order,
    pick,
    reparameterized,
)
from jaxq.runtime.compiling import Compiled

MAX_STAGES = 512
MAX_ERLANG_STAGES = 1_000_000
_FEW_STAGES = 3
"""Up to this many stages, drawing each is quicker than the table of a gamma law."""


def _after_exponential(rates: Array, mean: Array) -> Array:
    """Where a chain is after an exponential time."""
    return fundamental_matrix(rates * mean, jnp.ones(len(rates)))


class _Series(GammaFamily):
    """Equal exponential stages, one after another."""

    @property
    def scv(self) -> Float[Array, ""]:
        return jnp.full_like(self.mean, 1 / self.stage_count)

    def phase_type(self) -> Stages:
        n = self.stage_count
        return Stages(jnp.eye(n)[0], jnp.eye(n, k=1), jnp.eye(n)[-1], jnp.full(n, self.mean / n))

    def propagator(self, rate: Array) -> Propagator:
        def mean(rates: Array) -> tuple[Array, float]:
            result = stage = _after_exponential(rates, self.mean / self.stage_count)
            for bit in f"{self.stage_count:b}"[1:]:
                result = matmul(result, result)
                result = matmul(result, stage) if bit == "1" else result
            return result, 0.0

        return mean

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        if self.stage_count > _FEW_STAGES:
            return super()._draw(key, shape)
        product = math.prod(open_uniform(k, shape) for k in jax.random.split(key, self.stage_count))
        return -jnp.log(product) * (self.mean / self.stage_count)


class Exponential(_Series):
    """The memoryless law.

    Args:
        mean: The mean duration, in any unit of time.

    Examples:
        >>> import jaxq
        >>> jaxq.Exponential(mean=2.0).moment(2).item()
        8.0
    """

    mean: Reals = real(unit="time")

    @property
    def stage_count(self) -> int:
        return 1

    def _unit_quantile(self, q: Array) -> Array:
        return -jnp.log1p(-q)


class Erlang(_Series):
    """The sum of equal exponential stages.

    Args:
        stages: Their number, which is static.
        mean: The mean of their total, in any unit of time.

    Examples:
        >>> import jaxq
        >>> jaxq.Erlang(stages=4, mean=1.0).scv.item()
        0.25
    """

    stages: int = count(low=1, high=MAX_ERLANG_STAGES)
    mean: Reals = real(unit="time")

    @property
    def stage_count(self) -> int:
        return self.stages


class Hyperexponential(Rescalable):
    """A mixture of exponential laws.

    Args:
        probs: The probability of each. They sum to 1.
        means: The mean time of each.

    Examples:
        >>> import jaxq
        >>> print(f"{jaxq.Hyperexponential(probs=[0.9, 0.1], means=[0.5, 5.5]).scv:.2f}")
        5.50
    """

    probs: Reals = real("stages", tie="sum_to_one", unit="probability")
    means: Reals = real("stages", unit="time")

    def _check_structure(self) -> None:
        within_limit("the number of stages", len(self.means), MAX_STAGES, "Fit fewer stages.")

    def _mix(self, values: Array) -> Array:
        return (values * jnp.broadcast_to(normalized(self.probs), values.shape)).sum(axis=-1)

    def _scaled(self, t: ArrayLike) -> Array:
        t = jnp.asarray(t, float)[..., None]
        t, means = jnp.broadcast_arrays(t, self.means)
        return jnp.where(t < 0, 0.0, jnp.where(means > 0, t / nonzero(means), jnp.inf))

    def moment(self, k: int) -> Float[Array, ""]:
        return float(math.factorial(order(k))) * self._mix(self.means ** order(k))

    def log_pdf(self, t: ArrayLike) -> Array:
        scaled, heights = self._scaled(t), normalized(self.probs) / nonzero(self.means)
        log = logsumexp(-scaled, axis=-1, b=jnp.broadcast_to(heights, scaled.shape))
        return jnp.where(jnp.asarray(t) < 0, -jnp.inf, log)

    def cdf(self, t: ArrayLike) -> Array:
        return self._mix(-jnp.expm1(-self._scaled(t)))

    def sf(self, t: ArrayLike) -> Array:
        return self._mix(jnp.exp(-self._scaled(t)))

    def mass_at_zero(self) -> Float[Array, ""]:
        return self._mix(self.means == 0)

    @property
    def stage_count(self) -> int:
        return len(self.means)

    def phase_type(self) -> Stages:
        n = len(self.means)
        return Stages(normalized(self.probs), jnp.zeros((n, n)), jnp.ones(n), self.means)

    def propagator(self, rate: Array) -> Propagator:
        each = jax.vmap(_after_exponential, (None, 0), -1)
        return lambda rates: (self._mix(each(rates, self.means)), 0.0)

    def lst_complement(self, line: BromwichLine) -> Complex[Array, " nodes"]:
        z = line.nodes()[:, None] * self.means[None]
        return self._mix(z / (1 + z))

    def _lst(self, s: Array) -> Array:
        return self._mix(1 / (1 + jnp.tensordot(s, self.means, 0)))

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        which, length = jax.random.split(key)
        means = self.means[pick(self.probs, draw_uniform(which, shape))]
        draws = -means * jnp.log(open_uniform(length, shape))
        return reparameterized(self, lax.stop_gradient(draws))


class PhaseType(Rescalable):
    """The time until a Markov chain leaves its stages (Neuts 1981).

    Args:
        initial: The probability of starting in each stage.
        generator: The rates among the stages. What a row lacks of zero is the rate of leaving.

    Raises:
        ValueError: A rate has the wrong sign, or some stage never leads to the end.

    Examples:
        >>> import jaxq
        >>> jaxq.PhaseType(initial=[1, 0], generator=[[-2, 2], [0, -2]]).mean.item()
        1.0
    """

    initial: Reals = real("stages", tie="sum_to_one", unit="probability")
    generator: Reals = real("stages stages", low=-np.inf, tie="subgenerator", unit="per time")

    settable: ClassVar[Mapping[str, Real]] = {"mean": Real(axes=(), strict=True, unit="time")}

    def _check_structure(self) -> None:
        within_limit("the number of stages", len(self.initial), MAX_STAGES, "Fit fewer stages.")

    def _requirements(self) -> Iterator[Requirement]:
        rates = self.generator
        signs = (rates >= 0) | np.eye(len(rates), dtype=bool)
        yield Requirement("generator", "be non-negative off the diagonal", signs, rates)
        total, size = rates.sum(axis=1), abs(rates).sum(axis=1)
        within = total <= rounding_slack() * size
        yield Requirement("generator", "have rows that sum to at most zero", within, total)
        has_exit = total < -2 * np.finfo(rates.dtype).eps * size
        ends = (reachable(rates) & has_exit[None]).any(axis=1)
        yield Requirement("generator", "let the duration end from every stage", ends)

    def _exit_rates(self) -> Float[Array, " stages"]:
        exits = -self.generator.sum(axis=1)
        return exits - lax.stop_gradient(jnp.minimum(exits, 0.0))  # Rounding may leave it below 0.

    def moment(self, k: int) -> Float[Array, ""]:
        times = fundamental_matrix(self.generator, self._exit_rates())
        weights = normalized(self.initial)
        for power in range(1, order(k) + 1):
            weights = power * matmul(weights, times)
        return weights.sum()

    def log_pdf(self, t: ArrayLike) -> Array:
        density = matmul(_stage_law(self, jnp.asarray(t, float))[..., :-1], self._exit_rates())
        return jnp.where(jnp.asarray(t) < 0, -jnp.inf, jnp.log(density))

    def cdf(self, t: ArrayLike) -> Array:
        return _stage_law(self, jnp.asarray(t, float))[..., -1]

    def sf(self, t: ArrayLike) -> Array:
        return _stage_law(self, jnp.asarray(t, float))[..., :-1].sum(axis=-1)

    @property
    def stage_count(self) -> int:
        return len(self.initial)

    def phase_type(self) -> Stages:
        moves, exits = off_diagonal(self.generator), self._exit_rates()
        holding = 1 / (moves.sum(axis=1) + exits)
        return Stages(normalized(self.initial), moves * holding[:, None], exits * holding, holding)

    def propagator(self, rate: Array) -> Propagator:
        stages, n = self.phase_type(), len(self.initial)

        def mean(rates: Array) -> tuple[Array, float]:
            visits = joint_visits(stages, rates, jnp.zeros(len(rates)))
            weights = stages.initial[:, None, None, None] * stages.exits[None, None, :, None]
            return (weights * visits.reshape(n, len(rates), n, len(rates))).sum(axis=(0, 2)), 0.0

        return mean

    def lst_complement(self, line: BromwichLine) -> Complex[Array, " nodes"]:
        return matmul(stage_complements(self.phase_type(), line), normalized(self.initial))

    def _lst(self, s: Array) -> Array:
        def at(rate: Array) -> Array:
            times = fundamental_matrix(self.generator, self._exit_rates() + rate)
            return matmul(normalized(self.initial), matmul(times, self._exit_rates()))

        return lax.map(at, s.ravel(), batch_size=64).reshape(s.shape)

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Follow every draw's chain at once, until the last has left the stages."""
        stages, last = lax.stop_gradient(self).phase_type(), self.stage_count
        moves = jnp.column_stack([stages.jumps, stages.exits])

        def visit(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            key, stage, total = state
            key, length, which = jax.random.split(key, 3)
            stay = -jnp.append(stages.holding, 0.0)[stage] * jnp.log(open_uniform(length, shape))
            onward = pick(moves[stage], draw_uniform(which, shape))
            return key, jnp.where(stage < last, onward, last), total + stay

        key, which = jax.random.split(key)
        start = key, pick(stages.initial, draw_uniform(which, shape)), jnp.zeros(shape)
        # A traced law that is invalid may never end. Its mean is then not finite.
        ends = jnp.isfinite(lax.stop_gradient(self).mean) & (moves >= 0).all()
        total = lax.while_loop(lambda state: ends & (state[1] < last).any(), visit, start)[2]
        return reparameterized(self, jnp.where(ends, total, jnp.nan))


def stage_complements(stages: Stages, line: BromwichLine) -> Complex[Array, "nodes stages"]:
    """One minus the Laplace transform of the time that is left, from each stage."""

    def at(node: Array) -> Array:
        scaled = node * stages.holding
        return dense.solve(jnp.diag(1 + scaled) - stages.jumps, scaled)

    return lax.map(at, line.nodes(), batch_size=32)


@Compiled
def _stage_law(law: PhaseType, t: Array) -> Array:
    """The probability of each stage at time `t`, and last of having ended."""
    rates = jnp.pad(jnp.column_stack([law.generator, law._exit_rates()]), ((0, 1), (0, 0)))
    start = jnp.append(normalized(law.initial), 0.0)
    # By this time every stage has underflowed, even from the slowest start.
    slowest = fundamental_matrix(law.generator, rates[:-1, -1]).sum(1).max()
    horizon = lax.stop_gradient(3000 * slowest)

    def at(time: Array) -> Array:
        return matmul(start, transition_matrix(rates, jnp.clip(time, 0.0, horizon)))

    return lax.map(at, t.ravel(), batch_size=64).reshape(*t.shape, len(start))
