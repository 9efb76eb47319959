"""Maps, layouts, observations beside an offset, and numbers with two values."""

import warnings
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssanova
from ssanova import SSANOVA


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"east": rng.uniform(0, 30, 150), "north": rng.uniform(0, 80, 150)})
    table = table.assign(x=rng.random(150), g=np.arange(150) % 3, b=rng.integers(0, 2, 150))
    table["time"] = rng.uniform(1, 50, 150)
    table["n"] = rng.poisson(table.time * np.exp(table.x - 1))
    wave = np.sin(table.east / 9) + np.cos(table.north / 15)
    return table.assign(y=wave + 2 * table.b + rng.normal(0, 0.3, 150))


def stretch(ax):
    """Return the length on the page of a unit upwards, over that of a unit across."""
    ax.figure.canvas.draw()
    width, height = np.diff(ax.transData.transform([(1, 1), (2, 2)]), axis=0)[0]
    return height / width


@pytest.mark.parametrize(
    ("term", "expected"),
    [("tp(east, north)", 1), ("sphere(north, east)", 1), ("tp(east / 10, north / 30)", 1 / 3)],
)
def test_a_map_keeps_its_shape(data, term, expected):
    result = SSANOVA(f"y ~ {term} + b", data).fit()
    assert stretch(result.plot(term)) == pytest.approx(expected)
    assert stretch(result.plot_surface("east", "north")) == pytest.approx(expected)
    turned = result.plot_surface("north", "east", ax=plt.subplots()[1])
    assert stretch(turned) == pytest.approx(1 / expected)
    assert result.plot_surface("east", "b").get_aspect() == "auto"


@pytest.mark.parametrize(
    "term", ["tp(east, north, scale=True)", "s(east) * s(north)", "tp(x, north)"]
)
def test_other_surfaces_fill_their_panel(data, term):
    assert SSANOVA(f"y ~ {term}", data).fit().plot()[-1].get_aspect() == "auto"


@pytest.fixture(scope="module")
def surfaces(data):
    return SSANOVA("y ~ tp(east, north) * C(g) + s(x) + b", data).fit()


@pytest.mark.parametrize(
    "draw",
    [
        lambda result: result.plot(),
        lambda result: result.plot_surface("east", "x"),
        lambda result: result.plot_surface("east", "x", by="g"),
        lambda result: result.plot_surface("east", "x", by="b", ax=plt.subplots(1, 2)[1]),
        lambda result: result.plot_residuals(),
    ],
)
def test_tight_layout_leaves_the_panels_apart_and_on_the_page(surfaces, draw):
    figure = np.ravel(draw(surfaces))[0].figure
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plt.tight_layout()
        plt.tight_layout(rect=(0, 0, 1, 0.9))
        figure.canvas.draw()
    boxes = [ax.get_tightbbox().transformed(figure.transFigure.inverted()) for ax in figure.axes]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(box.x0 >= 0 and box.x1 <= 1 and box.y0 >= 0 and box.y1 <= 0.91 for box in boxes)


def points(ax):
    return ax.collections[-1].get_offsets()[:, 1]


@pytest.mark.parametrize("family", ["poisson", "negativebinomial"])
def test_counts_are_drawn_at_the_exposure_of_the_curve(data, family):
    result = SSANOVA("n ~ s(x) + offset(np.log(time))", data, family=family).fit()
    rates = data.n / data.time
    for options, expected in [
        ({}, rates * data.time.mean()),
        ({"at": {"time": 1000}}, rates * 1000),
        ({"exclude": "offset(np.log(time))"}, rates),
    ]:
        assert_allclose(points(result.plot_curves("x", observations=True, **options)), expected)
    assert_allclose(points(result.plot_curves("time", observations=True)), data.n)


def test_a_gaussian_offset_is_subtracted(data):
    result = SSANOVA("I(y + time) ~ x + offset(time)", data).fit()
    assert_allclose(points(result.plot_curves("x", at={"time": 0}, observations=True)), data.y)


def assert_two_points(ax, names, values):
    (marks,) = (line for line in ax.lines if line.get_marker() != "None")
    assert marks.get_linestyle() == "None"
    assert [label.get_text() for label in ax.get_xticklabels()] == names
    assert np.diff(marks.get_ydata())[0] == pytest.approx(values)
    intervals = ax.collections[0].get_segments()
    assert all(a[1] < y < b[1] for (a, b), y in zip(intervals, marks.get_ydata(), strict=True))


@pytest.mark.parametrize(
    ("recode", "names"),
    [
        (lambda b: b, ["0", "1"]),
        (lambda b: 1.0 + 2 * b, ["1", "3"]),
        (lambda b: b == 1, ["False", "True"]),
    ],
)
def test_a_number_with_two_values_is_two_points(data, recode, names, tmp_path):
    result = SSANOVA("y ~ b", data.assign(b=recode(data.b))).fit()
    result.save(tmp_path / "model")
    change = data.y[data.b == 1].mean() - data.y[data.b == 0].mean()
    assert_two_points(result.plot("b", residuals=True), names, change)
    assert_two_points(ssanova.load(tmp_path / "model").plot("b"), names, change)
    assert_two_points(result.plot_curves("b", observations=True), names, change)


def test_an_indicator_in_an_expression_or_an_interaction(data):
    result = SSANOVA("y ~ I(east > 9) + x * b", data).fit()
    assert_two_points(result.plot("I(east > 9)"), ["0", "1"], result.params["I(east > 9)"])
    for ax in (result.plot("x:b"), result.plot_curves("x", by="b")):
        assert [text.get_text() for text in ax.get_legend().get_texts()] == ["0", "1"]
    gap = result.plot_difference("b", by="x", levels=(1, 0))
    assert_two_points(gap, ["0", "1"], result.params["x:b"])


def test_one_row_with_a_third_value_keeps_the_line():
    rng = np.random.default_rng(0)
    b = np.r_[0.5, rng.integers(0, 2, 19_000)]
    ax = SSANOVA("y ~ b", {"b": b, "y": b + rng.normal(size=len(b))}).fit().plot("b")
    assert len(ax.lines[-1].get_xdata()) > 2
