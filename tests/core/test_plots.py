"""Users' names stay text in plots."""

import numpy as np
import pytest

import jaxq
from jaxq.studies import display

pytest.importorskip("matplotlib")
NAMES = ["under $5 & 10% to $9", "_batch"]


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_classes_of_a_closed_network(tmp_path):
    network = jaxq.ClosedNetwork([1, 1], [[1.0, 2.0]], 1.0, classes=NAMES)
    figure = network.solve().plot(tmp_path / "curves.png")
    assert legend_of(figure.axes[0]) == [NAMES[0], "bound", NAMES[1]]


def test_titles_labels_and_ticks_while_a_log_scale_keeps_its_powers(tmp_path):
    series = dict.fromkeys(NAMES, np.array([1e-5, 1.0]))
    panels = [
        lambda ax: display.bars(NAMES, series, NAMES[0], ax),
        lambda ax: display.lines(np.arange(2), series, (NAMES[0], NAMES[0]), ax),
    ]
    bars, lines = display.draw(tmp_path / "both.svg", NAMES[0], panels)
    assert legend_of(bars) == legend_of(lines) == NAMES
    assert [text.get_text() for text in bars.get_yticklabels()] == NAMES
    assert all(text.get_parse_math() for text in lines.get_yticklabels())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lines", "heatmap"])
def test_sweeps(tmp_path, kind):
    desk = jaxq.PriorityQueue([0.1, 0.1], jaxq.Exponential(1.0), classes=NAMES)
    grid = {f"arrival_rate[{name}]": [0.1, 0.2] for name in NAMES}
    axes = jaxq.sweep(desk, grid, ["mean_wait"]).plot(path=tmp_path / "sweep.png", kind=kind)
    assert NAMES[0] in (axes if kind == "lines" else axes[0]).get_xlabel()
