"""Evaluate a fitted model at the rows of a frame: values, components, differences and slopes.

Throughout, ``data=None`` means the rows of the fit, ``selection`` holds the parts of the model to
add up, and ``which`` is "mean", or "linear" for the scale of the link.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssanova._arguments import whole_number
from ssanova._data.rows import Rows
from ssanova._data.schema import ONES, ones
from ssanova._data.tables.conversion import is_dask
from ssanova._design.design import Design, Selection
from ssanova._formula.parser import find_term
from ssanova._inference.distribution.derived import resolved
from ssanova._inference.distribution.mixture import Mixture
from ssanova._inference.estimates.hyperparameters import random_terms
from ssanova._inference.fitted import FittedModel
from ssanova._inference.fitting import as_given
from ssanova._inference.predictions import functionals
from ssanova._inference.predictions.explanation import contributions
from ssanova._inference.predictions.functionals import Points, Terms
from ssanova._inference.predictions.noise import (
    JointNoise,
    LinearEstimates,
    ModelledNoise,
    Noise,
    ProcessNoise,
)
from ssanova._inference.predictions.prediction import Prediction, draw
from ssanova._inference.predictions.target import Target
from ssanova._inference.rates.strata import across_strata
from ssanova._likelihoods.distributions.multinomial import Multinomial
from ssanova._likelihoods.families.ordinal import Ordinal
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, choose, progress_bar, suggestion


def _points(fitted: FittedModel, data: Any, selection: Selection) -> Points:
    """Return the points of some data or, for None, those of the fit."""
    if data is not None:
        return Points.of(fitted.design, data, selection)
    table = fitted.observed("data=None").in_memory("data=None")
    return Points(table.frame, table.rows.columns, np.ones(len(table.frame), dtype=bool))


def _counted(fitted: FittedModel, data: Any, target: Target) -> Target:
    """Give a target at some data the weights that its rows have in an average."""
    if data is not None:
        return replace(target, members=fitted.facts.sampling or 1.0)
    rows = fitted.population("data=None").rows
    return replace(target, members=rows.weights) if rows.operator is None else target


def _saved_without(asked: str) -> SSANOVAError:
    """Return the error for a feature that needs more than an old file without rows holds."""
    return SSANOVAError(
        f"{asked} needs what an earlier release left out when it saved this model without its "
        "rows. Fit the model again."
    )


def _corrected(fitted: FittedModel, target: Target, unconditional: bool) -> Target:
    """Return the target with the uncertainty of the smoothing parameters, if that is wanted."""
    if not isinstance(unconditional, bool | np.bool_):
        raise SSANOVAError(f"unconditional= must be True or False, not {unconditional!r}.")
    if not unconditional or not len(target.estimate):
        return target
    if (sensitivity := fitted.sensitivity) is None:
        raise _saved_without("unconditional=True")
    with progress_bar():
        extra = sensitivity.extra_root(target.under)
    return replace(target, extra=extra / np.sqrt(fitted.estimate.scale))


def with_uncertainty(fitted: FittedModel, target: Target, unconditional: bool) -> Prediction:
    """Return the target's estimates with the standard errors and intervals of this model."""
    return Prediction(_corrected(fitted, target, unconditional), fitted.estimate.scale, fitted.df)


def resolve_which(fitted: FittedModel, which: str) -> tuple[FittedModel, str]:
    """Check ``which``, and return the fit that it asks about with its value for that fit.

    Where the error variance has a model, "scale" means the mean of that model.
    """
    if fitted.joint:
        return resolved(fitted, which)
    is_gaussian = fitted.estimate.family.name == "gaussian"
    which = choose("which", which, ["mean", "linear", *["scale"] * is_gaussian])
    return (fitted.variance, "mean") if which == "scale" and fitted.variance else (fitted, which)


def resolve(
    fitted: FittedModel, terms: Terms, exclude: Terms, which: str
) -> tuple[FittedModel, Selection, str]:
    """Return the fit that is asked about, its chosen parts, and the scale to give them on."""
    fitted, which = resolve_which(fitted, which)
    if terms is not None and fitted.whole is not fitted:
        raise SSANOVAError(
            "This mean depends on several predictors, so it is no sum of terms. Name a predictor "
            "with which='linear' or a parameter's name, or leave terms out with exclude=."
        )
    return fitted, functionals.chosen(fitted.design, terms, exclude), which


def predict(fitted: FittedModel, data: Any, selection: Selection, which: str) -> pd.Series:
    """Return the estimate at each row, with NaN at incomplete rows; lazily for a Dask frame."""
    if which == "scale":  # a constant, with the index and the NaNs of any other prediction
        return 0 * predict(fitted, data, selection, "linear") + fitted.estimate.scale
    observed = fitted.observations
    if data is None and observed is not None and observed.lazy is not None:
        data = observed.lazy.usable_frame()
    if is_dask(data):
        from ssanova._inference.predictions.lazy import predict_lazily

        return predict_lazily(fitted.estimate, data, selection, which)
    target = values(fitted, data, selection, which)
    return pd.Series(target.spread(target.link.mean(target.estimate)), target.frame.index)


def _by_level(eta: pd.Series, family: Ordinal) -> pd.DataFrame:
    return pd.DataFrame(family.probabilities(eta.to_numpy()), eta.index, list(family.labels))


def classes_of(fitted: FittedModel) -> tuple[Any, ...]:
    """Return the labels of a multinomial response, and none for any other."""
    return getattr(fitted.joint and fitted.joint.distribution, "labels", ())


def _of_classes(data: Any, fitted: FittedModel, exclude: Terms) -> pd.DataFrame:
    found = (resolve(fitted, None, exclude, label) for label in classes_of(fitted))
    chances = [predict(fit, data, selection, which) for fit, selection, which in found]
    return pd.DataFrame(np.column_stack(chances), chances[0].index, [*classes_of(fitted)])


def likeliest(fitted: FittedModel, data: Any, exclude: Terms) -> pd.Series:
    """Return the likeliest class at each row."""
    chances = probabilities(fitted, data, exclude)
    return chances.fillna(0).idxmax(axis=1).where(chances.notnull().all(axis=1))


def probabilities(fitted: FittedModel, data: Any, exclude: Terms) -> pd.DataFrame:
    """Return the probability of each rating or class at each row; lazily for a Dask frame."""
    if classes_of(fitted):
        observed = fitted.observations
        data = observed.lazy.usable_frame() if data is None and observed and observed.lazy else data
        if not is_dask(data):
            return _of_classes(data, fitted, exclude)
        from ssanova._data.partitioned.partitions import Opaque

        each = partial(_of_classes, fitted=replace(fitted, observations=None), exclude=exclude)
        return data.map_partitions(Opaque(each), meta=each(data._meta))
    if not isinstance(family := fitted.estimate.family, Ordinal):
        raise SSANOVAError(
            "predict_proba() needs family='ordinal' or 'multinomial'. For the mean, use predict()."
        )
    selection = functionals.chosen(fitted.design, None, exclude)
    eta = predict(fitted, data, selection, "linear")
    is_lazy = not isinstance(eta, pd.Series)
    return eta.map_partitions(_by_level, family) if is_lazy else _by_level(eta, family)


def values(
    fitted: FittedModel,
    data: Any,
    selection: Selection,
    which: str,
    weights: Any = None,
    among: Array | None = None,
) -> Target:
    """Return the fit at each row, with the noise of new observations of these weights.

    Any rows that ``among`` does not mark count as incomplete.
    """
    points = _points(fitted, data, selection)
    if among is not None:
        points = Points(points.frame, points.only(among), points.complete & among)
    if weights is not None:
        weights = functionals.weights_at(points, weights)
    elif data is None and (rows := as_given(fitted, "data=None").cases.rows).operator is None:
        weights = rows.unsampled.weights
    else:
        weights = 1.0
    with progress_bar():
        target = functionals.values_at(fitted.estimate, points, selection, which, weights)
    target = _counted(fitted, data, target)
    if (law := fitted.whole.law) and which == "mean":
        at = partial(_cases_at, fitted.whole, points, weights)
        is_known = {*fitted.design.schema.columns()} <= {*points.frame.columns}
        is_whole = is_known and selection == fitted.design.everything
        has_noise = is_whole and not isinstance(law.distribution, Multinomial)
        marginal = Mixture.of(fitted.whole) if fitted.whole.process else law
        return replace(target, noise=JointNoise(marginal, at) if has_noise else None)
    if fitted.process and target.noise:
        return replace(target, noise=ProcessNoise(target.noise, fitted.process.variance))
    if fitted.variance is None:  # and the squares to which a variance is fitted are no response
        return replace(target, noise=None) if fitted.facts.is_variance else target
    return replace(target, noise=_modelled_noise(fitted.variance, points, weights))


def _cases_at(fitted: FittedModel, points: Points, weights: Any) -> Rows:
    """Return new observations at the complete points, with all their predictors."""
    fits = (fitted, *fitted.others)
    eta = np.column_stack([predict(f, points.frame, f.design.everything, "linear") for f in fits])
    unit = ones(len(eta := eta[points.complete]))
    return Rows({ONES: unit}, unit, unit * weights, eta=eta)


def _readable(design: Design, points: Points) -> Selection:
    """Return all the parts of a design, less any random effects whose groups the points lack."""
    header = set(points.frame.columns)
    random = (part for part in design.parts if part.term in random_terms(design))
    lacking = {part.name for part in random if {*design.columns_read({part.name})} - header}
    return design.everything - lacking


def _modelled_noise(variance: FittedModel, points: Points, weights: Any) -> Noise | None:
    """Return the noise of new observations, or None if the points lack an input of the variance."""
    design, selection = variance.design, _readable(variance.design, points)
    if {*design.columns_read(selection)} - set(points.frame.columns):
        return None
    target = values(variance, points.frame, selection, "linear")

    def log_variance() -> LinearEstimates:
        se = np.sqrt(variance.estimate.scale * target.variance())
        eta, se = (target.spread(column)[points.complete] for column in (target.estimate, se))
        return LinearEstimates(eta, np.nan_to_num(se), variance.estimate.scale, np.inf)

    return ModelledNoise(log_variance, weights)


def effect(fitted: FittedModel, term: str, data: Any) -> Target:
    """Return the effect of a term at each row. That of a random term or an offset is itself."""
    if not isinstance(term, str):
        raise SSANOVAError(f"effect() takes the name of one term, not {term!r}.")
    design, label = fitted.design, find_term(fitted.design.schema.formula, term)
    points = _points(fitted, data, selection := design.select([label]))
    if label not in fitted.effects:
        target = functionals.values_at(fitted.estimate, points, selection, "linear")
        return _counted(fitted, data, replace(target, noise=None))
    if (averages := fitted.averages) is None:
        raise _saved_without("effect()")
    process = fitted.estimate.whole_posterior.effect(fitted.effects[label], averages)
    with progress_bar():
        return _counted(fitted, data, functionals.effect_at(process, points))


def components(fitted: FittedModel, data: Any, by: str) -> pd.DataFrame:
    """Return the linear predictor in a column for each "term", or for each "subspace"."""
    design, by_term = fitted.design, choose("by", by, ["term", "subspace"]) == "term"
    groups: dict[str, set[str]] = {}
    for part in sorted(design.parts, key=lambda part: design.terms.index(part.term)):
        groups.setdefault(part.term if by_term else part.name, set()).add(part.name)
    points = _points(fitted, data, design.everything)
    table = np.full((len(points.frame), len(groups)), np.nan)
    with progress_bar():
        for column, names in zip(table.T, groups.values(), strict=True):
            column[points.complete] = functionals.linear_values(
                fitted.estimate, points.columns, frozenset(names)
            )
    return pd.DataFrame(table, points.frame.index, list(groups))


def importance(fitted: FittedModel) -> pd.DataFrame:
    """Return the size of each term's effect, in each predictor in turn."""

    def of_one(fit: FittedModel) -> pd.DataFrame:
        if fit.importance is None:
            raise _saved_without("importance()")
        return fit.importance

    return fitted.with_others(of_one)


def explain(fitted: FittedModel, data: Any, which: Any = "linear") -> pd.DataFrame:
    """Return what each input adds to one linear predictor at each row, and then the rest of it."""
    fits = {other.facts.response: other for other in fitted.others}
    fits |= {"scale": fitted.variance} if fitted.variance else {}
    fits |= dict.fromkeys(["linear", *map(str, classes_of(fitted)[1:2])], fitted)
    if str(which) not in fits:
        raise SSANOVAError(f"explain() has no predictor {which!r}. {suggestion(which, fits)}")
    fitted = fits[str(which)]
    if (averages := fitted.averages) is None:
        raise _saved_without("explain()")
    functions = contributions(fitted.estimate.posterior, averages)
    everything = fitted.design.everything
    points = _points(fitted, data, everything)
    table = np.full((len(points.frame), len(functions) + 1), np.nan)
    with progress_bar():
        if points.complete.any():
            found = [function(points.columns) for function in functions.values()]
            eta = functionals.linear_values(fitted.estimate, points.columns, everything)
            table[points.complete] = np.column_stack([*found, eta - sum(found)])
    rest = "baseline"
    while rest in functions:
        rest += "_"
    return pd.DataFrame(table, points.frame.index, [*functions, rest])


def difference(fitted: FittedModel, a: Any, b: Any, selection: Selection, which: str) -> Target:
    """Return the estimate at each row of ``a`` less that at the same row of ``b``."""
    first, second = _points(fitted, a, selection), _points(fitted, b, selection)
    unit = np.where(across_strata(fitted, first, second, selection), np.nan, 1.0)
    as_ratio = which == "mean" and fitted.is_relative
    which = "linear" if as_ratio else which
    target = functionals.difference_of(fitted.estimate, first, second, selection, which, unit)
    if as_ratio:
        target = replace(target, link=fitted.estimate.family.link, neutral=1.0)
    target = _counted(fitted, b if len(first.frame) == 1 else a, target)
    return replace(target, noise=None) if fitted.variance or fitted.process else target


def derivative(
    fitted: FittedModel, data: Any, wrt: str, selection: Selection, which: str
) -> Target:
    """Return the slope in the column ``wrt`` at each row."""
    if not isinstance(wrt, str):
        raise SSANOVAError(
            f"wrt must be the name of one column, not {type(wrt).__name__}. The data come first, "
            "as in derivative(data, 'x')."
        )
    functionals.require_differentiable(fitted.design, wrt, selection)
    frame, profile = _points(fitted, data, selection).frame, fitted.profiles[wrt]
    span = profile.high - profile.low
    which = "linear" if which == "mean" and fitted.is_relative else which
    target = functionals.slope_of(fitted.estimate, frame, wrt, span, selection, which)
    return _counted(fitted, data, target)


def simulate(
    fitted: FittedModel, target: Target, size: int, seed: Any, unconditional: bool
) -> pd.DataFrame:
    """Return ``size`` joint draws of the target from the posterior, a column for each."""
    size = whole_number("size", size, 1)
    return draw(_corrected(fitted, target, unconditional), fitted.estimate.scale, size, seed)
