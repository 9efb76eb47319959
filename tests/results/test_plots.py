"""What the plots draw is what `predict`, `difference` and refits give."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib import dates
from matplotlib.collections import PathCollection, PolyCollection, QuadMesh
from matplotlib.contour import ContourSet
from numpy.testing import assert_allclose
from scipy.stats import poisson
from statsmodels.tsa.stattools import acf

import ssanova
from ssanova import SSANOVA, SSANOVAError, SSANOVAWarning

N = 150
ODD_LEVELS = ["$\\b$", "<b>5%", "_c"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({name: rng.random(N) for name in ["x", "z", "t"]})
    frame["near"] = 0.8 * frame["x"] + 0.2 * rng.random(N)
    frame["dose"] = np.exp(rng.uniform(0, 6, N))
    frame["g"] = rng.choice(ODD_LEVELS, N)
    frame["h"] = rng.choice(["a", "b"], N)
    frame["id"], frame["item"] = np.arange(N) % 10, np.arange(N) // 15
    frame["lat"], frame["lon"] = rng.uniform(-60, 60, N), rng.uniform(-180, 180, N)
    frame["span"] = pd.to_timedelta(6 * frame["x"], unit="h")
    frame["when"] = pd.Timestamp("2021-03-01", tz="Asia/Tokyo") + 1000 * frame["span"]
    mean = np.sin(6 * frame["x"]) * (1 + (frame["h"] == "b")) + frame["z"] * np.cos(4 * frame["t"])
    mean += (frame["g"] == "_c") * frame["x"] + rng.normal(0, 0.5, 10)[frame["id"]]
    return frame.assign(y=mean + rng.normal(0, 0.3, N), count=rng.poisson(np.exp(mean / 2)))


@pytest.fixture(scope="module", params=["exact", "lowrank"])
def result(request, data):
    with pytest.warns(SSANOVAWarning, match="lacks its average"):
        model = SSANOVA("y ~ s(x) * h + s(t):z + re(id)", data)
    return model.fit(engine=request.param)


def curves(ax):
    """Return the lines in the data's coordinates, which leaves out that at zero."""
    return [line.get_xydata().T for line in ax.lines if line.get_transform() is ax.transData]


def drawn(ax, kind):
    return [item for item in ax.collections if isinstance(item, kind) and item.get_gid() != "rug"]


def band(ax, x):
    edge = pd.DataFrame(drawn(ax, PolyCollection)[0].get_paths()[0].vertices).groupby(0)[1]
    return np.column_stack([edge.min()[x], edge.max()[x]])


def points(ax):
    return np.vstack([item.get_offsets() for item in drawn(ax, PathCollection)]).T


def rug(ax):
    return next((item for item in ax.collections if item.get_gid() == "rug"), None)


def is_coloured(ax, x, y):
    return any(path.contains_point((x, y)) for path in drawn(ax, ContourSet)[0].get_paths())


def render(ax):
    np.ravel(ax)[0].figure.savefig(io.BytesIO(), format="raw", dpi=20)


@pytest.mark.parametrize("simultaneous", [False, True])
def test_curve_and_band_are_the_effect(result, data, simultaneous):
    ax = result.plot("s(x)", alpha=0.2, simultaneous=simultaneous)
    ((x, y),) = curves(ax)
    expected = result.effect("s(x)", {"x": x})
    assert_allclose(x[[0, -1]], [data["x"].min(), data["x"].max()])
    assert_allclose(y, expected.predicted_mean)
    assert_allclose(band(ax, x), expected.conf_int(0.2, simultaneous))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "s(x)")
    assert_allclose([tick[0, 0] for tick in rug(ax).get_segments()], np.sort(data["x"]))


def test_partial_residuals(result, data):
    x, y = points(result.plot("s(x)", residuals=True))
    assert_allclose(x, data["x"])
    assert_allclose(y, result.effect("s(x)").predicted_mean + result.resid)


def test_partial_residuals_of_a_quantile_are_distances_from_it(data):
    result = SSANOVA("y ~ s(x)", data, family=ssanova.Quantile(0.8)).fit()
    _, y = points(result.plot("s(x)", residuals=True))
    assert_allclose(y, result.effect("s(x)").predicted_mean + data.y - result.fittedvalues)


def test_curve_for_each_level(result):
    ax = result.plot("s(x):h")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b"]
    for level, (x, y) in zip("ab", curves(ax), strict=True):
        assert_allclose(
            y, result.effect("s(x):h", pd.DataFrame({"x": x, "h": level})).predicted_mean
        )


def test_varying_coefficient_is_the_slope_in_its_multiplier(result):
    ((t, y),) = curves(result.plot("s(t):z"))
    low, high = (result.effect("s(t):z", pd.DataFrame({"t": t, "z": z})) for z in (0.3, 1.3))
    assert_allclose(y, high.predicted_mean - low.predicted_mean, atol=1e-8)


def test_points_with_intervals(result):
    ax = result.plot("re(id)")
    expected = result.get_prediction({"id": np.arange(10)}, terms="re(id)")
    assert_allclose(curves(ax)[0][1], expected.predicted_mean)
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 1], expected.conf_int())
    assert [text.get_text() for text in ax.get_xticklabels()] == list("0123456789")


def test_many_levels_are_ranked():
    rng = np.random.default_rng(1)
    group = np.arange(900) % 300
    frame = {"g": group, "y": rng.normal(size=300)[group] + rng.normal(size=900)}
    fit = SSANOVA("y ~ re(g)", frame).fit()
    ((rank, y),) = curves(ax := fit.plot("re(g)"))
    assert_allclose(y[np.argsort(rank)], np.sort(fit.components()["re(g)"][:300]))
    assert len(ax.get_xticks()) < 15


def test_contours_follow_the_term_and_stop_far_from_the_data(data):
    fit = SSANOVA("y ~ tp(x, near)", data).fit()
    ax = fit.plot("tp(x, near)")
    lines = drawn(ax, ContourSet)[1]
    for level, path in zip(lines.levels, lines.get_paths(), strict=True):
        on_line = pd.DataFrame(path.vertices, columns=["x", "near"])
        assert_allclose(fit.predict(on_line, terms="tp(x, near)"), level, atol=0.01)
    assert is_coloured(ax, 0.5, 0.5)
    assert not is_coloured(ax, 0.9, 0.1)
    assert is_coloured(fit.plot("tp(x, near)", mask=None), 0.9, 0.1)


def test_mask_bridges_a_coarse_design(data):
    fit = SSANOVA("y ~ tp(x, z)", data.assign(z=np.arange(N) % 3)).fit()
    assert is_coloured(fit.plot("tp(x, z)"), 0.5, 0.5)


@pytest.mark.parametrize(
    ("right", "term", "across", "panels"),
    [
        ("x", "x", "x", 1),
        ("x * z", "x:z", "x", 1),
        ("x * g", "x:g", "x", 1),
        ("g * h", "g:h", "g", 1),
        ("tp(x)", "tp(x)", "x", 1),
        ("s(x) + re(id):z", "re(id):z", "id", 1),
        ("s(x) + re(id):s(x)", "re(id):s(x)", "x", 1),
        ("s(z / dose)", "s(z / dose)", "z / dose", 1),
        ("s(x - x.mean())", "s(x - x.mean())", "x - x.mean()", 1),
        ("s(span)", "s(span)", "span (hours)", 1),
        ("s(x) + offset(z)", "offset(z)", "z", 1),
        ("s(x)", "Intercept", "", 1),
        ("sphere(lat, lon)", "sphere(lat, lon)", "lon", 1),
        ("tp(x, z, t)", "tp(x, z, t)", "x", 3),
        ("s(t, m=1) * tp(x, z)", "s(t):tp(x, z)", "x", 3),
        ("s(x, m=1) * s(g) * s(h)", "s(x, g, h)", "x", 2),
        ("s(x, m=1) * s(z, m=1) * s(h)", "s(x, z, h)", "x", 2),
    ],
)
def test_every_kind_of_term(data, right, term, across, panels):
    axes = SSANOVA(f"y ~ {right}", data).fit(smoothing=1e-4).plot([term], residuals=True)
    assert [ax.get_xlabel() for ax in axes] == [across] * panels
    assert len({ax.get_title() for ax in axes}) == panels
    assert len({ax.get_ylim() for ax in axes}) == 1


def test_two_large_factors_are_tiles(data):
    fit = SSANOVA("y ~ s(C(id)) * s(C(item))", data).fit(smoothing=1e-2)
    (tiles,) = drawn(fit.plot("s(C(id), C(item))"), QuadMesh)
    expected = fit.predict(fit.grid("item", "id"), terms="s(C(id), C(item))")
    assert_allclose(np.ravel(tiles.get_array()), expected)


@pytest.mark.parametrize(
    ("term", "scale"),
    [("s(np.log(dose))", "log"), ("s(np.sqrt(dose))", "linear"), ("poly(dose, 3)", "linear")],
)
def test_a_function_of_one_column_is_drawn_against_it(data, term, scale):
    fit = SSANOVA(f"y ~ {term}", data).fit()
    ((x, y),) = curves(ax := fit.plot(term))
    assert (ax.get_xlabel(), ax.get_xscale()) == ("dose", scale)
    assert_allclose(y, fit.effect(term, {"dose": x}).predicted_mean, atol=1e-10)


def test_a_periodic_term_shows_one_period(data):
    ax = SSANOVA("y ~ s(dose, period=24)", data).fit().plot("s(dose)", residuals=True)
    assert_allclose(curves(ax)[0][0][[0, -1]], [0, 24])
    assert_allclose(points(ax)[0], data["dose"] % 24)


def test_dates_show_as_dates(data):
    fit = SSANOVA("y ~ s(when) * h", data).fit()
    for ax in (fit.plot("s(when)"), fit.plot_curves("when", "h"), fit.plot_difference("when", "h")):
        first = dates.num2date(curves(ax)[0][0][0])
        assert abs(first - data["when"].min()) < pd.Timedelta("1s")
        assert "Jul" in [text.get_text() for text in ax.get_xticklabels()]


def test_names_stay_text(data):
    # Each of these would be an error if it were read as mathematics.
    x, g, y = "$\\x$", "_$\\g$", "$\\y$"
    frame = data.rename(columns={"x": x, "g": g, "y": y})
    fit = SSANOVA(f"`{y}` ~ s(`{x}`) * `{g}`", frame).fit()
    axes = plt.subplots(3, 4)[1].ravel()
    fit.plot(ax=axes[:3])
    fit.plot_curves(x, g, ax=axes[3])
    fit.plot_difference(x, g, ODD_LEVELS[:2], ax=axes[4])
    fit.plot_score(f"s(`{x}`)", ax=axes[5])
    fit.plot_residuals(ax=axes[6:10])
    SSANOVA(f"`{y}` ~ tp(`{x}`, z)", frame).fit().plot(ax=axes[10])
    render(axes)
    assert [text.get_text() for text in axes[1].get_xticklabels()] == ODD_LEVELS
    assert [text.get_text() for text in axes[3].get_legend().get_texts()] == ODD_LEVELS
    assert (axes[3].get_xlabel(), axes[3].get_ylabel()) == (x, y)


def test_axes_in_and_out(result):
    settings = dict(plt.rcParams)
    figure, given = plt.subplots(2, 3)
    assert list(result.plot(ax=given, sharey=True)) == list(given.ravel()[:5])
    assert len({ax.get_ylim() for ax in given.ravel()[:5]}) == 1
    assert result.plot(["s(x)"], ax=given[1, 2]) is given[1, 2]
    assert plt.get_fignums() == [figure.number]
    assert result.plot(["s(x)"]).shape == (1,)
    assert dict(plt.rcParams) == settings


def test_group_curves_leave_out_random_effects_unless_named(result, data):
    for at, exclude in [({"t": 0.2}, "re(id)"), ({"t": 0.2, "id": 3}, None)]:
        ax = result.plot_curves("x", "h", at=at, observations=True)
        for level, (x, y) in zip("ab", curves(ax), strict=True):
            frame = pd.DataFrame({"x": x, "h": level, "z": data["z"].mean(), **at})
            assert_allclose(y, result.predict(frame, exclude=exclude))
        assert "t = 0.2" in ax.get_title()
        assert_allclose(points(ax)[1], data.sort_values("h", kind="stable")["y"])


def test_difference_shades_where_its_band_excludes_zero(result):
    ax = result.plot_difference("x", "h")
    ((x, y),) = curves(ax)
    expected = result.difference(result.grid(x=x, h="b"), result.grid(x=x, h="a"))
    assert_allclose(y, expected.predicted_mean)
    assert_allclose(band(ax, x), expected.conf_int(simultaneous=True), atol=1e-6)
    corners = [p.get_patch_transform().transform(p.get_path().vertices)[:, 0] for p in ax.patches]
    ranges = expected.significant_ranges("x")
    assert len(ranges) == 2
    assert_allclose([(c.min(), c.max()) for c in corners], ranges[["start", "end"]])


def test_a_difference_by_an_indicator_is_its_coefficient(data):
    fit = SSANOVA("y ~ s(x) + treated", data.assign(treated=data["h"] == "b")).fit()
    assert_allclose(curves(fit.plot_difference("x", "treated"))[0][1], fit.params["treated"])


def test_a_family_has_terms_on_the_link_and_curves_on_the_mean(data):
    fit = SSANOVA("count ~ s(x)", data, family="poisson").fit()
    ((x, term),) = curves(ax := fit.plot("s(x)", residuals=True))
    assert_allclose(
        curves(fit.plot_curves("x"))[0], [x, np.exp(term + fit.predict(which="linear").mean())]
    )
    assert_allclose(points(ax)[1], fit.effect("s(x)").predicted_mean + fit.resid / fit.fittedvalues)
    assert fit.plot_curves("x", which="linear").get_ylabel() == "log(count)"
    assert_allclose(points(fit.plot_residuals()[0])[1], fit.resid_quantile)


def test_residuals_are_weighted(data):
    fit = SSANOVA("y ~ s(x)", data, weights="z").fit("gcv", smoothing=1e-5)
    fitted, residuals = points(fit.plot_residuals()[0])
    weighted = fit.resid * np.sqrt(data["z"])
    assert_allclose(fitted, fit.fittedvalues)
    assert_allclose(residuals, weighted / np.sqrt(np.mean(weighted**2)))


@pytest.mark.parametrize("term", [None, "s(x)"])
@pytest.mark.parametrize(
    ("response", "family", "options"),
    [
        ("y", "gaussian", {"method": "reml"}),
        ("y", "gaussian", {"method": "ml"}),
        ("y", "gaussian", {"method": "gcv", "alpha": 1.4, "rank": 12}),
        ("count", "poisson", {"method": "reml"}),
        ("count", "poisson", {"method": "ml"}),
        ("count", "poisson", {"method": "ubre", "rank": 12}),
    ],
)
def test_score_is_that_of_refits(data, response, family, options, term):
    model = SSANOVA(f"{response} ~ s(x) + re(id)", data, family=family)
    fit = model.fit(**options)
    (x, scores), ((centre,), (score,)) = curves(fit.plot_score(term))
    assert score == fit.score == pytest.approx(scores.min(), rel=1e-5)
    assert centre == (fit.smoothing["s(x)"] if term else 1)
    for i in (3, -3):
        factors = [x[i] / centre, 1 if term else x[i]]
        refit = model.fit(**options, smoothing=fit.smoothing * factors)
        assert scores[i] == pytest.approx(refit.score, rel=1e-5)


def test_score_of_a_dropped_term_falls_to_that_of_the_fit(data):
    line = data["x"] + 0.1 * (-1) ** data["x"].rank()
    fit = SSANOVA("y ~ s(x)", data.assign(y=line)).fit()
    ((x, scores),) = curves(fit.plot_score())
    assert np.isinf(fit.smoothing["s(x)"])
    assert scores.min() == scores[x.argmax()] == pytest.approx(fit.score, rel=1e-3)


def test_constrained_score_is_that_of_refits(data):
    bounds = ssanova.Bounds(lower=-0.5, at=pd.DataFrame({"x": np.linspace(0.1, 0.9, 9)}))
    model = SSANOVA("y ~ s(x)", data, constraints=[bounds])
    fit = model.fit("gcv")
    (x, scores), _ = curves(ax := fit.plot_score())
    assert ax.get_ylabel() == "constrained GCV score"
    assert scores[2] == pytest.approx(model.fit("gcv", smoothing=x[2]).score)


@pytest.mark.parametrize("lazy", [False, True])
def test_many_rows_are_thinned(lazy):
    frame = ssanova.datasets.simulate_interaction(25_000)
    if lazy:
        frame = pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=2)
    fit = SSANOVA("y ~ s(x3) + s(x2)", frame).fit()
    ((x, y),) = curves(ax := fit.plot("s(x3)", residuals=True))
    assert_allclose(y, fit.effect("s(x3)", {"x3": x}).predicted_mean)
    assert len(rug(ax).get_segments()) == 500
    assert points(ax).shape == points(fit.plot_curves("x3", observations=True)).shape == (2, 5_000)
    assert points(fit.plot_residuals()[0])[1].std() == pytest.approx(1, abs=0.05)
    assert curves(fit.plot_score())[0][1].min() == pytest.approx(fit.score)


def test_operator(data):
    W = np.random.default_rng(2).dirichlet(np.full(N, 0.02), 60)
    fit = SSANOVA("~ s(x)", data, operator=W, response=W @ data["y"]).fit()
    ((x, y),) = curves(fit.plot("s(x)"))
    assert_allclose(y, fit.effect("s(x)", {"x": x}).predicted_mean)
    assert_allclose(points(fit.plot_residuals()[0])[0], fit.fittedvalues)
    assert curves(fit.plot_score())[0][1].min() == pytest.approx(fit.score)
    with pytest.raises(SSANOVAError, match="does not support operator="):
        fit.plot(residuals=True)


def test_a_model_saved_without_rows(data, tmp_path):
    formula = "y ~ s(np.log(dose)) + tp(x, near) + h + s(z * t) + I(z / dose)"
    fit = SSANOVA(formula, data).fit(rank=10)
    fit.save(tmp_path / "model", rows=False)
    loaded = ssanova.load(tmp_path / "model")
    axes = loaded.plot()
    assert [rug(ax) for ax in axes] == [None] * 5
    assert_allclose(curves(axes[0]), curves(fit.plot("s(np.log(dose))")))
    assert is_coloured(axes[1], 0.9, 0.1)
    assert_allclose(curves(loaded.plot_difference("x", "h")), curves(fit.plot_difference("x", "h")))
    for plot in (loaded.plot_residuals, loaded.plot_score, lambda: loaded.plot(residuals=True)):
        with pytest.raises(SSANOVAError, match="saved without"):
            plot()


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("plot", {"terms": "s(xx)"}, r"Did you mean 's\(x\)'"),
        ("plot", {"terms": []}, "empty"),
        ("plot", {"alpha": 95}, "between 0 and 1"),
        ("plot", {"mask": -1}, "mask must be"),
        ("plot", {"ax": "left"}, "must be a matplotlib Axes"),
        ("plot", {"ax": []}, "5 panels"),
        ("plot_curves", {"x": "xx"}, "no column 'xx'"),
        ("plot_curves", {"x": "x", "by": "x"}, "different columns"),
        ("plot_curves", {"x": "x", "at": {"t": [0, 1]}}, "one value"),
        ("plot_curves", {"x": "x", "by": "h", "levels": ["c"]}, "not seen"),
        ("plot_difference", {"x": "x", "by": "id"}, r"levels=\(a, b\)"),
        ("plot_surface", {"x": "x", "y": "h"}, "'h' is a factor"),
        ("plot_surface", {"x": "x", "y": "x"}, "different columns"),
        ("plot_surface", {"x": "x", "y": "t", "levels": ["a"]}, "Give that column"),
        ("plot_score", {"term": "h"}, "no smoothing parameter"),
    ],
)
def test_bad_arguments_leave_no_figure(result, method, arguments, message):
    with pytest.raises(SSANOVAError, match=message):
        getattr(result, method)(**arguments)
    assert not plt.get_fignums()


def test_a_row_and_dates_as_text_choose_the_curves(data):
    fit = SSANOVA("y ~ s(x) + s(t) + h + when", data.assign(when=data.when.array[::-1])).fit()
    (drawn,) = curves(fit.plot_curves("x", "when", ["2021-06-01"], at=data.iloc[0]))
    when = pd.Timestamp("2021-06-01", tz="Asia/Tokyo")
    assert_allclose(
        drawn[1], fit.predict({"x": drawn[0], "t": data.t[0], "h": data.h[0], "when": when})
    )
    with pytest.raises(SSANOVAError, match="one column"):
        fit.plot_curves("x", by=["h"])


def test_years_get_whole_ticks(data):
    fit = SSANOVA("y ~ s(year)", data.assign(year=1935 + np.arange(N) % 20)).fit()
    assert not np.any(fit.plot_curves("year").get_xticks() % 1)


def test_surface_is_the_whole_fit_for_each_group_on_one_scale(result, data):
    axes = result.plot_surface("x", "t", by="h", at={"z": 0.7})
    assert len(axes[0].figure.axes) == 3  # with one colour bar
    for ax, level in zip(axes, "ab", strict=True):
        lines = drawn(ax, ContourSet)[1]
        assert_allclose(lines.levels, drawn(axes[0], ContourSet)[0].levels)
        for height, path in zip(lines.levels, lines.get_paths(), strict=True):
            on_line = pd.DataFrame(path.vertices, columns=["x", "t"]).assign(h=level, z=0.7)
            assert_allclose(result.predict(on_line, exclude="re(id)"), height, atol=0.01)
        assert ax.get_title() == f"h = {level}"
        assert len(rug(ax).get_offsets()) == np.sum(data["h"] == level)
    assert result.plot_surface("t", "x").get_xlabel() == "t"


def test_slices_share_a_colour_bar(data):
    axes = SSANOVA("y ~ tp(x, z, t)", data).fit(smoothing=1e-4).plot()
    assert len(axes[0].figure.axes) == len(axes) + 1 == 4


def test_uneven_steps_of_a_design_leave_no_holes():
    doses = [95, 175, 250, 350, 500, 675, 1000]
    frame = pd.MultiIndex.from_product([doses, [0, 1, 2, 4, 7]], names=[*"ab"]).to_frame(
        index=False
    )
    frame["y"] = np.log(frame.a) * frame.b + np.random.default_rng(0).normal(size=35)
    ax = SSANOVA("y ~ s(a) * s(b)", frame).fit().plot_surface("a", "b")
    assert all(
        is_coloured(ax, a, b) for a in range(101, 1000, 31) for b in np.arange(0.1, 6.9, 0.3)
    )


def test_more_curves_than_colours_get_a_panel_each(data):
    fit = SSANOVA("y ~ s(x) + re(id) + re(id):s(x)", data).fit()
    first = fit.plot_curves("x", "id", observations=True)
    assert len(first.figure.axes) == 10
    assert len({ax.get_ylim() for ax in first.figure.axes}) == 1
    for level, ax in enumerate(first.figure.axes):
        ((x, y),) = curves(ax)
        expected = fit.get_prediction(pd.DataFrame({"x": x, "id": level}))
        assert_allclose(
            np.column_stack([y, band(ax, x)]), expected.summary_frame().iloc[:, [0, 2, 3]]
        )
        assert (ax.get_title(), points(ax).shape) == (f"id = {level}", (2, 15))
    axes = fit.plot()
    assert (len(axes), len(axes[0].figure.axes)) == (3, 12)
    assert len(curves(fit.plot_curves("x", "id", ax=plt.subplots()[1]))) == 10


@pytest.mark.parametrize("name", ["sp{}", "{} Wide Words Of A Long Name " * 3, "W" * 50 + "{}"])
@pytest.mark.parametrize("levels", [2, 7])
def test_legends_stay_inside_their_panels(data, name, levels):
    frame = data.assign(k=[name.replace("{}", str(i % levels)) for i in range(N)])
    fit = SSANOVA("y ~ s(x) + s(z) + re(k):s(x)", frame).fit()
    for ax in (fit.plot()[2], fit.plot_curves("x", "k")):
        ax.figure.canvas.draw()
        legend, panel = ax.get_legend().get_window_extent(), ax.get_window_extent()
        assert all(panel.contains(*corner) for corner in legend.corners())
        assert len({text.get_text() for text in ax.get_legend().get_texts()}) == levels


@pytest.mark.parametrize(
    ("term", "across", "up"),
    [
        ("s(np.log(z / dose))", "log(z / dose)", "s(log(z / dose))"),
        ("s(I(z * x**2))", "z * x²", "s(z * x²)"),
        ("C(id, Sum)", "id", "effect of id"),
        ("s(when.dt.day)", "day(when)", "s(day(when))"),
    ],
)
def test_expressions_are_labelled_as_a_reader_would_write_them(data, term, across, up):
    fit = SSANOVA(f"np.exp(y) ~ {term}", data).fit()
    assert (fit.plot()[0].get_xlabel(), fit.plot()[0].get_ylabel()) == (across, up)
    assert fit.plot_residuals()[0].get_xlabel() == "fitted exp(y)"


def test_unconditional_bands(result):
    ax = result.plot("s(x)", unconditional=True)
    x = curves(ax)[0][0]
    assert_allclose(band(ax, x), result.effect("s(x)", {"x": x}, unconditional=True).conf_int())
    plain, wide = (result.plot_curves("x", unconditional=own) for own in (False, True))
    assert np.all(np.diff(band(wide, x)) > np.diff(band(plain, x)))


def test_residuals_of_binary_data_are_binned(data):
    fit = SSANOVA("I(y > 0) ~ s(x)", data, family="binomial").fit()
    fitted, seen = curves(fit.plot_residuals()[3])[0]
    bins = pd.qcut(fit.fittedvalues, len(seen))
    assert_allclose(fitted, fit.fittedvalues.groupby(bins, observed=True).mean())
    assert_allclose(seen, (data["y"] > 0).groupby(bins, observed=True).mean())


def test_counts_are_set_beside_their_expected_frequencies(data):
    fit = SSANOVA("count ~ s(x)", data, family="poisson").fit()
    ax = fit.plot_residuals()[3]
    counts, expected = curves(ax)[0]
    masses = poisson.pmf(counts[:-1, None], fit.fittedvalues).sum(axis=1)
    assert_allclose(expected, [*masses, N - masses.sum()])
    seen = np.bincount(np.minimum(data["count"], len(counts) - 1))
    assert_allclose([bar.get_height() for bar in ax.patches], seen)


@pytest.mark.parametrize("errors", [None, ssanova.AR1("step")])
def test_a_time_gets_the_autocorrelation_of_the_residuals(data, errors):
    frame = data.assign(step=np.arange(N))
    fit = SSANOVA("y ~ s(x) + step", frame.sample(frac=1, random_state=0), errors=errors).fit()
    ax = fit.plot_residuals()[2]
    lags, found = curves(ax)[0]
    assert ax.get_xlabel() == "lag in step"
    assert_allclose(found, acf(fit.wresid.sort_index(), True, len(lags))[1:], atol=1e-8)


def drawn_points(ax):
    scatters = (own for own in ax.collections if type(own) is PathCollection)
    return np.vstack([np.asarray(own.get_offsets()) for own in scatters])


def test_partial_residuals_of_the_t_show_its_outliers():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": (x := rng.random(200)), "y": rng.normal(np.sin(5 * x), 0.3)})
    result = SSANOVA("y ~ s(x)", data.assign(y=data.y + 8 * (x > 0) * (data.index < 5)), family="t")
    result = result.fit()
    points = drawn_points(result.plot("s(x)", residuals=True))
    assert_allclose(points[:, 1], result.effect("s(x)").predicted_mean + result.resid, atol=1e-9)


def test_ratings_are_named_and_their_partial_residuals_are_bounded():
    rng, names = np.random.default_rng(0), ["poor", "$fair$", "good"]
    x = rng.random(300)
    y = pd.cut(rng.logistic(5 * np.sin(5 * x)), [-np.inf, -1, 1, np.inf], labels=names)
    result = SSANOVA("y ~ s(x)", pd.DataFrame({"x": x, "y": y}), family="ordinal").fit()
    points = drawn_points(result.plot("s(x)", residuals=True))
    assert np.abs(points[:, 1] - result.effect("s(x)").predicted_mean).max() < 3
    assert [own.get_text() for own in result.plot_curves("x").get_yticklabels()] == names
    legend = result.plot_residuals()[3].get_legend()
    assert [own.get_text() for own in legend.get_texts()] == ["above poor", "above $fair$"]
    with pytest.raises(SSANOVAError, match="Name a term as text"):
        result.plot(3)
