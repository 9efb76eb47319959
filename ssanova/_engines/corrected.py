"""A posterior whose errors have some further directions, beside those that its engine knows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssanova._data.rows import Columns
from ssanova._design.design import Selection
from ssanova._design.effects import Averages, Effect
from ssanova._engines.protocol import Posterior, Process
from ssanova._linalg import Array, matmul


@dataclass(frozen=True)
class CovarianceCorrection:
    """The error Σ a_j f_j, for the means f_j of some ``slopes``, where Cov a is σ² root'root."""

    slopes: tuple[Posterior, ...]
    root: Array

    def under(self, plus: Array, values: Callable[[Posterior], Array]) -> Array:
        """Return ``plus`` of some functionals with this error's beneath it, given their values."""
        return np.vstack([plus, matmul(self.root, np.array([*map(values, self.slopes)]))])


@dataclass(frozen=True)
class CorrectedProcess:
    """A `Process` with the error of a `CovarianceCorrection`."""

    process: Process
    correction: CovarianceCorrection

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "process"), name)

    def quick_variance(self, columns: Columns) -> None:
        return None

    def covariance_roots(self, columns: Columns, tail: bool) -> tuple[Array, Array]:
        plus, minus = self.process.covariance_roots(columns, tail)
        plus = self.correction.under(plus, lambda slope: self.process.under(slope).mean(columns))
        return plus, minus


@dataclass(frozen=True)
class CorrectedPosterior:
    """A `Posterior` with the error of a `CovarianceCorrection` in its d, sums and effects."""

    posterior: Posterior
    correction: CovarianceCorrection

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "posterior"), name)

    def fixed_root(self) -> Array:
        return self.correction.under(self.posterior.fixed_root(), lambda slope: slope.d)

    def sum_of(self, selection: Selection) -> Process:
        return CorrectedProcess(self.posterior.sum_of(selection), self.correction)

    def effect(self, effect: Effect, averages: Averages) -> Process:
        return CorrectedProcess(self.posterior.effect(effect, averages), self.correction)

    def at(self, x: Array) -> Posterior:
        return replace(self, posterior=self.posterior.at(x))
