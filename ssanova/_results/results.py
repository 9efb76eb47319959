"""The public face of a fitted model. The work is done in `_inference`, `_plots` and `_storage`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from operator import attrgetter
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandas.api.typing import DataFrameGroupBy

from ssanova._inference.checks.report import check_table
from ssanova._inference.distribution import parameters, queries
from ssanova._inference.estimates import coefficients
from ssanova._inference.estimates.contrasts import contrasts
from ssanova._inference.fitted import FittedModel
from ssanova._inference.fitting import Refitter
from ssanova._inference.predictions import evaluation
from ssanova._inference.predictions.forecast import forecast
from ssanova._inference.predictions.functionals import Terms, chosen
from ssanova._inference.predictions.grid import prediction_grid
from ssanova._inference.predictions.lagged import lag_effect
from ssanova._inference.predictions.prediction import Prediction
from ssanova._inference.rates.histories import curves_along
from ssanova._inference.rates.strata import require_within_strata
from ssanova._inference.rates.survival import survival_curves
from ssanova._inference.residuals import influence, row_measures
from ssanova._inference.residuals.diagnostics import cosine_diagnostics, projection_ratio
from ssanova._likelihoods.families.quantile import Pinball
from ssanova._likelihoods.families.table import to_statsmodels
from ssanova._messages import SSANOVAError, progress_bar
from ssanova._results.density import DensityResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SSANOVAResults:
    """A fitted model, as returned by `SSANOVA.fit` and `ssanova.load`.

    Notes
    -----
    These arguments mean the same in every method that does not describe them itself.

    ``data``
        The rows to evaluate the fit at, as a frame or a mapping of columns. Only the columns of
        the chosen terms are needed. None means the rows of the fit.
    ``terms``, ``exclude``
        The terms to add up, by default all, and the terms to leave out. Each is one term or a list
        of them, in any spelling, and "Intercept" counts as a term.
    ``which``
        "mean", or "linear" for the scale of the link. It may also name a class of a multinomial
        model, or a parameter that has a predictor of its own, whose terms are then the ones to
        choose from. `predict` takes "scale" for any Gaussian fit.
    ``unconditional``
        Widen standard errors and intervals by the uncertainty of the smoothing parameters (Wood,
        Pya and Säfken, 2016).
    ``alpha``
        One minus the level of the intervals.

    `effect` and `plot` name a term of another predictor with a prefix, as in "scale: s(x)" or, for
    ``variance=``, "variance: s(x)".

    Examples
    --------
    >>> import ssanova
    >>> data = ssanova.datasets.load_interaction()
    >>> result = ssanova.SSANOVA("y ~ s(x1) * s(x2) + s(x3)", data).fit()
    >>> tests, axes = result.anova(), result.plot()
    """

    __module__ = "ssanova"

    def __init__(self, fitted: FittedModel, refitter: Refitter | None = None) -> None:
        self._fitted, self._refitter = fitted, refitter or Refitter()

    def __repr__(self) -> str:
        formula = self._fitted.design.schema.formula
        return f"<SSANOVAResults: {formula.text}, {self.nobs:,} observations>"

    # The unpenalised coefficients

    @property
    def params(self) -> pd.Series:
        """The unpenalised coefficients, in the data's units (per day for dates)."""
        return coefficients.params(self._fitted)

    def cov_params(self) -> pd.DataFrame:
        """Return the posterior covariance of `params`.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ x1 + s(x3)", data).fit()
        >>> variance = result.cov_params().loc["x1", "x1"]
        """
        return coefficients.cov_params(self._fitted)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return coefficients.standard_errors(self._fitted)

    @property
    def tvalues(self) -> pd.Series:
        """`params` over their standard errors."""
        return coefficients.tvalues(self._fitted)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`: Student's, or normal if the scale is known."""
        return coefficients.pvalues(self._fitted)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the lower (column 0) and upper (column 1) limits for `params`.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ x1 + s(x3)", data).fit()
        >>> lower, upper = result.conf_int(alpha=0.1).loc["x1"]
        """
        return coefficients.conf_int(self._fitted, alpha)

    # The observations

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean of each observation that was used; lazy for a Dask frame."""
        if self._fitted.estimate.family.is_rate or evaluation.classes_of(self._fitted):
            return self.predict()
        return influence.of_each_row(self._fitted, "fittedvalues", row_measures.mean)

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        return influence.of_each_row(self._fitted, "resid", row_measures.residual)

    @property
    def wresid(self) -> pd.Series:
        """The whitened residuals, which should be independent with the variance `scale`.

        Without ``errors=`` they are `resid_pearson`. With it, each has also lost the part that the
        one before it predicts.
        """
        return influence.of_each_row(self._fitted, "wresid", row_measures.whitened_residual)

    @property
    def resid_pearson(self) -> pd.Series:
        """`resid` times the square root of its weight over the family's variance function.

        As in statsmodels' GLM, they are not divided by the scale.
        """
        return influence.of_each_row(self._fitted, "resid_pearson", row_measures.pearson_residual)

    @property
    def resid_deviance(self) -> pd.Series:
        """The root of each observation's weighted deviance, with the sign of `resid`."""
        return influence.of_each_row(self._fitted, "resid_deviance", row_measures.deviance_residual)

    @property
    def resid_quantile(self) -> pd.Series:
        """Dunn and Smyth's (1996) residuals, which are standard normal if the model is right.

        Those of a discrete response are randomised, with a fixed seed. With ``errors=`` they are
        whitened.
        """
        return influence.of_each_row(self._fitted, "resid_quantile", row_measures.quantile_residual)

    @property
    def hat_diag(self) -> pd.Series:
        """The diagonal of the hat matrix A, which takes y to the fit at fixed smoothing."""
        return influence.hat_diag(self._fitted)

    @property
    def resid_loo(self) -> pd.Series:
        """Each residual as it would be with its row left out, at the same smoothing.

        For a family this is the one-step approximation. With ``errors=`` it is the distance from
        the curve that the other rows give, and does not use the neighbours' errors to predict it.
        """
        return influence.resid_loo(self._fitted)

    @property
    def cooks_distance(self) -> pd.Series:
        """Cook's distance of each observation, with tr A as the number of parameters."""
        return influence.cooks_distance(self._fitted)

    # The fit as a whole

    @property
    def nobs(self) -> int:
        """The number of observations used."""
        return self._fitted.nobs

    @property
    def df_model(self) -> float:
        """The degrees of freedom of the fit: the trace of the hat matrix A, less any intercept."""
        return self._fitted.df_model

    @property
    def df_resid(self) -> float:
        """The residual degrees of freedom: `nobs` less the trace of the hat matrix A.

        With several predictors it is less the degrees of freedom of them all, whereas `df_model`
        counts the first alone.
        """
        return self._fitted.df_resid

    @property
    def scale(self) -> float:
        """The error variance at unit weight, or a family's scale.

        With ``variance=`` it is the geometric mean over the rows. With several predictors it is
        their parameter ``scale``, or NaN if that varies.
        """
        if self._fitted.joint:
            return parameters.scale_of(self._fitted)
        return self._fitted.estimate.error_scale

    @property
    def family(self) -> Any:
        """The statsmodels family. A negative binomial's dispersion is its ``alpha``.

        For "t", "beta" and "ordinal", which statsmodels lacks, it is a record of the ``name``, the
        ``link`` and the family's parameters.
        """
        if joint := self._fitted.joint:
            link = to_statsmodels(self._fitted.estimate.family).link
            found = parameters.constants(self._fitted, 0.05).estimate
            return SimpleNamespace(**{**found, "name": joint.distribution.name, "link": link})
        return to_statsmodels(self._fitted.estimate.family)

    @property
    def deviance(self) -> float:
        """The deviance, which for Gaussian data is the weighted residual sum of squares."""
        return self._fitted.goodness.deviance * self._fitted.estimate.family.own_scale

    @property
    def rsquared(self) -> float:
        """The share of the deviance that the fit explains, beyond a constant and any offset."""
        return self._fitted.rsquared

    @property
    def llf(self) -> float:
        """The log likelihood of the observations given the fitted function."""
        return self._fitted.goodness.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, -2 `llf` + 2 tr A, where A is the hat matrix."""
        return self._fitted.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, -2 `llf` + log(n) tr A. In a survival model, n counts the events."""
        return self._fitted.bic

    # The smoothing

    @property
    def score(self) -> float:
        """The value of the criterion at the chosen smoothing parameters."""
        return self._fitted.score

    @property
    def converged(self) -> bool:
        """Whether the search met its tolerance."""
        return self._fitted.estimate.converged

    @property
    def engine(self) -> str:
        """The engine that gave the fit: "exact" or "lowrank"."""
        return self._fitted.estimate.engine

    @property
    def smoothing(self) -> pd.Series:
        """The smoothing parameter λ_i of each subspace, as in RSS / n + Σ λ_i ‖f_i‖².

        It is infinite where f_i is dropped.
        """
        return self._fitted.smoothing

    @property
    def history(self) -> pd.DataFrame:
        """The ``iteration``, ``score`` and each λ_i, from the start values to the optimum."""
        return self._fitted.history

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each term, which sum to `df_model`."""
        return self._fitted.edf

    @property
    def variances(self) -> pd.Series:
        """The variance of each random effect; by subspace for a random curve."""
        return self._fitted.variances

    @property
    def hyperparams(self) -> pd.DataFrame:
        """What is estimated beside the function and its smoothing, with 95% intervals.

        The rows are ``scale``, the variance of each random term, their correlations, ``rho``, and
        a family's ``alpha``, ``power``, ``precision``, ``df`` or cut points, as far as the model
        estimates them. The columns are ``estimate``, ``ci_lower`` and ``ci_upper``.
        """
        table = self._fitted.with_others(lambda fitted: fitted.hyperparams)
        return parameters.with_constants(self._fitted, table, 0.05)

    # Predictions

    def predict(
        self, data: Any = None, *, terms: Terms = None, exclude: Terms = None, which: str = "mean"
    ) -> pd.Series:
        """Return the estimate at each row, on the data's index, with NaN at incomplete rows.

        A Dask frame gives a lazy Series. A multinomial model gives the likeliest class.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x1) * s(x2) + s(x3)", data).fit()
        >>> values = result.predict({"x3": [0.2, 0.8]}, terms="s(x3)")
        """
        if which == "mean" and terms is None and evaluation.classes_of(self._fitted):
            return evaluation.likeliest(self._fitted, data, exclude)
        fitted, selection, which = evaluation.resolve(self._fitted, terms, exclude, which)
        return evaluation.predict(fitted, data, selection, which)

    def predict_proba(self, data: Any = None, *, exclude: Terms = None) -> pd.DataFrame:
        """Return the probability of each level of an ordinal or multinomial response.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> data["grade"] = data.y // 10
        >>> result = ssanova.SSANOVA("grade ~ s(x3)", data, family="ordinal").fit()
        >>> chances = result.predict_proba(result.grid("x3"))
        """
        return evaluation.probabilities(self._fitted, data, exclude)

    # The distribution of a response, at the estimates

    def logpdf(self, data: Any = None) -> pd.Series:
        """Return each row's log likelihood, with all its constants. The data hold the response.

        For a count, a class or a censored row it is the logarithm of a probability. The rows have
        the weights in the fit's column of ``weights=``, if the data have it, and otherwise one.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x3)", data, varying={"scale": "~ x3"}).fit()
        >>> held_out = result.logpdf(data[:50]).mean()
        """
        return queries.logpdf(self._fitted, data)

    def cdf(self, data: Any = None) -> pd.Series:
        """Return the chance of a response at or below each row's own, which is its centile.

        A censored row is taken at its lower end, or at its upper if it has no lower.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x3)", data, varying={"scale": "~ x3"}).fit()
        >>> centiles = 100 * result.cdf()
        """
        return queries.cdf(self._fitted, data)

    def ppf(self, q: Any, data: Any = None) -> Any:
        """Return quantiles of the response at each row. Their curves never cross.

        A list of probabilities ``q`` gives a column for each, and a single one gives a Series.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x3)", data, varying={"scale": "~ x3"}).fit()
        >>> chart = result.ppf([0.05, 0.5, 0.95], result.grid("x3"))
        """
        return queries.ppf(self._fitted, q, data)

    def sample(self, size: int = 1, data: Any = None, *, seed: Any = None) -> pd.DataFrame:
        """Return the inputs of each row ``size`` times, beside new random responses.

        ``seed`` is anything that `numpy.random.default_rng` takes. For draws of f, see `simulate`.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x3)", data, varying={"scale": "~ x3"}).fit()
        >>> draws = result.sample(10, seed=0).y
        """
        return queries.sample(self._fitted, size, data, seed)

    def survival(
        self, data: Any, times: Any, *, exclude: Terms = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return survival curves with pointwise bands, for ``family="cox"`` or ``"hazard"``.

        Parameters
        ----------
        data : DataFrame or DataFrameGroupBy
            A row for each curve, whose inputs hold from time zero on. For inputs that change, pass
            spells with their starts and stops, as ``spells.groupby("subject")``.
        times : array_like
            Where to evaluate each curve.
        exclude : str or list of str, optional
            Terms to leave out, such as a frailty.
        alpha : float
            One minus the level of the bands.

        Returns
        -------
        DataFrame
            A row for each time of each row of the data, under that row's label: its inputs,
            ``time``, ``survival``, ``ci_lower`` and ``ci_upper``. The curves of groups are under
            the groups' labels, and have no inputs.

        Examples
        --------
        >>> import ssanova
        >>> from statsmodels.datasets import heart
        >>> data = heart.load_pandas().data
        >>> model = ssanova.SSANOVA("Surv(survival, censors) ~ s(age)", data, family="cox")
        >>> curves = model.fit().survival({"age": [40, 55]}, times=[30, 365])
        """
        selection = chosen(self._fitted.design, None, exclude)
        with progress_bar():
            curves = curves_along if isinstance(data, DataFrameGroupBy) else survival_curves
            return curves(self._fitted, data, times, selection, alpha)

    def get_prediction(
        self,
        data: Any = None,
        *,
        terms: Terms = None,
        exclude: Terms = None,
        which: str = "mean",
        weights: Any = None,
        unconditional: bool = False,
    ) -> Prediction:
        """Return what `predict` does, with posterior standard errors and intervals.

        Parameters
        ----------
        weights : str, float or array_like, optional
            Those of the new observations that ``obs_ci_lower`` and ``obs_ci_upper`` are for. By
            default they are one, or with ``data=None`` those of the fit.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x3)", data).fit()
        >>> table = result.get_prediction(result.grid("x3")).summary_frame()
        """
        fitted, selection, which = evaluation.resolve(self._fitted, terms, exclude, which)
        target = evaluation.values(fitted, data, selection, which, weights)
        return evaluation.with_uncertainty(fitted, target, unconditional)

    def forecast(
        self, data: Any, *, weights: Any = None, unconditional: bool = False
    ) -> Prediction:
        """Return predictions for later rows of the series, which use the last errors seen.

        The model must have ``errors=AR1(...)``. With time, the forecast and its intervals become
        those of `get_prediction`, which a new series gets at once. The interval for the response
        is ``obs_ci_lower`` to ``obs_ci_upper`` in the ``summary_frame()``.

        Parameters
        ----------
        data : DataFrame
            The inputs, the time and any groups. Each time must be after the last of its series.
        weights, unconditional
            As in `get_prediction`. For binomial totals, ``weights`` are the numbers of trials.

        Examples
        --------
        >>> import ssanova
        >>> from statsmodels.datasets import nile
        >>> data = nile.load_pandas().data
        >>> result = ssanova.SSANOVA("volume ~ year", data, errors=ssanova.AR1("year")).fit()
        >>> table = result.forecast({"year": [1971, 1972, 1973]}).summary_frame()
        """
        return evaluation.with_uncertainty(*forecast(self._fitted, data, weights), unconditional)

    def effect(self, term: str, data: Any = None, *, unconditional: bool = False) -> Prediction:
        """Return the effect of a term at each row, on the scale of the link.

        Effects are the ANOVA decomposition of the fit in which each variable is averaged over its
        own rows. So a main effect has mean zero over the data, and includes the average of its
        interactions. Random effects are left at zero, and that of "Intercept" is the overall mean.
        `plot` draws effects and `anova` tests them.

        Parameters
        ----------
        term : str
            One term, in any spelling. ``data`` needs only its columns.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x1) * s(x2) + s(x3)", data).fit()
        >>> table = result.effect("s(x3)", result.grid("x3")).summary_frame()
        """
        fitted, term = self._fitted.owner(term)
        target = evaluation.effect(fitted, term, data)
        return evaluation.with_uncertainty(fitted, target, unconditional)

    def lag_effect(
        self,
        column: str,
        at: Any,
        reference: float,
        *,
        lag: Any = None,
        unconditional: bool = False,
    ) -> Prediction:
        """Return the effect of some values of a lagged exposure, on the scale of the link.

        Any variable that interacts with the term is averaged over its rows, as in `effect`.

        Parameters
        ----------
        column : str
            The exposure of a term ``lags(column, ...)``.
        at, reference : array_like, float
            The values, and the one that they are measured against.
        lag : int or array_like, optional
            Single lags, each of which gets a row for each value. By default the effect is summed
            over all the lags.
        unconditional
            As in `get_prediction`.

        Examples
        --------
        >>> import ssanova
        >>> from statsmodels.datasets import macrodata
        >>> data = macrodata.load_pandas().data.assign(t=range(203))
        >>> formula, errors = "unemp ~ lags(tbilrate, 8, time=t)", ssanova.AR1("t")
        >>> result = ssanova.SSANOVA(formula, data, errors=errors).fit()
        >>> table = result.lag_effect("tbilrate", [2, 10], reference=5).summary_frame()
        """
        found = lag_effect(self._fitted, column, at, reference, lag)
        return evaluation.with_uncertainty(*found, unconditional)

    def contrasts(self, column: str, reference: Any = None, *, which: str = "mean") -> pd.DataFrame:
        """Return the change from one level of a factor to each other, averaged over the rows.

        Every row is predicted at both levels, with its other inputs as they are and any other
        column's random effects at zero.

        Parameters
        ----------
        column : str
            The factor's column in the data.
        reference : optional
            The level to compare with; by default the first.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``ci_lower``, ``ci_upper`` and ``pvalue`` by level, without the
            reference. The intervals are 95% ones, and nothing is adjusted for multiplicity.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> data["side"] = (data.x2 > 0.5).map({False: "left", True: "right"})
        >>> result = ssanova.SSANOVA("y ~ s(x3) * side", data).fit()
        >>> table = result.contrasts("side")
        """
        return contrasts(self._fitted, column, reference, which)

    def components(self, data: Any = None, *, by: str = "term") -> pd.DataFrame:
        """Return the parts of the linear predictor, which sum to it.

        Parameters
        ----------
        by : {"term", "subspace"}
            A column for the intercept and each term, or for each unpenalised and penalised part.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x1) * s(x2) + s(x3)", data).fit()
        >>> table = result.components(data[:5])
        """
        return evaluation.components(self._fitted, data, by)

    def importance(self) -> pd.DataFrame:
        """Return how much each term matters, from the most important.

        Returns
        -------
        DataFrame
            By term: the ``sd`` of its `effect` over the rows of the fit, on the scale of the link,
            and its ``share`` of the sum of those variances. Any further predictors follow, each
            with shares of its own.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ auto(x1, x2, x3)", data).fit()
        >>> table = result.importance()
        """
        return evaluation.importance(self._fitted)

    def explain(self, data: Any = None, *, which: Any = "linear") -> pd.DataFrame:
        """Return what each input adds to the first linear predictor at each row.

        An interaction is shared equally among its inputs. These are then Shapley values, where an
        input that is left out is averaged over its own values in the fit.

        Parameters
        ----------
        which : str
            Another predictor to explain: the name of a parameter, or a class, whose log odds are
            against the first class.

        Returns
        -------
        DataFrame
            A column for each input, and then ``baseline``. They add up to the linear predictor.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x1) * s(x2) + s(x3)", data).fit()
        >>> table = result.explain(data[:5])
        """
        return evaluation.explain(self._fitted, data, which)

    def difference(
        self,
        a: Any,
        b: Any,
        *,
        terms: Terms = None,
        exclude: Terms = None,
        which: str = "mean",
        unconditional: bool = False,
    ) -> Prediction:
        """Return the estimate at each row of ``a`` less that at the same row of ``b``.

        A frame of one row is compared with every row of the other, whose index the result has.
        A Cox model gives NaN for two rows that are in different strata.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> data["side"] = (data.x2 > 0.5).map({False: "left", True: "right"})
        >>> result = ssanova.SSANOVA("y ~ s(x3) * side", data).fit()
        >>> a, b = result.grid("x3", side="left"), result.grid("x3", side="right")
        >>> ranges = result.difference(a, b).significant_ranges("x3")
        """
        fitted, selection, which = evaluation.resolve(self._fitted, terms, exclude, which)
        target = evaluation.difference(fitted, a, b, selection, which)
        return evaluation.with_uncertainty(fitted, target, unconditional)

    def derivative(
        self,
        data: Any,
        wrt: str,
        *,
        terms: Terms = None,
        exclude: Terms = None,
        which: str = "mean",
        unconditional: bool = False,
    ) -> Prediction:
        """Return the slope in the column ``wrt`` at each row; per day if it holds dates.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x3)", data).fit()
        >>> slopes = result.derivative(result.grid("x3"), "x3").summary_frame()
        """
        fitted, selection, which = evaluation.resolve(self._fitted, terms, exclude, which)
        require_within_strata(fitted, wrt)
        target = evaluation.derivative(fitted, data, wrt, selection, which)
        return evaluation.with_uncertainty(fitted, target, unconditional)

    def simulate(
        self,
        data: Any = None,
        size: int = 1000,
        *,
        seed: Any = None,
        terms: Terms = None,
        exclude: Terms = None,
        which: str = "mean",
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Return ``size`` joint draws of f from its posterior, a column for each.

        ``seed`` is anything that `numpy.random.default_rng` takes.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x3)", data).fit()
        >>> draws = result.simulate(result.grid("x3"), 100, seed=0)
        """
        fitted, selection, which = evaluation.resolve(self._fitted, terms, exclude, which)
        target = evaluation.values(fitted, data, selection, which)
        return evaluation.simulate(fitted, target, size, seed, unconditional)

    def grid(
        self, *columns: str | Sequence[str], n: int | None = None, at: Any = None, **values: Any
    ) -> pd.DataFrame:
        """Return a frame to predict at, with every combination of the values below.

        With no columns and no values, all the inputs vary, except offsets and random effects'
        groups. Otherwise any column left is held at its mean or its first level. A random effect
        is held at its first group, so predict with ``exclude="re(g)"`` for the population. The
        column of a Cox model's ``strata(g)`` is held at its first level too, unless it is named.
        Strata of several columns or of an expression need a value for each of their columns.

        Parameters
        ----------
        *columns : str or list of str
            Each runs across its range, or over all its levels. The first varies most slowly.
        n : int, optional
            The points across each range: 100, or if all inputs vary, as many of those as keep the
            grid to about 10,000 rows.
        at, **values
            A value or a list of them for other columns. ``at`` is a mapping, for awkward names, or
            one row of the data.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x1) * s(x2) + s(x3)", data).fit()
        >>> new = result.grid("x1", "x2", n=20, x3=0.5)
        """
        return prediction_grid(self._fitted, columns, n, at, values)

    # Tests and diagnostics

    def anova(self, levels: bool = False) -> pd.DataFrame:
        """Test that the `effect` of each term is zero, with all the other terms in the model.

        With ``levels``, a term such as ``s(x, by=g)`` is followed by a test of each level's curve.

        Returns
        -------
        DataFrame
            ``edf``, ``statistic`` and ``pvalue`` by term. For a term with a penalised part the
            statistic is twice a log likelihood ratio, plus up to 5 for a rough spline. Its null
            distribution allows for the choice of the term's smoothing (Crainiceanu and Ruppert,
            2004; Greven et al., 2008). For any other term it is Wald's F, beside random effects
            with Satterthwaite's degrees of freedom. In a robust fit, a penalised term has a score
            statistic over its mean. A term that predicts some responses almost perfectly is
            tested by fits with and without it, so each such term costs one or two more fits.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x1) + s(x3)", data).fit()
        >>> tests = result.anova()
        >>> significant = tests[tests.pvalue < 0.05]
        """
        return self._fitted.with_others(attrgetter("tests_by_level" if levels else "tests"))

    def check(self) -> pd.DataFrame:
        """Check the model's assumptions against its residuals.

        Returns
        -------
        DataFrame
            A row for each check that applies, of overdispersion, autocorrelation, imprecise
            weights, changing variance, heavy tails, skew, excess zeros, impossible responses,
            skewed input, proportional hazards, concurvity, near interpolation and signal beyond
            the features; and for a quantile, the share below it and the rows beyond it. Each has a
            ``statistic``, a ``pvalue`` if the check is a test, and ``advice`` on what to write
            instead, which is empty if the model passes.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x1) + s(x3)", data).fit()
        >>> checks = result.check()
        >>> failed = checks[checks.advice != ""]
        """
        with progress_bar():
            return check_table(self._fitted)

    def diagnostics(self) -> pd.DataFrame:
        """Return Gu's (1992) diagnostics, which treat each term as a centred vector over the rows.

        Returns
        -------
        DataFrame
            A row for each term, then "Fit", "Response" and "Residual". ``pi`` is the term's share
            of the fit, and sums to one. ``kappa`` is the root of its variance inflation factor,
            which is large under concurvity. ``cos_y`` and ``cos_e`` are the cosines with the
            response and the residual, and ``norm`` is the length. A term that is zero has no
            angles, so NaN.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x1) + s(x3)", data).fit()
        >>> shares = result.diagnostics().pi[["s(x1)", "s(x3)"]]
        >>> print(round(shares.sum(), 6))
        1.0
        """
        fitted = self._fitted
        fitted.require_responses("diagnostics()")
        fitted.require_one_predictor("diagnostics()")
        fitted.observed("diagnostics()")
        with progress_bar():
            terms = list(fitted.edf.index)
            return cosine_diagnostics(fitted.working, fitted.estimate.posterior, terms)

    def project(self, terms: str | Iterable[str]) -> float:
        """Return the share of the fit that is lost by projecting it on fewer terms (Gu, 2004).

        The share is of the fit's weighted sum of squares about its mean, on the scale of the link.
        A few per cent or less suggests that ``terms``, with any intercept, are enough.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x1) * s(x2) + s(x3)", data).fit()
        >>> lost = result.project(["s(x1)", "s(x2)", "s(x3)"])
        """
        fitted = self._fitted
        fitted.require_responses("project()")
        fitted.require_one_predictor("project()")
        fitted.observed("project()")
        kept = chosen(fitted.design, terms, None)
        with progress_bar():
            return projection_ratio(fitted.working, fitted.estimate.posterior, kept)

    # Plots, which import matplotlib on first use

    def plot(
        self,
        terms: Terms = None,
        *,
        residuals: bool = False,
        rug: bool = True,
        mask: float | None = 0.1,
        alpha: float = 0.05,
        simultaneous: bool = False,
        sharey: bool = False,
        unconditional: bool = False,
        explain: Any = None,
        ax: Any = None,
    ) -> Any:
        """Plot the `effect` of each term, on the scale of the link.

        One numeric input gives a curve with its band, two give filled contours, and a factor gives
        points with intervals or a curve for each level. Further inputs are shown in slices. From
        8 to 30 curves get a small panel each, unless ``ax`` is given.

        Parameters
        ----------
        terms : str or list of str, optional
            By default, all but the intercept and offsets. A model with ``auto()``, or a wide one
            with ``select=True``, gets a bar chart of its `importance` and its 11 largest terms.
        residuals : bool
            Add partial residuals to curves and points: the effect plus the working residual.
        rug : bool
            Mark where the data lie.
        mask : float or None
            Leave a surface blank where no data lie within this share of the plot's size.
        alpha, simultaneous
            The intervals, as in `Prediction.summary_frame`. Each curve has its own.
        sharey : bool
            Put all curves and points on one vertical scale, to compare the terms' sizes.
        explain : one row of data, optional
            Draw that row's `explain` in place of the terms, on one Axes.
        ax : Axes or sequence of Axes, optional
            One for each panel. By default they are those of a new figure.

        Returns
        -------
        ndarray of Axes
            One for each panel. If ``terms`` is a string or ``ax`` is one Axes, and there is a
            single panel, that Axes itself. The first of a term's small panels stands for them all.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x1) + s(x3)", data).fit()
        >>> left, right = result.plot(sharey=True)
        >>> ax = result.plot("s(x3)", residuals=True)
        """
        from ssanova._plots.bars import draw_explanation
        from ssanova._plots.marks import Band
        from ssanova._plots.terms import TermPlot

        if explain is not None:
            return draw_explanation(self._fitted, explain, terms, ax)
        band = Band(alpha, simultaneous, unconditional)
        return TermPlot.of(self._fitted, band, residuals, rug, mask).draw(terms, sharey, ax)

    def plot_curves(
        self,
        x: str,
        by: str | None = None,
        levels: Any = None,
        *,
        at: Any = None,
        exclude: Terms = None,
        which: str = "mean",
        observations: bool = False,
        quantiles: Any = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        unconditional: bool = False,
        n: int = 200,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the whole fit along a column, with a curve and a band for each group.

        Random effects are left out, unless ``x``, ``by`` or ``at`` names their groups. From 8
        to 30 curves get a small panel each, unless ``ax`` is given, and the first is returned.

        Parameters
        ----------
        x, by : str
            The column across the plot, and the one that tells the curves apart.
        levels : sequence, optional
            The values of ``by`` to draw: by default its levels, or three values in its range.
        at : mapping or one row of the data, optional
            A value for other columns. Any column left is held as in `grid`.
        exclude, which
            As in `predict`.
        observations : bool
            Add the observed responses.
        quantiles : sequence of float, optional
            Draw these quantiles of the response, as in `ppf`, in the place of the mean.
        alpha, simultaneous
            The intervals, as in `Prediction.summary_frame`. Each curve has its own.
        n : int
            The number of points along each curve.
        ax : Axes, optional
            By default, that of a new figure.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> data["side"] = (data.x2 > 0.5).map({False: "left", True: "right"})
        >>> result = ssanova.SSANOVA("y ~ s(x3) * side", data).fit()
        >>> ax = result.plot_curves("x3", by="side")
        """
        from ssanova._plots.distribution import draw_centiles
        from ssanova._plots.groups import draw_curves
        from ssanova._plots.marks import Band
        from ssanova._plots.sections import Section

        require_within_strata(self._fitted, x, by)
        section = Section.of(self._fitted, (x,), by, at, exclude, which, n)
        if quantiles is not None:
            if which != "mean":
                raise SSANOVAError("quantiles= are those of the response. Leave out which=.")
            return draw_centiles(section, quantiles, levels, observations, ax)
        band = Band(alpha, simultaneous, unconditional)
        return draw_curves(section, band, levels, observations, ax)

    def plot_surface(
        self,
        x: str,
        y: str,
        by: str | None = None,
        levels: Any = None,
        *,
        at: Any = None,
        exclude: Terms = None,
        which: str = "mean",
        mask: float | None = 0.1,
        rug: bool = True,
        n: int = 90,
        ax: Any = None,
    ) -> Any:
        """Plot the whole fit over two columns, with a panel for each group, all on one scale.

        Parameters
        ----------
        x, y : str
            The columns across the plot and up it, which hold numbers or dates.
        by, levels, at
            As in `plot_curves`.
        mask, rug, ax
            As in `plot`.
        n : int
            The number of points along each side.

        Returns
        -------
        Axes
            Or with ``by``, an array of one for each group. By default those are up to 30 levels.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x1) * s(x2) + s(x3)", data).fit()
        >>> ax = result.plot_surface("x1", "x2")
        """
        from ssanova._plots.groups import draw_surfaces
        from ssanova._plots.sections import Section

        require_within_strata(self._fitted, x, y, by)
        section = Section.of(self._fitted, (x, y), by, at, exclude, which, n)
        return draw_surfaces(section, levels, mask, rug, ax)

    def plot_difference(
        self,
        x: str,
        by: str,
        levels: Any = None,
        *,
        at: Any = None,
        exclude: Terms = None,
        which: str = "mean",
        alpha: float = 0.05,
        simultaneous: bool = True,
        unconditional: bool = False,
        n: int = 200,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the difference between two groups' curves, and shade where its band excludes zero.

        ``levels=(a, b)`` gives the curve at ``by=a`` less that at ``by=b``. For a column of two
        values the default is the second less the first. The other parameters are those of
        `plot_curves`, but the band is simultaneous by default.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> data["side"] = (data.x2 > 0.5).map({False: "left", True: "right"})
        >>> result = ssanova.SSANOVA("y ~ s(x3) * side", data).fit()
        >>> ax = result.plot_difference("x3", by="side")
        """
        from ssanova._plots.groups import draw_difference
        from ssanova._plots.marks import Band
        from ssanova._plots.sections import Section

        require_within_strata(self._fitted, by)
        section = Section.of(self._fitted, (x,), by, at, exclude, which, n)
        return draw_difference(section, Band(alpha, simultaneous, unconditional), levels, ax)

    def plot_residuals(self, *, ax: Any = None) -> Any:
        """Plot four checks of the model, from `resid_quantile`.

        The first two are those residuals against the fit, and against normal quantiles. The third
        is their autocorrelation if the model has a time, and otherwise their histogram. The last
        sets the responses beside the fit: in bins for proportions, and as frequencies for counts.

        With several predictors or a latent process, any autocorrelation is second. The third is a
        worm plot, and the last is a rootogram for independent counts and otherwise the histogram.

        For a quantile the first is the plain residuals, and the second is the share of the
        responses below the fit, in bins.

        For a survival model they are the deviance residuals against the fit, the cumulative hazard
        of the Cox-Snell residuals, the martingale residuals against the fit, and the scaled
        Schoenfeld residuals of the least proportional term against time.

        ``ax`` takes four Axes, and an array of the four is returned.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x3)", data).fit()
        >>> result.plot_residuals().shape
        (4,)
        """
        from ssanova._plots.distribution import draw_law_residuals, draw_quantile_residuals
        from ssanova._plots.residuals import draw_residuals
        from ssanova._plots.survival import draw_survival_residuals

        fitted, family = self._fitted, self._fitted.estimate.family
        if fitted.joint or fitted.process:
            axes = draw_law_residuals(fitted, ax)
        elif isinstance(family, Pinball):
            axes = draw_quantile_residuals(fitted, family.q, ax)
        elif family.is_rate:
            axes = draw_survival_residuals(fitted, ax)
        else:
            axes = draw_residuals(fitted, ax)
        return np.array(axes)

    def plot_score(self, term: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the criterion against λ, for three decades on each side of the fit.

        Parameters
        ----------
        term : str, optional
            The term or subspace whose λ_i move, with the others held. By default all move by the
            same factor.
        ax : Axes, optional
            By default, that of a new figure.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x1) + s(x3)", data).fit()
        >>> ax = result.plot_score("s(x3)")
        """
        from ssanova._plots.score import draw_score

        self._fitted.require_one_predictor("plot_score()")
        with progress_bar():
            return draw_score(self._fitted, term, ax)

    # The summary, other responses, and files

    def summary(self, alpha: float = 0.05) -> Any:
        """Return the summary: print it, or call its ``as_text``, ``as_html`` or ``as_latex``.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x3)", data).fit()
        >>> text = result.summary().as_text()
        """
        from ssanova._results.summary_content import summarise

        return summarise(self._fitted, alpha)

    def refit(self, y: Any) -> "SSANOVAResults":
        """Fit another response with the same design and settings, choosing the smoothing anew.

        The design's matrices and decompositions are kept between calls.

        Parameters
        ----------
        y : array_like
            By position, a value for each row used or for each row of the data. The index of a
            Series is ignored, so that a shuffled one is a permutation. It is on the scale of the
            formula's left side, so already transformed; for a binomial model, a proportion.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x3)", data).fit()
        >>> other = result.refit(data.truth)
        """
        return SSANOVAResults(self._refitter.refit(self._fitted, y), self._refitter)

    def save(self, path: str | os.PathLike[str], *, rows: bool = True) -> None:
        """Write the model to a file that `ssanova.load` opens, in this and every later release.

        The file is a zip of JSON and arrays, with no pickle. It appears whole or not at all.

        Parameters
        ----------
        path : str or path
            The file to create or replace.
        rows : bool
            Keep the observations, which residuals, `refit` and ``data=None`` need. Only a low-rank
            model can do without them. A fit to a Dask frame never keeps them.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x3)", data).fit()
        >>> result.save("fit.ssanova")
        >>> ssanova.load("fit.ssanova").nobs
        400
        """
        from ssanova._storage import models

        models.write(path, self._fitted, rows)


def load(
    path: str | os.PathLike[str], *, context: Mapping[str, Any] | None = None, trusted: bool = False
) -> Any:
    """Open the result that ``save`` wrote: an `SSANOVAResults`, or that of a `Density`.

    Parameters
    ----------
    path : str or path
        The file.
    context : mapping, optional
        The functions and modules of your own that the model uses, as they were given to `SSANOVA`.
        Constants are in the file. A function that is a bound is needed only by ``refit``, under a
        name such as ``"constraints[0].upper"``.
    trusted : bool
        Accept any Python expression in the formula. By default the file may use only arithmetic,
        known functions of numpy, pandas and formulaic, and what is in ``context``.

    Returns
    -------
    SSANOVAResults or DensityResults
        Whichever was saved.

    Raises
    ------
    SSANOVAError
        If the file is damaged, is not a saved model, comes from a newer release, or needs
        ``context`` or ``trusted``.

    Examples
    --------
    >>> import ssanova
    >>> data = ssanova.datasets.load_interaction()
    >>> result = ssanova.SSANOVA("y ~ s(x3)", data).fit()
    >>> result.save("fit.ssanova")
    >>> again = ssanova.load("fit.ssanova")
    """
    from ssanova._storage import models

    fitted = models.read(path, context or {}, trusted)
    return (DensityResults if fitted.estimate.family.name == "density" else SSANOVAResults)(fitted)


load.__module__ = "ssanova"
