"""Frames to predict at, which span the data that a model was fitted to."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ssanova._arguments import whole_number
from ssanova._data import profiles
from ssanova._inference.fitted import FittedModel


def prediction_grid(
    fitted: FittedModel,
    columns: Sequence[str | Sequence[str]],
    n: int | None,
    at: Any,
    values: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Cross ``n`` points along each of ``columns`` with what ``at`` and ``values`` give to others.

    Any column left is held at a typical value. If no column is named at all, every input varies.
    """
    known, default = fitted.profiles, profiles.AXIS_POINTS
    varied: list[Any] = [
        name for c in columns for name in (c if pd.api.types.is_list_like(c) else [c])
    ]
    given = profiles.held_values(at, known, varied) | dict(values or {})
    if not varied and not given:
        varied = profiles.inputs_of(fitted.design.schema)
        default = profiles.points_per_axis([known[name] for name in varied])
    return profiles.make_grid(
        known, varied, whole_number("n", default if n is None else n, 1), given
    )
