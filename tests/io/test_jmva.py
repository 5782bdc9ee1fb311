"""JMVA models, written here in the form that Java Modelling Tools saves."""

import numpy as np
import pytest

import jaxq

CLOSED, OPEN = '<closedclass name="A" population="4"/>', '<openclass name="B" rate="0.5"/>'


def station(tag, name, times, visits=(1, 1), servers=1):
    inner = "servicetimes" if tag == "ldstation" else "servicetime"
    pairs = list(zip("AB", times, visits, strict=False))
    service = "".join(f'<{inner} customerclass="{c}">{t}</{inner}>' for c, t, _ in pairs[::-1])
    counts = "".join(f'<visit customerclass="{c}">{v}</visit>' for c, _, v in pairs)
    body = f"<servicetimes>{service}</servicetimes><visits>{counts}</visits>"
    return f'<{tag} name="{name}" servers="{servers}">{body}</{tag}>'


@pytest.fixture
def load(tmp_path):
    def written(classes, *stations, head='<?xml version="1.0" encoding="UTF-8"?>'):
        listed = f"<classes>{classes}</classes><stations>{''.join(stations)}</stations>"
        rest = '<whatIf type="Arrival Rates"/><solutions><measure meanValue="1"/></solutions>'
        (path := tmp_path / "model.jmva").write_text(
            f"{head}<model><parameters>{listed}</parameters>{rest}</model>"
        )
        return jaxq.load(path)

    return written


def test_a_mixed_model(load):
    users = station("delaystation", "users", [7, 0], [1, 0])
    model = load(CLOSED + OPEN, users, station("listation", "db (main)", [0.1, 0.2], [3, 2], 4))
    assert (model.population, model.stations) == ((4,), ("users", "db main"))
    assert (model.classes, model.open_classes) == (("A",), ("B",))
    np.testing.assert_allclose(np.c_[model.demand, model.open_demand], [[7, 0], [0.3, 0.4]])
    assert model.servers.tolist() == [np.inf, 4]


@pytest.mark.slow
def test_a_load_dependent_model_has_the_solution_that_jmt_stores(load):
    """The figures are those of test3LDdecrsc.jmva, in the tests of Java Modelling Tools."""
    stations = station("listation", "1", [0.5]), station("ldstation", "2", ["8.0;3.0;2.0;1.0"])
    solution = load(CLOSED, *stations, station("delaystation", "unused", [0])).solve()
    np.testing.assert_allclose(solution.throughput, [0.7857707509881423], 1e-12)
    np.testing.assert_allclose(solution.mean_number[1], [3.5035573122529646], 1e-12)


def test_an_open_model(load):
    solution = load(OPEN.replace("B", "A"), station("listation", "cpu", [1.5])).solve()
    np.testing.assert_allclose(solution.open_response, [6], 1e-12)


CPU = station("listation", "cpu", [1, 1])


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ((CLOSED + OPEN.replace("/>", ' priority="2"/>'), CPU), "priorities"),
        ((CLOSED + OPEN, station("priostation", "cpu", [1, 1])), "'cpu' is a <priostation>"),
        ((CLOSED + OPEN, station("ldstation", "cpu", ["3;9", "4;8"])), "no product form"),
        ((CLOSED, station("ldstation", "cpu", ["3;0"])), "infinite speed"),
        ((CLOSED, station("listation", "cpu", ["fast"])), "at station 'cpu' must be a number"),
        ((CLOSED + OPEN, station("listation", "cpu", [1])), "for each class"),
        ((CLOSED + OPEN, CPU, CPU), "'cpu' is given twice"),
        ((CLOSED, "<a>" * 40 + "</a>" * 40), "nesting"),
        ((CLOSED, "<listation"), "not valid XML"),
        ((CLOSED,), "no stations"),
    ],
)
def test_what_cannot_be_held_is_refused_by_name(load, parts, words):
    with pytest.raises(ValueError, match=words):
        load(*parts)


def test_entities_are_refused(load):
    with pytest.raises(ValueError, match="entities"):
        load(CLOSED, station("listation", "&a;", [1]), head='<!DOCTYPE model [<!ENTITY a "b">]>')
