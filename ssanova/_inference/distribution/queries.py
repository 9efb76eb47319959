"""The likelihood, the distribution function, the quantiles and draws at the rows of a frame."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssanova import _limits
from ssanova._arguments import generator, probabilities, whole_number
from ssanova._data.responses.outcome import Outcome
from ssanova._data.rows import Rows
from ssanova._data.schema import ONES, ones
from ssanova._data.tables.conversion import is_dask
from ssanova._data.tables.frames import as_table, header_of, select
from ssanova._data.variables.variable import RESPONSE
from ssanova._inference.distribution.laws import FamilyLaw, Law, at_or_below
from ssanova._inference.distribution.mixture import Mixture, moved
from ssanova._inference.fitted import FittedModel
from ssanova._inference.predictions import evaluation
from ssanova._likelihoods.distributions.multinomial import Multinomial
from ssanova._likelihoods.families.ordinal import Ordinal
from ssanova._likelihoods.families.quantile import Pinball
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError


class _Cases(NamedTuple):
    """The usable rows with their predictors, and which of those in the index they are."""

    rows: Rows
    usable: Array
    index: pd.Index

    def spread(self, values: Array, name: Any = None) -> pd.Series:
        found = np.full(len(self.usable), np.nan)
        found[self.usable] = values
        return pd.Series(found, self.index, name=name)


def _law(fitted: FittedModel, asked: str) -> Law:
    if fitted.law:
        return Mixture.of(fitted) if fitted.process else fitted.law
    if (family := fitted.estimate.family).is_rate:
        raise SSANOVAError(f"{asked} does not support the {family.name} family. Use survival().")
    if isinstance(family, Pinball):
        raise SSANOVAError(
            f"{asked} needs a distribution, and {family.label} gives only its own quantile, by "
            "predict(). For a whole distribution, use family='shash' or family='bct'."
        )
    if not family.has_distribution:
        raise SSANOVAError(
            f"{asked} needs a distribution, and the {family.name} family has only a mean and a "
            "variance. Use family='negativebinomial' or family='betabinomial'."
        )
    return Mixture.of(fitted) if fitted.process else FamilyLaw(family, fitted.estimate.scale)


def _reader(
    fitted: FittedModel, header: list[Any], asked: str, has_response: bool
) -> Outcome | None:
    """Return the reader of what a frame has of the response and the weights; None if nothing."""
    if (outcome := fitted.outcome) is None:
        if has_response:
            fitted.observed(asked)
        return None
    weights = outcome.weights if outcome.weights in header else None
    outcome = replace(outcome, weights=weights, missing="drop", series=None, sampling=None)
    has_trials = outcome.binomial and len(outcome.response) == 2
    if not has_response and not (has_trials and {*outcome.columns} <= {*header}):
        return replace(outcome, response=()) if weights else None
    if any(y.state or not y.rowwise or RESPONSE in y.columns for y in outcome.response):
        raise SSANOVAError(
            f"{asked} cannot read {outcome.label} from new data. Make it a column before fitting."
        )
    return outcome


def _cases(
    fitted: FittedModel, data: Any, asked: str, has_response: bool, left_out: Collection[str] = ()
) -> _Cases:
    """Read some data or, for None, the rows of the fit. ``left_out`` has the labels of terms."""
    if data is None:
        table = fitted.observed(asked).in_memory(asked)
        rows = fitted.law.with_eta(table.rows) if fitted.law else fitted.with_eta.rows
        return _Cases(rows, np.ones(len(rows), dtype=bool), table.index)
    if is_dask(data):
        raise SSANOVAError(f"{asked} does not support a Dask frame. Use its map_partitions().")
    frame, schema = as_table(data), fitted.design.schema
    fits = [fitted, *fitted.further]
    kept = (frozenset(p.name for p in fit.design.parts if p.term not in left_out) for fit in fits)
    values = [
        evaluation.predict(f, frame, parts, "linear") for f, parts in zip(fits, kept, strict=True)
    ]
    eta = np.column_stack(values)
    usable, y, weights, more = ~np.isnan(eta).any(axis=1), None, None, {}
    if outcome := _reader(fitted, header_of(frame), asked, has_response):
        read = select(frame, list(dict.fromkeys(outcome.columns)))
        usable &= outcome.usable(read, schema)[0]
        if usable.any() and outcome.response:
            y, weights = outcome.read(read[usable], schema)
            more = outcome.more_columns(read[usable], schema)
        elif usable.any():
            weights = outcome.read_weights(read[usable])
    eta, unit = eta[usable], ones(int(usable.sum()))
    weights = unit if weights is None else weights
    if fitted.variance:
        weights = weights * fitted.estimate.scale * np.exp(-eta[:, 1])
    rows = Rows({ONES: unit} | more, unit if y is None else y, weights)
    return _Cases(rows.at(eta if fitted.law else eta[:, 0]), usable, values[0].index)


def logpdf(fitted: FittedModel, data: Any) -> pd.Series:
    law, cases = _law(fitted, "logpdf()"), _cases(fitted, data, "logpdf()", True)
    rows = cases.rows
    return cases.spread(law.log_likelihood(rows) if len(rows) else np.empty(0), "logpdf")


def cdf(fitted: FittedModel, data: Any) -> pd.Series:
    law, cases = _law(fitted, "cdf()"), _cases(fitted, data, "cdf()", True)
    rows = cases.rows
    return cases.spread(at_or_below(law, rows.y, rows) if len(rows) else np.empty(0), "cdf")


def _labelled(fitted: FittedModel, values: pd.Series) -> pd.Series:
    """Put the labels of any classes or ratings in the place of their numbers."""
    if isinstance(family := fitted.estimate.family, Ordinal) and family.labels != family.scores:
        return values.map(dict(zip(family.scores, family.labels, strict=True)))
    if fitted.law and isinstance(classes := fitted.law.distribution, Multinomial):
        return values.map(dict(enumerate(classes.labels)))
    return values


def ppf(fitted: FittedModel, q: Any, data: Any, left_out: Collection[str] = ()) -> Any:
    """Return a column for each probability, or a Series for a single one."""
    chances, law = probabilities("q", q), _law(fitted, "ppf()")
    cases = _cases(fitted, data, "ppf()", False, left_out)
    columns = []
    for chance in chances:
        found = np.full(len(cases.rows), chance)
        found = law.quantile(found, cases.rows) if len(found) else found
        columns.append(_labelled(fitted, cases.spread(found, chance)))
    return pd.concat(columns, axis=1) if np.ndim(q) else columns[0]


def sample(fitted: FittedModel, size: int, data: Any, seed: Any) -> pd.DataFrame:
    """Return each row's inputs ``size`` times, beside a draw of the response."""
    size, law = whole_number("size", size, 1), _law(fitted, "sample()")
    cases = _cases(fitted, data, "sample()", False)
    if not (len(cases.rows) and cases.usable.all()):
        raise SSANOVAError("sample() needs a value of every input in every row.")
    _limits.require(size * len(cases.rows), _limits.EXACT_DOUBLES // 16, "Draws", "Lower size.")
    if data is None:
        frame = fitted.observed("sample()").in_memory("sample()").frame
        frame = frame if cases.rows.operator is None else pd.DataFrame(index=cases.index)
    else:
        schema = fitted.design.schema
        frame = select(schema.with_lags(as_table(data)), schema.columns())
    each = np.repeat(np.arange(len(frame)), size)
    weights, eta = cases.rows.unsampled.weights[each], cases.rows.eta[each]
    rows = Rows({ONES: ones(len(each))}, ones(len(each)), weights, eta=eta)
    rng = generator(seed)
    if isinstance(law, Mixture):
        rows, law = moved(rows, rng.normal(0, law.spread, len(each))), law.given
    y, frame = law.quantile(rng.random(len(each)), rows), frame.iloc[each]
    if (outcome := fitted.outcome) and outcome.binomial and len(outcome.response) == 2:
        counts = np.round([y * weights, (1 - y) * weights])
        return frame.assign(**{v.label: x for v, x in zip(outcome.response, counts, strict=True)})
    return frame.assign(**{fitted.facts.response: _labelled(fitted, pd.Series(y)).array})
