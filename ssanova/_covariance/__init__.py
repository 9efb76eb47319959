"""The covariance of longitudinal data, through a smooth Cholesky factor (Blake and Lee, 2017)."""

from ssanova._covariance.model import CholeskyCovariance
from ssanova._covariance.results import CovarianceResults

__all__ = ["CholeskyCovariance", "CovarianceResults"]
