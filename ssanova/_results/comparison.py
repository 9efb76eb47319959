"""The public face of the comparison of fits."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from ssanova._inference.comparison.common_curve import with_common_curves
from ssanova._inference.comparison.criteria import (
    corrected_aic,
    fitted_by,
    interpolating_aic,
    maximised_loglik,
    plain_aic,
    quantile_aic,
)
from ssanova._inference.comparison.nesting import FixedParts, extra_parameters
from ssanova._inference.comparison.observations import shared_points
from ssanova._inference.fitted import FittedModel
from ssanova._inference.hypotheses.null_distribution import chi_bar_tail
from ssanova._likelihoods.families.quantile import Pinball
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, progress_bar
from ssanova._results.results import SSANOVAResults


def _likelihood_ratios(fits: Sequence[FittedModel], fixed: list[FixedParts]) -> tuple[Array, str]:
    """Return each fit's log likelihood, statistic and p-value, and the method of the likelihood."""
    # A restricted likelihood is that of the residuals from the unpenalised columns.
    volumes = np.cumsum([0.0, *(parts.log_volume for parts in fixed)])
    by_ml = np.isnan(volumes[-1]) or all(fit.settings.search.method == "ml" for fit in fits)
    by_ml = by_ml or any(fit.variance or fit.joint for fit in fits)
    method = "ml" if by_ml else "reml"
    unshifted = np.array([maximised_loglik(fitted_by(fit, method)) for fit in fits])
    loglik = unshifted + (0.0 if by_ml else volumes)  # as if all had the columns of the first

    tests = np.full((len(fits), 2), np.nan)
    for i, parts in enumerate(fixed, 1):
        small, large = fits[i - 1], fits[i]
        gain = 2 * (loglik[i] - loglik[i - 1])
        may_nest = parts.is_inside and np.isfinite(gain)
        if may_nest and (both := with_common_curves(small, large, method)):
            gain += 2 * (maximised_loglik(both) - unshifted[i])
            large = both
        extra = extra_parameters(small, large, parts)
        if extra and any(extra) and np.isfinite(gain):
            tests[i] = max(gain, 0.0), chi_bar_tail(gain, *extra)
    return np.column_stack([loglik, tests]), method


def comparison_table(fits: Sequence[FittedModel]) -> pd.DataFrame:
    """Return a row for each fit, as `ssanova.compare` describes."""
    for fit in fits:
        fit.observed("compare()")
    points = [shared_points(a, b) for a, b in pairwise(fits)]
    aic: Callable[[FittedModel], float] = corrected_aic
    if is_quantile := isinstance(fits[0].estimate.family, Pinball):
        aic = partial(quantile_aic, largest=max(fits, key=lambda fit: fit.total_edf))
    elif any(fit.joint or fit.searches or fit.process for fit in fits):
        aic = plain_aic if all(fit.facts.series for fit in fits) else interpolating_aic
    if len({(fit.settings.cov_type, fit.settings.groups) for fit in fits}) > 1:
        raise SSANOVAError("compare() needs fits with the same cov_type= and groups=.")
    found = np.full((len(fits), 3), np.nan)
    if fits[0].settings.is_robust:  # whose likelihood is not that of the data
        method = "robust"
    elif any(fit.searches for fit in fits):  # whose terms were chosen for their likelihood
        method = "auto"
    elif is_quantile:  # whose loss is calibrated anew for each fit
        method = "quantile"
    else:
        fixed = [*map(FixedParts.of, fits, fits[1:], points)]
        found, method = _likelihood_ratios(fits, fixed)
    columns = {
        "edf": [fit.total_edf for fit in fits],
        "loglik": found[:, 0],
        "aic": [*map(aic, fits)],
        "statistic": found[:, 1],
        "pvalue": found[:, 2],
    }
    table = pd.DataFrame(columns, _names(fits))
    table.attrs["method"] = method
    return table


def _likelihood_name(fitted: FittedModel) -> str:
    """Return the family of a fit, with any further formulas and any model of its errors."""
    series = fitted.facts.series
    errors = "" if series is None else ", AR1" + " with a nugget" * series.errors.nugget
    if fitted.joint:
        varying = (
            f", {other.facts.response} ~{formula.text.partition('~')[2]}"
            for other in fitted.others
            if (formula := other.design.schema.formula).terms
        )
        return fitted.joint.distribution.name + "".join(varying) + errors
    if fitted.variance:
        return f"variance {fitted.variance.design.schema.formula.text}{errors}"
    return fitted.estimate.family.name + errors


def _names(fits: Sequence[FittedModel]) -> list[str]:
    """Return each fit's formula, with its family and errors if those are not the same for all."""
    kinds = [*map(_likelihood_name, fits)]
    names = [" ".join(fit.design.schema.formula.text.split()) for fit in fits]
    if len({*kinds}) > 1:
        names = [f"{name} ({kind})" for name, kind in zip(names, kinds, strict=True)]
    return [name + f" [{i + 1}]" * (names.count(name) > 1) for i, name in enumerate(names)]


def compare(*results: SSANOVAResults) -> pd.DataFrame:
    """Compare fits to the same rows and response.

    Parameters
    ----------
    *results : SSANOVAResults
        The fits, from the simplest. Each is tested against the one before it.

    Returns
    -------
    DataFrame
        A row for each fit, in the order given and named by its formula, with these columns.

        ``edf``
            The effective degrees of freedom, tr A, of all the predictors.
        ``loglik``
            The marginal log likelihood. It is REML's if all the fits have the same unpenalised
            part, unless all were made by ML or one has a further predictor. Otherwise it is ML's.
            A model is fitted again if need be, and ``attrs["method"]`` names the method. It is
            NaN, with a warning, if the likelihood grows without limit as the fit interpolates.
        ``aic``
            Akaike's criterion, corrected for the uncertainty of the smoothing parameters unless
            some fit has ``auto()``, several predictors or a latent process. In a robust fit, each
            degree of freedom counts by its design effect.
        ``statistic``, ``pvalue``
            The likelihood ratio test of the row before, or NaN if that is not nested. ``s(x)`` is
            tested against ``s(x, by=g)`` through the model that has both.

        Robust fits, quantiles and models with ``auto()`` have only ``edf`` and ``aic``.

    Raises
    ------
    SSANOVAError
        If the rows, responses or weights differ, or the likelihoods are of different kinds.

    Examples
    --------
    >>> import ssanova
    >>> data = ssanova.datasets.load_interaction()
    >>> additive = ssanova.SSANOVA("y ~ s(x1) + s(x2) + s(x3)", data).fit()
    >>> crossed = ssanova.SSANOVA("y ~ s(x1) * s(x2) + s(x3)", data).fit()
    >>> table = ssanova.compare(additive, crossed)
    """
    if not results or not all(isinstance(result, SSANOVAResults) for result in results):
        raise SSANOVAError(
            "compare() takes the results of fit(), each as an argument: compare(small, large), or "
            "compare(*results) for a list."
        )
    with progress_bar():
        return comparison_table([result._fitted for result in results])


compare.__module__ = "ssanova"
