"""Plans for data whose error variance the criterion cannot find.

Rows that repeat whole show a variance of zero, and a random effect with a level for each row is the
error under another name.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ssanova._design.confounding import terms_like_the_error
from ssanova._design.dataset import Dataset
from ssanova._fitting.copies import Copies
from ssanova._fitting.estimate import Settings
from ssanova._fitting.recording import recorded
from ssanova._fitting.steering.attempt import Fit
from ssanova._fitting.steering.plan import Plan
from ssanova._fitting.steering.route import Route, choose_route
from ssanova._messages import SSANOVAError, listing
from ssanova._optimize.search import Search

# The share of the distinct rows' residual degrees of freedom that their copies may take from them.
# Past it the scale is often far too small. tests/benchmarks/trust.py measures the result.
_TAKEN_BY_COPIES = 0.1

_BETWEEN = 1e6  # the variance between groups over that within, which stands for none within


def _confounded(data: Dataset, settings: Settings) -> list[str]:
    """Return the free terms whose variance cannot be told from that of the errors."""
    search, likelihood = settings.search, settings.likelihood
    if search.scale or likelihood.family.scale or likelihood.correlation:
        return []
    return [
        term
        for term in terms_like_the_error(data)
        if np.isnan(search.fixed[data.design.subspaces_named(term)]).all()
    ]


def _without(terms: list[str], data: Dataset, search: Search) -> Search:
    dropped = [part.term in terms for part in data.design.subspaces]
    return replace(search, fixed=np.where(dropped, 0.0, search.fixed)) if terms else search


def without_confounded(data: Dataset, settings: Settings) -> tuple[Search, list[str]]:
    """Return the search with zero for any such variance, and a warning if there is one."""
    if not (terms := _confounded(data, settings)):
        return settings.search, []
    return _without(terms, data, settings.search), [
        f"There is one row for each level of {listing(terms)}, so its variance cannot be told from "
        "that of the errors. It is left at zero, and the scale holds both. Remove the term, or "
        "give the errors' variance as fit(scale=...)."
    ]


def despite_copies(route: Route, copies: Copies, settings: Settings) -> tuple[Fit, float | None]:
    """Fit as usual, unless that chases the copies. Then the distinct rows choose θ and the scale.

    The scale is returned only in the second case.
    """
    data, likelihood, search = route.data, settings.likelihood, settings.search
    distinct, kept, fit = copies.without(data), 1 - copies.share, None
    usual = Plan(route, likelihood, search)
    if search.has_start or np.isfinite(search.fixed).all() or distinct.n <= distinct.n_fixed:
        return usual.run("the fit begins"), None
    with suppress(SSANOVAError):  # as it may chase them until nothing is left but rounding
        fit = usual.run("the fit begins")

    def is_near(fit: Fit, trace: float) -> bool:
        return fit.best.evaluation.trace <= trace + _TAKEN_BY_COPIES * (data.n * kept - trace)

    if fit and is_near(fit, distinct.n_fixed):
        return fit, None
    groups = _confounded(distinct, settings)  # within each of which the rows are all the same
    by_reml = _without(groups, data, search.by_likelihood("reml", likelihood.family.scale))
    # The exact engine needs each row's predecessor to be among the rows.
    engine = "lowrank" if likelihood.correlation else settings.engine
    alone = replace(settings, search=replace(by_reml, tol=search.tol * kept), engine=engine)
    plain = _run(distinct, replace(alone, constraints=()), "rows are repeated")
    if fit and not groups and is_near(fit, plain.best.evaluation.trace):
        return fit, None
    scale = recorded(plain, alone).scale
    theta = plain.best.theta * kept  # since each distinct row has more weight
    if groups:  # whose effects are the errors of the distinct rows
        theta, scale = plain.best.theta * _BETWEEN, scale / _BETWEEN
        theta[data.design.subspaces_named(groups[0])] = _BETWEEN
    fixed = np.where(np.isnan(search.fixed), theta, search.fixed)
    held = replace(search, fixed=fixed, subsample=False, algorithm="newton")
    fit = _run(data, replace(settings, search=held), "the distinct rows have chosen θ")
    told = [
        f"The response and the inputs are constant within each level of {listing(groups[:1])}, so "
        "each level counts as one observation, and its effect holds the whole error. For exact "
        "tests, keep one row of each level with drop_duplicates(), and remove that term."
    ]
    return replace(fit, warnings=(*fit.warnings, *told * bool(groups))), scale


def _run(data: Dataset, settings: Settings, reason: str) -> Fit:
    return Plan(choose_route(data, settings), settings.likelihood, settings.search).run(reason)
