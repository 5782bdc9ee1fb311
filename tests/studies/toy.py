"""A model with closed forms that compiles in no time, for tests of what surrounds a solver."""

from typing import ClassVar

import jax.numpy as jnp

import jaxq


class ToySolution(jaxq.Solution):
    loss: jnp.ndarray = jaxq.metric("probability")
    shares: jnp.ndarray = jaxq.metric("fraction")
    pmf: jnp.ndarray = jaxq.metric("probability", sized=True)


class Toy(jaxq.Model):
    """M/M/1 with `places` places, fed by several streams."""

    rates: jnp.ndarray = jaxq.real("streams", unit="per time")
    mean: jnp.ndarray = jaxq.real(unit="time")
    places: int = jaxq.count()
    rule: str = jaxq.choice("plain", "doubled")

    paddable: ClassVar = ("places",)

    def _solve_exact(self, sizes, *, factor=1.0):
        load = self.rates.sum() * self.mean * factor * (2 if self.rule == "doubled" else 1)
        levels = jnp.arange(self.places + 1)
        weights = jnp.where(levels <= sizes["places"], load**levels, 0)
        pmf = weights / weights.sum()
        return ToySolution(pmf[sizes["places"]], self.rates / self.rates.sum(), pmf)


def toy_loss(load, places):
    return load**places * (1 - load) / (1 - load ** (places + 1))
