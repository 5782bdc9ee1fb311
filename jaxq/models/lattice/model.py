"""A user's own chain on a lattice: its fields, checks and solution."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxq.core.arrays import is_traced, namespace, to_host
from jaxq.core.checks import whole_number
from jaxq.core.fields import Numbers
from jaxq.core.model import Model
from jaxq.core.solution import Solution, metric, metric_method, state
from jaxq.core.status import Status
from jaxq.core.text import brief
from jaxq.markov.lattice import stationary
from jaxq.markov.lattice.stationary import fastest_first, merge
from jaxq.markov.lattice.stencil import (
    Moves,
    Shape,
    confined,
    imbalance,
    leads_to,
    make_transient,
    onto,
    possible,
    recurrent_state,
    states_in_use,
)
from jaxq.models.lattice.moves import CUT_TOLERANCE, Box, coordinate_means
from jaxq.models.lattice.transient import TransientChain

_ONE_CLASS = "give the chain one closed class, since with two there is no single stationary law"
_WHICH_CLASS = "Use solve(start=state) to keep only what that state reaches, or transient()."


class LatticeSolution(Solution):
    """The stationary law of a lattice chain.

    Attributes:
        probabilities: The share of time in each state of the box.
        means: The mean of each coordinate.
        residual: The flow that the law leaves unbalanced, as a share of all flow.
        sweeps: The sweeps of the iterative algorithm, or 0 if it did not run.

    Examples:
        >>> import jaxq
        >>> print(jaxq.LatticeChain((2,), {(1,): [1, 0], (-1,): [0, 3]}).solve().marginal(0))
        [0.75 0.25]
    """

    probabilities: Float[Array, " *shape"] = metric("probability", sized=True)
    means: Float[Array, " axes"] = metric()
    residual: Float[Array, ""] = metric("share of flow")
    sweeps: Float[Array, ""] = metric()
    _reached: tuple[Array, Array] = state()
    _unique: Array = state()
    _worst_cut: Array = state()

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
        if status == Status.TRUNCATED:
            return (
                f"the cut of axis {int(self._worst_cut)} changes the answer. Lengthen that axis; "
                "if no length helps, the uncut chain is unstable. QBD needs no cut."
            )
        if status == Status.INVALID and not self._unique:
            return f"the moves must {_ONE_CLASS}. {_WHICH_CLASS}"
        if status == Status.INVALID:
            return (
                "merging needs each coordinate to have one stationary law while the slower ones "
                'stand still. Try another order, or method="exact".'
            )
        return stationary.advice(float(self._reached[0]), int(self._reached[1]))


class LatticeChain(Box, Model[LatticeSolution]):
    """A continuous-time Markov chain on the whole-number points of a box.

    `solve("exact")` takes `algorithm` (`"auto"`, `"elimination"` or `"iteration"`), and the
    iteration's `tolerance` and `max_sweeps`. `solve("merge")` takes the `order` of the axes, from
    the fastest to the slowest. Both leave out the states that have no way in or out, or with
    `start`, a state, all that it cannot reach. Those that are left must have one closed class.

    Args:
        shape: The length of each axis.
        moves: For each step, such as `(-1, 1)`, its rates per unit time, which broadcast over
            `shape`. They must be zero wherever the step would leave the box.
        truncated: The axes that are cuts of unbounded ones. If a cut changes the answer, the status
            is `TRUNCATED`.

    Raises:
        ValueError: A rate is negative or leaves the box, or the box is past a limit.

    Examples:
        An M/M/2 queue with room for three:

        >>> import jaxq, numpy as np
        >>> n = np.arange(4)
        >>> chain = jaxq.LatticeChain((4,), {(1,): 2.0 * (n < 3), (-1,): np.minimum(n, 2)})
        >>> print(chain.solve().probabilities * 7)
        [1. 2. 2. 2.]
    """

    methods: ClassVar[tuple[str, ...]] = ("exact", "merge")

    def solve(self, method: str | None = None, **options: Any) -> LatticeSolution:
        """As `Model.solve`. A concrete chain with two closed classes raises `ValueError`."""
        solution = super().solve(method, **options)
        if not is_traced((self, solution)) and not solution._unique and solution._broken < 0:
            moves = to_host(possible(self.shape, self.moves))
            _, root, leads = _in_use(self.shape, moves, self._start_index(options.get("start")))
            lost, end = (
                tuple(map(int, np.unravel_index(i, self.shape))) for i in (leads.argmin(), root)
            )
            raise ValueError(
                f"LatticeChain: moves must {_ONE_CLASS}: state {lost} never reaches the closed "
                f"class of state {end}. {_WHICH_CLASS}"
            )
        return solution

    def transient(
        self, initial: Numbers, times: Numbers, *, max_ticks: int | None = None
    ) -> Float[Array, " *times_and_shape"]:
        """The `probabilities` of a `TransientChain`, as a bare array: NaN if a traced solve fails.

        Args:
            initial: The starting state, or a probability for each state of the box.
            times: One time or an array of them.
            max_ticks: The most uniformisation steps: that model's `max_steps`.

        Returns:
            The probability of each state, after the axes of `times`.

        Raises:
            SolveError: The chain may reach the end of a truncated axis by then.

        Examples:
            >>> import jaxq
            >>> switch = jaxq.LatticeChain((2,), {(1,): [1e6, 0], (-1,): [0, 2e6]})
            >>> print(switch.transient((0,), [0, 1]))
            [[1.         0.        ]
             [0.66666667 0.33333333]]
        """
        steps = None if max_ticks is None else whole_number("max_ticks", max_ticks, 1, 10**9)
        solution = TransientChain(self, initial, times).solve(max_steps=steps)
        if not is_traced(solution.status) and solution.status == Status.TRUNCATED:
            solution.check()
        return solution.probabilities

    def _start_index(self, start: Any) -> int | None:
        if start is None:
            return None
        state = np.atleast_1d(start).tolist()
        if len(state) != len(self.shape) or not all(
            k in range(n) for k, n in zip(state, self.shape, strict=True)
        ):
            raise ValueError(
                f"start must be a state in the box of shape {self.shape}; got {brief(start)}"
            )
        return int(np.ravel_multi_index(tuple(map(int, state)), self.shape))

    def _prepare(self, method: str, options: dict[str, Any]) -> dict[str, Any]:
        options["start"] = self._start_index(options.get("start"))
        if method == "exact":
            return stationary.check_options(self.shape, self.moves, options)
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
            return stationary.footprint(self.shape, self.moves)
        return 8 * (len(self.moves) + 10) * math.prod(self.shape)

    def _solve_exact(
        self,
        *,
        algorithm: str = "auto",
        tolerance: float | None = None,
        max_sweeps: int = stationary.MAX_SWEEPS,
        start: int | None = None,
    ) -> LatticeSolution:
        moves, _, leads = _in_use(self.shape, confined(self.shape, self.moves), start)
        found = stationary.solve_stationary(self.shape, moves, algorithm, tolerance, max_sweeps)
        status = jnp.where(found.converged, Status.OK, Status.NOT_CONVERGED)
        return self._solution(found.law, status, leads.all(), found.residual, found.sweeps)

    def _solve_merge(
        self, *, order: Array | None = None, start: int | None = None
    ) -> LatticeSolution:
        given = confined(self.shape, self.moves)
        axes = fastest_first(self.shape, given) if order is None else order.astype(int)
        moves, _, leads = _in_use(self.shape, given, start)
        law, settles = merge(self.shape, moves, axes)
        valid = settles & (jnp.sort(axes) == jnp.arange(len(self.shape))).all()
        status, residual = jnp.where(valid, Status.OK, Status.INVALID), imbalance(moves, law)
        return self._solution(law, status, leads.all(), lax.stop_gradient(residual), jnp.int32(0))

    def _solution(
        self, law: Array, status: Array, unique: Array, residual: Array, sweeps: Array
    ) -> LatticeSolution:
        errors = jnp.append(self._cut_errors(lax.stop_gradient(law)), 0.0)
        status = jnp.where(
            (status == Status.OK) & (errors.max() > CUT_TOLERANCE), Status.TRUNCATED, status
        )
        return LatticeSolution(
            law,
            coordinate_means(law),
            residual,
            sweeps,
            status=jnp.where(unique, status, Status.INVALID),
            _reached=(residual, sweeps),
            _unique=unique,
            _worst_cut=jnp.array([*(self.truncated or ()), 0])[errors.argmax()],
        )


def _in_use(shape: Shape, moves: Moves, start: int | None) -> tuple[Moves, Any, Any]:
    """The moves with unused states made transient, a recurrent state, and which lead to it."""
    used = states_in_use(shape, {step: rates > 0 for step, rates in moves.items()}, start)
    # Any rate would do; one on the scale of the others keeps the chain well conditioned.
    xp = namespace(moves)
    fastest = xp.array([0.0, *(xp.max(rates) for rates in moves.values())]).max()
    rate = xp.where(fastest > 0, fastest, 1.0)
    moves = make_transient(shape, moves, used, rate if xp is np else lax.stop_gradient(rate))
    links = {step: (rates > 0) & used.any() for step, rates in moves.items()}
    root = recurrent_state(shape, links)
    return moves, root, leads_to(shape, links, root)
