"""The tandem: exact against sparse LU, and the approximations against NumPy, point by point."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxq
from bench.harness import Baseline, Growth, Row

POINTS, BASELINE_POINTS = 1_000_000, 200
PAPER = {
    "arrival_rate": [0.2, 0.01],
    "service_rate": [0.1, 0.02],
    "capacity": [20, 50],
    "forward": 0.6,
    "feedback": 0.3,
    "to_orbit": 0.05,
    "retrial_rate": 0.05,
    "orbit_capacity": 10,
}
EVEN = PAPER | {
    "arrival_rate": [1.2, 0.8],
    "service_rate": [2.0, 2.0],
    "forward": 0.5,
    "feedback": 0.2,
    "to_orbit": 0.1,
}
MILLION = {"capacity": [99, 99], "orbit_capacity": 99}
Call = Callable[[], Any]


def generator(fields: dict[str, Any]) -> Any:
    """The transposed generator, as a SciPy matrix."""
    from scipy import sparse

    (first, second), orbit = fields["capacity"], fields["orbit_capacity"]
    i, j, k = np.indices((first + 1, second + 1, orbit + 1)).reshape(3, -1)
    one, two = fields["service_rate"][0] * (i > 0), fields["service_rate"][1] * (j > 0)
    forward, feedback, to_orbit = fields["forward"], fields["feedback"], fields["to_orbit"]
    moves = {
        (1, 0, 0): fields["arrival_rate"][0] * (i < first),
        (0, 1, 0): fields["arrival_rate"][1] * (j < second),
        (-1, 1, 0): one * forward * (j < second),
        (-1, 0, 0): one * (1 - forward * (j < second)),
        (1, -1, 0): two * feedback * (i < first),
        (0, -1, 1): two * to_orbit * (k < orbit),
        (0, -1, 0): two * (1 - feedback - to_orbit * (k < orbit)),
        (1, 0, -1): fields["retrial_rate"] * k * (i < first),
        (0, 0, -1): fields["retrial_rate"] * k * (i == first),
    }
    strides = (second + 1) * (orbit + 1), orbit + 1, 1
    diagonals, offsets = [*moves.values(), -sum(moves.values())], [*moves, (0, 0, 0)]
    matrix = sparse.dia_array((diagonals, -np.dot(offsets, strides)), (i.size, i.size)).tocsc()
    matrix.eliminate_zeros()
    return matrix


def splu() -> Call:
    """The paper's network by sparse LU, with the likeliest state fixed. Assembly is not timed."""
    from scipy.sparse import linalg

    matrix = generator(PAPER)
    shape = (21, 51, 11)
    fixed = np.ravel_multi_index((20, 50, 0), shape)
    rest = np.delete(np.arange(matrix.shape[0]), fixed)
    system, source = matrix[rest][:, rest].tocsc(), -matrix[:, [fixed]].toarray()[rest, 0]

    def solve() -> np.ndarray:
        law = np.insert(linalg.splu(system, permc_spec="MMD_AT_PLUS_A").solve(source), fixed, 1)
        law = law.reshape(shape) / law.sum()
        return np.array([law[-1].sum(), law[:, -1].sum()])

    return solve


def exact(fields: dict[str, Any], **options: Any) -> Call:
    tandem = jaxq.Tandem(**fields)
    return lambda: tandem.solve(**options)


def same_blocking(ours: Any, theirs: np.ndarray) -> None:
    np.testing.assert_allclose(ours.check().blocking, theirs, rtol=1e-8)


def balances(fields: dict[str, Any]) -> Callable[[Any, Any], None]:
    """No direct solver reaches a million states, so check the law against SciPy's generator."""

    def compare(ours: Any, _: Any) -> None:
        law, matrix = np.ravel(ours.check().joint_pmf()), generator(fields)
        np.testing.assert_allclose(law.sum(), 1, rtol=1e-12)
        np.testing.assert_array_less(abs(matrix @ law).sum() / (-matrix.diagonal() @ law), 1e-10)

    return compare


def progress(solution: Any) -> str:
    return f"{solution.sweeps:.0f} sweeps, residual {solution.residual:.0e}"


def chain_law(ratios: np.ndarray) -> np.ndarray:
    weights = np.concatenate([[1.0], np.cumprod(ratios)])
    return weights / weights.sum()


def geometric(ratio: float, capacity: int) -> np.ndarray:
    weights = ratio ** np.arange(capacity + 1)
    return weights / weights.sum()


def merge_point(arrival: float, service: float) -> list[float]:
    """Formulas (9) to (14) and (20) to (24) on the paper's network, but for node 1's rates."""
    (first, second), forward, feedback = PAPER["capacity"], PAPER["forward"], PAPER["feedback"]
    other_arrival, other_service = PAPER["arrival_rate"][1], PAPER["service_rate"][1]
    free, blocked = (geometric(arrival / (service * s), first) for s in (1 - forward, 1))
    up = other_arrival + service * forward * (1 - free[0])
    down = np.full(second, other_service * (1 - PAPER["to_orbit"] - feedback * free[-1]))
    down[-1] = other_service * (1 - PAPER["to_orbit"] - feedback * blocked[-1])
    slow = chain_law(up / down)
    return metrics(free * (1 - slow[-1]) + blocked * slow[-1], slow, orbit_law(slow))


def decomposition_point(arrival: float, service: float) -> list[float]:
    """Substitute the flows until they stop changing."""
    (first, second), feedback = PAPER["capacity"], PAPER["feedback"]
    other_arrival, other_service = PAPER["arrival_rate"][1], PAPER["service_rate"][1]
    offered, previous = arrival, 0.0
    while abs(offered - previous) > 1e-12 * offered:
        one = geometric(offered / service, first)
        up = other_arrival + service * PAPER["forward"] * (1 - one[0])
        two = geometric(up / (other_service * (1 - feedback * one[-1])), second)
        orbit = orbit_law(two)
        retrials = PAPER["retrial_rate"] * (np.arange(len(orbit)) @ orbit)
        previous, offered = offered, arrival + other_service * feedback * (1 - two[0]) + retrials
    return metrics(one, two, orbit)


def orbit_law(second: np.ndarray) -> np.ndarray:
    load = PAPER["service_rate"][1] * PAPER["to_orbit"] * (1 - second[0]) / PAPER["retrial_rate"]
    return chain_law(load / np.arange(1, PAPER["orbit_capacity"] + 1))


def metrics(one: np.ndarray, two: np.ndarray, orbit: np.ndarray) -> list[float]:
    means = [np.arange(len(law)) @ law for law in (one, two, orbit)]
    return [one[-1], two[-1], one[-1] * (1 - orbit[0]), *means]


METRICS = ["blocking", "orbit_blocking", "mean_number", "mean_orbit"]


def rates(points: int = POINTS) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    return rng.uniform(0.1, 0.3, points), rng.uniform(0.1, 0.4, points)


def swept(method: str, fields: dict[str, Any] = PAPER, points: int = POINTS) -> Call:
    values = dict(zip(("arrival_rate[0]", "service_rate[0]"), rates(points), strict=True))
    tandem = jaxq.Tandem(**fields)
    return lambda: jaxq.sweep(tandem, values, metrics=METRICS, paired=True, method=method)


def point_by_point(formulas: Callable[[float, float], list[float]]) -> Baseline:
    def prepare() -> Call:
        points = np.column_stack(rates())[:BASELINE_POINTS].tolist()
        return lambda: [formulas(*point) for point in points]

    def compare(ours: Any, theirs: list[list[float]]) -> None:
        table = np.column_stack([ours[name][:BASELINE_POINTS] for name in METRICS])
        np.testing.assert_allclose(table, theirs, rtol=1e-8)

    return Baseline("NumPy, point by point", 100, prepare, BASELINE_POINTS, compare)


def blocking(fields: dict[str, Any], method: str, transform: Callable = lambda f: f) -> Call:
    function = jax.jit(transform(lambda tandem: tandem.solve(method).blocking[0]))
    return functools.partial(function, jaxq.Tandem(**fields))


def gradient_row(name: str, title: str, fields: dict[str, Any]) -> Row:
    def compare(ours: Any, value: Any) -> None:
        """A change of the unit of time changes no probability."""
        np.testing.assert_allclose(ours[0], value, rtol=1e-10)
        names = "arrival_rate", "service_rate", "retrial_rate"
        terms = np.hstack([np.multiply(getattr(ours[1], n), fields[n]) for n in names])
        np.testing.assert_array_less(abs(terms.sum()), 1e-6 * abs(terms).sum())

    value = Baseline("the value alone", 1 / 2.5, lambda: blocking(fields, "exact"), compare=compare)
    return Row(name, title, lambda: blocking(fields, "exact", jax.value_and_grad), [value])


SPLU = "SciPy splu on 21 x 51 x 11"
ROWS = [
    Row(
        "tandem-exact",
        "Tandem, exact, 21 x 51 x 11 states",
        lambda: exact(PAPER),
        [Baseline("SciPy splu", 6, splu, compare=same_blocking)],
    ),
    Row(
        "tandem-million-paper",
        "Tandem, exact, 1,000,000 states, the paper's rates",
        lambda: exact(PAPER | MILLION),
        [Baseline(SPLU, 1 / 40, splu, compare=balances(PAPER | MILLION))],
        note=progress,
    ),
    Row(
        "tandem-million-even",
        "Tandem, exact, 1,000,000 states, evenly loaded",
        lambda: exact(EVEN | MILLION),
        [Baseline(SPLU, 1 / 25, splu, compare=balances(EVEN | MILLION))],
        note=progress,
    ),
    Row(
        "tandem-merge",
        "Tandem, merge, 1,000,000 points",
        lambda: swept("merge"),
        [point_by_point(merge_point)],
        POINTS,
    ),
    Row(
        "tandem-decomposition",
        "Tandem, decomposition, 1,000,000 points",
        lambda: swept("decomposition"),
        [point_by_point(decomposition_point)],
        POINTS,
    ),
    gradient_row("tandem-gradient", "Tandem, exact, gradient in all parameters", PAPER),
]

GROWTH = [
    Growth(
        "tandem-elimination",
        "Tandem, block elimination, capacity of node 2",
        (50, 500),
        lambda size: exact(PAPER | {"capacity": [20, size]}, algorithm="elimination"),
    ),
    Growth(
        "tandem-decomposition",
        "Tandem, decomposition, 10,000 points, capacity of both nodes",
        (50, 500),
        lambda size: swept("decomposition", PAPER | {"capacity": size}, 10_000),
    ),
]
