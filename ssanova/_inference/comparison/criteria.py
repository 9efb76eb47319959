"""The marginal likelihood of a fit, and its AIC with the smoothing parameters' uncertainty."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from ssanova._data.rows import Rows
from ssanova._engines.posterior import linear_predictor
from ssanova._fitting.marginal_likelihood import maximum
from ssanova._inference.distribution.mixture import Mixture, left_out
from ssanova._inference.estimates.uncertainty import Sensitivity
from ssanova._inference.fitted import FittedModel
from ssanova._inference.fitting import as_given, fitted_again
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.families.gaussian import Gaussian
from ssanova._likelihoods.families.quantile import Pinball
from ssanova._likelihoods.standardised import SPREAD
from ssanova._linalg import EPS, Array
from ssanova._messages import warn

# The most degrees of freedom by which the small-sample correction may pass that of GCV. This leaves
# it whole up to about 20 of them in 200 rows. With none, a null random effect is chosen in 10% of
# runs, not 7%; with no limit, true random curves on short series are hardly ever chosen.
_BEYOND_GCV = 2.0
_INTERPOLATES = 0.1  # residual degrees of freedom, beyond which a bounded likelihood gains little
# An unbounded log likelihood gains at least log(10) / 2 for each tenfold θ. This is half of that.
_STILL_RISING = np.log(10) / 4


def fitted_by(fitted: FittedModel, method: str) -> FittedModel:
    """Return the fit by "reml" or "ml", which is a new one unless that was its method."""
    settings, observed = fitted.settings, as_given(fitted, "compare()")
    if settings.search.method == method:
        return fitted
    search = settings.search.by_likelihood(method, fitted.estimate.family.scale)
    again = fitted_again(fitted, observed, replace(settings, search=search))
    if not again.estimate.converged:
        warn(
            f"The fit of {fitted.design.schema.formula.text!r} by {method.upper()} did not "
            "converge, so its loglik may be too low."
        )
    return again


def marginal_loglik(fitted: FittedModel) -> float:
    """Return the `maximum` of a fit, or NaN if constraints bind, which leave it undefined."""
    if fitted.estimate.active:
        return np.nan
    found = maximum(fitted.estimate, fitted.observed("compare()").data, fitted.settings.search)
    if variance := fitted.variance:  # whose integral adds its penalty and its determinant
        found += marginal_loglik(variance) - variance.goodness.llf
    return found


def maximised_loglik(fitted: FittedModel) -> float:
    """Return the `marginal_loglik`, or NaN with a warning if ML has no maximum.

    Where the kernel vanishes along a column of S, as a thin plate's does, the likelihood grows
    without limit as the scale falls to zero. A search that finds no mode on the way ends at the
    largest θ that rounding allows. So an interpolant is compared with the fit at a tenth of its θ.
    """
    loglik, search = marginal_loglik(fitted), fitted.settings.search
    if search.method != "ml" or fitted.scale_is_known or fitted.df_resid > _INTERPOLATES:
        return loglik
    theta = np.where(np.isnan(search.fixed), fitted.estimate.posterior.theta / 10, search.fixed)
    settings = replace(fitted.settings, search=replace(search, fixed=theta))
    smoother = fitted_again(fitted, as_given(fitted, "compare()"), settings)
    if not loglik - marginal_loglik(smoother) > _STILL_RISING:
        return loglik
    warn(
        f"The likelihood of {fitted.design.schema.formula.text!r} has no maximum: it grows without "
        "limit as the fit by ML interpolates the data. So it has no loglik and no test. Fit by "
        "REML, and use the aic or anova()."
    )
    return np.nan


def _moves(rows: Rows, sensitivity: Sensitivity) -> float:
    """Return the weighted sum over the rows of the variance that η has from the choice of θ."""
    extra = sensitivity.extra_root(partial(linear_predictor, rows=rows))
    return rows.total(np.sum(extra**2, axis=0))


def _corrected_df(fitted: FittedModel) -> float:
    """Return tr A, plus the degrees of freedom that the choice of θ adds."""
    estimate, sensitivity = fitted.estimate, fitted.sensitivity
    assert sensitivity is not None
    if not sensitivity.root.size:
        return estimate.trace
    moves = fitted.working.sum(partial(_moves, sensitivity=sensitivity), "AIC")
    return float(estimate.trace + moves / estimate.scale)


def _small_sample(df: float, trace: float, n: int, family: Family) -> float:
    """Return the degrees of freedom to add for estimating the scale, given τ and tr A.

    Hurvich and Tsai's (1989) correction is for a fit without a penalty. It is infinite well short
    of interpolation, and so rejects accurate fits with few rows to a curve. So it is kept near the
    h for which n log(RSS / n) + 2 (tr A + h) is n log GCV (Craven and Wahba, 1979). Even at
    interpolation, GCV estimates the error of predicting each row from the others.
    """
    by_gcv = -n * np.log(max(1 - trace / n, EPS)) - trace
    if not isinstance(family, Gaussian):  # its llf has a scale over n - tr A, which is half of this
        by_gcv /= 2
    unpenalised = (df + 1) * (df + 2) / (n - df - 2) if n > df + 2 else np.inf
    return float(min(unpenalised, by_gcv + _BEYOND_GCV))


def _loglik(fitted: FittedModel) -> float:
    """Return ``llf``, without the floor on the Gaussian variance that an interpolant may reach."""
    estimate, deviance, llf = fitted.estimate, fitted.goodness.deviance, fitted.goodness.llf
    is_profiled = isinstance(estimate.family, Gaussian) and not fitted.scale_is_known
    if not (is_profiled and deviance > 0 and fitted.df_resid < 1):
        return llf
    n = estimate.n
    share = deviance / (n * estimate.family.likelihood_scale(estimate.scale, deviance, n))
    return float(llf - n * (np.log(share) + 1 - share) / 2)


def plain_aic(fitted: FittedModel) -> float:
    """Return the fit's own AIC, with the parameters of its family and any scale counted too."""
    likelihood = fitted.process or fitted.estimate.likelihood
    others = len(likelihood.parameters) + (not fitted.scale_is_known)
    return fitted.aic + 2 * others


def interpolating_aic(fitted: FittedModel) -> float:
    """Return the `plain_aic`, with any latent process predicted from the later rows too.

    A curve in time is fitted to the rows on both sides of each, and would otherwise seem better.
    """
    if not fitted.process:
        return plain_aic(fitted)
    llf = float(Mixture.of(fitted).log_likelihood(left_out(fitted)).sum())
    return plain_aic(fitted) + 2 * (fitted.goodness.llf - llf)


def _spreads(rows: Rows) -> Array:
    return np.array([rows.total(rows.columns[SPREAD]), rows.weights.sum()])


def quantile_aic(fitted: FittedModel, largest: FittedModel) -> float:
    """Return Takeuchi's criterion, with the pinball loss in the units of the largest model.

    Those units are what each degree of freedom takes from the loss by chance.
    """
    family = cast(Pinball, largest.estimate.family)
    spread = np.divide(*largest.observed("compare()").data.sum(_spreads, "AIC"))
    return float(fitted.goodness.deviance * family.rate / spread + 2 * fitted.n_parameters)


def corrected_aic(fitted: FittedModel) -> float:
    """Return -2 log likelihood given the fitted function, plus twice its degrees of freedom.

    Those are the trace of the unconditional covariance times the information (Wood, Pya and Säfken,
    2016), and one for each other parameter. With an estimated scale, the penalised ones also get
    the correction of `_small_sample`.
    """
    estimate, data = fitted.estimate, fitted.observed("compare()").data
    if estimate.sandwich:
        return plain_aic(fitted)
    df = _corrected_df(fitted)
    count = df + len(estimate.likelihood.parameters)
    count += _corrected_df(fitted.variance) - 1 if fitted.variance else 0
    if not fitted.scale_is_known:
        added = partial(_small_sample, n=data.n, family=estimate.family)
        count += 1 + added(df, estimate.trace) - added(data.n_fixed, data.n_fixed)
    return float(2 * count - 2 * _loglik(fitted))
