"""What the base classes give every model: checks, statuses, messages and precision."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxq
from jaxq.core.fields import names, parts
from jaxq.core.metrics import Metric
from tests.studies.toy import Toy

TOY = Toy([0.3, 0.2], 1.0, 4)


def test_lists_ints_and_numpy_values_become_float_leaves_and_static_ints():
    model = Toy(np.array([1, 2]), np.float32(1), np.int64(4))
    assert [leaf.dtype for leaf in jax.tree.leaves(model)] == [np.float64] * 2
    assert type(model.places) is int
    assert repr(model) == "Toy(rates=[1, 2], mean=1, places=4, rule='plain')"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Toy([1, np.nan], 1, 4), r"Toy: rates must be finite.*got nan at index \[1\]"),
        (lambda: Toy([1], [1, 2], 4), "mean must be a single number.*jaxq.sweep"),
        (lambda: Toy([], 1, 4), "rates must not be empty"),
        (lambda: Toy([1], True, 4), "mean must be a number"),
        (lambda: Toy([1], 1, 4, "double"), "Did you mean 'doubled'"),
        (lambda: TOY.solve("exakt"), "unknown method 'exakt'"),
        (lambda: TOY.solve(facter=2), "Did you mean 'factor'"),
    ],
)
def test_concrete_bad_input_is_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_traced_bad_input_is_invalid_and_check_names_the_rule():
    batch = jax.vmap(lambda mean: jaxq.replace(TOY, {"mean": mean}).solve())(jnp.array([1, -1.0]))
    assert batch.status.tolist() == [jaxq.Status.OK, jaxq.Status.INVALID]
    assert np.isnan(batch.loss).tolist() == [False, True]
    assert "1 of 2 points OK" in str(batch)
    with pytest.raises(jaxq.SolveError, match=r"at \[1\], INVALID: mean must be finite"):
        batch.check()


def test_a_nan_is_never_ok():
    solution = Toy([0.0, 0.0], 1.0, 4).solve()
    assert solution.status == jaxq.Status.NOT_CONVERGED
    assert np.isnan(solution.loss)


def test_print_shows_a_table_with_units():
    assert "loss      0.0322581" in str(TOY.solve())
    assert "probability" in str(TOY.solve())


def test_32_bits_warn_once_and_no_setting_changes():
    script = (
        "import warnings, jax; from tests.studies.toy import Toy; warnings.simplefilter('always');"
        "[Toy([0.5], 1, n).solve() for n in (2, 3)]; print(jax.config.jax_enable_x64)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == "False"
    assert done.stderr.count("PrecisionWarning") == 1
    assert "jax_enable_x64" in done.stderr


class Verdict(jaxq.Solution):
    mean_number: jax.Array = jaxq.metric()
    delay: jax.Array = jaxq.metric("time")
    utilization: jax.Array = jaxq.metric("fraction")
    mean_setup: jax.Array = jaxq.metric("time", diverges=False)
    queue_capacity: jax.Array = jaxq.metric("customers", default=5.0)


class Careless(jaxq.Model):
    """It reports instability, but leaves the formulas' finite values in place."""

    load: jax.Array = jaxq.real()

    def _solve_exact(self):
        status = jnp.where(self.load < 1, jaxq.Status.OK, jaxq.Status.UNSTABLE)
        spare = 1 - self.load
        return Verdict(self.load / spare, spare**-2, self.load, 2 * self.load, status=status)


def test_an_unstable_model_shows_no_finite_mean_and_keeps_its_other_slopes():
    solution = Careless(1.5).solve()
    assert (solution.mean_number, solution.delay) == (np.inf, np.inf)
    assert (solution.utilization, solution.mean_setup, solution.queue_capacity) == (1.5, 3.0, 5)
    assert jax.grad(lambda model: model.solve().utilization)(Careless(1.5)).load == 1
    assert Careless(0.5).solve().mean_number == 1


class Counters(jaxq.Solution):
    busy: jax.Array = jaxq.metric("servers")


class Bank(jaxq.Model):
    rate: jax.Array = jaxq.real("desks")
    laws: tuple = parts(jaxq.Distribution, "a law", axis="desks", from_number=jaxq.Deterministic)
    desks: tuple | None = names("desks")

    methods = ("auto", "exact")

    def _choose_method(self):
        return "exact"

    def _solve_exact(self):
        return Counters(self.rate * jnp.stack([law.mean for law in self.laws]))


BANK = Bank([1, 2], [jaxq.Exponential(3), 4], ["cash", "home loans"])


def test_names_index_paths_and_metrics_and_head_the_table():
    changed = jaxq.replace(BANK, {"rate[home loans]": 5, "laws[cash].mean:scale": 2, "laws[1]": 7})
    assert changed.solve().busy.tolist() == [6, 35]
    assert Metric("busy[home loans]")(BANK.solve()) == 8
    assert str(BANK.solve()).splitlines()[1].split()[:2] == ["metric", "cash"]
    assert BANK.solve().method == "exact"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jaxq.replace(BANK, {"rate[csh]": 1}), "Did you mean 'cash'"),
        (lambda: jaxq.replace(BANK, {"laws[2].mean": 1}), "out of range"),
        (lambda: jaxq.replace(BANK, {"laws[0].mean": -1}), "mean must be finite"),
        (lambda: Metric("busy[loans]")(BANK.solve()), "Did you mean 'home loans'"),
        (lambda: Bank([1, 2], [1, 1], ["a", "a"]), "twice"),
        (lambda: Bank([1, 2], [1, 1], ["a", "7"]), "not a number"),
        (lambda: Bank([1, 2], [1, 1], ["a"]), "rate has 2 desks"),
    ],
)
def test_bad_names_and_parts_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
