"""What the tests of terms read of a fit, and what they find."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import pandas as pd

from ssanova._design.dataset import Dataset
from ssanova._design.effects import Averages, Effect
from ssanova._design.observed import Observed
from ssanova._engines.protocol import WorkingModel
from ssanova._fitting.estimate import Estimate, Settings
from ssanova._fitting.nested import NestedModels
from ssanova._inference.hypotheses.wald import Estimates, Functionals

Test = tuple[float, float]  # a statistic and its p-value


class Tested(Protocol):
    """What the tests read of a `FittedModel`."""

    @property
    def estimate(self) -> Estimate: ...

    @property
    def settings(self) -> Settings: ...

    @property
    def effects(self) -> dict[str, Effect]: ...

    @property
    def averages(self) -> Averages | None: ...

    @property
    def edf(self) -> pd.Series: ...

    @property
    def penalised_tests(self) -> dict[str, Test]: ...

    @property
    def conclusions(self) -> "Conclusions": ...

    @property
    def scale_is_known(self) -> bool: ...

    @property
    def family_eta(self) -> Dataset | None: ...

    @property
    def nested(self) -> NestedModels | None: ...

    def observed(self, asked: str) -> Observed: ...

    def population(self, asked: str) -> Dataset: ...

    def cheapest(self) -> WorkingModel: ...

    def estimates(self, sets: Sequence[Functionals]) -> list[Estimates]: ...


class Conclusions(NamedTuple):
    """The ``edf``, ``statistic`` and ``pvalue`` by term, and the `parametric.coefficients`.

    A model that was saved without its rows in version 1 lacks the latter.
    """

    tests: pd.DataFrame
    coefficients: pd.DataFrame | None


def borrowed(fitted: Tested, term: str) -> Effect:
    """Return the part of a term's effect that is the average of the terms that contain it."""
    return fitted.effects.get(term, Effect(fitted.estimate.posterior.design, ())).borrowed(term)
