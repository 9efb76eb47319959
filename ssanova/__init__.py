"""Smoothing spline ANOVA from a formula and a data frame.

>>> result = ssanova.SSANOVA("y ~ s(x1) + s(x2) + s(x1, x2)", data).fit()
>>> print(result.summary())
"""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from ssanova import datasets, matrix
from ssanova._covariance import CholeskyCovariance, CovarianceResults
from ssanova._design.constraints import Bounds, Concave, Convex, LinearConstraint, Monotone
from ssanova._messages import SSANOVAError, SSANOVAWarning
from ssanova._model import SSANOVA
from ssanova._results.prediction import Prediction
from ssanova._results.results import SSANOVAResults, load

__version__ = "0.1.0"

__all__ = [
    "SSANOVA",
    "Bounds",
    "CholeskyCovariance",
    "Concave",
    "Convex",
    "CovarianceResults",
    "LinearConstraint",
    "Monotone",
    "Prediction",
    "SSANOVAError",
    "SSANOVAResults",
    "SSANOVAWarning",
    "datasets",
    "load",
    "matrix",
]


def __getattr__(name: str) -> _ModuleType:
    if name == "sklearn":  # scikit-learn is optional, and slow to import
        return _import_module("ssanova.sklearn")
    raise AttributeError(f"module 'ssanova' has no attribute {name!r}")
