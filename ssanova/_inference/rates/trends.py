"""The scores of a survival model for effects that change with time (Grambsch and Therneau, 1994).

Let x hold each term's unpenalised columns and the fitted value of its penalised part, and let g(t)
be the share of the events that come before t. The larger model adds γ'x g(t) to the log hazard.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from ssanova._data.rows import STOP, Columns, Rows, count
from ssanova._design.effects import population_terms
from ssanova._design.rates.intervals import spells
from ssanova._inference.fitted import FittedModel
from ssanova._inference.rates.survival import pieces_of
from ssanova._likelihoods.families.rates import Hazard
from ssanova._likelihoods.partial import Partial, RiskProfile
from ssanova._linalg import Array, gram, matmul

_MOST_VALUES = 10_000_000  # of x that are read, which bounds the memory and the time
_INTERVALS = 10  # whose steps hold 99% of the variance of g
_DEPENDENT = 1e-9  # an eigenvalue of a correlation matrix that is only rounding


def _term_values(fitted: FittedModel, columns: Columns) -> tuple[Array, Array]:
    """Return x at some points, (width, points), and the term of each of its rows.

    Random effects and offsets are taken as known.
    """
    design, posterior = fitted.design, fitted.estimate.posterior
    values, terms = [design.null(columns).T], list(design.column_terms)
    for term in population_terms(design):
        if parts := frozenset(part.name for part in design.subspaces if part.term == term.label):
            values.append(posterior.mean(columns, parts)[None])
            terms.append(term.label)
    return np.vstack(values), np.array(terms, dtype=object)


def _event_shares(rows: Rows, stop: Array, times: Array) -> Array:
    """Return g at some times, less its mean of a half. An event at that time counts half."""
    order = np.argsort(stop)
    reached = np.append(0, np.cumsum((rows.y * rows.weights)[order]))
    before, through = (np.searchsorted(stop[order], times, side) for side in ("left", "right"))
    return (reached[before] + reached[through]) / (2 * reached[-1]) - 0.5


def whitener(V: Array, sizes: Array) -> Array:
    """Return W with W V W' = I, in the directions where V is not negligible beside ``sizes``."""
    scale = np.sqrt(np.where(sizes > 0, sizes, np.inf))
    values, vectors = np.linalg.eigh(V / scale / scale[:, None])
    return (vectors[:, values > _DEPENDENT] / np.sqrt(values[values > _DEPENDENT])).T / scale


@dataclass(frozen=True)
class Trends:
    """Each row's score for γ, less the part that the other coefficients account for.

    Attributes
    ----------
    scores : (width, rows). Their sum is the score, and the sum of their squares its variance.
    sizes : what the diagonal of that variance would be if nothing accounted for any of it.
    terms : the term of each row of ``scores``.
    rows : the position of each of their columns among the rows of the fit.
    """

    scores: Array
    sizes: Array
    terms: Array
    rows: Array

    @classmethod
    def adjusted(
        cls,
        of_trends: Array,
        of_others: Array,
        between: Array,
        within: Array,
        terms: Array,
        rows: Array,
    ) -> "Trends":
        """Take I_γβ I_ββ⁻¹ u_β from the scores u_γ, given the information I in two blocks."""
        W = whitener(within, within.diagonal())
        scores = of_trends - matmul(between @ W.T @ W, of_others)
        sizes = np.sum(of_trends**2, axis=1) + np.sum(of_others**2, axis=1)[: len(terms)]
        return cls(scores, sizes, terms, rows)


def _chosen(rows: Rows, values_per_row: int) -> Array:
    """Return the positions of all the rows, or of a fixed random sample of very many."""
    size = min(len(rows), _MOST_VALUES // max(values_per_row, 1))
    return np.sort(np.random.default_rng(0).choice(len(rows), size, replace=False))


def _schoenfeld_residuals(profile: RiskProfile, X: Array, means: Array) -> Array:
    """Return x less its mean over the risk set, for each event. Tied events share their means."""
    sets = profile.sets
    return X[:, sets.events] - (sets.by_time(means) / np.bincount(sets.time))[:, sets.time]


def _of_cox(fitted: FittedModel) -> Trends | None:
    design, rows = fitted.design, fitted.with_eta.rows
    chosen = _chosen(rows, len(design.column_names) + len(design.subspaces))
    rows = rows if len(chosen) == len(rows) else rows.take(chosen)
    X, terms = _term_values(fitted, rows.columns)
    if not len(X) or not rows.y.any():
        return None
    profile, stop = cast(Partial, fitted.estimate.likelihood).profile(rows), rows.columns[STOP]
    sets, X = profile.sets, X - np.median(X, axis=1, keepdims=True)
    means = profile.means(X)
    at_events = rows.weights[sets.events] * _schoenfeld_residuals(profile, X, means)

    def of_multiple(g: Array) -> tuple[Array, Array]:
        """Return the rows' scores for x g, and its information against x."""
        expected = X * (profile.risk * sets.spread(profile.hazards, g))
        scores = profile.risk * sets.spread(profile.hazards, g * means) - expected
        scores[:, sets.events] += g * at_events
        return scores, matmul(expected, X.T) - matmul(means * (g * sets.weight), means.T)

    of_trends, between = of_multiple(_event_shares(rows, stop, stop[sets.events]))
    of_others, within = of_multiple(np.ones(len(sets.events)))
    return Trends.adjusted(of_trends, of_others, between, within, terms, chosen)


def _edges(fitted: FittedModel, rows: Rows) -> Array:
    """Return the edges of a hazard's intervals. A constant one is cut at its events' quantiles."""
    if len(edges := np.array(cast(Hazard, fitted.estimate.family).edges)) > 2:
        return edges
    shares = np.arange(1, _INTERVALS) / _INTERVALS
    return np.union1d(edges, np.quantile(spells(rows)[1][rows.y > 0], shares, method="lower"))


def _of_hazard(fitted: FittedModel) -> Trends | None:
    """Take the scores of the Poisson pieces of each row, in a model whose baseline may follow g."""
    design, table = fitted.design, fitted.observed("check()").in_memory("check()")
    edges, rows = _edges(fitted, table.rows), table.rows
    last = np.searchsorted(edges, spells(rows)[1]) - 1
    shares = _event_shares(rows, last, np.arange(len(edges) - 1))
    chosen = _chosen(rows, len(edges) * (len(design.column_names) + len(design.subspaces)) // 2)
    sample, terms = _term_values(fitted, fitted.with_eta.summary.points)
    centre, width = np.median(sample, axis=1, keepdims=True), len(terms)
    scores, information = [], np.zeros((2 * width + 2,) * 2)
    for row, interval, points, expected in pieces_of(fitted, table, edges, chosen):
        X, g, w = _term_values(fitted, points)[0] - centre, shares[interval], rows.weights[row]
        Z = np.vstack([X * g, X, g, np.ones(count(points))])
        residuals = w * (rows.y[row] * (interval == last[row]) - expected)
        scores.append(np.add.reduceat(Z * residuals, np.flatnonzero(np.diff(row, prepend=-1)), 1))
        information += gram((Z * np.sqrt(w * expected)).T)
    between, within = np.split(information[:, width:], [width])
    of_trends, of_others = np.split(np.hstack(scores), [width])
    return Trends.adjusted(of_trends, of_others, between, within, terms, chosen)


def trends(fitted: FittedModel) -> Trends | None:
    """Return the scores of a Cox or a hazard model; None if it has nothing that could change."""
    return _of_cox(fitted) if fitted.is_relative else _of_hazard(fitted)


def _single_column(fitted: FittedModel, term: str, columns: Columns) -> Array:
    """Return a term's one column if it has no more, and otherwise its fitted value."""
    design, selection = fitted.design, fitted.design.select([term])
    is_smooth = any(part.term == term for part in design.subspaces)
    in_term = design.column_terms == term
    if is_smooth or np.sum(in_term) > 1:
        return fitted.estimate.posterior.mean(columns, selection)
    return design.null(columns, selection)[:, in_term][:, 0]


def departures(fitted: FittedModel, term: str) -> tuple[Array, Array, Array]:
    """Return the time, the scaled Schoenfeld residual and the weight of each event.

    The residual is the term's `_single_column` less its mean among those at risk, over the
    variance of that difference. Its mean at a time estimates how far the column's coefficient then
    is from the fitted one.
    """
    table = fitted.observed("plot_residuals()").in_memory("plot_residuals()")
    rows = table.rows
    x = _single_column(fitted, term, rows.columns)
    if fitted.is_relative:
        profile = cast(Partial, fitted.estimate.likelihood).profile(fitted.with_eta.rows)
        events = profile.sets.events
        (residuals,) = _schoenfeld_residuals(profile, x[None], profile.means(x[None]))
    else:
        edges, events = _edges(fitted, rows), np.flatnonzero(rows.y)
        sums, totals = np.zeros((2, len(edges)))
        for row, interval, _, expected in pieces_of(fitted, table, edges, np.arange(len(rows))):
            np.add.at(sums, interval, rows.weights[row] * expected * x[row])
            np.add.at(totals, interval, rows.weights[row] * expected)
        last = np.searchsorted(edges, spells(rows)[1][events]) - 1
        residuals = x[events] - sums[last] / totals[last]
    weights = rows.weights[events]
    variance = np.average(residuals**2, weights=weights)
    return rows.columns[STOP][events], residuals / (variance or 1.0), weights
