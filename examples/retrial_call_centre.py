"""A model that jaxq does not have: a call centre with impatience and retrials. Then its best size.

The state is (callers on a line, callers who will ring again). Rates are per minute. The decision is
the number of agents, and how fast they work: haste costs, and so does each caller lost for good.
"""

import jax
import jax.numpy as jnp

import jaxq

jax.config.update("jax_enable_x64", True)

LINES, ORBIT, CALLS, IMPATIENCE, RETRY, PERSISTENT = 16, 24, 2.0, 0.5, 0.4, 0.6
calls, orbit = jnp.indices((LINES + 1, ORBIT + 1))
free, room = calls < LINES, orbit < ORBIT


def centre(agents: float, speed: float) -> jaxq.LatticeChain:
    hang_up = IMPATIENCE * jnp.maximum(calls - agents, 0)
    moves = {
        (1, 0): CALLS * free,
        (0, 1): CALLS * PERSISTENT * ~free * room,  # A busy tone.
        (1, -1): RETRY * orbit * free,
        (0, -1): RETRY * orbit * (1 - PERSISTENT) * ~free,
        (-1, 1): hang_up * PERSISTENT * room,
        (-1, 0): speed * jnp.minimum(calls, agents) + hang_up * (1 - PERSISTENT * room),
    }
    return jaxq.LatticeChain(calls.shape, moves)


def cost(chain: jaxq.LatticeChain, solution: jaxq.Solution, values: dict) -> jax.Array:
    agents, speed = values["agents"], values["speed"]
    answered = speed * (jnp.minimum(calls, agents) * solution.probabilities).sum()
    return agents * (0.3 + 4 * speed**2) + 8 * (CALLS - answered)


best = jaxq.optimize(centre, cost, {"agents": (1, 14), "speed": (0.1, 1)}, integer=["agents"])
print(best)
print(f"The orbit is cut off at a probability of {best.solution.marginal(1)[-1]:.1g}.")
