"""Whether the terms have too much freedom for the data, or too little."""

from functools import partial

import numpy as np
from scipy import special

from ssanova._data.rows import Rows
from ssanova._design.design import Design
from ssanova._design.residual_scan import scan
from ssanova._inference.checks.check import LEVEL, Check, is_noisy, whitened, with_fit
from ssanova._inference.fitted import FittedModel
from ssanova._inference.residuals import row_measures
from ssanova._inference.residuals.diagnostics import kappa_beside_others
from ssanova._linalg import EPS, Array
from ssanova._objectives.separation import fits_all_perfectly
from ssanova._spaces.spline import Spline

_CONCURVED = 5.0  # a large value of Gu's κ, which is the root of a variance inflation factor
_SPARE_SHARE = 0.1  # of the distinct rows, below which the residual degrees of freedom are few
# Data are noisy if cross-validation leaves this share of their variance unexplained. A few points
# of a smooth surface can leave nearly as much without noise. Curves of single groups, and those
# with m=1, are rough enough to pass for the noise itself, so they are doubted sooner.
_NOISY, _NOISY_IF_ROUGH = 1e-2, 1e-4
_SCALES = 10  # about how many scales of detail a scan tries, for Bonferroni's correction


def concurvity(fitted: FittedModel) -> Check | None:
    """Return the largest factor by which the other terms inflate the standard error of one."""
    if len(terms := list(fitted.edf.index)) < 2:
        return None
    kappa = kappa_beside_others(fitted.working, fitted.estimate.posterior, terms)
    if kappa.empty:
        return None
    mimicked = list(kappa.index[kappa > _CONCURVED])
    advice = (
        f"{' and '.join(mimicked)} can be mimicked by the other terms, so only their sum is well "
        f"determined. Read it with result.predict(terms={mimicked}), or drop one of them."
    )
    return Check(float(kappa.max()), advice=advice if kappa.max() > _CONCURVED else "")


def _has_rough_curves(design: Design) -> bool:
    variables, names = design.schema.variables, {part.name for part in design.subspaces}
    is_grouped = any(variables[key].is_factor for key in design.keys(names) if key in variables)
    spaces = (marginal.space for marginal in design.marginals)
    return is_grouped or any(isinstance(space, Spline) and space.m == 1 for space in spaces)


def _may_fit_closely(fitted: FittedModel, share: float) -> bool:
    """Whether the data are so precise as to call for a fit that leaves only this ``share`` spare.

    A criterion that knew their spread is believed. Otherwise cross-validation estimates it, unless
    most responses are equal, as zeros are. Those predict one another, but not the rest.
    """
    estimate, rows = fitted.estimate, fitted.with_eta.summary.sample
    knows_spread = fitted.scale_is_known and not estimate.family.parameters
    if knows_spread and fitted.settings.search.method != "gcv":
        return True
    if np.mean(rows.y == np.median(rows.y)) > 0.5:
        return not np.ptp(rows.y)
    error = np.mean(row_measures.residual(estimate, rows) ** 2) / share**2
    noisy = _NOISY_IF_ROUGH if _has_rough_curves(fitted.design) else _NOISY
    return bool(error < noisy * np.var(rows.y))


def near_interpolation(fitted: FittedModel) -> Check | None:
    """Return the residual degrees of freedom, counting each repeated row once."""
    data, estimate = fitted.observed("check()").data, fitted.estimate
    if not data.design.subspaces:
        return None
    n, family = round(data.n * (1 - estimate.copies)), estimate.family
    spare = max(n - estimate.trace, 0.0)
    # GCV falls without end as a fit chases zeros, whose leverages then seem to leave some to spare.
    is_gcv = fitted.settings.search.method == "gcv" and not estimate.likelihood.has_prior
    may_chase_zeros = is_gcv and family.reaches_range
    if may_chase_zeros and fits_all_perfectly(fitted.with_eta.summary.sample, family):
        spare = 0.0
    elif (
        spare >= max(_SPARE_SHARE * n, 1)
        or _may_fit_closely(fitted, max(spare / n, EPS))
        or fitted.goodness.null_deviance <= 0
    ):
        return Check(spare)
    advice = (
        f"The fit nearly interpolates the data: it leaves {spare:.2g} of {n:,} degrees of freedom, "
        "so its scale, bands and p-values mean little. Use fewer terms or a larger smoothing=."
    )
    if fitted.settings.search.method == "gcv":
        advice += " Or try fit('reml')."
    elif family.is_linear and not estimate.likelihood.parameters:  # as GCV cannot estimate ρ
        advice += " Or try fit('gcv', alpha=1.4)."
    if family.takes_scale and not (fitted.scale_is_known or fitted.variance):
        advice += " If you know the error variance, give it as fit(scale=...)."
    return Check(spare, advice=advice, is_serious=True)


def _scores(rows: Rows, fitted: FittedModel) -> Array:
    return whitened(fitted, with_fit(fitted, rows))


def signal_beyond_features(fitted: FittedModel, rows: Rows) -> Check | None:
    """Return how strongly the residuals of a low-rank fit show detail, in standard deviations."""
    design, ranks, data = fitted.design, fitted.estimate.ranks, fitted.observed("check()").data
    if ranks is None or not is_noisy(fitted, rows):
        return None
    if not (found := scan(data, partial(_scores, fitted=fitted), range(len(ranks)))):
        return None
    i = max(found, key=lambda i: (found[i].cells > 0, found[i].z))
    part, detail = design.subspaces[i], found[i]
    pvalue = min(_SCALES * len(found) * special.ndtr(-detail.z), 1.0)
    advice = (
        f"The residuals hold detail in {part.term} that its {ranks[i]:,} features do not follow. "
        f"If it is signal, give it more with fit(rank={{{part.name!r}: {2 * detail.cells}}}), "
        "or a period= if it is a regular cycle."
    )
    return Check(detail.z, pvalue, advice if pvalue < LEVEL and 2 * detail.cells > ranks[i] else "")
