"""The GI/PH/1 queue: renewal arrivals of any law, and phase-type service (Asmussen 1992).

Let the service start in stage `a`, move by `T` and end at the rates `t`. The wait is phase-type,
from the defective law `b` under `Q = T + t b`, and the response is the same from `a`. Here `b` is
the least solution of `b = a E[exp(Q A)]`, where `A` is a gap. The laws of the queue length follow
from the distributional form of Little's law (Haji and Newell 1971).
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.checks import within_limit
from jaxq.core.solution import metric_method, state
from jaxq.core.status import Status
from jaxq.markov.counting import Stages
from jaxq.markov.gth import fundamental_matrix
from jaxq.markov.uniformization import transition_matrix, uniformization_rate
from jaxq.numerics import dense
from jaxq.numerics.fixed_point import implicit, iterate
from jaxq.numerics.quantiles import TimeLaw
from jaxq.numerics.small import matmul
from jaxq.numerics.tolerances import epsilon, half_digits, iteration_tolerance, tiny
from jaxq.processes import Distribution
from jaxq.processes.distribution import nonzero
from jaxq.queues.embedded_chain import MAX_ROOM, SIX_DIGITS
from jaxq.queues.metrics import PatientSolution, at_most_one, littles_law, with_overload

MAX_STAGES = 64
NEWTON_STEPS = 100


class RenewalSolution(PatientSolution):
    """The metrics and methods of `SingleServerSolution`. The last of each `states` is the end."""

    _service: Float[Array, " states"] = state()
    _ladder: Float[Array, " states"] = state()
    _rates: Float[Array, "states states"] = state()
    _per_gap: Float[Array, "states states"] = state()
    _rate: Float[Array, ""] = state()

    @metric_method("probability")
    def departure_pmf(self, size: int) -> Float[Array, " size"]:
        """The probabilities that a departing customer leaves 0 to `size - 1` behind."""
        return self._gaps_outlasted(self._service[:-1], size)

    def _gaps_outlasted(self, start: Array, size: int) -> Array:
        """The law of the number of whole gaps in a phase-type time from `start`."""
        within_limit(
            "size", size, MAX_ROOM, "Ask for fewer levels; the means and wait_cdf need none."
        )

        def gap(mass: Array, _: None) -> tuple[Array, Array]:
            moved = matmul(mass, self._per_gap[:-1])
            return moved[:-1], moved[-1]

        return jnp.where(self._never_served(), 0.0, lax.scan(gap, start, length=size)[1])

    def _length_pmf(self, size: int, *, waiting: bool) -> Array:
        """Count the gaps in a wait or a response, the first being the residual of one."""
        start = self._ladder if waiting else self._service
        times = fundamental_matrix(self._rates[:-1, :-1], self._rates[:-1, -1])
        mass = start[:-1] - matmul(start, self._per_gap)[:-1]
        after = self._rate * matmul(mass, times)
        first = jnp.where(self._never_served(), 0.0, 1 - after.sum())
        return jnp.append(first, self._gaps_outlasted(after, size))[:size]

    def _wait_law(self) -> TimeLaw:
        return self._law_from(self._ladder)

    def _response_law(self) -> TimeLaw:
        return self._law_from(self._service)

    def _law_from(self, start: Array) -> TimeLaw:
        times = fundamental_matrix(self._rates[:-1, :-1], self._rates[:-1, -1])
        scale = lax.stop_gradient(times.sum(axis=1).max())

        def at(time: Array) -> Array:
            # By 3,000 of the longest mean times, every stage has underflowed.
            mass = matmul(start, transition_matrix(self._rates, jnp.minimum(time, 3000 * scale)))
            return jnp.stack([mass[-1], mass[:-1].sum()])

        def split(t: Array) -> tuple[Array, Array, float]:
            within, later = lax.map(at, t.ravel(), batch_size=64).T.reshape(2, *t.shape)
            return within, later, 0.0

        return TimeLaw(split, (start[-1], start[:-1].sum()), scale)


def solve_renewal(gap: Distribution, service: Distribution) -> RenewalSolution:
    """Solve the unbounded queue, by Newton's method from 0, which rises to the least solution."""
    load, stages = service.mean / gap.mean, service.phase_type()
    unstable = load >= 1 - 2 * epsilon()
    holding = stages.holding / jnp.where(unstable, lax.stop_gradient(2 * load), 1.0)
    holding += lax.stop_gradient(jnp.where(holding == 0, iteration_tolerance() * gap.mean, 0.0))
    inputs = gap, stages._replace(holding=holding)

    def moved(ladder: Array, gap: Distribution, stages: Stages) -> tuple[Array, Array, Array]:
        """`Q` with its end as a last state, the mean of `exp(Q A)`, and the error of that."""
        restart = jnp.outer(stages.exits, jnp.append(ladder, 1 - ladder.sum()))
        rates = (jnp.pad(stages.jumps, ((0, 0), (0, 1))) + restart) / stages.holding[:, None]
        rates = jnp.pad(rates, ((0, 1), (0, 0)))
        per_gap, error = gap.propagator(uniformization_rate(1 / stages.holding))(rates)
        return rates, per_gap, jnp.max(error)

    def residual(ladder: Array, gap: Distribution, stages: Stages) -> Array:
        return ladder - matmul(stages.initial, moved(ladder, gap, stages)[1][:-1, :-1])

    def newton(at: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        slope, value = jax.jacfwd(lambda b: (residual(b, *fixed),) * 2, has_aux=True)(at[0])
        step = dense.solve(slope, value)
        ladder = jnp.maximum(at[0] - step, 0.0)
        # The error is that of the step before, so one more follows the first that is small.
        scale = jnp.minimum(ladder.sum(), 1 - ladder.sum()) + tiny()
        return (ladder, abs(step).sum() / abs(scale)), at[1]

    fixed = lax.stop_gradient(inputs)
    start = jnp.zeros_like(holding), jnp.ones(())
    tolerance = max(SIX_DIGITS, 3 * half_digits())
    found = iterate(newton, start, tolerance=tolerance, max_steps=NEWTON_STEPS)
    ladder = implicit(lambda b: residual(b, *inputs), found.state[0])
    rates, per_gap, error = moved(ladder, *inputs)
    free = 1 - ladder.sum()
    # Near full load the least solution is close to another, and the two blur each other.
    accurate = found.converged & (free > 0) & (error + epsilon() <= tolerance * free**2)
    wait = matmul(ladder, fundamental_matrix(rates[:-1, :-1], rates[:-1, -1]).sum(axis=1))
    wait, rate = jnp.where(service.mean == 0, 0.0, wait), 1 / gap.mean
    status = jnp.where(accurate, Status.OK, Status.NOT_CONVERGED)
    metrics = littles_law(rate, 1, wait, service.mean)
    metrics["wait_probability"] = at_most_one(ladder.sum())
    return RenewalSolution(
        **with_overload(metrics, unstable, throughput=1 / nonzero(service.mean)),
        loss=jnp.zeros(()),
        status=jnp.where(unstable, Status.UNSTABLE, status),
        _service=jnp.append(stages.initial, 0.0),
        _ladder=jnp.append(ladder, free),
        _rates=rates,
        _per_gap=per_gap,
        _rate=rate,
    )
