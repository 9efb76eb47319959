"""Fit a model that has ``auto()``: search for terms on the working rows of a fit, and fit again."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ssanova._data.rows import Rows
from ssanova._data.schema import keys_of
from ssanova._data.tables.frames import columns_named
from ssanova._design.dataset import Dataset
from ssanova._design.observed import Observed
from ssanova._design.rates.survival import cox_data
from ssanova._engines.lowrank.joint.passes import JointFeatures, working_rows
from ssanova._engines.lowrank.posterior import LowRankPosterior
from ssanova._engines.posterior import linear_predictor
from ssanova._fitting.auto.inputs import vetted
from ssanova._fitting.auto.search import TermSearch
from ssanova._fitting.auto.working import MOST_ROWS, Working
from ssanova._fitting.estimate import Settings
from ssanova._formula.terms import Formula, order_of
from ssanova._inference.facts import Facts
from ssanova._inference.fitted import FittedModel
from ssanova._inference.fitting import fitted_model, jointly_fitted
from ssanova._likelihoods.distributions.distribution import Distribution
from ssanova._likelihoods.distributions.multinomial import Multinomial
from ssanova._likelihoods.families.table import as_family
from ssanova._likelihoods.independent import Independent
from ssanova._likelihoods.joint import JointLikelihood
from ssanova._likelihoods.likelihood import Curvature

_FEATURES = 2_000  # of all the predictors; the search then holds 0.8 GiB of them
# The searches of a likelihood that is not quadratic. Its first working rows know nothing of the
# link, and would ask for pairs that the link explains.
_SEARCHES = 3
_NEGLIGIBLE = 1e-9  # the weight of a row that is not to count, as the search needs positive ones
_ROUGH = 0.5  # the tolerance of a fit that only gives working rows, as a deviance


def _narrowed(observed: Observed, formulas: Sequence[Formula]) -> Observed:
    """Return the observations under the first formula, with only the variables that any reads."""
    table, schema = observed.in_memory("auto()"), observed.data.design.schema
    read = {key for formula in formulas for factor in formula.factors for key in keys_of(factor)}
    columns = {
        k: x for k, x in table.rows.columns.items() if k in read or k not in schema.variables
    }
    variables = {key: variable for key, variable in schema.variables.items() if key in read}
    schema = replace(schema, formula=formulas[0], variables=variables)
    rows, frame = replace(table.rows, columns=columns), columns_named(table.frame, schema.columns())
    data = (Dataset.of if observed.data.design.centres is None else cox_data)(schema, rows)
    return Observed(data, observed.outcome, replace(table, rows=rows, frame=frame))


def _working_rows(fitted: FittedModel, k: int) -> Rows:
    """Return the Gaussian rows of one predictor, with its fitted values."""
    fits = (fitted, *fitted.others)
    if fitted.joint is None:
        # One early event would promise a vast gain. In binary data, caution would hide true pairs.
        kind = Curvature.CAUTIOUS if fitted.estimate.family.is_rate else Curvature.EXPECTED
        rows = fitted.estimate.likelihood.quadratic(fitted.with_eta, kind).data.rows
    else:
        data = fitted.observed("auto()").data
        posteriors = [cast(LowRankPosterior, fit.estimate.posterior) for fit in fits]
        joint = JointLikelihood.of(fitted.joint.distribution, data, fitted.facts.response)
        features = JointFeatures(tuple(posterior.features for posterior in posteriors))
        coefficients = np.concatenate([posterior.coefficients for posterior in posteriors])
        rows = working_rows(joint, features, coefficients, k, data.rows)
    if rows.eta is not None:
        return rows
    return rows.at(linear_predictor(fits[k].estimate.posterior, rows))


def _against_first(fitted: FittedModel, k: int) -> Rows:
    """Return the working rows of one class's log odds, among the rows of it and of the first class.

    Those of `_working_rows` hold the other classes still, so they hardly show a term that sets only
    the first class apart. These show it whatever the others do.
    """
    rows, fits = fitted.observed("auto()").data.rows, (fitted, *fitted.others)
    eta = linear_predictor(fits[k].estimate.posterior, rows)
    weights = rows.weights * np.where(np.isin(rows.y, [0, k + 1]), 1, _NEGLIGIBLE)
    binary = Rows(rows.columns, (rows.y == k + 1).astype(float), weights).at(eta)
    return Independent(as_family("binomial")).working(binary, Curvature.CAUTIOUS).at(eta)


def automatically_fitted(
    observed: Observed,
    main: Formula,
    settings: Settings,
    facts: Facts,
    distribution: Distribution | None,
    others: Sequence[Dataset],
) -> FittedModel:
    """Fit a model whose ``observed`` data, and any ``others``, have the written terms alone."""
    sets = [observed.data, *others]
    written = [main, *(data.design.schema.formula for data in others)]
    wanted = {k: f.automatic for k, f in enumerate(written) if f.automatic}
    inputs = {k: vetted(sets[0], {*auto.columns}, MOST_ROWS) for k, auto in wanted.items()}
    most = _FEATURES // len(wanted)
    searches = {k: TermSearch(sets[k], inputs[k].inputs, most) for k in wanted}

    def fit(formulas: list[Formula], is_rough: bool) -> FittedModel:
        narrow = _narrowed(observed, formulas)
        unknown = np.full(len(narrow.data.design.subspaces), np.nan)
        tol = _ROUGH if is_rough else settings.search.tol
        search = replace(settings.search, fixed=unknown, start=unknown, tol=tol)
        as_found = replace(settings, search=search, ranks=unknown).as_found(narrow.data.design)
        if distribution is None:
            return fitted_model(narrow, as_found, facts, None)
        rest = [*map(narrow.data.under, formulas[1:])]
        return jointly_fitted(narrow, as_found, facts, distribution, rest)

    formulas, is_quadratic = [*written], settings.likelihood.is_quadratic and not distribution
    for done in range(_SEARCHES):
        fitted, before = fit(formulas, is_rough=True), [formula.terms for formula in formulas]
        is_settled = is_quadratic
        is_against_first = done == 1 and isinstance(distribution, Multinomial)
        for k, auto in wanted.items():
            if k and not done and not isinstance(distribution, Multinomial):
                continue  # as a spread would take up the signal of the mean
            posterior = (fitted, *fitted.others)[k].estimate.posterior
            working = Working.of(
                sets[k],
                (_against_first if is_against_first else _working_rows)(fitted, k),
                posterior,
                float(fitted.scale_is_known) * fitted.estimate.scale,
            )
            found = searches[k].run(working, auto.order if done or is_quadratic else 1)
            auto = replace(auto, found=tuple(found.values()), unfit=tuple(inputs[k].unfit.items()))
            terms = tuple(sorted([*written[k].terms, *found], key=order_of))
            formulas[k] = replace(written[k], terms=terms, automatic=auto)
            is_settled &= working.groups is None and not working.holds_terms
        is_same = before == [formula.terms for formula in formulas]
        if is_settled or (done and is_same and not is_against_first):
            break
    fitted = fit(formulas, is_rough=False)
    warnings = dict.fromkeys(text for each in inputs.values() for text in each.warnings)
    estimate = replace(fitted.estimate, warnings=(*warnings, *fitted.estimate.warnings))
    return replace(fitted, estimate=estimate)
