"""Cumulative hazards: of each row of the fit, and as survival curves with bands."""

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from ssanova import _limits
from ssanova._data.intake import Table
from ssanova._data.responses.follow_up import FollowUp, rounding_of
from ssanova._data.rows import STOP, STRATUM, Columns, Rows, take
from ssanova._data.tables.dtypes import as_floats, kind_of
from ssanova._data.tables.frames import header_of, incomplete, select
from ssanova._design.design import Selection
from ssanova._design.rates.intervals import at_times, spells
from ssanova._engines.posterior import covariance, variance
from ssanova._inference.fitted import FittedModel
from ssanova._inference.hypotheses.wald import critical_value
from ssanova._inference.predictions.functionals import Points, linear_values
from ssanova._inference.rates.robust_baseline import baseline_roots
from ssanova._likelihoods.families.rates import Cox, Hazard
from ssanova._likelihoods.partial import Partial
from ssanova._linalg import Array, matmul, slices
from ssanova._messages import SSANOVAError, advance, listing

# A curve may run outside the follow-up of the fit, where it needs intervals of its own.
_EARLY_INTERVALS = 30  # of equal length, from time zero to the start of the follow-up
_GROWTH = 1.02  # the ratio of the end of each later interval to its start
_CHUNK_POINTS = 2**18


def follow_up_of(fitted: FittedModel, asked: str) -> FollowUp:
    """Return the reader of a survival model's response, for a feature that needs the rows."""
    return cast(FollowUp, fitted.observed(asked).outcome)


def _time_at_risk(edges: Array, start: Array, stop: Array) -> Array:
    """Return how long each row spends in each interval.

    A hazard is integrated as it was fitted, so that its expected events match the observed.
    """
    return np.maximum(
        np.minimum(edges[1:], stop[:, None]) - np.maximum(edges[:-1], start[:, None]), 0
    )


class Pieces(NamedTuple):
    """The parts into which the intervals of a hazard cut the follow-up of some rows.

    Each has its row, the index of its interval, its encoded point, and its cumulative hazard.
    """

    row: Array
    interval: Array
    points: Columns
    expected: Array


def pieces_of(fitted: FittedModel, table: Table, edges: Array, chosen: Array) -> Iterator[Pieces]:
    """Yield the pieces of the ``chosen`` rows of a hazard model, for some whole rows at a time.

    The hazard must be constant between the ``edges``.
    """
    estimate, family, design = fitted.estimate, cast(Hazard, fitted.estimate.family), fitted.design
    start, stop = spells(table.rows)
    for chunk in slices(len(chosen), _CHUNK_POINTS // len(edges)):
        spent = _time_at_risk(edges, start[chosen[chunk]], stop[chosen[chunk]])
        place, interval = np.nonzero(spent)
        middles, row = (edges[1:] + edges[:-1])[interval] / 2, chosen[chunk][place]
        points = at_times(design.schema, table.frame, table.rows.columns, family.time, row, middles)
        rates = family.link.mean(linear_values(estimate, points, design.everything))
        yield Pieces(row, interval, points, rates * spent[place, interval])


def as_counts(fitted: FittedModel) -> Rows:
    """Return the rows of a survival fit with the log of their cumulative hazard as ``eta``.

    Their Poisson residuals are then the martingale, Pearson and deviance residuals.
    """
    estimate, table = fitted.estimate, fitted.observed("A residual").in_memory("A residual")
    rows = table.rows
    if isinstance(estimate.likelihood, Partial):
        expected = estimate.likelihood.profile(fitted.with_eta.rows).expected / rows.weights
    else:
        expected, edges = np.zeros(len(rows)), np.array(cast(Hazard, estimate.family).edges)
        for pieces in pieces_of(fitted, table, edges, np.arange(len(rows))):
            np.add.at(expected, pieces.row, pieces.expected)
    return rows.at(np.log(np.maximum(expected, 1e-300)))


def strata_codes(fitted: FittedModel, data: Any, complete: Array) -> Array:
    """Return the stratum of each row of new data, or -1 where it is missing."""
    outcome = follow_up_of(fitted, "survival() of a Cox model")
    if outcome.strata is None:
        return np.where(complete, 0, -1)
    if absent := [name for name in outcome.strata.columns if name not in header_of(data)]:
        raise SSANOVAError(
            f"A curve needs its stratum. Add it, as in data.assign({absent[0]}=...)."
        )
    frame, codes = select(data, list(outcome.strata.columns)), np.full(len(complete), -1)
    if (known := complete & ~incomplete(frame)).any():
        codes[known] = outcome.strata_of(frame[known], fitted.design.schema)
    if (unseen := codes >= len(outcome.strata.levels)).any():
        names = listing(frame[unseen].drop_duplicates().squeeze(axis=1).to_numpy().tolist())
        raise SSANOVAError(f"The strata {names} were not in the fit, so they have no baseline.")
    return codes


def baselines(fitted: FittedModel, wanted: Array, times: Array) -> tuple[Array, Array]:
    """Return running sums over the events of some strata, up to some times. Both must be sorted.

    The sums are (strata, times, 2 + width): of the baseline's steps, their variances, and each step
    times the mean over its risk set of the roots of η's covariance. Also return the η at which each
    of the fit's strata has that baseline. In a robust fit the roots are longer than those of η, and
    hold the baseline's whole error.
    """
    rows, posterior = fitted.with_eta.rows, fitted.estimate.whole_posterior
    profile = cast(Partial, fitted.estimate.likelihood).profile(rows)
    whole = posterior.sum_of(fitted.design.everything)
    sets = profile.sets

    def roots(index: Array) -> Array:
        return whole.covariance_roots(take(rows.columns, index), False)[0]

    # Each time of an event adds to the first of the sorted times that is not before it.
    times = times + rounding_of(times, np.unique(rows.columns[STOP]))
    ends, width = sets.rows[sets.last], len(roots(np.arange(1)))
    stratum, cell = rows.columns[STRATUM][ends], np.searchsorted(times, rows.columns[STOP][ends])
    place = np.where(np.isin(stratum, wanted), np.searchsorted(wanted, stratum), len(wanted))
    sums = np.zeros((len(wanted) + 1, len(times) + 1, width + 2))
    steps = sets.by_time(profile.hazards * np.array([profile.totals**0, 1 / profile.totals]))
    for some, means in profile.mean_steps(roots, width):
        np.add.at(sums, (place[some], cell[some]), np.vstack([steps[:, some], means]).T)
    running = np.cumsum(sums, axis=1)[:-1, :-1]
    if fitted.estimate.sandwich and len(wanted):
        errors = baseline_roots(fitted, profile, wanted, times)
        running = np.pad(running, ((0, 0), (0, 0), (0, errors.shape[2] - width)))
        running[..., 1], running[..., 2:] = 0, running[..., 2:] - errors
    return running, profile.highest


def _of_cox(
    fitted: FittedModel, points: Points, selection: Selection, times: Array
) -> tuple[Array, Array]:
    """Return the log cumulative hazard of a Cox model and its variance, each (rows, times).

    ``times`` must be sorted. The variance has two parts (Tsiatis, 1981). One is that of the steps
    of the baseline. The other is that of η less its mean over the risk sets, in which each risk set
    is weighted by its step.
    """
    strata, estimate = strata_codes(fitted, points.frame, points.complete), fitted.estimate
    wanted, posterior = np.unique(strata[strata >= 0]), estimate.whole_posterior
    sums, highest = baselines(fitted, wanted, times)
    logs, variances = np.full((2, len(strata), len(times)), np.nan)
    for code, running in zip(wanted, sums, strict=True):
        columns, total = points.only(strata == code), np.maximum(running[:, 0], 1e-150)
        f, centre = posterior.sum_of(selection), running[:, 2:] / total[:, None]
        eta = linear_values(estimate, columns, selection) - highest[code]
        logs[strata == code] = np.where(running[:, 0] > 0, eta[:, None] + np.log(total), -np.inf)
        roots = f.covariance_roots(columns, False)[0]
        between = matmul(centre[:, : len(roots)], roots).T
        baseline = running[:, 1] / total**2 + np.sum(centre**2, axis=1)
        variances[strata == code] = variance(f, [(1.0, columns)])[:, None] - 2 * between + baseline
    return logs, variances


def edges_until(family: Hazard, end: float) -> Array:
    """Return the edges of a hazard's intervals, extended to time zero and to ``end``."""
    first_edge, last = family.edges[0], family.edges[-1]
    beyond = np.arange(np.log(max(end / last, 1)) / np.log(_GROWTH) + 1)
    _limits.require(
        len(beyond), _limits.JOINT_POINTS, "Intervals past the follow-up", "Ask for earlier times."
    )
    return np.unique(
        [*np.linspace(0, first_edge, _EARLY_INTERVALS + 1), *family.edges, *last * _GROWTH**beyond]
    )


def _of_hazard(
    fitted: FittedModel, points: Points, selection: Selection, times: Array
) -> tuple[Array, Array]:
    """Return the log cumulative hazard of a hazard model and its variance, each (rows, times).

    The hazard is integrated from time zero by the midpoint rule, up to each of the sorted
    ``times``. The variance is the delta method's, s'Cs, where C is the covariance of η at the
    midpoints and s holds each interval's share of the integral.
    """
    estimate, family, design = fitted.estimate, cast(Hazard, fitted.estimate.family), fitted.design
    edges = edges_until(family, times[-1])
    middles, spent = (edges[1:] + edges[:-1]) / 2, _time_at_risk(edges, 0 * times, times)
    frame = select(points.frame, design.columns_read(selection))
    f = estimate.whole_posterior.sum_of(selection)
    first_row = np.zeros(len(middles), int)
    logs, variances = np.full((2, len(frame), len(times)), np.nan)
    for row, place in enumerate(np.flatnonzero(points.complete)):
        advance("survival curves")
        inputs, columns = frame.iloc[[place]], take(points.columns, [row])
        nodes = at_times(design.schema, inputs, columns, family.time, first_row, middles)
        steps = spent * family.link.mean(linear_values(estimate, nodes, selection))
        shares = steps / np.maximum(total := steps.sum(axis=1), 1e-300)[:, None]
        logs[place] = np.log(total, out=np.full(len(times), -np.inf), where=total > 0)
        variances[place] = np.sum(matmul(shares, covariance(f, [(1.0, nodes)])) * shares, axis=1)
    return logs, variances


def read_times(fitted: FittedModel, times: Any) -> tuple[pd.Series, Array]:
    """Check the caller's times, and return them as given and as floats."""
    given = pd.Series(times if np.ndim(times) == 1 else np.ravel(times)).reset_index(drop=True)
    kind = kind_of(given) if len(given) else ""
    values = as_floats(given, kind) if kind in ("number", "duration") else np.array([np.nan])
    if not (np.isfinite(values) & (values >= 0)).all():
        raise SSANOVAError("times must be one or more numbers or durations, of zero or more.")
    if fitted.observations:
        wanted = cast(FollowUp, fitted.observations.outcome).stop.kind
        if kind != wanted:
            raise SSANOVAError(f"times must be {wanted}s, as those of the fit were.")
    return given, values


def read_inputs(
    fitted: FittedModel, data: Any, selection: Selection
) -> tuple[pd.DataFrame, Points]:
    """Return the columns of the data that tell the curves apart, and their points.

    Those are the inputs of the selected terms and any strata, but not a hazard's own time.
    """
    family, design = fitted.estimate.family, fitted.design
    time = family.time if isinstance(family, Hazard) else None
    names = [name for name in design.columns_read(selection) if name != time]
    if time is None and fitted.observations:
        strata = cast(FollowUp, fitted.observations.outcome).strata
        names = list(dict.fromkeys([*names, *(strata.columns if strata else ())]))
    header = header_of(data)
    names = [name for name in names if name in header]  # `Points.of` reports those that are absent
    frame = select(data, names or header[:1])  # any one column gives the number of curves
    if time and time in fitted.profiles:  # any time that the terms can take will do for encoding
        frame = frame.assign(**{time: list(fitted.profiles[time].typical()) * len(frame)})
    return frame[names], Points.of(design, frame, selection)


def long_frame(inputs: pd.DataFrame, times: pd.Series, curves: dict[str, Array]) -> pd.DataFrame:
    """Return a row for each time of each row of the inputs. Each curve is (rows, times).

    An input that has the name of one of the new columns gets a trailing underscore.
    """
    row, place = np.indices((len(inputs), len(times))).reshape(2, -1)
    frame = inputs.iloc[row].rename(columns={name: f"{name}_" for name in ["time", *curves]})
    return frame.assign(
        time=times.array[place], **{k: curve.ravel() for k, curve in curves.items()}
    )


def with_limits(logs: Array, variances: Array, alpha: float, df: float) -> dict[str, Array]:
    """Return S = exp(-Λ), with its limits from an interval for log Λ."""
    margin = critical_value(alpha, df) * np.sqrt(np.maximum(variances, 0))
    with np.errstate(over="ignore"):
        curves = np.exp(-np.exp([logs, logs + margin, logs - margin]))
    return dict(zip(["survival", "ci_lower", "ci_upper"], curves, strict=True))


def require_survival(fitted: FittedModel) -> None:
    if not isinstance(fitted.estimate.family, Cox | Hazard):
        raise SSANOVAError(
            "survival() needs family='cox' or family='hazard'. With a distribution, take 1 - cdf()."
        )


def survival_curves(
    fitted: FittedModel, data: Any, times: Any, selection: Selection, alpha: float
) -> pd.DataFrame:
    """Return the chance of no event by each time, with a band from the log cumulative hazard."""
    require_survival(fitted)
    given, values = read_times(fitted, times)
    inputs, points = read_inputs(fitted, data, selection)
    distinct, which = np.unique(values, return_inverse=True)
    compute = _of_hazard if isinstance(fitted.estimate.family, Hazard) else _of_cox
    logs, variances = (found[:, which] for found in compute(fitted, points, selection, distinct))
    return long_frame(inputs, given, with_limits(logs, variances, alpha, fitted.df))
