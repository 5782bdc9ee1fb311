"""A user's own chain on a lattice: its fields, checks and solution."""

import functools
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.arrays import is_traced, to_host
from jaxq.core.checks import Requirement, whole_number, within_limit
from jaxq.core.component import requirements
from jaxq.core.fields import Counts, Real, count, declare
from jaxq.core.model import Model
from jaxq.core.programs import jit
from jaxq.core.solution import Solution, metric, metric_method, state
from jaxq.core.status import Status
from jaxq.core.text import brief
from jaxq.markov.lattice import exact
from jaxq.markov.lattice.merging import fastest_first, merge
from jaxq.markov.lattice.stencil import Step, confined, imbalance, onto
from jaxq.markov.lattice.transient import as_law, evolve, plan_ticks
from jaxq.models.lattice.moves import Rates, check_moves, one_closed_class, stay_in_box

MAX_AXES = 24
MAX_MOVES = 1000
MAX_RATES = 400_000_000
"""The largest product of states and moves."""

_SMALLER = "Cut off an axis where its probabilities are negligible."


class LatticeSolution(Solution):
    """The stationary law of a lattice chain.

    `means` holds the mean of each coordinate.
    `residual` is the flow that the law leaves unbalanced, as a share of all flow. `sweeps` is 0
    unless the iterative algorithm ran.
    """

    probabilities: Float[Array, " *shape"] = metric("probability", sized=True)
    means: Float[Array, " axes"] = metric()
    residual: Float[Array, ""] = metric("share of flow")
    sweeps: Float[Array, ""] = metric()
    _reached: tuple[Array, Array] = state()

    @metric_method("probability", sized=True)
    def marginal(self, axis: int) -> Float[Array, " length"]:
        """The law of one coordinate."""
        return onto(self.probabilities, self._axis(axis))

    @metric_method()
    def mean(self, axis: int) -> Float[Array, ""]:
        """The mean of one coordinate."""
        return self.means[self._axis(axis)]

    def _axis(self, axis: int) -> int:
        return whole_number("axis", axis, 0, self.probabilities.ndim - 1)

    def _advice(self, status: Status) -> str:
        if status == Status.INVALID:
            return (
                "merging needs each coordinate to have one stationary law while the slower ones "
                'stand still. Try another order, or method="exact".'
            )
        return exact.advice(float(self._reached[0]), int(self._reached[1]))


class LatticeChain(Model[LatticeSolution]):
    """A continuous-time Markov chain on the whole-number points of a box.

    `moves` maps each step to its rates, which broadcast over `shape`. They must be zero wherever
    the step would leave the box. Here is an M/M/2 queue with room for three:

    >>> import jaxq, numpy as np
    >>> n = np.arange(4)
    >>> chain = jaxq.LatticeChain((4,), {(1,): 2.0 * (n < 3), (-1,): np.minimum(n, 2)})
    >>> print(chain.solve().probabilities * 7)
    [1. 2. 2. 2.]

    `solve("exact")` takes `algorithm` (`"auto"`, `"elimination"` or `"iteration"`), and the
    iteration's `tolerance` and `max_sweeps`. `solve("merge")` takes the `order` of the axes, from
    the fastest to the slowest.
    """

    shape: Counts = count("axes", low=1, broadcast=True)
    moves: dict[Step, Array] = declare(Rates(unit="per time"))

    methods: ClassVar[tuple[str, ...]] = ("exact", "merge")

    def transient(
        self, initial: Any, times: Any, *, max_ticks: int | None = None
    ) -> Float[Array, " *times_and_shape"]:
        """The law at each of `times`, from `initial`: a state, or probabilities over `shape`.

        Pure and differentiable. Where a traced value is invalid the result is NaN. So it is when a
        large chain with traced rates needs more than `max_ticks` ticks (65,536 by default), which
        is the time multiplied by the greatest rate of leaving a state.

        >>> import jaxq
        >>> switch = jaxq.LatticeChain((2,), {(1,): [1e6, 0], (-1,): [0, 2e6]})
        >>> print(switch.transient((0,), [0, 1]))
        [[1.         0.        ]
         [0.66666667 0.33333333]]
        """
        law, times = as_law(self.shape, initial), Real().convert("times", times)
        for requirement in _start_requirements(*to_host((law, times))):
            requirement.enforce("transient")
        size, fewer = law.size * times.size, "Ask for fewer times at once."
        within_limit("states times the number of times", size, MAX_RATES, fewer)
        if max_ticks is not None:
            max_ticks = whole_number("max_ticks", max_ticks, 1, 10**9)
        return _transient(self, law, times, plan_ticks(self.shape, self.moves, times, max_ticks))

    def _check_structure(self) -> None:
        states = math.prod(self.shape)
        within_limit("the number of axes", len(self.shape), MAX_AXES, "Join axes into one.")
        within_limit("the number of states", states, exact.MAX_STATES, _SMALLER)
        within_limit("the number of moves", len(self.moves), MAX_MOVES, "Leave out rare steps.")
        within_limit("states times moves", states * len(self.moves), MAX_RATES, _SMALLER)
        check_moves(self.shape, self.moves)

    def _requirements(self) -> Iterator[Requirement]:
        check_moves(self.shape, self.moves)
        for step, rates in self.moves.items():
            yield stay_in_box(self.shape, step, rates)
        yield one_closed_class(self.shape, self.moves)

    def _prepare(self, method: str, options: dict[str, Any]) -> dict[str, Any]:
        if method == "exact":
            return exact.check_options(self.shape, self.moves, options)
        if (order := options.get("order")) is not None:
            axes = list(range(len(self.shape)))
            if np.shape(order) != (len(axes),) or not (is_traced(order) or sorted(order) == axes):
                raise ValueError(
                    f"order must list each of the axes {axes} once, the fastest first; "
                    f"got {brief(order)}"
                )
        return options

    def _footprint(self, method: str) -> int:
        if method == "exact":
            return exact.footprint(self.shape, self.moves)
        return 8 * (len(self.moves) + 10) * math.prod(self.shape)

    def _solve_exact(
        self,
        *,
        algorithm: str = "auto",
        tolerance: float | None = None,
        max_sweeps: int = exact.MAX_SWEEPS,
    ) -> LatticeSolution:
        moves = confined(self.shape, self.moves)
        law, trusted, *reached = exact.stationary(
            self.shape, moves, algorithm, tolerance, max_sweeps
        )
        return _solution(law, jnp.where(trusted, Status.OK, Status.NOT_CONVERGED), *reached)

    def _solve_merge(self, *, order: Array | None = None) -> LatticeSolution:
        moves = confined(self.shape, self.moves)
        axes = fastest_first(self.shape, moves) if order is None else order.astype(int)
        law, unique = merge(self.shape, moves, axes)
        valid = unique & (jnp.sort(axes) == jnp.arange(len(self.shape))).all()
        residual = lax.stop_gradient(imbalance(moves, law))
        return _solution(law, jnp.where(valid, Status.OK, Status.INVALID), residual, jnp.int32(0))


def _solution(law: Array, status: Array, residual: Array, sweeps: Array) -> LatticeSolution:
    means = jnp.stack([(jnp.arange(n) * onto(law, axis)).sum() for axis, n in enumerate(law.shape)])
    return LatticeSolution(law, means, residual, sweeps, status=status, _reached=(residual, sweeps))


def _start_requirements(law: Any, times: Any) -> Iterator[Requirement]:
    yield from Real().requirements("times", times)
    yield from Real(tie="sum_to_one").requirements("initial", law.ravel())


@functools.partial(jit, static_argnums=3)
def _transient(chain: LatticeChain, law: Array, times: Array, max_ticks: int | None) -> Array:
    rules = *requirements(chain), *_start_requirements(law, times)
    valid = jnp.array([jnp.all(rule.holds) for rule in rules]).all()
    # Harmless values in place of invalid ones keep the loops short and the derivatives clean.
    moves, law, flat = jax.tree.map(
        lambda values: jnp.where(valid, values, 1.0),
        (confined(chain.shape, chain.moves), law, times.ravel()),
    )
    laws = jnp.where(valid, evolve(moves, law, flat, max_ticks), jnp.nan)
    return laws.reshape(times.shape + chain.shape)
