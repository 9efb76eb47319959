"""What a model that is saved without its rows keeps in their place."""

from dataclasses import dataclass

import pandas as pd

from ssanova._data.profiles import ColumnProfile
from ssanova._data.responses.outcome import Outcome
from ssanova._design.effects import Averages
from ssanova._inference.estimates.uncertainty import Sensitivity
from ssanova._inference.hypotheses.wald import Estimates
from ssanova._inference.residuals.goodness import Goodness


@dataclass(frozen=True)
class Digest:
    """The members of `FittedModel` that are computed from the rows.

    Files of version 1 have only the first three. ``level_means`` is keyed by the factor's column
    and the name of the link.
    """

    goodness: Goodness
    tests: pd.DataFrame
    profiles: dict[str, ColumnProfile]
    hyperparams: pd.DataFrame | None
    coefficients: pd.DataFrame | None
    averages: Averages | None
    sensitivity: Sensitivity | None
    level_means: dict[tuple[str, str], Estimates]
    outcome: Outcome | None
    importance: pd.DataFrame | None
