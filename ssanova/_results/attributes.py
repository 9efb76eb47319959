"""The numbers that describe a fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ssanova._design.dataset import Dataset
from ssanova._design.design import Design
from ssanova._fitting import totals
from ssanova._fitting.estimation import Estimate, Settings
from ssanova._inference.prediction import critical_value
from ssanova._likelihoods.families import to_statsmodels
from ssanova._linalg import Array, gram, matmul
from ssanova._messages import SSANOVAError, progress_bar
from ssanova._optimize.options import to_theta
from ssanova._results.observed import Observed


@dataclass(frozen=True)
class Facts:
    """The response's name, its label for a success, and the counts of dropped rows."""

    response: str
    success: Any
    absent: int
    weightless: int


class Attributes:
    """The attributes of `SSANOVAResults`. Each access gives a copy."""

    def __init__(
        self, estimate: Estimate, settings: Settings, facts: Facts, observed: Observed | None
    ) -> None:
        self._estimate, self._settings, self._facts, self._kept = (
            estimate,
            settings,
            facts,
            observed,
        )

    @property
    def _design(self) -> Design:
        return self._estimate.posterior.design

    def _observed(self, asked: str) -> Observed:
        if self._kept is None:
            raise SSANOVAError(
                f"{asked} needs the rows of the fit, and this model was saved without them. Pass "
                "data where it takes any, or save the model with rows=True."
            )
        return self._kept

    @cached_property
    def _scored(self) -> Dataset:
        """The observations with their linear predictor."""
        with progress_bar():
            return totals.scored(self._observed("This result").data, self._estimate.posterior)

    @property
    def _working(self) -> Dataset:
        """The Gaussian data of which the posterior is the fit."""
        if self._estimate.family.is_linear:
            return self._observed("This result").data
        return totals.working(self._scored, self._estimate.family)

    @property
    def _scale_is_known(self) -> bool:
        return bool(self._settings.search.scale or self._estimate.family.scale)

    @property
    def _df(self) -> float:
        """The degrees of freedom of the t distribution behind intervals and tests."""
        return np.inf if self._scale_is_known else max(self.df_resid, 1.0)

    @cached_property
    def _goodness(self) -> totals.Goodness:
        return totals.goodness(
            self._scored, self._estimate.family, self.scale, self._scale_is_known
        )

    # The unpenalised coefficients

    @property
    def params(self) -> pd.Series:
        """The unpenalised coefficients, in the data's units (per day for dates)."""
        design = self._design
        return pd.Series(matmul(design.units, self._estimate.posterior.d), design.column_names)

    def cov_params(self) -> pd.DataFrame:
        """Return the posterior covariance of `params`."""
        root = matmul(self._estimate.posterior.fixed_root(), self._design.units.T)
        names = self._design.column_names
        return pd.DataFrame(self.scale * gram(root), names, names)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        covariance = self.cov_params()
        return pd.Series(np.sqrt(np.diag(covariance)), covariance.index)

    @property
    def tvalues(self) -> pd.Series:
        """`params` over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`: Student's, or normal if the scale is known."""
        below = -self.tvalues.abs()
        return 2 * (special.ndtr(below) if np.isinf(self._df) else special.stdtr(self._df, below))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the lower (column 0) and upper (column 1) limits for `params`."""
        half_width = critical_value(alpha, self._df) * self.bse
        return pd.DataFrame({0: self.params - half_width, 1: self.params + half_width})

    # The observations

    def _by_observation(self, values: Array) -> pd.Series:
        return pd.Series(
            values, self._observed("This result").in_memory("This result").index, copy=True
        )

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean of each observation that was used; lazy for a Dask frame."""
        if (lazy := self._observed("fittedvalues").lazy) is not None:
            return lazy.fitted(self._estimate, residuals=False)
        return self._by_observation(self._estimate.family.link.mean(self._scored.rows.eta))

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        observed = self._observed("resid")
        if observed.lazy is not None:
            return observed.lazy.fitted(self._estimate, residuals=True)
        return observed.data.rows.y - self.fittedvalues

    @cached_property
    def _leverage(self) -> Array:
        self._observed("hat_diag").in_memory("hat_diag")
        with progress_bar():
            return np.clip(self._estimate.leverage(self._working.rows), 0, 1)

    @property
    def hat_diag(self) -> pd.Series:
        """The diagonal of the hat matrix A, which takes y to the fit at fixed smoothing."""
        return self._by_observation(self._leverage)

    @property
    def resid_loo(self) -> pd.Series:
        """Each residual as it would be with its row left out, at the same smoothing.

        For a family this is the one-step approximation.
        """
        remainder = np.maximum(1 - self._leverage, 1e-12)
        if self._estimate.family.is_linear:
            return self.resid / remainder
        rows = self._working.rows
        left_out = rows.eta - (rows.y - rows.eta) * self._leverage / remainder
        return self._by_observation(self._scored.rows.y - self._estimate.family.link.mean(left_out))

    @property
    def cooks_distance(self) -> pd.Series:
        """Cook's distance of each observation, with tr A as the number of parameters."""
        leverage, rows = self._leverage, self._working.rows
        squares = rows.weights * (rows.y - self._scored.rows.eta) ** 2 / self.scale
        remainder = np.maximum(1 - leverage, 1e-12)
        return self._by_observation(
            squares * leverage / (max(self._estimate.trace, 1e-12) * remainder**2)
        )

    # The fit as a whole

    @property
    def nobs(self) -> int:
        """The number of observations used."""
        return self._estimate.n

    @property
    def df_model(self) -> float:
        """tr A, less one for an intercept."""
        return self._estimate.trace - self._design.schema.formula.intercept

    @property
    def df_resid(self) -> float:
        """n - tr A."""
        return self.nobs - self._estimate.trace

    @property
    def scale(self) -> float:
        """The error variance at unit weight, or a family's scale."""
        return self._estimate.scale

    @property
    def family(self) -> Any:
        """The statsmodels family. A negative binomial's dispersion is its ``alpha``."""
        return to_statsmodels(self._estimate.family)

    @property
    def deviance(self) -> float:
        """The deviance, which for Gaussian data is the weighted residual sum of squares."""
        return self._goodness.deviance

    @property
    def rsquared(self) -> float:
        """The share of the deviance about the mean that the fit explains."""
        goodness = self._goodness
        if goodness.null_deviance <= 1e-6 * self.scale:  # the response is constant
            return 1.0
        return 1 - goodness.deviance / goodness.null_deviance

    @property
    def llf(self) -> float:
        """The log likelihood of the observations given the fitted function."""
        return self._goodness.llf

    @property
    def aic(self) -> float:
        """-2 `llf` + 2 tr A."""
        return -2 * self.llf + 2 * self._estimate.trace

    @property
    def bic(self) -> float:
        """-2 `llf` + log(n) tr A."""
        return float(-2 * self.llf + np.log(self.nobs) * self._estimate.trace)

    # The smoothing

    @property
    def score(self) -> float:
        """The value of the criterion at the chosen smoothing parameters."""
        return float(self._estimate.scores[-1])

    @property
    def converged(self) -> bool:
        """Whether the search met its tolerance."""
        return self._estimate.converged

    @property
    def engine(self) -> str:
        """The engine that gave the fit: "exact" or "lowrank"."""
        return self._estimate.engine

    @property
    def _subspace_names(self) -> list[str]:
        return [part.name for part in self._design.subspaces]

    @property
    def smoothing(self) -> pd.Series:
        """λ_i of RSS / n + Σ λ_i ‖f_i‖², by subspace. It is infinite where f_i is dropped."""
        values = to_theta(self._estimate.posterior.theta, self.nobs)
        return pd.Series(values, self._subspace_names, name="smoothing")

    @property
    def history(self) -> pd.DataFrame:
        """The ``iteration``, ``score`` and each λ_i, from the start values to the optimum."""
        scores = self._estimate.scores
        steps = pd.DataFrame({"iteration": np.arange(len(scores)), "score": scores})
        values = to_theta(self._estimate.thetas, self.nobs)
        return pd.concat([steps, pd.DataFrame(values, columns=self._subspace_names)], axis=1)

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each term, which sum to `df_model`."""
        design = self._design
        terms = [term.label for term in design.schema.formula.terms if "offset" not in term.kinds]
        owners = np.array([part.term for part in design.subspaces], dtype=object)
        values = [
            np.sum(design.column_terms == t) + self._estimate.edf[owners == t].sum() for t in terms
        ]
        lost = [self._estimate.lost_edf(term) for term in terms]
        return pd.Series(np.subtract(values, lost), terms, dtype=float, name="edf")

    @property
    def variances(self) -> pd.Series:
        """The variance of each random effect; by subspace for a random curve."""
        design = self._design
        random = {term.label for term in design.schema.formula.terms if "re" in term.kinds}
        values = pd.Series(
            self.scale * self._estimate.posterior.theta, self._subspace_names, name="variance"
        )
        return values.loc[[part.name for part in design.subspaces if part.term in random]]
