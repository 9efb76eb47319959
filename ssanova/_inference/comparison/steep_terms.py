"""A second test for a steep term, from fits with it and without it.

The usual tests read the likelihood's quadratic at the fit. Rows that are fitted with near certainty
have almost no weight there, so past some size a larger effect gets a larger p-value (Hauck and
Donner, 1977). The ratio of the likelihoods themselves has no such fault.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from ssanova._design.collinearity import null_triangle
from ssanova._design.dataset import Dataset
from ssanova._inference.comparison.criteria import marginal_loglik
from ssanova._inference.fitted import FittedModel
from ssanova._inference.fitting import fitted_model, jointly_fitted
from ssanova._inference.hypotheses.anova import Test
from ssanova._inference.hypotheses.hypothesis import Hypothesis
from ssanova._inference.hypotheses.likelihood_ratio import SECOND_LOOK
from ssanova._inference.hypotheses.null_distribution import chi_bar_tail
from ssanova._messages import SSANOVAError
from ssanova._objectives.separation import can_separate

# The standard deviation of a term over the rows, in logits or logarithms. Between two equal groups
# the quadratic then shows four fifths of the likelihood ratio, and beyond 2.4 it shows ever less.
_STEEP = 1.5
_BEYOND_DOUBT = 1e-6  # a p-value that is not worth two more fits to lower


def _loses_weight(whole: FittedModel) -> bool:
    """Whether the weight of a row vanishes as its response is fitted with certainty."""
    if whole.joint:
        return not whole.joint.distribution.is_continuous
    return can_separate(whole.estimate.family) or whole.estimate.family.is_rate


def _can_be_dropped(fitted: FittedModel, term: str) -> bool:
    """Whether the model without a term is that in which its effect is zero, and nothing else is."""
    design, effect = fitted.design, fitted.effects.get(term)
    correlated = {design.subspaces[i].term for each in design.correlated for i in each.subspaces}
    if term in correlated or term in design.schema.formula.found:
        return False
    if not (design.schema.formula.intercept or design.subspaces_named(term)):
        return False  # as its columns may span the constant
    return not (effect and effect.borrowed(term).summands)


def _is_steep(fitted: FittedModel, term: str) -> bool:
    summary = fitted.population("anova()").summary
    values = fitted.estimate.posterior.sum_of(fitted.design.select([term])).mean(summary.points)
    mean = np.average(values, weights=summary.counts)
    return bool(np.average((values - mean) ** 2, weights=summary.counts) > _STEEP**2)


def _without(data: Dataset, terms: Collection[str]) -> Dataset:
    design = data.design.without(terms)
    R = null_triangle(design, data.source, data.summary) if design.fixed else np.empty((0, 0))
    return replace(data, design=design, null_triangle=R)


def _by_ml(fitted: FittedModel, freed: list[str], dropped: list[str]) -> FittedModel | None:
    """Fit the whole model by ML, with some terms of one predictor smoothed afresh, or dropped."""
    whole = fitted.first or fitted
    first, *others = (
        _without(fit.observed("anova()").data, dropped if fit is fitted else [])
        for fit in (whole, *whole.others)
    )
    # Only the first predictor has settings of the caller's.
    terms = [part.term if fitted is whole else "" for part in whole.design.subspaces]
    settings, kept = whole.settings, ~np.isin(terms, dropped)
    fixed = np.where(np.isin(terms, freed), np.nan, settings.search.fixed)[kept]
    search = settings.search.by_likelihood("ml", whole.estimate.family.scale)
    search = replace(search, fixed=fixed, start=np.full(len(fixed), np.nan))
    settings = replace(settings, search=search, ranks=settings.ranks[kept], constraints=())
    observed = replace(whole.observed("anova()"), data=first)
    try:
        if whole.joint:
            return jointly_fitted(observed, settings, whole.facts, whole.joint.distribution, others)
        return fitted_model(observed, settings, whole.facts, None)
    except SSANOVAError:
        return None


def _ratio_tests(fitted: FittedModel, terms: list[str]) -> Iterator[tuple[str, Test]]:
    """Yield each term with the test of `ssanova.compare`, unless a fit that it needs fails."""
    if not (terms and (full := _by_ml(fitted, terms, []))):
        return
    for term in terms:
        null = _by_ml(fitted, terms, [term])
        if null and null.estimate.converged:  # or else its likelihood may be too low
            gain = 2 * (marginal_loglik(full) - marginal_loglik(null))
            tested = Hypothesis.of(fitted.design, term)
            pvalue = chi_bar_tail(gain, tested.columns.sum(), tested.subspaces.sum())
            yield term, (gain, SECOND_LOOK * pvalue)


def retested(fitted: FittedModel, tests: dict[str, Test]) -> dict[str, Test]:
    """Return the tests, with the likelihood ratio of any steep term if that is far the stronger."""
    if fitted.estimate.sandwich or not _loses_weight(fitted.first or fitted):
        return tests
    doubtful = (term for term, (_, pvalue) in tests.items() if pvalue > _BEYOND_DOUBT)
    steep = [term for term in doubtful if _can_be_dropped(fitted, term) and _is_steep(fitted, term)]
    return tests | {k: test for k, test in _ratio_tests(fitted, steep) if test[1] < tests[k][1]}
