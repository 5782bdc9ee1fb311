"""A lattice chain followed in time from a given start."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxq.core.arrays import is_traced, namespace, to_host
from jaxq.core.checks import Requirement, whole_number, within_limit
from jaxq.core.fields import Real, Reals, declare, part
from jaxq.core.model import Model
from jaxq.core.solution import Solution, metric, metric_method
from jaxq.core.status import Status
from jaxq.core.text import number
from jaxq.markov.lattice.stencil import (
    along,
    confined,
    inflow,
    total_rate,
)
from jaxq.markov.uniformization import SQUARINGS, law_at_times
from jaxq.models.lattice.moves import CUT_TOLERANCE, MAX_RATES, Box, coordinate_means

MAX_SQUARED_STATES = 4096
MAX_STEPPING = 200_000_000_000
"""The largest product of states and uniformisation steps."""
TRACED_SQUARED_STATES = 512
TRACED_STEPS = 2**16
"""When rates or times are traced: the most states that are squared, and else the most steps."""


class TransientSolution(Solution):
    """The law of a lattice chain at given times. The axes of `times` come first in each metric.

    Attributes:
        probabilities: The probability of each state.
        means: The mean of each coordinate.

    Examples:
        >>> import jaxq
        >>> decay = jaxq.LatticeChain((2,), {(-1,): [0, 1]})
        >>> print(jaxq.TransientChain(decay, initial=(1,), times=1.0).solve().marginal(0).round(4))
        [0.6321 0.3679]
    """

    probabilities: Float[Array, " *times_and_shape"] = metric("probability", sized=True)
    means: Float[Array, "*times axes"] = metric()

    @metric_method("probability", sized=True)
    def marginal(self, axis: int) -> Float[Array, "*times length"]:
        """The law of one coordinate at each time."""
        first, axis = self.means.ndim - 1, self._axis(axis)
        others = (first + other for other in range(self.means.shape[-1]) if other != axis)
        return self.probabilities.sum(tuple(others))

    @metric_method()
    def mean(self, axis: int) -> Float[Array, "*times"]:
        """The mean of one coordinate at each time."""
        return self.means[..., self._axis(axis)]

    def _axis(self, axis: int) -> int:
        return whole_number("axis", axis, 0, self.means.shape[-1] - 1)

    def _advice(self, status: Status) -> str:
        if status == Status.TRUNCATED:
            return "the chain may reach the end of a truncated axis by then. Lengthen that axis."
        return "a time needs more uniformisation steps than are allowed. Raise max_steps."


class TransientChain(Model[TransientSolution]):
    """A `LatticeChain` at given times, as a model: it has a status, and every study takes it.

    It is solved by uniformisation. The option `max_steps` of `solve` bounds the latest time times
    the greatest rate of leaving a state. It is needed only for a large chain with traced rates,
    where it is 65,536 by default.

    Args:
        chain: The chain. It may have any number of closed classes.
        initial: The starting state, or a probability for each state of the box.
        times: One time or an array of them.

    Raises:
        ValueError: `initial` is no state or law, or a time is negative.

    Examples:
        >>> import jaxq
        >>> decay = jaxq.TransientChain(jaxq.LatticeChain((2,), {(-1,): [0, 1]}), (1,), times=1.0)
        >>> print(f"{decay.solve().mean(0):.4f}")
        0.3679
    """

    chain: Box = part(Box, "jaxq.LatticeChain((2,), {(1,): [1, 0]})")
    initial: Reals = declare(Real(low=-np.inf))
    times: Reals = declare(Real(unit="time"))

    def _check_structure(self) -> None:
        size, fewer = self._start().size * self.times.size, "Ask for fewer times at once."
        within_limit("states times the number of times", size, MAX_RATES, fewer)

    def _requirements(self) -> Iterator[Requirement]:
        yield from Real(tie="sum_to_one").requirements("initial", self._start().ravel())

    def _start(self) -> Any:
        """Probabilities over the box, from those or from one state."""
        given, shape = to_host(self.initial), self.chain.shape
        if given.shape == shape and (shape != (1,) or is_traced(given) or np.any(given)):
            return given
        if given.size != len(shape) or given.ndim > 1:
            raise ValueError(
                f"initial must be a state, such as {(0,) * len(shape)}, or probabilities of shape "
                f"{shape}; got shape {given.shape}"
            )
        xp = namespace(given)
        law = xp.ones((1,) * len(shape))
        for axis, length in enumerate(shape):
            law = law * along(xp.arange(length) == given.ravel()[axis], axis, len(shape))
        if not is_traced(law) and not law.any():
            raise ValueError(
                f"initial must be a state in the box of shape {shape}; got {number(given)}"
            )
        return law

    def _prepare(self, method: str, options: dict[str, Any]) -> dict[str, Any]:
        """Choose between squaring, for which `max_steps` is `None`, and stepping."""
        states = math.prod(self.chain.shape)
        if options.get("max_steps") is not None:
            return {"max_steps": whole_number("max_steps", options["max_steps"], 1, 10**9)}
        if is_traced((self.chain, self.times)):
            return {"max_steps": None if states <= TRACED_SQUARED_STATES else TRACED_STEPS}
        fastest = float(np.max(sum(to_host(self.chain.moves).values())))
        steps = int(min(fastest * float(np.max(np.asarray(self.times), initial=0.0)), 1e40))
        instead = "Ask for earlier times, or for the stationary law with solve()."
        # A multiplication inside matmul costs about a fiftieth of one state's step.
        cheaper = states**2 * math.log2(steps + 2) < 50 * steps
        if states <= TRACED_SQUARED_STATES or (states <= MAX_SQUARED_STATES and cheaper):
            within_limit(
                "the number of uniformisation steps", steps, 2 ** math.prod(SQUARINGS), instead
            )
            return {"max_steps": None}
        within_limit("states times uniformisation steps", states * steps, MAX_STEPPING, instead)
        return {"max_steps": max(TRACED_STEPS, 1 << steps.bit_length())}

    def _solve_exact(self, *, max_steps: int | None) -> TransientSolution:
        shape, at_cut = self.chain.shape, self.chain._at_cut()
        # The cut absorbs, so its mass at a time is the chance of having reached it by then.
        moves = confined(shape, self.chain.moves)
        moves = {step: jnp.where(at_cut, 0.0, rates) for step, rates in moves.items()}
        laws = law_at_times(
            lambda mass: inflow(moves, mass.reshape(shape)).ravel(),
            total_rate(shape, moves).ravel(),
            jnp.ravel(self._start()),
            self.times.ravel(),
            max_steps,
        ).reshape(-1, *shape)
        reached = jnp.where(at_cut[None], laws, 0.0).sum(tuple(range(1, laws.ndim)))
        cut = (reached * max(shape) > CUT_TOLERANCE).any()
        return TransientSolution(
            laws.reshape(self.times.shape + shape),
            jax.vmap(coordinate_means)(laws).reshape(*self.times.shape, len(shape)),
            status=jnp.where(cut, Status.TRUNCATED, Status.OK),
        )
