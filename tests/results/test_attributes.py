"""The numbers that describe a fit, against statsmodels and brute force."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from ssanova import SSANOVA

from marks import arbitrary_weights, misspecified

pytestmark = pytest.mark.parametrize("engine", ["exact", "lowrank"])

N = 60
FORMULA = "y ~ s(x, domain=(0, 1)) + z + re(g)"
LAMBDAS = np.array([1e-4, 0.05])


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"x": rng.random(N).round(2), "z": rng.normal(size=N)}, index=range(N, 0, -1)
    )
    data = data.assign(g=rng.choice(list("abc"), N), w=rng.uniform(0.5, 2, N))
    signal = np.sin(6 * data.x) + data.z / 3
    return data.assign(y=rng.normal(signal, 0.3), k=rng.poisson(np.exp(2 + signal)))


def assert_same(ours, theirs, names, rtol):
    for name in names:
        a, b = (getattr(result, name) for result in (ours, theirs))
        assert_allclose(*((a(), b()) if callable(a) else (a, b)), rtol, 1e-12, err_msg=name)


SHARED = ["params", "bse", "tvalues", "conf_int", "cov_params", "fittedvalues", "llf", "aic"]
SHARED += ["nobs", "df_model", "df_resid", "scale"]


def test_weighted_least_squares(data, engine):
    ours = SSANOVA("y ~ x + z", data, weights="w").fit(engine=engine)
    theirs = smf.wls("y ~ x + z", data, weights=data.w).fit()
    assert_same(ours, theirs, [*SHARED, "pvalues", "resid", "rsquared", "bic"], 1e-8)
    influence = sm.OLS(theirs.model.wendog, theirs.model.wexog).fit().get_influence()
    assert_allclose(ours.hat_diag, influence.hat_matrix_diag)
    assert_allclose(ours.cooks_distance, influence.cooks_distance[0])
    assert_allclose(ours.resid_loo * np.sqrt(data.w), influence.resid_press)


@misspecified
def test_poisson_regression(data, engine):
    ours = SSANOVA("k ~ x + z", data, family="poisson").fit(engine=engine)
    theirs = smf.glm("k ~ x + z", data, family=sm.families.Poisson()).fit(tol=1e-12)
    assert_same(ours, theirs, [*SHARED, "deviance"], 1e-5)
    assert_allclose(ours.hat_diag, theirs.get_influence().hat_matrix_diag, rtol=1e-5)
    assert_allclose(ours.cooks_distance, theirs.get_influence().cooks_distance[0], rtol=1e-4)


def test_hat_diag_is_the_response_of_each_fit_to_its_row(data, engine):
    result = SSANOVA(FORMULA, data, weights="w").fit(engine=engine, smoothing=LAMBDAS)
    for i in (0, 7, 31):
        moved = result.refit(data.y + (np.arange(N) == i)).fittedvalues - result.fittedvalues
        assert result.hat_diag.iloc[i] == pytest.approx(moved.iloc[i])
    assert result.hat_diag.sum() == pytest.approx(result.edf.sum() + 1)


def test_hat_diag_with_an_operator(data, engine):
    rng = np.random.default_rng(1)
    W, y = rng.random((25, N)) ** 8, rng.normal(size=25)
    result = SSANOVA("~ s(x)", data, operator=W, response=y).fit(engine=engine, smoothing=1e-3)
    moved = result.refit(y + (np.arange(25) == 3)).fittedvalues - result.fittedvalues
    assert result.hat_diag.iloc[3] == pytest.approx(moved.iloc[3])


@pytest.mark.parametrize(
    ("response", "family", "tolerance"), [("y", "gaussian", 1e-3), ("k", "poisson", 0.05)]
)
@misspecified
@arbitrary_weights
def test_leaving_a_row_out(data, engine, response, family, tolerance):
    def fit(rows):
        model = SSANOVA(response + FORMULA[1:], rows, weights="w", family=family)
        return model.fit(engine=engine, smoothing=LAMBDAS * N / len(rows))

    result = fit(data)
    for label in data.index[[0, 7, 31]]:
        left_out = data[response] - fit(data.drop(label)).predict(data)
        assert result.resid_loo[label] == pytest.approx(left_out[label], rel=tolerance)


def test_dropped_rows_are_absent(data, engine):
    data.loc[5, "x"], data.loc[9, "w"] = np.nan, 0
    result = SSANOVA(FORMULA, data, weights="w").fit(engine=engine)
    for name in ("fittedvalues", "resid", "hat_diag", "resid_loo", "cooks_distance"):
        assert getattr(result, name).index.equals(data.index.drop([5, 9]))


@pytest.mark.parametrize("slope", [0, 2])
def test_a_perfect_fit_is_finite_and_has_no_influential_row(data, engine, slope):
    result = SSANOVA(FORMULA, data.assign(y=3.3 + slope * data.x)).fit(engine=engine)
    assert result.rsquared == pytest.approx(1)
    assert_allclose(result.resid_loo, 0, atol=1e-12)
    assert np.isfinite([result.aic, *result.cooks_distance, *result.pvalues]).all()
    assert result.cooks_distance.max() < 1


def test_changing_an_attribute_leaves_the_result_alone(data, engine):
    result = SSANOVA(FORMULA, data).fit(engine=engine)
    for name in ("params", "fittedvalues", "hat_diag", "smoothing", "edf", "variances"):
        values, before = getattr(result, name), getattr(result, name).to_list()
        values.iloc[0] = -1.0
        assert getattr(result, name).to_list() == before
