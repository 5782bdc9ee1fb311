"""The exact solution of a pool: which algorithm serves which model, and how large it may be."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.arrays import Pytree
from jaxq.core.checks import within_limit
from jaxq.core.status import Status
from jaxq.markov.counting import Matrices, Stages
from jaxq.numerics.directional import no_derivative
from jaxq.numerics.roots import TimeLaw
from jaxq.numerics.tolerances import epsilon, iteration_tolerance
from jaxq.processes import ArrivalProcess
from jaxq.processes.arrivals import with_diagonal
from jaxq.processes.distribution import nonzero
from jaxq.queues import single_server
from jaxq.queues.multi_server import MMc, solve_multi_server
from jaxq.queues.pool import constant_service, general_patience, solution
from jaxq.queues.pool.shared_server import SharedServer
from jaxq.queues.pool.solution import Levels, Pool, PoolSolution, Shares, from_queue, from_shares
from jaxq.queues.pool.stage_counts import Chain, Solved, count_states, solve_chain
from jaxq.queues.pool.waits import BoundedWait, FluidWait, time_law

MAX_STATES = 2_500
"""The most states in a level, counting each size of batch."""
MAX_STORED = 250_000_000
"""The most numbers kept between the pass down the levels and the pass up: 2 GB."""
MAX_LEVELS = 1 << 22
AUTO_WORK = 2e10
"""Past this many levels x states^3, a few seconds' work, `"auto"` takes the approximation."""
MAX_QUEUE = 1024
"""Where a queue of impatient customers is cut, unless memory or the option says otherwise."""

INSTEAD = 'Use solve("approximate") or solve("simulation").'


def algorithm(pool: Pool) -> str:
    """The exact algorithm for this structure of pool, or a `ValueError` that says why none is."""
    arrivals, service, patience = pool.arrivals, pool.service, pool.patience
    poisson = arrivals.is_markovian and arrivals.batch_and_phases() == (1, 1)
    memoryless = patience is None or patience.stage_count == 1
    if pool.slowdown is None and poisson and service.stage_count == 1:
        if not memoryless:
            general_patience.check(pool, INSTEAD)
        return "erlang" if memoryless else "patience"
    if pool.slowdown is None and patience is None and pool.servers == 1:
        try:
            single_server.check(_as_single(pool))
        except ValueError as error:
            raise ValueError(f"{error} Or: {INSTEAD}") from None
        return "single"
    if pool.slowdown is None and poisson and service.is_constant and pool.is_unbounded:
        within_limit("servers", pool.servers, constant_service.MAX_SERVERS, INSTEAD)
        return "constant"
    reasons = {
        "the gaps between arrivals are not phase-type": not arrivals.is_markovian,
        f"a {type(service).__name__} service is not phase-type": not service.stage_count,
        "a patience that is not exponential needs Poisson arrivals, exponential service and no "
        "slowdown": not memoryless,
        "with a slowdown it needs one server": pool.sharing > 1 and pool.servers > 1,
    }
    for reason in (reason for reason, applies in reasons.items() if applies):
        raise ValueError(f"this pool has no exact solution: {reason}. {INSTEAD}")
    return "stages"


def _as_single(pool: Pool) -> single_server.BMAPG1:
    return single_server.BMAPG1(pool.arrivals, pool.service, pool.waiting_room)


def chain_size(pool: Pool, max_queue: int | None = None) -> tuple[int, int, int]:
    """The levels of the pool's chain, the states in each, and the largest batch."""
    places, (batch, phases) = pool.servers * pool.sharing, pool.arrivals.batch_and_phases()
    states = phases * count_states(places, pool.service.stage_count)
    return places + (longest_queue(pool, batch * states**2, max_queue) or 0), states, batch


def longest_queue(pool: Pool, stored: int, max_queue: int | None) -> int | None:
    """The longest queue that the arrays hold, if each level needs `stored` numbers."""
    if pool.waiting_room is not None or pool.patience is None:
        return pool.waiting_room
    return max_queue or max(min(MAX_QUEUE, MAX_STORED // 4 // stored), 64)


def check_size(levels: int, states: int, batch: int, instead: str) -> None:
    """Refuse a chain that is too large."""
    what = "the state space is too large: arrival phases x counts of servers by stage x batch size"
    within_limit(what, states * batch, MAX_STATES, instead)
    within_limit("the number of places to serve and wait in", levels, MAX_LEVELS, instead)
    what = "the state space is too large: levels x (states in a level)^2 x batch size"
    within_limit(what, levels * batch * states**2, MAX_STORED, instead)


def check(pool: Pool, max_queue: int | None = None) -> None:
    """Refuse a pool that has no exact solution, or too many states."""
    if algorithm(pool) == "stages":
        check_size(*chain_size(pool, max_queue), INSTEAD)


def is_affordable(pool: Pool) -> bool:
    """Whether `"auto"` should solve the pool exactly."""
    try:
        check(pool)
    except ValueError:
        return False
    if algorithm(pool) != "stages":
        return True
    levels, states, batch = chain_size(pool)
    # A few steps of cyclic reduction cost as much as 50 levels.
    return (levels * batch + 50 * batch**3 * pool.is_unbounded) * states**3 <= AUTO_WORK


def footprint(pool: Pool) -> int:
    """The rough bytes that one solve works on."""
    name = algorithm(pool)
    if name == "single":
        return single_server.footprint(_as_single(pool))
    if name == "stages":
        levels, states, batch = chain_size(pool)
        return 8 * batch * states**2 * (levels + 24 * batch) + 100 * levels
    if name == "erlang":
        return 2_000 + 200 * (pool.waiting_room or 0)
    return 450_000 if name == "constant" else 170_000  # Their quadrature rules have fixed sizes.


def solve_exact(pool: Pool, max_queue: int | None = None) -> PoolSolution:
    """Solve a pool that passes `check`."""
    name = algorithm(pool)
    if name == "single":
        return from_queue(pool, single_server.solve_single_server(_as_single(pool), pool.true_room))
    if name == "erlang":
        rate, servers = pool.arrivals.customer_rate, jnp.asarray(pool.true_servers, float)
        patience = pool.patience and pool.patience.mean
        queue = MMc(
            rate, pool.service.mean, servers, pool.waiting_room, nonzero_time(patience, pool)
        )
        return from_queue(pool, solve_multi_server(queue, pool.true_room))
    if name == "constant":
        return constant_service.solve(pool)
    if name == "patience":
        return general_patience.solve(pool)
    return _solve_stages(pool, max_queue)


def nonzero_time(time: Any, pool: Pool) -> Any:
    """Replace a time of 0 by a negligible one, since the chains need finite rates."""
    if time is None:
        return None
    mean, rate = lax.stop_gradient((pool.service.mean, pool.arrivals.customer_rate))
    unit = jnp.where(mean > 0, mean / pool.true_servers, 1 / nonzero(rate))
    return time + jnp.where(time == 0, epsilon() ** 0.65 * unit, 0.0)


def arrival_pattern(arrivals: ArrivalProcess, matrices: Matrices) -> tuple[Matrices, Array]:
    """Split D1, D2, ... into a pattern and a scalar intensity that may be 0: see `Chain`."""
    total = matrices[1:].sum()
    if arrivals.has_fixed_pattern and matrices.shape[1] == 1:
        return arrivals.light_traffic_batches(), total
    # From a rate of 0, the slopes of a customer's means are not linear in the direction.
    intensity, pattern = lax.stop_gradient(total), matrices[1:] / lax.stop_gradient(nonzero(total))
    if not arrivals.is_markovian:
        return pattern, intensity
    limit = arrivals.light_traffic_batches() * (1 + no_derivative(matrices[1:], total == 0))
    return jnp.where(total == 0, limit, pattern), intensity


def stable_matrices(pool: Pool, matrices: Matrices) -> Matrices:
    """The arrivals' matrices; for an overloaded pool, slowed down to half its capacity."""
    load = lax.stop_gradient(pool.arrivals.customer_rate * pool.service.mean / pool.capacity)
    return with_diagonal(matrices[0], matrices[1:]) / jnp.where(pool.is_overloaded(), 2 * load, 1.0)


def impatient_room(matrices: Matrices, patience: Any, places: int, max_queue: int | None) -> Any:
    """Where to truncate a queue of impatient customers.

    The bound is a far quantile of the queue at the peak arrival rate with no service at all.
    """
    if max_queue is not None:
        return max_queue
    batch = len(matrices) - 1
    peak = (jnp.arange(batch + 1)[:, None] * matrices.sum(axis=2)).sum(axis=0).max()
    mean = lax.stop_gradient(peak * patience)
    return jnp.minimum(mean + 10 * jnp.sqrt(mean * batch) + 24 * batch, places).astype(jnp.int32)


def check_truncation(pool: Pool, solved: Solved, tolerance: float) -> tuple[Solved, Array]:
    """Zero the loss that truncating an impatient queue causes; `TRUNCATED` if it matters."""
    status, shares = jnp.where(solved.accurate, Status.OK, Status.NOT_CONVERGED), solved.shares
    if pool.waiting_room is not None or pool.patience is None:
        return solved, status
    status = jnp.where(shares.refused > tolerance * shares.delayed, Status.TRUNCATED, status)
    return solved._replace(shares=shares._replace(refused=jnp.zeros(()))), status


class StageLaws(Pytree):
    """The distributions of a BMAP/PH/c queue. `shared` is there if its server is shared."""

    wait: FluidWait | BoundedWait
    service: Stages
    scales: Float[Array, " 2"]
    instant: Array
    shared: SharedServer | None
    levels: Levels

    def _length_pmf(self, size: int, *, waiting: bool) -> Array:
        free, below, full, _ = self.levels.parts(size)
        return solution.joined_pmf(self.levels.places, free, below, full, waiting=waiting)

    def _time_law(self, *, response: bool) -> TimeLaw:
        if response and self.shared is not None:
            law = time_law(self.shared.chain(), None, self.scales[1])
        else:
            service = self.service if response else None
            law = time_law(self.wait.chain(), service, self.scales[int(response)])
        return _zero_if_instant(law, self.instant)


def _zero_if_instant(law: TimeLaw, instant: Array) -> TimeLaw:
    """The law, or a point mass at 0 if the service takes no time."""

    def split(t: Array) -> tuple[Array, Array, Any]:
        within, later, error = law.split(t)
        return jnp.where(instant, 1.0, within), jnp.where(instant, 0.0, later), error

    at_zero = jnp.where(instant, 1.0, law.at_zero[0]), jnp.where(instant, 0.0, law.at_zero[1])
    return law._replace(split=split, at_zero=at_zero, longest=jnp.where(instant, 0, law.longest))


def exact_if_instant(pool: Pool, shares: Shares) -> Shares:
    """Undo `nonzero_time` for a service of mean 0: nobody waits. Derivatives are kept."""

    def zero(value: Array) -> Array:
        return value - lax.stop_gradient(jnp.where(pool.service.mean == 0, value, 0.0))

    direct = shares.direct + (shares.delayed - zero(shares.delayed))
    times = {name: zero(getattr(shares, name)) for name in ("delayed", "waiting", "serving")}
    return shares._replace(direct=direct, **times)


def _solve_stages(pool: Pool, max_queue: int | None) -> PoolSolution:
    matrices, stages = stable_matrices(pool, pool.arrivals.matrices), pool.service.phase_type()
    stages = stages._replace(holding=nonzero_time(stages.holding, pool))
    speeds = jnp.ones(pool.servers + 1)
    if pool.slowdown is not None:
        speeds = 1 / jnp.r_[1.0, jnp.tile(pool.slowdown, pool.servers)]
    chain = Chain(matrices, *arrival_pattern(pool.arrivals, matrices), stages, speeds, pool.places)
    if not pool.is_unbounded:
        longest = chain_size(pool, max_queue)[0] - pool.servers * pool.sharing
        patience = nonzero_time(pool.patience.mean, pool) if pool.patience else jnp.inf
        room = pool.true_room
        if room is None:
            room = impatient_room(matrices, patience, longest, max_queue)
        chain = chain._replace(abandoning=jnp.arange(longest + 1) / patience, room=room)
    solved, status = check_truncation(pool, solve_chain(chain), 10 * iteration_tolerance())
    shares = solved.shares
    scales = jnp.stack([shares.waiting / nonzero(shares.delayed), shares.waiting + shares.serving])
    service = stages._replace(holding=stages.holding / speeds[-1])
    shared = SharedServer(chain, solved) if pool.sharing > 1 else None
    laws = StageLaws(solved.wait, service, scales, pool.service.mean == 0, shared, solved.levels)
    return from_shares(pool, exact_if_instant(pool, shares), laws, status)
