"""An unbounded waiting room: the means from two moments, and the levels from G on demand."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxq.markov.gth import fundamental_matrix, passage_times, stationary_vector
from jaxq.models.single_server.first_passage import Square, first_passage
from jaxq.models.single_server.system import Flows, Summary, System
from jaxq.models.single_server.tally import Counts, Matrices
from jaxq.numerics.series import evaluate, folded_tails, renewal, tail_sums
from jaxq.numerics.small import as_generator, matmul

Vector = Float[Array, " phases"]


def solve_unbounded(system: System, law: Vector) -> tuple[Summary, Vector, Square]:
    """The means, the idle shares as in `Flows`, and G, given the stationary `law` of the phase.

    The wait has the three terms of Samouylov and Sopin's (8), which are all that one phase needs,
    and a fourth for the correlation between the phase and the work in the system.
    """
    larger, mean = system.larger_batches(), system.service.mean
    rate = matmul(law, larger.sum(axis=0))
    load, eps = rate * mean, jnp.finfo(mean.dtype).eps
    ahead_in_batch = matmul(law, (jnp.arange(len(larger))[:, None] * larger).sum(axis=0)) / rate
    delay = mean * (load * (1 + system.service.scv) / 2 + ahead_in_batch)
    allowed = max(1e-6, 4e4 * eps)
    empty, passage, converged = law, jnp.ones((1, 1)), 2 * eps < min(allowed, 2e-3) * (1 - load)
    if system.phases > 1:
        passage, error = first_passage(system.matrices, system.service)
        empty = stationary_vector(evaluate(system.matrices, passage))
        extra, sensitivity = _correlation(system.matrices, mean, law, empty, passage)
        # Regular arrivals cancel nearly all of the other terms at light load.
        delay, least = jnp.where(delay + extra < 0, 0.0, delay + extra), 1e-4 * delay
        doubt = (error + 2 * eps) * sensitivity
        converged &= (doubt <= allowed * (delay + least)) & (error < eps**0.4)
    wait = delay / (1 - load) + system.residual_vacation()
    summary = Summary(wait, rate, jnp.zeros(()), converged, jnp.bool(True))
    return summary, (1 - load) * empty, passage


def _correlation(
    matrices: Matrices, mean: Array, law: Vector, empty: Vector, passage: Square
) -> tuple[Array, Array]:
    """The fourth term, times `1 - load`, and how much a relative error in G can move it.

    Expanding `W(s) (s I + D(B(s))) = s (1 - load) g` for the transform `W` of the work gives
    `u D = load g - (g - pi) - mean pi D'` for its mean's departure `u` from `pi`. Arrivals see `u`
    weighted by their rates. Here `g` is `empty`, `pi` is `law`, and `D'` the sum of `k D_k`.
    """
    times = passage_times(matrices.sum(axis=0), law)
    tails = matmul(empty, tail_sums(matrices[1:]))
    weighted = (jnp.arange(len(matrices))[:, None, None] * matrices).sum(axis=0)
    inflow, rates = matmul(law, weighted), weighted.sum(axis=1)
    rate = inflow.sum()
    # At light load `g - pi` is small, and `(g - pi) D = -g (D[G] - D)` gives it without cancelling.
    pushed, drift = evaluate(tails, passage), as_generator(passage)
    shift = matmul(matmul(pushed, drift), times)
    shift_size = matmul(matmul(pushed, abs(drift)), times)
    direct = shift_size.sum() > 1
    shift = jnp.where(direct, empty - law, shift - shift.sum() * law)
    shift_size = jnp.where(direct, empty + law, shift_size + shift_size.sum() * law)
    excess = matmul(times, rates / rate - 1)
    size = shift_size + mean * (rate * empty + inflow)
    return matmul(shift + mean * (inflow - rate * empty), excess), matmul(size, abs(excess))


def unbounded_flows(flows: Flows, passage: Square, busy: Counts, spell: Counts) -> Flows:
    """The flows, as far as the counts go, by Ramaswami's recursion: Denisova's (12).

    The counts must be folded by G. Their last level is left out.
    """
    fold = passage if len(passage) > 1 else None
    returns, entries = folded_tails(busy.ends, fold)[1:], folded_tails(spell.ends, fold)[1:]
    visits = fundamental_matrix(returns[0], busy.ends[0].sum(axis=1))
    kernel = matmul(returns, visits).at[0].set(0.0)
    return flows._replace(starts=renewal(matmul(matmul(flows.idle, entries), visits), kernel))
