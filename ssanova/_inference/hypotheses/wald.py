"""Estimates of a few linear functionals of f, with t intervals and F tests.

Beside random effects, a variance rests on few degrees of freedom if it is that of a comparison
between few groups. Satterthwaite's (1946) rule finds them, from how the variance moves with the
variances of the random effects and with the scale.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ssanova._engines.posterior import Roots
from ssanova._engines.protocol import Posterior
from ssanova._inference.estimates.uncertainty import STEP, ParameterCovariance
from ssanova._linalg import Array, cholesky, matmul, solve_lower, squared_norm
from ssanova._messages import SSANOVAError


def t_quantile(probability: float, df: Array | float) -> Array:
    """Return the value below which t lies with this probability, for each of ``df``."""
    return np.where(np.isinf(df), special.ndtri(probability), special.stdtrit(df, probability))


def critical_value(alpha: float, df: float) -> float:
    """Return the value that |t| exceeds with the probability ``alpha``, which is checked."""
    if not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
        raise SSANOVAError(f"alpha must be between 0 and 1, such as 0.05, not {alpha!r}.")
    return -float(t_quantile(alpha / 2, df))


def two_sided_pvalues(t: Array, df: Array | float) -> Array:
    """Return the probability of a statistic at least as far from zero as each of ``t``."""
    below = -np.abs(t)
    return 2 * np.where(np.isinf(df), special.ndtr(below), special.stdtr(df, below))


class Functionals(NamedTuple):
    """The estimates of some functionals, and a function for their covariance under a posterior."""

    values: Array
    roots: Callable[[Posterior], Roots]


@dataclass(frozen=True)
class Estimates:
    """Estimates with their covariance.

    Attributes
    ----------
    changes : (·, r, r) how the covariance moves with each of some independent errors in the
        hyperparameters, for one standard deviation of that error.
    df : the most degrees of freedom that any variance has.
    """

    values: Array
    covariance: Array
    changes: Array
    df: float

    def with_covariance(self, covariance: Array) -> "Estimates":
        """Return the estimates with another covariance, whose variances are as uncertain."""
        before, after = self.covariance.diagonal(), covariance.diagonal()
        ratios = np.sqrt(np.divide(after, before, out=np.ones(len(after)), where=before > 0))
        changes = self.changes * ratios * ratios[:, None]
        return replace(self, covariance=covariance, changes=changes)

    def combined(self, matrix: Array) -> "Estimates":
        """Return the estimates of matrix @ values."""
        covariance, *changes = (
            matmul(matmul(matrix, V), matrix.T) for V in (self.covariance, *self.changes)
        )
        shaped = np.reshape(changes, (len(changes), *covariance.shape))
        return replace(self, values=matrix @ self.values, covariance=covariance, changes=shaped)

    def _df(self, relative: Array) -> Array:
        """Return Satterthwaite's degrees of freedom of some variances, 2 / Σ relative².

        ``relative`` is (·, variances): the `changes` of each variance, over the variance itself.
        """
        with np.errstate(divide="ignore"):
            return np.clip(2 / np.sum(relative**2, axis=0), 1, self.df)

    def table(self, index: Sequence[object] | pd.Index) -> pd.DataFrame:
        """Return a frame with the columns ``estimate``, ``se`` and ``df``."""
        variances = np.maximum(self.covariance.diagonal(), 0)
        df = self._df(np.einsum("qii->qi", self.changes) / np.where(variances > 0, variances, 1))
        values = np.column_stack([self.values, np.sqrt(variances), df])
        return pd.DataFrame(values, index, ["estimate", "se", "df"])

    def f_test(self) -> tuple[float, float]:
        """Return Wald's F for the hypothesis that all the values are zero, and its p-value."""
        L, m = cholesky(self.covariance.copy()), len(self.values)
        F = squared_norm(solve_lower(L, self.values)) / m
        relative = [np.trace(solve_lower(L, solve_lower(L, V).T)) / m for V in self.changes]
        df = float(self._df(np.array(relative)))
        return F, float(special.chdtrc(m, m * F) if np.isinf(df) else special.fdtrc(m, df, F))


def with_intervals(table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Add ``ci_lower``, ``ci_upper``, ``statistic`` and ``pvalue`` to an `Estimates.table`."""
    estimate, se, df = table["estimate"], table["se"], table["df"].to_numpy()
    half_width = se * [critical_value(alpha, row_df) for row_df in df]
    t = (estimate / se).where(estimate != 0, 0.0)
    limits = {"ci_lower": estimate - half_width, "ci_upper": estimate + half_width}
    return table.assign(**limits, statistic=t, pvalue=two_sided_pvalues(t.to_numpy(), df))


def estimates(
    sets: Sequence[Functionals],
    posterior: Posterior,
    scale: float,
    df: float,
    random: ParameterCovariance,
) -> list[Estimates]:
    """Return the estimates of each set of functionals, with their covariance.

    ``random`` is the covariance of the variances of any random effects. How the covariance of the
    estimates moves with those is found by forward differences.
    """

    def covariances(posterior: Posterior) -> list[Array]:
        return [scale * functionals.roots(posterior).covariance for functionals in sets]

    fitted = covariances(posterior)
    if not (random.reach.any() and sets):
        changes = [np.empty((0, *V.shape)) for V in fitted]
    else:
        moved = [
            covariances(posterior.at(x))
            for x in random.moved(np.append(posterior.theta, posterior.angles))
        ]
        slopes = [[(after[j] - V) / STEP for after in moved] + [V] for j, V in enumerate(fitted)]
        changes = [np.tensordot(random.root, np.array(slope), axes=1) for slope in slopes]
    return [
        Estimates(functionals.values, V, change, df)
        for functionals, V, change in zip(sets, fitted, changes, strict=True)
    ]
