"""The change from a reference level to each other level of a factor, averaged over the rows."""

from typing import Any

import numpy as np
import pandas as pd

from ssanova._data.tables import labels
from ssanova._formula.names import quoted
from ssanova._inference.distribution.derived import resolved
from ssanova._inference.fitted import FittedModel
from ssanova._inference.hypotheses.wald import with_intervals
from ssanova._inference.rates.strata import require_within_strata
from ssanova._messages import SSANOVAError, choose, listing, suggestion


def contrasts(fitted: FittedModel, column: str, reference: Any, which: str) -> pd.DataFrame:
    """Return a row for each level but the reference, with a 95% interval and a p-value."""
    require_within_strata(fitted, column)
    fitted, which = resolved(fitted, which) if fitted.joint else (fitted, which)
    profiles = fitted.profiles
    if not isinstance(column, str) or column not in profiles:
        raise SSANOVAError(f"The model has no column {column!r}. {suggestion(column, profiles)}")
    if not (profile := profiles[column]).levels:
        raise SSANOVAError(
            f"{column!r} is not a factor, so it has no levels to contrast. Use difference() or "
            f"effect(), or make it a factor with C({quoted(column)})."
        )
    levels = list(profile.span(0))
    wanted = labels.plain(profile.read(reference))
    (base,) = [0] if reference is None else labels.match([wanted], profile.levels)
    if base is None:
        raise SSANOVAError(
            f"{column!r} has no level {reference!r}. Its levels are {listing(profile.levels)}."
        )
    which = choose("which", which, ["mean", "linear"])
    as_ratio = which == "mean" and fitted.is_relative
    means = fitted.level_means(column, "linear" if as_ratio else which)
    identity = np.eye(len(levels))
    changes = means.combined(np.delete(identity - identity[base], base, axis=0))
    index = pd.Index(levels[:base] + levels[base + 1 :], name=column, tupleize_cols=False)
    table = with_intervals(changes.table(index), 0.05)
    if any(column in auto.columns for auto in fitted.whole.searches):  # so it was chosen
        table["pvalue"] = np.nan
    if as_ratio:
        table = table.assign(**np.exp(table[["estimate", "ci_lower", "ci_upper"]]))
        table["se"] *= table.estimate
    return table[["estimate", "se", "ci_lower", "ci_upper", "pvalue"]]
