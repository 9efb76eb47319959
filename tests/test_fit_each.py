"""`fit_each` gives what separate fits do, and no response stops the others."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit
from statsmodels.stats.multitest import multipletests

from ssanova import AR1, SSANOVA, SSANOVAError, SSANOVAWarning, fit_each
from ssanova._each import features, tasks

rng = np.random.default_rng(0)
N = 500
CELLS = pd.DataFrame(
    {
        "t": rng.beta(1.2, 2, N),
        "z": rng.lognormal(size=N),
        "depth": rng.normal(0, 0.4, N),
        "batch": rng.choice([*"abc"], N),
        "donor": rng.integers(8, size=N),
        "w": rng.integers(1, 9, N),
    },
    index=[f"cell{i}" for i in range(N)],
)
ETA = np.sin(np.outer(CELLS.t, [0, 0, 3, 8, 8, 30])) + np.array([-3, 1, 0, -1, 3, 2])
ETA += rng.normal(0, 0.2, (8, 6))[CELLS.donor]
COUNTS = pd.DataFrame(rng.poisson(rng.gamma(3, np.exp(ETA) / 3)), CELLS.index, [*"ABCDEF"])


def simulated(family, weights):
    rng, w = np.random.default_rng(1), weights[:, None]
    if family == "gaussian":
        return rng.normal(ETA, w**-0.5) + 1e7
    if family == "binomial":
        return rng.binomial(w, expit(ETA)) / w
    means = w * np.exp(ETA)
    return rng.poisson(means if family == "poisson" else rng.gamma(2 * w, means / (2 * w))) / w


def assert_separate(results, formula, responses, **options):
    linear, tests = results.predict(which="linear"), results.anova().set_index(["response", "term"])
    for name, y in pd.DataFrame(responses).items():
        alone = SSANOVA(formula, CELLS, response=y.to_numpy(), **options).fit()
        wanted = alone.get_prediction(which="linear")
        assert np.mean(((linear[name] - wanted.predicted_mean) / wanted.se_mean) ** 2) < 0.1**2
        assert_allclose(tests.edf[name], alone.anova().edf, rtol=0.03, atol=0.05)
        assert_allclose(tests.statistic[name], alone.anova().statistic, rtol=0.03, atol=0.05)
        assert_allclose(tests.pvalue[name], alone.anova().pvalue, rtol=0.1, atol=1e-4)
        estimates = alone.hyperparams.estimate
        assert_allclose(results.hyperparams.loc[name, estimates.index], estimates, 0.03, 1e-3)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "negativebinomial"])
@pytest.mark.parametrize(
    ("formula", "is_weighted"),
    [("~ s(t) + re(donor) + z", False), ("~ s(t) * batch + s(z) + re(donor)", True)],
)
def test_batches_give_the_results_of_separate_fits(family, formula, is_weighted):
    weights = CELLS.w.to_numpy() if is_weighted else np.ones(N, dtype=int)
    responses = simulated(family, weights)
    results = fit_each(formula, CELLS, responses, family=family, weights=weights)
    assert sum(each.features is not None for each in results._findings) >= 4
    assert results.converged.all()
    assert_separate(results, formula, responses, family=family, weights=weights)


def test_an_offset_and_features_too_wide_for_their_products(monkeypatch):
    monkeypatch.setattr(features, "_PRODUCT_DOUBLES", 0)
    formula = "~ s(t) + batch + offset(depth)"
    assert_separate(fit_each(formula, CELLS, COUNTS, family="nb"), formula, COUNTS, family="nb")


def test_a_wave_far_finer_than_the_first_features_is_found():
    y = np.random.default_rng(2).normal(np.sin(np.outer(CELLS.t, [5, 250])), 0.3)
    results = fit_each("~ s(t)", CELLS, y)
    assert results.anova().edf[1] > 60
    assert np.mean((results.predict()[1] - np.sin(250 * CELLS.t)) ** 2) < 0.05


@pytest.mark.parametrize(
    "options",
    [
        {"family": "tweedie"},
        {"varying": {"scale": "~ t"}},
        {"errors": AR1("z")},
        {"select": True, "family": "nb"},
    ],
)
def test_other_models_are_fitted_too(options):
    responses = COUNTS[["B", "D"]]
    results = fit_each("y ~ s(t)", CELLS, responses, **options)
    assert_separate(results, "~ s(t)", responses, **options)
    assert_allclose(results.predict(CELLS[:9]).D, results["D"].predict(CELLS[:9]), rtol=0.01)


def test_the_arguments_of_fit_are_passed_on():
    found = fit_each("~ s(t)", CELLS, COUNTS[["D"]], method="gcv", alpha=1.4)
    alone = SSANOVA("~ s(t)", CELLS, response=COUNTS.D).fit("gcv", alpha=1.4)
    assert_allclose(found.predict().D, alone.fittedvalues)
    assert found["D"].score == alone.score


def test_a_response_without_a_fit_has_a_reason_and_stops_no_other():
    odd = COUNTS[["C"]].assign(
        zeros=0, constant=2, gaps=COUNTS.D.mask(CELLS.t > 0.8), negative=COUNTS.D - 1,
        infinite=np.where(CELLS.t > 0.8, np.inf, 1), text=CELLS.batch, D=COUNTS.D,
        separated=COUNTS.E * (CELLS.batch != "b"),
    )  # fmt: skip
    results = fit_each("~ s(t) + batch", CELLS, odd, family="nb")
    tests = results.anova().query("term == 's(t)'").set_index("response")
    words = [
        "",
        "all zeros",
        "constant",
        "missing in",
        "zero or more",
        "infinite",
        "numbers",
        "",
        "separated",
    ]
    assert [word in reason for word, reason in zip(words, tests.reason, strict=True)] == [True] * 9
    fitted = ["C", "D", "separated"]
    assert [*tests.pvalue.dropna().index] == [*results.converged[lambda c: c].index] == fitted
    assert [*results.predict().dropna(axis=1)] == [*results.hyperparams.dropna().index] == fitted
    assert_allclose(tests.qvalue[fitted], multipletests(tests.pvalue[fitted], method="fdr_bh")[1])
    assert results["gaps"].nobs == odd.gaps.count()
    assert "3 of 9 responses fitted" in repr(results)


def test_a_response_is_not_regressed_on_itself():
    tests = fit_each("~ .", CELLS[["t", "z"]], CELLS[["t", "depth"]]).anova().set_index("response")
    assert tests.reason["t"].str.contains("inputs").all() and tests.pvalue["depth"].notna().all()


def test_a_term_that_auto_leaves_out_of_a_response_counts_towards_its_false_discoveries():
    tests = fit_each("~ auto(t, depth)", CELLS, COUNTS[["B", "E"]], family="nb").anova()
    assert tests.pvalue.notna().all() and tests.query("response == 'B'").pvalue.max() == 1


def test_responses_that_are_all_faulty_still_have_their_rows():
    tests = fit_each("~ s(t) + batch", CELLS, np.zeros((N, 2))).anova()
    assert tests.shape[0] == 4 and tests.qvalue.isna().all()


def test_a_response_may_be_missing_where_the_inputs_are():
    cells = CELLS.assign(t=CELLS.t.mask(CELLS.donor == 0))
    results = fit_each("~ s(t)", cells, COUNTS.mask(cells.t.isna(), axis=0), family="nb")
    kept = cells.t.notna()
    wanted = fit_each("~ s(t)", cells[kept], COUNTS[kept], family="nb")
    assert_frame_equal(results.anova(), wanted.anova())
    assert_frame_equal(results.predict(), wanted.predict())
    assert results.predict(cells).isna().all(axis=1).equals(~kept)


@pytest.mark.parametrize(
    "convert",
    [
        scipy.sparse.csr_matrix,
        scipy.sparse.coo_array,
        np.ma.masked_invalid,
        lambda y: y.astype(np.float32),
        lambda y: pl.DataFrame(y, orient="row"),
        lambda y: pd.DataFrame(y, CELLS.index).astype(pd.SparseDtype(int, 0)),
        lambda y: pd.DataFrame(y, CELLS.index).astype("Int64"),
        lambda y: dict(enumerate(y.T)),
    ],
)
def test_every_kind_of_table_gives_the_same(convert):
    found, wanted = (
        fit_each("~ s(t)", CELLS, table, family="nb")
        for table in (convert(COUNTS.to_numpy()), COUNTS)
    )
    assert_allclose(found.anova().statistic, wanted.anova().statistic, rtol=1e-9)
    assert found[[*found][2]].score == pytest.approx(wanted["C"].score)


def test_a_sparse_matrix_is_never_made_dense_whole(monkeypatch):
    widths, toarray = [], scipy.sparse.csc_array.toarray
    monkeypatch.setattr(
        scipy.sparse.csc_array, "toarray", lambda A: widths.append(A.shape[1]) or toarray(A)
    )
    fit_each("~ s(t)", CELLS, scipy.sparse.csr_array((N, 1000)))
    assert sum(widths) == 1000 and max(widths) <= 128


def test_predictions_take_the_arguments_of_a_fits_own():
    results = fit_each("~ s(t) + re(donor) + offset(depth)", CELLS, COUNTS[["D", "E"]], family="nb")
    new, alone = CELLS[:4].assign(donor=[0, 1, 99, 2], t=[0.1, np.nan, 0.5, 1.2]), results["E"]
    for options in {}, {"exclude": "offset(depth)"}, {"terms": "s(t)", "which": "linear"}:
        assert_allclose(results.predict(new, **options).E, alone.predict(new, **options), rtol=0.02)
    assert results.predict(new[:0]).shape == (0, 2)
    assert_frame_equal(pickle.loads(pickle.dumps(results)).predict(new), results.predict(new))


@pytest.mark.parametrize("options", [{}, {"method": "gcv"}])
def test_predictions_at_the_fitted_rows_pass_over_a_level_that_has_no_weight(options):
    weights = 1.0 * (CELLS.batch != "c")
    found = fit_each("~ s(t) + batch", CELLS, COUNTS[["D"]], weights=weights, **options).predict()
    alone = SSANOVA("~ s(t) + batch", CELLS, response=COUNTS.D, weights=weights).fit(**options)
    assert found.index.equals(CELLS.index[weights > 0])
    assert_allclose(found.D, alone.fittedvalues, atol=0.01)


def test_a_multinomial_response_is_predicted_by_its_classes():
    responses = pd.DataFrame({"size": pd.qcut(ETA[:, 3] + CELLS.depth, 3, [*"SML"]), "none": "S"})
    results = fit_each("~ s(t)", CELLS, responses, family="multinomial")
    found = results.predict()
    assert [*found["size"]] == [*results["size"].predict()] and found.none.isna().all()


def test_a_doubt_about_the_inputs_is_raised_once_for_all_the_tasks(monkeypatch):
    monkeypatch.setattr("ssanova._each.batches._BATCH_SIZES", (2, 2))
    with pytest.warns(SSANOVAWarning, match="differ only in case") as caught:
        fit_each("~ batch", CELLS.replace({"batch": {"c": "A"}}), COUNTS)
    assert len(caught) == 1


def test_overdispersed_responses_are_named_under_one_warning():
    with pytest.warns(SSANOVAWarning, match="of the 6 responses are overdispersed") as caught:
        tests = fit_each("~ s(t)", CELLS, COUNTS, family="poisson").anova().set_index("response")
    assert len(caught) == 1 and "negativebinomial" in tests.reason["E"] and not tests.reason["A"]


def test_other_processes_give_the_same(monkeypatch):
    responses = np.tile(COUNTS[["B", "D"]], 9)
    options = {"family": "tweedie", "context": {"half": lambda x: x / 2}}
    monkeypatch.setattr(tasks, "thread_count", lambda: 2)
    monkeypatch.setattr(tasks, "_WORTH_PROCESSES", 0)
    monkeypatch.setattr(tasks, "_SEPARATE_FITS", 6)
    monkeypatch.setattr("ssanova._each.batches._BATCH_SIZES", (6, 6))
    for family in "tweedie", "nb":
        results = fit_each("~ s(half(t))", CELLS, responses, **options | {"family": family})
        for values in results.anova().statistic.to_numpy(), results.predict().to_numpy()[0]:
            assert_allclose(values, np.tile(values[:2], 9), rtol=1e-6)


def test_the_bar_counts_the_responses(capsys):
    fit_each("~ s(t)", CELLS, COUNTS, family="nb", progress=True)
    assert "/6" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("formula", "responses", "options", "message"),
    [
        ("~ s(t)", COUNTS.to_numpy().T, {}, "Transpose it"),
        ("~ s(t)", COUNTS[::-1], {}, "index that is not the data's"),
        ("~ s(t)", {"A": COUNTS.A[::-1]}, {}, "index that is not the data's"),
        ("~ s(t)", COUNTS, {"offset": "depth"}, "in the formula"),
        ("~ s(t)", COUNTS[["E"]], {"family": "binomial"}, "It runs from .* trials in weights="),
        ("~ s(t)", COUNTS.A.to_numpy(), {}, "a column for each response"),
        ("~ s(t)", COUNTS[["A", "A"]], {}, "duplicate columns"),
        ("~ s(t)", "counts.csv", {}, "must be a frame"),
        ("~ s(t)", COUNTS.to_numpy() * 1j, {}, "real numbers"),
        ("np.log(y) ~ s(t)", COUNTS, {}, "Transform them first"),
        ("~ s(time)", COUNTS, {}, "time"),
        ("~ s(t)", COUNTS, {"weight": "w"}, "Did you mean 'weights'"),
        ("~ s(t)", COUNTS, {"family": "poison"}, "Did you mean 'poisson'"),
        ("~ s(t)", COUNTS, {"method": "remel"}, "Did you mean 'reml'"),
        ("~ s(t)", -COUNTS, {"family": "poisson"}, "No response could be fitted"),
    ],
)
def test_bad_arguments_are_refused(formula, responses, options, message):
    with pytest.raises(SSANOVAError, match=message):
        fit_each(formula, CELLS, responses, **options)


def test_an_unknown_response_is_refused_with_the_nearest():
    with pytest.raises(SSANOVAError, match="Did you mean 'D'"):
        fit_each("~ t", CELLS, COUNTS)["d"]
    with pytest.raises(SSANOVAError, match="There is no response"):
        fit_each("~ t", CELLS, COUNTS)[["A", "B"]]
