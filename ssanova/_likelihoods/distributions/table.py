"""The distributions by name, and the reading of ``family=`` for a fit with several predictors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ssanova._likelihoods.distributions.beta import Beta
from ssanova._likelihoods.distributions.beta_binomial import BetaBinomial
from ssanova._likelihoods.distributions.binomial import Binomial
from ssanova._likelihoods.distributions.box_cox import BoxCoxT
from ssanova._likelihoods.distributions.distribution import Distribution
from ssanova._likelihoods.distributions.gamma import Gamma
from ssanova._likelihoods.distributions.gaussian import Gaussian
from ssanova._likelihoods.distributions.gev import ExtremeValue
from ssanova._likelihoods.distributions.inverse_gaussian import InverseGaussian
from ssanova._likelihoods.distributions.lognormal import Lognormal
from ssanova._likelihoods.distributions.multinomial import Multinomial
from ssanova._likelihoods.distributions.negative_binomial import NegativeBinomial
from ssanova._likelihoods.distributions.poisson import Poisson
from ssanova._likelihoods.distributions.shash import SinhArcsinh
from ssanova._likelihoods.distributions.student import StudentT
from ssanova._likelihoods.distributions.tweedie import Tweedie
from ssanova._likelihoods.distributions.weibull import Weibull
from ssanova._likelihoods.distributions.zeros import Truncation, ZeroInflation
from ssanova._likelihoods.families.quantile import Quantile
from ssanova._likelihoods.families.table import FAMILIES, as_family, family_name
from ssanova._messages import SSANOVAError, listing

_CLASSES: tuple[type[Distribution], ...] = (
    Gaussian,
    Binomial,
    Poisson,
    Gamma,
    NegativeBinomial,
    InverseGaussian,
    Tweedie,
    Beta,
    StudentT,
    Lognormal,
    Weibull,
    BetaBinomial,
    ExtremeValue,
    SinhArcsinh,
    BoxCoxT,
    Multinomial,
)
DISTRIBUTIONS = {cls.name: cls for cls in _CLASSES}


@dataclass(frozen=True)
class ZeroInflated:
    """A ``family=`` for counts, some of which are zero whatever their mean.

    The chance of such an extra zero is the parameter ``zero``, with a logit link. It is constant
    unless ``varying=`` gives it a formula.

    Parameters
    ----------
    family : {"poisson", "negativebinomial", "binomial", "betabinomial"}
        The family of the other counts, which may be zero too.

    Examples
    --------
    >>> import ssanova
    >>> from statsmodels.datasets import randhie
    >>> data = randhie.load_pandas().data[::10]
    >>> family = ssanova.ZeroInflated("poisson")
    >>> result = ssanova.SSANOVA("mdvis ~ s(disea)", data, family=family).fit()
    """

    family: Any

    __module__ = "ssanova"


@dataclass(frozen=True)
class Hurdle:
    """A ``family=`` in which one chance gives all the zeros, and another family the rest.

    That chance is the parameter ``zero``, with a logit link. It is constant unless ``varying=``
    gives it a formula.

    Parameters
    ----------
    family : str
        The family of the positive responses. For counts it is "poisson" or "negativebinomial",
        without their zeros; for amounts "gamma", "lognormal", "weibull", "inversegaussian" or
        "bct"; and for proportions "beta".

    Examples
    --------
    >>> import ssanova
    >>> from statsmodels.datasets import fair
    >>> data = fair.load_pandas().data
    >>> family, varying = ssanova.Hurdle("gamma"), {"zero": "~ rate_marriage"}
    >>> result = ssanova.SSANOVA("affairs ~ age", data, family=family, varying=varying).fit()
    """

    family: Any

    __module__ = "ssanova"


def _name_of(given: Any) -> str:
    """Return the name of a family, which must have its usual link and no fixed parameter."""
    if isinstance(given, str):
        return family_name(given, DISTRIBUTIONS)
    if (family := as_family(given)) != as_family(family.name):
        raise SSANOVAError(
            "A fit with several predictors takes no other link and no fixed parameter. Write "
            f"family={family.name!r}."
        )
    return family.name


def _can_be_inflated(base: Distribution) -> bool:
    """Whether it is a distribution of counts."""
    return base.is_discrete and not isinstance(base, Multinomial)


def _can_have_hurdle(base: Distribution) -> bool:
    """Whether it is a distribution of positive amounts, or of counts without an upper end."""
    if base.is_continuous:
        return base.support[0] == 0
    return _can_be_inflated(base) and not base.has_trials


def _base(given: ZeroInflated | Hurdle, suits: Callable[[Distribution], bool]) -> Distribution:
    allowed = [name for name, cls in DISTRIBUTIONS.items() if suits(cls())]
    is_nested = isinstance(given.family, ZeroInflated | Hurdle)
    if is_nested or (name := _name_of(given.family)) not in allowed:
        raise SSANOVAError(
            f"{type(given).__name__} takes one of {', '.join(map(repr, allowed))}, not "
            f"{given.family!r}."
        )
    return DISTRIBUTIONS[name]()


def as_distribution(given: Any, varies: bool, is_censored: bool) -> Distribution | None:
    """Read ``family=``, if the model needs several predictors. Otherwise `as_family` is to."""
    if given is ZeroInflated or given is Hurdle:
        raise SSANOVAError(f"{given.__name__} needs a family, as in {given.__name__}('poisson').")
    if isinstance(given, Quantile) and (varies or is_censored):
        raise SSANOVAError(
            "A Quantile takes no varying= and no censored response. It finds the spread by itself. "
            "Or fit a whole distribution such as family='shash', and use ppf()."
        )
    found: Distribution | None
    if isinstance(given, ZeroInflated):
        found = ZeroInflation(_base(given, _can_be_inflated))
    elif isinstance(given, Hurdle):
        found = Truncation(_base(given, _can_have_hurdle))
    elif not (varies or is_censored or isinstance(given, str)):
        return None
    elif (name := _name_of(given)) in FAMILIES and not varies:
        if not is_censored or FAMILIES[name].is_rate:
            return None
        found = DISTRIBUTIONS[name]() if name in DISTRIBUTIONS else None
    elif name not in DISTRIBUTIONS:
        raise SSANOVAError(f"The {name} family has no parameter for varying= to give a formula.")
    else:
        found = DISTRIBUTIONS[name]()
    if found is None or (is_censored and not found.is_continuous):
        continuous = [name for name, cls in DISTRIBUTIONS.items() if cls().is_continuous]
        raise SSANOVAError(
            "A censored response needs family='cox' or family='hazard' for Surv(), or a continuous "
            f"distribution such as {listing(sorted(continuous, reverse=True))}."
        )
    return found
