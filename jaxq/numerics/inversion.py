"""Numerical Laplace inversion: the Bromwich integral, summed with a smooth filter.

This is the Fourier-series method of Abate and Whitt (1995), with two changes. The nodes are
midpoints, so none is real, where transforms of queues have removable singularities. And the filter
spans many terms, which confines the error from a kink to a narrow band around it.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxq.numerics.dense import matmul

_GROUP = 32


class BromwichLine(NamedTuple):
    """Where a transform is needed to invert it at `time`. `terms` is a multiple of 32."""

    time: Float[Array, ""]
    terms: int

    def _damping(self) -> float:
        # Aliasing falls as exp(-2 a) and rounding grows as exp(a).
        return -math.log(jnp.finfo(self.time.dtype).eps) * 0.32

    def nodes(self) -> Complex[Array, " nodes"]:
        return jnp.divide(self._damping() + 1j * np.pi * (np.arange(self.terms) + 0.5), self.time)

    def cuts(self) -> Float[Array, " cuts"]:
        """Panel edges that resolve the fastest node's waves, as far out as they matter."""
        even = np.linspace(0, 1.25, self.terms // 4 + 1)[1:]
        places = np.r_[even[0] * 4.0 ** np.arange(-6, 0), even, np.linspace(1.3, 4, 28)]
        return lax.stop_gradient(self.time) * places

    def lst_complement(self, times: Array, probs: Array) -> Complex[Array, " nodes"]:
        """The mean of `1 - exp(-s T)` under a discrete law, at each node `s`."""
        # The nodes are evenly spaced, so the exponentials factor into a coarse and a fine set.
        times = jnp.minimum(times, 100 * lax.stop_gradient(self.time))
        coarse, probs = -jnp.expm1(-self.nodes()[::_GROUP, None] * times[None]), probs[None]
        fine = -jnp.expm1(-1j * np.pi * np.arange(_GROUP)[None] * (times / self.time)[:, None])
        return ((coarse * probs).sum(axis=1)[:, None] + matmul((1 - coarse) * probs, fine)).ravel()

    def invert(self, transform: Complex[Array, " nodes"]) -> tuple[Array, Array]:
        """The function at `time`, and an estimate of its error.

        That is its distance from the sum with half the terms, plus the size of any jump at `time`,
        which both sums would halve. A jump alone keeps `s F(s)` from vanishing at high frequency.
        """
        terms = transform.imag * (math.exp(self._damping()) / self.time)
        fine, coarse = (_filter(self.terms, used) for used in (self.terms, self.terms // 2))
        band = fine - coarse
        jump = ((self.nodes() * transform).imag * band).sum() / np.abs(band).sum()
        error = abs((terms * band).sum()) + math.exp(self._damping()) * abs(jump)
        return (terms * fine).sum(), lax.stop_gradient(error)


def _filter(terms: int, used: int) -> np.ndarray:
    """The alternating signs, tapered from 1 to 0 over the first `used` terms."""
    place = (np.arange(terms) + 0.5) / used
    taper = np.array([math.erfc((x - 0.55) / 0.075) / 2 for x in place])
    return np.where(np.arange(terms) % 2, 1.0, -1.0) * np.where(place < 1, taper, 0.0)
