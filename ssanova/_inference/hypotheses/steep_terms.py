"""A second test for a steep term, from fits with it and without it.

The usual tests read the likelihood's quadratic at the fit. Rows that are fitted with near certainty
have almost no weight there, so past some size a larger effect gets a larger p-value (Hauck and
Donner, 1977). The ratio of the likelihoods themselves has no such fault.
"""

from collections.abc import Iterator
from functools import cache, partial

from ssanova._data.rows import take
from ssanova._engines.posterior import variance
from ssanova._fitting.nested import NestedModels
from ssanova._inference.hypotheses.hypothesis import Hypothesis
from ssanova._inference.hypotheses.likelihood_ratio import SECOND_LOOK
from ssanova._inference.hypotheses.null_distribution import chi_bar_tail
from ssanova._inference.hypotheses.tested import Test, Tested, borrowed
from ssanova._objectives.separation import can_separate

# The standard deviation of a term over the rows, in logits or logarithms. Between two equal groups
# the quadratic then shows four fifths of the likelihood ratio, and beyond 2.4 it shows ever less.
_STEEP = 1.5
_POINTS = 500  # from all over the rows, which show how steep a term is
_BEYOND_DOUBT = 1e-6  # a p-value that is not worth two more fits to lower


def _loses_weight(models: NestedModels) -> bool:
    """Whether the weight of a row vanishes as its response is fitted with certainty."""
    if models.distribution:
        return not models.distribution.is_continuous
    family = models.settings.likelihood.family
    return can_separate(family) or family.is_rate


def _interactions(fitted: Tested, term: str) -> frozenset[str]:
    """Return the terms whose averages are in the effect of a term."""
    return frozenset(summand.part.term for summand in borrowed(fitted, term).summands)


def _can_be_dropped(fitted: Tested, term: str) -> bool:
    """Whether a model that lacks a term and its interactions still has all else that it had."""
    design, dropped = fitted.estimate.posterior.design, _interactions(fitted, term) | {term}
    correlated = {design.subspaces[i].term for each in design.correlated for i in each.subspaces}
    if dropped & correlated:
        return False
    if not (design.schema.formula.intercept or design.subspaces_named(term)):
        return False  # as its columns may span the constant
    # Beside s(x, by=g), a test of g without the curves would credit it with the effect of x.
    rest = {part.name for part in design.parts if part.term not in dropped - {term}}
    return {*design.keys(design.everything)} <= {*design.keys(rest)}


def _is_steep(fitted: Tested, term: str) -> bool:
    """Judge a term by its size and, if it has interactions, by its uncertainty too.

    One cell of an interaction without events leaves its main effects small, with vast errors.
    """
    posterior, summary = fitted.estimate.posterior, fitted.population("anova()").summary
    points = take(summary.points, summary.at(summary.spread(_POINTS)))
    if not _interactions(fitted, term):
        return bool(posterior.sum_of(posterior.design.select([term])).mean(points).std() > _STEEP)
    effect = posterior.effect(fitted.effects[term], fitted.averages or ())
    squares = effect.mean(points) ** 2 + fitted.estimate.scale * variance(effect, [(1.0, points)])
    return bool(squares.mean() > _STEEP**2)


def _ratio_tests(
    fitted: Tested, models: NestedModels, terms: list[str]
) -> Iterator[tuple[str, Test]]:
    """Yield each term with its likelihood ratio, in the model that lacks its interactions.

    The ratio of an unpenalised term is divided by its degrees of freedom, as an F statistic is.
    """
    loglik = cache(partial(models.loglik, freed=terms))
    for term in terms:
        interactions = _interactions(fitted, term)
        (null, has_converged), (full, _) = loglik(interactions | {term}), loglik(interactions)
        if has_converged and (gain := 2 * (full - null)) > 0:  # or else the null may be too low
            tested = Hypothesis.of(fitted.estimate.posterior.design, term)
            free, bounded = tested.columns.sum(), tested.subspaces.sum()
            pvalue = SECOND_LOOK * chi_bar_tail(gain, free, bounded)
            yield term, (gain if bounded else gain / free, pvalue)


def retested(fitted: Tested, tests: dict[str, Test]) -> dict[str, Test]:
    """Return the tests, with the likelihood ratio of any steep term if that is far the stronger."""
    if fitted.estimate.sandwich or not ((models := fitted.nested) and _loses_weight(models)):
        return tests
    doubtful = (term for term, (_, pvalue) in tests.items() if pvalue > _BEYOND_DOUBT)
    steep = [term for term in doubtful if _can_be_dropped(fitted, term) and _is_steep(fitted, term)]
    again = _ratio_tests(fitted, models, steep)
    return tests | {term: test for term, test in again if test[1] < tests[term][1]}
