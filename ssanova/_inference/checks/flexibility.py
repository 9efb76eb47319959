"""Whether the terms have too much freedom for the data, or too little."""

import numpy as np
from scipy import special

from ssanova._data.rows import Rows
from ssanova._design.residual_scan import ResidualScan, detail_beyond_sample, features_by_term
from ssanova._engines.lowrank.ranks import MOST_FOR_DETAIL
from ssanova._fitting.separation import fits_all_perfectly
from ssanova._inference import row_measures
from ssanova._inference.checks.check import LEVEL, Check, is_noisy, whitened, with_fit
from ssanova._inference.checks.windows import Windows
from ssanova._inference.diagnostics import cosine_diagnostics
from ssanova._inference.fitted import FittedModel
from ssanova._linalg import EPS, Array

_CONCURVED = 5.0  # a large value of Gu's κ, which is the root of a variance inflation factor
_SPARE_SHARE = 0.1  # of the distinct rows, below which the residual degrees of freedom are few
_NOISY = 0.01  # data are noisy if cross-validation leaves this share of their variance unexplained
_SCALES = 10  # about how many scales of detail a scan tries, for Bonferroni's correction
_SERIOUS_DETAIL = 5.5  # standard deviations past which the advice is also a warning


def concurvity(fitted: FittedModel) -> Check | None:
    """Return the largest factor by which the other terms inflate the standard error of one."""
    if len(terms := list(fitted.edf.index)) < 2:
        return None
    kappa = cosine_diagnostics(fitted.working, fitted.estimate.posterior, terms).kappa.dropna()
    if kappa.empty:
        return None
    advice = (
        f"{' and '.join(kappa.index[kappa > _CONCURVED])} can be mimicked by the other terms, so "
        "only their sum is well determined. Read it with predict(terms=[...]), or drop one of them."
    )
    return Check(float(kappa.max()), advice=advice if kappa.max() > _CONCURVED else "")


def _may_fit_closely(fitted: FittedModel, share: float) -> bool:
    """Whether the data are so precise as to call for a fit that leaves only this ``share`` spare.

    A criterion that knew their spread is believed. Otherwise cross-validation estimates it.
    """
    estimate, rows = fitted.estimate, fitted.with_eta.survey.sample
    knows_spread = fitted.scale_is_known and not estimate.family.parameters
    if knows_spread and fitted.settings.search.method != "gcv":
        return True
    error = np.mean(row_measures.residual(estimate, rows) ** 2) / share**2
    return bool(error < _NOISY * np.var(rows.y) or not np.ptp(rows.y))


def near_interpolation(fitted: FittedModel) -> Check | None:
    """Return the residual degrees of freedom, counting each repeated row once."""
    data, estimate = fitted.observed("check()").data, fitted.estimate
    if not data.design.subspaces:
        return None
    n, family = round(data.n * (1 - estimate.copies)), estimate.family
    spare = max(n - estimate.trace, 0.0)
    # GCV falls without end as a fit chases zeros, whose leverages then seem to leave some to spare.
    is_gcv = fitted.settings.search.method == "gcv" and not estimate.likelihood.is_anchored
    if (
        is_gcv
        and family.reaches_range
        and fits_all_perfectly(fitted.with_eta.survey.sample, family)
    ):
        spare = 0.0
    elif (
        spare >= max(_SPARE_SHARE * n, 1)
        or _may_fit_closely(fitted, max(spare / n, EPS))
        or fitted.goodness.null_deviance <= 0
    ):
        return Check(spare)
    advice = (
        f"The fit nearly interpolates the data: it leaves {spare:.2g} of {n:,} degrees of freedom, "
        "so its scale, bands and p-values mean little. Use fewer terms, a larger smoothing= or "
        "fit('gcv', alpha=1.4)."
    )
    if family.takes_scale and not fitted.scale_is_known:
        advice += " If you know the error variance, give it as fit(scale=...)."
    return Check(spare, advice=advice, is_serious=True)


def signal_beyond_features(fitted: FittedModel, windows: Windows, thorough: bool) -> Check | None:
    """Return how strongly a term's residuals show detail, in standard deviations.

    Unless it is ``thorough``, this leaves out what the low-rank engine has scanned by itself.
    """
    design, ranks = fitted.design, fitted.estimate.ranks
    if ranks is None:
        return None
    sized = zip(design.subspaces, features_by_term(design, ranks).tolist(), strict=True)
    terms = {part.marginals: (part, features) for part, features in sized}
    found, unscanned = [], {}
    for marginals, (part, features) in terms.items():
        if not any(design.marginals[index].space.decay for index in marginals):
            continue
        inputs = design.keys({part.name})
        for window, rows in windows.items():
            whole = window is None and (thorough or features >= MOST_FOR_DETAIL)
            if (whole or window in inputs) and is_noisy(fitted, rows):
                scan = ResidualScan(design, list(marginals), rows.columns)
                fewest = features if whole else 0
                found.append((scan.detail(whitened(fitted, rows), fewest), part.term, features))
                if whole:
                    unscanned[marginals] = features

    def residuals(rows: Rows) -> Array:
        return whitened(fitted, with_fit(fitted, rows))

    if unscanned:
        further = detail_beyond_sample(fitted.observed("check()").data, residuals, unscanned)
        found += [(z, terms[own][0].term, unscanned[own]) for own, z in further.items()]
    if not found:
        return None
    z, term, features = max(found)
    pvalue = min(_SCALES * len(found) * special.ndtr(-z), 1.0)
    advice = (
        f"The residuals hold detail in {term} that is finer than its {features:,} features. If it "
        f"is signal, give the term more with fit(rank={{{term!r}: {max(4 * features, 3000)}}}), "
        "or a period= if it is a regular cycle."
    )
    settings = fitted.settings
    is_held = fitted.estimate.active or np.isfinite([*settings.search.fixed, *settings.ranks]).any()
    return Check(z, pvalue, advice if pvalue < LEVEL else "", z > _SERIOUS_DETAIL and not is_held)
