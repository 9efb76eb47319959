"""Whether the variance of the errors changes with the mean or with an input."""

from functools import partial

import numpy as np
from scipy import special

from ssanova._data.rows import Rows
from ssanova._inference.checks.check import LEVEL, Check, caveat
from ssanova._inference.checks.studentised import Studentised
from ssanova._inference.checks.windows import numeric_inputs
from ssanova._inference.estimates.hyperparameters import random_terms
from ssanova._inference.fitted import FittedModel
from ssanova._inference.predictions.functionals import linear_values
from ssanova._likelihoods.distributions.table import DISTRIBUTIONS
from ssanova._linalg import Array

_MEAN = "the fitted mean"
_FEWEST_ROWS = 20  # for a large-sample p-value
_MOST_LEVELS = 10  # of a factor whose levels may each have a variance


def _position(x: Array) -> Array:
    """Return ranks as shares, with which no outlier has much leverage."""
    return np.searchsorted(np.sort(x), x) / len(x)


def _variance_predictors(fitted: FittedModel, rows: Rows) -> dict[str, Array]:
    """Return the columns on which the size of the residuals is regressed, by name.

    They are a quadratic in the rank of the fitted mean and of each numeric input, and the
    indicators of the levels of each small factor.

    Shrinkage leaves large residuals in the groups with large random effects, of either sign. So
    those effects are in the mean only for a straight line, and only if the errors are symmetric.
    """
    design, estimate, variables = fitted.design, fitted.estimate, fitted.design.schema.variables
    inputs, random = {_MEAN: rows.eta}, design.select(random_terms(design))
    if random:
        rest = design.everything - random
        inputs[_MEAN] = rows.observe(partial(linear_values, estimate, selection=rest))
    if rows.operator is None:
        inputs |= {variables[key].label: rows.columns[key] for key in numeric_inputs(design)}
    found = {name: _position(x)[:, None] ** [1, 2] for name, x in inputs.items()}
    if random and estimate.family.is_linear:
        found[_MEAN] = np.column_stack([found[_MEAN], _position(rows.eta)])
    for key, variable in variables.items() if rows.operator is None else ():
        if variable.is_factor and len(variable.levels) <= _MOST_LEVELS:
            found[variable.label] = rows.columns[key][:, None] == np.arange(1, len(variable.levels))
    return found


def changing_variance(fitted: FittedModel, residuals: Studentised) -> Check | None:
    """Test the size of the residuals against the mean and each input (Koenker, 1981).

    The statistic is the ratio of the largest variance to the least, over fifths of the rows.
    """
    rows, size, shares = residuals.rows, np.abs(residuals.values), residuals.shares
    if len(rows) < _FEWEST_ROWS:
        return None
    centred, root, tests = size - np.average(size, weights=shares), np.sqrt(shares), []
    for name, X in _variance_predictors(fitted, rows).items():
        X = X - np.average(X, axis=0, weights=shares)
        coefficients, _, rank, _ = np.linalg.lstsq(X * root[:, None], centred * root)
        if rank and centred.any():
            trend = X @ coefficients
            statistic = np.sum(shares * trend**2) / np.average(centred**2, weights=shares)
            tests.append((special.chdtrc(rank, statistic), name, trend))
    if not tests:
        return None
    least, name, trend = min(tests, key=lambda test: test[0])
    fifths = [
        np.mean(fifth**2) for fifth in np.array_split(size[np.argsort(trend, kind="stable")], 5)
    ]
    ratio, pvalue = max(fifths) / max(min(fifths), 1e-12), min(len(tests) * least, 1.0)
    remedy = _variance_remedy(fitted, name, trend, rows)
    advice = (
        f"The variance changes with {name}, by a factor of about {ratio:.2g}, so the bands are too "
        f"narrow in some places and too wide in others. {remedy}"
    )
    return Check(ratio, pvalue, advice if pvalue < LEVEL else "")


def _variance_formula(fitted: FittedModel, name: str) -> str:
    """Return a formula for a variance that changes with the input of this name, or with the mean.

    It keeps the terms that the variance has. It is empty if those already include the new ones.
    """
    design, spelt = fitted.design, {}
    for key in design.keys({part.name for part in (*design.fixed, *design.subspaces)}):
        if variable := design.schema.variables.get(key):
            is_parametric = variable.is_factor or variable.names
            call = "re" if variable.grouping else "" if is_parametric else "s"
            spelt[variable.label] = f"{call}({variable.label})" if call else variable.label
    wanted = {name: spelt[name]} if name in spelt else spelt
    present = []
    if fitted.variance:
        formula = fitted.variance.design.schema.formula
        if {*wanted.values()} <= {term.label for term in formula.terms}:
            return ""
        present = [formula.label_with_options(t) for t in formula.terms if t.label not in wanted]
    return " + ".join(dict.fromkeys([*present, *wanted.values()]))


def _dispersion_parameter(fitted: FittedModel) -> str:
    """Return the name by which ``varying=`` would give the family's spread a formula, if any."""
    family = fitted.estimate.family
    if (found := DISTRIBUTIONS.get(family.name)) is None or not found.has_dispersion:
        return ""
    first, spread, *_ = found().predictors
    return spread.name if first.link == family.link else ""


def _variance_remedy(fitted: FittedModel, name: str, trend: Array, rows: Rows) -> str:
    """Say what to write for residuals whose size has this trend in the input of this name."""
    estimate = fitted.estimate
    grows = rows.y.min() > 0 and np.sum(trend * rows.eta) * estimate.family.link.power > 0
    if not estimate.family.is_linear or rows.operator is not None:
        outgrows_gamma = grows and estimate.family.name == "gamma"
        steeper = " Or try family='inversegaussian'." if outgrows_gamma else ""
        if not (parameter := _dispersion_parameter(fitted)) or caveat(fitted, "joint"):
            return f"Pass weights= inverse to the variance.{steeper}"
        return f"Pass varying={ {parameter: '~ ' + _variance_formula(fitted, name)} }.{steeper}"
    terms = _variance_formula(fitted, name)
    remedy = f"Pass variance={'~ ' + terms!r}." if terms else "Give variance= an interaction."
    if fitted.scale_is_known:
        remedy += " Leave out scale=."
    if grows:
        remedy += " Or, as the spread grows with the mean, use family='gamma'."
        remedy += caveat(fitted, "family")
    return remedy
