"""The tandem's two approximations against its exact chain: `python -m bench.accuracy.tandem`."""

import jax
import numpy as np
from tabulate import tabulate

import jaxq

CASES = 400
METRICS = ["blocking", "mean_number"]


def random_values(random: np.random.Generator) -> dict[str, np.ndarray]:
    """Networks whose offered loads lie from 0.2 to 1.5, and whose nodes differ in pace."""
    forward, back = random.uniform(0.1, 0.9, CASES), random.uniform(0, 0.6, CASES)
    arrivals = 10 ** random.uniform(-1, 1, (CASES, 2))
    first = (arrivals[:, 0] + back * arrivals[:, 1]) / (1 - back * forward)
    flows = np.column_stack([first, arrivals[:, 1] + forward * first])
    delayed = random.random(CASES)
    return {
        "arrival_rate": arrivals,
        "service_rate": flows / random.uniform(0.2, 1.5, (CASES, 2)),
        "capacity": random.integers(2, 16, (CASES, 2)),
        "forward": forward,
        "feedback": back * (1 - delayed),
        "to_orbit": back * delayed,
        "retrial_rate": first * 10 ** random.uniform(-2, 0, CASES),
    }


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    values = random_values(np.random.default_rng(0))
    tandem = jaxq.Tandem(1, 1, 1, 0, 0, 0, 1, orbit_capacity=7)
    solved = {
        method: jaxq.sweep(tandem, values, METRICS, paired=True, method=method).check()
        for method in tandem.methods
    }
    exact, rows = solved.pop("exact"), []
    loop = values["forward"] * (values["feedback"] + values["to_orbit"])
    pace = values["service_rate"].max(axis=1) / values["service_rate"].min(axis=1)
    groups = {
        "All": loop >= 0,
        "Under 10% go round the loop": loop < 0.1,
        "One node over 5 times as fast": pace > 5,
    }
    for method, result in solved.items():
        blocking = abs(result["blocking"] - exact["blocking"]).max(axis=1)
        relative = [abs(result[name] / exact[name] - 1).max(axis=1) for name in METRICS]
        for name, chosen in groups.items():
            absolute = f"{np.median(blocking[chosen]):.2g} / {blocking[chosen].max():.2g}"
            shares = [f"{np.median(e[chosen]):.1%} / {e[chosen].max():,.0%}" for e in relative]
            rows.append([method, name, chosen.sum(), absolute, *shares])
    print("Error at the worse node, median / worst:")
    errors = ["Blocking, absolute", "Blocking, relative", "Mean number"]
    print(tabulate(rows, ["Method", "Networks", "Cases", *errors], "github"))


if __name__ == "__main__":
    main()
