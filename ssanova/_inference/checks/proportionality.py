"""Whether each term of a survival model has the same effect at all times."""

import numpy as np
from scipy import special

from ssanova._design.effects import population_terms
from ssanova._design.rates.strata import written_strata
from ssanova._formula.names import to_text
from ssanova._formula.terms import Term
from ssanova._inference.checks.check import LEVEL, Check
from ssanova._inference.fitted import FittedModel
from ssanova._inference.rates.survival import follow_up_of
from ssanova._inference.rates.trends import trends, whitener
from ssanova._linalg import gram, squared_norm

_MOST_BASELINES = 10  # strata that can each have a smooth baseline of their own


def steady_terms(fitted: FittedModel) -> list[Term]:
    """Return the terms whose effects the model takes to be the same at all times."""
    design, time = fitted.design, {*follow_up_of(fitted, "check()").stop.columns}
    reads = {
        term: {*design.columns_read(design.select([term.label]))}
        for term in population_terms(design)
    }
    changing = [] if fitted.is_relative else [read for read in reads.values() if read & time]
    return [term for term in reads if not any(reads[term] <= other for other in changing)]


def trend_tests(fitted: FittedModel) -> dict[str, tuple[float, float]]:
    """Return the χ² statistic and the p-value of the score test of each of the `steady_terms`.

    The variance is that of the scores of the rows, or of any clusters, so it holds for weights of
    any kind.
    """
    tests, terms = {}, steady_terms(fitted)
    if not terms or (found := trends(fitted)) is None:
        return {}
    clusters = fitted.observed("check()").in_memory("check()").clusters
    for term in terms:
        scores, sizes = (x[found.terms == term.label] for x in (found.scores, found.sizes))
        if clusters is not None:
            scores = np.array([np.bincount(clusters[found.rows], row) for row in scores], ndmin=2)
        if len(sizes) and len(W := whitener(gram(scores.T), sizes)):
            statistic = squared_norm(W @ scores.sum(axis=1))
            tests[term.label] = statistic, float(special.chdtrc(len(W), statistic))
    return tests


def _remedy(fitted: FittedModel, changing: list[str]) -> str:
    """Give the formula of a hazard in which some terms change with time."""
    formula, outcome = fitted.design.schema.formula, follow_up_of(fitted, "check()")
    text, first, time = formula.text.strip(), "", to_text(outcome.stop.source)
    response, rest = outcome.label, text.partition("~")[2].strip()
    if outcome.strata:
        groups = [to_text(source) for source in written_strata(fitted.design)]
        rest = " + ".join(map(formula.label_with_options, formula.terms))
        if len(outcome.strata.levels) <= _MOST_BASELINES:
            variables = fitted.design.schema.variables.values()
            factors = {variable.label for variable in variables if variable.is_factor}
            changing = [*changing, *(g if g in factors else f"C({g})" for g in groups)]
        else:
            rest += f" + re({', '.join(groups)})"
    if not outcome.stop.is_column:
        first = f" Before that, make the column follow_up from {time}."
        *start, _, event = map(to_text, formula.response)
        response, time = f"Surv({', '.join([*start, 'follow_up', event])})", "follow_up"
    terms = changing[0] if len(changing) == 1 else f"({' + '.join(changing)})"
    return f"Fit {f'{response} ~ {rest} + s({time}) * {terms}'!r} with family='hazard'.{first}"


def proportional_hazards(fitted: FittedModel) -> Check:
    """Return the statistic of the term that changes most surely, with Bonferroni's correction."""
    if not (tests := trend_tests(fitted)):
        return Check(0.0)
    statistic, least = min(tests.values(), key=lambda test: test[1])
    changing = [term for term, (_, pvalue) in tests.items() if len(tests) * pvalue < LEVEL]
    advice = changing and (
        f"The hazards are not proportional: the effect of {' and of '.join(changing)} changes with "
        f"time, so the fit gives only its average. {_remedy(fitted, changing)}"
    )
    return Check(statistic, float(np.minimum(len(tests) * least, 1)), advice or "")
