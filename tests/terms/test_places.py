"""Areas, relatives and Matérn processes against dense kriging."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dense_terms import cubic_kernel, kriging, restricted_deviance
from numpy.testing import assert_allclose
from scipy import optimize
from term_data import areas, field, kinship, matern

from ssanova import SSANOVA, SSANOVAError, _limits, compare, load

from kriging import thetas

ENGINES = pytest.mark.parametrize("engine", ["exact", "lowrank"])


def laplacian_kernel(near):
    A = np.array([np.isin([*near], others) for others in near.values()], dtype=float)
    K = np.linalg.pinv(np.diag(A.sum(axis=1)) - A, 1e-10, hermitian=True)
    return K / np.exp(np.log(K.diagonal()[A.any(axis=1)]).mean())


def a_map(count=40):
    data, near = areas(count, 0)
    return data.assign(y=np.random.default_rng(0).normal(data.truth, 0.3)), near


def assert_kriging(result, everywhere, y, K, seen, rtol=1e-5):
    mean, se = kriging(y, np.ones((len(K), 1)), K, seen)
    found = result.get_prediction(everywhere)
    assert_allclose(found.se_mean, se * result.scale**0.5, rtol=rtol)
    assert np.abs((found.predicted_mean - mean) / found.se_mean).max() < 3 * rtol


@ENGINES
def test_areas_without_rows_and_islands_are_kriged(engine):
    data, near = a_map(43)
    near = areas(40, 0)[1] | {40: [41], 41: [40], 42: []}
    seen, parts = np.r_[3:41, 42], np.r_[[0] * 40, 1, 1, 2]
    graph = {str(area): [*map(str, others)] for area, others in reversed(near.items())}
    model = SSANOVA("y ~ re(area, neighbours=graph)", data.iloc[seen], context={"graph": graph})
    result, K = model.fit(engine=engine), laplacian_kernel(near) + np.equal.outer(parts, parts)
    assert_kriging(result, data, data.y[seen], thetas(result).iloc[0] * K, seen)


@ENGINES
def test_relatives_get_the_blup_and_the_variance_of_reml(engine):
    A, rng = 3 * kinship(90, 0), np.random.default_rng(0)
    data = pd.DataFrame({"id": A.index, "y": rng.multivariate_normal([5] * 90, A + np.eye(90))})
    seen, shuffled = np.arange(10, 90), A.sample(frac=1, random_state=0)
    model = SSANOVA("y ~ re(id, covariance=K)", data[10:], context={"K": shuffled})
    result, K = model.fit(engine=engine), A.to_numpy()
    best = optimize.minimize_scalar(
        lambda x: restricted_deviance(data.y[seen], np.ones((80, 1)), np.exp(x) * K[10:, 10:])
    )
    assert result.hyperparams.estimate["re(id)"] / result.scale == pytest.approx(
        np.exp(best.x), 1e-3
    )
    assert_kriging(result, data, data.y[seen], thetas(result).iloc[0] * K, seen)
    stranger = result.effect("re(id)", {"id": ["unknown"]})
    assert stranger.predicted_mean[0] == 0
    assert stranger.se_mean[0] ** 2 == pytest.approx(result.variances.iloc[0] * K.trace() / 90)


@pytest.mark.parametrize("option", ["neighbours", "covariance"])
def test_dates_name_related_levels_as_numbers_do(option):
    day, chain = np.arange(120) % 12, np.arange(12)
    y = np.random.default_rng(0).normal(np.sin(day / 2), 0.3)

    def fitted(labels):
        given = {
            "neighbours": {labels[i]: labels[abs(chain - i) == 1] for i in chain},
            "covariance": pd.DataFrame(0.8 ** abs(chain - chain[:, None]), labels, labels),
        }
        data, context = {"y": y, "day": labels[day]}, {"a": given[option]}
        return SSANOVA(f"y ~ re(day, {option}=a)", data, context=context).fit().fittedvalues

    assert_allclose(fitted(pd.date_range("2020-01-01", periods=12)), fitted(chain))


def test_a_field_that_is_subtracted_leaves_the_other_terms():
    data, near = a_map()
    term = "re(area, neighbours=near)"
    result = SSANOVA(f"y ~ 1 + {term} - {term}", data, context={"near": near}).fit()
    assert_allclose(result.fittedvalues, data.y.mean())


def test_a_field_and_independent_effects_of_the_same_areas_are_two_terms():
    places, near = areas(40, 0)
    data, rng = places.loc[np.tile(range(38), 3)], np.random.default_rng(0)
    data = data.assign(y=rng.normal(2 * data.truth + rng.normal(0, 0.4, 40)[data.area], 0.2))
    formula = "y ~ re(area, neighbours=near) + re(area)"
    result = SSANOVA(formula, data, context={"near": near}).fit(smoothing=0.005)
    assert list(result.edf.index) == ["re(area, neighbours=near)", "re(area)"]
    K = thetas(result).iloc[0] * (laplacian_kernel(near) + np.eye(40))
    rows = np.append(data.area, range(40))
    assert_kriging(result, {"area": rows}, data.y, K[np.ix_(rows, rows)], np.arange(114))


@pytest.mark.parametrize("engine, rtol", [("exact", 1e-5), ("lowrank", 0.1)])
def test_a_map_that_changes_in_time_has_the_product_kernel(engine, rtol):
    places, near = areas(25, 0)
    data = places.merge(pd.DataFrame({"t": np.linspace(0, 1, 9)}), how="cross")
    data["y"] = np.random.default_rng(0).normal(data.truth * np.cos(2 * np.pi * data.t), 0.1)
    formula = "y ~ re(area, neighbours=near):s(t, domain=(0, 1))"
    result = SSANOVA(formula, data, context={"near": near}).fit(engine=engine)
    (line, curve), t = thetas(result), data.t.to_numpy()
    in_time = line * np.outer(t - 0.5, t - 0.5) + curve * cubic_kernel(t, t)
    K = laplacian_kernel(near)[np.ix_(data.area, data.area)] * in_time
    assert_kriging(result, data, data.y, K, np.arange(225), rtol)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_a_process_is_kriging_at_the_range_that_reml_prefers(nu):
    data = field(160, 1, nu)
    sites, y, S = data[["east", "north"]], data.y[:150], np.ones((150, 1))
    result = SSANOVA(f"y ~ gp(east, north, nu={nu})", data[:150]).fit()
    length, lower, upper = result.hyperparams.loc["range"]
    K = thetas(result).iloc[0] * matern(sites, sites, nu, length)
    assert_kriging(result, data, y, K, np.arange(150))
    assert result.hyperparams.estimate.iloc[1] == pytest.approx(K[0, 0] * result.scale)

    def profile(length):
        K = matern(sites[:150], sites[:150], nu, length)
        return optimize.minimize_scalar(lambda x: restricted_deviance(y, S, np.exp(x) * K)).fun

    least = optimize.minimize_scalar(profile, bounds=(0.02, 2), options={"xatol": 1e-3}).fun
    assert profile(length) < least + 0.1
    assert profile(lower) - least == pytest.approx(3.84, abs=1.2)
    assert profile(min(upper, 2.5)) - least == pytest.approx(3.84, abs=1.2) or upper == np.inf


def test_the_interval_of_a_scale_that_a_field_could_stand_in_for_is_its_profile():
    data, near = a_map(30)
    result = SSANOVA("y ~ re(area, neighbours=near)", data, context={"near": near}).fit()
    F = np.linalg.qr(np.ones((30, 1)), "complete")[0][:, 1:]
    values, vectors = np.linalg.eigh(F.T @ laplacian_kernel(near) @ F)
    squares = (vectors.T @ F.T @ data.y.to_numpy()) ** 2

    def profile(scale):
        V = scale + np.geomspace(1e-6, 10, 3_000)[:, None] * values
        return (squares / V + np.log(V)).sum(axis=1).min()

    scale, lower, upper = result.hyperparams.loc["scale"]
    assert profile(upper) - profile(scale) == pytest.approx(3.84, abs=0.05)
    assert lower == 0 and profile(0.0) - profile(scale) < 3.84


def test_an_idle_process_has_a_larger_p_value_for_the_search_of_its_range():
    data = field(120, 0, noise=4)
    found = SSANOVA("y ~ gp(east, north)", data).fit()
    context = {"found": found.hyperparams.estimate["range"]}
    given = SSANOVA("y ~ gp(east, north, range=found)", data, context=context).fit()
    assert_allclose(found.fittedvalues, given.fittedvalues, atol=1e-4)
    assert 1.5 < found.anova().pvalue.iloc[0] / given.anova().pvalue.iloc[0] < 3


def test_a_given_range_is_kept_and_a_refit_estimates_one_anew():
    data, rough = field(200, 0), field(200, 0, length=0.04).y
    assert "range" not in SSANOVA("y ~ gp(east, north, range=0.1)", data).fit().hyperparams.index
    again = SSANOVA("y ~ gp(east, north)", data).fit().refit(rough)
    fresh = SSANOVA("y ~ gp(east, north)", data.assign(y=rough)).fit()
    assert_allclose(again.hyperparams, fresh.hyperparams)


def test_the_units_of_the_sites_only_change_those_of_the_range():
    data = field(150, 0).assign(k=lambda d: np.random.default_rng(0).poisson(np.exp(1 + d.truth)))
    frames = data, data.assign(east=5e5 + 1e3 * data.east, north=1e3 * data.north)
    a, b = (SSANOVA("k ~ gp(east, north)", d, family="poisson").fit() for d in frames)
    assert_allclose(1e3 * a.hyperparams.loc["range"], b.hyperparams.loc["range"], rtol=0.02)
    assert_allclose(a.fittedvalues, b.fittedvalues, rtol=0.01)


def test_the_range_of_many_sites_comes_from_a_sample():
    result = SSANOVA("y ~ gp(east, north)", data := field(6_000, 0)).fit()
    assert 0.07 < result.hyperparams.estimate["range"] < 0.2
    assert np.std(result.fittedvalues - data.truth) < 0.12


@pytest.mark.parametrize("rows", [True, False])
def test_tests_plots_and_saving(rows, tmp_path):
    (data, near), sites = a_map(250), field(250, 0)
    data = data.join(sites[["east", "north"]]).assign(y=lambda d: 2 * d.y + sites.y)
    terms = "gp(east, north)", "re(area, neighbours=near) + gp(east, north)"
    models = (SSANOVA(f"y ~ {each}", data[5:], context={"near": near}) for each in terms)
    less, result = (model.fit(engine="auto" if rows else "lowrank") for model in models)
    assert result.anova().pvalue.max() < 0.01 and compare(less, result).pvalue.iloc[1] < 0.01
    result.save(tmp_path / "fit", rows=rows)
    again = load(tmp_path / "fit")
    frames = [fit.get_prediction(data).summary_frame() for fit in (again, result)]
    assert_allclose(*frames, atol=0.03)
    assert_allclose(again.hyperparams, result.hyperparams)
    assert again.plot()[1].get_aspect() == 1


def test_a_dask_frame_keeps_the_areas_without_rows():
    data, near = a_map()
    formula, context = "y ~ re(area, neighbours=near)", {"near": near}
    frames = data[4:], dd.from_pandas(data[4:], 3)
    assert_allclose(
        *(SSANOVA(formula, d, context=context).fit().predict(data) for d in frames), 1e-3
    )


NEAR, IDENTITY = {0: [1], 1: [0, 2], 2: [1]}, pd.DataFrame(np.eye(3))


@pytest.mark.parametrize(
    "term, given, message",
    [
        ("re(g, neighbours=a)", NEAR | {2: []}, "not symmetric: 2 is a neighbour of 1"),
        ("re(g, neighbours=a)", {0: [1], 1: [0]}, "lacks 2"),
        ("re(g, neighbours=a)", NEAR | {2: [1, 7]}, "7 is a neighbour, but is no key"),
        ("re(g, neighbours=a)", NEAR | {2: 1}, "must be a list"),
        ("re(g, neighbours=a)", NEAR | {"2": [1]}, "each level once"),
        ("re(g, neighbours=a)", [[1], [0]], "must map each area"),
        ("re(g, neighbours=a)", dict.fromkeys(range(_limits.RELATED_LEVELS + 1)), "the limit is"),
        ("re(g, neighbours=a, covariance=a)", NEAR, "either neighbours= or covariance="),
        ("re(g, covariance=a)", np.eye(3), "must be a DataFrame"),
        ("re(g, covariance=a)", IDENTITY.iloc[:2, :2], "lacks 2"),
        ("re(g, covariance=a)", 1 - IDENTITY, "not positive semidefinite"),
        ("re(g, covariance=a)", IDENTITY + np.tri(3), "not symmetric"),
        ("re(g, covariance=a)", IDENTITY * np.nan, "finite numbers"),
        ("gp(x, nu=a)", 1, "0.5, 1.5 or 2.5"),
        ("gp(x, range=a)", -1, "positive number"),
        ("gp(0 * x)", None, "constant"),
    ],
)
def test_errors(term, given, message):
    data = pd.DataFrame({"g": np.arange(30) % 3, "x": range(30), "y": np.sin(range(30))})
    with pytest.raises(SSANOVAError, match=message):
        SSANOVA(f"y ~ {term}", data, context={"a": given})
