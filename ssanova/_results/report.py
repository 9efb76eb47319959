"""What the summary of a fit says."""

from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ssanova._results.summary import FitSummary, Panel, number

if TYPE_CHECKING:
    from ssanova._results.results import SSANOVAResults


def _overview(result: "SSANOVAResults") -> Panel:
    state, search = result._estimate, result._settings.search
    family = state.family
    method = search.method.upper() + (f", alpha={search.alpha:g}" if search.alpha != 1 else "")
    left = [
        ("Dep. Variable:", result._facts.response),
        ("Family:", f"{family.name} ({family.link.label})"),
        ("Method:", method),
        ("Engine:", state.engine + (", gu-wahba" if search.algorithm == "gu-wahba" else "")),
        ("No. Observations:", f"{state.n:,}"),
        ("Df Model:", f"{result.df_model:.2f}"),
        ("Df Residuals:", f"{result.df_resid:.2f}"),
    ]
    right = [
        ("Score:", f"{result.score:.7g}"),
        ("Scale:", number(result.scale)),
        (
            "R-squared:" if family.name == "gaussian" else "Deviance explained:",
            f"{result.rsquared:.4f}",
        ),
        ("Log-Likelihood:", number(result.llf)),
        ("AIC:", number(result.aic)),
        ("BIC:", number(result.bic)),
        ("Converged:", "yes" if result.converged else "NO"),
    ]
    if family.dispersion:
        right.insert(2, ("Dispersion:", number(family.dispersion)))
    pairs = zip_longest(left, right, fillvalue=("", ""))
    return Panel(None, [[*a, "  " + b[0], b[1]] for a, b in pairs])


def _parametric(result: "SSANOVAResults", alpha: float) -> pd.DataFrame:
    letter = "z" if np.isinf(result._df) else "t"
    columns = [result.params, result.bse, result.tvalues, result.pvalues, result.conf_int(alpha)]
    names = ["coef", "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return pd.concat(columns, axis=1).set_axis(names, axis=1)


def _subspaces(result: "SSANOVAResults") -> pd.DataFrame:
    state = result._estimate
    table = pd.DataFrame({"lambda": result.smoothing, "edf": state.edf})
    if len(result.variances):
        table["variance"] = result.variances
    return table if state.ranks is None else table.assign(rank=state.ranks)


def summarise(result: "SSANOVAResults", alpha: float) -> FitSummary:
    formula, facts = result._design.schema.formula, result._facts
    smooth = [term.label for term in formula.terms if term.is_smooth]
    tables = {
        "Unpenalised": _parametric(result, alpha),
        "Smooth terms": result.anova().loc[smooth].rename(columns={"pvalue": "p-value"}),
        "Subspaces": _subspaces(result),
    }
    notes = []
    if facts.absent:
        notes.append(f"Rows dropped for missing values: {facts.absent:,}.")
    if facts.weightless:
        notes.append(f"Rows dropped for zero weight: {facts.weightless:,}.")
    if facts.success is not None:
        notes.append(f"The model is for the probability of {facts.success!r}.")
    if regions := result._settings.constraints:
        notes.append(f"Constraints: {'; '.join(region.label for region in regions)}.")
    if result._estimate.active:
        notes.append("The edf of terms allow for the constraints; those of subspaces do not.")
    if np.isinf(result.smoothing).any():
        notes.append("A subspace with lambda = inf is estimated as zero.")
    if not result.converged:
        notes.append("The search did not converge. This is the best fit that it found.")
    panels = [Panel.of(title, table) for title, table in tables.items() if len(table)]
    return FitSummary(
        "Smoothing Spline ANOVA Results", formula.text, [_overview(result), *panels], notes
    )
