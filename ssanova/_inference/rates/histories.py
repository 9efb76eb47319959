"""Survival curves along inputs that change, given as the spells of each subject."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import pandas as pd

from ssanova._data.responses.follow_up import rounding_of
from ssanova._data.rows import STOP, take
from ssanova._data.tables.frames import incomplete, select
from ssanova._design.design import Selection
from ssanova._design.rates.intervals import at_times
from ssanova._engines.posterior import covariance
from ssanova._inference.fitted import FittedModel
from ssanova._inference.predictions.functionals import Points, linear_values
from ssanova._inference.rates import survival
from ssanova._likelihoods.families.rates import Hazard
from ssanova._linalg import Array, matmul
from ssanova._messages import SSANOVAError, advance

# The positions of each subject's rows, and for each row and time the start and the stop, both cut
# off at that time.
Histories = list[tuple[Array, Array, Array]]


def _spells(fitted: FittedModel, data: pd.DataFrame) -> tuple[Array, Array]:
    """Return the start and the stop of each row."""
    outcome = survival.follow_up_of(fitted, "survival() of groups")
    if len(outcome.times) < 2:
        raise SSANOVAError(
            "A curve for each group of rows needs a model of Surv(start, stop, event). For a curve "
            "for each row, pass the frame without groupby()."
        )
    frame = select(data, list({name: 0 for time in outcome.times for name in time.columns}))
    if incomplete(frame).any():
        raise SSANOVAError("Each spell needs its start and its stop, but some are missing.")
    start, stop = (time.encode(frame, fitted.design.schema.context) for time in outcome.times)
    return start, stop


def _of_cox(
    fitted: FittedModel, points: Points, selection: Selection, histories: Histories, strata: Array
) -> Iterator[tuple[Array, Array]]:
    """Yield each subject's cumulative hazard and its variance, as sums over the spells."""
    ends = np.unique(np.concatenate([np.ravel(history[1:]) for history in histories]))
    wanted, f = np.unique(strata[strata >= 0]), fitted.estimate.whole_posterior.sum_of(selection)
    running, highest = survival.baselines(fitted, wanted, ends)
    for rows, start, stop in histories:
        advance("survival curves")
        columns = take(points.columns, np.cumsum(points.complete)[rows] - 1)
        place = np.searchsorted(wanted, strata[rows])[:, None]
        first, last = np.searchsorted(ends, start), np.searchsorted(ends, stop)
        sums = running[place, last] - running[place, first]
        risk = np.exp(linear_values(fitted.estimate, columns, selection) - highest[strata[rows]])
        steps, centre = risk[:, None] * sums[..., 0], np.einsum("i,itk->kt", risk, sums[..., 2:])
        roots = matmul(f.covariance_roots(columns, False)[0], steps)
        of_eta = np.sum(matmul(covariance(f, [(1.0, columns)]), steps) * steps, axis=0)
        of_baseline = risk**2 @ sums[..., 1] + np.sum(centre**2, axis=0)
        of_baseline -= 2 * np.sum(centre[: len(roots)] * roots, axis=0)
        yield steps.sum(axis=0), of_eta + of_baseline


def _of_hazard(
    fitted: FittedModel, points: Points, selection: Selection, histories: Histories
) -> Iterator[tuple[Array, Array]]:
    """Yield each subject's cumulative hazard and its variance, by the delta method."""
    estimate, family, design = fitted.estimate, cast(Hazard, fitted.estimate.family), fitted.design
    edges = survival.edges_until(family, max(stop.max() for _, _, stop in histories))
    frame = select(points.frame, design.columns_read(selection))
    f = estimate.whole_posterior.sum_of(selection)
    for rows, start, stop in histories:
        advance("survival curves")
        spent = np.diff(np.clip(edges, start[..., None], stop[..., None]))  # by row, time, interval
        reached = spent.sum(axis=1) > 0
        reached[0, 0] = True  # so that there is a node, even if every time is before the start
        row, interval = np.nonzero(reached)
        columns = take(points.columns, np.cumsum(points.complete)[rows] - 1)
        middles = (edges[1:] + edges[:-1])[interval] / 2
        nodes = at_times(design.schema, frame.iloc[rows], columns, family.time, row, middles)
        rates = family.link.mean(linear_values(estimate, nodes, selection))
        steps = rates[:, None] * spent[row, :, interval]
        variances = np.sum(matmul(covariance(f, [(1.0, nodes)]), steps) * steps, axis=0)
        yield steps.sum(axis=0), variances


def curves_along(
    fitted: FittedModel, groups: Any, times: Any, selection: Selection, alpha: float
) -> pd.DataFrame:
    """Return a curve for each group of a pandas ``groupby``, from the start of its first spell.

    It is NaN after the last spell, and for a group that lacks an input.
    """
    survival.require_survival(fitted)
    data, subjects = groups.obj, groups.indices
    given, at = survival.read_times(fitted, times)
    start, stop = _spells(fitted, data)
    points = survival.read_inputs(fitted, data, selection)[1]
    fit_times = np.unique(fitted.observed("survival()").cases.rows.columns[STOP])
    is_cox = fitted.is_relative
    strata = survival.strata_codes(fitted, data, points.complete) if is_cox else points.complete - 1
    slack = rounding_of(stop, fit_times)
    known, histories = [], []
    for place, (subject, rows) in enumerate(subjects.items()):
        rows = rows[np.argsort(start[rows])]
        if np.any(stop[rows] <= start[rows]) or np.any((stop - slack)[rows[:-1]] > start[rows[1:]]):
            raise SSANOVAError(
                f"The spells of {subject} overlap, or stop before they start. Each "
                "must stop after its start, and no later than the next one starts."
            )
        if (strata[rows] >= 0).all():
            known.append(place)
            histories.append((rows, *(np.minimum.outer(x[rows], at) for x in (start, stop))))
    totals, variances = np.full((2, len(subjects), len(at)), np.nan)
    if is_cox:
        found = _of_cox(fitted, points, selection, histories, strata)
    else:
        found = _of_hazard(fitted, points, selection, histories)
    for subject, (rows, _, _), values in zip(known, histories, found, strict=False):
        is_followed = at <= (stop + slack)[rows[-1]]
        totals[subject], variances[subject] = np.where(is_followed, values, np.nan)
    with np.errstate(divide="ignore"):
        logs, log_variances = np.log(totals), variances / np.maximum(totals, 1e-150) ** 2
    curves = survival.with_limits(logs, log_variances, alpha, fitted.df)
    index = pd.Index(list(subjects), name=groups.keys if isinstance(groups.keys, str) else None)
    return survival.long_frame(pd.DataFrame(index=index), given, curves)
