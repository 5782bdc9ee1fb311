"""Maximum likelihood for a batch Markovian arrival process: the search among random starts.

`branches` has the family of processes and its EM step (Okamura and Dohi's ER-CHMM).
"""

import functools
import math
from typing import Any

import jax
import numpy as np

from jaxq.core.checks import within_limit
from jaxq.core.fields import Real
from jaxq.studies.fitting.branches import Branches, Segments, em_step, random_starts, to_matrices
from jaxq.studies.fitting.climbing import climb, rows

MAX_BATCH = 1000

# All the starts see a short excerpt, the finalists a longer one, and the winner nearly any trace.
_HEAT_GAPS, _FINAL_GAPS, _POLISH_GAPS = 2**14, 2**15, 2**21
_HEAT_STEPS, _FINAL_STEPS, _POLISH_STEPS = 25, 150, 15
_FINALISTS = 3
_BLOCK = 1024
_SEGMENT = 2**16


def likeliest(gaps: np.ndarray, phases: int, starts: int, seed: int, resolution: Any) -> np.ndarray:
    """D0, D1, ... of the likeliest process, with the mean gap as the unit of time."""
    unit = gaps.mean()
    trace = _Trace(gaps / unit)
    begin = trace.starts(phases, starts, seed)
    if resolution is None:
        best, cut = _search_both_ways(trace, begin)
    else:
        cut = _checked(resolution, gaps) / unit
        best = _search(trace, begin, cut)
    if len(trace.gaps) > _FINAL_GAPS:
        best = trace.climb(best, cut, _POLISH_GAPS, _POLISH_STEPS)
    return to_matrices(rows(best, 0), trace.sizes)


def batch_sizes(gaps: np.ndarray) -> np.ndarray:
    """The number of arrivals that end each gap that is not 0."""
    sizes = np.diff(np.flatnonzero(gaps), append=len(gaps))
    advice = "Spread arrivals that share a timestamp over the timestamps' resolution."
    within_limit("the number of equal times", int(sizes.max()), MAX_BATCH, advice)
    return sizes


class _Trace:
    """The gaps between batches, in units of the mean gap between arrivals, and the batch sizes."""

    def __init__(self, gaps: np.ndarray) -> None:
        self.gaps = np.maximum(gaps[gaps > 0], 1e-15)
        self.sizes, self.batches = np.unique(batch_sizes(gaps), return_inverse=True)

    def starts(self, phases: int, count: int, seed: int) -> Branches:
        batch_probs = np.bincount(self.batches) / len(self.batches)
        return random_starts(self.gaps[self._excerpt(_HEAT_GAPS)], batch_probs, phases, count, seed)

    def climb(self, starts: Branches, cut: float, most: int, steps: int, keep: int = 1) -> Branches:
        step = functools.partial(em_step, trace=self.segments(most), resolution=cut)
        tolerance = max(0.1, 1e-5 * min(most, len(self.gaps)))
        return climb(step, starts, steps=steps, tolerance=tolerance, keep=keep)

    def segments(self, most: int) -> Segments:
        """At most `most` gaps, padded to one of a few lengths so that traces share a program."""
        index = self._excerpt(most)
        pieces = np.array_split(index, math.ceil(len(index) / _SEGMENT))
        grain = max(256, 2 ** len(pieces[0]).bit_length() // 16)
        length = grain * math.ceil(len(pieces[0]) / grain)

        def cut_up(values: np.ndarray) -> np.ndarray:
            return np.array([np.pad(values[piece], (0, length - len(piece))) for piece in pieces])

        return Segments(cut_up(self.gaps), cut_up(self.batches))

    def _excerpt(self, most: int) -> np.ndarray:
        """Indices of runs of gaps: evenly spread, with those that hold the very longest gaps."""
        if len(self.gaps) <= most:
            return np.arange(len(self.gaps))
        firsts = np.arange(0, len(self.gaps), _BLOCK)
        longest = np.argsort(np.maximum.reduceat(self.gaps, firsts))[-2:]
        others = np.delete(firsts, longest)
        even = np.linspace(0, len(others) - 1, most // _BLOCK - 2).astype(int)
        index = np.add.outer(np.sort(np.r_[firsts[longest], others[even]]), np.arange(_BLOCK))
        return index[index < len(self.gaps)]


def _search(trace: _Trace, starts: Branches, cut: float) -> Branches:
    finalists = trace.climb(starts, cut, _HEAT_GAPS, _HEAT_STEPS, keep=_FINALISTS)
    return trace.climb(finalists, cut, _FINAL_GAPS, _FINAL_STEPS)


def _search_both_ways(trace: _Trace, starts: Branches) -> tuple[Branches, float]:
    """The exact fit if it explains the longer gaps about as well as one made for them, and its cut.

    Logs are full of fine structure, such as a polling interval. The exact likelihood rewards it as
    much as the bursts that fill a queue, and with few phases it takes the phases that they need.
    """
    exact = _search(trace, starts, 0.0)
    cut = min(0.2, 0.9 * float(np.median(trace.gaps)))
    if np.mean(trace.gaps < cut) < 0.01:
        return exact, 0.0
    coarse = _search(trace, starts, cut)
    pair = jax.tree.map(lambda *both: np.concatenate(both), exact, coarse)
    # Repeating a row keeps the finalists' shape, which is already compiled.
    pair = rows(pair, np.arange(min(max(len(starts.means), 2), _FINALISTS)) % 2)
    likelihood = em_step(pair, trace.segments(_FINAL_GAPS), cut)[0]
    chance = 2 * starts.means.shape[1]  # What fitting this many phases to noise can gain.
    return (coarse, cut) if likelihood[1] > likelihood[0] + chance else (exact, 0.0)


def _checked(resolution: Any, gaps: np.ndarray) -> float:
    value = np.asarray(Real(axes=()).convert("resolution", resolution))
    if value.ndim or not 0 <= value < gaps.max():
        raise ValueError(
            f"resolution must be at least 0 and below the longest gap, {gaps.max():g}; got {value}"
        )
    return float(value)
