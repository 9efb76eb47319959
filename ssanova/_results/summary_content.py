"""What the summary of a fit says."""

from itertools import zip_longest

import numpy as np
import pandas as pd

from ssanova._inference import coefficients
from ssanova._inference.fitted import FittedModel
from ssanova._results.summary_rendering import FitSummary, Panel, number


def _overview(fitted: FittedModel) -> Panel:
    state, search = fitted.estimate, fitted.settings.search
    family = state.family
    method = search.method.upper() + (f", alpha={search.alpha:g}" if search.alpha != 1 else "")
    left = [
        ("Dep. Variable:", fitted.facts.response),
        ("Family:", f"{family.name} ({family.link.label})"),
        ("Method:", method),
        ("Engine:", state.engine + (", gu-wahba" if search.algorithm == "gu-wahba" else "")),
        ("No. Observations:", f"{state.n:,}"),
        ("Df Model:", f"{fitted.df_model:.2f}"),
        ("Df Residuals:", f"{fitted.df_resid:.2f}"),
    ]
    right = [
        ("Score:", f"{fitted.score:.7g}"),
        ("Scale:", number(fitted.estimate.scale)),
        (
            "R-squared:" if family.name == "gaussian" else "Deviance explained:",
            f"{fitted.rsquared:.4f}",
        ),
        ("Log-Likelihood:", number(fitted.goodness.llf)),
        ("AIC:", number(fitted.aic)),
        ("BIC:", number(fitted.bic)),
        ("Converged:", "yes" if fitted.estimate.converged else "NO"),
    ]
    if dispersion := family.constants.get("alpha"):
        right.insert(2, ("Dispersion:", number(dispersion)))
    if correlation := state.likelihood.correlation:
        left.insert(2, ("Errors:", "AR(1)"))
        right.insert(2, ("Rho:", f"{correlation.rho:z.4f}"))
    pairs = zip_longest(left, right, fillvalue=("", ""))
    return Panel(None, [[*a, "  " + b[0], b[1]] for a, b in pairs])


def _limit_names(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _parametric(fitted: FittedModel, alpha: float) -> pd.DataFrame:
    letter = "z" if np.isinf(fitted.df) else "t"
    columns = [
        coefficients.params(fitted),
        coefficients.standard_errors(fitted),
        coefficients.tvalues(fitted),
        coefficients.pvalues(fitted),
        coefficients.conf_int(fitted, alpha),
    ]
    names = ["coef", "std err", letter, f"P>|{letter}|", *_limit_names(alpha)]
    return pd.concat(columns, axis=1).set_axis(names, axis=1)


def _subspaces(fitted: FittedModel) -> pd.DataFrame:
    state = fitted.estimate
    table = pd.DataFrame({"lambda": fitted.smoothing, "edf": state.edf})
    if len(fitted.variances):
        table["variance"] = fitted.variances
    return table if state.ranks is None else table.assign(rank=state.ranks)


def _hyperparameters(fitted: FittedModel, alpha: float) -> pd.DataFrame:
    """A model without its rows has only the intervals that it was saved with."""
    alpha = alpha if fitted.observations else 0.05
    table = fitted.hyperparams if alpha == 0.05 else fitted.hyperparams_at(alpha)
    return table.set_axis(["estimate", *_limit_names(alpha)], axis=1)


def _error_notes(fitted: FittedModel) -> list[str]:
    """Say what the correlation refers to, and if its estimate lies at the end of its range."""
    if (series := fitted.facts.series) is None:
        return []
    notes = [f"Errors: {series.describe()}."]
    for own in fitted.estimate.likelihood.parameters:
        if own.block == "correlation" and own.value >= own.upper - 1e-6:
            notes.append("Rho is at its limit: the errors wander like a random walk.")
    if series.spacing and not series.spacing.is_signed and series.errors.rho is None:
        notes.append("With these gaps and this step, rho cannot be negative.")
    return notes


def summarise(fitted: FittedModel, alpha: float) -> FitSummary:
    """Return the tables and notes of a fit, with intervals at the level 1 - ``alpha``."""
    formula, facts = fitted.design.schema.formula, fitted.facts
    smooth = [term.label for term in formula.terms if term.is_smooth]
    tables = {
        "Unpenalised": _parametric(fitted, alpha),
        "Smooth terms": fitted.tests.loc[smooth].rename(columns={"pvalue": "p-value"}),
        "Subspaces": _subspaces(fitted),
        "Hyperparameters": _hyperparameters(fitted, alpha),
    }
    notes = _error_notes(fitted)
    if facts.absent:
        notes.append(f"Rows dropped for missing values: {facts.absent:,}.")
    if facts.weightless:
        notes.append(f"Rows dropped for zero weight: {facts.weightless:,}.")
    if facts.success is not None:
        notes.append(f"The model is for the probability of {facts.success!r}.")
    if regions := fitted.settings.constraints:
        notes.append(f"Constraints: {'; '.join(region.label for region in regions)}.")
    if fitted.estimate.active:
        notes.append("The edf of terms allow for the constraints; those of subspaces do not.")
    if np.isinf(fitted.smoothing).any():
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
    panels = [Panel.of(title, table) for title, table in tables.items() if len(table)]
    return FitSummary(
        "Smoothing Spline ANOVA Results", formula.text, [_overview(fitted), *panels], notes
    )
