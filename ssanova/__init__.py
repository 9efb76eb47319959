"""Smoothing spline ANOVA from a formula and a data frame.

>>> import ssanova
>>> data = ssanova.datasets.load_interaction()
>>> result = ssanova.SSANOVA("y ~ s(x1) * s(x2) + s(x3)", data).fit()
>>> tests = result.anova()
"""

import importlib as _importlib
import typing as _typing

from ssanova import datasets
from ssanova._constraints.kinds import Bounds, Concave, Convex, LinearConstraint, Monotone
from ssanova._data.series.ar1 import AR1
from ssanova._density import Density
from ssanova._inference.predictions.prediction import Prediction
from ssanova._likelihoods.distributions.table import Hurdle, ZeroInflated
from ssanova._likelihoods.families.quantile import Quantile
from ssanova._messages import SSANOVAError, SSANOVAWarning
from ssanova._model.model import SSANOVA
from ssanova._results.comparison import compare
from ssanova._results.results import SSANOVAResults, load

if _typing.TYPE_CHECKING:
    from ssanova import matrix
    from ssanova._covariance import CholeskyCovariance, CovarianceResults
    from ssanova._each import fit_each

__version__ = "0.3.0"

__all__ = [
    "AR1",
    "SSANOVA",
    "Bounds",
    "CholeskyCovariance",
    "Concave",
    "Convex",
    "CovarianceResults",
    "Density",
    "Hurdle",
    "LinearConstraint",
    "Monotone",
    "Prediction",
    "Quantile",
    "SSANOVAError",
    "SSANOVAResults",
    "SSANOVAWarning",
    "ZeroInflated",
    "compare",
    "datasets",
    "fit_each",
    "load",
    "matrix",
]


def __getattr__(name: str) -> _typing.Any:
    """Import the other estimators on first use."""
    if name in ("matrix", "sklearn"):
        return _importlib.import_module(f"ssanova.{name}")
    if name in ("CholeskyCovariance", "CovarianceResults"):
        return getattr(_importlib.import_module("ssanova._covariance"), name)
    if name == "fit_each":
        return _importlib.import_module("ssanova._each").fit_each
    raise AttributeError(f"module 'ssanova' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
