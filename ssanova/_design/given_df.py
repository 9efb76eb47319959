"""The degrees of freedom that ``df=`` asks of a term."""

from numbers import Real

import numpy as np

from ssanova._data.rows import equal_rows
from ssanova._data.summary import DataSummary
from ssanova._design.design import Design, Part
from ssanova._formula.expressions import evaluate
from ssanova._messages import SSANOVAError


def _unpenalised(design: Design, part: Part) -> int:
    """Return the number of columns of S that belong to the same curve as a subspace."""
    return sum(len(fixed.columns) for fixed in design.fixed if fixed.marginals == part.marginals)


def given_edf(design: Design) -> dict[int, float]:
    """Return the degrees of freedom that each subspace must have, for those with ``df=``."""
    formula, found = design.schema.formula, {}
    for term in formula.terms if formula.options else ():
        if (source := formula.df_of(term)) is None:
            continue
        df = evaluate(source, {}, design.schema.context)
        if isinstance(df, bool) or not isinstance(df, Real) or not np.isfinite(float(df)):
            raise SSANOVAError(f"In {term.label}, df must be a number, not {df!r}.")
        for i, part in enumerate(design.subspaces):
            if part.term == term.label:
                found[i] = float(df) - _unpenalised(design, part)
    return found


def require_reachable_df(design: Design, summary: DataSummary) -> None:
    """Refuse a ``df=`` that no smoothing could give, or that would be ignored."""
    formula = design.schema.formula
    used = {f.key for term in formula.terms if formula.df_of(term) for f in term.factors}
    for option in formula.options:
        if option.name == "df" and option.factor.key not in used:
            raise SSANOVAError(f"df= is for a main effect, but {option.factor.label} is no term.")
    for i, edf in given_edf(design).items():
        part = design.subspaces[i]
        least, in_cell = _unpenalised(design, part), np.ones(len(summary.counts), dtype=bool)
        curve, *levels = (design.marginals[index] for index in part.marginals)
        for level in levels:
            in_cell &= level.space.null(level.values(summary.points))[:, 0] > 0
        most = len(equal_rows(curve.values(summary.points)[in_cell])[0]) - 1
        if not (0 <= edf < most - least or edf == 0):
            raise SSANOVAError(
                f"In {part.name}, df must be at least {least} and below {most:,}, which is one "
                f"less than its number of distinct values. It is {edf + least:g}."
            )
