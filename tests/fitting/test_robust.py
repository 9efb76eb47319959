"""Sampling weights and robust errors, against R, dense formulas and invariances."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from responses import RESPONSES
from scipy import stats
from scipy.special import expit

import ssanova
from ssanova import AR1, SSANOVA, Density, SSANOVAError, SSANOVAWarning

R_OUTPUT = Path(__file__).parents[1] / "r_output"
R_DATA = pd.read_csv(R_OUTPUT / "robust.csv")
R_CASES = json.loads((R_OUTPUT / "robust.json").read_text())
FAMILIES = [*RESPONSES, "cox", "hazard"]


def survey(family="gaussian", n=400, seed=0, clusters=25):
    """Return a response's name and data with a curve in x, none in z, and a cluster's input v."""
    rng = np.random.default_rng(seed)
    g = rng.permutation(n) % clusters
    data = pd.DataFrame(
        {"x": rng.random(n), "z": rng.random(n), "v": rng.random(clusters)[g], "g": g}
    )
    data["arm"], data["w"] = rng.choice(["a", "b"], n), rng.lognormal(3, 0.8, n)
    data["f"] = np.sin(5 * data.x) + 0.4 * (data.arm == "b")
    eta = (data.f + rng.normal(0, 0.4, clusters)[g]).to_numpy()
    if family in RESPONSES:
        return "y", data.assign(y=RESPONSES[family](rng, eta))
    due, end = rng.exponential(np.exp(-eta)), rng.uniform(0, 3, n)
    return "Surv(y, event)", data.assign(y=np.minimum(due, end), event=due < end)


def report(result):
    band = result.effect("s(x)", {"x": np.linspace(0.1, 0.9, 5)}).summary_frame()
    return np.concatenate([band.to_numpy().ravel(), result.bse, result.anova().statistic])


@pytest.mark.parametrize("case", R_CASES, ids=lambda case: str([*case.values()][:4]))
def test_parametric_fits_have_the_errors_of_r(case):
    """Those are vcovCL, svyglm and svyolr; and coxph, which lacks the factor for few units."""
    sampling = "w" if case["sampled"] else None
    model = SSANOVA(case["formula"], R_DATA, family=case["family"], sampling_weights=sampling)
    asked = {"cov_type": "cluster", "groups": "g"} if case["clustered"] else {"cov_type": "robust"}
    result = model.fit("ml", tol=1e-10, **asked)
    units = R_DATA.g.nunique() if case["clustered"] else len(R_DATA)
    factor = np.sqrt(units / (units - 1)) if case["family"] == "cox" else 1
    names = ["Intercept", "x", "arm[T.b]", "arm[T.c]"][-len(case["params"]) :]
    assert_allclose(result.params[names], case["params"], atol=1e-4)
    assert_allclose(result.bse[names], factor * np.array(case["bse"]), rtol=1e-3)


def test_a_constant_hazard_has_the_errors_of_its_poisson_rows():
    _, data = survey("hazard")
    hazard = SSANOVA("Surv(y, event) ~ x + arm", data, family="hazard", sampling_weights="w")
    counts = SSANOVA(
        "event ~ x + arm + offset(np.log(y))", data, family="poisson", sampling_weights="w"
    )
    for groups in (None, "g"):
        assert_allclose(hazard.fit(groups=groups).bse, counts.fit(groups=groups).bse, rtol=1e-3)


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(stop, event) ~ x + arm",
        "Surv(start, stop, event) ~ x + strata(site)",
        "Surv(stop, event) ~ 1",
    ],
)
def test_the_band_of_a_survival_curve_is_that_of_the_infinitesimal_jackknife(formula):
    """Each cluster's weights are raised a little, and the curve is fitted again."""
    data, step = R_DATA.assign(g=R_DATA.g % 12, stop=R_DATA.stop + R_DATA.index / 1e3), 1e-4
    new, times = data[:2], [3, 7, 15]

    def curves(weights):
        result = SSANOVA(formula, data, family="cox", sampling_weights=weights).fit(groups="g")
        return result, np.log(-np.log(result.survival(new, times)[["survival", "ci_lower"]]))

    result, found = curves(data.w)
    slopes = [
        (curves(data.w * (1 + step * (data.g == g)))[1] - found).survival / step for g in range(12)
    ]
    multiple = stats.t.ppf(0.975, result._fitted.df)
    expected = np.linalg.norm(slopes, axis=0) * np.sqrt(12 / 11)
    assert_allclose((found.ci_lower - found.survival) / multiple, expected, rtol=0.005)
    if "start" in formula:
        spells = new.assign(start=0, stop=20).loc[[0, 0]].assign(start=[0, 5], stop=[5, 20], who=1)
        along = result.survival(spells.groupby("who"), times)
        assert_allclose(along.ci_lower, result.survival(new[:1], times).ci_lower)


@pytest.mark.parametrize("family", ["binomial", "gamma", "cox", "hazard"])
def test_checks_and_plots_of_a_sound_robust_fit(family):
    response, data = survey(family)
    result = SSANOVA(
        f"{response} ~ s(x) + arm + re(g)", data, family=family, sampling_weights="w"
    ).fit(groups="g")
    assert (result.check().advice == "").all()
    assert len(result.plot_residuals()) == 4 and len(result.plot()) == 3
    wider, plain = (result.effect("s(x)", unconditional=u).se_mean for u in (True, False))
    assert (wider / plain).between(1, 1.3).all()
    if "Surv" in response:
        curve = result.survival(data[:1], [1.0], exclude="re(g)").iloc[0]
        assert 0 < curve.ci_lower < curve.survival < curve.ci_upper < 1


@pytest.mark.parametrize("family", FAMILIES)
def test_sampling_weights_have_no_unit_and_rows_no_order(family):
    response, data = survey(family)
    formula = f"{response} ~ s(x) + s(z) + arm"
    first = SSANOVA(formula, data, family=family, sampling_weights="w").fit(groups="g")
    other = data.sample(frac=1, random_state=0)
    second = SSANOVA(formula, other, family=family, sampling_weights=other.w * 1e-7)
    assert_allclose(
        report(second.fit(groups=other.g.astype(str))), report(first), rtol=0.01, atol=1e-3
    )
    assert first.converged and first.anova().pvalue["s(x)"] < 0.01 and first.edf["s(z)"] < 4


@pytest.mark.parametrize("family", [*RESPONSES, "hazard"])
def test_whole_sampling_weights_estimate_what_repeated_rows_do(family):
    """A Cox model's repeated events are ties, which Efron's rule treats otherwise."""
    response, data = survey(family, n=150)
    data["w"] = 1 + data.index % 4
    formula, options = f"{response} ~ x + arm", {"method": "ml", "tol": 1e-9}
    weighted = SSANOVA(formula, data, family=family, sampling_weights="w").fit(**options)
    repeated = data.loc[data.index.repeat(data.w)]
    repeated = repeated.assign(
        x=repeated.x + 1e-9 * np.arange(len(repeated))
    )  # so as to be no copies
    with warnings.catch_warnings(action="ignore", category=SSANOVAWarning):
        expected = SSANOVA(formula, repeated, family=family).fit(**options)
    assert_allclose(weighted.params, expected.params, atol=0.02 * weighted.bse.min())
    assert_allclose(
        weighted.contrasts("arm").estimate, expected.contrasts("arm").estimate, rtol=0.01
    )
    own = [name for name in weighted.hyperparams.index if name != "scale"]
    assert_allclose(
        weighted.hyperparams.estimate[own], expected.hyperparams.estimate[own], rtol=0.1
    )


@pytest.mark.parametrize("family", ["gaussian", "binomial", "cox"])
def test_a_sound_model_gets_about_the_same_fit_and_errors(family):
    response, data = survey(family, n=3_000, clusters=3_000)
    model = SSANOVA(f"{response} ~ s(x) + arm", data, family=family)
    plain, robust = (model.fit(cov_type=kind).effect("s(x)") for kind in ("model", "robust"))
    assert np.abs((robust.predicted_mean - plain.predicted_mean) / plain.se_mean).max() < 0.2
    assert 0.95 < (robust.se_mean / plain.se_mean).mean() < 1.15


def test_a_cluster_of_great_leverage_raises_only_the_errors_that_it_sways():
    """With the smoothing fixed, the errors are those of Bell and McCaffrey's dense formula."""
    _, data = survey()
    data["v"] = data.v + 2 * (data.g == 0)
    result = SSANOVA("y ~ s(z) + v + x", data).fit(groups="g", smoothing=np.inf)
    X, moves = np.c_[np.ones(len(data)), data.v, data.x, data.z], []
    inverse = np.linalg.inv(X.T @ X)
    for rows in data.groupby("g").indices.values():
        values, vectors = np.linalg.eigh(np.eye(len(rows)) - X[rows] @ inverse @ X[rows].T)
        restored = vectors @ (vectors.T @ result.resid.to_numpy()[rows] / np.sqrt(values))
        moves.append(inverse @ X[rows].T @ restored)
    assert_allclose(result.bse[["v", "x"]], np.linalg.norm(moves, axis=0)[1:3], rtol=1e-3)


def test_copies_within_a_cluster_add_nothing():
    _, data = survey()
    once = SSANOVA("y ~ s(x) + arm", data).fit(groups="g")
    often = SSANOVA("y ~ s(x) + arm", pd.concat([data] * 5)).fit(groups="g")
    assert_allclose(report(often), report(once), rtol=0.03, atol=3e-3)


def test_a_curve_in_an_input_of_the_clusters_is_not_fitted_to_their_effects():
    edf, pvalues = [], []
    for seed in range(20):
        result = SSANOVA("y ~ s(x) + s(v) + arm", survey(n=1_000, seed=seed)[1]).fit(groups="g")
        edf.append(result.edf["s(v)"])
        pvalues.append(result.anova().pvalue["s(v)"])
    assert np.mean(edf) < 2 and stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_fine_signal_is_found_under_sampling_weights():
    _, data = survey(n=5_000)
    data["y"] += (wave := np.sin(40 * np.pi * data.z))
    result = SSANOVA("y ~ s(x) + s(z) + arm", data, sampling_weights="w").fit()
    assert np.var(result.effect("s(z)").predicted_mean - wave) < 0.03


def test_informative_weights_give_the_population_s_curve():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"x": rng.random(20_000)})
    people["y"] = rng.normal(np.sin(5 * people.x))
    people["chance"] = 0.15 * expit(1.5 * people.y)
    data = people[rng.random(len(people)) < people.chance]
    result = SSANOVA("y ~ s(x)", data, sampling_weights=1 / data.chance).fit()
    band = result.get_prediction().summary_frame()
    assert np.sqrt(np.mean(((band["mean"] - np.sin(5 * data.x)) / band.mean_se) ** 2)) < 2
    assert result.scale == pytest.approx(1, rel=0.2)
    average = result.get_prediction().average().summary_frame().iloc[0]
    assert abs(average["mean"] - people.y.mean()) < 3 * average.mean_se + 0.05
    assert result.effect("Intercept").predicted_mean.iloc[0] == pytest.approx(average["mean"])
    assert_allclose(result.resid_pearson, result.resid)


def test_a_random_effect_within_the_clusters_gives_the_sandwich_of_the_marginal_model():
    """Each cluster's score is X'V⁻¹r. It is raised by its leverage, which is about 1 in 25."""
    _, data = survey()
    result = SSANOVA("y ~ x + v + re(g)", data).fit(groups="g")
    X, same = np.c_[np.ones(len(data)), data.x, data.v], np.equal.outer(*[data.g.to_numpy()] * 2)
    precision = np.linalg.inv(result.variances.iloc[0] * same + result.scale * np.eye(len(X)))
    scores = (
        pd.DataFrame(X * (precision @ (data.y - X @ result.params))[:, None]).groupby(data.g).sum()
    )
    moves = np.linalg.solve(X.T @ precision @ X, scores.T)
    ratios = result.bse / np.linalg.norm(moves, axis=1)
    assert ratios.between(1.01, 1.1).all()
    assert result.anova().pvalue["re(g)"] < 1e-6


def test_a_new_group_has_the_variance_of_the_random_effect():
    _, data = survey()
    result = SSANOVA("y ~ s(x) + re(g)", data, sampling_weights="w").fit()
    new = {"x": [0.5], "g": [-1]}
    whole, population = (result.get_prediction(new, exclude=e).se_mean[0] for e in (None, "re(g)"))
    assert whole**2 - population**2 == pytest.approx(result.variances.iloc[0], rel=1e-6)
    assert result.hyperparams.estimate["re(g)"] == pytest.approx(0.16, rel=0.6)


def test_clusters_of_series_with_a_working_correlation():
    _, data = survey()
    data = data.sort_values("g").assign(t=lambda frame: frame.groupby("g").cumcount())
    result = SSANOVA("y ~ x + v", data, errors=AR1("t", by="g", rho=0.3)).fit(groups="g")
    X, (g, t) = np.c_[np.ones(len(data)), data.x, data.v], data[["g", "t"]].to_numpy().T
    precision = np.linalg.inv(np.equal.outer(g, g) * 0.3 ** np.abs(np.subtract.outer(t, t)))
    scores = pd.DataFrame(X * (precision @ (data.y - X @ result.params))[:, None]).groupby(g).sum()
    moves = np.linalg.solve(X.T @ precision @ X, scores.T)
    assert_allclose(result.bse, np.linalg.norm(moves, axis=1) * np.sqrt(25 / 24), rtol=1e-6)


def test_coefficients_of_single_clusters_are_not_given_errors_of_zero():
    _, data = survey()
    with pytest.warns(SSANOVAWarning, match="rest on a single cluster"):
        result = SSANOVA("y ~ x + C(g)", data).fit(groups="g")
    plain = SSANOVA("y ~ x + C(g)", data).fit()
    assert (result.bse / plain.bse).between(0.6, 1.5).all()


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("terms", ["C(g)", "C(g) + s(t)"])
def test_a_factor_of_the_clusters_keeps_the_errors_of_the_model(terms, family):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(240) // 8, "t": np.arange(240) % 8})
    data["y"] = rng.poisson(np.exp(rng.normal(4, 0.1, 30)[data.g] + np.sin(data.t) / 5))
    with warnings.catch_warnings(action="ignore"):  # without s(t), of its absence
        plain = (model := SSANOVA(f"y ~ {terms}", data, family=family)).fit()
    with pytest.warns(SSANOVAWarning, match="rest on a single cluster"):
        result = model.fit(groups="g")
    assert_allclose(result.bse.filter(like="C(g)"), plain.bse.filter(like="C(g)"), rtol=0.1)


@pytest.mark.parametrize("given", [None, "z"])
def test_a_density_under_sampling_weights_is_smooth_and_the_population_s(given):
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"x": rng.normal(size=12_000), "z": rng.random(12_000)})
    people["w"] = np.exp(0.6 * people.x) * rng.lognormal(3, 0.5, len(people))
    data = people[rng.random(len(people)) < 1.5 / people.w]
    result = Density(
        "~ s(x) * s(z)" if given else "~ s(x)", data, given=given, sampling_weights="w"
    ).fit()
    at = pd.DataFrame({"x": np.linspace(-1.5, 1.5, 31), "z": 0.5})
    assert np.abs(result.pdf(at) / stats.norm.pdf(at.x) - 1).max() < 0.2


@pytest.mark.parametrize("rows", [True, False])
@pytest.mark.parametrize("family", ["gaussian", "ordinal", "cox"])
def test_a_saved_model_keeps_its_robust_errors(family, rows, tmp_path):
    response, data = survey(family)
    result = SSANOVA(f"{response} ~ s(x) + arm", data, family=family, sampling_weights="w").fit(
        groups="g"
    )
    result.save(tmp_path / "model", rows=rows)
    loaded = ssanova.load(tmp_path / "model")
    assert_allclose(report(loaded), report(result), rtol=1e-9)
    assert str(loaded.summary()) == str(result.summary())
    assert "25 clusters of g" in str(result.summary())


def test_robust_fits_are_compared_by_an_aic_that_does_not_reward_following_the_clusters():
    """The model's own AIC takes the needless polynomial nearly always."""
    wins = []
    for seed in range(40):
        _, data = survey(n=600, seed=seed)
        formulas = ["y ~ arm", "y ~ s(x) + arm", "y ~ s(x) + arm + poly(v, 5)"]
        table = ssanova.compare(*(SSANOVA(text, data).fit(groups="g") for text in formulas))
        wins.append(table.aic.argmin() == 1)
    assert np.mean(wins) > 0.6 and table.pvalue.isna().all()
    with pytest.raises(SSANOVAError, match="same cov_type"):
        ssanova.compare(SSANOVA("y ~ x", data).fit(), SSANOVA("y ~ x", data).fit(groups="g"))


def test_a_refit_is_robust_too():
    _, data = survey()
    other = data.assign(y=data.y + data.v)
    first, expected = (
        SSANOVA("y ~ s(x)", d, sampling_weights="w").fit(groups="g") for d in (data, other)
    )
    assert_allclose(report(first.refit(other.y)), report(expected), rtol=1e-6)


def test_groups_follow_the_rows_that_were_read():
    _, data = survey()
    data.loc[:9, "y"], data.loc[10:14, "w"], data.loc[:4, "g"] = np.nan, 0, np.nan
    expected = SSANOVA("y ~ x", data[15:], sampling_weights="w").fit(groups=["g", "arm"])
    model = SSANOVA("y ~ x", data, sampling_weights="w")
    data.sort_values("z", inplace=True)
    assert_allclose(model.fit(groups=["g", "arm"]).bse, expected.bse)


@pytest.mark.parametrize(
    "model, fit, message",
    [
        ({}, {"cov_type": "cluster"}, "together"),
        ({}, {"cov_type": "robust", "groups": "g"}, "together"),
        ({}, {"cov_type": "HC3"}, "cov_type.*robust"),
        ({}, {"groups": "gg"}, "no column 'gg'"),
        ({}, {"groups": [1, 2]}, "one value for each"),
        ({}, {"groups": np.zeros(400)}, "only one cluster"),
        ({}, {"groups": np.r_[np.nan, 1:400]}, "missing in 1 of the rows"),
        ({"sampling_weights": "w"}, {"cov_type": "model"}, "Leave out cov_type"),
        ({"sampling_weights": "f"}, {}, "negative"),
        ({"sampling_weights": "arm"}, {}, "numbers"),
    ],
)
def test_bad_arguments_are_refused(model, fit, message):
    with pytest.raises(SSANOVAError, match=message):
        SSANOVA("y ~ x", survey()[1], **model).fit(**fit)


@pytest.mark.parametrize("is_whole", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "ordinal", "cox", "hazard"])
def test_survey_weights_given_as_weights_are_named_and_the_advice_helps(family, is_whole):
    response, data = survey(family, n=800, clusters=800)
    data["w"], formula = np.ceil(data.w) if is_whole else data.w, f"{response} ~ x + arm"
    with pytest.warns(SSANOVAWarning) as caught:
        SSANOVA(formula, data, family=family, weights="w").fit()
    assert any("sampling_weights=" in str(warning.message) for warning in caught)
    result = SSANOVA(formula, data, family=family, sampling_weights="w").fit()
    assert "imprecise weights" not in result.check().index


def test_a_table_of_cases_draws_no_warning_of_its_weights():
    _, data = survey("binomial", n=20_000, clusters=20_000)
    table = data.assign(x=data.x.round(2)).groupby(["x", "arm", "y"]).size().reset_index(name="n")
    result = SSANOVA("y ~ s(x) + arm", table, family="binomial", weights="n").fit()
    assert result.check().advice["imprecise weights"] == ""
