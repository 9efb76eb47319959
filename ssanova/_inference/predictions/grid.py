"""Frames to predict at, which span the data that a model was fitted to."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pandas as pd

from ssanova._arguments import whole_number
from ssanova._data import profiles
from ssanova._data.profiles import ColumnProfile
from ssanova._data.responses.follow_up import FollowUp
from ssanova._inference.fitted import FittedModel


def _strata_profiles(fitted: FittedModel, given: Collection[str]) -> dict[str, ColumnProfile]:
    """Return profiles of the columns of a Cox model's strata, which the terms need not read.

    The fit keeps only the strata's labels. Those are a column's levels if the strata are that one
    column. Otherwise a column's levels are unknown, and it can only take ``given`` values.
    """
    outcome = fitted.observations.outcome if fitted.observations else None
    if not isinstance(outcome, FollowUp) or (strata := outcome.strata) is None:
        return {}
    if strata.is_column:
        return {strata.columns[0]: ColumnProfile("levels", fitted.nobs, strata.levels)}
    return {name: ColumnProfile("levels", fitted.nobs) for name in strata.columns if name in given}


def prediction_grid(
    fitted: FittedModel,
    columns: Sequence[str | Sequence[str]],
    n: int | None,
    at: Any,
    values: Mapping[str, Any],
) -> pd.DataFrame:
    """Cross ``n`` points along each of ``columns`` with what ``at`` and ``values`` give to others.

    Any column left is held at a typical value. If no column is named at all, every input varies.
    """
    varied: list[Any] = [
        name for c in columns for name in (c if pd.api.types.is_list_like(c) else [c])
    ]
    named = {*values, *(at.keys() if isinstance(at, Mapping | pd.Series | pd.DataFrame) else ())}
    strata = _strata_profiles(fitted, named - {*map(str, varied)})
    known = fitted.profiles | {
        k: of_strata for k, of_strata in strata.items() if k not in fitted.profiles
    }
    given, default = profiles.held_values(at, known, varied) | dict(values), profiles.AXIS_POINTS
    if not varied and not given:
        varied = profiles.inputs_of(fitted.design.schema)
        default = profiles.points_per_axis([known[name] for name in varied])
    return profiles.make_grid(
        known, varied, whole_number("n", default if n is None else n, 1), given
    )
