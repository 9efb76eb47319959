"""Whether the responses have the tails, the skew and the zeros that the family gives them."""

import numpy as np
from scipy import special

from ssanova._data.rows import Rows
from ssanova._inference.checks.check import HEAVY, LEVEL, SKEWED, Check, caveat
from ssanova._inference.checks.studentised import Studentised
from ssanova._inference.fitted import FittedModel
from ssanova._inference.residuals import row_measures

_FEWEST_ROWS = 20  # for the large-sample p-values of the skewness and the kurtosis
_TIED = 0.1  # a share of the rows with one response, on which a flexible density would pile up


def _has_shape(fitted: FittedModel, residuals: Studentised) -> bool:
    """Whether the residuals are meant to be normal, and are varied enough to show if they are."""
    raw = residuals.raw
    is_gaussian = fitted.estimate.family.name == "gaussian"
    return is_gaussian and len(raw) >= _FEWEST_ROWS and raw.std() > 1e-6 * np.abs(raw).max()


def heavy_tails(fitted: FittedModel, residuals: Studentised) -> Check | None:
    """Return the excess kurtosis of Gaussian residuals, by Anscombe and Glynn's (1983) test."""
    from scipy import stats

    if not _has_shape(fitted, residuals):
        return None
    z = stats.kurtosistest(residuals.values).statistic
    pvalue = special.ndtr(-z * np.sqrt(residuals.shares.mean()))
    advice = (
        "The residuals have heavy tails, so a few rows may be bending the fit. Find them with "
        "result.wresid.abs().nlargest(), and correct them, or use family='t'."
    ) + caveat(fitted, "family")
    is_heavy = pvalue < LEVEL and stats.kurtosis(residuals.values) > HEAVY
    return Check(stats.kurtosis(residuals.raw), pvalue, advice if is_heavy else "")


def skew(fitted: FittedModel, residuals: Studentised) -> Check | None:
    """Return the skewness of Gaussian residuals.

    The test is of the mean of z|z|, with the variance that the residuals z show for it. So
    symmetric heavy tails do not pass for skew, as they would with z³ and its normal variance.
    """
    from scipy import stats

    if not _has_shape(fitted, residuals):
        return None
    rows, shares, skewness = residuals.rows, residuals.shares, float(stats.skew(residuals.values))
    z = residuals.values - np.average(residuals.values, weights=shares)
    scores = z * (np.abs(z) - 2 * np.average(np.abs(z), weights=shares))  # allowing for that mean
    pvalue = 2 * special.ndtr(-abs(shares @ scores) / np.sqrt(shares @ scores**2))
    advice = (
        f"The residuals are skewed to the {'right' if skewness > 0 else 'left'}, so centiles and "
        "prediction intervals are misplaced, though the fitted mean and its bands hold. "
    )
    variation = np.std(row_measures.residual(fitted.estimate, rows)) / (rows.y.mean() or 1.0)
    # A gamma's skewness is twice its coefficient of variation. It must explain half of this one.
    if rows.y.min() > 0 and 0 < skewness < 4 * variation and not caveat(fitted, "family"):
        advice += "Use family='gamma'."
    elif np.unique(rows.y, return_counts=True)[1].max() > _TIED * len(rows):
        advice += "Many responses are tied, so try a family for counts, ratings or zeros."
    elif not caveat(fitted, "joint"):
        one = ", or family=Quantile(q) for one centile" * (not fitted.is_correlated)
        advice += f"Use family='shash'{one}."
    elif fitted.variance and not fitted.design.correlated:
        text = fitted.variance.design.schema.formula.text
        advice += f"Use family='shash', with varying={ {'scale': text} } in place of variance=."
    else:
        advice += (
            "Take the centile q from the residuals, as result.predict() + "
            "result.predict(which='scale') ** 0.5 * result.resid_quantile.quantile(q)."
        )
    return Check(skewness, pvalue, advice if pvalue < LEVEL and abs(skewness) > SKEWED else "")


def excess_zeros(fitted: FittedModel, rows: Rows) -> Check | None:
    """Return the number of zeros among counts, over the number that the fit expects."""
    family = fitted.estimate.family
    is_count = family.is_discrete and family.scale and family.overdispersed
    if not is_count or np.isin(rows.y, (0, 1)).all():
        return None
    log_chance = -family.deviance_at(np.zeros(len(rows)), rows.eta, rows.weights) / 2
    chance, seen = np.exp(log_chance), np.sum(rows.y == 0)
    # The count's variance is below its mean, and a Poisson tail is the safer among few zeros.
    spread = np.sum(chance * (1 - chance))
    excess = seen - chance.sum() + spread
    pvalue = special.gammainc(excess, spread) if excess > 0 else 1.0
    advice = (
        f"There are {seen:,} zeros where the fit expects {chance.sum():.3g}. Use "
        f"family=ZeroInflated({family.name!r}), with varying={{'zero': ...}} if their chance "
        f"changes.{caveat(fitted, 'joint')}"
    )
    if not family.parameters:
        advice += f" If the other responses also vary too much, use {family.overdispersed}."
    return Check((seen + 0.5) / (chance.sum() + 0.5), pvalue, advice if pvalue < LEVEL else "")
