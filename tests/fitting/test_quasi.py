"""Counts and proportions with an estimated scale."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

from ssanova import SSANOVA

RNG = np.random.default_rng(5)
X = RNG.random(400)
MEAN, CHANCE = np.exp(2 + np.sin(5 * X)), expit(np.sin(5 * X))
DATA = pd.DataFrame({"x": X, "trials": 21.0}).assign(
    count=RNG.poisson(RNG.gamma(MEAN / 3, 3)),  # four times the Poisson variance
    share=RNG.binomial(21, RNG.beta(9 * CHANCE, 9 - 9 * CHANCE)) / 21,  # three times the binomial
)
FAMILIES = pytest.mark.parametrize(
    "response, family, weights, scale",
    [("count", "poisson", None, 4), ("share", "binomial", "trials", 3)],
)


@FAMILIES
def test_without_smooth_terms_it_is_a_glm_with_pearsons_scale(response, family, weights, scale):
    formula = f"{response} ~ x + I(x**2) + I(x**3)"
    got = SSANOVA(formula, DATA, family=f"quasi{family}", weights=weights).fit()
    theirs = getattr(sm.families, family.title())()
    wanted = smf.glm(formula, DATA, family=theirs, var_weights=weights and DATA.trials).fit(
        tol=1e-12
    )
    pearson = wanted.pearson_chi2 / wanted.df_resid
    assert_allclose(got.params, wanted.params, rtol=1e-5)
    assert got.scale == pytest.approx(pearson, rel=0.01)  # Fletcher's correction is slight
    assert_allclose(got.bse, wanted.bse * np.sqrt(got.scale), rtol=1e-4)


@FAMILIES
@pytest.mark.parametrize("engine", ["exact", "lowrank"])
@pytest.mark.parametrize("method", ["reml", "gcv"])
def test_the_extra_variance_goes_to_the_scale(response, family, weights, scale, method, engine):
    model = SSANOVA(f"{response} ~ s(x)", DATA, family=f"quasi{family}", weights=weights)
    result = model.fit(method, engine=engine)
    truth = MEAN if family == "poisson" else CHANCE
    errors = (result.fittedvalues - truth) / result.get_prediction().se_mean
    assert result.scale == pytest.approx(scale, rel=0.2)
    assert result.df_model < 12
    assert np.sqrt(np.mean(errors**2)) < 1.5


def test_the_units_of_quasipoisson_counts_do_not_matter():
    small, large = (
        SSANOVA(f"I({factor} * count) ~ s(x)", DATA, family="quasipoisson").fit()
        for factor in (1, 250.5)
    )
    assert_allclose(large.fittedvalues, 250.5 * small.fittedvalues, rtol=1e-3)
    assert large.scale == pytest.approx(250.5 * small.scale, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_sparse_overdispersed_counts_of_pure_noise_give_a_flat_curve(seed):
    rng = np.random.default_rng(seed)
    data = {"z": rng.random(15_000), "y": rng.poisson(rng.gamma(0.03, 4, 15_000))}
    assert SSANOVA("y ~ s(z)", data, family="quasipoisson").fit().df_model < 10
