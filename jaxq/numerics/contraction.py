"""Linear systems `x - L(x) = b` in which `L` contracts, though perhaps very slowly.

Anderson acceleration goes first, and restarted GMRES takes over if it stalls.

Source: Saad and Schultz (1986).
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from jaxq.numerics.anderson import accelerate
from jaxq.numerics.dense import one_at_a_time
from jaxq.numerics.fixed_point import solve_dense
from jaxq.numerics.small import matmul
from jaxq.numerics.tolerances import epsilon, iteration_tolerance

Linear = Callable[[Array], Array]

DENSE = 16
"""Up to this many unknowns, the matrix is formed."""
ACCELERATED_STEPS = 80
BASIS = 64
RESTARTS = 30
NEWTON_TOLERANCE = 1e-5
"""An inexact Newton step this good converges as fast as an exact one."""


def solve_contraction(linear: Linear, target: Array) -> Array:
    """Solve `linear(x) = target`, for an implicit derivative. NaN if it does not converge."""
    if target.size <= DENSE:
        return solve_dense(linear, target)
    return lax.custom_linear_solve(linear, target, _sum_series, _sum_series)


def solve_roughly(linear: Linear, target: Array) -> Array:
    """Solve `linear(x) = target` well enough for a Newton step."""
    if target.size <= DENSE:
        return solve_dense(linear, target)
    return _gmres(linear, target, jnp.zeros_like(target), jnp.bool(False), NEWTON_TOLERANCE)[0]


def _length(vector: Array) -> Array:
    return jnp.sqrt((vector**2).sum())


def _sum_series(linear: Linear, target: Array) -> Array:
    """Accelerated iteration, which is cheapest when it converges, and then GMRES."""
    tolerance = iteration_tolerance()
    size = abs(target).max()
    target = target / jnp.where(size > 0, size, 1.0)
    first = accelerate(
        lambda x: (x + target - linear(x), 1.0, 0.0),
        target,
        tolerance=tolerance,
        max_steps=ACCELERATED_STEPS,
        depth=3,
        mix_below=jnp.inf,
    )
    found, converged = _gmres(linear, target, first.point, first.converged, tolerance)
    return jnp.where(converged, found * size, jnp.nan)


def _gmres(
    linear: Linear, target: Array, start: Array, done: Array, tolerance: float
) -> tuple[Array, Array]:
    """Restarted GMRES, which stops on the backward error."""

    def flat(x: Array) -> Array:
        return linear(x.reshape(target.shape)).ravel()

    def cycle(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, count = state
        change, left = _least_residual(flat, target.ravel() - flat(x))
        x += change
        return x, left <= tolerance * (_length(target) + 1e-3 * _length(x)), count + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return ~state[1] & (state[2] < RESTARTS) & jnp.isfinite(state[0]).all()

    x, done, _ = lax.while_loop(unfinished, cycle, (start.ravel(), done, jnp.int32(0)))
    return x.reshape(target.shape), done


def _least_residual(linear: Linear, residual: Array) -> tuple[Array, Array]:
    """The best step in the Krylov space of `residual`, and the length of what it leaves."""
    size, length = min(BASIS, len(residual)), _length(residual)
    noise = 100 * epsilon()

    def extend(basis: Array, j: Array) -> tuple[Array, Array]:
        vector, column = linear(basis[j]), jnp.zeros(size + 1)
        whole = _length(vector)
        for _ in range(2):  # One pass of Gram-Schmidt loses orthogonality.
            along = matmul(basis, vector)
            vector, column = vector - matmul(along, basis), column + along
        rest = _length(vector)
        fresh = rest > noise * whole
        basis = basis.at[j + 1].set(jnp.where(fresh, vector / rest, 0.0))
        return basis, column.at[j + 1].set(jnp.where(fresh, rest, 0.0))

    first = residual / jnp.where(length > 0, length, 1.0)
    basis, columns = lax.scan(extend, jnp.pad(first[None], ((0, size), (0, 0))), jnp.arange(size))
    weights = length * one_at_a_time(_nearest_to_first_axis, columns)
    return matmul(weights, basis[:-1]), _length(matmul(weights, columns).at[0].add(-length))


def _nearest_to_first_axis(columns: Array) -> Array:
    q, r = jnp.linalg.qr(columns.T)
    # Once the space is exhausted the columns are zero, and so are the vectors that they weigh.
    return solve_triangular(r + jnp.diag(jnp.diag(r) == 0), q[0])
