"""The law of the response at one server that slows down as it is shared, by a tagged customer.

Later arrivals slow a service down, so the chain follows the customers behind the tagged one too:
first while it waits, and then while it is served. Its time to absorption is the response.

Source: Neuts (1981), for passage times as phase-type laws.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxq.core.arrays import Pytree
from jaxq.core.checks import within_limit
from jaxq.markov.gth import fundamental_matrix
from jaxq.numerics.dense import matmul, off_diagonal
from jaxq.numerics.tolerances import half_digits
from jaxq.queues.pool.stage_counts import Chain, Solved, StageMoves, server_moves
from jaxq.queues.pool.waits import MAX_STEPS, Absorbing, BoundedWait, FluidWait

BEHIND, ROOM = 512, 128
"""The longest queue that the tagged chain holds, in an unbounded and in a bounded room."""
MAX_STATES = 2_000_000
INSTEAD = 'For the law of the response use solve("approximate") or solve("simulation").'


def _shifted(mass: Array, by: int, axis: int = 0) -> Array:
    """The mass moved one place up or down an axis, less what falls off the end."""
    pads = [(by, -by, 0) if each == axis else (0, 0, 0) for each in range(mass.ndim)]
    return lax.pad(mass, jnp.zeros((), mass.dtype), pads)


def _with_followers(add_one: Callable[[Array], Array], masses: Array) -> Array:
    """Sum over k of `masses[k]` after k more of a batch have joined, by Horner's rule."""
    return lax.scan(lambda x, y: (add_one(x) + y, None), masses[-1], masses[:-1], reverse=True)[0]


def _arrivals(chain: Chain, add_one: Callable[[Array], Array], mass: Array) -> Array:
    """The flow out of `mass` by arrivals and phase changes. The phase is its axis -2."""
    matrices = chain.matrices.at[0].set(off_diagonal(chain.matrices[0]))
    return _with_followers(add_one, jax.vmap(lambda rates: matmul(rates.T, mass))(matrices))


class SharedServer(Pytree):
    """The tagged customer's chain. In service its state is [level, stage, phase, others]."""

    pool: Chain
    solved: Solved

    def chain(self) -> Absorbing:
        pool, wait, places = self.pool, self.solved.wait, len(self.pool.speeds) - 1
        (_, phases, _), size = pool.pattern.shape, self.solved.found.shape[-1]
        room = BEHIND if isinstance(wait, FluidWait) else min(len(wait.start), ROOM)
        waiting = len(wait.start) * phases if isinstance(wait, FluidWait) else room * size
        states = (places + room) * phases * (waiting + size * len(pool.stages.initial))
        within_limit("the number of states of a tagged customer", states, MAX_STATES, INSTEAD)
        servers = server_moves(pool.stages, places)
        service, enter = self._in_service(servers, room)
        if room == 0:
            return service._replace(start=service.start.ravel())
        ends = pool.speeds[places] * servers.rates(servers.ends, places)
        if isinstance(wait, FluidWait):
            queue, starting = self._in_fluid(wait, ends, service.horizon)
        else:
            queue, starting = self._in_room(wait, ends, room)
        start, unravel = ravel_pytree((queue.start, service.start))

        def inflow(mass: Array) -> Array:
            waiting, served = unravel(mass)
            entering = enter(starting(waiting)).ravel()
            return jnp.append(queue.inflow(waiting), service.inflow(served) + entering)

        def joined(first: Array, second: Array) -> Array:
            return jnp.append(jnp.broadcast_to(first, queue.start.shape), second)

        return Absorbing(
            start,
            inflow,
            joined(queue.leaving, service.leaving),
            joined(jnp.zeros(()), service.serving),
            joined(queue.lost, service.lost),
            joined(queue.served, service.served),
            queue.horizon + service.horizon,
            MAX_STEPS,
            queue.error,
        )

    def _in_service(self, servers: StageMoves, room: int) -> tuple[Absorbing, Callable[..., Array]]:
        """The tagged service's chain, and the map into it from [batch, behind, phase, others]."""
        pool, places, stages = self.pool, len(self.pool.speeds) - 1, self.pool.stages
        level = jnp.arange(1, places + room + 1)[:, None, None, None]
        top = places + (room if pool.room is None else jnp.minimum(pool.room, room))
        busy = jnp.minimum(level, places)
        speed, in_first = pool.speeds[busy], jnp.maximum(busy - 1 - servers.elsewhere, 0.0)
        abandoning = 0.0 if pool.abandoning is None else pool.abandoning[level - busy]
        own = stages.jumps / stages.holding[:, None]

        def add_one(mass: Array) -> Array:
            moved = jnp.where(level < places, matmul(mass, servers.start), mass)
            return _shifted(moved * (level < top), 1) + mass * (level >= top)

        def others(mass: Array, table: Array) -> Array:
            return speed * (matmul(mass * in_first, table[0]) + matmul(mass, table[1]))

        def inflow(mass: Array) -> Array:
            mass = mass.reshape(start.shape)
            restarted, ended = others(mass, servers.restarts), others(mass, servers.ends)
            down = jnp.where(level > places, restarted, ended)
            staged = speed * matmul(own.T, mass.reshape(*mass.shape[:2], -1)).reshape(mass.shape)
            flow = others(mass, servers.moves) + staged + _shifted(down + mass * abandoning, -1)
            return (flow + _arrivals(pool, add_one, mass)).ravel()

        def begin(masses: Array, first: int) -> Array:
            """Start service, at the levels from `first` on, and let the rest of a batch join."""
            pads = (0, 0), (first - 1, len(level) - first + 1 - masses.shape[1]), (0, 0), (0, 0)
            staged = jnp.pad(masses, pads)[:, :, None] * stages.initial[:, None, None]
            return _with_followers(add_one, staged)

        start = begin(self.solved.found[:places].swapaxes(0, 1), 1)
        totals = (servers.moves + servers.ends).sum(axis=-1)
        leaving = speed * (in_first * totals[0] + totals[1] + 1 / stages.holding[:, None, None])
        leaving += abandoning - jnp.diag(pool.matrices[0])[:, None]
        ending = speed * (stages.exits / stages.holding)[:, None, None]
        exists = (level <= top) & (servers.elsewhere < busy)
        longest = fundamental_matrix(own, stages.exits / stages.holding).sum(axis=1).max()
        leaving, ending, lost, served = (
            jnp.broadcast_to(x, start.shape).ravel() for x in (leaving * exists, ending, 0.0, 1.0)
        )
        horizon = lax.stop_gradient(750 * longest / pool.speeds.min())
        chain = Absorbing(start, inflow, leaving, ending, lost, served, horizon, MAX_STEPS)
        return chain, lambda masses: begin(masses, places)

    def _in_fluid(
        self, wait: FluidWait, ends: Array, horizon: Array
    ) -> tuple[Absorbing, Callable[..., Array]]:
        """With no bound, a waiting customer is at [behind, phase at arrival, phase, state of K].

        The wait's chain gives the phase at arrival only on absorption, so all are carried along.
        """
        pool, queue, passages = self.pool, wait.chain(), self.solved.passages
        assert passages is not None
        (batch, phases, size), states = passages.shape[:3], len(wait.start)
        # From each state of K, the rate of a start by the rest of its batch, phase and others.
        first = matmul(pool.matrices[1:].swapaxes(1, 2), passages.reshape(states, 1, phases, size))
        later = jnp.kron(jnp.kron(jnp.eye(batch, k=-1), jnp.eye(phases)), ends)
        marks = first + later.reshape(first.shape)
        exits = queue.serving + queue.lost
        marks /= wait.weights()[:, None, None, None]
        rates = jax.vmap(queue.inflow)(jnp.eye(states))
        serving = marks.sum(axis=(1, 3))
        served = matmul(fundamental_matrix(rates, exits), serving)
        behind = jnp.arange(BEHIND + 1)[:, None, None, None]

        def add_one(mass: Array) -> Array:
            return _shifted(mass, 1) + mass * (behind == BEHIND)

        def starting(mass: Array) -> Array:
            return jnp.einsum("bifk,kjis->jbfs", mass, marks, precision=lax.Precision.HIGHEST)

        # Truncation error: P(over BEHIND queue behind) * P(the service outlasts BEHIND others).
        outlasts = (1 + 750 / (horizon * ends.sum(axis=1).max())) ** -float(BEHIND)
        decay = 1 - 1 / (1 + pool.matrices[1:].sum(axis=(0, 2)).max() * batch**2 * wait.stays.max())
        chain = Absorbing(
            (behind == 0) * jnp.eye(phases)[..., None] * queue.start,
            lambda mass: matmul(mass, rates) + _arrivals(pool, add_one, mass),
            queue.leaving - jnp.diag(pool.matrices[0])[:, None],
            serving,
            (exits - serving.T)[:, None],
            served.T[:, None],
            queue.horizon,
            MAX_STEPS,
            lax.stop_gradient(outlasts * decay**BEHIND),
        )
        return chain, starting

    def _in_room(
        self, wait: BoundedWait, ends: Array, room: int
    ) -> tuple[Absorbing, Callable[..., Array]]:
        """In a bounded room, a waiting customer is at [ahead, behind, phase, servers' counts]."""
        pool, queue, places = self.pool, wait.chain(), len(self.pool.speeds) - 1
        ahead, behind = jnp.arange(room)[:, None, None, None], jnp.arange(room)[:, None, None]
        spare, impatience = jnp.minimum(wait.room, room) - 1 - ahead - behind, wait.abandoning[1]
        moves = off_diagonal(wait.moves)

        def add_one(mass: Array) -> Array:
            return _shifted(mass * (spare > 0), 1, 1) + mass * (spare <= 0)

        def inflow(mass: Array) -> Array:
            forward = _shifted(matmul(mass, wait.restarts) + mass * ahead * impatience, -1)
            flow = matmul(mass, moves) + forward + _shifted(mass * behind * impatience, -1, 1)
            return flow + _arrivals(pool, add_one, mass)

        found = self.solved.found[places : places + room].swapaxes(0, 1)[:, :, None]
        start = _with_followers(add_one, found * ((behind == 0) & (spare >= 0)))
        leaving = (moves + ends).sum(axis=1) + (ahead + behind + 1) * impatience
        beyond = jnp.where(wait.room > room, self.solved.found[places + room - 1 :].sum(), 0.0)
        chain = Absorbing(
            start,
            inflow,
            (leaving - jnp.diag(pool.matrices[0])[:, None]) * (spare >= 0),
            ends.sum(axis=1),
            impatience,
            queue.served.reshape(len(wait.start), 1, 1, -1)[:room],
            queue.horizon,
            MAX_STEPS,
            lax.stop_gradient(beyond / half_digits() ** 0.5),
        )
        return chain, lambda mass: matmul(mass[:1], ends)
