"""Whether the responses are distributed about the fit as the family says."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from ssanova._data.rows import Rows
from ssanova._design.confounding import terms_like_the_error
from ssanova._design.dataset import Dataset
from ssanova._engines.posterior import with_eta
from ssanova._fitting import repose
from ssanova._inference.checks.check import (
    LEVEL,
    Check,
    caveat,
)
from ssanova._inference.checks.dispersion import Dispersion
from ssanova._inference.checks.studentised import Studentised
from ssanova._inference.checks.windows import numeric_inputs
from ssanova._inference.estimates.hyperparameters import random_terms
from ssanova._inference.fitted import FittedModel
from ssanova._inference.predictions.functionals import linear_values
from ssanova._inference.residuals import row_measures
from ssanova._likelihoods.distributions.table import DISTRIBUTIONS
from ssanova._linalg import Array
from ssanova._optimize.criteria import Criterion

_MEAN = "the fitted mean"
_HIDES_DISPERSION = 0.1  # tr A over n, past which the fit may have absorbed the extra variance
# Each shrinking takes about a third of a cubic spline's edf, and all together leave a hundredth.
_SHRINKING, _MOST_SHRINKINGS = 5.0, 14
_FEWEST_ROWS = 20  # for the large-sample p-values of the variance and the kurtosis
_MOST_LEVELS = 10  # of a factor whose levels may each have a variance
_TIED = 0.1  # a share of the rows with one response, on which a flexible density would pile up
_HEAVY = 1.0  # excess kurtosis: that of a t distribution with ten degrees of freedom
_SKEWED = 0.3  # skewness, at which a tail that should hold 1% of the responses holds about 1.6%


def _smoother_fit(fitted: FittedModel) -> tuple[Dataset, float] | None:
    """Return the rows with the η of a smoother fit, and its tr A, if a free scale would choose it.

    The fit's own working rows are solved with all θ_i shrunk alike, while that raises their
    restricted likelihood. So a sound fit costs two factorisations, and no reweighting.
    """
    estimate, model = fitted.estimate, repose.as_fitted(fitted.estimate, fitted.quadratic)
    problem, theta = model.problem, estimate.posterior.theta
    criterion, best, least = Criterion("reml", problem.n, problem.n_fixed), None, np.inf
    for step in range(_MOST_SHRINKINGS):
        factor = problem.factor(np.append(theta / _SHRINKING**step, estimate.posterior.angles))
        misfit = factor.solution.rss + factor.solution.penalty
        if (loss := criterion.loss(misfit, factor.log_determinant)) >= least:
            break
        best, least = factor if step else None, loss
    if best is None:
        return None
    data = with_eta(fitted.observed("check()").data, model.posterior(best.solution))
    return data, best.evaluate("reml").trace


def _dispersion(fitted: FittedModel) -> Dispersion | None:
    """Return the Pearson dispersion, or None if the rows cannot show one.

    A rough fit may have absorbed the extra variance, so it is judged by any `_smoother_fit`.
    """
    estimate, family = fitted.estimate, fitted.estimate.family
    is_rough = estimate.trace > _HIDES_DISPERSION * estimate.n and not family.is_linear
    smoother = _smoother_fit(fitted) if is_rough else None
    data, trace = smoother or (fitted.independent_with_eta, estimate.trace)
    return Dispersion.of(data, family, estimate.scale, trace)


def overdispersion(fitted: FittedModel) -> Check | None:
    """Check the variance of the responses against the one that the model fixes.

    The statistic is their ratio. A model that has a parameter for the variance is not checked.
    """
    family, data = fitted.estimate.family, fitted.observed("check()").data
    has_parameter = family.parameters or not fitted.scale_is_known or terms_like_the_error(data)
    if has_parameter or (found := _dispersion(fitted)) is None:
        return None
    advice = (
        f"The responses are overdispersed: they vary {found.ratio:.3g} times as much as the "
        f"{family.name} model allows. The fit takes that for signal, and its bands and p-values "
        f"are too small. Use {family.overdispersed or 'fit() without scale='}."
    )
    is_serious = found.is_serious and family.is_discrete
    return Check(found.ratio, found.pvalue, advice if found.pvalue < LEVEL else "", is_serious)


def overdispersion_at_ties(fitted: FittedModel) -> Check | None:
    """Check the variance of rows that share a value of a latent process, which cannot absorb it."""
    estimate, data = fitted.estimate, fitted.observed("check()").data
    family, lag = estimate.family, data.rows.lag
    assert lag is not None
    if fitted.joint or family.parameters or not fitted.scale_is_known or lag.steps.all():
        return None
    seen, rows = fitted.integral.filter, replace(fitted.with_eta.rows, lag=None)
    trace = estimate.trace + float(np.sum(seen.weights * seen.found.variance))
    at_mode = data.with_rows(rows.at(rows.eta + seen.found.mean))
    if (found := Dispersion.of(at_mode, family, estimate.scale, trace)) is None:
        return None
    advice = (
        f"Rows at the same time share the AR1 process, but vary {found.ratio:.3g} times as much as "
        f"the {family.name} model allows, so its bands and p-values are too small. If they belong "
        f"to several series, name those in by=. Otherwise use "
        f"{family.overdispersed or 'fit() without scale='}."
    )
    return Check(
        found.ratio, found.pvalue, advice if found.pvalue < LEVEL else "", found.is_serious
    )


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
            call = (
                "re" if variable.grouping else "" if variable.is_factor or variable.names else "s"
            )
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
        steeper = " Or try family='inversegaussian'." * bool(
            grows and estimate.family.name == "gamma"
        )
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


def _has_shape(fitted: FittedModel, residuals: Studentised) -> bool:
    """Whether the residuals are meant to be normal, and are varied enough to show if they are."""
    raw = residuals.raw
    is_gaussian = fitted.estimate.family.name == "gaussian"
    return is_gaussian and len(raw) >= _FEWEST_ROWS and raw.std() > 1e-6 * np.abs(raw).max()


def heavy_tails(fitted: FittedModel, residuals: Studentised) -> Check | None:
    """Return the excess kurtosis of Gaussian residuals, by Anscombe and Glynn's (1983) test."""
    from scipy import stats

    if not _has_shape(fitted, residuals):
        return None
    z = stats.kurtosistest(residuals.values).statistic
    pvalue = special.ndtr(-z * np.sqrt(residuals.shares.mean()))
    advice = (
        "The residuals have heavy tails, so a few rows may be bending the fit. Find them with "
        "result.wresid.abs().nlargest(), and correct them, or use family='t'."
    ) + caveat(fitted, "family")
    is_heavy = pvalue < LEVEL and stats.kurtosis(residuals.values) > _HEAVY
    return Check(stats.kurtosis(residuals.raw), pvalue, advice if is_heavy else "")


def skew(fitted: FittedModel, residuals: Studentised) -> Check | None:
    """Return the skewness of Gaussian residuals.

    The test is of the mean of z|z|, with the variance that the residuals z show for it. So
    symmetric heavy tails do not pass for skew, as they would with z³ and its normal variance.
    """
    from scipy import stats

    if not _has_shape(fitted, residuals):
        return None
    rows, shares, skewness = residuals.rows, residuals.shares, float(stats.skew(residuals.values))
    z = residuals.values - np.average(residuals.values, weights=shares)
    scores = z * (np.abs(z) - 2 * np.average(np.abs(z), weights=shares))  # allowing for that mean
    pvalue = 2 * special.ndtr(-abs(shares @ scores) / np.sqrt(shares @ scores**2))
    advice = (
        f"The residuals are skewed to the {'right' if skewness > 0 else 'left'}, so centiles and "
        "prediction intervals are misplaced, though the fitted mean and its bands hold. "
    )
    variation = np.std(row_measures.residual(fitted.estimate, rows)) / (rows.y.mean() or 1.0)
    # A gamma's skewness is twice its coefficient of variation. It must explain half of this one.
    if rows.y.min() > 0 and 0 < skewness < 4 * variation and not caveat(fitted, "family"):
        advice += "Use family='gamma'."
    elif np.unique(rows.y, return_counts=True)[1].max() > _TIED * len(rows):
        advice += "Many responses are tied, so try a family for counts, ratings or zeros."
    elif not caveat(fitted, "joint"):
        one = ", or family=Quantile(q) for one centile" * (not fitted.is_correlated)
        advice += f"Use family='shash'{one}."
    elif fitted.variance and not fitted.design.correlated:
        text = fitted.variance.design.schema.formula.text
        advice += f"Use family='shash', with varying={ {'scale': text} } in place of variance=."
    else:
        advice += (
            "Take the centile q from the residuals, as result.predict() + "
            "result.predict(which='scale') ** 0.5 * result.resid_quantile.quantile(q)."
        )
    return Check(skewness, pvalue, advice if pvalue < LEVEL and abs(skewness) > _SKEWED else "")


def excess_zeros(fitted: FittedModel, rows: Rows) -> Check | None:
    """Return the number of zeros among counts, over the number that the fit expects."""
    family = fitted.estimate.family
    if (
        not (family.is_discrete and family.scale and family.overdispersed)
        or np.isin(rows.y, (0, 1)).all()
    ):
        return None
    log_chance = -family.deviance_at(np.zeros(len(rows)), rows.eta, rows.weights) / 2
    chance, seen = np.exp(log_chance), np.sum(rows.y == 0)
    # The count's variance is below its mean, and a Poisson tail is the safer among few zeros.
    spread = np.sum(chance * (1 - chance))
    excess = seen - chance.sum() + spread
    pvalue = special.gammainc(excess, spread) if excess > 0 else 1.0
    advice = (
        f"There are {seen:,} zeros where the fit expects {chance.sum():.3g}. Use "
        f"family=ZeroInflated({family.name!r}), with varying={{'zero': ...}} if their chance "
        f"changes.{caveat(fitted, 'joint')}"
    )
    if not family.parameters:
        advice += f" If the other responses also vary too much, use {family.overdispersed}."
    return Check((seen + 0.5) / (chance.sum() + 0.5), pvalue, advice if pvalue < LEVEL else "")
