"""Paths and metrics: what they read and change, and that no text gets anything but a ValueError."""

import contextlib

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxq
from jaxq.core.metrics import Metric
from jaxq.core.paths import resolve
from tests.studies.toy import Toy

LINK = jaxq.Link(10, unicast=jaxq.Traffic([1, 2], [3.0, 1.0]))
TOY = Toy([0.3, 0.2], 1.0, 4)
PIECES = [*"[](),.:-_ 019e", "unicast", "load", "demand", "capacity", ":scale", "__class__", "nan"]
PIECES += ["loss", "shares", "pmf", "status", "check", "9" * 30, "٣", "\n", "\x00"]
TEXTS = st.one_of(st.text(), st.lists(st.sampled_from(PIECES), max_size=8).map("".join))
MANY = settings(max_examples=20 * settings().max_examples)


def test_replace_changes_entries_scales_and_static_fields():
    changes = {"unicast.load[-1]": 5, "unicast.load:scale": 2, "unicast.demand[0]": 4}
    link = jaxq.replace(LINK, changes | {"capacity:scale": 3})
    assert (link.capacity, link.unicast.demand) == (30, (4, 2))
    assert link.unicast.load.tolist() == [6, 10]
    assert LINK.unicast.load.tolist() == [3, 1]


def test_replace_works_under_jit_for_leaves_only():
    assert jax.jit(lambda x: jaxq.replace(TOY, {"rates[1]": x}).rates)(0.7).tolist() == [0.3, 0.7]
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda x: jaxq.replace(TOY, {"places": x}).rates)(3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"unicast.lod": 1}, r"Did you mean 'unicast.load'\? Valid: capacity, "),
        ({"unicast.load[2]": 1}, r"out of range; it has shape \(2,\)"),
        ({"capacity[0]": 1}, "is a single value"),
        ({"multicast:scale": 2}, "only a numeric field"),
        ({"unicast.load[0]": -1}, "load must be finite and non-negative"),
        ({"unicast.load": "many"}, "load must be a rectangular array of numbers"),
        ({"capacity:scale": 1.05}, "capacity must be a whole number"),
    ],
)
def test_bad_changes_are_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        jaxq.replace(LINK, changes)


def test_metrics_read_fields_entries_and_functions():
    solution = TOY.solve()
    assert Metric(" shares[-1] ")(solution) == pytest.approx(0.4)
    assert Metric(lambda s: 2 * s.shares[0])(solution) == pytest.approx(1.2)
    for text, message in [
        ("los", r"Did you mean 'loss'\? Valid: loss, shares, pmf"),
        ("shares[2]", "out of range"),
        ("loss(3)", "takes no arguments"),
        ("status", "unknown metric"),
    ]:
        with pytest.raises(ValueError, match=message):
            Metric(text)(solution)


@MANY
@given(TEXTS)
def test_any_path_resolves_to_a_field_or_is_refused(text):
    with contextlib.suppress(ValueError):
        path = resolve(LINK, text)
        assert path.names[-1] in ("capacity", "multicast", "unicast", "demand", "load")


@MANY
@given(TEXTS)
def test_any_metric_is_a_number_or_is_refused(text):
    with contextlib.suppress(ValueError):
        assert np.isfinite(Metric(text)(TOY.solve())).all()


def test_the_nearest_name_is_found_in_any_case():
    queue = jaxq.MultiServerQueue(1.0, 1.0, 2)
    with pytest.raises(ValueError, match="Did you mean 'mean_service'"):
        jaxq.replace(queue, {"MEAN_SERVICE": 2.0})
