"""What kind of model the arguments of `SSANOVA` describe, before any row is read."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ssanova._data.series.neighbours import Series
from ssanova._data.variables.variable import Context
from ssanova._formula.formulas import Formulas
from ssanova._formula.survival import as_survival, censoring_call
from ssanova._formula.terms import Formula
from ssanova._formula.varying import for_parameters
from ssanova._inference.facts import SCALE, VARIANCE
from ssanova._likelihoods.distributions.distribution import Distribution
from ssanova._likelihoods.distributions.gaussian import Gaussian
from ssanova._likelihoods.distributions.multinomial import Multinomial
from ssanova._likelihoods.distributions.table import as_distribution
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.families.ordinal import Ordinal
from ssanova._likelihoods.families.quantile import Pinball
from ssanova._likelihoods.families.rates import Cox, Hazard
from ssanova._likelihoods.families.table import as_family
from ssanova._likelihoods.joint import Predicted
from ssanova._messages import SSANOVAError
from ssanova._supported import PARTS, require_supported


@dataclass(frozen=True)
class Specification:
    """The formulas of a model, and what it assumes of its response.

    Attributes
    ----------
    family : with several predictors, the `Predicted` family of the first.
    distribution : None for a model with one predictor.
    series : the reader of any ``errors=``.
    censoring : the name of the call that holds a censored response, if there is one.
    strata : the columns in any ``strata()`` of a survival model.
    variance_name : what the results call a model of the variance, as its argument did.
    """

    formulas: Formulas
    family: Family
    distribution: Distribution | None
    series: Series | None
    censoring: str
    strata: list[str]
    variance_name: str

    @classmethod
    def of(cls, formulas: Formulas, family: Any, series: Series | None, context: Context) -> Self:
        """Read ``family=``, whose meaning depends on the formulas and on the errors."""
        censoring, variance_name = censoring_call(formulas.main, context), VARIANCE
        distribution = as_distribution(family, bool(formulas.varying), bool(censoring))
        is_plain_ar1 = series and not (series.errors.nugget or censoring)
        if is_plain_ar1 and type(distribution) is Gaussian:  # and not the t, its subclass
            formulas, distribution, variance_name = _as_variance(formulas), None, SCALE
        family = Predicted.of(distribution) if distribution else as_family(family)
        formulas, strata = _formulas_for(family, formulas)
        series = _series_for(family, distribution, series)
        return cls(formulas, family, distribution, series, censoring, strata, variance_name)

    @property
    def parts(self) -> dict[str, bool | str]:
        """Which of the `PARTS` it uses, with what a message is to call some of them."""
        formulas, family, series = self.formulas, self.family, self.series
        return {
            "family": not (family.is_linear or self.distribution) and family.label,
            "own scale": not family.takes_scale and f"the {family.name} family",
            "survival": family.is_rate and f"the {family.name} family",
            "cox": isinstance(family, Cox),
            "hazard": isinstance(family, Hazard),
            "quantile": isinstance(family, Pinball) and family.label,
            "ordinal": isinstance(family, Ordinal),
            "errors": series is not None,
            "latent": series is not None and series.is_latent and _latent_name(series),
            "estimated rho": series is not None and series.errors.rho is None,
            "joint": self._joint_name,
            "classes": isinstance(self.distribution, Multinomial),
            "variance": formulas.variance is not None,
            "lags": any(factor.kind == "lags" for factor in formulas.joined.factors),
            "bar": any(each.correlated for each in (formulas.main, *formulas.varying.values())),
            "df": any(option.name == "df" for option in formulas.joined.options),
            "automatic": any(each.automatic for each in formulas),
        }

    @property
    def _joint_name(self) -> str:
        """What a message is to call a model with several predictors; or nothing for others."""
        if self.distribution is None:
            return ""
        if self.formulas.varying:
            return "varying="
        family = f"the {self.distribution.name} family"
        return f"{self.censoring}() with {family}" if self.censoring else family


def as_context(given: Any) -> dict[str, Any]:
    """Return a copy of ``context=``."""
    if given is not None and not isinstance(given, Mapping):
        raise SSANOVAError(f"context= must be a dict of names, not {type(given).__name__}.")
    return dict(given or {})


def require_one_response(formula: Formula, response: Any) -> None:
    if bool(formula.response) == (response is not None):
        raise SSANOVAError("Give the response once: on the left of '~', or as response=.")


def _as_variance(formulas: Formulas) -> Formulas:
    """Return a Gaussian ``varying=`` as ``variance=``, whose errors may be exactly AR(1)."""
    if formulas.variance is not None:
        require_supported({"joint": "varying=", "variance": True})
    (scale,) = for_parameters(formulas.varying, ["scale"], "gaussian", None)
    return replace(formulas, variance=scale, varying={})


def _formulas_for(family: Family, formulas: Formulas) -> tuple[Formulas, list[str]]:
    """Return the formulas as the family reads them, and the strata of a survival model."""
    if not family.is_rate:
        return formulas, []
    main, strata = as_survival(formulas.main)
    if isinstance(family, Cox):
        main = replace(main, intercept=True)  # for the factors' coding
    return replace(formulas, main=main), strata


def _series_for(
    family: Family, distribution: Distribution | None, series: Series | None
) -> Series | None:
    """Return the series with whether its errors are latent, as they are beside any other noise."""
    if series is None:
        return None
    name, has_nugget = (distribution or family).name, series.errors.nugget
    if has_nugget and name != "gaussian":
        raise SSANOVAError(
            f"nugget=True is for a Gaussian response. The {name} family has noise of its own "
            "beside the process, so leave it out."
        )
    if name == "gaussian" and not (has_nugget or family.is_linear):
        raise SSANOVAError(
            "With a link or with censoring, Gaussian errors=AR1() need nugget=True, which adds "
            "independent errors to the process."
        )
    if family.link.has_units and not family.admits(np.array([-1e10, 1e10])):
        raise SSANOVAError(
            f"The process of errors=AR1() could take {family.label} outside its range. Use the "
            f"{family.links[0]} link."
        )
    return replace(series, is_latent=has_nugget or not family.is_linear)


def _latent_name(series: Series) -> str:
    return "AR1(nugget=True)" if series.errors.nugget else PARTS["latent"]
