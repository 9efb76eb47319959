"""Checks of quantile residuals, for a fit with several predictors or a latent process."""

import numpy as np

from ssanova._data.rows import Rows
from ssanova._inference.checks.check import (
    HEAVY,
    LEVEL,
    MOST_ROWS,
    SKEWED,
    Check,
    binned,
    spread_rows,
    whitened,
)
from ssanova._inference.distribution.mixture import Steps
from ssanova._inference.fitted import FittedModel
from ssanova._likelihoods.distributions.distribution import Distribution
from ssanova._likelihoods.distributions.multinomial import Multinomial
from ssanova._likelihoods.distributions.table import DISTRIBUTIONS
from ssanova._linalg import Array

_FEWEST_ROWS = 40  # for large-sample tests
_UNEVEN = 1.35  # the least ratio of variances that gets advice; it takes a tail of 2.5% to 3.5%
_WIDER = {"poisson": "'negativebinomial'", "binomial": "'betabinomial'"}


def _wider(distribution: Distribution, y: Array) -> str:
    """Return what to write for responses whose shape the distribution cannot take."""
    base = getattr(distribution, "base", distribution)
    if base.name in ("shash", "bct") or (base.is_discrete and base.name not in _WIDER):
        return "Let more of the parameters change with the inputs, in varying=."
    if base.is_discrete:
        return f"Use {_WIDER[base.name]} in the place of {base.name!r}."
    wider = "'bct'" if base.support[0] == 0 or y.min() > 0 else "'shash'"
    return f"Use {wider} in the place of {base.name!r}." if np.isinf(base.support[1]) else ""


def _changing_variance(fitted: FittedModel, rows: Rows, z: Array) -> Check | None:
    """Levene's test across bins of each input, with Bonferroni's allowance for their number."""
    from scipy import stats

    found = []
    for term, groups in binned(fitted, rows, _FEWEST_ROWS / 4):
        variances = [z[some].var() for some in groups]
        pvalue = stats.levene(*(z[some] for some in groups)).pvalue
        found.append((pvalue, max(variances) / min(variances), term))
    if not found:
        return None
    pvalue, ratio, term = min(found)
    pvalue, name = min(pvalue * len(found), 1.0), fitted.others[0].facts.response
    advice = f"The residuals' spread changes. Add {term} to the formula of {name!r} in varying=."
    return Check(float(ratio), pvalue, advice * bool(pvalue < LEVEL and ratio > _UNEVEN))


def _of_shape(z: Array, remedy: str) -> dict[str, Check | None]:
    from scipy import stats

    skew, of_skew = stats.skew(z), stats.skewtest(z).pvalue
    excess, of_tails = stats.kurtosis(z), stats.kurtosistest(z, alternative="greater").pvalue
    skewed = f"The residuals are skewed to the {'right' if skew > 0 else 'left'}. {remedy}".strip()
    heavy = f"The residuals have heavy tails. {remedy}".strip()
    return {
        "heavy tails": Check(excess, of_tails, heavy * bool(of_tails < LEVEL and excess > HEAVY)),
        "skew": Check(skew, of_skew, skewed * bool(of_skew < LEVEL and abs(skew) > SKEWED)),
    }


def checks_of_distribution(fitted: FittedModel) -> dict[str, Check | None]:
    """Check the spread and the shape of the residuals of a fit with several predictors."""
    assert fitted.law is not None
    rows = spread_rows(fitted.observed("check()").data.summary, MOST_ROWS)
    if len(rows) < _FEWEST_ROWS or isinstance(fitted.law.distribution, Multinomial):
        return {}
    z, distribution = whitened(fitted, rows), fitted.law.distribution
    uneven = _changing_variance(fitted, rows, z) if distribution.has_dispersion else None
    return {"changing variance": uneven, **_of_shape(z, _wider(distribution, rows.y))}


def checks_of_steps(fitted: FittedModel, steps: Steps) -> dict[str, Check | None]:
    """Check each response against what the earlier ones and a latent process predict."""
    law, family = fitted.law, fitted.estimate.family
    if len(steps.rows) < _FEWEST_ROWS or not (law or family.has_distribution):
        return {}
    distribution = law.distribution if law else DISTRIBUTIONS[family.name]()
    return _of_shape(steps.residuals, _wider(distribution, steps.rows.y))
