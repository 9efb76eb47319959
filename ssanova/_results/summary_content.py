"""What the summary of a fit says."""

from functools import partial
from itertools import zip_longest

import numpy as np
import pandas as pd

from ssanova._design.effects import INTERCEPT
from ssanova._inference.distribution.parameters import is_constant, with_constants
from ssanova._inference.estimates import coefficients
from ssanova._inference.estimates.hyperparameters import random_terms
from ssanova._inference.estimates.parametric import parametric_parts, smooths_averaged
from ssanova._inference.fitted import FittedModel
from ssanova._inference.hypotheses.wald import with_intervals
from ssanova._inference.predictions.evaluation import classes_of
from ssanova._likelihoods.families.quantile import Pinball
from ssanova._likelihoods.latent.likelihood import VARIANCE, Latent
from ssanova._results.summary_of_search import found_terms, search_notes
from ssanova._results.summary_rendering import FitSummary, Panel, number


def _overview(fitted: FittedModel) -> Panel:
    """Return the table at the top, which describes the model and the fit as a whole."""
    estimate, search = fitted.estimate, fitted.settings.search
    family = estimate.family
    method = search.method.upper() + (f", alpha={search.alpha:g}" if search.alpha != 1 else "")
    left = [
        ("Dep. Variable:", fitted.facts.response),
        ("Family:", f"{fitted.family_name} ({family.link.label})"),
        ("Method:", method),
        ("Engine:", estimate.engine + (", gu-wahba" if search.algorithm == "gu-wahba" else "")),
        ("No. Observations:", f"{fitted.nobs:,}"),
        ("Df Model:", f"{fitted.df_model:.2f}"),
        ("Df Residuals:", f"{fitted.df_resid:.2f}"),
    ]
    explained = "R-squared:" if family.name == "gaussian" else "Deviance explained:"
    right = [
        ("Score:", f"{fitted.score:.7g}"),
        ("Scale:", number(estimate.error_scale)),
        (explained, f"{fitted.rsquared:.4f}"),
        ("Log-Likelihood:", f"{fitted.goodness.llf:.2f}"),
        ("AIC:", f"{fitted.aic:.2f}"),
        ("BIC:", f"{fitted.bic:.2f}"),
        ("Converged:", "yes" if fitted.estimate.converged else "NO"),
    ]
    if fitted.joint:  # whose scale, if it has one, is in a table of its own
        right[1:3] = [("Pseudo R-squared:", f"{fitted.rsquared:.4f}")]
        left[-1] = "Df, all predictors:", f"{fitted.total_edf:.2f}"
    if isinstance(family, Pinball):  # which has no scale and no likelihood
        left[1] = "Family:", family.label
        right[1:-1] = [("Pseudo R-squared:", f"{fitted.rsquared:.4f}")]
    if family.is_rate:  # which has no scale, and whose deviance depends on its nodes
        del right[1:3], left[-1]
        left += [("No. Events:", f"{fitted.facts.events:,}")] if fitted.facts.events else []
    if dispersion := family.constants.get("alpha"):
        right.insert(2, ("Dispersion:", number(dispersion)))
    process = fitted.process
    if correlation := process.errors if process else estimate.likelihood.correlation:
        left.insert(2, ("Errors:", "latent AR(1)" if process else "AR(1)"))
        right.insert(2, ("Rho:", f"{correlation.rho:z.4f}"))
    if estimate.sandwich:
        left.insert(3, ("Covariance:", fitted.settings.cov_type))
    pairs = zip_longest(left, right, fillvalue=("", ""))
    return Panel(None, [[*a, "  " + b[0], b[1]] for a, b in pairs])


def _limit_names(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _parametric(fitted: FittedModel, alpha: float) -> pd.DataFrame:
    """Return the parametric coefficients, with the smooth terms averaged over the rows."""
    if (table := fitted.coefficients) is None:  # so they depend on the domains
        shown = [name for part in parametric_parts(fitted.design) for name in part.columns]
        columns = {
            "coef": coefficients.params(fitted),
            "std err": coefficients.standard_errors(fitted),
        }
        return pd.DataFrame(columns).loc[shown]
    table, letter = with_intervals(table, alpha), "z" if np.isinf(table["df"]).all() else "t"
    names = {"estimate": "coef", "se": "std err", "statistic": letter}
    names |= {"df": "df"} if (table["df"] < fitted.df).any() else {}
    names |= {"pvalue": f"P>|{letter}|"}
    names |= dict(zip(["ci_lower", "ci_upper"], _limit_names(alpha), strict=True))
    return table[list(names)].rename(columns=names)


def _with_options(fitted: FittedModel, table: pd.DataFrame) -> pd.DataFrame:
    """Write out the options of the terms that label the rows of a table."""
    formula = fitted.design.schema.formula
    labels = {term.label: formula.label_with_options(term) for term in formula.terms}
    return table.rename(index=labels)


def _tests(fitted: FittedModel) -> pd.DataFrame:
    """Return the tests of the terms' effects."""
    tests = fitted.conclusions.tests.drop([*fitted.design.schema.formula.found])
    return _with_options(fitted, tests.rename(columns={"pvalue": "p-value"}))


def _subspaces(fitted: FittedModel) -> pd.DataFrame:
    """Return the λ and the degrees of freedom of each subspace, with any low-rank fit's ranks."""
    estimate = fitted.estimate
    table = pd.DataFrame({"lambda": fitted.smoothing, "edf": estimate.edf})
    table = table if estimate.ranks is None else table.assign(rank=estimate.ranks)
    found = fitted.design.schema.formula.found
    return table.loc[np.array([part.term not in found for part in fitted.design.subspaces], bool)]


def _hyperparameters(fitted: FittedModel, alpha: float) -> pd.DataFrame:
    """Return the hyperparameters with their intervals.

    A model without its rows has only the 95% intervals that it was saved with.
    """
    alpha = alpha if fitted.observations else 0.05
    table = fitted.hyperparams if alpha == 0.05 else fitted.hyperparams_at(alpha)
    table = table.set_axis(["estimate", *_limit_names(alpha)], axis=1)
    return _with_options(fitted, table[["estimate"]] if fitted.estimate.sandwich else table)


def _meaning_notes(fitted: FittedModel) -> list[str]:
    """Say what is averaged over, where that matters."""
    if fitted.coefficients is None:
        return [
            "An earlier release saved these coefficients and tests, which average each smooth term "
            "over its domain. Fit again for effects, which are averaged over the rows."
        ]
    notes = []
    if smooths_averaged(fitted.design).summands:
        notes.append("The coefficients hold with each smooth term averaged over the rows.")
    if any(
        effect.borrowed(term).summands
        for term, effect in fitted.effects.items()
        if term != INTERCEPT
    ):
        notes.append("An effect includes the average of its interactions over the rows.")
    return notes


def _boundary_notes(fitted: FittedModel) -> list[str]:
    """Say which variances of random effects are estimated at the boundary of what is possible."""
    design, is_zero = fitted.design, fitted.estimate.posterior.theta == 0
    notes, is_free = [], np.isnan(fitted.settings.search.fixed)
    for group in design.correlated:
        members = list(group.subspaces)
        names = " and ".join(design.subspaces[i].name for i in members)
        notes.append(f"The subspaces of {names} stand for their principal axes.")
        if is_zero[members].any() and not is_zero[members].all():
            is_pair = len(members) == 2
            how = "their correlation is ±1" if is_pair else "one is a combination of the others"
            notes.append(f"The fit is singular, at the boundary for {names}: {how}.")
    estimated = {part.name for part, free in zip(design.subspaces, is_free, strict=True) if free}
    for term in random_terms(design):
        variances = fitted.variances[sorted(design.select([term]))]
        if not variances.any() and estimated.issuperset(variances.index):
            notes.append(f"The variance of {term} is at its boundary of zero.")
    return notes


def _predictor_name(fitted: FittedModel, k: int) -> str:
    """Return the name of one of several predictors, such as "log scale"."""
    assert fitted.joint is not None
    return fitted.joint.distribution.predictors[k].label


def _predictor_notes(fitted: FittedModel) -> list[str]:
    notes = [f"Terms without a prefix are those of the {_predictor_name(fitted, 0)}."]
    for k, other in enumerate(fitted.others, 1):
        if not is_constant(other) and not classes_of(fitted):
            notes.append(f"The {_predictor_name(fitted, k)} is {other.design.schema.formula.text}.")
    return notes


def _process_notes(fitted: FittedModel, process: Latent) -> list[str]:
    """Say what a latent process means for the rest, and name any limit that it has reached."""
    if process.is_absent:
        return [
            "The AR1 process cannot be told from the noise of the family, so its variance is left "
            "at zero. This is the fit with independent errors."
        ]
    notes = ["The coefficients and predictions hold with the AR1 process at zero."]
    if fitted.estimate.family.is_linear and process.scale < 1.01 * process.least_scale:
        notes.append("The nugget, which is the scale, is at its lower limit.")
    if any(p.name == VARIANCE and p.value >= p.upper - 1e-6 for p in process.parameters):
        notes.append(
            "The AR1 variance is at its upper limit, so the coefficients may be too small."
        )
    return notes


def _series_notes(fitted: FittedModel) -> list[str]:
    """Describe any correlated errors, and say if ρ lies at the end of its range."""
    if (series := fitted.facts.series) is None:
        return []
    notes = [f"Errors: {series.describe()}."]
    for parameter in (fitted.process or fitted.estimate.likelihood).parameters:
        if parameter.name == "rho" and parameter.value >= parameter.upper - 1e-6:
            notes.append("Rho is at its limit: the errors wander like a random walk.")
    if series.spacing and not series.spacing.is_signed and series.errors.rho is None:
        notes.append("With these gaps and this step, rho cannot be negative.")
    return notes + (_process_notes(fitted, fitted.process) if fitted.process else [])


def _error_notes(fitted: FittedModel) -> list[str]:
    """Describe any model of the errors."""
    notes = [*_predictor_notes(fitted), *fitted.joint.notes] if fitted.joint else []
    if fitted.variance:
        text = fitted.variance.design.schema.formula.text
        notes.append(f"The log variance is {text}. The scale is the variance's geometric mean.")
    return notes + _series_notes(fitted)


def _robust_notes(fitted: FittedModel) -> list[str]:
    """Say what the errors of a robust fit allow for."""
    if (sandwich := fitted.estimate.sandwich) is None:
        return []
    groups, notes = fitted.settings.groups, []
    if fitted.facts.is_sampled:
        notes.append("The rows have sampling weights, which are scaled to average one.")
    units = f"{sandwich.units:,} " + (f"clusters of {groups}" if groups else "rows")
    return [
        *notes,
        f"The errors, tests and smoothing take the {units} as independent, whatever their "
        f"variances. Intervals have at most {fitted.df:,.0f} degrees of freedom.",
    ]


def _notes(fitted: FittedModel) -> list[str]:
    """Return the sentences that go under the tables."""
    facts, notes = fitted.facts, _meaning_notes(fitted) + _error_notes(fitted)
    notes += _robust_notes(fitted) + search_notes(fitted)
    if facts.absent:
        lags = " or an incomplete history of lags" * bool(fitted.design.schema.histories)
        notes.append(f"Rows dropped for missing values{lags}: {facts.absent:,}.")
    if facts.weightless:
        notes.append(f"Rows dropped for zero weight: {facts.weightless:,}.")
    if limit := fitted.estimate.family.limit_reached:
        notes.append(limit)
    if facts.success is not None:
        notes.append(f"The model is for the probability of {facts.success!r}.")
    if regions := fitted.settings.constraints:
        notes.append(f"Constraints: {'; '.join(region.label for region in regions)}.")
    if fitted.estimate.active:
        notes.append("The edf of terms allow for the constraints; those of subspaces do not.")
    notes += _boundary_notes(fitted)
    if any(np.isinf(_subspaces(fit)["lambda"]).any() for fit in (fitted, *fitted.others)):
        notes.append("A subspace with lambda = inf is estimated as zero.")
    if copies := fitted.estimate.copies:
        chosen = ", but the distinct rows alone chose the smoothing and the scale"
        notes.append(
            f"{round(copies * fitted.estimate.n):,} rows repeat other rows exactly. They count as "
            f"observations{chosen * fitted.estimate.by_distinct}."
        )
    notes += [f"Warning: {message}" for message in fitted.estimate.warnings]
    if not fitted.estimate.converged and not fitted.estimate.warnings:
        notes.append("The search did not converge. This is the best fit that it found.")
    return notes


def summarise(fitted: FittedModel, alpha: float) -> FitSummary:
    """Return the tables and notes of a fit, with intervals at the level 1 - ``alpha``."""
    formula, variance = fitted.design.schema.formula, fitted.variance
    with fitted.keeping_matrices():
        tables = {
            "Coefficients": _parametric(fitted, alpha),
            "Coefficients of the log variance": _parametric(variance, alpha) if variance else (),
            **{
                f"Coefficients of the {_predictor_name(fitted, k)}": _parametric(other, alpha)
                for k, other in enumerate(fitted.others, 1)
                if not is_constant(other)
            },
            "Effects": fitted.with_others(_tests),
            "Found by auto()": fitted.with_others(found_terms),
            "Hyperparameters": with_constants(
                fitted,
                fitted.with_others(partial(_hyperparameters, alpha=alpha)),
                alpha if fitted.observations else 0.05,
            ),
            "Subspaces": fitted.with_others(_subspaces),
        }
    panels = [
        _overview(fitted),
        *(Panel.of(title, table) for title, table in tables.items() if len(table)),
    ]
    return FitSummary("Smoothing Spline ANOVA Results", formula.text, panels, _notes(fitted))
