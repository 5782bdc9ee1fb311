"""A sweep's result as text, tables and plots."""

import csv

import matplotlib
import numpy as np
import pytest

import jaxq
from tests.studies.toy import Toy, toy_loss

matplotlib.use("agg")
TOY = Toy([0.3, 0.2], 1.0, 4)
MEANS, PLACES = np.linspace(0.1, 1.9, 12), np.arange(1, 13)


@pytest.fixture(scope="module")
def result():
    return jaxq.sweep(TOY, {"mean": MEANS, "places": PLACES}, gradients=["mean"])


def test_csv_keeps_every_digit(result, tmp_path):
    result.to_csv(tmp_path / "out.csv")
    text = (tmp_path / "out.csv").read_text()
    rows = list(csv.DictReader(text.splitlines()))
    assert text == result.to_csv()
    assert list(rows[0])[:5] == ["mean", "places", "loss", "shares[0]", "shares[1]"]
    assert [float(row["loss"]) for row in rows] == result["loss"].ravel().tolist()
    assert (rows[13]["places"], rows[13]["status"]) == ("2", "OK")


def test_pandas_and_xarray_are_labelled(result):
    frame, data = result.to_pandas(), result.to_xarray()
    np.testing.assert_allclose(frame["loss"], toy_loss(frame["mean"] / 2, frame["places"]))
    assert data["loss"].sel(places=3, mean=MEANS[5]) == result["loss"][5, 2]
    assert data["shares"].dims == ("mean", "places", "shares_index")
    assert data["d(loss)/d(mean)"].shape == (12, 12)
    assert data["mean"].attrs == {"units": "time"}


@pytest.mark.parametrize("paired", [False, True])
def test_vectors_and_text_are_labelled(paired):
    grid = {"rates": [[0.1, 0.2], [0.3, 0.4]], "rule": ["plain", "doubled"]}
    result = jaxq.sweep(TOY, grid, "loss", paired)
    last = result.to_pandas().iloc[-1]
    assert last[["rates[0]", "rates[1]", "rule"]].tolist() == [0.3, 0.4, "doubled"]
    assert result.to_xarray()["loss"].dims == (("point",) if paired else ("rates", "rule"))
    assert len(result.plot().lines) == (1 if paired else 2)


def test_printing_and_misspelt_metrics(result):
    assert str(result).startswith("Sweep of 12 x 12 points: 144 OK\nmean ")
    assert len(str(result).splitlines()) == 24
    with pytest.raises(KeyError, match="Did you mean 'loss'"):
        result["lost"]


def test_plots_choose_their_kind_and_scale(result, tmp_path):
    heat = result.plot("loss", path=tmp_path / "heat.png")
    assert (heat.get_xlabel(), heat.get_ylabel()) == ("mean (time)", "places")
    assert isinstance(heat.collections[0].norm, matplotlib.colors.LogNorm)
    assert (tmp_path / "heat.png").read_bytes().startswith(b"\x89PNG")
    lines = result.plot("loss", kind="lines")
    assert (len(lines.lines), lines.get_yscale()) == (12, "log")
    assert lines.get_ylabel() == "loss (probability)"
    np.testing.assert_array_equal(lines.lines[2].get_ydata(), result["loss"][:, 2])
    assert result.plot("shares", kind="lines").get_yscale() == "linear"
