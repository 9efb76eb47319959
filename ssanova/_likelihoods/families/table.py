"""The families by name, and their translation from and to those of statsmodels."""

import re
from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

from ssanova._likelihoods.families.beta import Beta
from ssanova._likelihoods.families.binomial import Binomial
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.families.gamma import Gamma
from ssanova._likelihoods.families.gaussian import Gaussian
from ssanova._likelihoods.families.inverse_gaussian import InverseGaussian
from ssanova._likelihoods.families.negative_binomial import NegativeBinomial
from ssanova._likelihoods.families.ordinal import Ordinal
from ssanova._likelihoods.families.poisson import Poisson
from ssanova._likelihoods.families.quantile import Pinball, Quantile
from ssanova._likelihoods.families.quasi import QuasiBinomial, QuasiPoisson
from ssanova._likelihoods.families.rates import Cox, Hazard, Intensity
from ssanova._likelihoods.families.student import StudentT
from ssanova._likelihoods.families.tweedie import Tweedie
from ssanova._likelihoods.links import Link
from ssanova._messages import SSANOVAError, choose

_CLASSES: tuple[type[Family], ...] = (
    Gaussian,
    Binomial,
    Poisson,
    Gamma,
    NegativeBinomial,
    QuasiPoisson,
    QuasiBinomial,
    InverseGaussian,
    Tweedie,
    Beta,
    StudentT,
    Ordinal,
    Cox,
    Hazard,
)
FAMILIES = {cls.name: cls for cls in _CLASSES}
SAVED_FAMILIES = FAMILIES | {cls.name: cls for cls in (Intensity, Pinball)}
_ALIASES = {"nb": "negativebinomial", "negbin": "negativebinomial", "normal": "gaussian"}
_ALIASES |= {"tw": "tweedie", "betar": "beta", "scat": "t", "studentt": "t", "ocat": "ordinal"}
_ALIASES |= {"coxph": "cox", "multinom": "multinomial", "lnorm": "lognormal", "bcto": "bct"}
_BY_POWER: dict[float, type[Family]] = {0: Gaussian, 1: QuasiPoisson, 2: Gamma, 3: InverseGaussian}
# Families of other packages, by a pattern of their names, with what to do without them. The nearest
# spelling would mislead, as the binomial does for a multinomial.
_LACKING = {
    "categor|softmax": "For classes, use family='multinomial', or 'ordinal' if they have an order.",
    "exponential|loglogis|gompertz": (
        "For positive amounts, use family='gamma'. For times that may be censored, use "
        "family='weibull' or family='hazard' with the response Surv(time, event)."
    ),
    "^zi|zeroinfl|hurdle": "Write family=ZeroInflated('poisson') or Hurdle('gamma'), for example.",
    "bernoulli|binary|^logi[st]|probit": "For a response of two values, use family='binomial'.",
    "geometric|genpois|generali[sz]edpois|compois|nbinom": "Use family='negativebinomial'.",
    "cauchy|laplace|huber|robust": "For numbers with outliers, use family='t'.",
    "gaulss|gammals|twlss": "For a spread that changes, pass varying={'scale': '~ s(x)'}.",
    "gumbel|gevlss": "For maxima, use family='gev'.",
    "skew|boxcox|^bccg|^lms": "For skewed responses, use family='shash' or family='bct'.",
    "quantile|^elf|pinball": "Say which quantile, as in family=ssanova.Quantile(0.95).",
    "pareto|invgamma|inversegamma": (
        "For a distribution of any shape, and its quantiles, use "
        "Density('~ s(y) * s(x)', data, given='x')."
    ),
}


def family_name(given: str, others: Iterable[str] = ()) -> str:
    """Return the name that some text spells: that of a family, or one of the ``others``."""
    name = "".join(filter(str.isalpha, given)).lower()
    name, known = _ALIASES.get(name, name), [*dict.fromkeys([*FAMILIES, *others])]
    for pattern, remedy in _LACKING.items():
        if name not in known and re.search(pattern, name):
            raise SSANOVAError(f"There is no family {given!r}. {remedy}")
    return choose("family", name, known)


def as_family(given: Any) -> Family:
    """Read a family's name, a `Quantile` or a statsmodels family."""
    if isinstance(given, str):
        cls = FAMILIES[family_name(given)]
        return cls(Link(cls.links[0]))
    if given is Quantile:
        raise SSANOVAError("Quantile needs its share, as in Quantile(0.95).")
    if isinstance(given, Quantile):
        return Pinball(Link("identity"), float(given.q))
    given = given() if isinstance(given, type) and hasattr(given, "links") else given
    name = type(given).__name__.lower()
    if name not in FAMILIES or not hasattr(given, "link"):
        raise SSANOVAError(
            f"The family {type(given).__name__} is not supported. Use {', '.join(FAMILIES)}."
        )
    cls = FAMILIES[name]
    link = _as_link(given.link, cls)
    if cls is NegativeBinomial:
        return NegativeBinomial(link, float(given.alpha), estimates_alpha=False)
    return _with_power(link, float(given.var_power)) if cls is Tweedie else cls(link)


def _with_power(link: Link, power: float) -> Family:
    """Return the family whose variance is this power of its mean."""
    if 1 < power < 2:
        return Tweedie(link, power, estimates_power=False)
    if power not in _BY_POWER:
        raise SSANOVAError(
            f"A Tweedie family's var_power must be from 1 to 2, or 0 or 3, not {power:g}. Write "
            "family='tweedie' to estimate it."
        )
    return _BY_POWER[power](link)


def _as_link(given: Any, family: type[Family]) -> Link:
    if power := getattr(given, "power", None):
        return Link("identity") if power == 1 else Link("power", float(power))
    # By the name of its class, as statsmodels' Probit and CLogLog are subclasses of Logit.
    if (name := type(given).__name__.lower()) not in family.links:
        raise SSANOVAError(
            f"The {type(given).__name__} link is not supported for the {family.name} family."
        )
    return Link(name)


def to_statsmodels(family: Family) -> Any:
    """Return statsmodels' family or, if it has none, a record of the name and the parameters."""
    from statsmodels.genmod import families

    def named(module: Any, name: str) -> Any:
        classes = (key for key in vars(module) if key[0].isupper() and key.lower() == name)
        return next((getattr(module, key) for key in classes), None)

    link = named(families.links, family.link.name)
    link = link(family.link.power) if family.link.name == "power" else link()
    if isinstance(family, Pinball):
        return SimpleNamespace(name=family.name, link=link, q=family.q)
    if (cls := named(families, family.statsmodels_name or family.name)) is None:
        return SimpleNamespace(name=family.name, link=link, **family.constants)
    constants = {"var_power": family.power} if isinstance(family, Tweedie) else family.constants
    return cls(link, check_link=False, **constants)
