"""From a load test to a forecast: the demands, the most users, and the cheapest servers."""

import jax
import numpy as np

import jaxq

jax.config.update("jax_enable_x64", True)

# A load test at five numbers of users, made up here with 1.5% of noise.
site = jaxq.ClosedNetwork(1, [0.06, 0.025], think_time=2.0, servers=[2, 1], stations=["app", "db"])
users, random = np.array([5, 20, 40, 60, 90]), np.random.default_rng(0)
metrics = ["throughput", "mean_response", "utilization[db]"]
truth = jaxq.sweep(site, {"population": users}, metrics)
observed = {name: truth[name] * random.normal(1, 0.015, len(users)) for name in metrics}

# Throughput and response alone cannot say which station is which; one utilisation does.
guess = jaxq.replace(site, {"demand": [0.02, 0.02]})
sigma = {name: 0.015 * values for name, values in observed.items()}
fit = jaxq.calibrate(guess, ["demand"], {"population": users}, observed, sigma)
print(fit)

target = {"mean_response": 0.5}
print("Most users:", jaxq.dimension(fit.model, "population", at_most=target).value)

future = jaxq.replace(fit.model, {"population": 300})
print(jaxq.allocate_servers(future, 0, server_cost=[1, 4], max_servers=16, at_most=target))
jaxq.replace(fit.model, {"population": 150}).solve().plot("load_test_to_forecast.png")
