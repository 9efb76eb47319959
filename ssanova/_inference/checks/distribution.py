"""Whether the responses are distributed about the fit as the family says."""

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
    whitened,
)
from ssanova._inference.checks.dispersion import Dispersion
from ssanova._inference.checks.windows import numeric_inputs
from ssanova._inference.fitted import FittedModel
from ssanova._inference.residuals.row_measures import quantile_residual
from ssanova._linalg import Array
from ssanova._optimize.criteria import Criterion

_HIDES_DISPERSION = 0.1  # tr A over n, past which the fit may have absorbed the extra variance
# Each shrinking takes about a third of a cubic spline's edf, and all together leave a hundredth.
_SHRINKING, _MOST_SHRINKINGS = 5.0, 14
_FEWEST_ROWS = 20  # for the large-sample p-values of the variance and the kurtosis
_MOST_LEVELS = 10  # of a factor whose levels may each have a variance
_HEAVY = 1.0  # excess kurtosis: that of a t distribution with ten degrees of freedom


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


def _variance_predictors(fitted: FittedModel, rows: Rows) -> dict[str, Array]:
    """Return the columns on which the size of the residuals is regressed, by name.

    They are a quadratic in the rank of the fitted mean and of each numeric input, and the
    indicators of the levels of each small factor.
    """
    variables = fitted.design.schema.variables
    inputs = {"the fitted mean": rows.eta}
    if rows.operator is None:
        inputs |= {variables[key].label: rows.columns[key] for key in numeric_inputs(fitted.design)}
    found = {}
    for name, x in inputs.items():
        position = np.searchsorted(np.sort(x), x) / len(x)  # so that no outlier has much leverage
        found[name] = np.column_stack([position, position**2])
    for key, variable in variables.items() if rows.operator is None else ():
        if variable.is_factor and len(variable.levels) <= _MOST_LEVELS:
            found[variable.label] = rows.columns[key][:, None] == np.arange(1, len(variable.levels))
    return found


def changing_variance(fitted: FittedModel, rows: Rows) -> Check | None:
    """Test the size of the residuals against the mean and each input (Koenker, 1981).

    The statistic is the ratio of the largest variance to the least, over fifths of the rows.
    """
    family = fitted.estimate.family
    if family.reaches_range or len(rows) < _FEWEST_ROWS:
        return None
    size = np.abs(
        whitened(fitted, rows) if family.scale is None else quantile_residual(fitted.estimate, rows)
    )
    centred, tests = size - size.mean(), []
    for name, X in _variance_predictors(fitted, rows).items():
        X = X - X.mean(axis=0)
        coefficients, _, rank, _ = np.linalg.lstsq(X, centred)
        if rank and centred.any():
            trend = X @ coefficients
            tests.append(
                (special.chdtrc(rank, np.sum(trend**2) / np.mean(centred**2)), name, trend)
            )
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


def _variance_remedy(fitted: FittedModel, name: str, trend: Array, rows: Rows) -> str:
    """Say what to write for residuals whose size has this trend in the input of this name."""
    estimate, variables = fitted.estimate, fitted.design.schema.variables
    grows = rows.y.min() > 0 and np.sum(trend * rows.eta) * estimate.family.link.power > 0
    if not estimate.family.is_linear or fitted.is_correlated or rows.operator is not None:
        steeper = " Or try family='inversegaussian'." * bool(
            grows and estimate.family.name == "gamma"
        )
        return f"Pass weights= inverse to the variance.{steeper}"
    spelt = {
        variable.label: variable.label if variable.is_factor else f"s({variable.label})"
        for variable in variables.values()
    }
    inputs = [spelt[variables[key].label] for key in numeric_inputs(fitted.design)]
    terms = spelt.get(name) or " + ".join(inputs) or " + ".join(spelt.values())
    remedy = f"Add {terms} to variance=." if fitted.variance else f"Pass variance={'~ ' + terms!r}."
    if grows:
        remedy += " Or, as the spread grows with the mean, use family='gamma'."
        remedy += caveat(fitted, "family")
    return remedy


def heavy_tails(fitted: FittedModel, rows: Rows) -> Check | None:
    """Return the excess kurtosis of Gaussian residuals, by Anscombe and Glynn's (1983) test."""
    from scipy import stats

    residuals = whitened(fitted, rows)
    if fitted.estimate.family.name != "gaussian" or len(rows) < _FEWEST_ROWS:
        return None
    if not residuals.std() > 1e-6 * np.abs(residuals).max():
        return None
    excess, test = stats.kurtosis(residuals), stats.kurtosistest(residuals, alternative="greater")
    advice = (
        "The residuals have heavy tails, so a few rows may be bending the fit. Find them with "
        "result.wresid.abs().nlargest(), and correct them, or use family='t'."
    ) + caveat(fitted, "family")
    return Check(excess, test.pvalue, advice if test.pvalue < LEVEL and excess > _HEAVY else "")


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
        f"There are {seen:,} zeros where the fit expects {chance.sum():.3g}. Try "
        f"{family.overdispersed}, or fit whether the response is zero, as in "
        "'I(y > 0) ~ ...' with family='binomial', apart from its size where it is not."
    )
    return Check((seen + 0.5) / (chance.sum() + 0.5), pvalue, advice if pvalue < LEVEL else "")
